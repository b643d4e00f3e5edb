"""Where formulas lead, by what is left after the decision and not by pair.

States that share no noise move independently, so they form separate factors. A pair's key picks a
lottery in each factor, and expectations are taken one factor at a time.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpolation import corners, is_beyond
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, joint_shape
from mdpcli.engine.formulas.noise import distinct, settled_parts
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import size_of, table_of
from mdpcli.engine.markov.lottery import Lottery, row_mean
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

_TRUE = np.ones((), bool)


class Factor(NamedTuple):
    states: tuple[int, ...]
    width: int  # the points of their grids' product
    keys: Array  # on the mesh
    lottery: Lottery | None  # None if a key is itself the point that it leads to
    terms: int = 0  # in the sums that made its probabilities
    faulty: Array | None = None  # on the mesh: where a move or `ends` is NaN
    beyond: Array = _TRUE  # on the mesh: False where no move goes beyond its grid

    @property
    def size(self) -> int:
        """The number of keys."""
        return self.lottery.rows if self.lottery else self.width

    def rows(self, keys: Array) -> Lottery:
        return self.lottery.take(keys) if self.lottery else Lottery.certain(keys)


def destinations(
    program: Program, states: Sequence[int], values: Sequence[Value], mass: Array
) -> tuple[Array, Array, Array]:
    """`values` are these states' moves, and then survival if it is among them. Returns targets and
    weights by corner, and the mass that meets a NaN."""
    faulty = np.zeros((), bool)
    if len(values) > len(states):
        faulty = np.isnan(values[-1].number)
        mass = mass * np.where(faulty, 1.0, values[-1].number)
    for move in values[: len(states)]:
        faulty = faulty | np.isnan(move.number)
    grids = [program.grids[state] for state in states]
    return *corners(grids, values[: len(states)], mass), mass * faulty


def every_outcome(scope: Scope, merged: bool) -> Iterator[tuple[Lottery, Array]]:
    """With no shortcut, a piece of `scope.shape_of(motion)` at a time: lotteries over the grid
    points, and which are faulty. Unless `merged`, their entries follow the noises' outcomes."""
    program, points = scope.program, scope.program.space.shocks.points
    for values, chance in scope.jointly(program.motion):
        targets, weights, faults = destinations(program, range(len(program.states)), values, chance)
        count, shape = len(chance), joint_shape(targets, weights)
        targets, weights = (
            broadcast_flat(array, shape).reshape(count, -1) for array in (targets, weights)
        )
        if merged and targets.shape[1] > points:
            places = (targets + points * np.arange(count)[:, None]).ravel()
            weights = np.bincount(places, weights.ravel(), count * points).reshape(count, -1)
            targets = np.arange(points)
        yield (
            Lottery.from_table(targets, weights),
            np.asarray(faults.reshape(count, -1).any(axis=1)),
        )


def _whole(scope: Scope) -> Factor:
    """With no shortcut: one factor, and a key for each place."""
    program, shape = scope.program, scope.shape_of(scope.program.motion)
    points, count = program.space.shocks.points, math.prod(shape)
    outcomes = program.size(program.axes_of(*program.motion) & program.noises.keys())
    if count * min(points, outcomes * 2 ** len(program.states)) > budget.ENTRIES:
        raise budget.TooLarge
    lotteries, faults = zip(*every_outcome(scope, True), strict=True)
    faulty, keys = np.concatenate(faults).reshape(shape), np.arange(count).reshape(shape)
    states, lottery = tuple(range(len(program.states))), Lottery.stacked(lotteries)
    return Factor(states, points, keys, lottery, outcomes, faulty if faulty.any() else None)


