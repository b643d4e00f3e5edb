"""What an algorithm is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mdpcli.engine.algorithms.criteria.discounted import Criterion
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array

# `running` marks a solution saved in the middle of a solve.
Status = Literal["converged", "max_iter", "rounding", "interrupted", "running"]


@dataclass
class FlatSolution:
    """Arrays are flat over states; with a horizon they have a leading axis of dates."""

    value: Array
    policy: Array
    choice: Array  # the policy in its operator's terms: indices, savings or probabilities
    status: Status
    error_bound: float
    error_history: list[float]
    policy_steps: int = 0
    iterates: list[tuple[Array, Array]] = field(default_factory=list)  # values, greedy policies
    gain: float | None = None  # the average reward, where that is what is maximised

    @property
    def is_complete(self) -> bool:
        """False if backward induction has not reached date 0."""
        return self.error_bound < float("inf") or self.value.ndim == 1


# Called after each greedy step with their count, the bound, and a way to get the solution so far.
Watcher = Callable[[int, float, Callable[[], FlatSolution]], None]


class Job(NamedTuple):
    operator: Operator
    tol: float
    max_iter: int
    m: Sequence[int] = (1,)  # a schedule, whose last entry repeats
    stop: str = "bound"
    form: str = "value"
    keep_iterates: int = 0
    start: Array | None = None  # None is zero, or anything better that `auto` can find
    watcher: Watcher | None = None
    criterion: Callable[[Operator, float], Criterion] = Criterion
