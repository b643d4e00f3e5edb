"""Where a model's formulas lead, and expectations over that, without going through every pair.

Many state-action pairs lead to the same lottery over next states. Each distinct lottery has a
number, its *key*, and expectations are taken once for each key.

States whose next values share no noise move independently, so they form separate *factors*. A
pair has a key in each factor, and its key in the whole is the combination of those. Expectations
are then taken one factor at a time, which is much cheaper than over their product.

A move is *faulty* if a next value is NaN, or if `ends` is not a probability.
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
from mdpcli.engine.formulas.tabulation import axes_in
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.lottery_products import multiply_along, time_to_multiply
from mdpcli.engine.runtime import Array

# A lottery, or the expected values by key, may have this many times `budget.ENTRIES` entries. There
# are only one or two of these arrays, whereas a formula can have many tables.
_ALLOWANCE = 5


class Factor(NamedTuple):
    """The move of some states that are independent of the others."""

    states: tuple[int, ...]  # their indices in `program.states`
    point_count: int  # the number of points in the product of their grids
    keys: Array  # on the mesh
    lottery: Lottery | None  # from keys to those points; None if each key is itself the point
    terms: int = 0  # the number of terms that were added to make a probability
    faulty: Array | None = None  # on the mesh; None if no move is faulty
    beyond: Array = np.ones((), bool)  # on the mesh: False where no move goes beyond a grid

    @property
    def key_count(self) -> int:
        return self.point_count if self.lottery is None else self.lottery.rows

    def rows(self, keys: Array) -> Lottery:
        """Return the lottery that has a row for each of these keys."""
        return Lottery.certain(keys) if self.lottery is None else self.lottery.take(keys)


class Destinations(NamedTuple):
    """Where some outcomes lead. The last dimension is for the grid points around a next state."""

    targets: Array
    weights: Array
    faulty_mass: Array  # the mass of each outcome that is faulty, and 0 for the others


def destinations(
    program: Program, states: Sequence[int], values: Sequence[Value], mass: Array
) -> Destinations:
    """Divide the mass of some outcomes among the points of the product of some states' grids.

    `values` holds those states' next values, and then the probability of surviving if these
    outcomes decide it.
    """
    moves = values[: len(states)]
    is_faulty = np.zeros((), bool)
    if len(values) > len(states):
        survival = values[-1].number
        is_faulty = np.isnan(survival)
        mass = mass * np.where(is_faulty, 1.0, survival)
    for move in moves:
        is_faulty = is_faulty | np.isnan(move.number)
    targets, weights = corners([program.grids[state] for state in states], moves, mass)
    return Destinations(targets, weights, mass * is_faulty)


def every_outcome(scope: Scope, merged: bool) -> Iterator[tuple[Lottery, Array]]:
    """Yield the lotteries over grid points at the scope's places, and which of them are faulty.

    This takes no shortcut, and yields a piece of `scope.shape_of(motion)` at a time. A row has an
    entry for each combination of the noises in turn, unless `merged` lets equal targets be added.
    """
    program = scope.program
    point_count = program.space.shocks.points
    every_state = range(len(program.states))
    for values, probability in scope.jointly(program.motion):
        targets, weights, faulty_mass = destinations(program, every_state, values, probability)
        count = len(probability)
        shape = joint_shape(targets, weights)
        targets = broadcast_flat(targets, shape).reshape(count, -1)
        weights = broadcast_flat(weights, shape).reshape(count, -1)
        if merged and targets.shape[1] > point_count:
            cells = (targets + point_count * np.arange(count)[:, None]).ravel()
            weights = np.bincount(cells, weights.ravel(), count * point_count).reshape(count, -1)
            targets = np.arange(point_count)
        is_faulty = np.asarray(faulty_mass.reshape(count, -1).any(axis=1))
        yield Lottery.from_table(targets, weights), is_faulty


def independent_moves(program: Program) -> Iterator[tuple[tuple[int, ...], tuple[Node, ...]]]:
    """Yield the groups of moves that share no noise with another group.

    Each has the indices of its states, and their formulas followed by survival if that is in it.
    """
    motion = program.motion
    noises_by_group: dict[tuple[int, ...], frozenset[str]] = {}
    for index, formula in enumerate(motion):
        members = [index]
        noises = formula.uses.intersection(program.noises)
        for group, its_noises in list(noises_by_group.items()):
            if not noises.isdisjoint(its_noises):
                members += group
                noises |= noises_by_group.pop(group)
        noises_by_group[tuple(sorted(members))] = noises
    for group in sorted(noises_by_group):
        states = tuple(index for index in group if index < len(program.states))
        yield states, tuple(motion[index] for index in group)


class Transitions:
    """The moves of a program on one date. Making them raises `TooLarge` if the keys are too many.

    Attributes:
        key_parts: Arrays on the mesh, one for each factor, whose sum is each pair's key.
        key_count: The number of keys.
        beyond: An array on the mesh that is False where no move goes beyond a grid.
        faulty: An array on the mesh that marks the faulty moves, or None if there are none.
        outcomes: The most grid points that one pair can lead to.
        terms: The number of terms that were added to make one probability.
        cost: The rough time that `expect` takes, in nanoseconds.
    """

    def __init__(self, scope: Scope) -> None:
        program = scope.program
        self._markov_states = program.space.shocks.markov_states
        if program.is_plain or not program.motion:
            factors = [_factor_without_shortcuts(scope)]
        else:
            factors = [_cached_factor(scope, *group) for group in independent_moves(program)]
        _require_room_for_keys(program, factors)

        lotteries = [factor.lottery for factor in factors if factor.lottery is not None]
        self.outcomes = math.prod(max(1, int(lottery.lengths.max())) for lottery in lotteries)
        self.terms = sum(factor.terms for factor in factors)
        self.beyond = reduce(np.logical_or, [factor.beyond for factor in factors])
        self.faulty = _faulty_pairs(factors)

        self.factors = _merged_if_cheaper(factors)
        self.cost = _time_in_turn(self.factors, self._markov_states)
        self.key_count = math.prod(factor.key_count for factor in self.factors)
        most = max(_ALLOWANCE * budget.ENTRIES, program.space.shocks.post_states)
        if self._markov_states * self.key_count > most:
            raise budget.TooLarge
        self.key_parts = []
        stride = self.key_count
        for factor in self.factors:
            stride //= factor.key_count
            self.key_parts.append(stride * factor.keys.astype(np.int64))

        # The grid points in the factors' order of states, or None if that is the model's order.
        self._points: Array | None = None
        order = [state for factor in self.factors for state in factor.states]
        if order != sorted(order):
            sizes = [len(grid) for grid in program.grids]
            self._points = np.arange(math.prod(sizes)).reshape(sizes).transpose(order).ravel()

    @property
    def is_certain(self) -> bool:
        """Whether each key is itself the grid point that it leads to."""
        return self._points is None and all(factor.lottery is None for factor in self.factors)

    def expect(self, h: Array) -> Array:
        """Return the mean of h (post_states,) under each key, shaped (Markov states, keys)."""
        values: Array = h.reshape(self._markov_states, -1)
        if self._points is not None:
            values = values.take(self._points, axis=1)
        earlier_size = self._markov_states
        for factor in self.factors:
            if factor.lottery is not None:
                values = values.reshape(earlier_size, factor.point_count, -1)
                values = multiply_along(factor.lottery, values)
            earlier_size *= factor.key_count
        return values.reshape(self._markov_states, -1)

    def push(self, mass: Array) -> Array:
        """Move mass from (Markov states, keys) to the post-decision states (post_states,)."""
        later_size = 1
        for factor, transpose in zip(self.factors[::-1], self._transposes[::-1], strict=True):
            if transpose is not None:
                mass = multiply_along(transpose, mass.reshape(-1, factor.key_count, later_size))
            later_size *= factor.point_count
        if self._points is not None:
            mass = mass.reshape(self._markov_states, -1)[:, np.argsort(self._points)]
        return mass.ravel()

    @cached_property
    def _transposes(self) -> list[Lottery | None]:
        return [
            None
            if factor.lottery is None
            else Lottery.from_sparse(factor.lottery.sparse(factor.point_count).T)
            for factor in self.factors
        ]

    def lottery(self, keys: Array) -> Lottery:
        """Return the lottery over grid points that has a row for each of these keys."""
        keys_by_factor = np.unravel_index(keys, [factor.key_count for factor in self.factors])
        lottery = _joint_lottery(self.factors, keys_by_factor)
        if self._points is None:
            return lottery
        return Lottery.of(lottery.starts, self._points[lottery.targets], lottery.weights)


def _factor_without_shortcuts(scope: Scope) -> Factor:
    """Return one factor for all the states, with a key for each place."""
    program = scope.program
    shape = scope.shape_of(program.motion)
    place_count = math.prod(shape)
    point_count = program.space.shocks.points
    outcome_count = program.size(program.axes_of(*program.motion).intersection(program.noises))
    longest_row = min(point_count, outcome_count * 2 ** len(program.states))
    if place_count * longest_row > budget.ENTRIES:
        raise budget.TooLarge
    lotteries, faults = zip(*every_outcome(scope, merged=True), strict=True)
    faulty = np.concatenate(faults).reshape(shape)
    return Factor(
        states=tuple(range(len(program.states))),
        point_count=point_count,
        keys=np.arange(place_count).reshape(shape),
        lottery=Lottery.stacked(lotteries),
        terms=outcome_count,
        faulty=faulty if faulty.any() else None,
    )


def _cached_factor(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> Factor:
    """Return the factor for some states, which is made only once if it is the same at all dates."""
    program = scope.program
    if not program.is_dated or DATE in program.axes_of(*formulas):
        return _factor(scope, states, formulas)
    if (Factor, states) not in program.cache:
        program.cache[Factor, states] = _factor(scope, states, formulas)
    factor: Factor = program.cache[Factor, states]
    return factor


def _factor(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> Factor:
    """Return the factor for some states. `formulas` are as `independent_moves` gives them."""
    program = scope.program
    axes_without_noise = program.axes_of(*settled_parts(formulas, program.noises))
    if program.size(axes_without_noise) > budget.MAX_INTERPRETED_ENTRIES:
        raise budget.TooLarge
    draws = scope.draws(formulas)
    point_count = math.prod(len(program.grids[state]) for state in states)

    # Start from where the last noise's outcomes lead, and put the draws before that one by one.
    targets, weights, faulty_mass = destinations(program, states, draws.values, np.ones(draws.size))
    lottery = Lottery.from_table(targets, weights)
    for stage in reversed(draws.stages):
        most_entries = min(stage.rows * point_count, lottery.lengths[stage.targets].sum())
        if most_entries > _ALLOWANCE * budget.ENTRIES:
            raise budget.TooLarge
        lottery = stage.then(lottery, point_count)

    is_outside = np.zeros((), bool)
    for state, move in zip(states, draws.values, strict=False):
        is_outside = is_outside | is_beyond(program.grids[state], move)
    factor = Factor(
        states=states,
        point_count=point_count,
        keys=draws.keys,
        lottery=lottery,
        terms=sum(int(stage.lengths.max(initial=0)) for stage in draws.stages),
        faulty=draws.mean(faulty_mass) > 0 if faulty_mass.any() else None,
        beyond=draws.mean(is_outside) > 0 if is_outside.any() else np.zeros((), bool),
    )
    if lottery.is_certain:
        return factor._replace(keys=lottery.targets.astype(np.int32)[draws.keys], lottery=None)
    return factor


def _require_room_for_keys(program: Program, factors: Sequence[Factor]) -> None:
    """Raise `TooLarge` unless the keys that vary with states or shocks fit in one table."""
    axes: frozenset[str] = frozenset()
    for factor in factors:
        its_axes = axes_in(program, factor.keys)
        if not its_axes <= program.action_names:
            axes |= its_axes
    if program.size(axes) > budget.ENTRIES:
        raise budget.TooLarge


def _faulty_pairs(factors: Sequence[Factor]) -> Array | None:
    """Return where some factor is faulty and the process is not certain to end, if anywhere."""
    faults = [factor.faulty for factor in factors if factor.faulty is not None]
    if not faults:
        return None
    faulty = reduce(np.logical_or, faults)
    for factor in factors:
        if factor.lottery is not None:
            faulty = faulty & (factor.lottery.lengths[factor.keys] > 0)
    return np.asarray(faulty)


def _joint_lottery(factors: Sequence[Factor], keys: Sequence[Array]) -> Lottery:
    """Return the lottery over all the factors' points, given each row's key in each factor."""
    lottery = factors[0].rows(keys[0])
    for factor, its_keys in zip(factors[1:], keys[1:], strict=True):
        lottery = lottery.times(factor.rows(its_keys), factor.point_count)
    return lottery


def _products_in_turn(factors: Sequence[Factor]) -> Iterator[tuple[Lottery, int, int]]:
    """Yield each lottery that an expectation applies, with the sizes before and after its axis."""
    for turn, factor in enumerate(factors):
        if factor.lottery is not None:
            earlier_size = math.prod(other.key_count for other in factors[:turn])
            later_size = math.prod(other.point_count for other in factors[turn + 1 :])
            yield factor.lottery, earlier_size, later_size


def _time_in_turn(factors: Sequence[Factor], markov_states: int) -> float:
    """Return the rough time for an expectation, one factor at a time, in nanoseconds."""
    return sum(
        time_to_multiply(lottery, markov_states * earlier_size, later_size)
        for lottery, earlier_size, later_size in _products_in_turn(factors)
    )


def _merged_if_cheaper(factors: list[Factor]) -> list[Factor]:
    """Merge the factors into one, if few of the combinations of their keys occur.

    Taken one factor at a time, an expectation is computed for every combination.
    """
    shape = joint_shape(*(factor.keys for factor in factors))
    mean_row_length = math.prod(
        len(factor.lottery.targets) / factor.key_count
        for factor in factors
        if factor.lottery is not None
    )
    operations_if_merged = math.prod(shape) * (1 + mean_row_length)
    operations_in_turn = sum(
        earlier_size * later_size * (len(lottery.targets) + lottery.rows)
        for lottery, earlier_size, later_size in _products_in_turn(factors)
    )
    if len(factors) == 1 or operations_in_turn <= 2 * operations_if_merged:
        return factors
    if math.prod(shape) > budget.ENTRIES:
        raise budget.TooLarge
    keys, first_places = distinct([factor.keys for factor in factors], shape)
    if len(first_places) * mean_row_length > _ALLOWANCE * budget.ENTRIES:
        raise budget.TooLarge
    keys_by_factor = [broadcast_flat(factor.keys, shape)[first_places] for factor in factors]
    merged = Factor(
        states=tuple(state for factor in factors for state in factor.states),
        point_count=math.prod(factor.point_count for factor in factors),
        keys=keys,
        lottery=_joint_lottery(factors, keys_by_factor),
    )
    return [merged]
