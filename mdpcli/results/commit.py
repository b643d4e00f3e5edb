"""Replacing a result folder's files, safely even if the process is killed or the disk is full.

No file is ever left half written, and the files of two results are never mixed.

A folder's *manifest* lists the files that mdp wrote there; no others are touched. A new result may
*displace* an older one, such as the solution of another config, which is then kept in the subfolder
`previous/`. `manifest.py` has the rules for that.

`commit` works in this order:

1. Write the new files in full to a hidden *staging folder*.
2. Copy any displaced result to `previous/`.
3. Remove the old files that are out of date.
4. Rename the new files into place. `solution.npz` comes before the files that describe it, and the
   JSON summaries come last.

If the process is killed at any point, the files in the folder all belong to one solution. If a
rename fails, the earlier ones are undone.
"""

import filecmp
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from mdpcli.engine.runtime.interrupts import uninterrupted
from mdpcli.results.manifest import (
    CONFIG,
    MANIFEST,
    PREVIOUS,
    REPORT,
    SOLUTION,
    Manifest,
    solution_entries,
)
from mdpcli.results.renames import Renames, link_or_copy, with_retries
from mdpcli.results.writers import Content

STAGING = ".mdp-staging"
_INTERIM_MANIFEST = ".interim"  # the manifest that holds while the renames are under way
_EDITED_CONFIG = "config.edited.yaml"  # the name in `previous/` of a config that the user edited


def commit(
    folder: Path, old: Manifest, new: Manifest, displaced: Manifest, files: Mapping[str, Content]
) -> None:
    """Write `files`, by name, and so take the folder from the manifest `old` to `new`.

    `displaced` is the part of `old` to keep in `previous/`. The caller must hold the folder's lock.
    """
    with staging_folder(folder / STAGING) as staging:
        for name, content in files.items():
            _write_durably(staging / name, content)
        # Until the end, the manifest claims the old files as well as the new. Otherwise a kill
        # could leave files of ours that the next run would take for the user's.
        old_and_new = new | old  # merged like dicts, so `old` wins where they differ
        _write_durably(staging / _INTERIM_MANIFEST, old_and_new.to_json())
        _write_durably(staging / MANIFEST, new.to_json())

        # `uninterrupted` holds back Ctrl-C until the block is over.
        with uninterrupted(), Renames(staging) as renames:
            if displaced.files:
                _copy_to_previous(folder, displaced, staging / PREVIOUS, renames)
            renames.put(staging / _INTERIM_MANIFEST, folder / MANIFEST)
            outdated = _outdated_files(old, new, displaced, arriving=files)
            for name in _removal_order(outdated):
                renames.remove(folder / name)
            for name in _arrival_order(files):
                renames.put(staging / name, folder / name)
            renames.put(staging / MANIFEST, folder / MANIFEST)


def create(folder: Path, manifest: Manifest, files: Mapping[str, bytes]) -> None:
    """Make a new result folder, which appears whole, in one rename."""
    preferred = folder.with_name(f"{STAGING}-new")
    # A sweep makes thousands of folders side by side, and to list them all each time would be slow.
    # So look for leftovers only when there is a sign of them.
    if os.path.lexists(preferred):
        _delete_leftovers(preferred)
    with _temporary_folder(preferred) as staging:
        for name, content in files.items():
            _write_quickly(f"{staging}{os.sep}{name}", content)
        _write_quickly(f"{staging}{os.sep}{MANIFEST}", manifest.to_json())
        with_retries(lambda: staging.rename(folder), blamed_file=folder)


@contextmanager
def staging_folder(preferred: Path) -> Iterator[Path]:
    """Yield an empty folder, and delete it afterwards. The caller must hold the parent's lock.

    Any staging folders that earlier runs left behind are deleted first.
    """
    _delete_leftovers(preferred)
    with _temporary_folder(preferred) as path:
        yield path


def _delete_leftovers(preferred: Path) -> None:
    """Delete the folder `preferred` and its numbered variants, except for files that are open."""
    shutil.rmtree(preferred, ignore_errors=True)
    # The numbers may have gaps, since an earlier run may have deleted some folders and not others.
    prefix = f"{preferred.name}-"
    for path in preferred.parent.glob(f"{prefix}*"):
        if path.name.removeprefix(prefix).isdecimal():
            shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _temporary_folder(preferred: Path) -> Iterator[Path]:
    """Yield a new folder, and delete it afterwards. If its name is taken, it gets a number."""
    for path in _numbered_paths(preferred):
        with suppress(FileExistsError):
            path.mkdir()
            break
    try:
        yield path
    finally:
        if path.exists():
            shutil.rmtree(path, ignore_errors=True)


def _numbered_paths(path: Path) -> Iterator[Path]:
    """Yield `path`, `path-1`, `path-2` and so on, without end."""
    yield path
    for number in count(1):
        yield path.with_name(f"{path.name}-{number}")


def _write_durably(path: Path, content: Content) -> None:
    """Write bytes, or whatever a function writes to a stream, and wait until it is on the disk."""
    with path.open("wb") as stream:
        if isinstance(content, bytes):
            stream.write(content)
        else:
            content(stream)
        stream.flush()
        os.fsync(stream.fileno())


