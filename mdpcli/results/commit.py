"""Replacing a folder's files so that no kill or full disk can tear them or mix them.

New files are finished in a staging folder. Then only renames remain: what they outdate goes out,
`solution.npz`, which is a whole result by itself, is replaced in one step, and its companions come
in, the summary last. So at each instant every file belongs to the solution that is there.
"""

import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mdpcli.errors import InputError
from mdpcli.reading.arrays import read_npz
from mdpcli.results.manifest import MANIFEST, SOLUTION, Manifest
from mdpcli.results.writers import Content

PREVIOUS = "previous"
STAGING = ".mdp-staging"
_CONFIG, _EDITED_CONFIG = "config.yaml", "config.edited.yaml"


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


def _store(path: Path, content: Content) -> None:
    with path.open("wb") as stream:
        if isinstance(content, bytes):
            stream.write(content)
        else:
            content(stream)
        stream.flush()
        os.fsync(stream.fileno())


def _store_quickly(path: str, content: bytes) -> None:
    """A sweep writes thousands of small files: no buffers, and no waiting for the disk."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
    try:
        while content:
            content = content[os.write(descriptor, content) :]
    finally:
        os.close(descriptor)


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


@contextmanager
def staging_at(path: Path) -> Iterator[Path]:
    try:
        path.mkdir()
    except FileExistsError:  # left by a run that was killed
        shutil.rmtree(path)
        path.mkdir()
    try:
        yield path
    finally:
        if path.exists():
            shutil.rmtree(path, ignore_errors=True)


def create(folder: Path, manifest: Manifest, files: Mapping[str, bytes]) -> None:
    """A new folder appears whole, in one rename."""
    with staging_at(folder.with_name(f"{STAGING}-new")) as staging:
        for name, content in {**files, MANIFEST: manifest.content()}.items():
            _store_quickly(f"{staging}/{name}", content)
        staging.rename(folder)


def _stage_copies(folder: Path, moving: Manifest, copies: Path) -> list[str]:
    names = [name for name in moving.files if (folder / name).is_file()]
    for name in names:
        _duplicate(folder / name, copies / name)
    if {SOLUTION, _CONFIG} <= set(names):
        with suppress(InputError, KeyError):
            solved = str(read_npz(folder / SOLUTION, {"config"})["config"]).encode()
            if solved != (folder / _CONFIG).read_bytes():  # the user has edited it since
                (copies / _CONFIG).rename(copies / _EDITED_CONFIG)
                _store(copies / _CONFIG, solved)
                names.append(_EDITED_CONFIG)
                moving.files[_EDITED_CONFIG] = "solve"
    return names


def _archive(folder: Path, moving: Manifest, copies: Path) -> None:
    """Copy some files to `previous/`, in place of their last generation."""
    previous, older = folder / PREVIOUS, Manifest.of(folder / PREVIOUS)
    copies.mkdir()
    names = _stage_copies(folder, moving, copies)
    new = moving if "solve" in moving.keys else older.without(moving.keys) | moving
    _store(copies / MANIFEST, new.content())
    previous.mkdir(exist_ok=True)
    for name in reversed(_arrival_order(older.files)):
        if name in moving.files or name not in new.files:
            (previous / name).unlink(missing_ok=True)
    for name in (MANIFEST, *_arrival_order(names)):
        (copies / name).replace(previous / name)


def commit(
    folder: Path, old: Manifest, new: Manifest, moving: Manifest, files: Mapping[str, Content]
) -> None:
    """Take the folder from `old` to `new`, keeping a copy of what is `moving`. Needs the lock."""
    with staging_at(folder / STAGING) as staging:
        # Until the end, the manifest claims the old files as well as the new.
        manifests = {".interim": (new | old).content(), MANIFEST: new.content()}
        for name, content in {**files, **manifests}.items():
            _store(staging / name, content)
        with _uninterrupted():
            if moving.files:
                _archive(folder, moving, staging / PREVIOUS)
            (staging / ".interim").replace(folder / MANIFEST)
            replaced = files.keys() if SOLUTION in files or moving.files else ()
            outdated = [name for name in old.files if name not in new.files or name in replaced]
            for name in reversed(_arrival_order(outdated)):
                # Old files are only set aside for now: deleting a large one takes a while.
                if name == SOLUTION and name in files:
                    with suppress(OSError):
                        os.link(folder / name, staging / f".old-{name}")
                else:
                    with suppress(FileNotFoundError):
                        (folder / name).replace(staging / f".old-{name}")
            for name in (*_arrival_order(files), MANIFEST):
                (staging / name).replace(folder / name)
