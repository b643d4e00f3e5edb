"""A model's linked formulas, with its axes and parameters; and their values at given places.

A place is an index along each axis. The mesh is every place at once: axes of Markov shocks, IID
shocks, actions and states, in that order, so that the states' grid points lie side by side.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.arithmetic import PLAIN
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, compute, joint_shape
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.noise import Draws, Noise, draw_in_turn
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

DATE = "the date"  # an axis, whose name no variable can have
Places = Mapping[str, Any]


class Leaf(NamedTuple):
    """A variable or a parameter: an array, with a dimension for each of its axes."""

    value: Value | None  # None if it is its own index: the date, or an outcome's number
    axes: tuple[str, ...] = ()


class Groups(NamedTuple):
    """The names of the axes, in the mesh's order."""

    shocks: list[str]
    actions: list[str]
    states: list[str]


@dataclass(frozen=True, eq=False)
class Program:
    linker: Linker
    feasible: Sequence[Node]
    reward: Node  # to be maximised, and not yet averaged over the noise
    moves: Sequence[Node]  # one for each state
    survival: Node | None  # one less `ends`; NaN where that is no probability
    series: Mapping[str, Node]
    noises: Mapping[str, Noise]
    leaves: Mapping[str, Leaf]
    space: Space
    action_axes: Sequence[Axis]
    dates: int
    is_plain: bool  # whether to take no shortcut
    discount: Node | None = None  # where it moves, and is a factor of `survival`

    @cached_property
    def states(self) -> list[Axis]:
        return [axis for axis in self.space.axes if not axis.is_shock]

    @cached_property
    def grids(self) -> list[Array]:
        """What `next` lands on: for labels, their places."""
        return [1.0 * (a.values if a.is_numeric else np.arange(len(a.values))) for a in self.states]

    @cached_property
    def groups(self) -> Groups:
        shocks = sorted((a for a in self.space.axes if a.is_shock), key=lambda a: a.matrix is None)
        names = [[axis.name for axis in axes] for axes in (shocks, self.action_axes, self.states)]
        return Groups(*names)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Of every axis; the noises come before the mesh's."""
        found = {axis.name: len(axis.values) for axis in (*self.space.axes, *self.action_axes)}
        noises = {name: noise.distribution.size for name, noise in self.noises.items()}
        return noises | {name: found[name] for group in self.groups for name in group}

    @cached_property
    def mesh(self) -> dict[str, Array]:
        count = len(self.sizes)
        return {
            name: np.arange(size).reshape(-1, *[1] * (count - 1 - at))
            for at, (name, size) in enumerate(self.sizes.items())
        }

    @cached_property
    def actions(self) -> int:
        return self.size(self.groups.actions)

    def size(self, axes: Iterable[str]) -> int:
        return math.prod(self.sizes.get(name, 1) for name in axes)

    def axes_of(self, *nodes: Node) -> frozenset[str]:
        """What these vary with: axes, noises and the date."""
        known = self._axes
        if len(nodes) == 1 and nodes[0] in known:
            return known[nodes[0]]
        for node in in_order(*(node for node in nodes if node not in known), leaves=known):
            if node.op == "name" or node.op == "table":
                leaf = self.leaves[node.value] if node.op == "name" else node.value
                known[node] = frozenset(leaf.axes)
            elif node not in known:
                axes = frozenset[str]().union(*[known[arg] for arg in node.args])
                known[node] = axes.difference(self.noises) if node.op == "mean" else axes
        return frozenset[str]().union(*[known[node] for node in nodes])

    @cached_property
    def _axes(self) -> dict[Node, frozenset[str]]:
        return {}

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """What does not change with the date is made once, and kept here by those who make it."""
        return {}

    @property
    def motion(self) -> list[Node]:
        return [*self.moves, *([self.survival] if self.survival else [])]

    @cached_property
    def is_dated(self) -> bool:
        draws = (noise.draw for noise in self.noises.values())
        return DATE in self.axes_of(*self.feasible, self.reward, *self.motion, *draws)

    @cached_property
    def has_dated_parameters(self) -> bool:
        return any(DATE in axes and value for value, axes in self.leaves.values())

    @cached_property
    def moves_with_actions_alone(self) -> bool:
        return self.axes_of(*self.motion) <= {DATE, *self.noises, *self.groups.actions}

    @cached_property
    def careful(self) -> frozenset[Node]:
        """The parts whose rounding errors matter, as something is decided or shown by them."""
        roots = [*self.feasible, *self.motion, *self.series.values()]
        roots += [noise.draw for noise in self.noises.values()]
        for node in in_order(self.reward):
            roots += {"if": node.args[:1], "/": node.args[1:]}.get(node.op, ())
            roots += () if node.op in PLAIN else node.args
        return frozenset(in_order(*roots))

    def averaged(self, root: Node) -> Node:
        """Its mean over the noise: term by term, each over only its own noise."""
        node = self.linker.node

        def noise_in(part: Node) -> frozenset[str]:
            # Not `uses`, which also counts the noise inside a mean that has been taken already.
            return self.axes_of(part).intersection(self.noises)

        if root.uses.isdisjoint(self.noises) or not noise_in(root):
            return root
        if self.is_plain:
            return node("mean", root)
        means: dict[Node, Node] = {}
        for part in in_order(root):
            own = [noise_in(arg) for arg in part.args]
            if not noise_in(part):
                means[part] = part
            elif (
                part.op in ("+", "-", "negate")
                or (part.op == "*" and not own[0] & own[1])
                or (part.op == "/" and not own[1])
                or (part.op == "if" and not own[0])
            ):
                means[part] = node(part.op, *(means[arg] for arg in part.args))
            else:
                means[part] = node("mean", part)
        return means[root]

    @cached_property
    def mean_reward(self) -> Node:
        return self.averaged(self.reward)

    def where_feasible(self, reward: Node) -> Node:
        for test in reversed(self.feasible):
            reward = self.linker.node("if", test, reward, self.linker.number(-np.inf))
        return reward

    def chance(self, noise: str) -> Node:
        return self.linker.node("chance", *self.noises[noise].draw.args, value=noise)

    def places(self, indices: Sequence[Array], actions: Array) -> dict[str, Array]:
        """From the indices along the space's axes, and the actions' numbers."""
        names, sizes = self.groups.actions, [len(axis.values) for axis in self.action_axes]
        parts = np.unravel_index(actions, sizes) if len(sizes) > 1 else (actions,)
        return dict(zip([*self.space.names, *names], [*indices, *parts], strict=True))

    def on_points(self, names: Sequence[str], kept: Array) -> "Program":
        """With these axes thinned to the points `kept`."""

        def thinned(axis: Axis) -> Axis:
            return replace(axis, values=axis.values[kept]) if axis.name in names else axis

        leaves = dict(self.leaves)
        for name, (value, axes) in self.leaves.items():
            for at in (at for at, axis in enumerate(axes) if axis in names):
                assert value is not None
                value = Value(*(array.take(kept, at) for array in value))
            leaves[name] = Leaf(value, axes)
        space, actions = Space(*map(thinned, self.space.axes)), list(map(thinned, self.action_axes))
        return replace(self, leaves=leaves, space=space, action_axes=actions)


