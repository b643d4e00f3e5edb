"""Renaming several files as one change, which is taken back if any of the renames fails.

Windows will not rename or replace a file that another program has open. That lasts for a moment if
the program is a virus scanner, and for good if it is Excel. So each operation is tried a few times,
and if it is still refused, the error names the file that the user must close.
"""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import NamedTuple, Self, TypeVar

T = TypeVar("T")

# The pauses between tries. About a second in all is a guess at how long a scanner holds a file.
_RETRY_PAUSES_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6)


class AccessRefused(PermissionError):
    """The system keeps refusing an operation on the user's file `filename`."""


class UndoFailed(OSError):
    """Some renames were made and cannot be taken back. `__cause__` is what stopped the change."""


def with_retries(operation: Callable[[], T], blamed_file: Path) -> T:
    """Return `operation()`, trying again for a while if the system refuses it.

    If the last try is refused too, raise `AccessRefused` with the name of `blamed_file`.
    """
    for pause in _RETRY_PAUSES_SECONDS:
        with suppress(PermissionError):
            return operation()
        time.sleep(pause)
    try:
        return operation()
    except PermissionError as error:
        raise AccessRefused(error.errno, error.strerror, str(blamed_file)) from None


def link_or_copy(source: Path, target: Path) -> None:
    """Make `target` a hard link to `source`, which is instant, or failing that a copy of it."""
    try:
        os.link(source, target)
    except OSError:
        with_retries(partial(shutil.copy2, source, target), source)


class _Undo(NamedTuple):
    """How to take back one step of a change."""

    operation: Callable[[], object]
    blamed_file: Path  # the file to name in the error if the operation is refused


class Renames:
    """A context manager that keeps all the renames made in its block, or none of them.

    Files that are removed or replaced wait in `spare_folder`, which the caller deletes afterwards.
    An error in the block takes the steps back in reverse order. The folder then passes through the
    same states as it did on the way there, so killing the process meanwhile is no more harmful.
    """

    def __init__(self, spare_folder: Path) -> None:
        self._spare_folder = spare_folder
        self._undo_stack: list[_Undo] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        error_type: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            return
        try:
            for undo in reversed(self._undo_stack):
                with_retries(undo.operation, undo.blamed_file)
        except OSError:
            raise UndoFailed from error

    def make_folder(self, path: Path) -> None:
        """Make a folder, unless it exists."""
        if not path.is_dir():
            self._take_step(path.mkdir, undo=path.rmdir, blamed_file=path)

    def remove(self, path: Path) -> None:
        """Remove a file, if it exists. A folder of that name must be the user's, and stays."""
        if not os.path.lexists(path) or path.is_dir():
            return
        spare = self._new_spare_path()
        self._take_step(
            partial(path.replace, spare), undo=partial(spare.replace, path), blamed_file=path
        )

    def put(self, source: Path, target: Path, original: Path | None = None) -> None:
        """Rename `source` to `target` in one step, so that a file it replaces is never missing.

        If `source` is a hard link to one of the user's files, give that file as `original`. A
        program that has the original open blocks the link too, so an error must name the original.
        """
        if target.exists():
            spare = self._new_spare_path()
            link_or_copy(target, spare)
            undo = partial(spare.replace, target)
        else:
            undo = partial(target.replace, source)
        self._take_step(partial(source.replace, target), undo=undo, blamed_file=original or target)

    def _new_spare_path(self) -> Path:
        """Return a name in the spare folder that no earlier step has used."""
        return self._spare_folder / f".old-{len(self._undo_stack)}"

    def _take_step(
        self, step: Callable[[], object], undo: Callable[[], object], blamed_file: Path
    ) -> None:
        with_retries(step, blamed_file)
        self._undo_stack.append(_Undo(undo, blamed_file))
