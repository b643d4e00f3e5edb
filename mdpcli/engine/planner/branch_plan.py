"""The steps that solve one branch, and how they are run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Layout, Program
from mdpcli.engine.formulas.tabulation import at_pairs, flatten, strides_of
from mdpcli.engine.planner.step import Best, Keys, Later, Step, positions_in
from mdpcli.engine.runtime import Array


@dataclass(frozen=True, eq=False)
class BranchPlan:
    """The steps for one branch, and the part of its reward that they leave out.

    A branch in which nothing is left to choose has no steps.
    """

    program: Program
    steps: list[Step]
    of_state: Array | None = None  # on the mesh: the part that varies with no action
    # A bound on how much the parts can cancel each other, and so lose digits, when they are added.
    cancellation: float = 0.0
    obstacle: Node | None = None  # the part of the formulas that ruled out a much faster plan

    @property
    def first_layout(self) -> Layout:
        """The layout in which the branch reads the expected values."""
        return self.steps[0].layout if self.steps else self.program.layout._replace(choices=())

    @property
    def depends_on_keys(self) -> bool:
        """Whether a step was fitted to the keys that it was planned for."""
        return any(step.depends_on_keys for step in self.steps)

    def search(self, first_keys: Keys, expected: Array) -> Best:
        """Run the steps backward from the discounted expected values."""
        best = self.steps[0].search(first_keys, Later(expected))
        for step, keys in zip(self.steps[1:], self._later_keys, strict=True):
            best = step.search(keys, Later(*best))
        if self.program.fixed:
            np.add(best.action, self.fixed_numbers, out=best.action)
        return best

    @cached_property
    def _later_keys(self) -> list[Keys]:
        """The keys by which each step after the first reads the result of the step before."""
        return [
            Keys.of(self.program, step.layout, positions_in(self.program, before.axes))
            for before, step in zip(self.steps, self.steps[1:], strict=False)
        ]

    @cached_property
    def fixed_numbers(self) -> Array:
        """The fixed actions' part of the action's number, at each of the last step's cells."""
        program = self.program
        strides = strides_of(program, program.layout.choices)
        numbers = np.zeros((), np.int64)
        for action, fixed in program.fixed.items():
            index = (
                fixed.indices if fixed.state is None else fixed.indices[program.mesh[fixed.state]]
            )
            numbers = numbers + strides[action] * index
        numbers = np.asarray(numbers, np.int32)
        return numbers if numbers.ndim == 0 else flatten(program, numbers, self.steps[-1].axes)

    def rewards(self, states: Array, actions: Array) -> Array:
        """Return the rewards of some pairs in this branch, as the sum of their parts."""
        total = np.zeros(len(states))
        if self.of_state is not None:
            total += at_pairs(self.program, self.of_state, states, actions)
        with np.errstate(invalid="ignore"):
            for step in self.steps:
                step.add_rewards(states, actions, total)
        if self.steps and (self.of_state is not None or len(self.steps) > 1):
            total[np.isnan(total)] = -np.inf  # one part is faulty where another is infeasible
        return total
