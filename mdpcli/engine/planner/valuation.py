"""Programs for the criteria under which a policy's value takes more than its rewards and moves.

Those are a discount factor that moves with the state, Epstein-Zin utility, and episodes that end at
random.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.preferences import require_powers
from mdpcli.engine.planner.dispatch import operator_for
from mdpcli.errors import InputError

# This is added to a moving discount factor, since a factor of exactly zero would hide a move into a
# dead end. It is too small to change a value, and can be multiplied by a probability without
# underflow.
_NEGLIGIBLE_DISCOUNT = 1e-200


def min_ending_probability(program: Program, ends: Node | None) -> float:
    """Return the smallest positive probability of ending, over all dates and feasible pairs.

    `ends` is the formula for that probability. The result is 1 if it is never positive.
    """
    if ends is None:
        return 1.0
    node = program.linker.node
    zero = program.linker.number(0)
    probability = program.averaged(ends)

    # The smallest probability has the largest `-log(probability)`, which an operator can find.
    can_end = node("<", zero, probability)
    minus_log = node("if", can_end, node("negate", node("log", probability)), zero)
    largest = max(greedy.value.max() for greedy in _maximise_by_date(program, minus_log))
    return float(np.exp(-largest))


def with_discount(program: Program, discount: Node) -> Program:
    """Return the program with a moving discount factor multiplied into its survival probability.

    The two weigh the future in the same way. The product is NaN where the factor is negative or
    not finite, so that it is reported as a fault.
    """
    node = program.linker.node
    number = program.linker.number
    is_valid = node("and", node("<=", number(0), discount), node("<", discount, number(np.inf)))
    positive_discount = node("+", discount, number(_NEGLIGIBLE_DISCOUNT))
    weight = node("if", is_valid, positive_discount, number(np.nan))
    if program.survival is not None:
        weight = node("*", weight, program.survival)
    return replace(program, survival=weight, discount=discount)


def with_utility(program: Program, curvature: float) -> Program:
    """Return the program whose reward is the CRRA utility of this program's mean reward.

    Under Epstein-Zin preferences, the reward that the user writes is consumption. Raise
    `InputError` if that is not positive, or if its utility is beyond floating point.
    """
    consumption = program.mean_reward
    _require_positive(program, consumption)
    for greedy in _maximise_by_date(program, program.reward):
        most_consumption = greedy.value[greedy.value > 0]  # this leaves out dead ends
        largest_log = float(np.abs(np.log(most_consumption)).max(initial=0))
        require_powers(1 - curvature, largest_log)
    utility = program.linker.node("crra", consumption, program.linker.number(curvature))
    return replace(program, reward=utility)


def _require_positive(program: Program, consumption: Node) -> None:
    """Raise `InputError`, naming a state and an action, if consumption can be zero or less."""
    node = program.linker.node
    number = program.linker.number
    is_feasible = node("<", number(-np.inf), consumption)  # a reward of -inf rules an action out
    is_invalid = node("and", node("<=", consumption, number(0)), is_feasible)

    for date, greedy in enumerate(_maximise_by_date(program, is_invalid)):
        if greedy.value.max() > 0:
            state = np.asarray(greedy.value.argmax())
            places = program.places(program.space.indices(state), greedy.T_sigma.choice[state])
            amount = Scope(program, date, places).number(consumption).item()
            action = program.describe_action(places)
            raise InputError(
                f"is {amount:.6g} at {program.space.describe(int(state))}, "
                f"with the action {action}; "
                "under `epstein_zin` it is consumption, so keep it above 0 in `feasible`",
                "model.reward",
            )


def _maximise_by_date(program: Program, formula: Node) -> Iterator[Greedy]:
    """Yield, for each date, a formula's maximum over the feasible actions at every state.

    That is one Bellman step with the formula as the reward, and no future. If nothing in the
    program varies by date, only date 0 is yielded.
    """
    # The last two arguments allow dead ends, and make no claim that the policy is monotone.
    # A formula need not be concave, so continuous actions are tried only at their grid points.
    T = operator_for(0.0, replace(program, reward=formula, continuous=()), True, False)
    dates = program.dates if program.is_dated else 1
    for date in range(dates):
        yield T.at_date(date).greedy(np.zeros(T.shocks.post_states))
