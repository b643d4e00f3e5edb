"""A task: a piece of work, such as one point of a sweep, that runs the same way anywhere.

A task may run in this process, in another on this machine, or on a cluster that shares no disk with
us. So it can be pickled, and it writes nothing: its files come back as bytes.
"""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mdpcli.config.config import Config
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.errors import MDPError
from mdpcli.reading.files import reading_from
from mdpcli.version import SOLVER_REVISION, __version__

# What a local worker process prints when it has started. Only pickled outcomes follow it.
READY = b"the mdpcli worker is ready\n"


@dataclass(frozen=True)
class Outcome:
    """What a task gives back, whether it worked or failed."""

    row: dict[str, Any]  # its results by name, for a table; `error` is among them if it failed
    files: Mapping[str, bytes] = field(default_factory=dict)  # the content of each, by name
    key: str = ""  # a hash of the input of the solution among the files; "" if there is no solution

    @classmethod
    def failed(cls, reason: str) -> "Outcome":
        return cls({"status": "failed", "converged": False, "error": reason})


class FinishedTask(NamedTuple):
    """A task's outcome, with the task's position in the list that was given to run."""

    position: int
    outcome: Outcome


# Tasks in the order in which they finish. Closing the generator stops those that have not.
FinishedTasks = Generator[FinishedTask, None, None]


@dataclass(frozen=True)
class Task(ABC):
    """The base of every kind of task."""

    config: Config
    # The most threads that the task may use. None sets no limit of its own.
    threads: int | None = field(default=None, kw_only=True)
    # The solver revision of the mdpcli that made the task. It rises with each numerical correction.
    solver_revision: int = field(default=SOLVER_REVISION, kw_only=True)

    @abstractmethod
    def run(self) -> Outcome:
        """Do the work. Call this through `perform`, which catches errors."""


def perform(task: Task) -> Outcome:
    """Run a task here. An error becomes a failed outcome, so that other tasks can go on."""
    try:
        with using_threads(task.threads):
            return task.run()
    except MDPError as error:
        return Outcome.failed(str(error))
    except Exception as error:
        return Outcome.failed(f"{type(error).__name__}: {error}")


def perform_remotely(sender_version: str, pickled_task: bytes, files: Mapping[str, bytes]) -> bytes:
    """Run a task on a cluster's worker, and return its pickled outcome.

    `files` has the content of each file that the task reads, by its path on the sender's machine.

    A worker may have joined at any time, so each task checks that it has the sender's mdpcli. The
    version is checked first, before the task is unpickled. The solver revision is checked as well,
    because builds from the main branch share one version number and yet may give different results.
    """
    if sender_version != __version__:
        reason = f"a worker has mdpcli {__version__}, not {sender_version}; install the same"
        return pickle.dumps(Outcome.failed(reason))
    with reading_from(files):  # so that paths are looked up in `files`, and not on this disk
        task = pickle.loads(pickled_task)
        if task.solver_revision != SOLVER_REVISION:
            reason = "a worker has another release of mdpcli's solver; install the same"
            return pickle.dumps(Outcome.failed(reason))
        return pickle.dumps(perform(task))
