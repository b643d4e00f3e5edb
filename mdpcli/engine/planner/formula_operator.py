"""What the Bellman operators of formulas have in common."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from mdpcli.engine.formulas.amounts import with_amounts
from mdpcli.engine.formulas.factors import every_outcome
from mdpcli.engine.formulas.faults import require_sound
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.derived import greedy_mean
from mdpcli.engine.operators.options import BestByValue
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.planner.description import Explanation
from mdpcli.engine.runtime import Array

_MAX_COST_OF_A_CHECK = 5e9  # nanoseconds on one core


class FormulaOperator(Operator):
    """The operator of a program on one date."""

    def __init__(self, beta: float, scope: Scope, outcomes: int, allows_dead_ends: bool) -> None:
        program = scope.program
        super().__init__(beta, program.space.shocks, program.actions, outcomes)
        self.program = program
        self.date = scope.date
        self.may_end = program.survival is not None
        self.per_pair = not program.moves_with_actions_alone
        self._allows_dead_ends = allows_dead_ends
        self._is_table_checked = False

    @abstractmethod
    def explain(self) -> Explanation:
        """Say in words how a greedy step is taken."""

    @property
    def at_pairs(self) -> Program:
        """The program to evaluate at this operator's state-action pairs."""
        return with_amounts(self.program)

    def assumption(self) -> str | None:
        """Return a warning, if the maxima taken so far rest on something that was not proved."""
        return None

    def check(self) -> None:
        """Raise `InputError` if a feasible pair is faulty, or a state has no feasible action.

        That takes a greedy step. If one is slow, the check is left to the solve's own first step,
        so that the user can be warned before any long wait.
        """
        if self.cost <= _MAX_COST_OF_A_CHECK:
            greedy_mean(self, np.zeros(self.shocks.post_states))

    def moves_beyond_grids(self) -> Iterator[tuple[Program, Array]]:
        """Yield branches that cover the model, each with where a move may go beyond a grid.

        That is an array on the mesh, which is False only where no move does.
        """
        yield self.program, np.ones((), bool)

    def q_factors(self, expected: Array) -> Array:
        # The table has every pair, even those that a search on the user's word never looks at.
        if not self._is_table_checked:
            self._require_sound(self.reward_table.max(axis=1), self.reward_table.argmax(axis=1))
            self._is_table_checked = True
        return super().q_factors(expected)

    def _require_sound(self, value: Array, policy: Array) -> None:
        """Raise `InputError` if a greedy step has found a fault."""
        if not is_finite(value):
            require_sound(self.program, self.date, value, policy, self._allows_dead_ends)

    def _checked_by_value(self, values: Array, actions: Array) -> BestByValue:
        """Return a search's results, or raise for a fault. Both are shaped (values, states)."""
        best = values.max(axis=0)
        if not is_finite(best):
            self._require_sound(best, actions[values.argmax(axis=0), np.arange(len(best))])
        return BestByValue.of_indices(values.T, actions.T)

    def _lottery_by_outcome(self, states: Array, actions: Array, merged: bool) -> Lottery:
        """Return the pairs' lottery by going through every combination of the noises.

        `merged` is as for `every_outcome`.
        """
        if len(states) == 0:
            return Lottery.certain(states)
        places = self.program.places(self.program.space.indices(states), actions)
        scope = Scope(self.program, self.date, places)
        lottery = Lottery.stacked([piece for piece, _ in every_outcome(scope, merged)])
        if lottery.rows != len(states):  # the moves are the same everywhere, so there is one row
            lottery = lottery.take(np.zeros(len(states)))
        return self.shocks.to_post_states(states, lottery)


def outcome_count_of(program: Program) -> int:
    """Return the number of combinations of the moves' noises and the neighbouring grid points."""
    noises = program.axes_of(*program.motion).intersection(program.noises)
    return int(program.size(noises) * 2 ** len(program.states))


def is_finite(values: Array) -> bool:
    """Return whether all the values are finite, in one quick pass."""
    return bool(np.isfinite(compare(values, values).scale))
