"""A result folder, to which one run writes at a time, without ever touching the user's own files.

The folder's *manifest* lists the files that mdp wrote, and holds a *key* for each command's result:
a fingerprint of all that the result depends on. When a result with another key comes, the old one
moves to the subfolder `previous/`. This module decides what changes, and `commit` makes the change.
To *archive* a file is to move it to `previous/`. A file is *ours* if the manifest lists it.
"""

import errno
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mdpcli.errors import InputError, MDPError
from mdpcli.reading.typed_paths import from_home
from mdpcli.results import commit
from mdpcli.results.manifest import (
    PREVIOUS,
    REPORT,
    SOLUTION,
    Displacement,
    Manifest,
    solution_entries,
)
from mdpcli.results.renames import AccessRefused, UndoFailed
from mdpcli.results.writers import Content

_LOCK_FILE = ".mdp-lock"
_DISK_FULL_CODES = (errno.ENOSPC, errno.EDQUOT)


class Folder:
    """A result folder, which need not exist yet."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = from_home(path)
        self.has_moved_files = False  # whether this object has moved any files to `previous/`
        self._is_locked = False

    def check(self, names: Iterable[str]) -> None:
        """Make the folder, and raise an error if files with these names cannot be written in it.

        Commands call this before their work, so that a long solve is not wasted.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            # Making a temporary subfolder, as every write does, proves that we may write here.
            with self.locked(), commit.staging_folder(self.path / commit.STAGING):
                self._refuse_to_replace_users_files(Manifest.of(self.path), names)
        except InputError:  # a kind of `ValueError`, which the last clause must not catch
            raise
        except OSError as error:
            if isinstance(error, AccessRefused) or error.errno in _DISK_FULL_CODES:
                raise self._write_error(error) from None
            if isinstance(error, FileExistsError):
                raise self._unusable_error("a file has that name") from None
            raise self._unusable_error(error.strerror or str(error)) from None
        except ValueError as error:  # a name that no system accepts, such as one with a NUL
            raise self._unusable_error(str(error)) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out during the `with` block. Such blocks may be nested.

        The system frees the lock if its holder is killed.
        """
        if self._is_locked:
            yield
            return
        from filelock import FileLock

        with FileLock(self.path / _LOCK_FILE):
            self._is_locked = True
            try:
                yield
            finally:
                self._is_locked = False

    def holds(self, key: str, converged: bool, names: Iterable[str]) -> bool:
        """Return whether the folder's solution has this `key` and `converged`, and these files."""
        manifest = self._read_manifest()
        if manifest.keys.get("solve") != key or manifest.converged != converged:
            return False
        return all(name in manifest.files and (self.path / name).is_file() for name in names)

    def solution_entries(self, names: Collection[str]) -> dict[str, Any]:
        """Return the named arrays of `solution.npz`, leaving out any that cannot be found."""
        try:
            return solution_entries(self.path, names)
        except OSError as error:
            raise self._write_error(error) from None

    def is_free(self, names: Iterable[str]) -> dict[str, bool]:
        """Return, for each name, whether we can write that file without replacing a user's."""
        our_files = self._read_manifest().files
        return {name: name in our_files or not os.path.lexists(self.path / name) for name in names}

    def write(
        self,
        command: str,
        key: str,
        files: Mapping[str, Content],
        *,
        converged: bool = False,
        add: bool = False,
        keep: Collection[Path] = (),
        supersedes: bool = False,
    ) -> None:
        """Store the files of a command's result, all or none, and displace what they outdate.

        Args:
            command: The command whose result this is, such as "solve".
            key: The result's fingerprint.
            files: The content of each file, by its name.
            converged: Whether the solve converged. It matters only for the command `solve`.
            add: Whether these are more files of a result that is here already. If so, none of that
                result's earlier files is deleted.
            keep: The files that the config reads. Any that are in this folder stay here, even if
                they are also copied to `previous/`.
            supersedes: Whether to archive everything here, even a result with the same key.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self.locked():
                old = Manifest.of(self.path)
                self._refuse_to_replace_users_files(old, files)

                results = old.without({REPORT})  # any write outdates the page of `mdp report`
                if supersedes:
                    displacement = Displacement(archived=results.commands)
                else:
                    displacement = results.displaced_by(command, key, converged)
                staying = results.without(displacement.archived)
                if not add:
                    staying = staying.without(displacement.deleted)
                # An input that stays now belongs to this command.
                names = [*files, *self._inputs_to_keep(keep, old)]
                command_of_file = dict.fromkeys(names, command)
                arriving = Manifest(keys={command: key}, converged=converged, files=command_of_file)
                new = staying | arriving
                displaced = old.only(displacement.archived)

                commit.commit(self.path, old, new, displaced, files)
                if displacement.archived:
                    self.has_moved_files = True
        except OSError as error:
            raise self._write_error(error) from None

    def create(
        self, key: str, files: Mapping[str, bytes], converged: bool, supersedes: bool = False
    ) -> None:
        """Store a solution as `write` does, but faster if the folder is new.

        A sweep makes many new folders. The caller must hold the lock of the parent folder.
        """
        if self.path.exists():
            self.write("solve", key, files, converged=converged, supersedes=supersedes)
            return
        command_of_file = dict.fromkeys(files, "solve")
        manifest = Manifest(keys={"solve": key}, converged=converged, files=command_of_file)
        try:
            commit.create(self.path, manifest, files)
        except OSError as error:
            raise self._write_error(error) from None

    def _read_manifest(self) -> Manifest:
        try:
            return Manifest.of(self.path)
        except OSError as error:
            raise self._write_error(error) from None

    def _inputs_to_keep(self, inputs: Collection[Path], manifest: Manifest) -> set[str]:
        """Return the names of the inputs that mdp wrote in this folder, except `solution.npz`."""
        names = {path.name for path in inputs if path.parent == self.path.resolve()}
        return {name for name in names if name in manifest.files and name != SOLUTION}

    def _refuse_to_replace_users_files(self, manifest: Manifest, names: Iterable[str]) -> None:
        """Raise InputError if a user's file is in the way, here or in `previous/`.

        `names` are to be written here, and the files in `manifest` may go to `previous/`.
        """
        _require_ours_or_absent(self.path, manifest, names)
        previous = self.path / PREVIOUS
        if manifest.files and os.path.lexists(previous):
            if previous.is_symlink() or not previous.is_dir():
                raise _users_file_error(previous)
            _require_ours_or_absent(previous, Manifest.of(previous), manifest.files)

    def _unusable_error(self, reason: str) -> InputError:
        message = f"cannot be used as the output folder ({reason}); choose another with --out"
        return InputError(message, file=str(self.path))

    def _write_error(self, error: OSError) -> MDPError:
        """Return an error that says why a write failed, and what state the folder is left in."""
        cause: BaseException = error
        state = "what was there is still whole"
        if isinstance(error, UndoFailed):
            cause = error.__cause__ or error
            state = f"the change is half made, so some files may be only in {self.path / PREVIOUS}"
        reason = getattr(cause, "strerror", None) or cause
        if isinstance(cause, AccessRefused):
            return MDPError(
                f"access to {cause.filename} was refused ({reason}); {state}. "
                "If another program has it open, close it there, and try again"
            )
        return MDPError(f"could not write to {self.path} ({reason}); {state}")


def _require_ours_or_absent(folder: Path, manifest: Manifest, names: Iterable[str]) -> None:
    """Raise InputError if anything in the folder has one of these names, but is not our file."""
    for name in names:
        path = folder / name
        is_users_file = name not in manifest.files and os.path.lexists(path)
        if is_users_file or path.is_dir():
            raise _users_file_error(path)


def _users_file_error(path: Path) -> InputError:
    message = "mdp did not write this, and will not replace it; move it, or choose another --out"
    return InputError(message, file=str(path))