def _factor(scope: Scope, states: tuple[int, ...], roots: Sequence[Node]) -> Factor:
    program = scope.program
    if (
        size_of(program, program.axes_of(*settled_parts(roots, program.noises)))
        > budget.MAX_INTERPRETED_ENTRIES
    ):
        raise budget.TooLarge
    draws, width = scope.draws(roots), math.prod(len(program.grids[state]) for state in states)
    targets, weights, faults = destinations(program, states, draws.values, np.ones(draws.size))
    lottery = Lottery.from_table(targets, weights)
    for stage in reversed(draws.stages):
        if min(stage.rows * width, lottery.lengths[stage.targets].sum()) > 5 * budget.ENTRIES:
            raise budget.TooLarge
        lottery = stage.then(lottery, width)
    terms = sum(int(stage.lengths.max(initial=0)) for stage in draws.stages)
    faulty = draws.mean(faults) > 0 if faults.any() else None
    moves = zip(states, draws.values, strict=False)
    outside = sum(is_beyond(program.grids[state], move) for state, move in moves)
    beyond = draws.mean(np.asarray(outside)) > 0 if np.any(outside) else ~_TRUE
    if lottery.is_certain:
        points = lottery.targets.astype(np.int32)[draws.keys]
        return Factor(states, width, points, None, terms, faulty, beyond)
    return Factor(states, width, draws.keys, lottery, terms, faulty, beyond)


def independent_moves(program: Program) -> Iterator[tuple[tuple[int, ...], tuple[Node, ...]]]:
    """Yield the groups of moves that share no noise with another group.

    Each has the indices of its states, and their formulas followed by survival if that is in it.
    """
    groups: list[tuple[list[int], set[str]]] = []
    for index, root in enumerate(program.motion):
        members, noises = [index], set(root.uses & program.noises.keys())
        for group in [group for group in groups if group[1] & noises]:
            groups.remove(group)
            members, noises = sorted(members + group[0]), noises | group[1]
        groups.append((members, noises))
    for members, _ in sorted(groups):
        roots = tuple(program.motion[index] for index in members)
        yield tuple(index for index in members if index < len(program.states)), roots


def _factors(scope: Scope) -> Iterator[Factor]:
    program = scope.program
    for states, roots in independent_moves(program):
        factor = program.cache.get((Factor, states)) or _factor(scope, states, roots)
        if program.is_dated and DATE not in program.axes_of(*roots):
            program.cache[Factor, states] = factor
        yield factor


def _product(factors: Sequence[Factor], keys: Sequence[Array]) -> Lottery:
    lottery = factors[0].rows(keys[0])
    for factor, own in zip(factors[1:], keys[1:], strict=True):
        lottery = lottery.times(factor.rows(own), factor.width)
    return lottery


def _stage_costs(factors: Sequence[Factor]) -> Iterator[float]:
    for at, factor in enumerate(factors):
        around = math.prod([f.size for f in factors[:at]] + [f.width for f in factors[at + 1 :]])
        yield (
            float(around * (len(factor.lottery.targets) + factor.size)) if factor.lottery else 0.0
        )


def _merged_if_cheaper(factors: list[Factor], shape: tuple[int, ...]) -> list[Factor]:
    """Factor by factor, every combination of keys is worked out. That is a waste if few occur."""
    lengths = math.prod(len(f.lottery.targets) / f.size for f in factors if f.lottery)
    if len(factors) < 2 or sum(_stage_costs(factors)) <= 2 * math.prod(shape) * (1 + lengths):
        return factors
    keys, firsts = distinct([factor.keys for factor in factors], shape)
    if len(firsts) * lengths > 5 * budget.ENTRIES:
        raise budget.TooLarge
    lottery = _product(factors, [broadcast_flat(factor.keys, shape)[firsts] for factor in factors])
    states = tuple(state for factor in factors for state in factor.states)
    return [Factor(states, math.prod(factor.width for factor in factors), keys, lottery)]


@kernel
def _along(start: int, stop: int, lottery: Lottery, source: Array, out: Array) -> None:
    """Apply the lottery along the middle axis, for some of (first axis, row)."""
    rows, inner = out.shape[1], out.shape[2]
    for line in range(start, stop):
        outer, row = line // rows, line % rows
        means, given = out[outer, row], source[outer]
        if inner == 1:
            means[0] = row_mean(lottery, row, given[:, 0])
            continue
        for i in range(inner):
            means[i] = 0.0
        for entry in range(lottery.starts[row], lottery.starts[row + 1]):
            weight, values = lottery.weights[entry], given[lottery.targets[entry]]
            for i in range(inner):
                means[i] += weight * values[i]


