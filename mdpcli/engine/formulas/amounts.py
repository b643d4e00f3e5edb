"""The actions of a model in which some are continuous, and its formulas at such actions.

An action is then a *record*: one element of a NumPy structured array. It has a field with the
*amount* of each continuous action. Its field `policy` holds the action's number, which is its index
among the combinations of all the actions' grid points, with each amount rounded down to its grid.

The reward uses an amount itself. For the future, an amount is a lottery between the two grid points
around it, with the odds that keep its mean. `with_amounts` writes that lottery as one more noise.
So paths and statistics need no case for it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np

from mdpcli.engine.formulas.derivatives import substituted
from mdpcli.engine.formulas.noise import Noise
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Leaf, Places, Program
from mdpcli.engine.formulas.tabulation import strides_of
from mdpcli.engine.markov.named_distributions import NamedDistribution
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.operators.options import INDEX
from mdpcli.engine.runtime import Array

# What the places of an `AmountsProgram` hold for each continuous action, beside its index.
_PARTS = ("amount", "below", "above", "share")


def _axis_of(action: str, part: str) -> str:
    """Return the name under which places hold a part. It has a dot, so no user can write it."""
    return f"{action}.{part}"


def record_type(program: Program) -> np.dtype[np.void]:
    """Return the type of a program's actions."""
    amounts = [(name, np.float64) for name in program.continuous]
    return np.dtype([(INDEX, np.int32), *amounts], align=True)


def records_of(program: Program, numbers: Array, amounts: Mapping[str, Array]) -> Array:
    """Return actions from their numbers, and from the amounts of some continuous actions.

    The numbers give every action that is not in `amounts`, and every amount there that is NaN. All
    the arrays have the same shape. A negative number, which marks a dead end, stays as it is.
    """
    if not program.continuous:
        return numbers
    records = np.empty(numbers.shape, record_type(program))
    strides = strides_of(program, program.layout.choices)
    is_chosen = numbers >= 0
    for name, grid in program.continuous_grids.items():
        index = numbers // strides[name] % len(grid)
        if name not in amounts:
            records[name] = grid[index]
            continue
        amount = np.where(np.isnan(amounts[name]), grid[index], amounts[name])
        records[name] = amount
        index_below = np.searchsorted(grid[1:], amount, side="right")
        numbers = np.where(is_chosen, numbers + strides[name] * (index_below - index), numbers)
    records[INDEX] = numbers
    return records


def share_above(grid: Array, index: Array, amount: Array) -> Array:
    """Return the probability of the grid point above each amount, given the index below it."""
    gaps = np.append(np.diff(grid), np.inf)
    return np.asarray((amount - grid[index]) / gaps[index])


class AmountsProgram(Program):
    """A program whose places are state-action pairs with records as actions. It has no mesh."""

    def places(self, indices: Sequence[Array], actions: Array) -> dict[str, Array]:
        places = super().places(indices, actions[INDEX])
        for name, grid in self.continuous_grids.items():
            index = places[name]
            amount = np.asarray(actions[name])
            places[_axis_of(name, "amount")] = amount
            if _axis_of(name, "rounds up") in self.noises:
                places[_axis_of(name, "below")] = grid[index]
                places[_axis_of(name, "above")] = grid[np.minimum(index + 1, len(grid) - 1)]
                places[_axis_of(name, "share")] = share_above(grid, index, amount)
        return places

    def _describe_value(self, axis: Axis, place: Places) -> str:
        if axis.name in self.continuous:
            return f"{float(place[_axis_of(axis.name, 'amount')]):.6g}"
        return super()._describe_value(axis, place)

    @cached_property
    def sizes(self) -> dict[str, int]:
        parts = {_axis_of(name, part): 1 for name in self.continuous for part in _PARTS}
        return parts | super().sizes


def with_amounts(program: Program) -> Program:
    """Return the program to evaluate at state-action pairs. It is itself if nothing is continuous.

    In the result, a strict limit in `feasible` allows the limit itself, which a maximum may need.
    """
    if not program.continuous:
        return program
    if AmountsProgram not in program.cache:
        program.cache[AmountsProgram] = _amounts_program(program)
    at_pairs: Program = program.cache[AmountsProgram]
    return at_pairs


def _amounts_program(program: Program) -> AmountsProgram:
    linker = program.linker
    leaves = dict(program.leaves)
    noises = {}
    grid_points = {}  # for each action that moves a state: the grid point that is drawn
    for name in program.continuous:
        leaves[name] = Leaf(value=None, axes=(_axis_of(name, "amount"),))
        if name not in program.axes_of(*program.motion):
            continue
        noise_name = _axis_of(name, "rounds up")
        axes = [noise_name, *(_axis_of(name, part) for part in ("below", "above", "share"))]
        leaves |= {axis: Leaf(value=None, axes=(axis,)) for axis in axes}
        outcome, below, above, share = (linker.node("name", value=axis) for axis in axes)
        rounds_up = linker.node("draw", outcome, share, value=noise_name)
        noises[noise_name] = Noise(rounds_up, NamedDistribution("bernoulli", 2), {}, ["p"])
        grid_points[linker.node("name", value=name)] = linker.node("if", rounds_up, above, below)

    # A noise whose distribution depends on an action is part of the future, wherever it is used.
    draws = {}
    for name, noise in program.noises.items():
        draws[noise.draw] = substituted(linker, noise.draw, grid_points)
        noises[name] = noise._replace(draw=draws[noise.draw])

    def of_today(formula: Node) -> Node:
        return linker.like(formula, substituted(linker, formula, draws))

    def of_the_future(formula: Node | None) -> Node | None:
        return None if formula is None else substituted(linker, formula, grid_points)

    contents = {field.name: getattr(program, field.name) for field in fields(program)}
    contents |= {
        "feasible": [_closed(program, test, must_hold=True) for test in program.feasible],
        "reward": of_today(program.reward),
        "series": {name: of_today(formula) for name, formula in program.series.items()},
        "moves": [of_the_future(move) for move in program.moves],
        "survival": of_the_future(program.survival),
        "discount": of_the_future(program.discount),
        "noises": noises,
        "leaves": leaves,
        "_axes_by_node": {},
    }
    return AmountsProgram(**contents)


def _closed(program: Program, test: Node, must_hold: bool) -> Node:
    """Return a test that also lets pass the amounts which lie exactly on one of its limits.

    To pass is to be true if `must_hold`, and otherwise to be false.
    """
    make = program.linker.node
    if test.uses.isdisjoint(program.continuous):
        return test
    if test.op in ("<", "<="):
        return make("<=" if must_hold else "<", *test.args)
    if test.op == "not":
        return make("not", _closed(program, test.args[0], not must_hold))
    if test.op in ("and", "or", "if"):
        return make(test.op, *[_closed(program, arg, must_hold) for arg in test.args])
    return test
