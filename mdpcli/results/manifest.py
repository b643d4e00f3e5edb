"""A result folder's manifest: its record of which files mdp wrote, and for which config.

Several commands (`solve`, `simulate`, `bench` and so on) may write to one folder. Each leaves a
*key*, which is a fingerprint of all that its files depend on. A key has the form
`<the model's fingerprint>-<a fingerprint of the rest>`, so equal keys mean the same result.

A new result may *displace* older ones. Their files are then either *archived*, which means moved to
the subfolder `previous/`, or deleted.
"""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mdpcli.errors import InputError
from mdpcli.reading.arrays import read_npz
from mdpcli.results.renames import AccessRefused, with_retries
from mdpcli.results.writers import json_file
from mdpcli.version import FORMAT_VERSION, __version__

MANIFEST = "manifest.json"
SOLUTION = "solution.npz"
CONFIG = "config.yaml"
CORE_FILES = (SOLUTION, CONFIG, "summary.json")  # what every solve writes
PREVIOUS = "previous"  # the subfolder that keeps the last result that was displaced
REPORT = "report"  # the command whose page shows the whole folder, so that any change outdates it

# The hexadecimal digits in the second part of a key. Changing it would make stored keys differ.
_KEY_DIGITS = 16


def key_for(model_key: str, content: bytes) -> str:
    """Return the key of a result that depends on `content` as well as on the model."""
    return f"{model_key}-{hashlib.sha256(content).hexdigest()[:_KEY_DIGITS]}"


def model_of(key: str) -> str:
    """Return the part of a key that is the model's fingerprint."""
    model_key, _, _ = key.partition("-")
    return model_key


def require_known_format(version: object, path: Path) -> None:
    """Raise InputError unless this release can read the format version stated in the file."""
    if not isinstance(version, int) or version < 1:
        raise InputError("the file is damaged: it has no valid `format_version`", file=str(path))
    if version > FORMAT_VERSION:
        raise InputError(
            f"this result has format version {version}, from a newer mdp; mdp {__version__} reads "
            f"up to version {FORMAT_VERSION}, so upgrade it",
            file=str(path),
        )


def solution_entries(folder: Path, names: Collection[str]) -> dict[str, Any]:
    """Return the named arrays of the folder's `solution.npz`, as far as it has them.

    The result is empty if the file is missing or damaged. If another program has locked the file,
    raise `AccessRefused`, since the file is then not damaged.
    """
    path = folder / SOLUTION
    if not path.is_file():
        return {}

    def read() -> dict[str, Any]:
        try:
            return read_npz(path, names)
        except InputError as error:
            # `read_npz` turns a `PermissionError` into an `InputError`. Undo that, to try again.
            if isinstance(error.__context__, PermissionError):
                raise error.__context__ from None
            return {}

    return with_retries(read, blamed_file=path)


class Displacement(NamedTuple):
    """What a new result does to the files in a folder. Each field holds names of commands."""

    archived: frozenset[str] = frozenset()  # their files go to `previous/`
    deleted: frozenset[str] = frozenset()  # their files are out of date, and are not kept


