"""A factor on each date of a horizon, made with as little new work as the date requires.

If no formula of the factor varies with the date, it is made once. If only the probabilities of one
noise do, as in `p: 1/(1 + t)`, the moves after each of that noise's outcomes are found once. Each
date then only refills the weights with which they are mixed. A factor that `linear_factors`
can serve is never listed. Any other is made anew.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.cases import evaluate_by_case
from mdpcli.engine.formulas.factors import Factor, factor_of
from mdpcli.engine.formulas.linear_factors import linear_factor
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import flatten, table_node
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.named_distributions import COUNTS
from mdpcli.engine.runtime import Array

# A mixture has a row for every place, with entries for every outcome. It pays only if those are
# few.
_MAX_OUTCOMES = 8


class _Mixture(NamedTuple):
    """A factor whose weights have yet to be multiplied by the probabilities of one noise."""

    noise: str
    factor: Factor
    entries: Array  # for each entry of its lottery, the position of its probability in their table


def factor_on_date(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> Factor:
    """Return the factor for some states. `formulas` are as `independent_moves` gives them."""
    program = scope.program
    if not program.is_dated:
        return factor_of(scope, states, formulas)
    if DATE not in program.axes_of(*formulas):
        if (Factor, states) not in program.cache:
            program.cache[Factor, states] = factor_of(scope, states, formulas)
        factor: Factor = program.cache[Factor, states]
        return factor
    return (
        mixed_factor(scope, states, formulas)
        or linear_factor(scope, states, formulas)
        or factor_of(scope, states, formulas)
    )


def mixed_factor(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> Factor | None:
    """Return the factor by refilling its weights, or None if that cannot be done."""
    program = scope.program
    cache_key = (_Mixture, states, *formulas)  # the same states may come with or without survival
    if cache_key not in program.cache:
        program.cache[cache_key] = _mixture_of(scope, states, formulas)
    mixture: _Mixture | None = program.cache[cache_key]
    if mixture is None:
        return None
    lottery = mixture.factor.lottery
    assert isinstance(lottery, Lottery)
    probabilities, _ = _probabilities(scope, mixture.noise)
    weights = probabilities.take(mixture.entries)
    weights *= lottery.weights
    lottery = lottery._replace(weights=weights)
    if not probabilities.all():  # a weight of zero would make NaN of a dead end's value
        lottery = lottery.without_zeros()
    return mixture.factor._replace(lottery=lottery)


def _probabilities(scope: Scope, name: str) -> tuple[Array, Array]:
    """Return a table of a noise's probabilities, shaped (rows, outcomes), and each place's row.

    The rows of the places are an array on the mesh, and are the same on every date.
    """
    program = scope.program
    noise = program.noises[name]
    formulas = noise.formulas
    by_case = evaluate_by_case(scope, formulas)
    if by_case is None:
        values = scope(formulas)
        shape = scope.shape_of(formulas)
        row_of_place = np.arange(program.size(program.axes_of(*formulas))).reshape(shape)
    else:
        values, row_of_place, case_count = by_case
        shape = (case_count,)
    _, table = noise.distribution.outcomes(noise.arguments(values))
    # Where the arguments are out of range there may be NaN. `faults` reports that if it matters.
    table = np.broadcast_to(np.where(table > 0, table, 0.0), (*shape, noise.distribution.size))
    return table.reshape(-1, noise.distribution.size), row_of_place


def _mixture_of(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> _Mixture | None:
    """Return the mixture, or None unless the date affects only the probabilities of one count."""
    program = scope.program
    draws = [node for node in in_order(*formulas) if node.op == "draw"]
    dated_draws = [draw for draw in draws if DATE in program.axes_of(draw)]
    if len(dated_draws) != 1:
        return None
    (draw,) = dated_draws
    name = draw.value
    distribution = program.noises[name].distribution
    if distribution.family not in COUNTS or not 1 < distribution.size <= _MAX_OUTCOMES:
        return None
    if program.noises[name].earlier_noises:  # its probabilities differ within one place
        return None

    # The noise's outcome becomes one more axis of the places.
    outcome = table_node(program, program.mesh[name])
    given_outcome = _with_replacement(program, formulas, draw, outcome)
    axes = program.in_mesh_order(program.axes_of(*formulas).difference(program.noises))
    entry_count = program.size(axes) * distribution.size
    if DATE in program.axes_of(*given_outcome) or entry_count > budget.MAX_INTERPRETED_ENTRIES:
        return None
    conditional = factor_of(scope, states, given_outcome)
    if conditional.faulty is not None:  # whether that matters depends on the probabilities
        return None
    keys = flatten(program, conditional.keys, (*axes, name))
    listed = conditional.lottery
    if isinstance(listed, Lottery) and listed.lengths[keys].sum() > budget.ENTRIES:
        return None

    # Each place's row is the rows for its outcomes, one after another.
    by_outcome = conditional.rows(keys)
    starts = np.ascontiguousarray(by_outcome.starts[:: distribution.size])
    _, row_of_place = _probabilities(scope, name)
    positions = distribution.size * row_of_place + program.mesh[name]
    beyond = conditional.beyond
    if beyond.ndim >= program.mesh[name].ndim:
        beyond = np.asarray(beyond.any(axis=-program.mesh[name].ndim, keepdims=True))
    factor = conditional._replace(
        keys=np.arange(program.size(axes)).reshape(scope.shape_of(formulas)),
        lottery=Lottery(starts, by_outcome.targets, by_outcome.weights),
        terms=conditional.terms + distribution.size,
        beyond=beyond,
    )
    return _Mixture(
        name, factor, flatten(program, positions, (*axes, name)).repeat(by_outcome.lengths)
    )


def _with_replacement(
    program: Program, formulas: Sequence[Node], old: Node, new: Node
) -> list[Node]:
    """Return the formulas with one node replaced by another."""
    rebuilt = {old: new}
    for node in in_order(*formulas, leaves=[old]):
        if node is old:
            continue
        args = tuple(rebuilt[arg] for arg in node.args)
        rebuilt[node] = node if args == node.args else Node(node.op, args, node.value)
    replaced = [rebuilt[formula] for formula in formulas]
    program.careful.update(in_order(*replaced))
    return replaced
