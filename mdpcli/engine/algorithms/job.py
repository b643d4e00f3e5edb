"""What an algorithm is given, a `Job`, and what it returns, a `FlatSolution`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mdpcli.engine.algorithms.criteria.discounted import Criterion
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array

# Why a solve stopped. `rounding` means that rounding keeps the error bound above the tolerance, and
# `running` marks a solution that was saved in the middle of a solve. `cycling` means that the
# expectations of a Markov equilibrium do not settle.
Status = Literal["converged", "max_iter", "rounding", "cycling", "interrupted", "running"]


@dataclass
class FlatSolution:
    """A solution whose arrays have one flat axis of states, and not an axis for each variable.

    With a horizon they also have a leading axis of dates, on which `value` has one more entry, for
    the terminal values. A *greedy step* is one application of the Bellman operator.
    """

    value: Array
    policy: Array  # the index of the action that is taken
    choice: Array  # the policy in its operator's terms: indices, savings or probabilities
    status: Status
    error_bound: float
    error_history: list[float]  # the bound after each greedy step
    policy_steps: int = 0  # how many times a policy's operator was applied
    # The first few value functions, each with its greedy policy, if the job asked for them.
    iterates: list[tuple[Array, Array]] = field(default_factory=list)
    gain: float | None = None  # the long-run average reward, if that is what is maximised
    marginal_value: Array | None = None  # the derivative of v in the asset, if `egm` found it
    # Each use of `expect` that has been solved, by name, shaped (dates or 1, post_states).
    expectations: dict[str, Array] = field(default_factory=dict)
    # The largest difference between those and what the policy implies, if there are any.
    expectation_residual: float | None = None

    @property
    def is_complete(self) -> bool:
        """Whether every date is solved, which is false only part-way through backward induction."""
        has_horizon = self.value.ndim > 1
        return not has_horizon or self.error_bound < math.inf


# Called after each greedy step with the number of steps so far, the error bound, and a function
# that returns the solution so far.
Watcher = Callable[[int, float, Callable[[], FlatSolution]], None]


class Job(NamedTuple):
    """A Bellman equation to solve, with the settings of a config's `algorithm` section."""

    operator: Operator
    tol: float
    max_iter: int  # the most greedy steps to take
    m: Sequence[int] = (1,)  # `opi`'s policy steps in each round; the last entry repeats
    stop: str = "bound"  # what must meet `tol`: the error `bound`, or the last `change` in v
    form: str = "value"  # which function is iterated on: a key of `forms.FORMS`
    keep_iterates: int = 0  # how many of the first value functions to return
    start: Array | None = None  # the first values, by state; if None, the algorithm chooses them
    marginal_start: Array | None = None  # a marginal value, which `egm` prefers to start from
    watcher: Watcher | None = None
    criterion: Callable[[Operator, float], Criterion] = Criterion  # takes the operator and `tol`
