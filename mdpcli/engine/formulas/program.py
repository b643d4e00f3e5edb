"""A model's linked formulas together with their numbers, and the formulas' values at given places.

A `Program` holds the formulas, the grids and the parameters. A `Scope` evaluates formulas on one
date.

An *axis* is a shock, an action or a state, with the values that it takes. A *place* is an index
along each axis. The *mesh* is every place at once. An array *on the mesh* has one dimension for
each noise, Markov shock, IID shock, action and state, in that order. A dimension has length 1 if
the array does not vary along it, and leading dimensions of length 1 may be left out, as NumPy's
broadcasting allows. So each part of a formula is computed over only the axes that it uses.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.arithmetic import PLAIN
from mdpcli.engine.formulas.expectations import Expectations
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, compute, joint_shape
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.noise import Draws, Noise, draw_in_turn
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

DATE = "the date"  # the name of the dates' axis, which no variable can have

# A rough figure for the memory that it takes to list one combination of the noises' outcomes.
_BYTES_FOR_AN_OUTCOME = 100.0
# If listing a mean's outcomes at all the places takes too much room, they are cut into this many
# pieces, and each piece is tried again.
_PIECES_FOR_A_RETRY = 4

Places = Mapping[str, Any]  # an index, or an array of indices, for each axis by name


class Leaf(NamedTuple):
    """A variable or a parameter, as an array with one dimension for each of its `axes`."""

    value: Value | None  # None if it is its own place, as a date, an outcome or an amount is
    axes: tuple[str, ...] = ()


class Layout(NamedTuple):
    """The names of some axes, in the three roles that they have in a search.

    A search finds the best *choice* at every *point* of every *row*. Each of the three is a
    combination of values of its axes, numbered with the last axis varying fastest.
    """

    rows: tuple[str, ...]
    choices: tuple[str, ...]
    points: tuple[str, ...]


class FixedAction(NamedTuple):
    """An action that is no longer chosen: it is constant, or it follows from one state."""

    indices: (
        Array  # the action's index, shaped () if it is constant and otherwise (state's points,)
    )
    state: str | None = None


@dataclass(frozen=True, eq=False)
class Program:
    """Everything that is needed to evaluate a model's formulas."""

    linker: Linker  # makes new nodes in the formulas' graph
    feasible: Sequence[Node]  # the conditions that a state-action pair must meet
    reward: Node  # to be maximised, and not yet averaged over the noise
    moves: Sequence[Node]  # the next value of each state
    survival: Node | None  # `1 - ends`, made NaN where that is not a probability
    series: Mapping[str, Node]  # the user's definitions
    noises: Mapping[str, Noise]
    leaves: Mapping[str, Leaf]
    space: Space
    action_axes: Sequence[Axis]
    dates: int  # the horizon, or 0 if there is none
    is_plain: bool  # whether to take no shortcut, as under `search: full`
    discount: Node | None = None  # a discount factor that moves; it is a factor of `survival`
    taste_action: str | None = None  # the action that alone has taste shocks, if one does
    continuous: tuple[str, ...] = ()  # the actions that may lie between their grid points
    expectations: Expectations = field(default_factory=Expectations)  # the uses of `expect`
    # Evaluates one of those by name. `expected_values.py` has it, since it needs the listed moves.
    expectation_in: Callable[["Scope", str], Value] | None = None
    fixed: Mapping[str, FixedAction] = field(default_factory=dict)  # see `fixing`
    # For a node that was made by rewriting another, that other one. Messages show the original.
    originals: dict[Node, Node] = field(default_factory=dict)
    # What `axes_of` has found. Programs that differ only in their formulas share it.
    _axes_by_node: dict[Node, frozenset[str]] = field(default_factory=dict)

    # The axes.

    @cached_property
    def states(self) -> list[Axis]:
        """The axes that decisions move."""
        return [axis for axis in self.space.axes if not axis.is_shock]

    @cached_property
    def grids(self) -> list[Array]:
        """Each state's grid, as floats. For a state with labels, these are the labels' indices."""
        return [
            axis.values.astype(float) if axis.is_numeric else np.arange(float(len(axis.values)))
            for axis in self.states
        ]

    @cached_property
    def continuous_grids(self) -> dict[str, Array]:
        """The grid of each continuous action. One that needs no grid has just its two ends."""
        return {axis.name: axis.values for axis in self.action_axes if axis.name in self.continuous}

    @cached_property
    def markov_shocks(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.space.axes if axis.matrix is not None)

    @cached_property
    def iid_shocks(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.space.axes if axis.probs is not None)

    @cached_property
    def layout(self) -> Layout:
        """The whole model's layout: the shocks as rows, actions as choices and states as points."""
        return Layout(
            rows=self.markov_shocks + self.iid_shocks,
            choices=tuple(axis.name for axis in self.action_axes),
            points=tuple(axis.name for axis in self.states),
        )

    @cached_property
    def action_names(self) -> frozenset[str]:
        return frozenset(self.layout.choices)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of values of each noise and each axis, in the mesh's order."""
        sizes = {name: noise.distribution.size for name, noise in self.noises.items()}
        axes = {axis.name: axis for axis in (*self.space.axes, *self.action_axes)}
        for names in self.layout:
            for name in names:
                sizes[name] = len(axes[name].values)
        return sizes

    @cached_property
    def mesh(self) -> dict[str, Array]:
        """The indices along each noise and each axis, as arrays on the mesh."""
        mesh = {}
        for dimension, (name, size) in enumerate(self.sizes.items()):
            later_dimensions = len(self.sizes) - 1 - dimension
            mesh[name] = np.arange(size).reshape((size,) + (1,) * later_dimensions)
        return mesh

    @cached_property
    def actions(self) -> int:
        """The number of combinations of the actions."""
        return self.size(self.layout.choices)

    def size(self, axes: Iterable[str]) -> int:
        """Return the number of combinations of these axes' values. The date does not count."""
        sizes = self.sizes
        return math.prod([sizes[name] for name in axes if name != DATE])

    def in_mesh_order(self, axes: frozenset[str]) -> tuple[str, ...]:
        """Return these axes in the mesh's order, leaving out the date."""
        return tuple(name for name in self.sizes if name in axes)

    def places(self, indices: Sequence[Array], actions: Array) -> dict[str, Array]:
        """Return the places of some pairs, from their states' indices and action numbers."""
        places = dict(zip(self.space.names, indices, strict=True))
        names = self.layout.choices
        if len(names) == 1:
            return places | {names[0]: actions}
        action_indices = np.unravel_index(actions, [self.sizes[name] for name in names])
        return places | dict(zip(names, action_indices, strict=True))

    def describe_action(self, place: Places) -> str:
        """Put the action at one place in words, as in "saving 2.5, move stay"."""
        parts = [f"{axis.name} {self._describe_value(axis, place)}" for axis in self.action_axes]
        return ", ".join(parts)

    def _describe_value(self, axis: Axis, place: Places) -> str:
        return axis.label(int(place[axis.name]))

    # What the formulas depend on.

    def axes_of(self, *nodes: Node) -> frozenset[str]:
        """Return what these formulas vary with: axes, noises and the date."""
        axes: frozenset[str] = frozenset()
        for node in nodes:
            if node not in self._axes_by_node:
                self._find_axes(node)
            axes |= self._axes_by_node[node]
        return axes

    def _find_axes(self, root: Node) -> None:
        known = self._axes_by_node
        for node in in_order(root, leaves=known):
            if node in known:
                continue
            if node.op in ("name", "table"):
                known[node] = frozenset(self.leaf_of(node).axes)
                continue
            if node.op == "expectation":
                known[node] = self.axes_of_future.union([DATE] if self.dates else [])
                continue
            axes = frozenset[str]().union(*[known[arg] for arg in node.args])
            known[node] = axes.difference(self.noises) if node.op == "mean" else axes

    @cached_property
    def axes_of_future(self) -> frozenset[str]:
        """The axes with which a mean over next period's states varies."""
        return self.axes_of(*self.motion).difference(self.noises, [DATE]).union(self.markov_shocks)

    def with_moves(self, moves: Sequence[Node], survival: Node | None) -> "Program":
        """Return the program with other formulas for its moves, which its expectations follow."""
        known_axes = self._axes_by_node
        if self.expectations.payoffs:
            are_used_by = self.expectations.are_used_by
            known_axes = {node: axes for node, axes in known_axes.items() if not are_used_by(node)}
        return replace(self, moves=moves, survival=survival, _axes_by_node=known_axes)

    def leaf_of(self, node: Node) -> Leaf:
        """Return the array that a `name` or a `table` node stands for."""
        leaf: Leaf = self.leaves[node.value] if node.op == "name" else node.value
        return leaf

    @property
    def motion(self) -> list[Node]:
        """Each state's next value, followed by the probability of surviving if there is one."""
        if self.survival is None:
            return list(self.moves)
        return [*self.moves, self.survival]

    @cached_property
    def is_dated(self) -> bool:
        """Whether the Bellman operator changes with the date."""
        draws = [noise.draw for noise in self.noises.values()]
        return DATE in self.axes_of(*self.feasible, self.reward, *self.motion, *draws)

    @cached_property
    def has_dated_parameters(self) -> bool:
        return any(DATE in leaf.axes and leaf.value is not None for leaf in self.leaves.values())

    @cached_property
    def moves_with_actions_alone(self) -> bool:
        """Whether no state and no shock affects where an action leads."""
        return self.axes_of(*self.motion) <= {DATE, *self.noises, *self.action_names}

    @cached_property
    def careful(self) -> set[Node]:
        """The nodes whose rounding errors must be tracked, as something is decided by them.

        That is all of them but the plain arithmetic whose result only adds up to the reward.
        Whoever makes a new node that needs its error must add it to this set.
        """
        roots = [*self.feasible, *self.motion, *self.series.values()]
        roots += [noise.draw for noise in self.noises.values()]
        for node in in_order(self.reward):
            if node.op == "if":
                roots.append(node.args[0])  # the test
            elif node.op == "/":
                roots.append(node.args[1])  # a denominator that is zero on paper must be zero
            elif node.op not in PLAIN:
                roots += node.args
        return set(in_order(*roots))

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """A store for whatever does not change with the date, so that it is made only once."""
        return {}

    # New formulas from the model's own.

    def averaged(self, root: Node) -> Node:
        """Return the formula for the mean over the noise.

        The mean is moved inside sums and independent products, so that each part is averaged over
        only its own noise.
        """
        if root.uses.isdisjoint(self.noises) or not self._noises_in(root):
            return root
        if self.is_plain:
            return self.linker.node("mean", root)
        means: dict[Node, Node] = {}
        for node in in_order(root):
            if not self._noises_in(node):
                means[node] = node
            elif self._commutes_with_mean(node):
                means[node] = self.linker.node(node.op, *[means[arg] for arg in node.args])
            else:
                means[node] = self.linker.node("mean", node)
        return means[root]

    def _noises_in(self, node: Node) -> frozenset[str]:
        # `node.uses` would also count the noise inside a mean that has been taken already.
        return self.axes_of(node).intersection(self.noises)

    def _commutes_with_mean(self, node: Node) -> bool:
        """Return whether the mean of this operation is the operation on its arguments' means."""
        if node.op == "*":
            left, right = node.args
            return self._noises_in(left).isdisjoint(self._noises_in(right))
        if node.op == "/":
            return not self._noises_in(node.args[1])
        if node.op == "if":
            return not self._noises_in(node.args[0])
        return node.op in ("+", "-", "negate")

    @cached_property
    def mean_reward(self) -> Node:
        return self.averaged(self.reward)

    def where(self, tests: Sequence[Node], reward: Node) -> Node:
        """Return the formula that is `reward` where all the tests hold, and -inf elsewhere."""
        for test in reversed(tests):
            reward = self.linker.node("if", test, reward, self.linker.number(-np.inf))
        return reward

    def chance(self, noise: str) -> Node:
        """Return the formula for the probability of each of a noise's outcomes."""
        return self.linker.node("chance", *self.noises[noise].draw.args, value=noise)

    # New programs from this one.

    def fixing(self, action: str, fixed: FixedAction) -> "Program":
        """Return the program in which an action is fixed, so that no formula varies with it.

        The mesh keeps its shape, and the actions keep their numbers.
        """
        leaves = dict(self.leaves)
        for name, leaf in self.leaves.items():
            if action not in leaf.axes:
                continue
            dimension = leaf.axes.index(action)
            axes = list(leaf.axes)
            if fixed.state is None:
                del axes[dimension]
            else:
                axes[dimension] = fixed.state
            leaves[name] = Leaf(_take(leaf, fixed.indices, dimension), tuple(axes))
        known_axes = {node: axes for node, axes in self._axes_by_node.items() if action not in axes}
        all_fixed = {**self.fixed, action: fixed}
        return replace(self, leaves=leaves, fixed=all_fixed, _axes_by_node=known_axes)

    def at_fixed_actions(self, array: Array) -> Array:
        """Return an array on the mesh with each fixed action set to its index."""
        if not self.fixed:
            return array
        array = array.reshape((1,) * (len(self.sizes) - array.ndim) + array.shape)
        for action, fixed in self.fixed.items():
            dimension = list(self.sizes).index(action)
            if array.shape[dimension] == 1:
                continue
            if fixed.state is None:
                array = array.take([int(fixed.indices)], dimension)
                continue
            index = fixed.indices[self.mesh[fixed.state]]
            index = index.reshape((1,) * (array.ndim - index.ndim) + index.shape)
            array = np.take_along_axis(array, index, dimension)
        return array

    def on_points(self, names: Sequence[str], kept: Array) -> "Program":
        """Return the program in which the named axes have only the points with indices `kept`."""

        def thinned(axis: Axis) -> Axis:
            return replace(axis, values=axis.values[kept]) if axis.name in names else axis

        leaves = {}
        for name, leaf in self.leaves.items():
            for dimension, axis in enumerate(leaf.axes):
                if axis in names:
                    leaf = Leaf(_take(leaf, kept, dimension), leaf.axes)
            leaves[name] = leaf
        space = Space(*[thinned(axis) for axis in self.space.axes])
        actions = [thinned(axis) for axis in self.action_axes]
        return replace(self, leaves=leaves, space=space, action_axes=actions)


