"""The exact outcomes of formulas that use noise, at some state-action pairs.

Solving needs only the mean of such a formula. Statistics need its whole distribution.
Each function takes a `Scope` whose places are the pairs, in one dimension, and raises
`TooLarge` if it would list more than `max_outcomes`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.budget import TooLarge
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.motion import destinations
from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array


class JointOutcomes(NamedTuple):
    """A row for each pair and each joint outcome of some formulas there."""

    pairs: Array  # the position of each row's pair, shaped (rows,)
    probabilities: Array  # of each row, given its pair
    values: list[Array]  # for each formula, shaped (rows,)
    moves: Lottery | None  # from each row to the next grid point, if that was asked for


def marginal_outcomes(
    scope: Scope, formula: Node, mass: Array, max_outcomes: float
) -> tuple[Array, Array]:
    """Return the values that a formula takes and the mass on each, given the mass on each pair."""
    draws = scope.draws([formula], max_outcomes)
    counts = draws.key_counts
    mass = np.bincount(broadcast_flat(draws.keys, mass.shape), mass, counts[0])
    for stage, count in zip(draws.stages, counts[1:], strict=True):
        mass = stage.push(mass, count)
    values = broadcast_flat(draws.values[0].number, mass.shape)
    return values[mass > 0], mass[mass > 0]


def joint_outcomes(
    scope: Scope, formulas: Sequence[Node], pair_count: int, with_moves: bool, max_outcomes: float
) -> JointOutcomes:
    """Return the joint outcomes of some formulas at each pair.

    `with_moves` also tells apart the outcomes that lead to different next states.
    """
    program = scope.program
    motion = program.motion if with_moves else []
    draws = scope.draws([*formulas, *motion], max_outcomes)

    # Combinations of the noises that give the same values are one outcome.
    outcome_of_key, first_keys = distinct([value.number for value in draws.values], (draws.size,))
    values = [value.pick((draws.size,), first_keys) for value in draws.values]
    outcome_count = len(first_keys)

    to_outcomes = Lottery.certain(outcome_of_key)
    for stage in reversed(draws.stages):
        paths_through_stage = to_outcomes.lengths[stage.targets].sum()
        if min(stage.rows * outcome_count, paths_through_stage) > max_outcomes:
            raise TooLarge
        to_outcomes = stage.then(to_outcomes, outcome_count)

    keys = broadcast_flat(draws.keys, (pair_count,))
    if to_outcomes.lengths[keys].sum() > max_outcomes:
        raise TooLarge
    rows = to_outcomes.take(keys)

    moves = None
    if with_moves:
        states = range(len(program.states))
        next_values = values[len(formulas) :]
        targets, weights, _ = destinations(program, states, next_values, np.ones(outcome_count))
        moves = Lottery.from_table(targets, weights).take(rows.targets)
    return JointOutcomes(
        pairs=np.arange(pair_count).repeat(rows.lengths),
        probabilities=rows.weights,
        values=[
            broadcast_flat(v.number, (outcome_count,))[rows.targets]
            for v in values[: len(formulas)]
        ],
        moves=moves,
    )
