"""Value function iteration: `v <- T v`, where T is the Bellman operator."""

from mdpcli.engine.algorithms.iteration import Iteration
from mdpcli.engine.algorithms.job import FlatSolution, Job


def solve(job: Job) -> FlatSolution:
    with Iteration(job) as run:
        v = run.start()
        while True:
            Tv, _ = run.greedy(v)
            if run.should_stop(run.is_accurate):
                break
            v = Tv
    return run.solution()
