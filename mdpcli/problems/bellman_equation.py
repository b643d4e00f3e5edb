"""From what a config maximises to the Bellman operator and the criterion that algorithms get.

The *criterion* says how to bound a solve's error and how to evaluate a policy. The checks that the
problem has an answer at all are made here too, so that they fail when the model is built.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.criteria.average import Average
from mdpcli.engine.algorithms.criteria.discounted import Criterion
from mdpcli.engine.algorithms.criteria.durations import Unending, longest_durations
from mdpcli.engine.algorithms.criteria.moving_discount import MovingDiscountToHorizon
from mdpcli.engine.algorithms.criteria.recursive import Recursive
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.preferences import EpsteinZin, RiskSensitive
from mdpcli.errors import InputError, StateError
from mdpcli.models.shared.model import Model

# If every step ends with at least this probability, that acts as a discount. A smaller one would
# give too wide an error bound. The figure is a rule of thumb.
_MIN_ENDING_AS_A_DISCOUNT = 1e-4


class Equation(NamedTuple):
    """A Bellman equation `v = T v`, with the criterion under which it is solved."""

    T: Operator
    criterion: Callable[[Operator, float], Criterion] = Criterion  # takes T and the tolerance
    has_one_solution: bool = True  # if not, a greedy policy need not be a best one


class MayNeverEnd(StateError):
    """From some state the sum of rewards may go on for ever, with no discount to make it finite."""


def equation_of(model: Model, T: Operator, min_ending_probability: Callable[[], float]) -> Equation:
    """Return the model's equation, given an operator T whose expectations are plain means.

    `min_ending_probability` computes the least probability of ending that is above zero.
    """
    if model.criterion == "average":
        return _average_equation(T)
    if model.has_moving_discount:
        return _moving_discount_equation(model, T)
    if model.is_episodic:
        return _episodic_equation(model, T)
    utility = model.recursive_utility
    if utility is not None:
        p = 1 - 1 / utility.ies
        theta = 1 - utility.risk_aversion
        return Equation(EpsteinZin(T, p, theta, model.is_continuous), Recursive)
    if model.risk_sensitivity:
        theta = model.risk_sensitivity
        return Equation(RiskSensitive(T, theta, model.is_continuous, min_ending_probability()))
    return Equation(T)


def _average_equation(T: Operator) -> Equation:
    if T.may_end:
        raise InputError(
            "`criterion: average` cannot be combined with a process that ends; use `beta: 1` "
            "for the total until then",
            "model.criterion",
        )
    return Equation(T, Average)


def _moving_discount_equation(model: Model, T: Operator) -> Equation:
    if model.horizon:
        return Equation(T, MovingDiscountToHorizon)
    return _equation_with_finite_duration(
        T,
        refusal="the expected product of discounts must die out under every policy, but from @ it "
        "need not, so values may be infinite; lower the discount, or add a `horizon`",
    )


def _episodic_equation(model: Model, T: Operator) -> Equation:
    """Return the equation for a beta of 1 and no horizon."""
    # These import SciPy, which most solves can do without.
    from mdpcli.engine.algorithms.criteria.episode_graph import EpisodeGraph
    from mdpcli.engine.algorithms.criteria.episode_policies import refuse_gainful_loops
    from mdpcli.engine.algorithms.criteria.episodic import Episodic

    if not T.may_end:
        raise InputError(
            "a beta of 1 needs a `horizon`, or a way to end: `ends` in formulas, and in a table "
            "`absorbing` or a column `done`; or use `criterion: average` in its place",
            "model.beta",
        )
    if model.taste_shock or _every_step_may_end(T):
        return _equation_with_finite_duration(
            T,
            refusal="`taste_shock` with a beta of 1 needs every policy to end, but from @ the end "
            "can be put off for ever; rule that out, or use a `beta` below 1",
        )

    graph = EpisodeGraph(T)
    never_ends = np.isinf(graph.distances)
    if never_ends.any():
        raise MayNeverEnd(
            "from @ the process can never end, whatever is done; give it a way to end (in a table, "
            "name it in `absorbing`), rule such states out with `dead_ends: avoid`, or use a "
            "`beta` below 1, a `horizon` or `criterion: average`",
            "model.beta",
            [int(never_ends.argmax())],
        )
    refuse_gainful_loops(graph)
    return Equation(T, partial(Episodic, graph), has_one_solution=False)


def _every_step_may_end(T: Operator) -> bool:
    """Return whether every action ends the process often enough for that to act as a discount."""
    ones = np.ones(T.shocks.post_states)
    highest_survival = T.policy_maximising(ones).expect(ones).max()
    return bool(highest_survival <= 1 - _MIN_ENDING_AS_A_DISCOUNT)


def _equation_with_finite_duration(T: Operator, refusal: str) -> Equation:
    """Return a discounted equation, with T's longest expected duration for `1/(1 - beta)`.

    If that is infinite, raise with the message `refusal`, whose `@` stands for the state to blame.
    """
    try:
        T.longest_duration = float(longest_durations(T).max())
    except Unending as error:
        raise MayNeverEnd(refusal, "model.beta", [error.state]) from None
    return Equation(T)
