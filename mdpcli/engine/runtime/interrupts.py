"""Control over when Ctrl-C takes effect.

`uninterrupted` is for work that Ctrl-C must not break into. `interruptibly` is for long calls into
other libraries, which would not notice Ctrl-C until they returned.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

# A worker thread's queue of calls to make, each with the future that receives its outcome.
_Inbox = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]

# On Windows, Ctrl-C does not end a wait, so we wait in spells too short for a user to mind.
_SECONDS_OF_A_WAIT = 0.2

_idle: list[_Inbox] = []  # the inboxes of the worker threads that have nothing to do


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    was_interrupted = False

    def remember(_number: int, _frame: object) -> None:
        nonlocal was_interrupted
        was_interrupted = True

    previous_handler = None
    # None stands for a handler that a host program set outside Python, which we could not put back.
    if signal.getsignal(signal.SIGINT) is not None:
        with suppress(ValueError):  # not the main thread, so Ctrl-C does not come here
            previous_handler = signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        if previous_handler is not None:
            signal.signal(signal.SIGINT, previous_handler)
        if was_interrupted:
            signal.raise_signal(signal.SIGINT)


def interruptibly(call: Callable[[], T]) -> T:
    """Make a long call in a worker thread, and return its result. Ctrl-C abandons the call."""
    inbox = _free_worker()
    if inbox is None:
        return call()
    outcome: Future[T] = Future()
    inbox.put((call, outcome))
    while not outcome.done():
        wait([outcome], timeout=_SECONDS_OF_A_WAIT)
    return outcome.result()


def _free_worker() -> _Inbox | None:
    """Return the inbox of an idle worker or a new one; None if no thread can be started."""
    with suppress(IndexError):
        return _idle.pop()
    inbox: _Inbox = SimpleQueue()
    try:
        threading.Thread(target=_serve, args=(inbox,), name="mdpcli", daemon=True).start()
    except RuntimeError:
        return None
    return inbox


def _serve(inbox: _Inbox) -> None:
    """Make calls for ever, as the HiGHS solver can deadlock when a thread that used it ends."""
    while True:
        _make_next_call(inbox)


def _make_next_call(inbox: _Inbox) -> None:
    # The worker is marked idle before the caller hears back, so that its next call finds it free.
    call, outcome = inbox.get()
    try:
        result = call()
    except BaseException as error:
        _idle.append(inbox)
        outcome.set_exception(error)
    else:
        _idle.append(inbox)
        outcome.set_result(result)


# A forked process has none of its parent's threads.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
