"""A cheap stand-in for a transition, which gives its search a first guess and a Jacobian.

In this model the moments respond linearly to the inputs, around the final steady state. All the
formulas of the `equilibrium` section stay exact. The paths of the unknowns are one array, with the
shape (unknown, date). The *gaps* of the conditions, left side less right, are (condition, date).
"""

from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.jacobians import MomentResponses
from mdpcli.equilibria.numbers import Numbers
from mdpcli.equilibria.passes import DatedEconomy, stationary_mass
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
_MAX_NEWTON_STEPS = 60
# The shares of a Newton step to try in turn, until one makes progress.
_DAMPINGS = 0.5 ** np.arange(12)
# The Jacobian is taken again after a step that leaves more than this share of the way to go.
_MAX_REMAINING_SHARE = 0.1


class LinearModel:
    """The conditions of a transition, with the moments taken to first order."""

    def __init__(self, dated: DatedEconomy) -> None:
        self._dated = dated
        system = dated.system
        moment_names: set[str] = set()
        for condition in system.moving.conditions:
            moment_names.update(system.moments_behind(*system.conditions[condition]))
        self._moving_inputs = {}
        for key, formula in system.inputs.items():
            if system.names_behind(formula).intersection(system.moving.unknowns):
                self._moving_inputs[key] = formula

        mass = stationary_mass(dated.final)
        responses = MomentResponses(
            dated.economy, dated.final, dated.final_outlook, mass, sorted(moment_names)
        )
        self._jacobians = responses.to_inputs(list(self._moving_inputs), dated.periods)
        self._slopes = {name: responses.to_numbers(name) for name in moment_names}

    def sides(self, unknowns: Array) -> Sides:
        """Return the sides as (condition, ..., date), given unknowns as (unknown, ..., date)."""
        dated = self._dated
        final = dated.final
        # The moments that inputs use are those of shocks, and are held at their final values.
        before_solving = dated.numbers(unknowns, lambda name, _: final.numbers[name])
        input_changes = {}
        for key, formula in self._moving_inputs.items():
            change = before_solving.evaluate(formula) - final.inputs[key]
            input_changes[key] = change + np.zeros(dated.periods)  # a constant becomes a path

        def moment_path(name: str, numbers: Numbers) -> Any:
            path = final.numbers[name]
            for key, jacobian in self._jacobians[name].items():
                path = path + input_changes[key] @ jacobian.T
            for used, slope in self._slopes[name].items():
                path = path + slope * (numbers[used] - final.numbers[used])
            return path

        return dated.sides(dated.numbers(unknowns, moment_path), unknowns.shape[1:])


class Jacobian:
    """The derivatives of a linear model's gaps at some paths of the unknowns.

    `sizes`, with the shape (unknown, 1), holds an ordinary magnitude for each unknown. The matrix
    is inverted with the unknowns in those sizes and all conditions equally steep, so that the
    units of neither matter.
    """

    def __init__(self, model: LinearModel, unknowns: Array) -> None:
        count, periods = unknowns.shape
        self.sizes = _sizes_of_unknowns(model, unknowns)

        # Nudge each unknown at each date in turn, all in one call.
        nudges = np.diag(np.repeat(_RELATIVE_STEP * self.sizes, periods))
        nudged = unknowns + nudges.reshape(count * periods, count, periods)
        nudged_gaps = model.sides(nudged.swapaxes(0, 1)).gaps  # (condition, nudge, date)
        changes = nudged_gaps - model.sides(unknowns).gaps[:, None, :]
        slopes = changes.swapaxes(1, 2) / _RELATIVE_STEP  # (condition, date, nudge)
        if not np.isfinite(slopes).all():
            raise OutOfReach("the conditions have no finite slopes along the first guess")

        # The steepest slope of each condition in each unknown, over all dates.
        self._steepest = np.abs(slopes).reshape(count, periods, count, periods).max(axis=(1, 3))
        self._row_scales = self._steepest.max(axis=1, keepdims=True)
        balanced = relative_to(slopes, self._row_scales[:, :, None])
        self._inverse = _invert(balanced.reshape(count * periods, count * periods))

    def newton_step(self, gaps: Array) -> Array:
        """Return what to subtract from the unknowns to close some gaps, in units of `sizes`."""
        balanced_gaps = relative_to(gaps, self._row_scales)
        return np.asarray(self._inverse @ balanced_gaps.ravel()).reshape(gaps.shape)

    def floors(self, unknowns: Array) -> Array:
        """Return the most that a small move of one unknown changes each gap, as (condition, 1).

        This is the scale for a condition at the dates where both of its sides vanish.
        """
        moves = FLOOR_STEP * np.abs(unknowns).max(axis=1) / self.sizes.ravel()
        return np.asarray((self._steepest * moves).max(axis=1, keepdims=True))


def _sizes_of_unknowns(model: LinearModel, unknowns: Array) -> Array:
    """Return an ordinary magnitude for each unknown, with the shape (unknown, 1).

    This is its largest value plus some padding, in case it merely happens to be near zero. An
    unknown that is tiny by nature shows in that a tiny move changes a condition by its whole
    scale. Its padding is no larger than that move.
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
        # The largest counts, as a condition whose sides vanish is changed in full by any move.
        padding = full_scale_moves.max() if is_informative.any() else _MAX_SIZE_PADDING
        sizes[row] += min(padding, _MAX_SIZE_PADDING)
    return np.asarray(sizes[:, None])


def _invert(matrix: Array) -> Array:
    """Return the inverse of a matrix, or its pseudo-inverse if it is singular or nearly so.

    A Jacobian is singular where a condition on a stock holds at date 0 whatever the prices.
    """
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        inverse = None
    if inverse is not None and np.abs(inverse).max() * np.abs(matrix).max() < _MAX_CONDITION_NUMBER:
        return np.asarray(inverse)
    return np.asarray(np.linalg.pinv(matrix, 1 / _MAX_CONDITION_NUMBER))


def solve_linear_model(model: LinearModel, unknowns: Array, tol: float) -> tuple[Array, Jacobian]:
    """Take damped Newton steps from some paths. Returns the last paths, and the last Jacobian."""
    jacobian = Jacobian(model, unknowns)
    sides = model.sides(unknowns)
    for _ in range(_MAX_NEWTON_STEPS):
        step = jacobian.newton_step(sides.gaps)
        for damping in _DAMPINGS:
            trial = unknowns - damping * step * jacobian.sizes
            trial_sides = model.sides(trial)
            next_step = jacobian.newton_step(trial_sides.gaps)
            remaining_share = np.linalg.norm(next_step) / np.linalg.norm(step)
            if remaining_share < 1:
                break
        else:
            break  # no share of the step makes progress

        unknowns = trial
        sides = trial_sides
        if remaining_share > _MAX_REMAINING_SHARE:
            jacobian = Jacobian(model, unknowns)
        elif sides.with_floors(jacobian.floors(unknowns)).largest_residual < tol:
            break
    return unknowns, jacobian
