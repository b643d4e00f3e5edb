"""Formulas whose one state moves to wherever a finer action says, with a reward concave in it."""

import numpy as np

from mdpcli.engine.formulas.climbing import Choices, concave_hulls
from mdpcli.engine.formulas.concavity import Concavity
from mdpcli.engine.formulas.factored import FactoredFormulas
from mdpcli.engine.formulas.monotonicity import is_proved
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.searches import Rewards
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.operators.bellman import Coarser, Greedy, Operator, coarse_points
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.two_point import TwoPointPolicyOperator, split
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

_FEWEST_CHOICES_FOR_A_POINT = 1.5  # with fewer, monotone search is as quick
_SCORES_FOR_A_STATE = 6
_CHOICES_FOR_A_COARSE_POINT = 5


class _Climbed(TwoPointPolicyOperator):
    peaks: Array  # the best choice along each line, from which the next search starts


class _Climber(Operator):
    """The problem on some `points` of the grid. `lines` holds the model's actions, as (the other
    actions, choice), and choice j leads to `leads[j]`. Its own actions number those in order."""

    method = "climbing"
    per_pair = False

    def __init__(
        self, beta: float, rewards: Rewards, grid: Array, points: Array, lines: Array, leads: Array
    ) -> None:
        super().__init__(beta, rewards.shocks.on_grid_of(len(points)), lines.size, 2)
        self._given, self._grid = (rewards, grid, points, lines, leads), grid[points]
        self._lower, self._share = split(self._grid, leads)
        self._actions = np.ascontiguousarray(lines, np.uint32)

    @property
    def cost(self) -> float:
        each = _SCORES_FOR_A_STATE * (6 + self._given[0].cost) * len(self._actions)
        return each * self.shocks.states

    def climb(self, h: Array, previous: PolicyOperator | None) -> tuple[Array, Array, Array]:
        """Values, rewards and choices, as (line, state)."""
        (kernels, tables, *_), _, points, _, _ = self._given
        shocks, count = self.shocks, len(self._actions)
        futures, shape = self.beta * h.reshape(-1, shocks.points), (count, -1, shocks.points)
        hulls = np.empty_like(futures)
        concave_hulls(self._grid, futures, np.empty(shocks.points, np.int64), hulls)
        value, reward = np.empty((count, shocks.states)), np.empty((count, shocks.states))
        peaks = np.empty(value.shape, np.int32)
        hints = previous.peaks if isinstance(previous, _Climbed) else np.zeros_like(peaks)
        by_line = [array.reshape(shape) for array in (hints, value, reward, peaks)]

        def piece(start: int, stop: int) -> None:
            for actions, hint, *out in zip(self._actions, *by_line, strict=True):
                choices = Choices(actions, self._lower.view(np.uint32), self._share)
                kernels.climb(
                    start, stop, tables, points, choices, futures, hulls, hint, tuple(out)
                )

        run_on_threads(piece, shocks.rows, self.cost)
        return value, reward, peaks

    def greedy_for(
        self, owner: Operator, numbers: Array, h: Array, previous: PolicyOperator | None
    ) -> Greedy:
        """With the actions numbered as the `owner` does."""
        values, rewards, peaks = self.climb(h, previous)
        value, reward, peak, action = values[0], rewards[0], peaks[0], numbers[0].take(peaks[0])
        if len(peaks) > 1:
            value, actions = values.max(axis=0), np.take_along_axis(numbers, peaks, axis=1)
            line = np.where(values == value, actions, numbers.size).argmin(axis=0)
            at = line, np.arange(len(line))
            reward, peak, action = rewards[at], peaks[at], actions[at]
        T_sigma = _Climbed(owner, action, self._lower.take(peak), self._share.take(peak))
        T_sigma.reward, T_sigma.peaks = reward, peaks
        return Greedy(value, T_sigma)

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        numbers = np.arange(self.actions, dtype=np.int32).reshape(self._actions.shape)
        return self.greedy_for(self, numbers, h, previous)

    def rewards(self, states: Array, actions: Array) -> Array:
        rewards, _, points, lines, _ = self._given
        rows, own = np.divmod(states, len(points))
        return rewards.at(rows * rewards.shocks.points + points[own], lines.ravel()[actions])

    def between(self, actions: Array) -> tuple[Array, Array]:
        return self._lower.take(actions, mode="wrap"), self._share.take(actions, mode="wrap")

    def lottery(self, states: Array, actions: Array) -> Lottery:
        lower, share = self.between(actions)
        moves = Lottery.from_table(
            lower[:, None] + np.arange(2), np.column_stack([1 - share, share])
        )
        return self.shocks.to_post_states(states, moves)

    def expected_value(self, h: Array) -> Array:
        rows, (lower, share) = h.reshape(-1, len(self._grid)), self.between(np.arange(self.actions))
        return np.asarray((1 - share) * rows[:, lower] + share * rows[:, lower + 1])

    def q_factors(self, expected: Array) -> Array:
        rewards = self.reward_table.reshape(len(expected), -1, self.actions)
        return np.reshape(rewards + self.beta * expected[:, None, :], (-1, self.actions))

    def coarser(self) -> Coarser | None:
        rewards, grid, points, lines, leads = self._given
        if (kept := coarse_points(len(points))) is None:
            return None
        count = min(len(leads) // 3, _CHOICES_FOR_A_COARSE_POINT * len(kept))
        chosen = np.linspace(0, len(leads) - 1, count).round().astype(np.int64)
        coarse = _Climber(self.beta, rewards, grid, points[kept], lines[:, chosen], leads[chosen])
        # Thinning the choices can leave a state with no feasible one.
        is_sound = np.isfinite(coarse.greedy(np.zeros(coarse.shocks.post_states)).value).all()
        return Coarser(coarse, self._grid, kept) if is_sound else None


def _finer_action(program: Program) -> Axis | None:
    """The action that is the one state's next value, if it lies more densely within that grid."""
    if len(program.states) != 1 or program.survival or program.moves[0].op != "name":
        return None
    grid = program.grids[0]
    for axis in program.action_axes:
        if axis.name == program.moves[0].value and axis.is_numeric and program.states[0].is_numeric:
            values = axis.values
            is_within = grid[0] <= values[0] and values[-1] <= grid[-1]
            if len(values) >= _FEWEST_CHOICES_FOR_A_POINT * len(grid) and is_within:
                return axis if (values[1:] > values[:-1]).all() else None
    return None


class RefinedFormulas(FactoredFormulas):
    """Where the reward's form does not allow climbing, it is as its base class."""

    def __init__(self, beta: float, scope: Scope, dead_ends: bool, vouched: bool) -> None:
        super().__init__(beta, scope, dead_ends, vouched)
        self._climber: _Climber | None = None
        program, plan = self.program, self._plan
        if dead_ends or not (action := _finer_action(program)) or not plan.monotone:
            return
        pair = program.states[0].name, action.name
        if plan.proved == pair and is_proved(Concavity(scope, *pair), program.mean_reward):
            grid, self._lines = program.grids[0], plan.monotone[0].numbers
            keys = self._moves.keys
            # A choice that is a grid point but for rounding leads to that point alone.
            moves = self._moves.lottery(keys.data[keys.by_action[self._lines[0]]])
            leads = np.where(
                moves.lengths == 1, grid[moves.targets[moves.starts[:-1]]], action.values
            )
            points = np.arange(len(grid))
            self._climber = _Climber(beta, self._rewards, grid, points, self._lines, leads)
            words = f"{plan.words}, climbing as the reward is concave"
            self._plan = plan._replace(words=words)

    @property
    def cost(self) -> float:
        return self._climber.cost if self._climber else super().cost

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        if self._climber:
            found = self._climber.greedy_for(self, self._lines, h, previous)
            if np.isfinite(found.value).all():  # or else the plain search says what is wrong
                return found
        return super().greedy(h, previous)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        if not self._climber:
            return super().policy_operator(choice)
        places = np.empty(self._lines.size, np.int32)
        places[self._lines] = np.arange(self._lines.shape[1])
        return TwoPointPolicyOperator(self, choice, *self._climber.between(places[choice]))

    def coarser(self) -> Coarser | None:
        return self._climber.coarser() if self._climber else super().coarser()
