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

# On Windows, Ctrl-C does not end a wait, so we wait only this long at a time.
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
    # `getsignal` gives None if a host program set the handler outside Python. We could not restore
    # such a handler, so we leave it in place.
    if signal.getsignal(signal.SIGINT) is not None:
        # Outside the main thread this raises `ValueError`, but Ctrl-C never arrives there anyway.
        with suppress(ValueError):
            previous_handler = signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        if previous_handler is not None:
            signal.signal(signal.SIGINT, previous_handler)
        if was_interrupted:
            signal.raise_signal(signal.SIGINT)


def interruptibly(call: Callable[[], T]) -> T:
    """Make a long call in a worker thread, and return its result.

    Ctrl-C ends our wait, while the call runs on unheeded. If no thread can be started, the call is
    made in this thread.
    """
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
    with suppress(IndexError):  # no worker is idle
        return _idle.pop()
    inbox: _Inbox = SimpleQueue()
    try:
        threading.Thread(target=_serve, args=(inbox,), name="mdpcli", daemon=True).start()
    except RuntimeError:
        return None
    return inbox


def _serve(inbox: _Inbox) -> None:
    """Make calls for ever. The HiGHS solver can deadlock when a thread that has used it ends."""
    while True:
        _make_next_call(inbox)


def _make_next_call(inbox: _Inbox) -> None:
    # The worker is marked idle before the outcome is set, so the caller's next call can reuse it.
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
