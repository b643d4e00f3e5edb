"""The nested fixed point likelihood of observed choices, and of moves between states.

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
from mdpcli.estimation.panel import FOLLOWS
from mdpcli.estimation.tally import BEFORE, Cells
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach, Trials, trying

_STEP = 1e-6  # relative to each unknown's scale
_NO_EFFECT = 1e-12  # a change in a log chance that is only rounding, relative to the values
INNER_TOL = 1e-7


class Chances(NamedTuple):
    """In logarithms."""

    choices: Array  # (date and state that is observed, action)
    moves: Array  # for each cell; 0 if it has none


class _Solved(NamedTuple):
    x: Array
    h: Array | None  # the continuation value, where there is no horizon
    chances: Chances


class Likelihood:
    def __init__(self, trials: Trials, coordinates: Coordinates, cells: Cells) -> None:
        self._trials, self._coordinates, self.counts = trials, coordinates, cells.counts
        self._cells = found = {name: x.astype(np.int64) for name, x in cells.columns.items()}
        self._space = space = trials.variations.base.space
        places, self._rows = np.unique(
            found["date"] * space.size + found["state"], return_inverse=True
        )
        self.dates, self.states = np.divmod(places, space.size)
        self._moving = np.flatnonzero(found.get(FOLLOWS, 0))
        self._last: _Solved | None = None
        self._slopes: tuple[Array, list[Chances]] | None = None

    def _move_chances(self, problem: Problem) -> Array:
        """Given that the process goes on, as data do not show endings. A move from an
        infeasible pair has none."""
        cells, shocks, chances = self._cells, problem.space.shocks, np.ones(len(self.counts))
        dates = cells[BEFORE + "date"][self._moving] if len(self._moving) else self._moving
        for date in np.unique(dates).tolist():
            own, T = self._moving[dates == date], problem.operator.at_date(date)
            chances[own] = 0
            own = own[
                T.rewards(cells[BEFORE + "state"][own], cells[BEFORE + "action"][own]) > -np.inf
            ]
            lottery = T.lottery(cells[BEFORE + "state"][own], cells[BEFORE + "action"][own])
            rows = np.arange(len(own)).repeat(lottery.lengths)
            weights = lottery.weights * shocks.chances(lottery.targets, cells["state"][own][rows])
            going_on = np.bincount(rows, lottery.weights, len(own))
            chances[own] = np.bincount(rows, weights, len(own)) / np.where(going_on, going_on, 1)
        return chances

    def _chances(self, problem: Problem, h: Array | None) -> tuple[Chances, Array, PolicyOperator]:
        """From this continuation value, or back from the horizon. Also the last step's result."""
        model, T = problem.config.model, problem.equation.T
        choices = np.empty((len(self.states), T.actions))
        for date in reversed(range(int(self.dates.min()), model.horizon or 1)):
            if h is None:
                h = T.continuation(np.asarray(problem.given_values()))
            dated = T.at_date(date)
            q = dated.q_factors(dated.expected_value(h))
            value, T_sigma = dated.best_of(q)
            states = self.states[own := self.dates == date]
            choices[own] = (q[states] - value[states, None]) / model.taste_shock
            if (dead := problem.dead(date)) is not None:
                choices[own & dead[self.states]] = -np.inf
            h = T.continuation(value)
        assert h is not None
        with np.errstate(divide="ignore"):
            return Chances(choices, np.log(self._move_chances(problem))), h, T_sigma

    def _problem(self, x: Array) -> Problem:
        with trying():
            problem = self._trials.variations.at(self._coordinates.values(x))
        for axis, old in zip(problem.space.axes, self._space.axes, strict=True):
            if axis is not old and not np.array_equal(axis.values, old.values):
                message = f"an unknown moves the points of {axis.name}, on which the data lie"
                raise InputError(
                    f"{message}; give its `values`, or fit `moments`", "estimate.unknowns"
                )
        if not problem.config.model.taste_shock:
            raise OutOfReach("`taste_shock` must be above 0")
        return problem

    def solved(self, x: Array) -> _Solved:
        if self._last is None or not np.array_equal(self._last.x, x):
            problem, h = self._problem(x), None
            if problem.config.model.horizon:
                self._trials.solves += 1
            else:
                T, value = (
                    problem.equation.T,
                    self._trials.solve(self._coordinates.values(x)).flat_value,
                )
                h = T.continuation(value if T.may_end else value - np.median(value))
            with trying():
                self._last = _Solved(x, h, self._chances(problem, h)[0])
        return self._last

    def by_cell(self, chances: Chances) -> Array:
        return np.asarray(chances.choices[self._rows, self._cells["action"]] + chances.moves)

    def value(self, x: Array) -> float:
        logs = self.by_cell(self.solved(x).chances)[self.counts > 0]
        if not np.isfinite(logs).all():
            raise OutOfReach("some observation has no chance at these values")
        return -float((self.counts[self.counts > 0] * logs).sum())

    def _nearby(self, x: Array, probe: Array) -> tuple[Problem, float]:
        reason = OutOfReach("the bounds leave no room for a derivative")
        for sign in self._coordinates.sides(x, _STEP * probe):
            try:
                return self._problem(x + sign * _STEP * probe), sign * _STEP
            except OutOfReach as error:
                reason = error
        raise reason

    def _along(self, x: Array, probes: Array) -> Iterator[Chances]:
        _, h, base = self.solved(x)
        problem, evaluator, size = self._problem(x), Evaluator(), 1.0
        if h is not None:
            _, image, T_sigma = self._chances(problem, h)
            criterion, size = (
                problem.equation.criterion(problem.equation.T, 0.0),
                1 + np.abs(h).max(),
            )
        for probe in probes:
            nearby, step = self._nearby(x, probe)
            with trying(), np.errstate(invalid="ignore"):
                moved = h
                if h is not None:
                    residual = self._chances(nearby, h)[1] - image
                    moved = h + criterion.response(evaluator, T_sigma, h, residual)
                pairs = zip(self._chances(nearby, moved)[0], base, strict=True)
                changes = [np.nan_to_num(new - old, posinf=0, neginf=0) for new, old in pairs]
            has_effect = max(np.abs(change).max() for change in changes) > _NO_EFFECT * size
            yield Chances(*(change * has_effect / step for change in changes))

    def _derivatives(self, x: Array) -> list[Chances]:
        """In each coordinate."""
        if self._slopes is None or not np.array_equal(self._slopes[0], x):
            probes = self._coordinates.probes(x)
            parts = zip(*self._along(x, probes), strict=True)
            found = (np.einsum("ij,j...->i...", np.linalg.inv(probes), np.array(p)) for p in parts)
            self._slopes = x, list(map(Chances, *found))
        return self._slopes[1]

    def scores(self, x: Array) -> Array:
        """(cell, coordinate)."""
        return np.column_stack([self.by_cell(slopes) for slopes in self._derivatives(x)])

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """Fisher's information for the choices, and the outer product for the moves."""
        found, shares = self._derivatives(x), np.exp(self.solved(x).chances.choices)
        weights = (np.bincount(self._rows, self.counts)[:, None] * shares).ravel()
        choices, moves = (np.array([d[part].ravel() for d in found]) for part in (0, 1))
        information = np.einsum("ik,jk->ij", choices * weights, choices)
        information += np.einsum("ik,jk->ij", moves * self.counts, moves)
        return -np.array([(self.by_cell(d) * self.counts).sum() for d in found]), information

    def observed_shares(self) -> Array:
        """How often each action was taken, in the layout of `Chances.choices`."""
        taken = np.zeros((len(self.states), self._trials.variations.base.operator.actions))
        np.add.at(taken, (self._rows, self._cells["action"]), self.counts)
        return taken
