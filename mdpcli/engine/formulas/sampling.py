"""Random draws of the noise along a simulated path.

A path is drawn from the transition probabilities, in which the noise has been summed out. To report
a formula that uses noise, the noise is drawn afterwards, given the state that the path moved to.
By Bayes' rule an outcome then has a probability proportional to

    P(outcome | state, action) P(next state | state, action, outcome),

so that noise and path have their true joint distribution, and always agree with each other.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.motion import destinations, independent_moves
from mdpcli.engine.formulas.noise import UNDRAWN, Draws
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array

# In place of a next grid point: the process ended, or the path stops before it shows the move.
ENDED = -1
UNSEEN = -2

# Far above the streams of the shocks, so that a seed's noise is independent of its shocks.
_FIRST_STREAM = 1000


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
    most_outcomes = max(program.sizes[name] for name in program.noises)
    steps_at_once = max(1, budget.AT_ONCE // most_outcomes)

    values = [np.empty(count) for _ in formulas]
    first = 0
    while first < count:
        block = slice(first, min(count, first + steps_at_once))
        block_uniforms = {name: numbers[block] for name, numbers in uniforms.items()}
        try:
            outcomes = _draw_noise(program, used, steps.take(block), block_uniforms)
        except budget.TooLarge:
            if steps_at_once == 1:
                raise
            steps_at_once = max(1, steps_at_once // 4)
            continue
        scope = Scope(program, 0, _places(program, steps.take(block)) | outcomes)
        for array, value in zip(values, scope(formulas), strict=True):
            array[block] = value.number
        first = block.stop
    return values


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

    # What is left had no effect on any move that the path shows, so it is drawn freely.
    for name in used.intersection(program.noises):
        (rows,) = np.nonzero(outcomes[name] == UNDRAWN)
        if len(rows):
            probabilities = _probabilities(program, name, steps.take(rows))
            outcomes[name][rows] = _invert(probabilities, uniforms[name][rows])
    return {name: outcomes[name] for name in used.intersection(program.noises)}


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
    width = int(points.max()) + 1
    cases, case_of_step = np.unique(keys.astype(np.int64) * width + points, return_inverse=True)
    case_keys, case_points = np.divmod(cases, width)

    starts = stage.starts[case_keys].astype(np.int64)
    lengths = stage.lengths[case_keys]
    positions = np.arange(lengths.max())
    is_entry = positions < lengths[:, None]
    entries = np.where(is_entry, starts[:, None] + positions, 0)
    prior = np.where(is_entry, stage.weights[entries], 0.0)
    posterior = prior * _look_up(arrival, stage.targets[entries], case_points[:, None])
    # Rounding can let a path take a step of negligible probability that no outcome explains.
    is_unexplained = posterior.sum(axis=1) == 0
    posterior[is_unexplained] = prior[is_unexplained]
    return np.asarray(starts[case_of_step] + _invert(posterior[case_of_step], uniforms))


def _look_up(lottery: Lottery, rows: Array, targets: Array) -> Array:
    """Return the probability that each of `rows` leads to its target. The two broadcast."""
    width = int(max(lottery.targets.max(initial=0), targets.max())) + 1
    cells = np.arange(lottery.rows).repeat(lottery.lengths) * width + lottery.targets
    order = np.argsort(cells)
    wanted = rows.astype(np.int64) * width + targets
    entries = order[np.minimum(np.searchsorted(cells[order], wanted), len(cells) - 1)]
    return np.where(cells[entries] == wanted, lottery.weights[entries], 0.0)


def _probabilities(program: Program, noise: str, steps: Steps) -> Array:
    """Return the probability of each outcome of a noise, shaped (steps or 1, outcomes)."""
    places = {name: index[:, None] for name, index in _places(program, steps).items()}
    places[noise] = np.arange(program.sizes[noise])[None, :]
    return Scope(program, 0, places).number(program.chance(noise))


def _invert(weights: Array, uniforms: Array) -> Array:
    """Draw a column from each row of `weights`, by inverting its cumulative distribution."""
    cumulative = np.cumsum(weights, axis=1)
    cumulative /= cumulative[:, -1:]
    return np.asarray(np.count_nonzero(cumulative <= uniforms[:, None], axis=1))
