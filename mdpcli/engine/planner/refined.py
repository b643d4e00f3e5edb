"""The operator for a model whose one state moves to an action that is finer than its grid.

Such an action is what `refine` makes. If the reward is concave in it, `climbing` finds the best one
in a few tries, however fine it is. A *line* is that action's values, for one value of the others.
"""

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.faults import guarded_reward
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.tabulation import offsets_of, strides_of
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.shortcuts import Coarsenable, Coarser, coarse_points
from mdpcli.engine.operators.two_point import TwoPointPolicyOperator, split
from mdpcli.engine.planner.climbing import Choices, Climbed, compile_climb, concave_hulls
from mdpcli.engine.planner.coarsening import action_that_is_the_state
from mdpcli.engine.planner.concavity import obstacle_to_concavity, slacks_of
from mdpcli.engine.planner.description import Explanation
from mdpcli.engine.planner.formula_operator import is_finite
from mdpcli.engine.planner.monotonicity import IncreasingDifferences, Unproved
from mdpcli.engine.planner.ordering import Order
from mdpcli.engine.planner.plan import Settings
from mdpcli.engine.planner.planned_operator import PlannedOperator
from mdpcli.engine.planner.planning import MAX_DEPTH
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.terms import payoff_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

# With fewer choices than this for each grid point, a monotone search is as quick.
_MIN_CHOICES_FOR_A_POINT = 1.5
# A climb takes about this many scores for each state, and each takes this many nanoseconds beside
# the time for its reward.
_SCORES_FOR_A_STATE = 6
_COST_OF_A_SCORE = 6.0
# A coarser problem keeps a third of the choices, but at most this many for each of its points.
_CHOICES_FOR_A_COARSE_POINT = 5


def climbable_action(scope: Scope) -> str | None:
    """Return the action that climbing may search on the scope's date, if there is one."""
    program = scope.program
    action = action_that_is_the_state(program)
    if program.is_plain or action is None or program.survival is not None:
        return None
    if program.taste_action is not None:  # each of its values needs a search of its own
        return None
    values = scope.number(program.moves[0]).ravel()
    grid = program.grids[0]
    is_finer = len(values) >= _MIN_CHOICES_FOR_A_POINT * len(grid) > _MIN_CHOICES_FOR_A_POINT
    if not is_finer or values[0] < grid[0] or values[-1] > grid[-1]:
        return None

    payoff = payoff_of(program, guarded_reward(scope, None))
    if any(formula.depth > MAX_DEPTH for formula in payoff.formulas):
        return None
    points = Order.of_grid(program, program.states[0].name)
    choices = Order.of_grid(program, action)
    try:
        IncreasingDifferences(scope, payoff, points, choices)
    except Unproved:
        return None
    # That proof has shown that no logarithm or root is taken of a negative number.
    tests = [test for test in payoff.tests if action in program.axes_of(test)]
    if any(test.op not in ("<", "<=") for test in tests):
        return None
    obstacle = obstacle_to_concavity(scope, [action], payoff.reward, slacks_of(scope, tests))
    return action if obstacle is None else None


