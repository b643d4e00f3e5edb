"""Replacing a folder's files so that no kill or full disk can tear them or mix them.

New files are finished in a staging folder. Then only renames remain: what they outdate goes out,
`solution.npz`, which is a whole result by itself, is replaced in one step, and its companions come
in, the summary last. So at each instant every file belongs to the solution that is there. If a
rename fails, those before it are taken back.
"""

import filecmp
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from mdpcli.engine.runtime.interrupts import uninterrupted
from mdpcli.results.manifest import MANIFEST, REPORT, SOLUTION, Manifest, solution_entries
from mdpcli.results.renames import Renames, duplicate, patiently
from mdpcli.results.writers import Content

PREVIOUS = "previous"
STAGING = ".mdp-staging"
_CONFIG, _EDITED_CONFIG = "config.yaml", "config.edited.yaml"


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


def _arrival_order(names: Iterable[str]) -> list[str]:
    return sorted(
        names,
        key=lambda name: (not name.startswith("input_"), name != SOLUTION, name.endswith(".json")),
    )


@contextmanager
def staging_at(wanted: Path) -> Iterator[Path]:
    """An empty folder. One that a run left may hold a file that is open, and cannot go yet."""
    for number in count():
        path = wanted.with_name(f"{wanted.name}-{number}") if number else wanted
        if os.path.lexists(path):
            shutil.rmtree(path, ignore_errors=True)
        with suppress(FileExistsError):
            path.mkdir()
            break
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
        patiently(lambda: staging.rename(folder), folder)


def _stage_copies(folder: Path, moving: Manifest, copies: Path) -> list[str]:
    names = [name for name in moving.files if (folder / name).is_file()]
    for name in names:
        duplicate(folder / name, copies / name)
    if _CONFIG in names and SOLUTION in names and (stored := solution_entries(folder, {"config"})):
        solved, config, copy = str(stored["config"]).encode(), folder / _CONFIG, copies / _CONFIG
        if solved != patiently(config.read_bytes, config):  # the user has edited it since
            patiently(lambda: copy.rename(copies / _EDITED_CONFIG), config)
            _store(copy, solved)
            names.append(_EDITED_CONFIG)
            moving.files[_EDITED_CONFIG] = "solve"
    return names


def _is_archived(folder: Path, moving: Manifest, older: Manifest) -> bool:
    """Whether a run that was cut short has already copied this result to `previous/`."""
    if not moving.keys.items() <= older.keys.items():
        return False
    solutions = folder / SOLUTION, folder / PREVIOUS / SOLUTION
    with suppress(FileNotFoundError):
        return SOLUTION not in moving.files or filecmp.cmp(*solutions)
    return False


def _archive(folder: Path, moving: Manifest, copies: Path, renames: Renames) -> None:
    """Copy some files to `previous/`, in place of their last generation."""
    previous, older = folder / PREVIOUS, Manifest.of(folder / PREVIOUS)
    copies.mkdir()
    names = _stage_copies(folder, moving, copies)
    if _is_archived(folder, moving, older):  # it may have files there that are gone from here
        new, outdated = older.without({REPORT}) | moving, {*names, *older.only({REPORT}).files}
    else:
        new = moving if "solve" in moving.keys else older.without({*moving.keys, REPORT}) | moving
        outdated = moving.files.keys() | (older.files.keys() - new.files.keys())
    _store(copies / MANIFEST, new.content())
    renames.make_folder(previous)
    for name in reversed(_arrival_order(name for name in older.files if name in outdated)):
        renames.remove(previous / name)
    for name in (MANIFEST, *_arrival_order(names)):
        renames.put(copies / name, previous / name)


def commit(
    folder: Path, old: Manifest, new: Manifest, moving: Manifest, files: Mapping[str, Content]
) -> None:
    """Take the folder from `old` to `new`, keeping a copy of what is `moving`. Needs the lock."""
    with staging_at(folder / STAGING) as staging:
        # Until the end, the manifest claims the old files as well as the new.
        manifests = {".interim": (new | old).content(), MANIFEST: new.content()}
        for name, content in {**files, **manifests}.items():
            _store(staging / name, content)
        with uninterrupted(), Renames(staging) as renames:
            if moving.files:
                _archive(folder, moving, staging / PREVIOUS, renames)
            renames.put(staging / ".interim", folder / MANIFEST)
            replaced = files.keys() if SOLUTION in files or moving.files else ()
            outdated = [name for name in old.files if name not in new.files or name in replaced]
            for name in reversed(_arrival_order(outdated)):
                if name != SOLUTION or name not in files:
                    renames.remove(folder / name)
            for name in (*_arrival_order(files), MANIFEST):
                renames.put(staging / name, folder / name)
