"""The nested fixed point likelihood of observed choices, and of moves between states.

The data are *cells*: distinct rows, each with a count. A *situation* is a date and a state that
occur in them. A *move* is the change of state from one period to the next. `x` is the vector of
the unknowns' free coordinates, and a *probe* is a direction in which to differentiate. A *score*
is the derivative of a log probability. `OutOfReach` means that the model cannot be used at `x`.
An *option* has a taste shock of its own: it is an action, or a value of the one action with shocks.

The *continuation value* is the expected value of next period's state. If there is no horizon, it
is the fixed point of the Bellman step.

For a derivative, the model is built at a nearby `x`, but is not solved there. One Bellman step of
the nearby model, from the old fixed point, gives a residual. One linear solve then turns that
residual into the change in the fixed point.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.optimiser import Slopes
from mdpcli.estimation.panel import FOLLOWS
from mdpcli.estimation.tally import BEFORE, Cells
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach, Trials, as_out_of_reach

# A one-sided difference steps by this fraction of a probe. It is a rule of thumb: a longer step
# has more truncation error, and a shorter one has more rounding error.
_STEP = 1e-6
# A change in a log probability is taken for rounding if it is at most
# _MIN_EFFECT * (1 + max(abs(fixed point))), or just _MIN_EFFECT under a horizon.
_MIN_EFFECT = 1e-12


class LogProbabilities(NamedTuple):
    """The logarithms of the probabilities in the likelihood; or derivatives of those."""

    choices: Array  # (situation, option)
    moves: Array  # (cell,): of the move from the previous period; 0 for a cell that has none


class _BellmanStep(NamedTuple):
    """The result of one step from a continuation value, or of a pass back from the horizon."""

    log_probabilities: LogProbabilities
    continuation: Array  # the new continuation value
    policy_operator: PolicyOperator  # the step with its choice probabilities held fixed


class _Solved(NamedTuple):
    x: Array
    fixed_point: Array | None  # None under a horizon
    log_probabilities: LogProbabilities


class _Derivatives(NamedTuple):
    x: Array
    probes: Array  # the directions along which they were taken
    by_coordinate: list[LogProbabilities]


def _difference(new: Array, old: Array) -> Array:
    """Return the change in log probabilities, or 0 where either probability is zero."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(new - old, posinf=0, neginf=0))


def _options_and_greedy_step(problem: Problem, date: int, h: Array) -> tuple[Array, Greedy]:
    """Return each option's value q before its taste shock (state, option), and the greedy step."""
    T = problem.equation.T.at_date(date)
    if problem.config.model.taste_action is None:
        q_factors = T.q_factors(T.expected_value(h))
        return q_factors, T.best_of(q_factors)
    step = T.greedy(h)
    assert step.T_sigma.option_values is not None
    return step.T_sigma.option_values, step


