"""Random draws of the noise along a simulated path.

A path is drawn from the transition probabilities, in which the noise has been summed out. To report
a formula that uses noise, the noise is drawn afterwards, given the state that the path moved to.
By Bayes' rule an outcome then has a probability proportional to

    P(outcome | state, action) P(next state | state, action, outcome),

so that noise and path have their true joint distribution, and always agree with each other.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.factors import destinations, independent_moves
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.noise import UNDRAWN, Draws, distinct
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array

# In place of a next grid point: the process ended, or the path stops before it shows the move.
ENDED = -1
UNSEEN = -2

# Far above the streams of the shocks, so that a seed's noise is independent of its shocks.
_FIRST_STREAM = 1000
# Each part of a formula is an array this long, so this bounds the scratch memory.
_STEPS_AT_ONCE = 2**18


class Steps(NamedTuple):
    """Some periods of simulated paths. Every array is shaped (steps,)."""

    dates: Array
    states: Array
    actions: Array
    next_points: Array  # a flat grid point, ENDED or UNSEEN

    def take(self, rows: Array | slice) -> "Steps":
        return Steps(*(array[rows] for array in self))


def sample_formulas(
    program: Program, formulas: Sequence[Node], steps: Steps, seed: int
) -> list[Array]:
    """Return each formula's value at each step, under one draw of the noise for each step."""
    count = len(steps.states)
    used = program.axes_of(*formulas)
    uniforms = {
        name: np.random.default_rng([_FIRST_STREAM + number, seed]).random(count)
        for number, name in enumerate(program.noises)
    }
    values = [np.empty(count) for _ in formulas]
    steps_at_once = _STEPS_AT_ONCE
    first = 0
    while first < count:
        block = slice(first, min(count, first + steps_at_once))
        block_uniforms = {name: numbers[block] for name, numbers in uniforms.items()}
        try:
            outcomes = _draw_noise(program, used, steps.take(block), block_uniforms)
        except budget.TooLarge:
            # Fewer steps visit fewer state-action pairs, and so have fewer outcomes to list.
            if block.stop - first == 1:
                raise
            steps_at_once = max(1, (block.stop - first) // 4)
            continue
        places = _places(program, steps.take(block)) | outcomes
        for array, block_values in zip(values, _evaluate(program, formulas, places), strict=True):
            array[block] = block_values
        first = block.stop
    return values


def _distinct_places(
    places: Mapping[str, Array], axes: frozenset[str]
) -> tuple[Array, dict[str, Array]]:
    """Return the number of each step's place along these axes, and the distinct places."""
    columns = [index for name, index in places.items() if name in axes]
    case_of_step, first_steps = distinct(columns or [np.zeros(())], places[DATE].shape)
    return case_of_step, {name: index[first_steps] for name, index in places.items()}


def _evaluate(program: Program, formulas: Sequence[Node], places: dict[str, Array]) -> list[Array]:
    """Return each formula at each step. `places` includes the outcome of each noise."""
    axes = program.axes_of(*formulas)
    case_of_step, cases = _distinct_places(places, axes)
    case_count = len(cases[DATE])
    # A noise whose distribution varies has all its outcomes computed at every place.
    varying = [name for name, noise in program.noises.items() if noise.keys and name in axes]
    widest = max((program.sizes[name] for name in varying), default=1)
    by_case = [np.empty(case_count) for _ in formulas]
    for block in _blocks(case_count, widest):
        scope = Scope(program, 0, {name: index[block] for name, index in cases.items()})
        for array, value in zip(by_case, scope(formulas), strict=True):
            array[block] = value.number
    return [array[case_of_step] for array in by_case]


def _blocks(count: int, width: int) -> Iterator[slice]:
    """Yield slices of `count` rows, few enough that a table of this width stays small."""
    rows_at_once = max(1, budget.AT_ONCE // width)
    for first in range(0, count, rows_at_once):
        yield slice(first, min(count, first + rows_at_once))


def _places(program: Program, steps: Steps) -> dict[str, Array]:
    places = program.places(program.space.indices(steps.states), steps.actions)
    return places | {DATE: steps.dates}


def _draw_noise(
    program: Program, used: frozenset[str], steps: Steps, uniforms: Mapping[str, Array]
) -> dict[str, Array]:
    """Return, for each noise that is `used`, the number of its outcome at each step."""
    outcomes = {name: np.full(len(steps.states), UNDRAWN) for name in program.noises}
    for states, moves in independent_moves(program):
        if used.isdisjoint(program.axes_of(*moves) & program.noises.keys()):
            continue
        observed = _observed_points(program, states, len(moves) > len(states), steps.next_points)
        (rows,) = np.nonzero(observed != UNSEEN)
        if len(rows) == 0:
            continue
        draws = Scope(program, 0, _places(program, steps.take(rows))).draws(moves)
        arrivals = _arrivals(program, states, draws)
        keys = broadcast_flat(draws.keys, rows.shape)
        for turn, name in enumerate(draws.noises):
            stage = draws.stages[turn]
            entries = _draw_entries(
                stage, arrivals[turn], keys, observed[rows], uniforms[name][rows]
            )
            outcomes[name][rows] = draws.outcomes[turn][entries]
            keys = stage.targets[entries]

    # What is left had no effect on any move that the path shows, so it is drawn freely. In the
    # order in which they are written, each noise comes after any that it depends on.
    used_noises = [name for name in program.noises if name in used]
    for name in used_noises:
        (rows,) = np.nonzero(outcomes[name] == UNDRAWN)
        if len(rows):
            places = _places(program, steps.take(rows))
            for earlier in program.noises[name].earlier_noises:
                places[earlier] = outcomes[earlier][rows]
            outcomes[name][rows] = _draw_freely(program, name, places, uniforms[name][rows])
    return {name: outcomes[name] for name in used_noises}


def _point_count(program: Program, states: Sequence[int]) -> int:
    return math.prod(len(program.grids[state]) for state in states)


def _observed_points(
    program: Program, states: Sequence[int], has_ending: bool, next_points: Array
) -> Array:
    """Return where some of the states moved, as a point of the product of their grids.

    An ending counts as one more point, after the last, if these moves decide it. Otherwise it
    hides the move, which is then UNSEEN.
    """
    sizes = [len(grid) for grid in program.grids]
    points = np.zeros(len(next_points), np.int64)
    for state in states:
        index = next_points // math.prod(sizes[state + 1 :]) % sizes[state]
        points = points * sizes[state] + index
    points[next_points < 0] = UNSEEN
    if has_ending:
        points[next_points == ENDED] = _point_count(program, states)
    return points


def _arrivals(program: Program, states: Sequence[int], draws: Draws) -> list[Lottery]:
    """Return, for each stage, the lottery from the keys after it to the observed points."""
    ending = _point_count(program, states)
    targets, weights, _ = destinations(program, states, draws.values, np.ones(draws.size))
    if len(draws.values) > len(states):
        survival = broadcast_flat(draws.values[-1].number, (draws.size,))
        targets = np.broadcast_to(targets, weights.shape)
        targets = np.column_stack([targets, np.full(draws.size, ending)])
        weights = np.column_stack([weights, 1 - survival])
    arrivals = [Lottery.from_table(targets, weights)]
    for stage in reversed(draws.stages[1:]):
        arrivals.append(stage.then(arrivals[-1], ending + 1))
    return arrivals[::-1]


def _draw_entries(
    stage: Lottery, arrival: Lottery, keys: Array, points: Array, uniforms: Array
) -> Array:
    """Return an entry of `stage` for each step, drawn from its key's row given its point."""
    # Steps with the same key and point share their probabilities, which are computed once.
    case_of_step, first_steps = distinct([keys, points], keys.shape)
    case_points = points[first_steps]
    starts = stage.starts[keys[first_steps]].astype(np.int64)
    lengths = stage.lengths[keys[first_steps]]
    positions = np.arange(lengths.max())
    arrival_probability = _ProbabilityTable(arrival, int(case_points.max()) + 1)

    def posterior(cases: slice) -> Array:
        is_entry = positions < lengths[cases, None]
        entries = np.where(is_entry, starts[cases, None] + positions, 0)
        prior = np.where(is_entry, stage.weights[entries], 0.0)
        weights = prior * arrival_probability.at(stage.targets[entries], case_points[cases, None])
        # Rounding can let a path take a step of negligible probability that no outcome explains.
        is_unexplained = weights.sum(axis=1) == 0
        weights[is_unexplained] = prior[is_unexplained]
        return np.asarray(weights)

    drawn = _draw_columns(posterior, len(positions), case_of_step, uniforms)
    return np.asarray(starts[case_of_step] + drawn)


class _ProbabilityTable:
    """A lottery whose probabilities can be looked up by row and target."""

    def __init__(self, lottery: Lottery, target_count: int) -> None:
        self._width = max(target_count, int(lottery.targets.max(initial=0)) + 1)
        cells = np.arange(lottery.rows).repeat(lottery.lengths) * self._width + lottery.targets
        order = np.argsort(cells)
        self._cells = cells[order]
        self._weights = lottery.weights[order]

    def at(self, rows: Array, targets: Array) -> Array:
        """Return the probability that each of `rows` leads to its target. The two broadcast."""
        wanted = rows.astype(np.int64) * self._width + targets
        nearest = np.minimum(np.searchsorted(self._cells, wanted), len(self._cells) - 1)
        return np.where(self._cells[nearest] == wanted, self._weights[nearest], 0.0)


def _draw_freely(program: Program, noise: str, places: dict[str, Array], uniforms: Array) -> Array:
    """Return an outcome of a noise for each step, drawn from the noise's own distribution.

    `places` has each step's place, including the outcomes of the noises that this one depends on.
    """
    probability = program.chance(noise)
    size = program.sizes[noise]
    case_of_step, cases = _distinct_places(places, program.axes_of(probability))

    def prior(block: slice) -> Array:
        in_block = {name: index[block, None] for name, index in cases.items()}
        in_block[noise] = np.arange(size)[None, :]
        # If only the values vary, as a normal's do with its mean, all the cases get one row.
        rows = Scope(program, 0, in_block).number(probability)
        return np.broadcast_to(rows, (block.stop - block.start, size))

    return _draw_columns(prior, size, case_of_step, uniforms)


def _draw_columns(
    weights_of: Callable[[slice], Array], width: int, case_of_step: Array, uniforms: Array
) -> Array:
    """Draw a column for each step, with probabilities in proportion to its case's row of weights.

    `weights_of` gives the rows of some cases, shaped (cases, width).
    """
    columns = np.empty(len(uniforms), np.int64)
    for cases in _blocks(int(case_of_step.max()) + 1, width):
        cumulative = np.cumsum(weights_of(cases), axis=1)
        cumulative /= cumulative[:, -1:]
        (steps,) = np.nonzero((case_of_step >= cases.start) & (case_of_step < cases.stop))
        columns[steps] = _first_above(
            cumulative, case_of_step[steps] - cases.start, uniforms[steps]
        )
    return columns


def _first_above(cumulative: Array, rows: Array, uniforms: Array) -> Array:
    """Return the first column of each row that exceeds its uniform, by bisecting all at once."""
    width = cumulative.shape[1]
    entries = cumulative.ravel()
    row_starts = rows.astype(np.int64) * width
    low = row_starts.copy()
    remaining = width  # the answer lies in the `remaining` entries from `low` on
    while remaining > 1:
        half = remaining // 2
        low += np.where(entries[low + (half - 1)] <= uniforms, half, 0)
        remaining -= half
    return np.asarray(low - row_starts)