def _take(leaf: Leaf, indices: Array, dimension: int) -> Value:
    """Return a leaf's values at some indices along one of its dimensions."""
    assert leaf.value is not None
    number = np.asarray(leaf.value.number.take(indices, dimension))
    error = np.asarray(leaf.value.error.take(indices, dimension))
    return Value(number, error)


class Scope:
    """Evaluates formulas on one date, at some places, and remembers what it has computed.

    The places are by default the mesh. They may also give each place a date of its own, under the
    axis `DATE`.
    """

    def __init__(self, program: Program, date: int, places: Places | None = None) -> None:
        self.program = program
        self.date = date
        self.is_on_mesh = places is None
        self.places = {DATE: date, **(places or program.mesh)}
        # The values on the mesh that are the same at every date. See `keep_undated`.
        self._undated = program.cache.setdefault(Scope, {}) if places is None else {}
        self._found: dict[Node, Value] = dict(self._undated)
        self.cache: dict[Any, Any] = {}  # for what others compute from this scope more than once

    def __call__(self, nodes: Sequence[Node]) -> list[Value]:
        """Return each formula's values, with their rounding errors."""
        return compute(nodes, self._found, self._look_up, self.program.careful)

    def number(self, node: Node) -> Array:
        """Return one formula's values."""
        return self([node])[0].number

    def holds(self, test: Node) -> Array:
        """Return where a condition is true, which is where it is neither 0 nor NaN."""
        return np.asarray(np.abs(self.number(test)) > 0)

    def keep_undated(self) -> None:
        """Keep the values that do not vary with the date, so that other dates start with them."""
        if self.program.is_dated and not self._undated:
            for node, value in self._found.items():
                if DATE not in self.program.axes_of(node):
                    self._undated[node] = value

    def shape_of(self, roots: Sequence[Node]) -> tuple[int, ...]:
        """Return the shape of the places over which these formulas vary, noise apart."""
        axes = self.program.axes_of(*roots).difference(self.program.noises)
        return joint_shape(*(np.asarray(self.places[name]) for name in axes))

    def draws(self, roots: Sequence[Node], max_entries: float | None = None) -> Draws:
        """Return the outcomes of some formulas over their noise, one noise at a time."""
        if max_entries is None:
            max_entries = budget.ENTRIES
        return draw_in_turn(roots, self.program.noises, self, self.program.careful, max_entries)

    def arguments_of(self, noise: Noise) -> tuple[dict[str, Array], Draws | None]:
        """Return the arguments of a noise's distribution, at the places.

        If they use earlier noise, they are instead at the last keys of that noise's draws, which
        are returned too. So they are computed only for the outcomes that are possible.
        """
        if not noise.earlier_noises:
            return noise.arguments(self(noise.formulas)), None
        draws = self.draws(noise.formulas, max_entries=math.inf)
        return noise.arguments(draws.values), draws

    def jointly(self, roots: Sequence[Node]) -> Iterator[tuple[list[Value], Array]]:
        """Yield the formulas' values at every combination of their noises, and its probability.

        This takes no shortcut. The places come a piece of `shape_of(roots)` at a time, and each
        array broadcasts to the shape (places in the piece, one dimension for each noise).
        """
        program = self.program
        axes = program.axes_of(*roots)
        noises = [name for name in program.noises if name in axes]
        outcome_count = program.size(noises)
        sizes = " × ".join(f"{name} {program.sizes[name]:,}" for name in noises)
        purpose = f"the product of the noises ({sizes}) has {outcome_count:,} outcomes, which"
        remedy = "use fewer points, or `search: auto`" if program.is_plain else "use fewer points"
        require_memory(_BYTES_FOR_AN_OUTCOME * outcome_count, purpose, remedy, "model.noise")

        indices = np.indices([program.sizes[name] for name in noises], sparse=True)
        outcomes = dict(zip(noises, indices, strict=True))
        places_at_once = max(1, budget.AT_ONCE // outcome_count)
        for count, piece in self._pieces(roots, places_at_once):
            shape = (count,) + (1,) * len(noises)
            places = {name: index.reshape(shape) for name, index in piece.items()}
            scope = Scope(program, self.date, {DATE: self.date} | places | outcomes)
            probability = np.ones(shape)
            for name in noises:
                probability = probability * scope.number(program.chance(name))
            yield scope(roots), np.nan_to_num(probability)

    def _pieces(self, roots: Sequence[Node], most: int) -> Iterator[tuple[int, dict[str, Array]]]:
        """Yield the places over which the formulas vary, at `most` so many at a time.

        Each piece comes with the number of places in it, and its arrays have one dimension.
        """
        shape = self.shape_of(roots)
        names = self.program.axes_of(*roots).difference(self.program.noises, [DATE])
        places = {name: broadcast_flat(np.asarray(self.places[name]), shape) for name in names}
        total = math.prod(shape)
        for first in range(0, total, most):
            stop = min(total, first + most)
            yield stop - first, {name: index[first:stop] for name, index in places.items()}

    def _look_up(self, node: Node, args: list[Value]) -> Value:
        """Return the value of a node that is neither a number nor an operation."""
        if node.op == "mean":
            return Value.given(self._mean(node.args[0]))
        if node.op == "expectation":
            assert self.program.expectation_in is not None
            return self.program.expectation_in(self, node.value)
        if node.op in ("draw", "chance"):
            noise = self.program.noises[node.value]
            values, probabilities = noise.distribution.outcomes(noise.arguments(args[1:]))
            table = values if node.op == "draw" else probabilities  # outcomes are the last axis
            every_place = np.indices(table.shape[:-1], sparse=True)
            return Value.given(table[*every_place, np.asarray(self.places[node.value])])
        leaf = self.program.leaf_of(node)
        place = tuple(self.places[name] for name in leaf.axes)
        if leaf.value is None:
            (own_place,) = (np.asarray(index) for index in place)
            is_amount = own_place.dtype.kind == "f"
            return Value.given(own_place) if is_amount else Value(own_place.astype(np.float64))
        return Value(np.asarray(leaf.value.number[place]), np.asarray(leaf.value.error[place]))

    def _mean(self, node: Node) -> Array:
        """Return a formula's mean over its noise."""
        if self.program.is_plain:
            return self._mean_over_combinations(node)
        try:
            draws = self.draws([node])
        except budget.TooLarge:
            return self._mean_piece_by_piece(node)
        return draws.mean(draws.values[0].number)

    def _mean_piece_by_piece(self, node: Node) -> Array:
        shape = self.shape_of([node])
        place_count = math.prod(shape)
        if place_count == 1:
            return self._mean_over_combinations(node)
        means = []
        for count, piece in self._pieces([node], math.ceil(place_count / _PIECES_FOR_A_RETRY)):
            mean = Scope(self.program, self.date, piece)._mean(node)
            means.append(broadcast_flat(mean, (count,)))
        return np.concatenate(means).reshape(shape)

    def _mean_over_combinations(self, node: Node) -> Array:
        """Return a formula's mean over every combination of its noises, with no shortcut."""
        means = []
        for (value,), probability in self.jointly([node]):
            # An outcome that never happens does no harm, even if its value is NaN or infinite.
            terms = np.where(probability > 0, probability * value.number, 0.0)
            means.append(terms.reshape(len(terms), -1).sum(axis=1))
        return np.concatenate(means).reshape(self.shape_of([node]))
