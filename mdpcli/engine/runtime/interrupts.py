"""Work that Ctrl-C must not break into, and work that would not notice it."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
_Inbox = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]

_idle: list[_Inbox] = []


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    held: list[int] = []
    handler = None
    # None stands for a handler that a host program set outside Python, which we could not put back.
    if signal.getsignal(signal.SIGINT) is not None:
        with suppress(ValueError):  # not the main thread, so Ctrl-C does not come here
            handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


def _answer(inbox: _Inbox) -> None:
    call, outcome = inbox.get()
    try:
        try:
            result = call()
        finally:
            _idle.append(inbox)
        outcome.set_result(result)
    except BaseException as error:
        outcome.set_exception(error)


def _serve(inbox: _Inbox) -> None:
    while True:
        _answer(inbox)


def interruptibly(call: Callable[[], T]) -> T:
    """Make a long call in another thread, which Ctrl-C abandons.

    These threads never end, as HiGHS can deadlock when a thread that has used it does.
    """
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        try:
            threading.Thread(target=_serve, args=(inbox,), name="mdpcli", daemon=True).start()
        except RuntimeError:  # the system allows no more threads
            return call()
    outcome: Future[T] = Future()
    inbox.put((call, outcome))
    while not outcome.done():
        wait([outcome], timeout=0.2)  # on Windows, Ctrl-C does not end a wait
    return outcome.result()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
