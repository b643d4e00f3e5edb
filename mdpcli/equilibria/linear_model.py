"""A cheap stand-in for a transition, which gives its search a first guess and a Jacobian.

In this model the *moments*, such as `mean(wealth)`, respond linearly to the *inputs*, which are the
keys of the model that the `equilibrium` section sets. The approximation is taken around the final
steady state. All the formulas of the `equilibrium` section stay exact.

The paths of the unknowns are one array, with the shape (unknown, date). The *gaps* of the
conditions are `left - right`, with the shape (condition, date). A gap is judged relative to its
*scale*, `max(abs(left), abs(right), floor)`, where the *floor* matters if both sides vanish.
"""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.jacobians import MomentResponses
from mdpcli.equilibria.numbers import Numbers
from mdpcli.equilibria.passes import DatedEconomy
from mdpcli.equilibria.residuals import FLOOR_STEP, Sides, relative_to
from mdpcli.solving.trials import OutOfReach

# The step for finite differences, relative to an unknown's size. It is near the square root of the
# machine's precision, where the errors of rounding and of curvature balance.
_RELATIVE_STEP = 1e-7
# The rest are rules of thumb.
# The most that is added to an unknown's size, so that one near zero still gets a usable step.
_MAX_SIZE_PADDING = 1e-2
# A Jacobian whose condition number passes this is treated as singular.
_MAX_CONDITION_NUMBER = 1e10
# The most Newton steps that are taken on the linear model.
_MAX_NEWTON_STEP_COUNT = 60
# The shares of a Newton step to try in turn, until one makes progress.
_DAMPINGS = 0.5 ** np.arange(12)
# The Jacobian is computed again if the next Newton step is longer than this share of the last.
_MAX_REMAINING_SHARE = 0.1


class LinearModel:
    """The conditions of a transition, with the moments taken to first order."""

    def __init__(self, dated: DatedEconomy) -> None:
        self._dated = dated
        system = dated.system
        moment_names: set[str] = set()
        for condition in system.moving.conditions:
            moment_names.update(system.moments_behind(*system.conditions[condition]))
        self._moving_inputs = {}  # the formulas of the inputs that depend on a moving unknown
        for key, formula in system.inputs.items():
            if system.names_behind(formula).intersection(system.moving.unknowns):
                self._moving_inputs[key] = formula

        responses = MomentResponses(dated, sorted(moment_names))
        # By moment and input: a matrix with the shape (date of the moment, date of the input).
        self._jacobians = responses.to_inputs(list(self._moving_inputs), dated.periods)
        # By moment: its slope in each number that is written in it, such as r in `mean(r * a)`.
        self._slopes = {name: responses.to_numbers(name) for name in moment_names}
        # By moment: its path if no input moves. A better first guess saves a pass, which is costly
        # when it has every age to solve.
        self._paths_at_rest = {
            name: dated.final.numbers[name] + responses.to_initial_cohorts(name, dated.periods)
            for name in moment_names
        }

    def sides(self, unknowns: Array) -> Sides:
        """Return the sides as (condition, ..., date), given unknowns as (unknown, ..., date)."""
        dated = self._dated
        final = dated.final
        # An input's formula can use only moments that no policy affects, such as `mean(income)`.
        # Those moments are held at their values in the final steady state.
        before_solving = dated.numbers(unknowns, lambda name, _: final.numbers[name])
        input_changes = {}
        for key, formula in self._moving_inputs.items():
            change = before_solving.evaluate(formula) - final.inputs[key]
            input_changes[key] = change + np.zeros(dated.periods)  # a constant becomes a path

        def moment_path(name: str, numbers: Numbers) -> Any:
            path = self._paths_at_rest[name]
            for key, jacobian in self._jacobians[name].items():
                path = path + input_changes[key] @ jacobian.T
            for used, slope in self._slopes[name].items():
                path = path + slope * (numbers[used] - final.numbers[used])
            return path

        after_solving = dated.numbers(unknowns, moment_path)
        return dated.sides(after_solving, shape=unknowns.shape[1:])

    def floors(self, unknowns: Array) -> Array:
        """Return the most that a small move of one unknown changes each gap, as (condition, 1).

        This is the scale for a condition at the dates where both of its sides vanish. Each move is
        a share of the unknown's value at the same date, so a path that has run away to a huge
        value, where it no longer matters, does not loosen the conditions.
        """
        gaps = self.sides(unknowns).gaps
        floors = np.zeros((len(gaps), 1))
        # Even and odd dates move in turn, or the moves would cancel in a term like `x - lag(x)`.
        for row, first_date in product(range(len(unknowns)), (0, 1)):
            move = np.zeros(unknowns.shape)
            move[row, first_date::2] = FLOOR_STEP * unknowns[row, first_date::2]
            change_up = np.abs(self.sides(unknowns + move).gaps - gaps)
            change_down = np.abs(self.sides(unknowns - move).gaps - gaps)
            # The smaller change counts, so that a jump or a pole is not taken for a slope.
            changes = np.nan_to_num(np.minimum(change_up, change_down), posinf=0)
            floors = np.maximum(floors, changes.max(axis=1, keepdims=True))
        return floors


