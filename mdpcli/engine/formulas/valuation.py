"""Programs for valuing a policy, where that takes more than its rewards and its moves."""

from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas.dispatch import operator_for
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.errors import InputError


def with_discount(program: Program, discount: Node) -> Program:
    """A discount that moves weighs the future just as a chance of surviving does."""
    node, number = program.linker.node, program.linker.number
    is_sound = node("and", node("<=", number(0), discount), node("<", discount, number(np.inf)))
    weight = node("if", is_sound, discount, number(np.nan))
    survival = node("*", weight, program.survival) if program.survival else weight
    return replace(program, survival=survival, discount=discount)


def with_utility(program: Program, curvature: float) -> Program:
    """The reward is consumption, and becomes the utility of its mean over the noise."""
    node, number, consumption = program.linker.node, program.linker.number, program.mean_reward
    is_lacking = node(
        "and", node("<=", consumption, number(0)), node("<", number(-np.inf), consumption)
    )
    lacking = operator_for(0.0, replace(program, reward=is_lacking), True, False)
    for date in range(program.dates if program.is_dated else 1):
        found, T_sigma = lacking.at_date(date).greedy(np.zeros(lacking.shocks.post_states))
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
    return replace(program, reward=node("crra", consumption, number(curvature)))
