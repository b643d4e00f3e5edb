"""A folder's record of which files are ours, and of the config that they belong to."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mdpcli.errors import InputError
from mdpcli.reading.arrays import read_npz
from mdpcli.results.writers import json_file
from mdpcli.version import FORMAT_VERSION, __version__

MANIFEST = "manifest.json"
SOLUTION = "solution.npz"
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


def _is_plain_name(name: str) -> bool:
    return name == Path(name).name and not name.startswith(".") and name not in ("", "previous")


@dataclass
class Manifest:
    """`key` is a `Config.key`, or a `model_key` alone where there is no solution."""

    key: str = ""
    converged: bool = False
    files: dict[str, str] = field(default_factory=dict)  # the command that wrote each

    @property
    def model_key(self) -> str:
        return self.key.partition("-")[0]

    def content(self) -> bytes:
        return json_file({"format_version": FORMAT_VERSION, **vars(self)}, indent=None)

    @classmethod
    def of(cls, folder: Path) -> "Manifest":
        manifest = cls._written(folder)
        stored = {}
        if (folder / SOLUTION).is_file():
            with suppress(InputError):
                stored = read_npz(folder / SOLUTION, {"format_version", "key", "converged"})
        if "format_version" in stored:
            require_known_format(stored["format_version"].tolist(), folder / SOLUTION)
        if len(stored) == 3:
            # The solution has the last word: a kill can come between it and the manifest.
            files = manifest.files if manifest else dict.fromkeys(CORE_FILES, "solve")
            return cls(str(stored["key"]), bool(stored["converged"]), files | {SOLUTION: "solve"})
        if manifest is None and (folder / MANIFEST).exists():
            message = "this file is damaged, or is not mdp's; move it, or choose another folder"
            raise InputError(message, file=str(folder / MANIFEST))
        return manifest or cls()

    @classmethod
    def _written(cls, folder: Path) -> "Manifest | None":
        try:
            stored = json.loads((folder / MANIFEST).read_bytes())
            version = stored["format_version"]
            files = {name: str(by) for name, by in stored["files"].items() if _is_plain_name(name)}
            manifest = cls(str(stored["key"]), bool(stored["converged"]), files)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        require_known_format(version, folder / MANIFEST)
        return manifest
