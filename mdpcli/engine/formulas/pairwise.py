"""What the operators of formulas share; and the one that works out every pair on its own."""

import numpy as np

from mdpcli.engine.formulas.faults import guarded_reward, require_sound
from mdpcli.engine.formulas.interpolation import Grids
from mdpcli.engine.formulas.motion import every_outcome
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.searches import Rewards
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import run_on_threads
from mdpcli.errors import SizeError

_MOST_OUTCOMES_IN_A_STEP = 1e12


class FormulaOperator(Operator):
    may_leave_grid: Array = np.ones((), bool)  # on the mesh: False where no move goes beyond a grid
    _rewards: Rewards

    def __init__(self, beta: float, scope: Scope, outcomes: int, dead_ends: bool) -> None:
        self.program, self.date, self._dead_ends = scope.program, scope.date, dead_ends
        super().__init__(beta, self.program.space.shocks, self.program.actions, outcomes)
        self.may_end = self.program.survival is not None
        self.per_pair = not self.program.moves_with_actions_alone

    def check(self) -> None:
        """Raise on any fault in the formulas."""
        self.greedy(np.zeros(self.shocks.post_states))

    def rewards(self, states: Array, actions: Array) -> Array:
        return self._rewards.at(states, actions)

    def q_factors(self, expected: Array) -> Array:
        if "reward_table" not in vars(self):  # a table uses every pair, whatever was vouched for
            self._checked(self.reward_table.max(axis=1), self.reward_table.argmax(axis=1))
        rewards = self.reward_table.reshape(len(expected), -1, self.actions)
        table: Array = rewards + self.beta * expected[:, None, :]
        return table.reshape(-1, self.actions)

    def _checked(self, value: Array, policy: Array) -> Array:
        if not np.isfinite(compare(value, value)[2:]).all():
            require_sound(self.program, self.date, value, policy, self._dead_ends)
        return policy

    def _by_outcome(self, states: Array, actions: Array, merged: bool) -> Lottery:
        if not len(states):
            return Lottery.certain(states)
        scope = Scope(
            self.program,
            self.date,
            self.program.places(self.program.space.indices(states), actions),
        )
        lottery = Lottery.stacked([piece for piece, _ in every_outcome(scope, merged)])
        if lottery.rows != len(states):  # they all move alike
            lottery = lottery.take(np.zeros(len(states)))
        return self.shocks.to_post_states(states, lottery)

    @property
    def _every_outcome(self) -> int:
        """Of the motion's noises together, each with its neighbouring grid points."""
        program = self.program
        noises = program.axes_of(*program.motion) & program.noises.keys()
        return int(program.size(noises) * 2 ** len(program.states))


class PairwiseFormulas(FormulaOperator):
    method = "full search, pair by pair"

    def __init__(self, beta: float, scope: Scope, dead_ends: bool) -> None:
        super().__init__(beta, scope, 1, dead_ends)
        self.outcomes, program = self._every_outcome, scope.program
        noises = [name for name in program.noises if name in program.axes_of(*program.motion)]
        if noises and self.shocks.states * self.actions * self.outcomes > _MOST_OUTCOMES_IN_A_STEP:
            sizes = " × ".join(f"{name} {program.sizes[name]:,}" for name in noises)
            raise SizeError(
                f"the product of the noises ({sizes}) has {program.size(noises):,} outcomes, too "
                f"many to go through at each of {self.shocks.states * self.actions:,} pairs; "
                + (
                    "use `search: auto`"
                    if program.is_plain
                    else "use fewer points, or smaller grids"
                ),
                "model.noise",
            )
        self._rewards = Rewards.compiled(scope, guarded_reward(scope, None), motion=True)

    @property
    def cost(self) -> float:
        return 10.0 * self.shocks.states * self.actions * self.outcomes

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self._search(h, np.empty((0, 0)))

    def expected_value(self, h: Array) -> Array:
        if not self.per_pair:
            lottery = self.lottery(np.zeros(self.actions, int), np.arange(self.actions))
            return np.array([lottery.expect(row) for row in h.reshape(-1, self.shocks.points)])
        expected = np.zeros((self.shocks.states, self.actions))
        self._search(h, expected)
        return expected

    def lottery(self, states: Array, actions: Array) -> Lottery:
        each, purpose = min(self.outcomes, self.shocks.points), "listing where the noise leads"
        require_memory(24.0 * len(states) * each, purpose, "use fewer points, or smaller grids")
        return self._by_outcome(states, actions, True)

    def _search(self, h: Array, expected: Array) -> Greedy:
        states, (kernels, tables, *_) = self.shocks.states, self._rewards
        out, h = (
            (np.empty(states), np.empty(states, np.int32), expected),
            h.reshape(-1, self.shocks.points),
        )
        grids = self.program.grids
        run_on_threads(
            lambda a, b: kernels.pairwise(a, b, tables, Grids.of(grids), h, self.beta, out),
            states,
            self.cost,
        )
        return Greedy(out[0], self.policy_operator(self._checked(*out[:2])))
