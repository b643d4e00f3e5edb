"""Spread a kernel over threads where that pays, in pieces short enough for Ctrl-C to get in.

Kernels release the GIL, so plain threads do. Unlike numba's `parallel=True` they add no compile
time and are safe inside other programs' threads. No result may depend on how work is cut.

A *piece* is a range of indices, from `start` up to `stop`. The calling thread works through the
pieces together with *helpers*, which are threads that are started once and then wait for jobs.
Every *cost* is a rough time in nanoseconds on one core.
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

# The cost of handing work to a helper. That needs the GIL, so it is paid for each one in turn.
_HANDOVER = 15e3
# The most that a piece may cost, since Ctrl-C is noticed only between pieces.
LONGEST_PIECE = 50e6
# Several pieces for each thread let a fast core make up for a slow one. These two rules of thumb
# keep the work of handing them out small.
_MIN_PIECE_COST = 200e3
_MAX_PIECES_PER_THREAD = 16

# Waking a core can take longer than a whole policy step, so a thread that waits spins before it
# sleeps. These count turns of that idle loop, at about three a nanosecond.
_TURNS_BEFORE_SLEEP = 3_000_000
# After a signal, the thread that gave it needs a moment to let go of the GIL. Asking for the GIL
# any sooner would put the waiting thread to sleep after all.
_TURNS_TO_ENTER_A_KERNEL = 60_000  # for the caller, once it has posted a job
_TURNS_TO_LEAVE_PYTHON = 15_000  # for a helper, once it has finished a piece

T = TypeVar("T")
_Piece = tuple[int, int]
_Task = Callable[[int, int], object]

_helpers: list[threading.Thread] = []
_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
# Spinning threads watch these counters. They are only hints: the queues decide.
_jobs_posted = np.zeros(1, np.int64)
_pieces_finished = np.zeros(1, np.int64)

_thread_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def core_count() -> int:
    """Return the number of cores that this process may use, within any container's quota."""
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *container_cores()])
    return os.cpu_count() or 1


def _default_thread_count(cores: int) -> int:
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdecimal():
        return max(1, min(int(setting), cores))
    return cores


_CORES = core_count()
_DEFAULT_THREADS = _default_thread_count(_CORES)


def thread_count() -> int:
    """Return the most threads that `spread` may use here, counting the caller's."""
    return _thread_limit.get() or _DEFAULT_THREADS


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Use at most `count` threads within the block; None changes nothing."""
    if count is None:
        limit = _thread_limit.get()
    else:
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"must be a whole number, 1 or more, not {count!r}", key="threads")
        limit = min(count, _CORES)
    token = _thread_limit.set(limit)
    try:
        yield
    finally:
        _thread_limit.reset(token)


def pieces(count: int, cost: float, multiple: int = 1) -> list[_Piece]:
    """Cut `range(count)`, which costs `cost` in all, into equal pieces within `LONGEST_PIECE`.

    Their number is a multiple of `multiple`, unless that would be more than `count`.
    """
    rounds = 1 + int(cost / multiple / LONGEST_PIECE)
    number = max(1, min(count, multiple * rounds))
    edges = [count * piece // number for piece in range(number + 1)]
    return list(pairwise(edges))


def runs_whole(cost: float) -> bool:
    """Return whether `spread` would do work of this cost in one call."""
    if cost < 4 * _HANDOVER:  # too little for two threads, by the rule in `spread`
        return True
    return cost < LONGEST_PIECE and thread_count() == 1


def spread(task: _Task, count: int, cost: float) -> None:
    """Call `task(start, stop)` on pieces that cover `range(count)`, which costs `cost` in all."""
    if runs_whole(cost):
        task(0, count)
        return
    # n threads take about `cost / n + n * _HANDOVER`, which is least at this square root.
    best_threads = int((cost / _HANDOVER) ** 0.5)
    threads = max(1, min(thread_count(), count, best_threads))
    pieces_per_thread = int(cost / threads / _MIN_PIECE_COST)
    pieces_per_thread = max(1, min(_MAX_PIECES_PER_THREAD, pieces_per_thread))
    _run_pieces(task, pieces(count, cost, threads * pieces_per_thread), threads - 1)


def _run_pieces(task: _Task, waiting: list[_Piece], helpers: int) -> None:
    """Work through the pieces with up to this many helpers, and raise any error that they meet."""
    unfinished = len(waiting)
    # For each piece that a helper takes: its error, or None if it succeeded.
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def help_out() -> None:
        for start, stop in _pop_until_empty(waiting):
            try:
                task(start, stop)
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)
            _pieces_finished[0] += 1

    if len(_helpers) < helpers:
        _start_helpers(helpers)
    for _ in range(min(helpers, len(_helpers))):
        _jobs.put(help_out)
    _jobs_posted[0] += 1

    try:
        # If a helper is slow to wake, its share is done here, and it is not waited for.
        for start, stop in _pop_until_empty(waiting):
            task(start, stop)
            unfinished -= 1
    finally:
        waiting.clear()  # after an error or Ctrl-C, the helpers must not go on
    for _ in range(unfinished):
        error = _wait_for_next(outcomes, _pieces_finished, _TURNS_TO_LEAVE_PYTHON)
        if error is not None:
            raise error


def _pop_until_empty(waiting: list[_Piece]) -> Iterator[_Piece]:
    """Yield pieces from a list that other threads pop from too, so that each is taken once."""
    with suppress(IndexError):
        while True:
            yield waiting.pop()


def _wait_for_next(queue: SimpleQueue[T], counter: Array, turns_after_signal: int) -> T:
    """Return the queue's next item. If it is empty, spin on `counter` before going to sleep."""
    seen = counter[0]
    if queue.empty():
        await_change(counter, seen, _TURNS_BEFORE_SLEEP, turns_after_signal)
    return queue.get()


def _start_helpers(count: int) -> None:
    """Start helpers until there are `count`, or until the system allows no more threads."""
    # Compile this here: the process can crash if it ends while a helper is compiling.
    await_change(_jobs_posted, 0, 0, 0)
    with suppress(RuntimeError):
        while len(_helpers) < count:
            helper = threading.Thread(target=_serve, name="mdpcli", daemon=True)
            helper.start()
            _helpers.append(helper)


def _serve() -> None:
    while True:
        job = _wait_for_next(_jobs, _jobs_posted, _TURNS_TO_ENTER_A_KERNEL)
        job()
        del job  # or its arrays would stay in memory until the next job


def _forget_helpers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _helpers.clear()


# A forked process has none of its parent's threads.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)
