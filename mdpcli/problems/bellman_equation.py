"""From what a config maximises to the operator and the criterion that algorithms are given."""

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

_LEAST_CHANCE_AS_A_DISCOUNT = 1e-4  # below this, the band that it gives is too wide


class Equation(NamedTuple):
    T: Operator
    criterion: Callable[[Operator, float], Criterion] = Criterion
    has_one_solution: bool = True  # if not, a greedy policy need not be a best one


class NeedNotEnd(StateError):
    """The process may go on for ever from some state, which the criterion does not allow."""


def _dying_out(T: Operator, otherwise: str) -> Equation:
    try:
        T.longest_duration = float(longest_durations(T).max())
    except Unending as error:
        raise NeedNotEnd(otherwise, "model.beta", [error.state]) from None
    return Equation(T)


def _episodes(model: Model, T: Operator) -> Equation:
    from mdpcli.engine.algorithms.criteria.episode_graph import EpisodeGraph
    from mdpcli.engine.algorithms.criteria.episodic import Episodic, require_an_answer

    if not T.may_end:
        raise InputError(
            "a beta of 1 needs a `horizon`, or a way to end: `ends` in formulas, and in a table "
            "`absorbing` or a column `done`; or use `criterion: average` in its place",
            "model.beta",
        )
    ones = np.ones(T.shocks.post_states)
    if (
        model.taste_shock
        or T.policy_maximising(ones).expect(ones).max() <= 1 - _LEAST_CHANCE_AS_A_DISCOUNT
    ):
        return _dying_out(
            T,
            "`taste_shock` with a beta of 1 needs every policy to end, but from @ the end can be "
            "put off for ever; rule that out, or use a `beta` below 1",
        )
    graph = EpisodeGraph(T)
    never_ends = np.isinf(graph.distances)
    if never_ends.any():
        raise NeedNotEnd(
            "from @ the process can never end, whatever is done; give it a way to end (in a table, "
            "name it in `absorbing`), rule such states out with `dead_ends: avoid`, or use a "
            "`beta` below 1, a `horizon` or `criterion: average`",
            "model.beta",
            [int(never_ends.argmax())],
        )
    require_an_answer(graph)
    return Equation(T, partial(Episodic, graph), False)


def equation_of(model: Model, T: Operator, least_ending: Callable[[], float]) -> Equation:
    """T takes plain means."""
    if model.criterion == "average":
        if T.may_end:
            raise InputError(
                "`criterion: average` cannot be combined with a process that ends; use `beta: 1` "
                "for the total until then",
                "model.criterion",
            )
        return Equation(T, Average)
    if model.has_moving_discount and model.horizon:
        return Equation(T, MovingDiscountToHorizon)
    if model.has_moving_discount:
        return _dying_out(
            T,
            "the expected product of discounts must die out under every policy, but from @ it need "
            "not, so values may be infinite; lower the discount, or add a `horizon`",
        )
    if model.is_episodic:
        return _episodes(model, T)
    if utility := model.recursive_utility:
        powers = 1 - 1 / utility.ies, 1 - utility.risk_aversion
        return Equation(EpsteinZin(T, *powers, model.is_continuous), Recursive)
    if model.risk_sensitivity:
        return Equation(
            RiskSensitive(T, model.risk_sensitivity, model.is_continuous, least_ending())
        )
    return Equation(T)
