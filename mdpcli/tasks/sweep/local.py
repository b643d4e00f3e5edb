"""Running points on this machine: in this process, and in fresh ones where that pays.

Workers are plain subprocesses that read tasks from a pipe. Unlike `multiprocessing`'s they do not
run the user's script again, they end when we do, and one that dies takes only its own point.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace

from mdpcli.engine.runtime.threads import thread_count
from mdpcli.tasks.solve import Stopwatch
from mdpcli.tasks.sweep.work import PointResult, Task, perform

Finished = Generator[tuple[int, PointResult], None, None]

_SECONDS_WORTH_PROCESSES = 3.0
_STATES_A_SECOND = 2e5  # with the distribution; a guess, until there is a measurement
_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Worker:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False

    def perform(self, task: Task) -> PointResult:
        if self._stopped:
            return PointResult.failed("the sweep was stopped")
        try:
            if self._process is None:
                environment = {
                    **os.environ,
                    **dict.fromkeys(_BLAS_THREADS, "1"),
                    "PYTHONPATH": os.pathsep.join(sys.path),
                }
                command = [sys.executable, "-P", "-m", "mdpcli.tasks.sweep.worker"]
                pipe = subprocess.PIPE
                self._process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
                )
            assert self._process.stdin and self._process.stdout
            pickle.dump(task, self._process.stdin)
            self._process.stdin.flush()
            done: PointResult = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, AssertionError, AttributeError, pickle.PickleError):
            self._end_process()
            return PointResult.failed(
                "its worker process died, perhaps for want of memory; try fewer --jobs"
            )
        return done

    def stop(self) -> None:
        self._stopped = True
        self._end_process()

    def _end_process(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:
                process.kill()


def _in_processes(waiting: deque[tuple[int, Task]], jobs: int) -> Finished:
    count, threads = len(waiting), max(1, thread_count() // jobs)
    finished: queue.Queue[tuple[int, PointResult]] = queue.Queue(jobs)
    workers = [_Worker() for _ in range(jobs)]

    def feed(worker: _Worker) -> None:
        with suppress(IndexError):
            while True:
                index, task = waiting.popleft()
                finished.put((index, worker.perform(replace(task, threads=threads))))

    try:
        for worker in workers:
            threading.Thread(target=feed, args=(worker,), daemon=True).start()
        while count:
            with suppress(queue.Empty):  # wake now and then, or Windows would not see Ctrl-C
                yield finished.get(timeout=0.25)
                count -= 1
    finally:
        waiting.clear()
        for worker in workers:
            worker.stop()


def run_locally(tasks: Sequence[Task], jobs: int) -> Finished:
    """Small points start here, which also compiles once for all, until the rest look slow."""
    waiting, stopwatch = deque(enumerate(tasks)), Stopwatch()
    while waiting:
        if jobs > 1 and len(waiting) > 1:
            done, size = len(tasks) - len(waiting), waiting[0][1].config.model.dimensions()
            spent, guess = stopwatch.read()["solve"], size.states / _STATES_A_SECOND if size else 0
            # The first point also pays for imports, so a short time says little.
            each = spent / done if done and spent > 0.5 else guess if guess > 0.25 else 0
            if each * len(waiting) > _SECONDS_WORTH_PROCESSES:
                yield from _in_processes(waiting, min(jobs, len(waiting)))
                return
        index, task = waiting.popleft()
        yield index, perform(task)
