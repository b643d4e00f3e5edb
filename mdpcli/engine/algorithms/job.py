"""What an algorithm is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from mdpcli.config.settings import AlgorithmSettings
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array

# `running` marks a result saved in the middle of a solve.
Status = Literal["converged", "max_iter", "rounding", "interrupted", "running"]


@dataclass
class Result:
    """Arrays are flat over states; with a horizon they have a leading axis of dates."""

    value: Array
    policy: Array
    choice: Array  # the rule's own terms: indices, savings or probabilities
    status: Status
    error_bound: float
    error_history: list[float]
    policy_steps: int = 0
    iterates: list[tuple[Array, Array]] = field(default_factory=list)  # values, greedy policies


# Called after each greedy step with their count, the bound, and a way to get the result so far.
Watcher = Callable[[int, float, Callable[[], Result]], None]


@dataclass(frozen=True)
class Job:
    operator: Operator
    settings: AlgorithmSettings
    start: Array | None = None  # None is zero, or anything better that `auto` can find
    watcher: Watcher | None = None