class Likelihood:
    """Minus the log-likelihood of some cells of data, as a function of the unknowns."""

    def __init__(self, trials: Trials, coordinates: Coordinates, cells: Cells) -> None:
        self._trials = trials
        self._coordinates = coordinates
        self._space = trials.variations.base.space
        self.counts = cells.counts
        self._columns = {name: column.astype(np.int64) for name, column in cells.columns.items()}
        base = trials.variations.base
        taste_action = base.config.model.taste_action
        self._option_count = base.config.model.option_count(base.operator.actions)
        self._option_of_cell = self._columns["action"]
        if taste_action is not None:
            self._option_of_cell = taste_action.value_in(self._columns["action"])
        # If moves are fitted, the column `FOLLOWS` is 1 in each cell that has a previous period,
        # and the columns whose names start with `BEFORE` hold that period.
        if FOLLOWS in self._columns:
            self._cells_with_moves = np.flatnonzero(self._columns[FOLLOWS])
        else:
            self._cells_with_moves = np.empty(0, int)

        # Encode each (date, state) as one integer, in order to find the distinct situations.
        situation_codes = self._columns["date"] * self._space.size + self._columns["state"]
        distinct_codes, self._situation_of_cell = np.unique(situation_codes, return_inverse=True)
        self.dates, self.states = np.divmod(distinct_codes, self._space.size)  # (situation,)

        # Caches, since the value and the slopes are often wanted at the same point.
        self._latest_solved: _Solved | None = None
        self._latest_derivatives: _Derivatives | None = None

    def value(self, x: Array) -> float:
        is_present = self.counts > 0  # a bootstrap resample leaves some cells empty
        logs = self.by_cell(self.log_probabilities(x))[is_present]
        if not np.isfinite(logs).all():
            raise OutOfReach("some observation has no chance at these values")
        return -float((self.counts[is_present] * logs).sum())

    def slopes(self, x: Array) -> Slopes:
        """Return the gradient, and the information matrix as the curvature.

        That is Fisher's information for the choices, and the scores' outer product for the moves.
        """
        derivatives = self._derivatives(x)
        gradient = -np.array([(self.by_cell(each) * self.counts).sum() for each in derivatives])

        rows_by_situation = np.bincount(self._situation_of_cell, self.counts)
        choice_probabilities = np.exp(self.log_probabilities(x).choices)
        expected_counts = (rows_by_situation[:, None] * choice_probabilities).ravel()
        choice_scores = np.array([each.choices.ravel() for each in derivatives])
        move_scores = np.array([each.moves for each in derivatives])
        # Each of these sums weight * score_i * score_j over the observations k.
        information = np.einsum("ik,jk->ij", choice_scores * expected_counts, choice_scores)
        information += np.einsum("ik,jk->ij", move_scores * self.counts, move_scores)
        return Slopes(gradient, information)

    def scores(self, x: Array) -> Array:
        """Return the derivatives of one row's log-likelihood, of shape (cell, coordinate)."""
        return np.column_stack([self.by_cell(each) for each in self._derivatives(x)])

    def log_probabilities(self, x: Array) -> LogProbabilities:
        return self._solve(x).log_probabilities

    def by_cell(self, logs: LogProbabilities) -> Array:
        """Return the log probability of each cell's choice and move, or its derivative."""
        of_choices = logs.choices[self._situation_of_cell, self._option_of_cell]
        return np.asarray(of_choices + logs.moves)

    def observed_counts(self) -> Array:
        """Return how often each option was taken, of shape (situation, option)."""
        counts = np.zeros((len(self.states), self._option_count))
        np.add.at(counts, (self._situation_of_cell, self._option_of_cell), self.counts)
        return counts

    def _problem_at(self, x: Array) -> Problem:
        """Build the model at these values of the unknowns, without solving it."""
        with as_out_of_reach():
            problem = self._trials.variations.at(self._coordinates.values(x))
        for axis, original in zip(problem.space.axes, self._space.axes, strict=True):
            if axis is not original and not np.array_equal(axis.values, original.values):
                raise InputError(
                    f"an unknown moves the points of {axis.name}, on which the data lie; "
                    "give its `values`, or fit `moments`",
                    "estimate.unknowns",
                )
        if problem.config.model.horizon != self._trials.variations.base.config.model.horizon:
            message = "an unknown moves the `horizon`, which is a whole number; hold it fixed"
            raise InputError(message, "estimate.unknowns")
        if not problem.config.model.taste_scale:
            raise OutOfReach("`taste_shock` must be above 0")
        return problem

    def _solve(self, x: Array) -> _Solved:
        if self._latest_solved is not None and np.array_equal(self._latest_solved.x, x):
            return self._latest_solved
        problem = self._problem_at(x)
        if problem.config.model.horizon:
            fixed_point = None
            self._trials.solves += 1  # the pass back from the horizon, below, is the solve
        else:
            operator = problem.equation.T  # the Bellman operator
            solution = self._trials.solve(self._coordinates.values(x))
            value = solution.flat.value  # (state,)
            if not operator.may_end:
                # If the process never ends, adding a constant to all values changes no choice.
                # Centring the values keeps a large constant from using up their precision.
                value = value - np.median(value)
            fixed_point = operator.continuation(value)
        with as_out_of_reach():
            step = self._bellman_step(problem, fixed_point)
        self._latest_solved = _Solved(x, fixed_point, step.log_probabilities)
        return self._latest_solved

    def _bellman_step(self, problem: Problem, continuation: Array | None) -> _BellmanStep:
        """Take one Bellman step from a continuation value, and return the log probabilities.

        Under a horizon, `continuation` is None. Then there is one step for each date, from the
        terminal values back to the earliest date in the data.
        """
        model = problem.config.model
        operator = problem.equation.T  # the Bellman operator
        if continuation is None:
            continuation = operator.continuation(np.asarray(problem.terminal_or_initial_values()))

        choices = np.empty((len(self.states), self._option_count))
        first_date = int(self.dates.min())
        date_count = model.horizon or 1  # without a horizon, every row has the date 0
        for date in reversed(range(first_date, date_count)):
            option_values, (value, policy_operator) = _options_and_greedy_step(
                problem, date, continuation
            )
            is_now = self.dates == date
            states = self.states[is_now]
            # With logit taste shocks of scale s, value = s * log(sum(exp(q / s))). So an option's
            # log probability is (q - value) / s.
            choices[is_now] = (option_values[states] - value[states, None]) / model.taste_scale
            is_dead_end = problem.dead_end_mask(date)  # (state,), or None if there are none
            if is_dead_end is not None:
                choices[is_now & is_dead_end[self.states]] = -np.inf
            continuation = operator.continuation(value)

        with np.errstate(divide="ignore"):
            moves = np.log(self._move_probabilities(problem))
        return _BellmanStep(LogProbabilities(choices, moves), continuation, policy_operator)

    def _move_probabilities(self, problem: Problem) -> Array:
        """Return the probability of each cell's state, given its previous state and action.

        The probability is also conditional on the process not ending, because data do not show
        endings. It is 0 after an infeasible action, and 1 for a cell that has no previous period.
        """
        probabilities = np.ones(len(self.counts))
        if len(self._cells_with_moves) == 0:
            return probabilities
        probabilities[self._cells_with_moves] = 0
        old_dates = self._columns[BEFORE + "date"][self._cells_with_moves]
        old_states = self._columns[BEFORE + "state"]
        old_actions = self._columns[BEFORE + "action"]
        for date in np.unique(old_dates).tolist():
            operator = problem.operator.at_date(date)
            cells = self._cells_with_moves[old_dates == date]
            is_feasible = operator.rewards(old_states[cells], old_actions[cells]) > -np.inf
            cells = cells[is_feasible]

            # Each cell's action leads to some post-decision states, which the shocks then move.
            # The lottery lists these outcomes cell after cell: `lengths` counts each cell's
            # outcomes, `targets` are their post-decision states and `weights` their probabilities.
            lottery = operator.lottery(old_states[cells], old_actions[cells])
            cell_of_outcome = np.arange(len(cells)).repeat(lottery.lengths)
            new_states = self._columns["state"][cells][cell_of_outcome]
            by_outcome = lottery.weights * problem.space.shocks.transition_probabilities(
                lottery.targets, new_states
            )
            probability_of_arriving = np.bincount(cell_of_outcome, by_outcome, len(cells))
            probability_of_going_on = np.bincount(cell_of_outcome, lottery.weights, len(cells))
            nonzero_divisor = np.where(probability_of_going_on != 0, probability_of_going_on, 1)
            probabilities[cells] = probability_of_arriving / nonzero_divisor
        return probabilities

    def _derivatives(self, x: Array) -> list[LogProbabilities]:
        """Return the derivatives of the log probabilities with respect to each coordinate."""
        probes = self._coordinates.probes(x)
        latest = self._latest_derivatives
        if latest and np.array_equal(latest.x, x) and np.array_equal(latest.probes, probes):
            return latest.by_coordinate

        along_probes = list(self._derivatives_along(x, probes))
        choices_by_probe = np.array([derivative.choices for derivative in along_probes])
        moves_by_probe = np.array([derivative.moves for derivative in along_probes])
        # by_probe = probes @ by_coordinate, so multiply by the inverse along the first axis.
        inverse = np.linalg.inv(probes)  # (coordinate, probe)
        choices = np.einsum("ij,j...->i...", inverse, choices_by_probe)
        moves = np.einsum("ij,j...->i...", inverse, moves_by_probe)
        by_coordinate = list(map(LogProbabilities, choices, moves))
        self._latest_derivatives = _Derivatives(x, probes, by_coordinate)
        return by_coordinate

    def _derivatives_along(self, x: Array, probes: Array) -> Iterator[LogProbabilities]:
        """Yield the derivatives of the log probabilities along each row of `probes`."""
        solved = self._solve(x)
        fixed_point = solved.fixed_point
        old = solved.log_probabilities
        problem = self._problem_at(x)
        rounding = _MIN_EFFECT
        if fixed_point is not None:
            rounding *= 1 + np.abs(fixed_point).max()
            step_here = self._bellman_step(problem, fixed_point)
            # The criterion is used only for its `response`: the first-order change in the fixed
            # point when every Bellman step changes by a given residual.
            tolerance = 0.0
            criterion = problem.equation.criterion(problem.equation.T, tolerance)
            evaluator = Evaluator()

        for probe in probes:
            nearby, step = self._nearby_problem(x, probe)
            with as_out_of_reach(), np.errstate(invalid="ignore"):
                new_fixed_point = None
                if fixed_point is not None:
                    step_nearby = self._bellman_step(nearby, fixed_point)
                    residual = step_nearby.continuation - step_here.continuation
                    new_fixed_point = fixed_point + criterion.response(
                        evaluator, step_here.policy_operator, fixed_point, residual
                    )
                new = self._bellman_step(nearby, new_fixed_point).log_probabilities
            choices = _difference(new.choices, old.choices)
            moves = _difference(new.moves, old.moves)
            if max(np.abs(choices).max(), np.abs(moves).max()) > rounding:
                yield LogProbabilities(choices / step, moves / step)
            else:
                yield LogProbabilities(np.zeros_like(choices), np.zeros_like(moves))

    def _nearby_problem(self, x: Array, probe: Array) -> tuple[Problem, float]:
        """Return the model a small step along a probe, forward if possible, and that step."""
        failure = OutOfReach("the bounds leave no room for a derivative")
        for sign in self._coordinates.feasible_signs(x, _STEP * probe):
            step = sign * _STEP
            try:
                return self._problem_at(x + step * probe), step
            except OutOfReach as error:
                failure = error
        raise failure
