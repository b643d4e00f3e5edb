"""Howard's policy iteration: improve the policy and evaluate it, until it stays the same.

T is the Bellman operator, and `T_sigma` that of the current policy. With taste shocks or a
continuous choice, this algorithm is Newton's method.
"""

from mdpcli.engine.algorithms.iteration import Iteration
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.algorithms.policy_improvement import improve


def solve(job: Job) -> FlatSolution:
    with Iteration(job, evaluates_policies=True) as run:
        v = run.start()
        T_sigma = run.first_policy  # None, unless the criterion supplies a policy to start from
        while True:
            Tv, greedy = run.greedy(v)
            T_sigma, has_changed = improve(run, T_sigma, greedy, v, Tv)
            if run.should_stop(run.is_accurate and not has_changed, T_sigma):
                break
            v = run.evaluate(T_sigma, guess=Tv)
    return run.solution()
