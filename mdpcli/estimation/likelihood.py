"""The nested fixed point likelihood of observed choices, and of moves between states.

The data are *cells*: distinct rows, each with a count. A *situation* is a date and a state that
occur in them. `x` is the vector of the unknowns' free coordinates. The *continuation value* is the
function on which the model's Bellman operator works, and is its fixed point if there is no horizon.

For a derivative, the model is built at a nearby value of the unknown, and not solved. One step of
it from the fixed point gives a residual, and one linear solve gives how far the fixed point moves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.optimiser import Slopes
from mdpcli.estimation.panel import FOLLOWS
from mdpcli.estimation.tally import BEFORE, Cells
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach, Trials, as_out_of_reach

# The step of a one-sided difference, as a share of the unknown's size. It is a rule of thumb,
# between the error of too long a step and the rounding of too short a one.
_STEP = 1e-6
# A change in a log probability is only rounding if it is below this share of the values' size.
_MIN_EFFECT = 1e-12


class LogProbabilities(NamedTuple):
    """The logarithms of the probabilities in the likelihood; or derivatives of those."""

    choices: Array  # (situation, action)
    moves: Array  # (cell,): of the move from the previous period; 0 for a cell that has none


class _BellmanStep(NamedTuple):
    """The result of one step from a continuation value, or of a pass back from the horizon."""

    log_probabilities: LogProbabilities
    continuation: Array  # the new continuation value
    policy_operator: PolicyOperator  # of the choices that were made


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


class Likelihood:
    """Minus the log-likelihood of some cells of data, as a function of the unknowns."""

    def __init__(self, trials: Trials, coordinates: Coordinates, cells: Cells) -> None:
        self._trials = trials
        self._coordinates = coordinates
        self._space = trials.variations.base.space
        self.counts = cells.counts
        self._columns = {name: column.astype(np.int64) for name, column in cells.columns.items()}
        self._cells_with_moves = np.flatnonzero(self._columns.get(FOLLOWS, 0))

        situation_codes = self._columns["date"] * self._space.size + self._columns["state"]
        distinct_codes, self._situation_of_cell = np.unique(situation_codes, return_inverse=True)
        self.dates, self.states = np.divmod(distinct_codes, self._space.size)  # (situation,)

        self._latest_solved: _Solved | None = None
        self._latest_derivatives: _Derivatives | None = None

    def value(self, x: Array) -> float:
        is_present = self.counts > 0  # a bootstrap draw leaves some cells empty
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
        of_choices = logs.choices[self._situation_of_cell, self._columns["action"]]
        return np.asarray(of_choices + logs.moves)

    def observed_counts(self) -> Array:
        """Return how often each action was taken, of shape (situation, action)."""
        action_count = self._trials.variations.base.operator.actions
        counts = np.zeros((len(self.states), action_count))
        np.add.at(counts, (self._situation_of_cell, self._columns["action"]), self.counts)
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
        if not problem.config.model.taste_shock:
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
            operator = problem.equation.T
            value = self._trials.solve(self._coordinates.values(x)).flat_value
            if not operator.may_end:
                # A constant then changes no choice, and a large one would cost digits.
                value = value - np.median(value)
            fixed_point = operator.continuation(value)
        with as_out_of_reach():
            step = self._bellman_step(problem, fixed_point)
        self._latest_solved = _Solved(x, fixed_point, step.log_probabilities)
        return self._latest_solved

    def _bellman_step(self, problem: Problem, continuation: Array | None) -> _BellmanStep:
        """Take one step from a continuation value; or given None, go back from the horizon."""
        model = problem.config.model
        operator = problem.equation.T
        if continuation is None:
            continuation = operator.continuation(np.asarray(problem.terminal_or_initial_values()))

        choices = np.empty((len(self.states), operator.actions))
        for date in reversed(range(int(self.dates.min()), model.horizon or 1)):
            dated_operator = operator.at_date(date)
            q_factors = dated_operator.q_factors(dated_operator.expected_value(continuation))
            value, policy_operator = dated_operator.best_of(q_factors)
            is_now = self.dates == date
            states = self.states[is_now]
            # With logit taste shocks, the value is the log of the sum that normalises the choices.
            choices[is_now] = (q_factors[states] - value[states, None]) / model.taste_shock
            is_dead_end = problem.dead(date)
            if is_dead_end is not None:
                choices[is_now & is_dead_end[self.states]] = -np.inf
            continuation = operator.continuation(value)

        with np.errstate(divide="ignore"):
            moves = np.log(self._move_probabilities(problem))
        return _BellmanStep(LogProbabilities(choices, moves), continuation, policy_operator)

    def _move_probabilities(self, problem: Problem) -> Array:
        """Return the probability of each cell's state, given its previous state and action.

        It is also given that the process goes on, because data do not show endings. It is 0
        after an infeasible action, and 1 for a cell that has no previous period.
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
            lottery = operator.lottery(old_states[cells], old_actions[cells])
            owners = np.arange(len(cells)).repeat(lottery.lengths)  # of the lottery's outcomes
            new_states = self._columns["state"][cells][owners]
            by_outcome = lottery.weights * problem.space.shocks.transition_probabilities(
                lottery.targets, new_states
            )
            of_arriving = np.bincount(owners, by_outcome, len(cells))
            of_going_on = np.bincount(owners, lottery.weights, len(cells))
            probabilities[cells] = of_arriving / np.where(of_going_on != 0, of_going_on, 1)
        return probabilities

    def _derivatives(self, x: Array) -> list[LogProbabilities]:
        """Return the derivatives of the log probabilities with respect to each coordinate."""
        probes = self._coordinates.probes(x)
        latest = self._latest_derivatives
        if latest and np.array_equal(latest.x, x) and np.array_equal(latest.probes, probes):
            return latest.by_coordinate

        along_probes = list(self._derivatives_along(x, probes))
        inverse = np.linalg.inv(probes)  # (coordinate, probe)
        choices = np.einsum("ij,j...->i...", inverse, np.array([d.choices for d in along_probes]))
        moves = np.einsum("ij,j...->i...", inverse, np.array([d.moves for d in along_probes]))
        by_coordinate = list(map(LogProbabilities, choices, moves))
        self._latest_derivatives = _Derivatives(x, probes, by_coordinate)
        return by_coordinate

    def _derivatives_along(self, x: Array, probes: Array) -> Iterator[LogProbabilities]:
        """Yield the derivatives of the log probabilities along each row of `probes`."""
        _, fixed_point, old = self._solve(x)
        problem = self._problem_at(x)
        rounding = _MIN_EFFECT
        if fixed_point is not None:
            rounding *= 1 + np.abs(fixed_point).max()
            step_here = self._bellman_step(problem, fixed_point)
            criterion = problem.equation.criterion(problem.equation.T, 0.0)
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
