"""Value function iteration, `v = T v`: optimistic policy iteration with no further steps."""

from mdpcli.algorithms import opi
from mdpcli.algorithms.job import Job, Result
from mdpcli.algorithms.loop import with_settings


def solve(job: Job) -> Result:
    return opi.solve(with_settings(job, m=1))
