"""Spread a kernel over threads where that pays, in pieces short enough for Ctrl-C to get in.

A *kernel* is a compiled function. Kernels release the GIL, so ordinary Python threads can run them
in parallel. Unlike numba's `parallel=True`, such threads add no compile time and are safe inside
other programs' threads. No result may depend on how the work is cut into pieces.

A *piece* is a range of indices, from `start` up to `stop`. The calling thread works through the
pieces together with *helpers*, which are threads that are started once and then wait for jobs. A
*job* asks one helper to take pieces until none is left. Every *cost* is a rough time in nanoseconds
on one core.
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

# The cost of handing work to one helper. That needs the GIL, so n helpers cost n times as much.
_HANDOVER = 15e3
# The most that a piece may cost, since Ctrl-C is noticed only between pieces.
LONGEST_PIECE = 50e6
# Each thread gets several pieces, so that a fast core can make up for a slow one. Handing out a
# piece takes time, though, so extra pieces are cut only if each costs this much. A rule of thumb.
_MIN_PIECE_COST = 200e3
# For the same reason, a thread gets at most this many pieces, unless `LONGEST_PIECE` needs more.
_MAX_PIECES_PER_THREAD = 16

# Waking a sleeping core can take longer than the work itself. So a waiting thread first *spins*: it
# runs an idle loop without the GIL, at about three *turns* a nanosecond, and watches a counter.
# If the counter has not changed after this many turns, the thread goes to sleep.
_TURNS_BEFORE_SLEEP = 3_000_000
# The thread that changes a counter still holds the GIL for a moment. Asking for the GIL then would
# put the waiting thread to sleep after all. So a helper that sees a new job spins this many more
# turns, while the calling thread enters its kernel.
_TURNS_TO_ENTER_A_KERNEL = 60_000
# Likewise, a calling thread that sees a piece finish spins this many more turns, while the helper
# lets go of the GIL.
_TURNS_TO_LEAVE_PYTHON = 15_000

T = TypeVar("T")
_Piece = tuple[int, int]
_Task = Callable[[int, int], object]

_helpers: list[threading.Thread] = []
_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
# The counters that spinning threads watch. They are arrays of one entry, so that a kernel can read
# them. A missed change only costs time, because jobs and outcomes themselves travel in queues.
_jobs_posted = np.zeros(1, np.int64)
_pieces_finished = np.zeros(1, np.int64)

# The limit that `using_threads` has set, or None if there is none.
_thread_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def core_count() -> int:
    """Return the number of cores that this process may use, within any container's quota."""
    if hasattr(os, "sched_getaffinity"):
        allowed_core_count = len(os.sched_getaffinity(0))  # 0 stands for this process
        return min([allowed_core_count, *container_cores()])
    return os.cpu_count() or 1


def _default_thread_count(cores: int) -> int:
    """Return the number of cores, or fewer if numba's variable for threads asks for fewer."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdecimal():
        return max(1, min(int(setting), cores))
    return cores


_CORES = core_count()
_DEFAULT_THREADS = _default_thread_count(_CORES)


def thread_count() -> int:
    """Return the most threads that `run_on_threads` may use here, counting the caller's."""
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

    The number of pieces is a multiple of `multiple`, so that threads can share them evenly. But
    there are never more than `count` pieces.
    """
    group_count = 1 + int(cost / multiple / LONGEST_PIECE)  # each group has `multiple` pieces
    piece_count = max(1, min(count, multiple * group_count))
    edges = [count * piece // piece_count for piece in range(piece_count + 1)]
    return list(pairwise(edges))


def runs_whole(cost: float) -> bool:
    """Return whether `run_on_threads` would do work of this cost in one call."""
    # `run_on_threads` uses at most `sqrt(cost / _HANDOVER)` threads, which here is less than two.
    if cost < 4 * _HANDOVER:
        return True
    return cost < LONGEST_PIECE and thread_count() == 1


def run_on_threads(task: _Task, count: int, cost: float) -> None:
    """Call `task(start, stop)` on pieces that cover `range(count)`, which costs `cost` in all."""
    if runs_whole(cost):
        task(0, count)
        return
    # n threads take about `cost / n + n * _HANDOVER`, which is least at n = sqrt(cost / _HANDOVER).
    best_threads = int((cost / _HANDOVER) ** 0.5)
    threads = max(1, min(thread_count(), count, best_threads))
    pieces_per_thread = int(cost / threads / _MIN_PIECE_COST)
    pieces_per_thread = max(1, min(_MAX_PIECES_PER_THREAD, pieces_per_thread))
    all_pieces = pieces(count, cost, multiple=threads * pieces_per_thread)
    _run_pieces(task, all_pieces, helper_count=threads - 1)


def _run_pieces(task: _Task, waiting: list[_Piece], helper_count: int) -> None:
    """Work through the pieces with up to `helper_count` helpers.

    An error in this thread stops any more pieces from starting. An error in a helper does not: it
    is raised here only after every piece has been taken.
    """
    left_to_helpers_count = len(waiting)  # falls by one for each piece that this thread does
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

    if len(_helpers) < helper_count:
        _start_helpers(helper_count)
    for _ in range(min(helper_count, len(_helpers))):  # the system may have refused some threads
        _jobs.put(help_out)
    _jobs_posted[0] += 1

    try:
        # If a helper is slow to wake, its share is done here, and it is not waited for.
        for start, stop in _pop_until_empty(waiting):
            task(start, stop)
            left_to_helpers_count -= 1
    finally:
        waiting.clear()  # so that after an error or Ctrl-C in this thread, no new piece starts
    for _ in range(left_to_helpers_count):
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
    # This call does not wait, and is made only to compile `await_change` in this thread. The
    # process can crash if it ends while a helper is compiling.
    await_change(_jobs_posted, seen=0, max_turns=0, turns_after=0)
    with suppress(RuntimeError):
        while len(_helpers) < count:
            helper = threading.Thread(target=_serve, name="mdpcli", daemon=True)
            helper.start()
            _helpers.append(helper)


def _serve() -> None:
    """Run jobs for ever. This is all that a helper does."""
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
