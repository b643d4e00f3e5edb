"""Optimistic policy iteration: `v <- T_sigma^m v`.

Here sigma is a policy that is greedy for v, and `T_sigma` is its operator. `job.m` lists the m of
each round, and its last entry serves for all later rounds.
"""

from itertools import chain, repeat

from mdpcli.engine.algorithms.iteration import Iteration
from mdpcli.engine.algorithms.job import FlatSolution, Job


def solve(job: Job) -> FlatSolution:
    with Iteration(job) as run:
        v = run.start()
        for m in chain(job.m, repeat(job.m[-1])):
            Tv, T_sigma = run.greedy(v)
            if run.should_stop(run.is_accurate):
                break
            v = run.apply(T_sigma, Tv, m - 1)  # Tv is T_sigma v, the first of the m steps
    return run.solution()
