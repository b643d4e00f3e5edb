"""The operator of last resort, for moves that are too many to list.

Every greedy step goes through every state, action and outcome of the noise, in compiled code. That
is slow, but needs next to no memory.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from mdpcli.engine.formulas.codegen import Columns, load, name_of
from mdpcli.engine.formulas.faults import guarded_reward
from mdpcli.engine.formulas.interpolation import Grids
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.options import BestByValue, NamedAction
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.planner.description import Explanation, log_sum_sentence, obstacle_in_moves
from mdpcli.engine.planner.formula_operator import FormulaOperator, outcome_count_of
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Best
from mdpcli.engine.planner.terms import Payoff
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import unsigned, variant
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import run_on_threads
from mdpcli.errors import SizeError

# One greedy step through more outcomes than this would take hours.
_MAX_OUTCOMES_IN_A_STEP = 1e12
# The rough time for one outcome of one pair, in nanoseconds.
_COST_OF_AN_OUTCOME = 10.0
# A rough figure for the memory that it takes to list one entry of a lottery.
_BYTES_FOR_AN_ENTRY = 24.0


class PairwiseOperator(FormulaOperator):
    method = "full search, pair by pair"

    def __init__(self, beta: float, scope: Scope, allows_dead_ends: bool) -> None:
        program = scope.program
        super().__init__(beta, scope, outcome_count_of(program), allows_dead_ends)
        _require_few_enough_outcomes(program)
        payoff = Payoff(tuple(program.feasible), guarded_reward(scope, None))
        self._rewards = Rewards.compiled(scope, program.layout, payoff, with_motion=True)
        scope.keep_undated()

    def explain(self) -> Explanation:
        steps = ["Try every action at every state, and work out each time where it leads."]
        if self.program.taste_action is not None:
            steps.append(log_sum_sentence(self.program))
        if self.program.is_plain:
            return Explanation(steps, "`search: full` turns every shortcut off")
        too_many = "the moves in `next` are too many to list, so each is worked out at every step"
        return Explanation(steps, obstacle_in_moves(self.program) or too_many)

    @property
    def cost(self) -> float:
        return _COST_OF_AN_OUTCOME * self.shocks.states * self.actions * self.outcomes

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self._greedy(h, expected=np.empty((0, 0)))

    def greedy_by_value(self, h: Array, action: NamedAction) -> BestByValue:
        results = [
            self._search(h, candidates, expected=np.empty((0, 0)))
            for candidates in action.combinations_by_value(self.actions)
        ]
        values = np.array([best.value for best in results])
        return self._checked_by_value(values, np.array([best.action for best in results]))

    def rewards(self, states: Array, actions: Array) -> Array:
        return self._rewards.at_pairs(states, actions)

    def expected_value(self, h: Array) -> Array:
        if not self.per_pair:
            lottery = self.lottery(np.zeros(self.actions, int), np.arange(self.actions))
            return np.array([lottery.expect(row) for row in h.reshape(-1, self.shocks.points)])
        expected = np.zeros((self.shocks.states, self.actions))
        self._greedy(h, expected)
        return expected

    def lottery(self, states: Array, actions: Array) -> Lottery:
        size = _BYTES_FOR_AN_ENTRY * len(states) * min(self.outcomes, self.shocks.points)
        require_memory(size, "listing where the noise leads", "use fewer points, or smaller grids")
        return self._lottery_by_outcome(states, actions, merged=True)

    def _greedy(self, h: Array, expected: Array) -> Greedy:
        """Take a greedy step, and fill `expected` (states, actions) unless it has no rows."""
        best = self._search(h, np.arange(self.actions, dtype=np.int32), expected)
        self._require_sound(*best)
        return Greedy(best.value, self.policy_operator(best.action))

    def _search(self, h: Array, candidates: Array, expected: Array) -> Best:
        """Return the best of some actions at each state, and fill in their part of `expected`."""
        search_states = _compile(self._rewards.source)
        state_count = self.shocks.states
        best = Best(np.empty(state_count), np.empty(state_count, np.int32))
        h = h.reshape(-1, self.shocks.points)

        def search_some(start: int, stop: int) -> None:
            grids = Grids.of(self.program.grids)  # it has scratch space, so each thread needs one
            columns = self._rewards.columns
            search_states(start, stop, columns, candidates, grids, h, self.beta, best, expected)

        run_on_threads(search_some, state_count, self.cost * len(candidates) / self.actions)
        return best


def _require_few_enough_outcomes(program: Program) -> None:
    noises = [name for name in program.noises if name in program.axes_of(*program.motion)]
    pair_count = program.space.size * program.actions
    if not noises or pair_count * outcome_count_of(program) <= _MAX_OUTCOMES_IN_A_STEP:
        return
    sizes = " × ".join(f"{name} {program.sizes[name]:,}" for name in noises)
    remedy = "use `search: auto`" if program.is_plain else "use fewer points, or smaller grids"
    raise SizeError(
        f"the product of the noises ({sizes}) has {program.size(noises):,} outcomes, too many to "
        f"go through at each of {pair_count:,} pairs; {remedy}",
        "model.noise",
    )


@cache
def _compile(source: str) -> Callable[..., None]:
    offsets = load(source, "offsets")
    reward_of = load(source, "reward")
    expected_of = load(source, "expected")

    @variant(name_of(source))
    def search_states(
        start: int,
        stop: int,
        columns: Columns,
        candidates: Array,
        grids: Grids,
        h: Array,
        beta: float,
        best: Best,
        expected: Array,
    ) -> None:
        markov_states, point_count = h.shape
        states_for_a_markov_state = len(best.value) // markov_states
        for state in range(start, stop):
            row, i = divmod(state, point_count)
            future = h[state // states_for_a_markov_state]
            best_score = -np.inf
            best_action = 0
            for j in candidates:
                at = offsets(columns, unsigned(row), unsigned(j))
                reward = reward_of(columns, at, unsigned(i))
                if reward == -np.inf:
                    continue
                mean = expected_of(columns, at, unsigned(i), grids, future)
                score = np.inf if np.isnan(mean) else reward + beta * mean  # a fault must win
                if score > best_score:
                    best_score = score
                    best_action = j
                if len(expected):
                    expected[state, j] = mean
            best.value[state] = best_score
            best.action[state] = best_action

    return search_states
