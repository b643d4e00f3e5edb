"""Finding out what is wrong at a pair, and saying so."""

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, broadcast_flat
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Leaf, Program, Scope
from mdpcli.engine.formulas.tabulation import axes_in
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import DEAD_END_REMEDY, InputError

_REMEDY = "rule that out in `feasible`, or mend it"


def guarded_reward(scope: Scope, faulty: Array | None) -> Node:
    """The mean reward, made NaN where the motion is `faulty` or a noise has no distribution."""
    program, node = scope.program, scope.program.linker.node
    faults = [] if faulty is None else [faulty]
    for name, noise in program.noises.items():
        if formulas := noise.draw.args[1:]:
            size = 50.0 * program.size(program.axes_of(*formulas)) * len(formulas)
            remedy = "let it depend on fewer things, or use smaller grids"
            require_memory(size, "tabulating its distribution", remedy, f"model.noise.{name}")
            faults.append(~noise.distribution.allowed(noise.arguments(scope(formulas))))
    reward = program.mean_reward
    for fault in (np.asarray(fault) for fault in faults if fault.any()):
        axes = tuple(name for name in program.sizes if name in axes_in(program, fault))
        table = Value.given(fault.reshape(1, *(program.sizes[name] for name in axes)))
        table = Value(*(np.broadcast_to(a, (max(1, program.dates), *a.shape[1:])) for a in table))
        is_infeasible = node("==", reward, program.linker.number(-np.inf))
        test = Node(
            "and", (Node("table", (), Leaf(table, (DATE, *axes))), node("not", is_infeasible))
        )
        reward = Node("if", (test, program.linker.number(np.nan), reward))
    return reward


def _place(program: Program, date: int, state: int) -> str:
    return program.space.describe(state) + (f", date {date}" if program.is_dated else "")


def _fault(scope: Scope) -> tuple[str, str, str] | None:
    """The key, what is wrong with it, and the remedy."""
    program = scope.program
    for name, noise in program.noises.items():
        arguments = noise.arguments(scope(noise.draw.args[1:]))
        for what, values, holds, demand in noise.distribution.conditions(arguments):
            if not holds.all():
                wrong = f"{what} is {values[~holds][0]:.6g}"
                return f"noise.{name}", wrong, f"it must be {demand}, so {_REMEDY}"
    if not scope.number(program.mean_reward) < np.inf:
        return "reward", "is NaN or +inf", _REMEDY
    if program.discount and not 0 <= (discount := scope.number(program.discount).item()) < np.inf:
        return "beta", f"is {discount:.6g}", f"it must be finite and at least 0, so {_REMEDY}"
    survival = program.survival or program.linker.number(1)
    for at, move in enumerate([survival, *program.moves]):
        draws = scope.draws([move, survival])
        found, goes_on = (broadcast_flat(value.number, (draws.size,)) for value in draws.values)
        if (np.isnan(found) & (goes_on != 0)).any():
            if at == 0:
                return "ends", "is not a probability from 0 to 1", _REMEDY
            state = program.states[at - 1]
            if not state.is_numeric:
                return f"next.{state.name}", f"is not a label of {state.name}", _REMEDY
            return "next", "is NaN", f"that is for {state.name}, so {_REMEDY}"
    return None


def require_sound(
    program: Program, date: int, value: Array, policy: Array, dead_ends: bool
) -> None:
    """After a greedy step, in which a faulty pair is worth +inf. It passes over a mere overflow,
    and over states with no feasible action if `dead_ends` are allowed."""
    wrong = ~(value < np.inf) if dead_ends else ~np.isfinite(value)
    if not wrong.any():
        return
    state = int(wrong.argmax())
    place = _place(program, date, state)
    if value[state] == -np.inf:
        remedy = f"relax `feasible`, widen a grid, {DEAD_END_REMEDY}"
        raise InputError(f"no action is feasible at {place}; {remedy}", "model.feasible")
    places = program.places(program.space.indices(np.array(state)), policy[state])
    if fault := _fault(Scope(program, date, places)):
        key, what, remedy = fault
        chosen = ", ".join(f"{a.name} {a.label(int(places[a.name]))}" for a in program.action_axes)
        raise InputError(f"{what} at {place}, with the action {chosen}; {remedy}", f"model.{key}")