class Scope:
    """Gives formulas' values on one date, at some places: by default the mesh."""

    def __init__(self, program: Program, date: int, places: Places | None = None) -> None:
        """`places` may give each place a date of its own, under the axis `DATE`."""
        self.program, self.date = program, date
        self._places = {DATE: date, **(places or program.mesh)}
        self._undated = program.cache.setdefault(Scope, {}) if places is None else {}
        self._found: dict[Node, Value] = dict(self._undated)

    def __call__(self, nodes: Sequence[Node]) -> list[Value]:
        return compute(nodes, self._found, self._other, self.program.careful)

    def number(self, node: Node) -> Array:
        return self([node])[0].number

    def keep_undated(self) -> None:
        """Spare the other dates what they share with this one."""
        if self.program.is_dated and not self._undated:
            found = self._found.items()
            self._undated.update({n: v for n, v in found if DATE not in self.program.axes_of(n)})

    def draws(self, roots: Sequence[Node], max_entries: float | None = None) -> Draws:
        """Return the outcomes of some formulas over their noise, one noise at a time."""
        if max_entries is None:
            max_entries = budget.ENTRIES
        return draw_in_turn(roots, self.program.noises, self, self.program.careful, max_entries)

    def jointly(self, roots: Sequence[Node]) -> Iterator[tuple[list[Value], Array]]:
        """With no shortcut: the values at every combination of their noises, and its chance.

        They come a piece of `shape_of(roots)` at a time, as (place, a dimension for each noise).
        """
        program = self.program
        axes, shape = program.axes_of(*roots), self.shape_of(roots)
        noises = [name for name in program.noises if name in axes]
        outcomes, trailing = program.size(noises), (1,) * len(noises)
        sizes = " × ".join(f"{name} {program.sizes[name]:,}" for name in noises)
        purpose = f"the product of the noises ({sizes}) has {outcomes:,} outcomes, which"
        remedy = "use fewer points, or `search: auto`" if program.is_plain else "use fewer points"
        require_memory(100.0 * outcomes, purpose, remedy, "model.noise")
        every = [program.sizes[name] for name in noises]
        drawn = dict(zip(noises, np.indices(every, sparse=True), strict=True))
        for piece in self._pieces(axes, shape, max(1, budget.AT_ONCE // outcomes)):
            places = {name: index.reshape(-1, *trailing) for name, index in piece.items()}
            scope, chance = (
                Scope(program, self.date, places | drawn),
                np.ones((len(piece[""]), *trailing)),
            )
            for name in noises:
                chance = chance * scope.number(program.chance(name))
            yield scope(roots), np.nan_to_num(chance)

    def shape_of(self, roots: Sequence[Node]) -> tuple[int, ...]:
        axes = self.program.axes_of(*roots).difference(self.program.noises)
        return joint_shape(*(np.asarray(self._places[name]) for name in axes))

    def _pieces(self, axes: frozenset[str], shape: tuple[int, ...], step: int) -> Iterator[Places]:
        names = axes.difference(self.program.noises, [DATE])
        places = {name: broadcast_flat(np.asarray(self._places[name]), shape) for name in names}
        places[""] = np.arange(math.prod(shape))
        for first in range(0, len(places[""]), step):
            yield {name: index[first : first + step] for name, index in places.items()}

    def _joint_mean(self, node: Node) -> Array:
        """Return its mean over every combination of its noises, with no shortcut."""
        terms = (np.where(p > 0, p * x.number, 0.0) for (x,), p in self.jointly([node]))
        means = np.concatenate([x.reshape(len(x), -1).sum(axis=1) for x in terms])
        return means.reshape(self.shape_of([node]))

    def _mean(self, node: Node) -> Array:
        shape = self.shape_of([node])
        if self.program.is_plain:
            return self._joint_mean(node)
        try:
            draws = self.draws([node])
        except budget.TooLarge:
            if (size := math.prod(shape)) == 1:
                return self._joint_mean(node)
            pieces = self._pieces(self.program.axes_of(node), shape, -(-size // 4))
            means = (
                broadcast_flat(Scope(self.program, self.date, p)._mean(node), p[""].shape)
                for p in pieces
            )
            return np.concatenate(list(means)).reshape(shape)
        return draws.mean(draws.values[0].number)

    def _other(self, node: Node, args: list[Value]) -> Value:
        if node.op == "mean":
            return Value.given(self._mean(node.args[0]))
        if node.op in ("draw", "chance"):
            noise, outcome = self.program.noises[node.value], np.asarray(self._places[node.value])
            table = noise.distribution.outcomes(noise.arguments(args[1:]))[node.op == "chance"]
            places = np.indices(table.shape[:-1], sparse=True)
            return Value.given(table[*places, outcome])
        value, axes = self.program.leaves[node.value] if node.op == "name" else node.value
        place = tuple(self._places[name] for name in axes)
        if value is None:
            return Value(np.asarray(place[0], np.float64))
        return Value(np.asarray(value.number[place]), np.asarray(value.error[place]))
