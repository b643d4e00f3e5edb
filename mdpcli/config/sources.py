"""Finding and reading a config, given a target: a path, a model's name or a dict."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpcli.config.messages import locate
from mdpcli.config.overrides import with_value
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.fields import standard_spelling
from mdpcli.models.registry import MODELS
from mdpcli.reading.arrays import ARCHIVES, ARRAY_FILES
from mdpcli.reading.documents import read_document
from mdpcli.reading.files import begin_digest, digest
from mdpcli.reading.typed_paths import one_path

Target = str | os.PathLike[str] | Mapping[str, Any]

_DATA_FILE_SUFFIXES = (*ARRAY_FILES, ".csv", ".tsv", ".gz", ".xlsx", ".xls", ".ods")

# A result's config lists every key that existed when it was written. If a stored `table` model
# lacks one of these keys, it is older than the key. The value here restores the older behaviour.
_TABLE_KEYS_OF_OLDER_RESULTS = {"labels": "integers", "endings": "ignore"}


@dataclass(frozen=True)
class Source:
    """A config as it was typed, kept so that an error can name its file and line."""

    content: Any  # dicts, lists and text, not yet validated
    name: str  # the default result folder is outputs/<name>
    file: Path | None = None
    folder: Path | None = None  # the paths of data files are relative to this folder
    warnings: tuple[str, ...] = ()
    digests: dict[Path, str] = field(default_factory=dict)  # the cache of `digest`

    def digest(self, path: Path) -> str:
        """Return the hash of a data file as it was when first used.

        The hash is kept, so that it still describes the data that were read if the file is edited.
        """
        if path not in self.digests:
            self.digests[path] = digest(path)
        return self.digests[path]

    @contextmanager
    def hashing(self, paths: Collection[Path]) -> Iterator[None]:
        """Hash some data files while the block reads them, and keep the hashes for `digest`."""
        for path in paths:
            if path not in self.digests:
                begin_digest(path)
        yield
        for path in paths:
            self.digest(path)

    def locate(self, mistakes: Iterable[Mistake]) -> list[Mistake]:
        """Return the mistakes, each with the file and line of the key that it names."""
        file = str(self.file) if self.file else None
        return [locate(mistake, self.content, file) for mistake in mistakes]

    @contextmanager
    def errors_with_line_numbers(self) -> Iterator[None]:
        """Add the file and line to the mistakes of any `InputError` that the block raises."""
        try:
            yield
        except InputError as error:
            raise InputError(self.locate(error.mistakes)) from None


def read_source(target: Target) -> tuple[Source, list[Mistake]]:
    """Return a target's source, and the mistakes that did not stop it from being read.

    A repeated key is such a mistake. The caller reports them together with those of validation.
    """
    if isinstance(target, Mapping):
        return Source(target, name=""), []  # it is named after its model, once that is validated
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"give a config's path, a model's name or a dict, not {quoted(target)}")
    # The target may be a model's name.
    name = standard_spelling(os.fspath(target))
    if name in MODELS and not _is_file(target):
        return Source({"model": name}, name=name), []

    path = _find_config_file(one_path(target))
    document = read_document(path)
    content = document.content
    is_config_of_result = path.name == "config.yaml" and path.with_name("manifest.json").exists()
    if is_config_of_result:
        content = upgrade_stored_config(content)
        # Its results go back to its own folder, wherever that has been moved.
        content = with_value(content, ["output", "dir"], str(path.parent))
    source = Source(
        content, name=path.stem, file=path, folder=path.parent, warnings=tuple(document.warnings)
    )
    return source, document.mistakes


def upgrade_stored_config(content: Any) -> Any:
    """Return a stored config with newer keys added, at values that give its original behaviour."""
    if not _reads_table_of_rows(content):
        return content
    for key, value in _TABLE_KEYS_OF_OLDER_RESULTS.items():
        if key not in content["model"]:
            content = with_value(content, ["model", key], value)
    return content


def _reads_table_of_rows(content: Any) -> bool:
    """Return whether a stored config is of a `table` model with a file of rows, not of arrays."""
    if not isinstance(content, Mapping):
        return False
    model = content.get("model")
    if not isinstance(model, Mapping) or model.get("name") != "table" or not model.get("file"):
        return False
    holds_arrays = str(model["file"]).lower().endswith(ARCHIVES)  # .npz or .mat
    return not holds_arrays


def _find_config_file(path: Path) -> Path:
    """Return the config that a path leads to, or explain why it leads to none.

    The path of a missing file is returned too, so that opening it reports the error.
    """
    if _is_file(path / "config.yaml"):
        return path / "config.yaml"
    if _is_folder(path):
        message = "this folder has no config.yaml; name a config, or a sweep's point"
        raise InputError(message, file=str(path))
    if path.suffix.lower() in _DATA_FILE_SUFFIXES:
        example = f"model: {{name: table, beta: 0.95, file: {path.name}}}"
        raise InputError(f"this is data, which a config names, as in `{example}`", file=str(path))
    is_bare_word = len(path.parts) == 1 and not path.suffix
    if _is_file(path) or not is_bare_word:
        return path
    # The word may be a config without its suffix, or a misspelt model.
    configs = [config.name for config in Path().glob("*.yaml") if config.stem == path.name]
    suggestion = suggest(standard_spelling(path.name), configs or MODELS)
    raise InputError(f"{quoted(path)} is neither a file nor a model; {suggestion}")


# These two use `os.path` because `Path`'s own methods raise on odd names, such as very long ones.
def _is_file(path: str | os.PathLike[str]) -> bool:
    return os.path.isfile(path)  # noqa: PTH113


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112