def _write_quickly(path: str, content: bytes) -> None:
    """Write a new file with no buffer and no wait for the disk, as a sweep writes thousands."""
    binary_mode = getattr(os, "O_BINARY", 0)  # only Windows has a text mode to turn off
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | binary_mode, 0o666)
    try:
        while content:
            bytes_written = os.write(descriptor, content)
            content = content[bytes_written:]
    finally:
        os.close(descriptor)


def _arrival_order(names: Iterable[str]) -> list[str]:
    """Sort files so that each is put in place after the files that it refers to."""

    def rank(name: str) -> int:
        if name.startswith("input_"):  # arrays that the solution's config reads
            return 0
        if name == SOLUTION:
            return 1
        if name.endswith(".json"):  # a summary, which lists the other files
            return 3
        return 2

    return sorted(names, key=rank)


def _removal_order(names: Iterable[str]) -> list[str]:
    """Sort files so that each is removed before the files that it refers to."""
    return list(reversed(_arrival_order(names)))


def _outdated_files(
    old: Manifest, new: Manifest, displaced: Manifest, arriving: Collection[str]
) -> list[str]:
    """Return the files that must be removed before those named in `arriving` come in."""
    outdated = old.files.keys() - new.files.keys()
    is_another_result = SOLUTION in arriving or bool(displaced.files)
    if is_another_result:
        # Files that are about to be replaced go first too. Otherwise, partway through the renames,
        # some would stand beside files of the new result.
        outdated |= set(arriving)
        # The solution is replaced in one rename instead, so that the folder is never without one.
        if SOLUTION in arriving:
            outdated.discard(SOLUTION)
    return [name for name in old.files if name in outdated]


def _copy_to_previous(folder: Path, displaced: Manifest, staging: Path, renames: Renames) -> None:
    """Copy the displaced files to `previous/`, and remove the files there that they outdate.

    The copies are first made in `staging`, which must not exist yet.
    """
    previous = folder / PREVIOUS
    older = Manifest.of(previous)
    staging.mkdir()
    originals = _stage_copies(folder, displaced, staging)
    if _EDITED_CONFIG in originals:
        displaced = replace(displaced, files=displaced.files | {_EDITED_CONFIG: "solve"})

    # `staying` is the part of `older` to keep, and `outdated` names the files to remove. The page
    # that `mdp report` writes shows a whole folder, so any change makes it out of date.
    staying = older.without({REPORT})
    if _is_archived(folder, displaced, older):
        # An earlier run archived this same result, and was then cut short. It may have removed some
        # of the originals already, so replace only the files of which we have new copies.
        outdated = originals.keys() | older.only({REPORT}).files.keys()
    else:
        displaced_commands = set(displaced.keys)  # `keys` maps each command to its fingerprint
        if "solve" in displaced_commands:
            staying = Manifest()  # a solution replaces everything in `previous/`
        else:
            staying = staying.without(displaced_commands)
        dropped = older.files.keys() - staying.files.keys()
        outdated = displaced.files.keys() | dropped
    manifest = staying | displaced
    _write_durably(staging / MANIFEST, manifest.to_json())

    renames.make_folder(previous)
    for name in _removal_order(name for name in older.files if name in outdated):
        renames.remove(previous / name)
    renames.put(staging / MANIFEST, previous / MANIFEST)
    for name in _arrival_order(originals):
        renames.put(staging / name, previous / name, original=originals[name])


def _stage_copies(folder: Path, displaced: Manifest, staging: Path) -> dict[str, Path]:
    """Copy the displaced files to `staging`, and return the original of each copy, by its name.

    If the user has edited `config.yaml` since the solve, their version gets another name. The copy
    called `config.yaml` is then the config that was really solved.
    """
    originals = {name: folder / name for name in displaced.files if (folder / name).is_file()}
    for name, original in originals.items():
        link_or_copy(original, staging / name)
    if CONFIG not in originals or SOLUTION not in originals:
        return originals
    entries = solution_entries(folder, {"config"})
    if not entries:
        return originals

    config_path = folder / CONFIG
    solved_config = str(entries["config"]).encode()
    current_config = with_retries(config_path.read_bytes, blamed_file=config_path)
    if current_config != solved_config:
        staged_config = staging / CONFIG
        with_retries(lambda: staged_config.rename(staging / _EDITED_CONFIG), config_path)
        _write_durably(staged_config, solved_config)
        originals[_EDITED_CONFIG] = config_path
    return originals


def _is_archived(folder: Path, displaced: Manifest, older: Manifest) -> bool:
    """Return whether a run that was cut short has already copied this result to `previous/`.

    `older` is the manifest of `previous/`.
    """
    if any(older.keys.get(command) != key for command, key in displaced.keys.items()):
        return False
    if SOLUTION not in displaced.files:
        return True
    try:
        return filecmp.cmp(folder / SOLUTION, folder / PREVIOUS / SOLUTION)
    except FileNotFoundError:
        return False
