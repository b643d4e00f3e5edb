"""Value function iteration, `v = T v`: optimistic policy iteration with no further steps."""

from mdpcli.engine.algorithms import opi
from mdpcli.engine.algorithms.iteration import with_settings
from mdpcli.engine.algorithms.job import Job, Result


def solve(job: Job) -> Result:
    return opi.solve(with_settings(job, m=1))
