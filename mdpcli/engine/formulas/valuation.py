"""Programs for valuing a policy, where that takes more than its rewards and its moves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas.dispatch import operator_for
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.preferences import require_powers
from mdpcli.errors import InputError

_NEXT_TO_NOTHING = 1e-200


def _greatest(program: Program, reward: Node) -> Iterator[tuple[int, Greedy]]:
    """At each date and state, over the feasible actions."""
    T = operator_for(0.0, replace(program, reward=reward), True, False)
    for date in range(program.dates if program.is_dated else 1):
        yield date, T.at_date(date).greedy(np.zeros(T.shocks.post_states))


def min_ending_probability(program: Program, ends: Node | None) -> float:
    if ends is None:
        return 1.0
    node, number, chance = program.linker.node, program.linker.number, program.averaged(ends)
    can_end = node("<", number(0), chance)
    rarity = node("if", can_end, node("negate", node("log", chance)), number(0))
    return float(np.exp(-max(found.value.max() for _, found in _greatest(program, rarity))))


def with_discount(program: Program, discount: Node) -> Program:
    """A discount that moves weighs the future just as a chance of surviving does. One of zero would
    hide a move into a dead end."""
    node, number = program.linker.node, program.linker.number
    is_sound = node("and", node("<=", number(0), discount), node("<", discount, number(np.inf)))
    weight = node("if", is_sound, node("+", discount, number(_NEXT_TO_NOTHING)), number(np.nan))
    survival = node("*", weight, program.survival) if program.survival else weight
    return replace(program, survival=survival, discount=discount)


def with_utility(program: Program, curvature: float) -> Program:
    """The reward is consumption, and becomes the utility of its mean over the noise."""
    node, number, consumption = program.linker.node, program.linker.number, program.mean_reward
    is_lacking = node(
        "and", node("<=", consumption, number(0)), node("<", number(-np.inf), consumption)
    )
    for date, (found, T_sigma) in _greatest(program, is_lacking):
        if found.max() > 0:
            state = np.asarray(found.argmax())
            places = program.places(program.space.indices(state), T_sigma.choice[state])
            chosen = (f"{a.name} {a.label(int(places[a.name]))}" for a in program.action_axes)
            raise InputError(
                f"is {Scope(program, date, places).number(consumption).item():.6g} at "
                f"{program.space.describe(int(state))}, with the action {', '.join(chosen)}; "
                "under `epstein_zin` it is consumption, so keep it above 0 in `feasible`",
                "model.reward",
            )
    for _, (most, _) in _greatest(program, program.reward):
        require_powers(1 - curvature, float(np.abs(np.log(most[most > 0])).max(initial=0)))
    return replace(program, reward=node("crra", consumption, number(curvature)))
