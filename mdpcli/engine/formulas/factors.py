"""Finding where a model's formulas lead, for one group of states at a time.

States whose next values share no noise move independently, so they form separate *factors*. Many
state-action pairs lead to the same lottery over a factor's grid points. Each distinct lottery has a
number, its *key*.

A move is *faulty* if a next value is NaN, or if `ends` is not a probability.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpolation import corners, is_beyond
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, joint_shape
from mdpcli.engine.formulas.noise import Draws, settled_parts
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.unlisted_lottery import UnlistedLottery
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array

# A lottery, or the expected values by key, may have this many times `budget.ENTRIES` entries. There
# are only one or two of these arrays, whereas a formula can have many tables.
ALLOWANCE = 5


class Factor(NamedTuple):
    """The move of some states that are independent of the others."""

    states: tuple[int, ...]  # their indices in `program.states`
    point_count: int  # the number of points in the product of their grids
    keys: Array  # on the mesh
    # From keys to those points. It is None if each key is itself the point.
    lottery: Lottery | UnlistedLottery | None
    terms: int = 0  # the number of terms that were added to make a probability
    faulty: Array | None = None  # on the mesh; None if no move is faulty
    beyond: Array = np.ones((), bool)  # on the mesh: where a move may go beyond a grid's ends

    @property
    def key_count(self) -> int:
        return self.point_count if self.lottery is None else self.lottery.rows

    @property
    def longest_row(self) -> int:
        """The most points that one key can lead to."""
        if self.lottery is None:
            return 1
        if isinstance(self.lottery, UnlistedLottery):
            return self.lottery.longest_row
        return max(1, int(self.lottery.lengths.max()))

    @property
    def entry_count(self) -> int:
        """The number of entries in its lottery, or a bound on that if it is not listed."""
        if isinstance(self.lottery, Lottery):
            return len(self.lottery.targets)
        return self.key_count * self.longest_row

    @property
    def largest_row_sum(self) -> float:
        """The most that the weights of one key add up to."""
        if self.lottery is None:
            return 1.0
        if isinstance(self.lottery, UnlistedLottery):
            return self.lottery.largest_row_sum
        return float(self.lottery.expect(np.ones(self.point_count)).max())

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

    A *place* is a state-action pair, as far as the moves depend on it. Each place has a row, and
    the rows come a few at a time. This takes no shortcut: a row has an entry for each combination
    of the noises in turn, unless `merged` lets equal targets be added up.
    """
    program = scope.program
    point_count = program.space.shocks.points
    every_state = range(len(program.states))
    for values, probability in scope.jointly(program.motion):
        targets, weights, faulty_mass = destinations(program, every_state, values, probability)
        place_count = len(probability)
        shape = joint_shape(targets, weights)
        targets = broadcast_flat(targets, shape).reshape(place_count, -1)
        weights = broadcast_flat(weights, shape).reshape(place_count, -1)
        if merged and targets.shape[1] > point_count:
            cells = (targets + point_count * np.arange(place_count)[:, None]).ravel()
            weights = np.bincount(cells, weights.ravel(), place_count * point_count).reshape(
                place_count, -1
            )
            targets = np.arange(point_count)
        is_faulty = np.asarray(faulty_mass.reshape(place_count, -1).any(axis=1))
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


def factor_without_shortcuts(scope: Scope) -> Factor:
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


def factor_of(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> Factor:
    """Return the factor for some states. `formulas` are as `independent_moves` gives them."""
    program = scope.program
    # NumPy computes each part that holds no noise, and the keys then vary with all of them.
    parts = settled_parts(formulas, program.noises)
    largest_part = max((program.size(program.axes_of(part)) for part in parts), default=1)
    key_entries = program.size(program.axes_of(*parts))
    if largest_part > budget.MAX_INTERPRETED_ENTRIES or key_entries > budget.ENTRIES:
        raise budget.TooLarge
    draws = scope.draws(formulas)
    lottery, faulty_mass = lottery_of(program, states, draws, ALLOWANCE * budget.ENTRIES)

    is_outside = np.zeros((), bool)
    for state, move in zip(states, draws.values, strict=False):
        is_outside = is_outside | is_beyond(program.grids[state], move)
    factor = Factor(
        states=states,
        point_count=math.prod(len(program.grids[state]) for state in states),
        keys=draws.keys,
        lottery=lottery,
        terms=sum(int(stage.lengths.max(initial=0)) for stage in draws.stages),
        faulty=draws.mean(faulty_mass) > 0 if faulty_mass.any() else None,
        beyond=draws.mean(is_outside) > 0 if is_outside.any() else np.zeros((), bool),
    )
    if lottery.is_certain:
        return factor._replace(keys=lottery.targets.astype(np.int32)[draws.keys], lottery=None)
    return factor


def lottery_of(
    program: Program, states: Sequence[int], draws: Draws, max_entries: float
) -> tuple[Lottery, Array]:
    """Return the lottery from the first keys of some moves' draws to those states' grid points.

    Also return an array over the last keys that is above 0 where the move is faulty.
    Raise `TooLarge` if the lottery may have more than `max_entries`.
    """
    point_count = math.prod(len(program.grids[state]) for state in states)
    # Each stage is the lottery for drawing one noise. Start from the grid points that the final
    # outcomes lead to, and work back through the stages to the first keys.
    targets, weights, faulty_mass = destinations(program, states, draws.values, np.ones(draws.size))
    lottery = Lottery.from_table(targets, weights)
    for stage in reversed(draws.stages):
        if min(stage.rows * point_count, lottery.lengths[stage.targets].sum()) > max_entries:
            raise budget.TooLarge
        lottery = stage.then(lottery, point_count)
    return lottery, faulty_mass
