"""Finding the state-action pairs at which a model's formulas make no sense, and saying why.

A feasible pair is *faulty* if its reward or its next state is NaN, or if a probability is out of
range there. Searches count a faulty pair as worth +inf, so it wins at its state and is noticed.
Only then is the cause looked for, at that one pair.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.cases import evaluate_by_case
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.noise import Noise
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Places, Program, Scope
from mdpcli.engine.formulas.tabulation import table_node
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import DEAD_END_REMEDY, InputError

_REMEDY = "rule that out in `feasible`, or mend it"
# A rough figure for the memory that it takes to evaluate one argument of a noise at one place.
_BYTES_FOR_AN_ARGUMENT = 50.0


class _Fault(NamedTuple):
    key: str  # the config key to blame, within `model`
    problem: str  # completes a sentence that starts with the key
    remedy: str


def guarded_reward(scope: Scope, faulty_moves: Array | None) -> Node:
    """Return the mean reward, made NaN at `faulty_moves` and where a noise has no distribution.

    Where there is no such pair, this is `program.mean_reward` itself.
    """
    program = scope.program
    faults = [] if faulty_moves is None else [faulty_moves]
    for name, noise in program.noises.items():
        if noise.formulas:
            axes = program.axes_of(*noise.formulas).difference(program.noises)
            size = _BYTES_FOR_AN_ARGUMENT * program.size(axes) * len(noise.formulas)
            remedy = "let it depend on fewer things, or use smaller grids"
            require_memory(size, "tabulating its distribution", remedy, f"model.noise.{name}")
            faults.append(lacks_distribution(scope, noise))

    linker = program.linker
    reward = program.mean_reward
    for fault in faults:
        if fault.any():
            is_feasible = linker.node("not", linker.node("==", reward, linker.number(-np.inf)))
            # These nodes are not the linker's, since they hold this date's table.
            test = Node("and", (table_node(program, fault), is_feasible))
            reward = Node("if", (test, linker.number(np.nan), reward))
    return reward


def lacks_distribution(scope: Scope, noise: Noise) -> Array:
    """Return an array on the mesh that marks where a noise's arguments can be out of range."""
    by_case = evaluate_by_case(scope, noise.formulas)
    if by_case is not None and noise.distribution.allowed(noise.arguments(by_case.values)).all():
        return np.zeros((), bool)
    arguments, earlier_draws = scope.arguments_of(noise)
    is_out_of_range = np.asarray(~noise.distribution.allowed(arguments))
    if earlier_draws is None:
        return is_out_of_range
    return np.asarray(earlier_draws.mean(is_out_of_range) > 0)


def require_sound(
    program: Program, date: int, value: Array, policy: Array, allows_dead_ends: bool
) -> None:
    """Raise `InputError` if a greedy step found a faulty pair, or a state with no feasible action.

    `value` and `policy` are shaped (states,). A value that has merely overflowed is let through.
    """
    is_wrong = ~(value < np.inf) if allows_dead_ends else ~np.isfinite(value)
    if not is_wrong.any():
        return
    state = int(is_wrong.argmax())
    place = program.places(program.space.indices(np.array(state)), policy[state])
    if value[state] == -np.inf:
        remedy = f"relax `feasible`, widen a grid, {DEAD_END_REMEDY}"
        where = _describe_state(program, date, place)
        raise InputError(f"no action is feasible at {where}; {remedy}", "model.feasible")
    require_sound_at(program, date, place)


def require_sound_at(program: Program, date: int, place: Places) -> None:
    """Raise `InputError` if the pair at one place is faulty."""
    fault = _find_fault(Scope(program, date, place))
    if fault is not None:
        where = _describe_state(program, date, place)
        action = program.describe_action(place)
        message = f"{fault.problem} at {where}, with the action {action}; {fault.remedy}"
        raise InputError(message, f"model.{fault.key}")


def _describe_state(program: Program, date: int, place: Places) -> str:
    axes = program.space.axes
    where = ", ".join(f"{axis.name} {axis.label(int(place[axis.name]))}" for axis in axes)
    if program.expectations.is_iterated:
        return f"{where}, in step {date + 1} of the search for expectations, which start at 0"
    return f"{where}, date {date}" if program.is_dated else where


def _find_fault(scope: Scope) -> _Fault | None:
    """Return what is wrong at the scope's one pair, if anything."""
    program = scope.program
    for name, noise in program.noises.items():
        arguments, earlier_draws = scope.arguments_of(noise)
        verb = "is" if earlier_draws is None else "can be"
        for what, values, holds, demand in noise.distribution.conditions(arguments):
            if not holds.all():
                problem = f"{what} {verb} {values[~holds][0]:.6g}"
                return _Fault(f"noise.{name}", problem, f"it must be {demand}, so {_REMEDY}")
    if not scope.number(program.mean_reward) < np.inf:
        return _Fault("reward", "is NaN or +inf", _REMEDY)
    if program.discount is not None:
        (by_outcome,) = scope.draws([program.discount]).values
        discounts = by_outcome.number.ravel()
        is_valid = (discounts >= 0) & (discounts < np.inf)
        if not is_valid.all():
            verb = "is" if len(discounts) == 1 else "can be"
            remedy = f"it must be finite and at least 0, so {_REMEDY}"
            return _Fault("beta", f"{verb} {discounts[~is_valid][0]:.6g}", remedy)

    if program.survival is not None and _can_be_nan(scope, program.survival):
        return _Fault("ends", "is not a probability from 0 to 1", _REMEDY)
    for state, move in zip(program.states, program.moves, strict=True):
        if not _can_be_nan(scope, move):
            continue
        if state.is_numeric:
            return _Fault("next", "is NaN", f"that is for {state.name}, so {_REMEDY}")
        return _Fault(f"next.{state.name}", f"is not a label of {state.name}", _REMEDY)
    return None


def _can_be_nan(scope: Scope, formula: Node) -> bool:
    """Return whether a formula is NaN for some outcome after which the process may go on."""
    program = scope.program
    draws = scope.draws([formula, program.survival or program.linker.number(1)])
    values, survival = (broadcast_flat(value.number, (draws.size,)) for value in draws.values)
    return bool((np.isnan(values) & (survival != 0)).any())
