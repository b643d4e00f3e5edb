"""A model's linked formulas and its variables' values, made into the tables that kernels read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpcli.engine.formulas.codegen import Code, generate
from mdpcli.engine.formulas.interpolation import Grids
from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.kernels import BAD_MOVE, BAD_REWARD, DEAD_END, Tables
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.utility import crra_utility
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError

_FAULTS = {
    BAD_REWARD: ("model.reward", "is NaN or +inf", "rule that out in `feasible`, or mend it"),
    BAD_MOVE: ("model.next", "is NaN", "rule that out in `feasible`, or mend it"),
}


@dataclass(frozen=True)
class Formulas:
    linker: Linker
    feasible: Sequence[Node]
    reward: Node
    moves: Sequence[Node]  # one for each state


def product(axes: Sequence[Axis]) -> dict[str, Array]:
    """Each axis's value at every combination of them, the last varying fastest."""
    grids = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
    return {axis.name: grid.ravel() for axis, grid in zip(axes, grids, strict=True)}


class Program:
    def __init__(
        self,
        formulas: Formulas,
        parameters: Mapping[str, float],
        space: Space,
        actions: Sequence[Axis],
        noise: Sequence[Axis],
    ) -> None:
        self.formulas, self.parameters, self.space = formulas, parameters, space
        self.states = [axis for axis in space.axes if not axis.is_shock]
        shocks = sorted((a for a in space.axes if a.is_shock), key=lambda a: a.matrix is None)
        probs = Space(*noise).shocks.draws
        self.probs = probs[probs > 0]
        self.values = {
            "constant": {},
            "shock": product(shocks),
            "state": product(self.states),
            "action": product(actions),
            "noise": {name: values[probs > 0] for name, values in product(noise).items()},
        }
        self.actions = len(self.values["action"][actions[0].name])
        self.grids = Grids.of([axis.values for axis in self.states])
        self._kinds = {name: kind for kind, named in self.values.items() for name in named}

    def kinds_of(self, node: Node) -> frozenset[str]:
        uses = self.formulas.linker.uses(node)
        return frozenset(self._kinds[name] for name in uses if name in self._kinds)

    @cached_property
    def moves_with_actions_alone(self) -> bool:
        return all(self.kinds_of(move) <= {"action", "noise"} for move in self.formulas.moves)

    @property
    def actions_are_moves(self) -> bool:
        """Whether each state's next value is simply the action in the same place."""
        return [move.value for move in self.formulas.moves] == list(self.values["action"])

    @cached_property
    def is_dated(self) -> bool:
        roots = *self.formulas.feasible, self.formulas.reward, *self.formulas.moves
        return "t" not in {*self.parameters, *self._kinds} and any(
            "t" in self.formulas.linker.uses(root) for root in roots
        )

    @cached_property
    def code(self) -> Code:
        moves = () if self.moves_with_actions_alone else self.formulas.moves
        return generate(self.formulas.feasible, self.formulas.reward, moves, self.kinds_of)

    def tables(self, date: int) -> Tables:
        shocks, constants = self.space.shocks, {"t": date, **self.parameters}
        counts = 1, shocks.rows, shocks.points, self.actions, len(self.probs)
        filled = []
        for (kind, nodes), count in zip(self.code.columns.items(), counts, strict=True):
            filled.append(np.empty((len(nodes), count)))
            for column, values in enumerate(evaluate(nodes, constants | self.values[kind])):
                filled[-1][column] = values
        curvatures = [float(gamma) for gamma in evaluate(self.code.curvatures, constants)]
        if not np.isfinite(curvatures).all():
            raise InputError("the second argument of `crra` is not a finite number", "model.reward")
        utilities = tuple(crra_utility(gamma) for gamma in curvatures or [0.0])
        constant, shock, state, action, noise = filled
        members = np.empty((0, 1), np.int32)
        return Tables(constant, shock, state, action, noise, self.probs, utilities, members)

    def with_noise(self, nodes: Sequence[Node], at: Mapping[str, Array], date: int) -> list[Array]:
        """Values at the points `at`, with a last axis for the noise (of length 1 if unused)."""
        values = {name: np.asarray(array)[..., None] for name, array in at.items()}
        found = evaluate(nodes, {"t": date, **self.parameters, **values, **self.values["noise"]})
        shape = np.broadcast_shapes(*(array.shape for array in values.values()))
        return [np.broadcast_to(array, np.broadcast_shapes(shape, array.shape)) for array in found]

    def blamer(self, date: int) -> Callable[[int, int, int], InputError]:
        def blame(fault: int, state: int, action: int) -> InputError:
            place = self.space.describe(state) + (f", date {date}" if self.is_dated else "")
            if fault == DEAD_END:
                message = f"no action is feasible at {place}; relax `feasible`, or widen a grid"
                return InputError(message, "model.feasible")
            key, what, remedy = _FAULTS[fault]
            chosen = ", ".join(f"{n} {v[action]:.6g}" for n, v in self.values["action"].items())
            return InputError(f"{what} at {place}, with the action {chosen}; {remedy}", key)

        return blame
