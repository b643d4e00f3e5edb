"""Expectations over where a model's formulas lead, without going through every pair.

`factors` finds the lotteries of each group of states that move independently. A pair's *key* here
is the combination of its keys in all the factors. Expectations are taken once for each key, and one
factor at a time, which is much cheaper than over their product.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.dated_factors import factor_on_date, mixed_factor
from mdpcli.engine.formulas.factors import (
    ALLOWANCE,
    Factor,
    factor_without_shortcuts,
    independent_moves,
)
from mdpcli.engine.formulas.interpreter import broadcast_flat, joint_shape
from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import axes_in
from mdpcli.engine.formulas.unlisted_lottery import UnlistedLottery
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.lottery_products import multiply_along, time_to_multiply
from mdpcli.engine.runtime import Array


class Transitions:
    """The moves of a program on one date. Making them raises `TooLarge` if the keys are too many.

    Attributes:
        factors: The factors, which have been merged into one if that is cheaper.
        key_count: The number of keys.
        beyond: An array on the mesh that marks where a move may go beyond a grid's ends.
        faulty: An array on the mesh that marks the faulty moves, or None if there are none.
        outcomes: The most grid points that one pair can lead to.
        terms: The number of terms that were added to make one probability.
        cost: The rough time that `expect` takes, in nanoseconds.
    """

    def __init__(self, scope: Scope) -> None:
        program = scope.program
        self._markov_states = program.space.shocks.markov_states
        factors = _factors_of(scope)
        _require_room_for_keys(program, factors)

        self.outcomes = math.prod(factor.longest_row for factor in factors)
        self.terms = sum(factor.terms for factor in factors)
        self.beyond = reduce(np.logical_or, [factor.beyond for factor in factors])
        self.faulty = _faulty_pairs(factors)

        self.factors = [_merged(factors)] if _is_cheaper_merged(factors) else factors
        self.cost = _time_in_turn(self.factors, self._markov_states)
        self.key_count = math.prod(factor.key_count for factor in self.factors)
        most = max(ALLOWANCE * budget.ENTRIES, program.space.shocks.post_states)
        if self._markov_states * self.key_count > most:
            raise budget.TooLarge

        # The grid points in the factors' order of states, or None if that is the model's order.
        self._points: Array | None = None
        order = [state for factor in self.factors for state in factor.states]
        if order != sorted(order):
            sizes = [len(grid) for grid in program.grids]
            self._points = np.arange(math.prod(sizes)).reshape(sizes).transpose(order).ravel()

    @cached_property
    def key_parts(self) -> list[Array]:
        """Arrays on the mesh, one for each factor, whose sum is each pair's key."""
        parts = []
        stride = self.key_count
        for factor in self.factors:
            stride //= factor.key_count
            parts.append(stride * factor.keys.astype(np.int64))
        return parts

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
                if isinstance(factor.lottery, UnlistedLottery):
                    values = factor.lottery.multiply_along(values)
                else:
                    values = multiply_along(factor.lottery, values)
            earlier_size *= factor.key_count
        return values.reshape(self._markov_states, -1)

    def push(self, mass: Array) -> Array:
        """Move mass from (Markov states, keys) to the post-decision states (post_states,)."""
        later_size = 1
        for factor, transpose in zip(self.factors[::-1], self._transposes[::-1], strict=True):
            mass = mass.reshape(-1, factor.key_count, later_size)
            if transpose is not None:
                mass = multiply_along(transpose, mass)
            elif factor.lottery is not None:  # it is unlisted, so list only the rows that are used
                used = np.flatnonzero(mass.any(axis=(0, 2)))
                mass = multiply_along(_transposed(factor.rows(used), factor), mass[:, used])
            later_size *= factor.point_count
        if self._points is not None:
            mass = mass.reshape(self._markov_states, -1)[:, np.argsort(self._points)]
        return mass.ravel()

    @cached_property
    def _transposes(self) -> list[Lottery | None]:
        """The transpose of each factor's lottery, or None if it has no listed one."""
        return [
            _transposed(factor.lottery, factor) if isinstance(factor.lottery, Lottery) else None
            for factor in self.factors
        ]

    def lottery(self, keys: Array) -> Lottery:
        """Return the lottery over grid points that has a row for each of these keys."""
        keys_by_factor = np.unravel_index(keys, [factor.key_count for factor in self.factors])
        lottery = _joint_lottery(self.factors, keys_by_factor)
        if self._points is None:
            return lottery
        return Lottery.of(lottery.starts, self._points[lottery.targets], lottery.weights)


