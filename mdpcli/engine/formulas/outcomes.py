"""The exact outcomes of formulas that use noise, at some state-action pairs.

Solving needs only the mean of such a formula. Statistics need its whole distribution.
Each function takes a `Scope` whose places are the pairs, in one dimension, and raises
`TooLarge` if it would list more than `max_outcomes`. `noise.py` explains keys and stages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.budget import TooLarge
from mdpcli.engine.formulas.factors import destinations
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.noise import Draws, distinct
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array


class JointOutcomes(NamedTuple):
    """A table with a row for each pair and each joint outcome of some formulas at that pair."""

    pairs: Array  # (rows,): the index of each row's pair
    probabilities: Array  # (rows,): the probability of each row, given its pair
    values: list[Array]  # for each formula, (rows,)
    moves: Lottery | None  # from each row to the next grid point, if that was asked for


def marginal_outcomes(
    scope: Scope, formula: Node, mass: Array, max_outcomes: float
) -> tuple[Array, Array]:
    """Return the values that a formula takes and the mass on each, given `mass` of shape (pairs,).

    Both results have the shape (outcomes,). A value may occur more than once.
    """
    draws = scope.draws([formula], max_outcomes)
    first_key_count, *later_key_counts = draws.key_counts
    key_of_pair = broadcast_flat(draws.keys, mass.shape)
    mass_on_keys = np.bincount(key_of_pair, weights=mass, minlength=first_key_count)
    for stage, key_count in zip(draws.stages, later_key_counts, strict=True):
        mass_on_keys = stage.push(mass_on_keys, key_count)

    (value,) = draws.values
    numbers = broadcast_flat(value.number, mass_on_keys.shape)
    has_mass = mass_on_keys > 0
    return numbers[has_mass], mass_on_keys[has_mass]


def joint_outcomes(
    scope: Scope, formulas: Sequence[Node], pair_count: int, with_moves: bool, max_outcomes: float
) -> JointOutcomes:
    """Return the joint outcomes of some formulas at each pair.

    `with_moves` also tells apart the outcomes that lead to different next states.
    """
    program = scope.program
    motion = program.motion if with_moves else []
    draws = scope.draws([*formulas, *motion], max_outcomes)

    # `draws.values` has the formulas' values once all the noises are drawn. Equal ones are merged.
    numbers = [value.number for value in draws.values]
    outcome_of_key, key_of_outcome = distinct(numbers, (draws.size,))
    outcome_count = len(key_of_outcome)
    values = [value.pick((draws.size,), key_of_outcome) for value in draws.values]
    formula_values = values[: len(formulas)]
    motion_values = values[len(formulas) :]

    keys_to_outcomes = _compose_stages(draws, outcome_of_key, outcome_count, max_outcomes)
    key_of_pair = broadcast_flat(draws.keys, (pair_count,))
    if keys_to_outcomes.lengths[key_of_pair].sum() > max_outcomes:
        raise TooLarge
    # Each entry of this lottery is a row of the result.
    pairs_to_outcomes = keys_to_outcomes.take(key_of_pair)
    outcome_of_row = pairs_to_outcomes.targets

    moves = None
    if with_moves:
        states = range(len(program.states))
        targets, weights, _ = destinations(program, states, motion_values, np.ones(outcome_count))
        moves = Lottery.from_table(targets, weights).take(outcome_of_row)
    by_outcome = [broadcast_flat(value.number, (outcome_count,)) for value in formula_values]
    return JointOutcomes(
        pairs=np.arange(pair_count).repeat(pairs_to_outcomes.lengths),
        probabilities=pairs_to_outcomes.weights,
        values=[column[outcome_of_row] for column in by_outcome],
        moves=moves,
    )


def _compose_stages(
    draws: Draws, outcome_of_key: Array, outcome_count: int, max_outcomes: float
) -> Lottery:
    """Return the lottery from the first keys to the outcomes, given each last key's outcome."""
    to_outcomes = Lottery.certain(outcome_of_key)
    for stage in reversed(draws.stages):
        # The product has at most one entry for each path, and for each key and outcome.
        path_count = to_outcomes.lengths[stage.targets].sum()
        if min(path_count, stage.rows * outcome_count) > max_outcomes:
            raise TooLarge
        to_outcomes = stage.then(to_outcomes, outcome_count)
    return to_outcomes