class RefinedOperator(PlannedOperator):
    """It climbs in a greedy step, and leaves all else to its plan."""

    def __init__(self, beta: float, scope: Scope, action: str) -> None:
        super().__init__(beta, scope, Settings(may_split=False))
        program = self.program
        self._action = action
        self._lines, next_states, every_point = reused(
            program, ("lines", action), [self._moves], lambda: self._list_lines(scope)
        )
        payoff = payoff_of(program, program.mean_reward)
        self._rewards = Rewards.of(
            scope, program.layout, payoff, budget.INTERPRETED_FOR_MONOTONE_SEARCH
        )
        self._climber = _Climber(beta, self._rewards, every_point, self._lines, next_states)
        scope.keep_undated()

    def _list_lines(self, scope: Scope) -> tuple[Array, Array, Array]:
        """Return the `lines`, `next_states` and `points` of a `_Climber` for the whole model."""
        program = self.program
        action = self._action
        other_actions = [name for name in program.layout.choices if name != action]
        strides = strides_of(program, program.layout.choices)
        lines = offsets_of(program, [*other_actions, action], strides).astype(np.int32)
        lines = lines.reshape(-1, program.sizes[action])

        # A choice that is a grid point but for rounding leads to that point alone.
        grid = program.grids[0]
        moves = self.lottery(np.zeros(program.sizes[action], int), lines[0])
        first_points = grid[moves.targets[moves.starts[:-1]]]
        next_states = np.where(
            moves.lengths == 1, first_points, scope.number(program.moves[0]).ravel()
        )
        return lines, next_states, np.arange(len(grid))

    @property
    def method(self) -> str:  # type: ignore[override]
        search = "monotone search, verified from the reward's form"
        if len(self._lines) > 1:
            search += ", for each value of the other actions"
        return f"expectations once a step, {search}, climbing as the reward is concave"

    def explain(self) -> Explanation:
        return Explanation(
            [
                f"Take expectations at {self.shocks.post_states:,} post-decision states.",
                f"Find the best {self._action} by climbing from a guess, as the reward is concave.",
            ]
        )

    @property
    def cost(self) -> float:
        return self._climber.cost

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        greedy = self._climber.greedy_for(self, self._lines, h, previous)
        # If a value is not finite, the plan's own search finds out what is wrong.
        return greedy if is_finite(greedy.value) else super().greedy(h, previous)

    def greedy_mean(self, h: Array) -> Array:
        return self.shocks.mean_over_draws(self.greedy(h).value)

    def greedy_at(self, h: Array, states: Array) -> Array:
        return np.asarray(self.greedy(h).T_sigma.choice[states])

    def extra_rounding(self, scale: float) -> float:
        return 0.0  # climbing adds the reward as it was written

    def rewards(self, states: Array, actions: Array) -> Array:
        return self._rewards.at_pairs(states, actions)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        position_in_line = np.empty(self._lines.size, np.int32)
        position_in_line[self._lines] = np.arange(self._lines.shape[1])
        lower, share = self._climber.between(position_in_line[choice])
        return TwoPointPolicyOperator(self, choice, lower, share)

    def coarser(self) -> Coarser | None:
        return self._climber.coarser()


class _ClimbedPolicy(TwoPointPolicyOperator):
    peaks: Array  # (lines, states): the best choice on each line, where the next search starts


