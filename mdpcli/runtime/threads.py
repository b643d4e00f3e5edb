"""Spread a kernel over threads where that pays, in pieces short enough for Ctrl-C to get in.

Kernels release the GIL, so plain threads do. Unlike numba's `parallel=True` they add no compile
time and are safe inside other programs' threads. No result may depend on how work is cut.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from queue import SimpleQueue

from mdpcli.errors import InputError

# Costs are rough nanoseconds on one core.
_WORTH_A_THREAD = 60e3
LONGEST_PIECE = 50e6

_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
_helpers: list[threading.Thread] = []


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_CORES = core_count()
_setting = os.environ.get("NUMBA_NUM_THREADS", "")
_DEFAULT = max(1, min(int(_setting), _CORES)) if _setting.isdecimal() else _CORES


def thread_count() -> int:
    return _limit.get() or _DEFAULT


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Use at most `count` threads within the block; None changes nothing."""
    if count is not None and count < 1:
        raise InputError(f"must be 1 or more, not {count}", key="threads")
    token = _limit.set(min(count, _CORES) if count else _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def pieces(count: int, cost: float, threads: int = 1) -> list[tuple[int, int]]:
    """Cut `range(count)`, which costs `cost` in all, into short and equal pieces."""
    number = max(1, min(count, threads * (1 + int(cost / threads / LONGEST_PIECE))))
    return list(pairwise(count * piece // number for piece in range(number + 1)))


def runs_whole(cost: float) -> bool:
    """Whether `spread` would do work of this cost in one call."""
    return cost < 2 * _WORTH_A_THREAD or (cost < LONGEST_PIECE and thread_count() == 1)


def spread(task: Callable[[int, int], object], count: int, cost: float) -> None:
    """Call `task(start, stop)` on pieces that cover `range(count)`."""
    if runs_whole(cost):
        task(0, count)
        return
    threads = max(1, min(thread_count(), count, int(cost / _WORTH_A_THREAD)))
    waiting = pieces(count, cost, threads)
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def work() -> None:
        while True:
            try:
                piece = waiting.pop()
            except IndexError:
                return
            task(*piece)

    def help_out() -> None:
        try:
            work()
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    while len(_helpers) < threads - 1:
        helper = threading.Thread(target=_serve, name="mdpcli", daemon=True)
        helper.start()
        _helpers.append(helper)
    for _ in range(threads - 1):
        _jobs.put(help_out)
    try:
        work()
    finally:
        waiting.clear()
    for _ in range(threads - 1):
        if error := outcomes.get():
            raise error


def _serve() -> None:
    # A bare queue: a hand-over through concurrent.futures costs as much as a mid-sized step.
    while True:
        _jobs.get()()


def _forget_helpers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _helpers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)
