"""A whole config, validated, and its written form."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.config.equilibrium_settings import EquilibriumSettings
from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.config.resolved import data_in, resolve
from mdpcli.config.settings import AlgorithmSettings, OutputSettings, SimulateSettings
from mdpcli.config.sources import Source
from mdpcli.modelling.data import Data
from mdpcli.modelling.section import Section
from mdpcli.models.shared.model import Model
from mdpcli.reading.documents import to_yaml
from mdpcli.reading.typed_paths import from_home

_MOST_NUMBERS_INLINE = 10_000


def _is_inline(data: Data) -> bool:
    return isinstance(data.array, np.ndarray) and data.array.size <= _MOST_NUMBERS_INLINE


def _fingerprint(section: Section, source: Source) -> str:
    """Equal for equal settings and equal data, wherever the data is kept."""

    def mark(key: str, data: Data) -> Any:
        if data.path:
            return source.digest(data.path)
        if _is_inline(data):
            return data.array.tolist()
        return hashlib.sha256(data.as_file()[1]).hexdigest()

    return hashlib.sha256(json.dumps(resolve(section, "", mark, True)).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Config:
    source: Source
    model: Model
    algorithm: AlgorithmSettings
    simulate: SimulateSettings
    output: OutputSettings
    sweep: dict[str, Any] = field(default_factory=dict)
    equilibrium: EquilibriumSettings | None = None
    estimate: EstimateSettings | None = None

    @property
    def folder(self) -> Path:
        return from_home(self.output.dir or Path("outputs") / self.source.name)

    @property
    def tasks(self) -> dict[str, Section]:
        """The sections that it has for commands of the same name."""
        parts = {
            "equilibrium": self.equilibrium,
            "estimate": self.estimate and self.estimate.portable(),
        }
        return {name: part for name, part in parts.items() if part}

    @cached_property
    def model_key(self) -> str:
        return _fingerprint(self.model.settled(self.source.digest, True), self.source)

    @cached_property
    def key(self) -> str:
        """Two configs with the same key have the same solution."""
        key = f"{self.model_key}-{_fingerprint(self.algorithm, self.source)}"
        return key + "-averaged" * self.output.average_iid

    @cached_property
    def model_files(self) -> list[Path]:
        return [data.path for data in data_in([self.model]) if data.path]

    @property
    def files(self) -> list[Path]:
        """All that it reads."""
        return self.model_files + [data.path for data in data_in([self.algorithm]) if data.path]

    @cached_property
    def written(self) -> tuple[str, dict[str, bytes]]:
        """YAML with every default filled in, and the files it needs for large in-memory arrays."""
        files: dict[str, bytes] = {}

        def render(key: str, data: Data) -> Any:
            if data.path:
                return str(data.path)
            if _is_inline(data):
                return data.array.tolist()
            suffix, content = data.as_file()
            name = f"input_{len(files)}_{key.rpartition('.')[2]}{suffix}"
            files[name] = content
            return name

        sections = {name: getattr(self, name) for name in ("algorithm", "simulate", "output")}
        sections = {"model": self.model.settled(self.source.digest), **sections, **self.tasks}
        return to_yaml(
            {name: resolve(part, name, render) for name, part in sections.items()}
        ), files
