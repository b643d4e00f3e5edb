"""A config as it was given: a path, a model's name or a dict."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os.path import isdir, isfile  # unlike Path's, these do not raise on odd names
from pathlib import Path
from typing import Any

from mdpcli.config.messages import located
from mdpcli.config.overrides import with_value
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.fields import fold
from mdpcli.models.registry import MODELS
from mdpcli.reading.arrays import ARCHIVES, ARRAY_FILES
from mdpcli.reading.documents import read_document
from mdpcli.reading.files import digest
from mdpcli.reading.typed_paths import one_path

Target = str | os.PathLike[str] | Mapping[str, Any]
_DATA_FILES = (*ARRAY_FILES, ".csv", ".tsv", ".gz", ".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class Source:
    """A config as it was given, which errors point into."""

    content: Any
    name: str  # of the default result folder
    file: Path | None = None
    folder: Path | None = None  # that paths are relative to
    warnings: tuple[str, ...] = ()
    # Each file is hashed once, when first used: a later edit must not pass for what was read.
    digests: dict[Path, str] = field(default_factory=dict)

    def digest(self, path: Path) -> str:
        if path not in self.digests:
            self.digests[path] = digest(path)
        return self.digests[path]

    def located(self, mistakes: Iterable[Mistake]) -> list[Mistake]:
        """Give mistakes that name a key the file and line of that key."""
        return [located(m, self.content, str(self.file) if self.file else None) for m in mistakes]

    @contextmanager
    def locating(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.located(error.mistakes)) from None


def as_stored(content: Any) -> Any:
    """A result's config. Where that does not state `labels`, only integers went by value; and
    where it does not state `endings`, they were ignored."""
    model = content.get("model") if isinstance(content, Mapping) else None
    if not isinstance(model, Mapping) or model.get("name") != "table":
        return content
    if not model.get("file") or str(model["file"]).lower().endswith(ARCHIVES):
        return content
    for key, meant in (("labels", "integers"), ("endings", "ignore")):
        content = content if key in model else with_value(content, ["model", key], meant, None)
    return content


def _config_file(path: Path) -> Path:
    if isfile(path / "config.yaml"):  # noqa: PTH113
        return path / "config.yaml"
    if isdir(path):  # noqa: PTH112
        message = "this folder has no config.yaml; name a config, or a sweep's point"
        raise InputError(message, file=str(path))
    if path.suffix.lower() in _DATA_FILES:
        example = f"model: {{name: table, beta: 0.95, file: {path.name}}}"
        raise InputError(f"this is data, which a config names, as in `{example}`", file=str(path))
    if isfile(path) or "*" in path.name or path.suffix or len(path.parts) != 1:  # noqa: PTH113
        return path
    configs = [found.name for found in Path().glob("*.yaml") if found.stem == path.name]
    remedy = suggest(fold(path.name), configs or MODELS)
    raise InputError(f"{quoted(path)} is neither a file nor a model; {remedy}")


def read_source(target: Target) -> tuple[Source, list[Mistake]]:
    """Also returns the mistakes that reading could go on past."""
    if isinstance(target, Mapping):
        return Source(target, ""), []
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"give a config's path, a model's name or a dict, not {quoted(target)}")
    if (name := fold(os.fspath(target))) in MODELS and not isfile(target):  # noqa: PTH113
        return Source({"model": name}, name), []
    path = _config_file(one_path(target))
    document = read_document(path)
    if path.name == "config.yaml" and path.with_name("manifest.json").exists():
        # A result's own config leads back to its folder, wherever that has been moved.
        stored = as_stored(document.content)
        document.content = with_value(stored, ["output", "dir"], str(path.parent), None)
    source = Source(document.content, path.stem, path, path.parent, tuple(document.warnings))
    return source, document.mistakes