def _applied(lottery: Lottery, source: Array) -> Array:
    out = np.empty((len(source), lottery.rows, source.shape[2]))
    cost = len(source) * len(lottery.targets) * (1 + 0.2 * source.shape[2])
    run_on_threads(lambda a, b: _along(a, b, lottery, source, out), len(out) * lottery.rows, cost)
    return out


class Transitions:
    """Raises `TooLarge` where the keys are too many to list."""

    def __init__(self, scope: Scope) -> None:
        program = scope.program
        whole = program.is_plain or not program.motion
        factors = [_whole(scope)] if whole else list(_factors(scope))
        shape = joint_shape(*(factor.keys for factor in factors))
        self._chains = program.space.shocks.markov_states
        if (
            size_of(program, program.axes_of(*program.motion).difference(program.noises))
            > budget.ENTRIES
        ):
            raise budget.TooLarge
        self.beyond = reduce(np.logical_or, [factor.beyond for factor in factors])
        self.faulty: Array | None = None
        if faults := [factor.faulty for factor in factors if factor.faulty is not None]:
            goes_on = [f.lottery.lengths[f.keys] > 0 for f in factors if f.lottery]
            self.faulty = reduce(np.logical_and, goes_on, reduce(np.logical_or, faults))
        self.outcomes = math.prod(int(f.lottery.lengths.max()) or 1 for f in factors if f.lottery)
        self.terms = sum(factor.terms for factor in factors)
        self.factors = factors = _merged_if_cheaper(factors, shape)
        self.count = math.prod(factor.size for factor in factors)
        self.cost = self._chains * sum(_stage_costs(factors))
        if self._chains * self.count > max(5 * budget.ENTRIES, program.space.shocks.post_states):
            raise budget.TooLarge
        keys = np.zeros((), np.int64)
        for factor in factors:
            keys = keys * factor.size + factor.keys
        self.keys = table_of(program, np.asarray(keys, np.uint32))
        order = [state for factor in factors for state in factor.states]
        sizes = [len(grid) for grid in program.grids]
        self._points: Array | None = None  # in the factors' order, where that is not the states'
        if order != sorted(order):
            self._points = np.arange(math.prod(sizes)).reshape(sizes).transpose(order).ravel()

    @property
    def is_certain(self) -> bool:
        """Whether a key is itself the grid point that it leads to."""
        return self._points is None and not any(factor.lottery for factor in self.factors)

    def expect(self, h: Array) -> Array:
        """By Markov state and key."""
        values, outer = h.reshape(self._chains, -1), self._chains
        values = values if self._points is None else values.take(self._points, axis=1)
        for factor in self.factors:
            if factor.lottery:
                values = _applied(factor.lottery, values.reshape(outer, factor.width, -1))
            outer *= factor.size
        return values.reshape(self._chains, -1)

    @cached_property
    def _transposes(self) -> list[Lottery | None]:
        return [
            f.lottery and Lottery.from_sparse(f.lottery.sparse(f.width).T) for f in self.factors
        ]

    def push(self, mass: Array) -> Array:
        """The transpose of `expect`."""
        inner = 1
        for factor, transpose in zip(self.factors[::-1], self._transposes[::-1], strict=True):
            if transpose:
                mass = _applied(transpose, mass.reshape(-1, factor.size, inner))
            inner *= factor.width
        mass = mass.reshape(self._chains, -1)
        return (mass if self._points is None else mass[:, np.argsort(self._points)]).ravel()

    def lottery(self, keys: Array) -> Lottery:
        """Over the grid points."""
        own = np.unravel_index(keys, [factor.size for factor in self.factors])
        starts, targets, weights = lottery = _product(self.factors, own)
        return (
            lottery if self._points is None else Lottery.of(starts, self._points[targets], weights)
        )
