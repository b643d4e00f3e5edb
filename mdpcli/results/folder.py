"""Writing to a result folder so that no kill, full disk or second run can tear it or mix it.

New files are finished in a staging folder, under a lock. Then only renames remain: what they
outdate goes out, `solution.npz`, which is a whole result by itself, is replaced in one step, and
its companions come in, the summary last. So at each instant every file belongs to that solution.
"""

import errno
import os
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mdpcli.errors import InputError, MDPError
from mdpcli.results.manifest import MANIFEST, SOLUTION, Manifest
from mdpcli.results.writers import Content

PREVIOUS = "previous"
_STAGING = ".mdp-staging"
_LOCK = ".mdp-lock"


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        signal.raise_signal(signal.SIGINT)


def _store(path: Path, content: Content, sync: bool) -> None:
    with path.open("wb") as stream:
        if isinstance(content, bytes):
            stream.write(content)
        else:
            content(stream)
        if sync:
            stream.flush()
            os.fsync(stream.fileno())


def _duplicate(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _arrival_order(names: Iterable[str]) -> list[str]:
    return sorted(
        names,
        key=lambda name: (not name.startswith("input_"), name != SOLUTION, name.endswith(".json")),
    )


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._staging = self.path / _STAGING
        self._is_locked = False

    def check(self, key: str, names: Iterable[str]) -> None:
        """Find out before the work whether these files can be written."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self.locked():
                self._staging.mkdir(exist_ok=True)
                shutil.rmtree(self._staging)
                manifest = Manifest.of(self.path)
                self._refuse_strangers(self.path, manifest, names)
                if manifest.files and not manifest.key.startswith(key):
                    self._previous_manifest(manifest)
        except (OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise self._failure(error) from None
            reason = (
                "a file has that name"
                if isinstance(error, FileExistsError)
                else getattr(error, "strerror", error)
            )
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
        manifest = Manifest.of(self.path)
        present = all(name in manifest.files and (self.path / name).is_file() for name in names)
        return present and (manifest.key, manifest.converged) == (key, converged)

    def is_free(self, names: Iterable[str]) -> dict[str, bool]:
        ours = Manifest.of(self.path).files
        return {name: name in ours or not os.path.lexists(self.path / name) for name in names}

    def write(
        self,
        command: str,
        key: str,
        files: Mapping[str, Content],
        *,
        converged: bool | None = None,
        add: bool = False,
        keep: Collection[Path] = (),
    ) -> None:
        """Replace what `command` wrote before, or `add` to it.

        `converged` is given for a solution, and `key` is then its config's; else the model's.
        Files of another config move to `previous/`, though those to `keep` stay here too.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self.locked():
                old = Manifest.of(self.path)
                self._refuse_strangers(self.path, old, files)
                is_other = old.model_key != key.partition("-")[0]
                if converged is not None and "-" in old.key:
                    is_other = old.key != key or (old.converged and not converged)
                    add |= old.converged  # the same answer again outdates none of its files
                inputs = {path.name for path in keep if path.parent == self.path.resolve()} - {
                    SOLUTION
                }
                staying = {
                    name: by
                    for name, by in old.files.items()
                    if name in inputs or (not is_other and (add or by != command))
                }
                new = Manifest(key, bool(converged), staying | dict.fromkeys(files, command))
                if converged is None and not is_other:
                    new.key, new.converged = old.key, old.converged
                self._commit(old, new, files, archive=is_other and bool(old.files))
        except OSError as error:
            raise self._failure(error) from None

    def create(self, command: str, key: str, files: Mapping[str, Content], converged: bool) -> None:
        """`write`, but a new folder appears whole in one rename, without waiting for the disk.
        The caller must have the parent folder to itself."""
        if self.path.exists():
            self.write(command, key, files, converged=converged)
            return
        staging = self.path.with_name(f"{_STAGING}-point")
        try:
            try:
                staging.mkdir()
            except FileExistsError:
                shutil.rmtree(staging)
                staging.mkdir()
            manifest = Manifest(key, converged, dict.fromkeys(files, command))
            for name, content in {**files, MANIFEST: manifest.content()}.items():
                _store(staging / name, content, sync=False)
            staging.rename(self.path)
        except OSError as error:
            shutil.rmtree(staging, ignore_errors=True)
            raise self._failure(error) from None

    def _commit(
        self, old: Manifest, new: Manifest, files: Mapping[str, Content], archive: bool
    ) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        self._staging.mkdir()
        try:
            # Until the end, the manifest claims the old files as well as the new.
            interim = Manifest(old.key or new.key, old.converged, old.files | new.files)
            for name, content in {
                **files,
                ".interim": interim.content(),
                MANIFEST: new.content(),
            }.items():
                _store(self._staging / name, content, sync=True)
            with _uninterrupted():
                if archive:
                    self._archive(old)
                (self._staging / ".interim").replace(self.path / MANIFEST)
                outdated = [
                    name
                    for name in old.files
                    if name not in new.files or (SOLUTION in files and name in files)
                ]
                for name in reversed(_arrival_order(outdated)):
                    # Old files are only moved for now: deleting a large one takes a while.
                    with suppress(FileNotFoundError):
                        if name == SOLUTION and name in files:
                            with suppress(OSError):
                                os.link(self.path / name, self._staging / f".old-{name}")
                        else:
                            (self.path / name).replace(self._staging / f".old-{name}")
                for name in (*_arrival_order(files), MANIFEST):
                    (self._staging / name).replace(self.path / name)
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def _archive(self, current: Manifest) -> None:
        """Copy our files to `previous/`, in place of the generation that was there."""
        previous, older = self.path / PREVIOUS, self._previous_manifest(current)
        names = [name for name in current.files if (self.path / name).is_file()]
        previous.mkdir(exist_ok=True)
        for name in names:
            _duplicate(self.path / name, self._staging / f".kept-{name}")
        _store(self._staging / ".kept", current.content(), sync=True)
        for name in reversed(_arrival_order(older.files)):
            (previous / name).unlink(missing_ok=True)
        (self._staging / ".kept").replace(previous / MANIFEST)
        for name in _arrival_order(names):
            (self._staging / f".kept-{name}").replace(previous / name)

    def _previous_manifest(self, current: Manifest) -> Manifest:
        previous = self.path / PREVIOUS
        if previous.is_symlink() or previous.is_file():
            self._refuse_strangers(self.path, current, [PREVIOUS])
        older = Manifest.of(previous)
        self._refuse_strangers(previous, older, current.files)
        return older

    @staticmethod
    def _refuse_strangers(folder: Path, manifest: Manifest, names: Iterable[str]) -> None:
        for name in names:
            path = folder / name
            if (name not in manifest.files and os.path.lexists(path)) or path.is_dir():
                message = (
                    "mdp did not write this, and will not replace it; move it, "
                    "or choose another folder with --out"
                )
                raise InputError(message, file=str(path))

    def _failure(self, error: BaseException) -> MDPError:
        reason = getattr(error, "strerror", None) or error
        return MDPError(f"could not write to {self.path} ({reason}); what was there is still whole")
