"""Making the Bellman equation `v = T v` for what a model maximises.

A model builds an operator T that takes plain expectations. `equation_of` wraps T if the model has
Epstein-Zin or risk-sensitive preferences. It also picks the *criterion*, which tells the algorithms
how to bound their error and how to evaluate a policy. A model whose values may be infinite is
refused here, so that the user learns of it before any solve.

A *moving discount* is a discount factor that depends on the state, action or noise. A model is
*episodic* if it has a beta of 1 and no horizon, so that it adds up rewards until the process ends.

In the message of a `StateError`, `@` is later replaced by the name of a state, such as "stock 3".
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
from mdpcli.engine.operators.continuous import ContinuousConsumption
from mdpcli.engine.operators.derived import policy_maximising
from mdpcli.engine.operators.preferences import EpsteinZin, RiskSensitive
from mdpcli.errors import InputError, StateError
from mdpcli.models.shared.model import Model

# If every step ends the process with probability at least p, the model can be solved as if it were
# discounted by 1 - p. A p below this would give too wide an error bound. It is a rule of thumb.
_MIN_ENDING_AS_A_DISCOUNT = 1e-4


class Equation(NamedTuple):
    """A Bellman equation `v = T v`, with the criterion under which it is solved."""

    T: Operator
    # Makes the criterion from T and the tolerance. The base class is the discounted criterion.
    criterion: Callable[[Operator, float], Criterion] = Criterion
    # Whether only one v solves the equation. If several do, a greedy policy need not be optimal.
    has_one_solution: bool = True


class MayNeverEnd(StateError):
    """From some state the sum of rewards may go on for ever, with no discount to make it finite."""


def equation_of(model: Model, T: Operator, min_ending_probability: Callable[[], float]) -> Equation:
    """Return the model's equation, given an operator T whose expectations are plain means.

    `min_ending_probability` computes the smallest positive probability that the process ends. It
    is passed as a function because only risk sensitivity needs it.
    """
    if model.criterion == "average":
        return _average_equation(T)
    if model.has_moving_discount:
        return _moving_discount_equation(model, T)
    if model.is_episodic:
        return _episodic_equation(model, T)
    # A built-in model's continuous choice leads between grid points, and nowhere else.
    interpolates = isinstance(T, ContinuousConsumption)
    utility = model.recursive_utility
    if utility is not None:
        time_exponent = 1 - 1 / utility.ies  # `ies` is the intertemporal elasticity of substitution
        risk_exponent = 1 - utility.risk_aversion
        epstein_zin = EpsteinZin(T, time_exponent, risk_exponent, interpolates)
        return Equation(epstein_zin, Recursive)
    if model.risk_sensitivity:
        risk_sensitive = RiskSensitive(
            T, model.risk_sensitivity, interpolates, min_ending_probability()
        )
        return Equation(risk_sensitive)
    return Equation(T)


def _average_equation(T: Operator) -> Equation:
    """Return the equation for the long-run average reward per period."""
    if T.may_end:
        raise InputError(
            "`criterion: average` cannot be combined with a process that ends; use `beta: 1` "
            "for the total until then",
            "model.criterion",
        )
    return Equation(T, Average)


def _moving_discount_equation(model: Model, T: Operator) -> Equation:
    """Return the equation for a discount factor that depends on the state or the action."""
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

    # If every policy ends, the probability of ending acts as a discount. That is sure to hold if
    # every step may end. With a taste shock we require it, and refuse the model if it fails.
    if model.taste_scale or _every_step_may_end(T):
        return _equation_with_finite_duration(
            T,
            refusal="`taste_shock` with a beta of 1 needs every policy to end, but from @ the end "
            "can be put off for ever; rule that out, or use a `beta` below 1",
        )

    if model.is_continuous:
        return _equation_with_finite_duration(
            T,
            refusal="continuous actions with a beta of 1 need every policy to end, but from @ the "
            "end can be put off for ever; rule that out, give them grids, or use a `beta` below 1",
        )

    # Otherwise some policies may never end. It is enough that from each state some policy can.
    graph = EpisodeGraph(T)  # its first nodes are the states, in order
    never_ends = np.isinf(graph.distances)  # a distance is infinite if no path leads to the end
    if never_ends.any():
        first_such_state = int(never_ends.argmax())
        raise MayNeverEnd(
            "from @ the process can never end, whatever is done; give it a way to end (in a table, "
            "name it in `absorbing`), rule such states out with `dead_ends: avoid`, or use a "
            "`beta` below 1, a `horizon` or `criterion: average`",
            "model.beta",
            states=[first_such_state],
        )
    refuse_gainful_loops(graph)  # a loop that gains each time round would make values infinite
    return Equation(T, partial(Episodic, graph), has_one_solution=False)


def _every_step_may_end(T: Operator) -> bool:
    """Return whether every action ends the process often enough for that to act as a discount."""
    # Take a continuation value of 1 at every post-decision state. Nothing follows the end, so its
    # expectation is the probability that the process survives the step.
    ones = np.ones(T.shocks.post_states)
    longest_lived_policy = policy_maximising(T, ones)
    highest_survival = longest_lived_policy.expect(ones).max()
    return bool(highest_survival <= 1 - _MIN_ENDING_AS_A_DISCOUNT)


def _equation_with_finite_duration(T: Operator, refusal: str) -> Equation:
    """Return an equation that is solved as a discounted one, and set `T.duration`.

    A duration is the expected sum of the discounts of all periods, which is `1/(1 - beta)` for a
    constant beta. Error bounds use the longest duration, over all states and policies, in place of
    `1/(1 - beta)`. If it is infinite, raise `MayNeverEnd` with the message `refusal`.
    """
    try:
        T.duration = float(longest_durations(T).max())
    except Unending as error:
        raise MayNeverEnd(refusal, "model.beta", states=[error.state]) from None
    return Equation(T)