def _transposed(rows: Lottery, factor: Factor) -> Lottery:
    """Return the transpose of some rows of a factor's lottery."""
    return Lottery.from_sparse(rows.sparse(factor.point_count).T)


def _factors_of(scope: Scope) -> list[Factor]:
    program = scope.program
    if program.is_plain or not program.motion:
        return [factor_without_shortcuts(scope)]

    def separate_factors() -> list[Factor]:
        return [factor_on_date(scope, *group) for group in independent_moves(program)]

    if DATE not in program.axes_of(*program.motion):
        return separate_factors()
    # If the factors would have to be merged on every date, one mixture of them all is quicker.
    if _is_cheaper_merged not in program.cache:
        program.cache[_is_cheaper_merged] = _is_cheaper_merged(separate_factors())
    if program.cache[_is_cheaper_merged]:
        whole = mixed_factor(scope, tuple(range(len(program.states))), program.motion)
        if whole is not None:
            return [whole]
    return separate_factors()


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
            listed = factor.lottery
            if isinstance(listed, UnlistedLottery):
                listed = listed.take(np.arange(factor.key_count))
            faulty = faulty & (listed.lengths[factor.keys] > 0)
    return np.asarray(faulty)


def _joint_lottery(factors: Sequence[Factor], keys: Sequence[Array]) -> Lottery:
    """Return the lottery over all the factors' points, given each row's key in each factor."""
    lottery = factors[0].rows(keys[0])
    for factor, its_keys in zip(factors[1:], keys[1:], strict=True):
        lottery = lottery.times(factor.rows(its_keys), factor.point_count)
    return lottery


def _products_in_turn(factors: Sequence[Factor]) -> Iterator[tuple[Factor, int, int]]:
    """Yield each factor that has a lottery to apply, with the sizes before and after its axis."""
    for turn, factor in enumerate(factors):
        if factor.lottery is not None:
            earlier_size = math.prod(other.key_count for other in factors[:turn])
            later_size = math.prod(other.point_count for other in factors[turn + 1 :])
            yield factor, earlier_size, later_size


def _time_in_turn(factors: Sequence[Factor], markov_states: int) -> float:
    """Return the rough time for an expectation, one factor at a time, in nanoseconds."""
    time = 0.0
    for factor, earlier_size, later_size in _products_in_turn(factors):
        if isinstance(factor.lottery, UnlistedLottery):
            time += factor.lottery.time_to_multiply(markov_states * earlier_size, later_size)
        elif factor.lottery is not None:
            time += time_to_multiply(factor.lottery, markov_states * earlier_size, later_size)
    return time


def _mean_row_length(factors: Sequence[Factor]) -> float:
    """Return the mean number of entries in a row of the factors' joint lottery."""
    return math.prod(factor.entry_count / factor.key_count for factor in factors)


def _is_cheaper_merged(factors: Sequence[Factor]) -> bool:
    """Return whether few of the combinations of the factors' keys occur.

    Taken one factor at a time, an expectation is computed for every combination.
    """
    if len(factors) == 1:
        return False
    place_count = math.prod(joint_shape(*(factor.keys for factor in factors)))
    operations_if_merged = place_count * (1 + _mean_row_length(factors))
    operations_in_turn = sum(
        earlier_size * later_size * (factor.entry_count + factor.key_count)
        for factor, earlier_size, later_size in _products_in_turn(factors)
    )
    return operations_in_turn > 2 * operations_if_merged


def _merged(factors: Sequence[Factor]) -> Factor:
    """Return one factor, with a key for each combination of the factors' keys that occurs."""
    shape = joint_shape(*(factor.keys for factor in factors))
    if math.prod(shape) > budget.ENTRIES:
        raise budget.TooLarge
    keys, first_places = distinct([factor.keys for factor in factors], shape)
    if len(first_places) * _mean_row_length(factors) > ALLOWANCE * budget.ENTRIES:
        raise budget.TooLarge
    keys_by_factor = [broadcast_flat(factor.keys, shape)[first_places] for factor in factors]
    return Factor(
        states=tuple(state for factor in factors for state in factor.states),
        point_count=math.prod(factor.point_count for factor in factors),
        keys=keys,
        lottery=_joint_lottery(factors, keys_by_factor),
    )
