"""Spread a kernel over threads where that pays, in pieces short enough for Ctrl-C to get in.

Kernels release the GIL, so plain threads do. Unlike numba's `parallel=True` they add no compile
time and are safe inside other programs' threads. No result may depend on how work is cut.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import pairwise
from numbers import Integral
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.cgroups import container_cores
from mdpcli.engine.runtime.spinning import await_change
from mdpcli.errors import InputError

# Costs are rough nanoseconds on one core.
_HANDOVER = 15e3  # under the GIL, so paid for each thread in turn
_SHORTEST_PIECE = 200e3
LONGEST_PIECE = 50e6

# In turns of an idle loop, about three a nanosecond. After a signal, the thread that gave it needs
# a moment to let go of the GIL; asking for the GIL any sooner would put us to sleep after all.
_TURNS_BEFORE_SLEEP = 3_000_000
_TURNS_TO_ENTER_A_KERNEL = 60_000
_TURNS_TO_LEAVE_PYTHON = 15_000

T = TypeVar("T")

_posted, _finished = np.zeros(1, np.int64), np.zeros(1, np.int64)  # hints; the queues decide
_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
_helpers: list[threading.Thread] = []


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *container_cores()])
    return os.cpu_count() or 1


_CORES = core_count()
_setting = os.environ.get("NUMBA_NUM_THREADS", "")
_DEFAULT = max(1, min(int(_setting), _CORES)) if _setting.isdecimal() else _CORES


def thread_count() -> int:
    return _limit.get() or _DEFAULT


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Use at most `count` threads within the block; None changes nothing."""
    if count is not None and not (isinstance(count, Integral) and count >= 1):
        raise InputError(f"must be a whole number, 1 or more, not {count!r}", key="threads")
    token = _limit.set(min(count, _CORES) if count else _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def pieces(count: int, cost: float, multiple: int = 1) -> list[tuple[int, int]]:
    """Cut `range(count)`, which costs `cost` in all, into short and equal pieces."""
    number = max(1, min(count, multiple * (1 + int(cost / multiple / LONGEST_PIECE))))
    return list(pairwise(count * piece // number for piece in range(number + 1)))


def runs_whole(cost: float) -> bool:
    """Whether `spread` would do work of this cost in one call."""
    return cost < 4 * _HANDOVER or (cost < LONGEST_PIECE and thread_count() == 1)


def spread(task: Callable[[int, int], object], count: int, cost: float) -> None:
    """Call `task(start, stop)` on pieces that cover `range(count)`."""
    if runs_whole(cost):
        task(0, count)
        return
    threads = max(1, min(thread_count(), count, int((cost / _HANDOVER) ** 0.5)))
    # Several pieces each let a fast core make up for a slow one.
    waiting = pieces(count, cost, threads * max(1, min(16, int(cost / threads / _SHORTEST_PIECE))))
    outstanding = len(waiting)
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def help_out() -> None:
        for piece in _taken_from(waiting):
            try:
                task(*piece)
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)
            _finished[0] += 1

    if len(_helpers) < threads - 1:
        _start_helpers(threads - 1)
    for _ in range(min(threads - 1, len(_helpers))):
        _jobs.put(help_out)
    _posted[0] += 1
    try:
        # If a helper is slow to wake, its share is done here, and it is not waited for.
        for piece in _taken_from(waiting):
            task(*piece)
            outstanding -= 1
    finally:
        waiting.clear()
    for _ in range(outstanding):
        if error := _next(outcomes, _finished, _TURNS_TO_LEAVE_PYTHON):
            raise error


def _start_helpers(count: int) -> None:
    # Compile this here: the process can crash if it ends while a helper is compiling.
    await_change(_posted, 0, 0, 0)
    with suppress(RuntimeError):  # the system allows no more threads, so do with fewer
        while len(_helpers) < count:
            helper = threading.Thread(target=_serve, name="mdpcli", daemon=True)
            helper.start()
            _helpers.append(helper)


def _taken_from(waiting: list[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    with suppress(IndexError):
        while True:
            yield waiting.pop()


def _next(queue: SimpleQueue[T], counter: Array, linger: int) -> T:
    """Spin briefly before sleeping: waking a core can take longer than a whole policy step."""
    seen = counter[0]
    if queue.empty():
        await_change(counter, seen, _TURNS_BEFORE_SLEEP, linger)
    return queue.get()


def _serve() -> None:
    while True:
        _next(_jobs, _posted, _TURNS_TO_ENTER_A_KERNEL)()


def _forget_helpers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _helpers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)
