"""A whole validated config, its fingerprints, and the YAML that is written to a result folder.

A fingerprint is a hash of settings and data. Results are stored with their fingerprints, so a
change to what goes into one stops every earlier result from being reused or resumed.

The properties whose names end in `key` are fingerprints. A `Data` is a value in a config that is
either a file, with a `path`, or an in-memory `array`. `source.digest(path)` hashes a file.

Some of a model's defaults depend on what its data files hold. For example, a table with a column of
costs has `objective: min` by default. `model.with_file_defaults` returns a copy that states them.
"""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mdpcli.config.equilibrium_settings import EquilibriumSettings
from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.config.resolved import data_files_of, to_plain_values
from mdpcli.config.settings import AlgorithmSettings, OutputSettings, SimulateSettings
from mdpcli.config.sources import Source
from mdpcli.modelling.data import Data
from mdpcli.modelling.section import Section
from mdpcli.models.shared.model import Model
from mdpcli.reading.documents import to_yaml
from mdpcli.reading.typed_paths import from_home

# An array with more numbers than this gets a file of its own, to keep `config.yaml` readable. The
# limit is a rule of thumb, but changing it would change fingerprints.
_MAX_INLINE_NUMBERS = 10_000
_FINGERPRINT_DIGITS = 32  # hexadecimal


class WrittenConfig(NamedTuple):
    """A config as it is saved in a result folder."""

    text: str  # YAML, with every default filled in
    input_files: dict[str, bytes]  # by name: the large in-memory arrays that the text refers to


@dataclass(frozen=True)
class Config:
    """The validated sections of a config, and the source that they were read from."""

    source: Source
    model: Model
    algorithm: AlgorithmSettings
    simulate: SimulateSettings
    output: OutputSettings
    sweep: dict[str, Any] = field(default_factory=dict)  # as typed; a sweep validates it
    equilibrium: EquilibriumSettings | None = None
    estimate: EstimateSettings | None = None

    @property
    def folder(self) -> Path:
        """The folder that results are written to."""
        default = Path("outputs") / self.source.name
        return from_home(self.output.dir or default)

    @property
    def tasks(self) -> dict[str, Section]:
        """Those of the `equilibrium` and `estimate` sections that this config has, by name."""
        sections: dict[str, Section] = {}
        if self.equilibrium:
            sections["equilibrium"] = self.equilibrium
        if self.estimate:
            # `portable` leaves out observations that were passed in memory.
            sections["estimate"] = self.estimate.portable()
        return sections

    @cached_property
    def model_key(self) -> str:
        """The fingerprint of the model and its data."""
        # State the defaults that come from the data files, so that a config has the same
        # fingerprint whether the user wrote them out or not.
        model = self.model.with_file_defaults(self.source.digest, for_fingerprint=True)
        return _fingerprint(model, self.source)

    @cached_property
    def method_key(self) -> str:
        """The fingerprint of how the model is solved, and of which arrays are kept."""
        algorithm_key = _fingerprint(self.algorithm, self.source)
        if self.output.average_iid:
            return f"{algorithm_key}-averaged"
        return algorithm_key

    @cached_property
    def key(self) -> str:
        """The fingerprint of the solution: configs with equal keys have equal solutions."""
        return f"{self.model_key}-{self.method_key}"

    def has_same_solution_as(self, other: "Config") -> bool:
        """Return whether the two configs have the same `key`."""
        # A model's fingerprint may need its data files to be read, so avoid it where possible.
        is_same_model = self.model is other.model or self.model_key == other.model_key
        return is_same_model and self.method_key == other.method_key

    @cached_property
    def model_files(self) -> list[Path]:
        """The data files that the model reads."""
        return data_files_of(self.model)

    @property
    def files(self) -> list[Path]:
        """The data files that a solve reads: the model's, and any starting values."""
        return self.model_files + data_files_of(self.algorithm)

    @cached_property
    def written(self) -> WrittenConfig:
        """The text of `config.yaml`, and the files that must be saved beside it."""
        input_files: dict[str, bytes] = {}

        def path_or_numbers(key: str, data: Data) -> Any:
            """Return what the YAML shows for `data`. Add a large array to `input_files`."""
            if data.path:
                return str(data.path)
            if _is_inline(data):
                return data.array.tolist()
            suffix, content = data.as_file()
            field_name = key.split(".")[-1]
            file_name = f"input_{len(input_files)}_{field_name}{suffix}"
            input_files[file_name] = content
            return file_name

        # `config.yaml` shows every default, including those that come from the data files.
        model = self.model.with_file_defaults(self.source.digest)
        sections = {
            "model": model,
            "algorithm": self.algorithm,
            "simulate": self.simulate,
            "output": self.output,
            **self.tasks,
        }
        document = {
            name: to_plain_values(section, name, path_or_numbers)
            for name, section in sections.items()
        }
        return WrittenConfig(to_yaml(document), input_files)


def _is_inline(data: Data) -> bool:
    """Return whether an in-memory array is dense, and small enough to be written as a list."""
    return isinstance(data.array, np.ndarray) and data.array.size <= _MAX_INLINE_NUMBERS


def _fingerprint(section: Section, source: Source) -> str:
    """Hash a section's settings and data. A file counts by its content, and not by its path."""

    def hash_or_numbers(key: str, data: Data) -> Any:
        if data.path:
            return source.digest(data.path)
        if _is_inline(data):
            return data.array.tolist()
        _, content = data.as_file()
        return hashlib.sha256(content).hexdigest()

    values = to_plain_values(section, key="", render_data=hash_or_numbers, for_fingerprint=True)
    digest = hashlib.sha256(json.dumps(values).encode())
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]
