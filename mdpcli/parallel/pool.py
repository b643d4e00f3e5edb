"""The choice of where tasks, such as a sweep's points, run: on this machine or a Dask cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mdpcli.errors import InputError
from mdpcli.parallel.cluster import run_on_cluster
from mdpcli.parallel.local import run_locally
from mdpcli.parallel.task import FinishedTasks, Task


@dataclass(frozen=True)
class Pool:
    """The pool of workers that the user asked for with `--jobs`, `--scheduler` and `--threads`."""

    jobs: int = 1  # the most local processes to use
    scheduler: str | None = None  # the address of a Dask scheduler, to use instead
    threads: int | None = None  # the most threads to use; None for the default

    def __post_init__(self) -> None:
        if self.jobs < 1:
            raise InputError("must be 1 or more", key="jobs")
        if self.jobs > 1 and self.scheduler:
            raise InputError("is for local processes; with a scheduler, leave it out", key="jobs")

    def run(self, tasks: Sequence[Task], notify: Callable[[str], None]) -> FinishedTasks:
        """Yield each task's position in `tasks`, and its outcome, as it finishes.

        Close the generator to stop the rest. `notify` is called with any message for the user.
        """
        if self.scheduler and tasks:
            return run_on_cluster(tasks, self.scheduler, notify)
        return run_locally(tasks, self.jobs)
