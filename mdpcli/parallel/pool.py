"""Where tasks run, as the user asked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mdpcli.errors import InputError
from mdpcli.parallel.cluster import run_on_cluster
from mdpcli.parallel.local import Finished, run_locally
from mdpcli.parallel.task import Task


@dataclass(frozen=True)
class Crew:
    jobs: int = 1
    scheduler: str | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.jobs < 1:
            raise InputError("must be 1 or more", "jobs")
        if self.jobs > 1 and self.scheduler:
            raise InputError("is for local processes; with a scheduler, leave it out", "jobs")

    def run(self, tasks: Sequence[Task], notify: Callable[[str], None]) -> Finished:
        """Each task's place and outcome, as it finishes. Close this to stop the rest."""
        if self.scheduler and tasks:
            return run_on_cluster(tasks, self.scheduler, notify)
        return run_locally(tasks, self.jobs)
