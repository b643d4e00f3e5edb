"""A result folder: one run writes at a time, and files that are not ours are never touched."""

import errno
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from mdpcli.errors import InputError, MDPError
from mdpcli.reading.typed_paths import from_home
from mdpcli.results import commit
from mdpcli.results.manifest import REPORT, SOLUTION, Manifest
from mdpcli.results.renames import NotUndone, Refused
from mdpcli.results.writers import Content

_LOCK = ".mdp-lock"


def _stranger(path: Path) -> InputError:
    message = "mdp did not write this, and will not replace it; move it, or choose another --out"
    return InputError(message, file=str(path))


def _refuse_strangers(folder: Path, manifest: Manifest, names: Iterable[str]) -> None:
    for name in names:
        path = folder / name
        if (name not in manifest.files and os.path.lexists(path)) or path.is_dir():
            raise _stranger(path)


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = from_home(path)
        self.has_moved_files = False  # to `previous/`, through this object
        self._is_locked = False

    def check(self, names: Iterable[str]) -> None:
        """Find out before the work whether these files can be written."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self.locked(), commit.staging_at(self.path / commit.STAGING):
                self._manifest_for(names)
        except (OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            if is_full or isinstance(error, Refused):
                raise self._failure(error) from None
            is_taken = isinstance(error, FileExistsError)
            reason = "a file has that name" if is_taken else getattr(error, "strerror", error)
            message = f"cannot be used as the output folder ({reason}); choose another with --out"
            raise InputError(message, file=str(self.path)) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """One run at a time. The system frees the lock if its holder is killed."""
        if self._is_locked:
            yield
            return
        from filelock import FileLock

        with FileLock(self.path / _LOCK):
            self._is_locked = True
            try:
                yield
            finally:
                self._is_locked = False

    def holds(self, key: str, converged: bool, names: Iterable[str]) -> bool:
        """Whether it has these files of that solution."""
        manifest = self._manifest()
        present = all(name in manifest.files and (self.path / name).is_file() for name in names)
        return present and (manifest.keys.get("solve"), manifest.converged) == (key, converged)

    def is_free(self, names: Iterable[str]) -> dict[str, bool]:
        ours = self._manifest().files
        return {name: name in ours or not os.path.lexists(self.path / name) for name in names}

    def write(
        self,
        command: str,
        key: str,
        files: Mapping[str, Content],
        *,
        converged: bool = False,
        add: bool = False,
        keep: Collection[Path] = (),
    ) -> None:
        """Put in a command's result; or `add` to the same one, outdating nothing.

        Files to `keep`, which a config reads, stay here even if they go to `previous/` too.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self.locked():
                old = self._manifest_for(files)
                results = old.without({REPORT})
                moved, outdated = results.displaced_by(command, key, converged)
                new = results.without(moved if add else moved | outdated)
                new |= Manifest({command: key}, converged, dict.fromkeys(files, command))
                inputs = {path.name for path in keep if path.parent == self.path.resolve()}
                new.files |= dict.fromkeys(inputs & old.files.keys() - {SOLUTION}, command)
                commit.commit(self.path, old, new, old.only(moved), files)
                self.has_moved_files |= bool(moved)
        except OSError as error:
            raise self._failure(error) from None

    def create(self, key: str, files: Mapping[str, bytes], converged: bool) -> None:
        """`write` a solution, faster if the folder is new. The caller must lock the parent."""
        if self.path.exists():
            self.write("solve", key, files, converged=converged)
            return
        try:
            commit.create(
                self.path, Manifest({"solve": key}, converged, dict.fromkeys(files, "solve")), files
            )
        except OSError as error:
            raise self._failure(error) from None

    def _manifest(self) -> Manifest:
        try:
            return Manifest.of(self.path)
        except OSError as error:
            raise self._failure(error) from None

    def _manifest_for(self, names: Iterable[str]) -> Manifest:
        """Having made sure that neither these files, nor ours in `previous/`, displace a user's."""
        manifest, previous = Manifest.of(self.path), self.path / commit.PREVIOUS
        _refuse_strangers(self.path, manifest, names)
        if manifest.files and os.path.lexists(previous):
            if previous.is_symlink() or not previous.is_dir():
                raise _stranger(previous)
            _refuse_strangers(previous, Manifest.of(previous), manifest.files)
        return manifest

    def _failure(self, error: BaseException) -> MDPError:
        state = "what was there is still whole"
        if isinstance(error, NotUndone):
            error = error.__cause__ or error
            state = f"the change is half made, so some files may be only in {commit.PREVIOUS}/"
        reason = getattr(error, "strerror", None) or error
        if isinstance(error, Refused):
            return MDPError(
                f"access to {error.filename} was refused ({reason}); {state}. "
                "If another program has it open, close it there, and try again"
            )
        return MDPError(f"could not write to {self.path} ({reason}); {state}")
