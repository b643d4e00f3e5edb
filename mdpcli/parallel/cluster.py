"""Running tasks on a cluster, with the library Dask distributed.

The cluster's workers share no disk with us, so data files go out, and results come back, through
Dask. A *future* is Dask's handle on a call that has been submitted. Dask is optional and has no
type annotations, so it is imported where it is used, and its objects have the type `Any`.
"""

import io
import logging
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

from mdpcli.errors import InputError, MDPError
from mdpcli.parallel.task import FinishedTask, FinishedTasks, Outcome, Task, perform_remotely
from mdpcli.reading.files import open_bytes
from mdpcli.version import __version__

# The four times are rules of thumb, short enough that a user is not left wondering.
_MAX_SECONDS_TO_CONNECT = 5
_MAX_SECONDS_TO_CLOSE = 2
# How long to wait for a task to finish, before seeing whether more tasks can be submitted.
_MAX_SECONDS_TO_WAIT = 1
# How long a count of the workers' threads is trusted.
_SECONDS_BETWEEN_WORKER_COUNTS = 2

# One task runs and one is ready, so that no thread waits while results travel.
_TASKS_SUBMITTED_PER_THREAD = 2
# An error lists at most this many mismatched versions, as every worker may have the same mismatch.
_MAX_MISMATCHES_SHOWN = 4
# What messages call the scheduler. They call a worker by its address.
_SCHEDULER = "the scheduler"


def run_on_cluster(
    tasks: Sequence[Task], address: str, notify: Callable[[str], None]
) -> FinishedTasks:
    """Yield each task's position and outcome as it finishes, on the scheduler at `address`.

    `notify` is called with any message for the user.
    """
    client = _connect(address)
    try:
        with client.as_current():
            _require_same_versions(client)
            yield from _Dispatcher(client, tasks, notify).run()
    except MDPError:
        raise
    except Exception as error:
        raise MDPError(
            f"lost the Dask scheduler at {address} ({type(error).__name__}: {error}); "
            "finished points are stored, so run the command again to go on"
        ) from None
    finally:
        client.close(timeout=_MAX_SECONDS_TO_CLOSE)


