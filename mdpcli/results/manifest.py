"""A folder's record of which files are ours, and of the config that they belong to."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpcli.errors import InputError
from mdpcli.reading.arrays import read_npz
from mdpcli.results.renames import Refused, patiently
from mdpcli.results.writers import json_file
from mdpcli.version import FORMAT_VERSION, __version__

MANIFEST = "manifest.json"
SOLUTION = "solution.npz"
REPORT = "report"  # a command whose page shows the whole folder, so that any change outdates it
CORE_FILES = (SOLUTION, "config.yaml", "summary.json")


def require_known_format(version: Any, path: Path) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError("the file is damaged: it has no valid `format_version`", file=str(path))
    if version > FORMAT_VERSION:
        raise InputError(
            f"this result has format version {version}, from a newer mdp; mdp {__version__} reads "
            f"up to version {FORMAT_VERSION}, so upgrade it",
            file=str(path),
        )


def solution_entries(folder: Path, names: Collection[str]) -> dict[str, Any]:
    """Empty if the folder's solution is missing or damaged, which one that is locked is not."""
    path = folder / SOLUTION

    def read() -> dict[str, Any]:
        try:
            return read_npz(path, names)
        except InputError as error:
            if isinstance(error.__context__, PermissionError):
                raise error.__context__ from None
            return {}

    return patiently(read, path) if path.is_file() else {}


def _is_plain_name(name: str) -> bool:
    return name == Path(name).name and not name.startswith(".") and name not in ("", "previous")


def model_of(key: str) -> str:
    return key.partition("-")[0]


def key_for(model_key: str, content: bytes) -> str:
    """For a command whose files depend on more than a config."""
    return f"{model_key}-{hashlib.sha256(content).hexdigest()[:16]}"


@dataclass
class Manifest:
    keys: dict[str, str] = field(default_factory=dict)  # by command; each starts with a model's
    converged: bool = False
    files: dict[str, str] = field(default_factory=dict)  # the command that wrote each

    def content(self) -> bytes:
        return json_file({"format_version": FORMAT_VERSION, **vars(self)}, indent=None)

    def only(self, commands: Collection[str]) -> "Manifest":
        return Manifest(
            {command: key for command, key in self.keys.items() if command in commands},
            self.converged and "solve" in commands,
            {name: command for name, command in self.files.items() if command in commands},
        )

    def without(self, commands: Collection[str]) -> "Manifest":
        return self.only({*self.keys, *self.files.values()} - set(commands))

    def __or__(self, other: "Manifest") -> "Manifest":
        converged = other.converged if "solve" in other.keys else self.converged
        return Manifest(self.keys | other.keys, converged, self.files | other.files)

    def displaced_by(self, command: str, key: str, converged: bool) -> tuple[set[str], set[str]]:
        """The commands whose files a new result sends to `previous/`, and those it just outdates.

        Only a solve displaces other commands' files. A simulation belongs to its solution, and so
        cannot go to `previous/` alone.
        """
        old = self.keys.get(command)
        if command != "solve":
            others = {command} if old not in (None, key) else set()
            return (set(), others) if command == "simulate" else (others, set())
        if old is None:
            return {
                by for by, theirs in self.keys.items() if model_of(theirs) != model_of(key)
            }, set()
        if old != key or (self.converged and not converged):
            return {*self.keys, *self.files.values()}, set()
        return set(), set() if self.converged else {"solve", "simulate"}

    @classmethod
    def of(cls, folder: Path) -> "Manifest":
        manifest = cls._written(folder)
        stored = solution_entries(folder, {"format_version", "key", "converged"})
        if "format_version" in stored:
            require_known_format(stored["format_version"].tolist(), folder / SOLUTION)
        if len(stored) == 3:
            # The solution has the last word: a kill can come between it and the manifest.
            solution = cls(
                {"solve": str(stored["key"])}, bool(stored["converged"]), {SOLUTION: "solve"}
            )
            return (manifest or cls(files=dict.fromkeys(CORE_FILES, "solve"))) | solution
        if manifest is None and (folder / MANIFEST).exists():
            message = "this file is damaged, or is not mdp's; move it, or choose another folder"
            raise InputError(message, file=str(folder / MANIFEST))
        return manifest or cls()

    @classmethod
    def _written(cls, folder: Path) -> "Manifest | None":
        path = folder / MANIFEST
        try:
            stored = json.loads(patiently(path.read_bytes, path))
            version = stored["format_version"]
            files = {name: str(by) for name, by in stored["files"].items() if _is_plain_name(name)}
            manifest = cls(
                {by: str(key) for by, key in stored["keys"].items()},
                bool(stored["converged"]),
                files,
            )
        except Refused:  # to go on without it would leave old files beside a new solution
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        require_known_format(version, path)
        return manifest