class Jacobian:
    """The derivatives of a linear model's gaps at some paths of the unknowns.

    `sizes`, with the shape (unknown, 1), holds an ordinary magnitude for each unknown. Before the
    matrix is inverted, each unknown is divided by its size and each condition by its steepest
    slope, so that it does not matter in what units either is written.
    """

    def __init__(self, model: LinearModel, unknowns: Array) -> None:
        count, periods = unknowns.shape  # there are as many conditions as unknowns
        nudge_count = count * periods
        self.sizes = _sizes_of_unknowns(model, unknowns)

        # Each nudge moves one unknown at one date. All the nudges are evaluated in one call.
        nudge_lengths = np.repeat(_RELATIVE_STEP * self.sizes, periods)
        nudges = np.diag(nudge_lengths).reshape(nudge_count, count, periods)
        nudged = (unknowns + nudges).swapaxes(0, 1)  # (unknown, nudge, date)
        nudged_gaps = model.sides(nudged).gaps  # (condition, nudge, date)
        changes = nudged_gaps - model.sides(unknowns).gaps[:, None, :]
        slopes = changes.swapaxes(1, 2) / _RELATIVE_STEP  # (condition, date, nudge)
        if not np.isfinite(slopes).all():
            raise OutOfReach("the conditions have no finite slopes along the first guess")

        # The axes are (condition, date of the condition, unknown, date of the unknown).
        absolute_slopes = np.abs(slopes).reshape(count, periods, count, periods)
        self._row_scales = absolute_slopes.max(axis=(1, 2, 3))[:, None]  # (condition, 1)
        balanced = relative_to(slopes, self._row_scales[:, :, None])  # divides, unless by zero
        self._inverse = _invert(balanced.reshape(nudge_count, nudge_count))

    def newton_step(self, gaps: Array) -> Array:
        """Return what to subtract from the unknowns to close some gaps, in units of `sizes`."""
        balanced_gaps = relative_to(gaps, self._row_scales)
        return np.asarray(self._inverse @ balanced_gaps.ravel()).reshape(gaps.shape)


def _sizes_of_unknowns(model: LinearModel, unknowns: Array) -> Array:
    """Return an ordinary magnitude for each unknown, with the shape (unknown, 1).

    This is its largest absolute value plus some padding, in case it merely happens to be near zero.
    But `_MAX_SIZE_PADDING` would swamp an unknown that is naturally tiny. So the padding is at most
    the *full-scale move*: the move in the unknown that changes a gap by its condition's scale.
    """
    sides = model.sides(unknowns)
    scales = sides.scales.max(axis=1)
    sizes = np.abs(unknowns).max(axis=1)
    for row in range(len(unknowns)):
        step = _RELATIVE_STEP * (sizes[row] + _MAX_SIZE_PADDING)
        nudged = unknowns.copy()
        nudged[row] += step
        changes = np.abs(model.sides(nudged).gaps - sides.gaps).max(axis=1)
        is_informative = (changes > 0) & (scales > 0)
        full_scale_moves = step * scales[is_informative] / changes[is_informative]
        # Take the largest, since a condition whose sides vanish has a full-scale move near zero.
        padding = full_scale_moves.max() if is_informative.any() else _MAX_SIZE_PADDING
        sizes[row] += min(padding, _MAX_SIZE_PADDING)
    return np.asarray(sizes[:, None])


def _invert(matrix: Array) -> Array:
    """Return the inverse of a matrix, or its pseudo-inverse if it is singular or nearly so.

    A Jacobian is singular if, for example, a condition is on a stock that is already fixed at date
    0, and so does not respond there to any unknown.
    """
    with suppress(np.linalg.LinAlgError):  # raised if the matrix is exactly singular
        inverse = np.linalg.inv(matrix)
        condition_number = np.abs(inverse).max() * np.abs(matrix).max()  # a rough estimate
        if condition_number < _MAX_CONDITION_NUMBER:
            return np.asarray(inverse)
    # The matrix is singular, or nearly so.
    return np.asarray(np.linalg.pinv(matrix, rcond=1 / _MAX_CONDITION_NUMBER))


def solve_linear_model(model: LinearModel, unknowns: Array, tol: float) -> tuple[Array, Jacobian]:
    """Take damped Newton steps from some paths. Returns the last paths, and the last Jacobian."""
    jacobian = Jacobian(model, unknowns)
    sides = model.sides(unknowns)
    for _ in range(_MAX_NEWTON_STEP_COUNT):
        step = jacobian.newton_step(sides.gaps)
        for damping in _DAMPINGS:
            trial = unknowns - damping * step * jacobian.sizes
            trial_sides = model.sides(trial)
            next_step = jacobian.newton_step(trial_sides.gaps)
            remaining_share = np.linalg.norm(next_step) / np.linalg.norm(step)
            made_progress = remaining_share < 1
            if made_progress:
                break
        if not made_progress:
            break

        unknowns = trial
        sides = trial_sides
        if remaining_share > _MAX_REMAINING_SHARE:
            jacobian = Jacobian(model, unknowns)
        elif sides.with_floors(model.floors(unknowns)).largest_residual < tol:
            break
    return unknowns, jacobian
