"""Kernels around a model's generated `reward` and `move`."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpolation import Grids, Scratch, corners
from mdpcli.engine.operators.search import SearchArrays, Searches, compile_searches
from mdpcli.engine.operators.utility import Utility, plain_utility, utility
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant

SOUND, BAD_REWARD, BAD_MOVE, DEAD_END = range(4)


class Tables(NamedTuple):
    """What generated code reads: (column, point) for each kind of variable."""

    constant: Array
    shock: Array
    state: Array
    action: Array
    noise: Array
    probs: Array  # of the noise
    utilities: tuple[Utility, ...]
    members: Array  # (choice, member): the actions that share a destination, padded by repeats


class Survey(NamedTuple):
    """Outputs of a pass over all pairs."""

    faults: Array  # (state, 2): a code, and the action or choice at fault
    irregular: Array  # one flag: whether increasing differences fail anywhere
    best: Array  # (state, choice) rewards, or empty


class Kernels(NamedTuple):
    searches: Searches  # over destinations
    resolve: Callable[..., None]
    survey_choices: Callable[..., None]
    rewards: Callable[..., None]
    outcomes: Callable[..., None]
    search_pairs: Callable[..., None]


def _load(source: str, name: str) -> tuple[Callable[..., float], Callable[..., None]]:
    scope: dict[str, Any] = {"np": np, "utility": utility, "plain_utility": plain_utility}
    exec(compile(source, "<formulas>", "exec"), scope)  # see `codegen`: no user's text is in it
    return variant(name, inlined)(scope["reward"]), variant(name, inlined)(scope["move"])


@inlined
def _line(tables: Tables, row: int) -> tuple[Tables, int]:
    return tables, unsigned(row)


@inlined
def _feasible_run(rewards: Array) -> tuple[int, int]:
    """The first feasible choice and the one past the last."""
    first, stop = 0, len(rewards)
    while first < stop and rewards[first] == -np.inf:
        first += 1
    while first < stop and rewards[stop - 1] == -np.inf:
        stop -= 1
    return first, stop


@inlined
def _has_increasing_differences(below: Array, above: Array) -> bool:
    """For two neighbouring states: the feasible choices are a run that does not move down, and
    the gain from a higher choice does not fall."""
    (old_first, old_stop), (first, stop) = _feasible_run(below), _feasible_run(above)
    sound, below, above = old_first <= first and old_stop <= stop, below[first:], above[first:]
    for j in range(stop - first):
        sound &= above[j] > -np.inf
    for j in range(old_stop - first - 1):
        sound &= above[j + 1] - above[j] >= below[j + 1] - below[j]
    return sound


@cache
def compile_kernels(source: str, grouped: bool) -> Kernels:
    """`grouped` tells whether a destination can have several actions, or another's number."""
    name = hashlib.sha256(f"{source}{grouped}".encode()).hexdigest()[:24]
    reward, move = _load(source, name)
    u = unsigned

    @variant(name, inlined)
    def best_member(tables: Tables, row: int, i: int, choice: int) -> tuple[float, int]:
        """A NaN counts as +inf, so that it wins and is found out."""
        best, chosen = -np.inf, np.int64(tables.members[choice, 0] if grouped else choice)
        for k in range(tables.members.shape[1] if grouped else 1):
            j = np.int64(tables.members[choice, k] if grouped else choice)
            found = reward(tables, row, i, u(j))
            if not found <= best:
                best, chosen = found if found == found else np.inf, j
        return best, int(chosen)

    @variant(name, inlined)
    def score(line: tuple[Tables, int], i: int, j: int, beta: float, future: Array) -> float:
        return float(best_member(line[0], line[1], i, j)[0] + beta * future[j])

    @variant(name)
    def resolve(start: int, stop: int, tables: Tables, choices: Array, actions: Array) -> None:
        points = tables.state.shape[1]
        for state in range(start, stop):
            row, i = divmod(state, points)
            actions[state] = best_member(tables, u(row), u(i), u(choices[state]))[1]

    @variant(name)
    def survey_choices(start: int, stop: int, tables: Tables, out: Survey, rows: Array) -> None:
        points, regular = tables.state.shape[1], not out.irregular[0]
        for state in range(max(0, start - 1), stop):
            row, i = divmod(state, points)
            current, top = rows[state % 2], -np.inf
            for choice in range(len(current)):
                current[choice] = found = best_member(tables, u(row), u(i), u(choice))[0]
                top = found if found > top else top
            if state < start:
                continue
            if abs(top) == np.inf:
                out.faults[state, 0] = BAD_REWARD if top > 0 else DEAD_END
                for choice in range(len(current) - 1, -1, -1):
                    if current[choice] == top:
                        out.faults[state, 1] = best_member(tables, u(row), u(i), u(choice))[1]
            regular = regular and _has_increasing_differences(rows[(state - (i > 0)) % 2], current)
            for choice in range(out.best.shape[1]):
                out.best[state, choice] = current[choice]
        if not regular:
            out.irregular[0] = True

    @variant(name)
    def rewards(
        start: int, stop: int, tables: Tables, states: Array, actions: Array, out: Array
    ) -> None:
        for k in range(start, stop):
            row, i = divmod(states[k], tables.state.shape[1])
            out[k] = reward(tables, u(row), u(i), u(actions[k]))

    @variant(name)
    def outcomes(
        start: int,
        stop: int,
        tables: Tables,
        grids: Grids,
        pairs: tuple[Array, Array],
        scratch: Scratch,
        out: tuple[Array, Array],
    ) -> None:
        """Grid points and their weights, (pair, noise, corner). A NaN move gives a NaN weight."""
        for k in range(start, stop):
            row, i = divmod(pairs[0][k], tables.state.shape[1])
            for n in range(len(tables.probs)):
                move(tables, u(row), u(i), u(pairs[1][k]), u(n), scratch.point)
                for corner in range(corners(grids, scratch)):
                    out[0][k, n, corner] = scratch.targets[corner]
                    out[1][k, n, corner] = tables.probs[n] * scratch.weights[corner]

    @variant(name)
    def search_pairs(
        start: int,
        stop: int,
        tables: Tables,
        grids: Grids,
        scratch: Scratch,
        arrays: SearchArrays,
        out: Survey,
    ) -> None:
        """Try every action. Fills `out.best` with expected values, unless it is empty."""
        for state in range(start, stop):
            row, i = divmod(state, tables.state.shape[1])
            future, best, chosen, fault = arrays.future[row // arrays.draws], -np.inf, 0, SOUND
            for j in range(tables.action.shape[1]):
                found, expected = reward(tables, u(row), u(i), u(j)), 0.0
                if found == -np.inf:
                    continue
                for n in range(len(tables.probs)):
                    move(tables, u(row), u(i), u(j), u(n), scratch.point)
                    for corner in range(corners(grids, scratch)):
                        weight = tables.probs[n] * scratch.weights[corner]
                        expected += weight * future[scratch.targets[corner]]
                if not found < np.inf or expected != expected:
                    chosen, fault = j, BAD_MOVE if found < np.inf else BAD_REWARD
                    break
                if len(out.best):
                    out.best[state, j] = expected
                if found + arrays.beta * expected > best:
                    best, chosen = found + arrays.beta * expected, j
            arrays.value[row, i], arrays.policy[row, i] = best, chosen
            out.faults[state, 0] = DEAD_END if best == -np.inf and not fault else fault
            out.faults[state, 1] = chosen

    searches = compile_searches(name, _line, score)
    return Kernels(searches, resolve, survey_choices, rewards, outcomes, search_pairs)
