"""Renames that can be taken back, for systems that refuse some.

Windows will not rename or replace a file that another program has open: for a moment if that is a
virus scanner, and for good if it is Excel.
"""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

T = TypeVar("T")

_PAUSES = 0.01, 0.03, 0.1, 0.3, 0.6  # seconds


class Refused(PermissionError):
    """The system keeps refusing an operation on the user's file `filename`."""


class NotUndone(OSError):
    """Some renames were made, and cannot be taken back. The cause is what stopped them."""


def patiently(operation: Callable[[], T], path: Path) -> T:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return operation()
        time.sleep(pause)
    try:
        return operation()
    except PermissionError as error:
        raise Refused(error.errno, error.strerror, str(path)) from None


def duplicate(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        patiently(partial(shutil.copy2, source, target), source)


class Renames:
    """All that are made within the block, or none. What they displace waits in `spare`.

    Taking them back passes through the same states as making them, so a kill is as safe in either.
    """

    def __init__(self, spare: Path) -> None:
        self._spare = spare
        self._undoing: list[tuple[Callable[[], object], Path]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            while error is not None and self._undoing:
                patiently(*self._undoing.pop())
        except OSError:
            raise NotUndone from error

    def make_folder(self, path: Path) -> None:
        if not path.is_dir():
            self._do(path, path.mkdir, path.rmdir)

    def remove(self, path: Path) -> None:
        aside = self._aside()
        if os.path.lexists(path) and not path.is_dir():  # we write no folders by a file's name
            self._do(path, partial(path.replace, aside), partial(aside.replace, path))

    def put(self, source: Path, path: Path) -> None:
        """In one step, so that a file that is replaced is never missing."""
        undo = partial(path.replace, source)
        if path.exists():
            duplicate(path, aside := self._aside())
            undo = partial(aside.replace, path)
        self._do(path, partial(source.replace, path), undo)

    def _aside(self) -> Path:
        return self._spare / f".old-{len(self._undoing)}"

    def _do(self, path: Path, step: Callable[[], object], undo: Callable[[], object]) -> None:
        patiently(step, path)
        self._undoing.append((undo, path))
