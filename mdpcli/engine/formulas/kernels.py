"""Kernels around a model's generated `reward`. A future is already discounted."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.arithmetic import OPERATIONS, utility_error
from mdpcli.engine.formulas.climbing import compile_climb
from mdpcli.engine.formulas.codegen import TABLE_JOINT, Tables
from mdpcli.engine.formulas.interpolation import Grids, interpolated
from mdpcli.engine.formulas.tabulation import Table, line_of
from mdpcli.engine.operators.search import compile_searches
from mdpcli.engine.operators.utility import Utility, utility
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant

TILE = 256  # grid points that the full search takes at once


class Lines(NamedTuple):
    """The lines along one state, for monotone search: (row, the other states, other actions)."""

    bases: Array  # the first grid point of each combination of the other states
    stride: int
    length: int
    members: Array  # (other actions, choice, member): the actions that make up a choice
    numbers: Array  # (other actions, choice): what the search returns for each


@inlined
def _tabulated_crra(c: float, error: float, u: Utility) -> tuple[float, float]:
    found = utility(c, u)
    return found, utility_error(found, c, error, u.power)


@inlined
def _line(given: tuple[Tables, Lines, int], number: int) -> Any:
    tables, lines, first = given
    place, other = divmod(first + number, len(lines.members))
    row, base = divmod(place, len(lines.bases))
    return (
        tables,
        unsigned(row),
        unsigned(lines.bases[base]),
        unsigned(lines.stride),
        lines.members[other],
    )


@inlined
def _prepared_line(given: tuple[Array, Any, Array, Array], number: int) -> Any:
    return given[0], given[1], given[2][number], given[3][number]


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
    sound, below, above = old_first <= first < stop >= old_stop, below[first:], above[first:]
    for j in range(stop - first):
        sound &= abs(above[j]) < np.inf
    for j in range(old_stop - first - 1):
        sound &= above[j + 1] - above[j] >= below[j + 1] - below[j]
    return sound


class Kernels(NamedTuple):
    prepare: Callable[..., None]
    envelope: Callable[..., None]
    bisection: Callable[..., None]
    full: Callable[..., None]
    best_at: Callable[..., None]
    resolve: Callable[..., None]
    survey: Callable[..., bool]
    rewards: Callable[..., None]
    pairwise: Callable[..., None]
    climb: Callable[..., None]


def _load(source: str, *functions: str) -> tuple[str, list[Any]]:
    """A name for the source, and these functions of it; None for those that it lacks."""
    name = hashlib.sha256(source.encode()).hexdigest()[:24]
    scope: dict[str, Any] = {function.__name__: function for function in OPERATIONS.values()}
    scope |= {"np": np, "unsigned": unsigned, "interpolated": interpolated, "utility": utility}
    scope["tabulated_crra"] = _tabulated_crra
    exec(compile(source, "<formulas>", "exec"), scope)  # see `codegen`: no user's text is in it
    return name, [variant(name, inlined)(scope[f]) if f in scope else None for f in functions]


@cache
def _compile_envelope(source: str) -> Callable[..., None]:
    name, (joint,) = _load(source, "joint")

    @variant(name, inlined)
    def score(line: Any, i: int, j: int, _: float, future: Array) -> float:
        return float(joint(line[0], line[1], line[2], line[3], i, j) + future[j])

    return compile_searches(name, _prepared_line, score).envelope


@cache
def compile_kernels(source: str, joint: str = TABLE_JOINT) -> Kernels:
    functions = "offsets", "reward", "expected", "by_state", "by_choice"
    (name, (offsets, reward_on, expected, by_state, by_choice)), u = (
        _load(source, *functions),
        unsigned,
    )

    @variant(name, inlined)
    def pair_reward(tables: Tables, row: int, i: int, j: int) -> float:
        return float(reward_on(tables, offsets(tables, row, j), i))

    @variant(name, inlined)
    def best_member(tables: Tables, row: int, i: int, members: Array) -> tuple[float, int]:
        best, chosen = -np.inf, members[0]
        for j in members:
            found = pair_reward(tables, row, i, u(j))  # numba cannot type this as a `:=`
            if found > best:
                best, chosen = found, j
        return best, chosen

    @variant(name)
    def prepare(given: tuple[Tables, Lines, int], states: Array, choices: Array) -> None:
        """What the reward's joint part needs, for each line."""
        for number in range(len(states)):
            tables, row, base, stride, members = _line(given, number)
            first, stored = offsets(tables, row, u(members[0, 0])), states[number]
            for i in range(u(given[1].length)):
                by_state(tables, first, base + i * stride, stored, i)
            stored = choices[number]
            for j in range(u(len(members))):
                by_choice(tables, offsets(tables, row, u(members[j, 0])), base, stored, j)

    @variant(name, inlined)
    def best_score(line: Any, i: int, j: int, _: float, future: Array) -> float:
        tables, row, base, stride, members = line
        return float(best_member(tables, row, base + i * stride, members[j])[0] + future[j])

    @variant(name)
    def full(
        start: int,
        stop: int,
        tables: Tables,
        keys: Table,
        future: Array,
        probs: Array,
        out: tuple[Array, Array],
        scratch: tuple[Array, Array, Array, Array],
    ) -> None:
        """Try every action, for some of (Markov state, tile of points, IID draw). If the policy in
        `out` is empty, the value is its mean over the draws, and must start as zero."""
        (value, policy), (best, chosen, slots, held) = out, scratch
        points, actions = value.shape[1], len(keys.by_action)
        tiles = (points + TILE - 1) // TILE
        for unit in range(start, stop):
            place, draw = divmod(unit, len(probs))
            chain, first = place // tiles, place % tiles * TILE
            row, count = u(chain * len(probs) + draw), u(min(TILE, points - first))
            if draw == 0 or unit == start:
                for slot in range(len(held)):
                    held[slot] = -1
            for i in range(count):
                best[0, i], chosen[0, i] = -np.inf, 0
            for j in range(actions):
                line, slot = line_of(keys, row, u(j)), min(j, len(held) - 1)
                later, source, own_offsets = slots[slot], future[chain], offsets(tables, row, u(j))
                if held[slot] != line:  # the draws mostly share their keys
                    held[slot], own = line, keys.data[line + keys.step * first :]
                    if keys.step:
                        for i in range(count):
                            later[i] = source[own[i]]
                    else:
                        same = source[own[0]]
                        for i in range(count):
                            later[i] = same
                # Two rows take turns, as a store in place would compile to a slow masked one.
                old, new, was, now = best[j & 1], best[~j & 1], chosen[j & 1], chosen[~j & 1]
                if len(policy):
                    for i in range(count):
                        q, top, held_action = (
                            reward_on(tables, own_offsets, u(first) + i) + later[i],
                            old[i],
                            was[i],
                        )
                        new[i], now[i] = (q if q > top else top), (j if q > top else held_action)
                else:
                    for i in range(count):
                        q, top = reward_on(tables, own_offsets, u(first) + i) + later[i], old[i]
                        new[i] = q if q > top else top
            found, picked = best[actions & 1], chosen[actions & 1]
            if len(policy):
                values, choices = value[row, first:], policy[row, first:]
                for i in range(count):
                    values[i], choices[i] = found[i], picked[i]
            else:
                mean, weight = value[chain, first:], probs[draw]
                for i in range(count):
                    mean[i] += weight * found[i]

    @variant(name)
    def best_at(
        start: int,
        stop: int,
        tables: Tables,
        keys: Table,
        future: Array,
        sizes: tuple[int, int],
        states: Array,
        out: Array,
    ) -> None:
        """As `full`, at some states."""
        (points, draws), row, source = sizes, 0, future[0]
        for k in range(start, stop):
            if not 0 <= states[k] - row * points < points:
                row = states[k] // points
                source = future[row // draws]
            best, chosen, i = -np.inf, 0, states[k] - row * points
            for j in range(len(keys.by_action)):
                key = keys.data[u(line_of(keys, u(row), u(j)) + keys.step * i)]
                q = pair_reward(tables, u(row), u(i), u(j)) + source[key]
                best, chosen = (q if q > best else best), (j if q > best else chosen)
            out[k] = chosen

    @variant(name)
    def resolve(
        start: int, stop: int, tables: Tables, points: int, members: Array, choices: Array
    ) -> None:
        """Turn each state's choice into its best member."""
        for state in range(start, stop):
            row, i = divmod(state, points)
            choices[state] = best_member(tables, u(row), u(i), members[choices[state]])[1]

    @variant(name)
    def survey(
        start: int,
        stop: int,
        tables: Tables,
        members: Array,
        table: Array,
        rows: Array,
        is_regular: bool,
    ) -> bool:
        """Whether each choice's best reward is sound and has increasing differences. It goes in the
        table, as (row, choice, point), unless that has no rows."""
        for state in range(max(0, start - 1), stop):
            if not is_regular and not len(table):
                break
            (row, i), current = divmod(state, table.shape[2]), rows[state % 2]
            for choice in range(len(members)):
                current[choice] = best_member(tables, u(row), u(i), members[choice])[0]
            if state >= start:
                below = rows[(state - (i > 0)) % 2]
                is_regular = is_regular and _has_increasing_differences(below, current)
                for choice in range(len(members) if len(table) else 0):
                    table[row, choice, i] = current[choice]
        return is_regular

    @variant(name)
    def rewards(
        start: int, stop: int, tables: Tables, points: int, pairs: tuple[Array, Array], out: Array
    ) -> None:
        for k in range(start, stop):
            row, i = divmod(pairs[0][k], points)
            out[k] = pair_reward(tables, u(row), u(i), u(pairs[1][k]))

    @variant(name)
    def pairwise(
        start: int,
        stop: int,
        tables: Tables,
        grids: Grids,
        h: Array,
        beta: float,
        out: tuple[Array, Array, Array],
    ) -> None:
        """Try every action and outcome. Fills a table of expected values, unless it is empty."""
        value, policy, table = out
        for state in range(start, stop):
            row, i = divmod(state, h.shape[1])
            future, best, chosen = h[state // (len(value) // len(h))], -np.inf, 0
            for j in range(len(tables.by_action)):
                found = pair_reward(tables, u(row), u(i), u(j))
                if found > -np.inf:
                    later = expected(tables, offsets(tables, u(row), u(j)), u(i), grids, future)
                    q = found + beta * later if later == later else np.inf
                    best, chosen = (q if q > best else best), (j if q > best else chosen)
                    if len(table):
                        table[state, j] = later
            value[state], policy[state] = best, chosen

    envelope = _compile_envelope(joint)
    bisection = compile_searches(f"{name}_best", _line, best_score).bisection
    return Kernels(
        prepare,
        envelope,
        bisection,
        full,
        best_at,
        resolve,
        survey,
        rewards,
        pairwise,
        compile_climb(name, pair_reward),
    )