class _Climber(Operator, Coarsenable):
    """The problem on the grid points with the indices `points`, and on some of the choices.

    `lines` holds the numbers of the model's actions, shaped (lines, choices), and choice j leads to
    `next_states[j]`. This operator's own actions are the positions in `lines`, read row by row.
    """

    method = "climbing"
    per_pair = False

    def __init__(
        self, beta: float, rewards: Rewards, points: Array, lines: Array, next_states: Array
    ) -> None:
        program = rewards.program
        super().__init__(beta, program.space.shocks.on_grid_of(len(points)), lines.size, outcomes=2)
        self._rewards = rewards
        self._points = points
        self._grid = program.grids[0][points]
        self._lines = np.ascontiguousarray(lines, np.uint32)
        self._next_states = next_states
        self._lower, self._share = reused(
            program, "split", [points, next_states], lambda: split(self._grid, next_states)
        )

    @property
    def cost(self) -> float:
        for_a_line = _SCORES_FOR_A_STATE * (_COST_OF_A_SCORE + self._rewards.cost)
        return for_a_line * len(self._lines) * self.shocks.states

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        numbers = np.arange(self.actions, dtype=np.int32).reshape(self._lines.shape)
        return self.greedy_for(self, numbers, h, previous)

    def greedy_for(
        self, owner: Operator, numbers: Array, h: Array, previous: PolicyOperator | None
    ) -> Greedy:
        """Take a greedy step for an owner whose actions have these `numbers` (lines, choices)."""
        values, rewards, peaks = self._climb(h, previous)
        if len(peaks) == 1:
            value, reward, peak = values[0], rewards[0], peaks[0]
            action = numbers[0].take(peak)
        else:
            # Of the lines that tie for the best value, take the one whose action is the lowest.
            value = values.max(axis=0)
            actions = np.take_along_axis(numbers, peaks, axis=1)
            best_line = np.where(values == value, actions, numbers.size).argmin(axis=0)
            best = (best_line, np.arange(len(best_line)))
            reward, peak, action = rewards[best], peaks[best], actions[best]
        T_sigma = _ClimbedPolicy(owner, action, self._lower.take(peak), self._share.take(peak))
        T_sigma.reward = reward
        T_sigma.peaks = peaks
        return Greedy(value, T_sigma)

    def _climb(self, h: Array, previous: PolicyOperator | None) -> Climbed:
        """Return the best on each line, as arrays shaped (lines, states)."""
        shocks = self.shocks
        futures = self.beta * h.reshape(-1, shocks.points)
        hulls = np.empty_like(futures)
        concave_hulls(self._grid, futures, np.empty(shocks.points, np.int64), hulls)
        shape = (len(self._lines), shocks.states)
        climbed = Climbed(np.empty(shape), np.empty(shape), np.empty(shape, np.int32))
        earlier = (
            previous.peaks if isinstance(previous, _ClimbedPolicy) else np.zeros(shape, np.int32)
        )
        climb_rows = compile_climb(self._rewards.source)

        def climb_some(start: int, stop: int) -> None:
            for line, actions in enumerate(self._lines):
                choices = Choices(actions, self._lower.view(np.uint32), self._share)
                inputs = (self._rewards.columns, self._points, choices, futures, hulls)
                out = Climbed(*[array[line].reshape(shocks.rows, -1) for array in climbed])
                climb_rows(start, stop, *inputs, earlier[line].reshape(shocks.rows, -1), out)

        run_on_threads(climb_some, shocks.rows, self.cost)
        return climbed

    def between(self, actions: Array) -> tuple[Array, Array]:
        """Return the grid point below where each action leads, and its share of the next."""
        return self._lower.take(actions, mode="wrap"), self._share.take(actions, mode="wrap")

    def rewards(self, states: Array, actions: Array) -> Array:
        rows, points = np.divmod(states, len(self._points))
        model_states = rows * len(self._rewards.program.grids[0]) + self._points[points]
        return self._rewards.at_pairs(model_states, self._lines.ravel()[actions])

    def lottery(self, states: Array, actions: Array) -> Lottery:
        lower, share = self.between(actions)
        targets = np.column_stack([lower, lower + 1])
        moves = Lottery.from_table(targets, np.column_stack([1 - share, share]))
        return self.shocks.to_post_states(states, moves)

    def expected_value(self, h: Array) -> Array:
        rows = h.reshape(-1, len(self._grid))
        lower, share = self.between(np.arange(self.actions))
        return np.asarray((1 - share) * rows[:, lower] + share * rows[:, lower + 1])

    def coarser(self) -> Coarser | None:
        kept = coarse_points(len(self._points))
        if kept is None:
            return None
        choice_count = len(self._next_states)
        kept_count = min(choice_count // 3, _CHOICES_FOR_A_COARSE_POINT * len(kept))
        chosen = np.linspace(0, choice_count - 1, kept_count).round().astype(np.int64)
        coarse = _Climber(
            self.beta,
            self._rewards,
            self._points[kept],
            self._lines[:, chosen],
            self._next_states[chosen],
        )
        # Thinning the choices can leave a state with no feasible one.
        is_sound = is_finite(coarse.greedy(np.zeros(coarse.shocks.post_states)).value)
        return Coarser(coarse, self._grid, kept) if is_sound else None