def _connect(address: str) -> Any:
    """Return a Dask client that is connected to the scheduler."""
    try:
        import distributed
    except ImportError:
        remedy = 'in mdp\'s source folder, run: pip install ".[cluster]"'
        raise InputError(
            f"needs Dask, the optional extra `cluster`; {remedy}", "--scheduler"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we say what went wrong ourselves
    try:
        with warnings.catch_warnings(action="ignore"):
            return distributed.Client(
                address, timeout=_MAX_SECONDS_TO_CONNECT, set_as_default=False
            )
    except ValueError as error:
        raise InputError(
            f"not an address ({error}); write it like tcp://host:8786", "--scheduler"
        ) from None
    except Exception:
        raise MDPError(
            f"no Dask scheduler answered at {address} within {_MAX_SECONDS_TO_CONNECT} seconds; "
            "check the address, and that `dask scheduler` is running there with this version of "
            "Dask"
        ) from None


def _require_same_versions(client: Any) -> None:
    """Raise an error unless the scheduler and workers have our Python, Dask and mdpcli."""
    mdpcli_versions = _mdpcli_versions(client)
    reports = client.get_versions()  # Dask's own report on each machine
    local_versions = _versions_that_matter(reports["client"], __version__)

    mismatches = []
    remote_reports = {_SCHEDULER: reports["scheduler"], **reports["workers"]}
    for machine, report in remote_reports.items():
        # A worker that has only just joined was not asked for its version of mdpcli. It passes
        # here, because `perform_remotely` checks the version again for each task.
        mdpcli_version = mdpcli_versions.get(machine, __version__)
        remote_versions = _versions_that_matter(report, mdpcli_version)
        for name, local in local_versions.items():
            remote = remote_versions[name]
            if remote != local:
                mismatches.append(f"{name} is {remote} on {machine}, but {local} here")
    if mismatches:
        examples = "; ".join(mismatches[:_MAX_MISMATCHES_SHOWN])
        raise MDPError(
            f"the cluster's versions do not match: {examples}. Install the same everywhere"
        )


def _mdpcli_versions(client: Any) -> dict[str, str]:
    """Return the version of mdpcli, or "missing", on each worker and on the scheduler."""
    # `metadata.version` is in the standard library, so it runs even where mdpcli is missing.
    # A reply is the version as a string, or else the exception that the worker raised.
    replies = client.run(metadata.version, "mdpcli", on_error="return")
    versions = {
        worker: reply if isinstance(reply, str) else "missing" for worker, reply in replies.items()
    }
    try:
        versions[_SCHEDULER] = client.run_on_scheduler(metadata.version, "mdpcli")
    except metadata.PackageNotFoundError:
        versions[_SCHEDULER] = "missing"
    return versions


def _versions_that_matter(report: Mapping[str, Any], mdpcli_version: str) -> dict[str, str | None]:
    """Return the versions that must be the same everywhere, given Dask's report on one machine."""
    packages = report["packages"]
    major_and_minor = str(packages.get("python")).split(".")[:2]
    return {
        "Python": ".".join(major_and_minor),
        "distributed": packages.get("distributed"),
        "mdpcli": mdpcli_version,
    }


class _Dispatcher:
    """Submits tasks to the cluster a few at a time, and collects their outcomes.

    A task is known by its position in `tasks`. When workers keep dying, Dask blames every task that
    they held. So each of those *suspects* is tried again alone at the end, and it fails only if it
    kills its workers then too.
    """

    def __init__(self, client: Any, tasks: Sequence[Task], notify: Callable[[str], None]) -> None:
        self._client = client
        self._tasks = tasks
        self._notify = notify
        self._waiting = deque(range(len(tasks)))
        self._running: dict[Any, int] = {}  # the position of each future's task
        self._suspects: deque[int] = deque()
        self._running_alone: int | None = None  # the position of the suspect submitted last
        # For each tuple of paths that has been sent, a future of those files' contents.
        self._sent_files: dict[tuple[Path, ...], Any] = {}
        self._thread_count: int | None = None  # over all workers; None until it is first counted
        self._last_count_time = 0.0

    def run(self) -> FinishedTasks:
        """Yield each task's position and outcome as it finishes."""
        while self._waiting or self._running or self._suspects:
            self._submit_more()
            for future in self._wait_for_some():
                position = self._running.pop(future)
                outcome = _outcome_of(future)
                future.release()
                if outcome is not None:
                    yield FinishedTask(position, outcome)
                    continue
                # The task's workers kept dying. Dask may also have blamed the futures that hold the
                # data files, so the files must be sent again.
                self._sent_files.clear()
                if position == self._running_alone:
                    reason = "it killed every worker that tried it, perhaps for want of memory"
                    yield FinishedTask(position, Outcome.failed(reason))
                else:
                    self._suspects.append(position)

    def _submit_more(self) -> None:
        """Keep the cluster supplied with tasks. When all the rest are done, submit one suspect."""
        # With no workers, one task is submitted all the same, so that there is one to wait for.
        max_running = max(1, _TASKS_SUBMITTED_PER_THREAD * self._count_threads())
        while self._waiting and len(self._running) < max_running:
            self._submit(self._waiting.popleft())
        if not self._running:
            self._running_alone = self._suspects.popleft()
            self._submit(self._running_alone)

    def _count_threads(self) -> int:
        """Return the workers' total of threads. It is counted anew as workers may come and go."""
        is_recent = time.monotonic() - self._last_count_time <= _SECONDS_BETWEEN_WORKER_COUNTS
        if is_recent and self._thread_count is not None:
            return self._thread_count
        thread_count: int = sum(self._client.nthreads().values())
        if thread_count == 0 and self._thread_count != 0:
            self._notify("the scheduler has no workers; waiting for some to join")
        self._thread_count = thread_count
        self._last_count_time = time.monotonic()
        return thread_count

    def _submit(self, position: int) -> None:
        task = self._tasks[position]
        files = self._send_files(tuple(task.config.files))
        # `pure=False` stops Dask from treating calls with equal arguments as one call.
        future = self._client.submit(
            perform_remotely, __version__, _pickle_task(task), files, pure=False
        )
        self._running[future] = position

    def _send_files(self, paths: tuple[Path, ...]) -> Any:
        """Return a future of the files' contents, by path. Each set of files is sent only once."""
        if paths not in self._sent_files:
            contents = {}
            for path in paths:
                with open_bytes(path) as stream:
                    contents[str(path)] = stream.read()
            # The contents go as the result of a call that only unpickles them. Unlike data sent
            # with Dask's `scatter`, a call can be run again if its worker dies. Dask warns about a
            # call with large arguments, but here they are intended.
            with warnings.catch_warnings(action="ignore"):
                future = self._client.submit(pickle.loads, pickle.dumps(contents), pure=False)
            self._sent_files[paths] = future
        return self._sent_files[paths]

    def _wait_for_some(self) -> list[Any]:
        """Return the running futures that have finished, which after a short wait may be none."""
        from distributed import wait

        try:
            futures = wait(
                list(self._running), timeout=_MAX_SECONDS_TO_WAIT, return_when="FIRST_COMPLETED"
            )
        except TimeoutError:
            return []
        return list(futures.done)


def _outcome_of(future: Any) -> Outcome | None:
    """Return the outcome of a finished future, or None if the workers that held it kept dying."""
    from distributed import KilledWorker

    try:
        outcome: Outcome = pickle.loads(future.result())
    except KilledWorker:
        return None
    except Exception as error:
        if future.status != "error":  # the trouble is with the connection, and not with the task
            raise
        return Outcome.failed(
            f"a worker could not run it ({error}); is the same mdpcli installed there?"
        )
    return outcome


class _PortablePickler(pickle.Pickler):
    """Pickles each `Path` as a `PurePath`, since a `Path` cannot be made on another kind of system.

    A `PurePath` is enough, because a worker uses a path only as the name of a file that was sent.
    """

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, Path):
            return PurePath(item).__reduce__()
        return NotImplemented  # which has the item pickled as usual


def _pickle_task(task: Task) -> bytes:
    """Return the task in a form that a worker on any system can load."""
    # Dask gives each task one of a worker's threads, so by default it must not start more.
    task = replace(task, threads=task.threads or 1)
    stream = io.BytesIO()
    _PortablePickler(stream).dump(task)
    return stream.getvalue()
