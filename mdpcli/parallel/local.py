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
from mdpcli.errors import MDPError
from mdpcli.parallel.task import READY, Outcome, Task, perform
from mdpcli.solving.running import Stopwatch

Finished = Generator[tuple[int, Outcome], None, None]

_SECONDS_WORTH_PROCESSES = 3.0
_SECONDS_TO_START = 300
_STATES_A_SECOND = 2e5  # with the distribution; a guess, until there is a measurement
_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _launch() -> subprocess.Popen[bytes]:
    path = os.pathsep.join(entry for entry in sys.path if isinstance(entry, str))  # as import does
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "mdpcli.parallel.worker", str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **dict.fromkeys(_BLAS_THREADS, "1"), "PYTHONPATH": path},
        # Ctrl-C is for us alone. POSIX heeds the first of these, and Windows the second.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _await_ready(process: subprocess.Popen[bytes]) -> None:
    """Skips whatever Python printed as it started, which would be taken for a result."""
    deadline = threading.Timer(_SECONDS_TO_START, process.kill)
    deadline.daemon = True
    deadline.start()
    try:
        if not any(line.endswith(READY) for line in process.stdout or ()):
            raise RuntimeError("it did not start")
    finally:
        deadline.cancel()


class _Worker:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def perform(self, task: Task) -> Outcome:
        """Whatever goes wrong fails this point only."""
        try:
            if (process := self._process) is None:
                process = self._process = _launch()
                _await_ready(process)
            assert process.stdin and process.stdout
            pickle.dump(task, process.stdin)
            process.stdin.flush()
            done: Outcome = pickle.load(process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            reason = "died, perhaps for want of memory; try fewer --jobs"
        except Exception as error:
            reason = f"could not be used ({type(error).__name__}: {error}); try without --jobs"
        else:
            return done
        self.stop()
        return Outcome.failed(f"its worker process {reason}")

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError, ValueError), process:
                process.kill()


def _in_processes(waiting: deque[tuple[int, Task]], jobs: int) -> Finished:
    count, threads = len(waiting), max(1, thread_count() // jobs)
    finished: queue.Queue[tuple[int, Outcome]] = queue.Queue(jobs)
    workers = [_Worker() for _ in range(jobs)]

    def feed(worker: _Worker) -> None:
        with suppress(IndexError):
            while True:
                index, task = waiting.popleft()
                finished.put((index, worker.perform(replace(task, threads=threads))))
        worker.stop()  # it may have been starting as the sweep was stopped

    feeders = [threading.Thread(target=feed, args=(worker,), daemon=True) for worker in workers]
    try:
        for feeder in feeders:
            feeder.start()
        while count:
            is_fed = any(feeder.is_alive() for feeder in feeders)
            try:  # wake now and then, or Windows would not see Ctrl-C
                result = finished.get(timeout=0.25)
            except queue.Empty:
                if not is_fed:
                    raise MDPError(
                        "the workers were lost; run the command again to go on"
                    ) from None
            else:
                yield result
                count -= 1
    finally:
        waiting.clear()
        while not finished.empty():  # room for each feeder's last result, so that it can end
            finished.get()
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
