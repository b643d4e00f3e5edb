"""Running tasks on this machine: in this process, and in worker processes where that pays.

Workers are plain subprocesses that read tasks from a pipe. Unlike those of `multiprocessing`, they
do not run the user's script again, they end when we do, and one that dies fails only its own task.
Each worker has a *feeder*: a thread of ours that sends it tasks and waits for their outcomes.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mdpcli.engine.runtime.threads import thread_count
from mdpcli.errors import MDPError
from mdpcli.parallel.task import READY, FinishedTask, FinishedTasks, Outcome, Task, perform
from mdpcli.solving.running import Stopwatch

# The next four constants are rules of thumb.

# Workers take a while to start. They pay only if the remaining tasks would take longer than this
# if they were run in this process.
_MIN_SECONDS_FOR_WORKERS = 3.0
# The time of finished tasks predicts that of the rest only once it adds up to more than this,
# because the first task also pays for imports.
_MIN_SECONDS_MEASURED = 0.5
# Until then, we guess that a task solves this many states a second, including their distribution.
_STATES_A_SECOND = 2e5
# A task that is guessed to take no longer than this is run in this process, to measure its time.
_MIN_SECONDS_GUESSED = 0.25

# A worker that is not ready after this long is killed. The limit is only for a worker that hangs.
_MAX_SECONDS_TO_START = 300
# On Windows, Ctrl-C does not end a wait, so we wait only this long at a time.
_SECONDS_BETWEEN_WAKINGS = 0.25
# Workers get each of these set to 1, since a BLAS library's threads would compete with ours.
_BLAS_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# The tasks that have not been started, as (position in the caller's list, task) pairs.
_Waiting = deque[tuple[int, Task]]


def run_locally(tasks: Sequence[Task], jobs: int) -> FinishedTasks:
    """Yield each task's position and outcome as it finishes, using up to `jobs` processes.

    Tasks run in this process until the rest look slow enough for workers to pay. Code that is
    compiled meanwhile goes to the cache on disk, where the workers find it. If even the first task
    looks slow, workers start at once, and each compiles whatever the cache lacks.
    """
    stopwatch = Stopwatch()
    for position, task in enumerate(tasks):
        tasks_left = len(tasks) - position
        if jobs > 1 and tasks_left > 1:
            seconds_spent = stopwatch.read()["solve"]  # which leaves out the time spent compiling
            seconds_each = _estimate_seconds(task, seconds_spent, tasks_done=position)
            if seconds_each * tasks_left > _MIN_SECONDS_FOR_WORKERS:
                waiting = deque(enumerate(tasks[position:], start=position))
                yield from _in_processes(waiting, jobs=min(jobs, tasks_left))
                return
        yield FinishedTask(position, perform(task))


def _estimate_seconds(task: Task, seconds_spent: float, tasks_done: int) -> float:
    """Return about how long a task will take, or 0 to have it run and timed in this process."""
    if tasks_done > 0 and seconds_spent > _MIN_SECONDS_MEASURED:
        return seconds_spent / tasks_done
    size = task.config.model.dimensions()
    if size is None:  # the config does not tell the number of states
        return 0.0
    guess = size.states / _STATES_A_SECOND
    return guess if guess > _MIN_SECONDS_GUESSED else 0.0


def _in_processes(waiting: _Waiting, jobs: int) -> FinishedTasks:
    """Run the waiting tasks in `jobs` workers, which share this process's number of threads."""
    task_count = len(waiting)
    threads_each = max(1, thread_count() // jobs)
    # The queue is bounded, so that outcomes cannot pile up in memory faster than they are stored.
    finished: queue.Queue[FinishedTask] = queue.Queue(maxsize=jobs)
    workers = [_Worker() for _ in range(jobs)]
    feeders = [
        threading.Thread(target=_feed, args=(worker, waiting, finished, threads_each), daemon=True)
        for worker in workers
    ]
    try:
        for feeder in feeders:
            feeder.start()
        for _ in range(task_count):
            yield _next_finished(finished, feeders)
    finally:
        waiting.clear()
        while not finished.empty():  # make room for each feeder's last outcome, so that it can end
            finished.get()
        for worker in workers:
            worker.stop()


def _feed(
    worker: "_Worker", waiting: _Waiting, finished: queue.Queue[FinishedTask], threads: int
) -> None:
    """Pass tasks to one worker until none is waiting. Several feeders share both queues.

    `threads` is this worker's share of the user's limit on threads. It replaces `task.threads`,
    which is the limit for all the workers together.
    """
    while True:
        try:
            position, task = waiting.popleft()
        except IndexError:
            break
        outcome = worker.perform(replace(task, threads=threads))
        finished.put(FinishedTask(position, outcome))
    # `_in_processes` stops every worker too, but misses one whose process is just being launched.
    worker.stop()


def _next_finished(
    finished: queue.Queue[FinishedTask], feeders: Sequence[threading.Thread]
) -> FinishedTask:
    """Wait for a task to finish, and raise an error if no feeder is left to deliver one."""
    while True:
        # This is asked before the wait, as a feeder may deliver its last outcome and then end.
        has_feeders = any(feeder.is_alive() for feeder in feeders)
        with suppress(queue.Empty):
            return finished.get(timeout=_SECONDS_BETWEEN_WAKINGS)
        if not has_feeders:
            raise MDPError("the workers were lost; run the command again to go on")


class _Worker:
    """One worker process. It is started when it is first needed, and again after it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def perform(self, task: Task) -> Outcome:
        """Run the task in the worker. Whatever goes wrong fails only this task."""
        try:
            process = self._started_process()
            assert process.stdin and process.stdout
            pickle.dump(task, process.stdin)
            process.stdin.flush()
            outcome: Outcome = pickle.load(process.stdout)
            return outcome
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            return self._fail("died, perhaps for want of memory; try fewer --jobs")
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            return self._fail(f"could not be used ({cause}); try without --jobs")

    def _fail(self, reason: str) -> Outcome:
        """Stop the process, so that the next task gets a new one, and return a failed outcome."""
        self.stop()
        return Outcome.failed(f"its worker process {reason}")

    def stop(self) -> None:
        """Kill the process, if there is one. Any thread may call this."""
        process = self._process
        self._process = None
        if process is None:
            return
        # Leaving the block closes the pipes, which may be broken or closed already.
        with suppress(OSError, ValueError), process:
            process.kill()

    def _started_process(self) -> subprocess.Popen[bytes]:
        process = self._process
        if process is None:
            process = _launch()
            self._process = process  # before the wait, so that `stop` can end it meanwhile
            _wait_until_ready(process)
        return process


def _launch() -> subprocess.Popen[bytes]:
    """Start a worker process that imports modules from the same places as this one."""
    # Python's imports also skip any entry that is not a string.
    import_path = [entry for entry in sys.path if isinstance(entry, str)]
    environment = dict(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(import_path)
    for variable in _BLAS_THREAD_VARIABLES:
        environment[variable] = "1"
    return subprocess.Popen(
        # -P keeps the current folder off the import path.
        [sys.executable, "-P", "-m", "mdpcli.parallel.worker", str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        # Keep Ctrl-C from reaching the worker: by a new session on POSIX, and a flag on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _wait_until_ready(process: subprocess.Popen[bytes]) -> None:
    """Read a new worker's output until it says that it is ready, or kill it if it never does.

    That skips whatever Python printed as it started, which would be taken for an outcome.
    """
    assert process.stdout
    deadline = threading.Timer(_MAX_SECONDS_TO_START, process.kill)
    deadline.daemon = True
    deadline.start()
    try:
        for line in process.stdout:
            if line.endswith(READY):
                return
    finally:
        deadline.cancel()
    raise RuntimeError("it did not start")