@dataclass
class Manifest:
    """The content of `manifest.json`."""

    keys: dict[str, str] = field(default_factory=dict)  # the key of each command's result
    converged: bool = False  # whether the solution converged
    files: dict[str, str] = field(default_factory=dict)  # the command that wrote each file

    @classmethod
    def of(cls, folder: Path) -> "Manifest":
        """Read a folder's manifest, which is empty if mdp has written nothing there."""
        manifest = _read_manifest_file(folder / MANIFEST)
        from_solution = _manifest_from_solution(folder)
        if from_solution is not None:
            if manifest is None:
                manifest = cls(files=dict.fromkeys(CORE_FILES, "solve"))
            # Where the two disagree, believe `solution.npz`. A run may have been killed after it
            # replaced one of the two files and before it replaced the other.
            return manifest | from_solution
        if manifest is not None:
            return manifest
        if (folder / MANIFEST).exists():
            message = "this file is damaged, or is not mdp's; move it, or choose another folder"
            raise InputError(message, file=str(folder / MANIFEST))
        return cls()

    def to_json(self) -> bytes:
        document = {
            "format_version": FORMAT_VERSION,
            "keys": self.keys,
            "converged": self.converged,
            "files": self.files,
        }
        return json_file(document, indent=None)

    @property
    def commands(self) -> frozenset[str]:
        """The commands that have a key or a file in the folder."""
        return frozenset([*self.keys, *self.files.values()])

    def only(self, commands: Collection[str]) -> "Manifest":
        """Return the part of the manifest that belongs to these commands."""
        return Manifest(
            keys={command: key for command, key in self.keys.items() if command in commands},
            converged=self.converged and "solve" in commands,
            files={name: command for name, command in self.files.items() if command in commands},
        )

    def without(self, commands: Collection[str]) -> "Manifest":
        """Return the part of the manifest that belongs to all other commands."""
        return self.only(self.commands.difference(commands))

    def __or__(self, other: "Manifest") -> "Manifest":
        """Merge two manifests. As with dicts, `other` wins where they differ."""
        converged = other.converged if "solve" in other.keys else self.converged
        return Manifest(self.keys | other.keys, converged, self.files | other.files)

    def displaced_by(self, command: str, key: str, converged: bool) -> Displacement:
        """Return what must happen to the files here when `command` writes a result with `key`."""
        if command == "solve":
            return self._displaced_by_solve(key, converged)
        # Any other command displaces only its own earlier result, and only if that was different.
        if command not in self.keys or self.keys[command] == key:
            return Displacement()
        if command == "simulate":
            # A simulation belongs to its solution, and so cannot go to `previous/` alone.
            return Displacement(deleted=frozenset({command}))
        return Displacement(archived=frozenset({command}))

    def _displaced_by_solve(self, key: str, converged: bool) -> Displacement:
        if "solve" not in self.keys:
            # The first solution here displaces only what other commands wrote about other models.
            of_other_models = frozenset(
                command
                for command, stored_key in self.keys.items()
                if model_of(stored_key) != model_of(key)
            )
            return Displacement(archived=of_other_models)
        is_another_config = self.keys["solve"] != key
        would_lose_convergence = self.converged and not converged
        if is_another_config or would_lose_convergence:
            return Displacement(archived=self.commands)
        if not self.converged:
            # An unfinished solve of the same config is not worth keeping, nor is its simulation.
            return Displacement(deleted=frozenset({"solve", "simulate"}))
        return Displacement()


def _read_manifest_file(path: Path) -> Manifest | None:
    """Return the manifest in the file, or None if the file is missing or damaged."""
    try:
        document = json.loads(with_retries(path.read_bytes, path))
        version = document["format_version"]
        keys = {command: str(key) for command, key in document["keys"].items()}
        converged = bool(document["converged"])
        files = {
            name: str(command)
            for name, command in document["files"].items()
            if _could_be_our_file(name)
        }
    except AccessRefused:
        raise  # to go on without the manifest would leave old files beside a new solution
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    require_known_format(version, path)
    return Manifest(keys, converged, files)


def _could_be_our_file(name: str) -> bool:
    """Return whether mdp could have written a file of this name.

    The files in a manifest may be deleted, so it must not be able to name any outside its folder.
    """
    is_in_folder = name == Path(name).name
    return is_in_folder and not name.startswith(".") and name not in ("", PREVIOUS)


def _manifest_from_solution(folder: Path) -> Manifest | None:
    """Return a manifest of `solution.npz` alone, or None if that is missing or damaged."""
    names = {"format_version", "key", "converged"}
    entries = solution_entries(folder, names)
    if "format_version" in entries:
        require_known_format(entries["format_version"].tolist(), folder / SOLUTION)
    if entries.keys() != names:
        return None
    return Manifest(
        keys={"solve": str(entries["key"])},
        converged=bool(entries["converged"]),
        files={SOLUTION: "solve"},
    )
