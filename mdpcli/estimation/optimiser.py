"""Minimise an objective within bounds, by rounds of SciPy's SLSQP.

`x` is the vector of the unknowns' free *coordinates*. The *curvature* is an approximation to the
objective's Hessian. A direction is *flat* if the curvature along it is nearly zero.

Each round works in *whitened* units, in which the curvature is the identity matrix. So a round's
first step is that of Fisher's scoring, or of Gauss-Newton, and the unknowns' own scales do not
matter. A length of one in those units is about one standard error.

A *wall* is an edge that no bound declares, beyond which the model is invalid or cannot be solved.
There the objective raises `OutOfReach`. A *plateau* is a region in which some unknown has no
effect. The *slack* of a point holds its distance to each bound (`room`), and the gradients of
those distances (`normals`).
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.coordinates import Coordinates, with_coordinate
from mdpcli.solving.trials import OutOfReach

# The search aims for this squared distance from the minimum, measured in standard errors.
_TARGET_SQUARED_DISTANCE = 1e-9
# If rounding or jumps allow no better, this squared distance (0.03 standard errors) is accepted.
_ACCEPTED_SQUARED_DISTANCE = 1e-3
# Two values of the objective count as different if they differ by more than this.
_MIN_VALUE_DIFFERENCE = 1e-3
# With the curvature scaled to have ones on its diagonal, a direction whose eigenvalue is smaller
# than this counts as flat.
MIN_CURVATURE = 1e-8

# The remaining constants are rules of thumb.
_MAX_ROUNDS = 100
# At one point, the steps for derivatives are resized at most this many times.
_MAX_RESIZINGS = 20
# A wall is located by this many bisections.
_HALVINGS_TO_FIND_WALL = 12
# A point is against a bound if it is within this many standard errors of it.
_AGAINST_BOUND = 1e-6
# A round is slow if it divides the squared distance to the minimum by less than this.
_FAST_CONVERGENCE = 100
# After a slow round near the minimum, the next round may take this many steps instead of one.
_STEPS_IF_SLOW = 10
# A round makes progress if the objective falls by more than
# _MIN_PROGRESS * min(squared distance, _ACCEPTED_SQUARED_DISTANCE).
_MIN_PROGRESS = 1e-3
# Beyond a wall, SLSQP is told that the objective rose by this times the step's squared length.
_PENALTY = 10


class Slopes(NamedTuple):
    gradient: Array  # (coordinate,)
    curvature: Array  # (coordinate, coordinate): a positive semidefinite stand-in for the Hessian

    @property
    def has_no_effect(self) -> Array:
        """Whether the objective is flat in each coordinate."""
        return np.asarray(np.diag(self.curvature) == 0)


class Objective(Protocol):
    """Minus a log-likelihood, or half a sum of squares. Either method may raise `OutOfReach`."""

    def value(self, x: Array) -> float: ...

    def slopes(self, x: Array) -> Slopes: ...


class Fit(NamedTuple):
    x: Array
    value: float  # of the objective
    converged: bool
    obstacle: str = ""  # why the model could not be used beyond the last wall, if one was met


def slopes_at_right_scale(objective: Objective, coordinates: Coordinates, x: Array) -> Slopes:
    """Return the slopes, taking them again until their steps suit the unknowns' sizes.

    The steps of finite differences are proportional to `coordinates.assumed_sizes`. This function
    revises those sizes in place, by the curvature that it finds.
    """
    slopes = objective.slopes(x)
    for _ in range(_MAX_RESIZINGS):
        old_sizes = coordinates.assumed_sizes
        were_revised = coordinates.revise_sizes(x, slopes.curvature)
        if not were_revised:
            break
        revised = objective.slopes(x)
        lost_effect = revised.has_no_effect & ~slopes.has_no_effect
        if lost_effect.any():  # the steps became too short to show any change
            coordinates.assumed_sizes = old_sizes
            break
        slopes = revised
    return slopes


def _whitening(curvature: Array) -> Array:
    """Return directions D, of shape (coordinate, direction), with D.T @ curvature @ D = I.

    Flat directions are left out, so there may be fewer directions than coordinates.
    """
    norms = np.sqrt(np.diag(curvature))
    norms = np.where(norms > 0, norms, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature / np.outer(norms, norms))
    is_curved = eigenvalues > MIN_CURVATURE
    directions = eigenvectors[:, is_curved] / np.sqrt(eigenvalues[is_curved])
    return np.asarray(directions / norms[:, None])


class _Arrived(Exception):
    """Stops SLSQP from within, once the minimum is near enough."""


class _Search:
    """A descent from one start. `x` is the best point so far, and `value` the objective there."""

    def __init__(self, objective: Objective, coordinates: Coordinates, start: Array) -> None:
        self._objective = objective
        self._coordinates = coordinates
        self._with_wall_bounds = coordinates  # with any temporary bounds at walls
        self.x = start
        self.value = objective.value(start)
        self.obstacle = ""  # why the latest round could not use some point; empty if there was none
        self._unusable_point = start  # meaningful only while there is an `obstacle`
        self._latest_slopes: dict[bytes, Slopes] = {}  # by point; it holds only one

    def slopes(self, x: Array) -> Slopes:
        point = x.tobytes()
        if point not in self._latest_slopes:
            slopes = slopes_at_right_scale(self._objective, self._coordinates, x)
            self._latest_slopes = {point: slopes}
        return self._latest_slopes[point]

    def squared_distance(self, x: Array) -> float:
        """Estimate the squared distance to the minimum, in standard errors.

        This is the squared length of the gradient in whitened units (Newton's decrement), without
        the part of the gradient that pushes against a bound.
        """
        from scipy.optimize import nnls

        slopes = self.slopes(x)
        directions = _whitening(slopes.curvature)
        gradient = slopes.gradient @ directions
        slack = self._with_wall_bounds.slack(x)
        normals = slack.normals @ directions
        is_against_bound = slack.room <= _AGAINST_BOUND * np.linalg.norm(normals, axis=1)
        if is_against_bound.any() and len(gradient) > 0:
            # Non-negative least squares finds the part that the bounds' normals account for.
            _, residual_norm = nnls(normals[is_against_bound].T, gradient)
            return float(residual_norm**2)
        return float(gradient @ gradient)

    @property
    def has_converged(self) -> bool:
        return self.squared_distance(self.x) < _ACCEPTED_SQUARED_DISTANCE

    @property
    def flat_count(self) -> int:
        """The number of coordinates that have no effect at the best point."""
        return int(self.slopes(self.x).has_no_effect.sum())

    def descend(self) -> None:
        """Make rounds of steps, until the minimum is reached or no progress is made."""
        last_squared_distance = np.inf
        wall_obstacle = ""
        for _ in range(_MAX_ROUNDS):
            squared_distance = self.squared_distance(self.x)
            if squared_distance < _TARGET_SQUARED_DISTANCE:
                break
            # Far from the minimum, single steps with a fresh curvature work best. If they prove
            # slow near the minimum, a longer round lets SLSQP improve on that curvature.
            is_near = squared_distance < 1
            is_slow = squared_distance > last_squared_distance / _FAST_CONVERGENCE
            last_squared_distance = squared_distance
            required_fall = _MIN_PROGRESS * min(squared_distance, _ACCEPTED_SQUARED_DISTANCE)
            value_to_beat = self.value - required_fall
            self._run_round(max_steps=_STEPS_IF_SLOW if is_near and is_slow else 1)
            if self.value < value_to_beat:
                continue
            if not self.obstacle:
                break
            wall_obstacle = self.obstacle
            has_added_bounds = self._add_bounds_at_wall()
            if not has_added_bounds:
                break
        # Drop the temporary bounds. A wall need not be parallel to an axis, so a point that is
        # held by such a bound may not be a minimum, and must not count as converged.
        self._with_wall_bounds = self._coordinates
        self.obstacle = self.obstacle or wall_obstacle

    def _run_round(self, max_steps: int) -> None:
        """Run SLSQP from the best point, over displacements `y` in whitened units."""
        from scipy.optimize import minimize

        origin = self.x
        value_at_origin = self.value
        directions = _whitening(self.slopes(origin).curvature)
        self.obstacle = ""

        def point(y: Array) -> Array:
            return self._with_wall_bounds.clip(origin + directions @ y) if y.any() else origin

        def change_in_value(y: Array) -> float:
            if not y.any():
                return 0.0
            try:
                return self._try_point(point(y)) - value_at_origin
            except OutOfReach as error:
                self.obstacle = str(error)
                self._unusable_point = point(y)
                return _PENALTY * float(y @ y)  # so that the line search steps well back

        def gradient(y: Array) -> Array:
            """Return the gradient, or end the round at `y` if that is near enough the minimum."""
            x = point(y)
            if self.squared_distance(x) < _TARGET_SQUARED_DISTANCE:
                self.x = x
                raise _Arrived
            return np.asarray(self.slopes(x).gradient @ directions)

        with suppress(OutOfReach, _Arrived), warnings.catch_warnings(action="ignore"):
            minimize(
                change_in_value,
                np.zeros(directions.shape[1]),
                jac=gradient,
                method="SLSQP",
                constraints=self._constraints(origin, directions),
                # `ftol` is so small that the test in `gradient` passes before SLSQP's own does.
                options={"maxiter": max_steps, "ftol": _TARGET_SQUARED_DISTANCE / 100},
            )

    def _try_point(self, x: Array) -> float:
        """Return the objective at a point, which is kept if it is the best so far."""
        value = self._objective.value(x)
        if value < self.value:
            self.x = x
            self.value = value
        return value

    def _constraints(self, origin: Array, directions: Array) -> list[dict[str, object]]:
        """Return the bounds as SciPy's constraints on a displacement in whitened units."""
        slack = self._with_wall_bounds.slack(origin)
        if len(slack.room) == 0:
            return []
        normals = slack.normals @ directions
        # Measure each constraint in standard errors, as SLSQP's tolerance for them is absolute.
        norms = np.linalg.norm(normals, axis=1)
        norms = np.where(norms > 0, norms, 1)
        room = slack.room / norms
        normals = normals / norms[:, None]
        return [{"type": "ineq", "fun": lambda y: room + normals @ y, "jac": lambda y: normals}]

    def _is_usable(self, index: int, value: float) -> bool:
        """Return whether the model can be used at the best point with one coordinate changed."""
        try:
            self._objective.value(with_coordinate(self.x, index, value))
        except OutOfReach:
            return False
        return True

    def _add_bounds_at_wall(self) -> bool:
        """Bound each coordinate whose part of the failed step crosses the wall by itself.

        The search can then slide along the wall. Return whether any bound was added.
        """
        has_added = False
        for index in range(len(self.x)):
            usable = float(self.x[index])
            unusable = float(self._unusable_point[index])
            if self._is_usable(index, unusable):
                continue
            for _ in range(_HALVINGS_TO_FIND_WALL):
                middle = (usable + unusable) / 2
                if self._is_usable(index, middle):
                    usable = middle
                else:
                    unusable = middle
            self._with_wall_bounds = self._with_wall_bounds.with_bound(
                index, usable, is_upper=unusable > usable
            )
            has_added = True
        return has_added


def _best_point_off_plateau(
    objective: Objective, search: _Search, values_to_try: Callable[[int], Array]
) -> Array | None:
    """Try other values of each coordinate that has no effect at the search's best point.

    Among the points at which the objective changes, return the lowest, even if it is higher than
    the search's best. Return None if the objective never changes.
    """
    best_point = None
    best_value = np.inf
    has_no_effect = search.slopes(search.x).has_no_effect
    for index in np.flatnonzero(has_no_effect).tolist():
        for coordinate_value in values_to_try(index):
            x = with_coordinate(search.x, index, coordinate_value)
            with suppress(OutOfReach):
                value = objective.value(x)
                is_off_plateau = abs(value - search.value) > _MIN_VALUE_DIFFERENCE
                if is_off_plateau and value < best_value:
                    best_point = x
                    best_value = value
    return best_point


def _leave_plateau(
    objective: Objective, coordinates: Coordinates, search: _Search
) -> _Search | None:
    """If `search` ended on a plateau, search again from a point off the plateau.

    Return the new search if it found a lower objective, and otherwise None.
    """

    def improve(values_to_try: Callable[[int], Array]) -> _Search | None:
        start = _best_point_off_plateau(objective, search, values_to_try)
        if start is None:
            return None
        other = _Search(objective, coordinates, start)
        other.descend()
        return other if other.value < search.value - _MIN_VALUE_DIFFERENCE else None

    better = improve(coordinates.across_range)
    if better is not None:
        return better

    # Evenly spaced values may all be on the plateau, if the bounds or the start are of the wrong
    # scale. So try powers of ten.
    try:
        better = improve(coordinates.across_magnitudes)
    except OutOfReach:
        return None
    # At a huge value, rounding alone can seem to improve the fit. So the result must be a true
    # minimum, at which more of the unknowns have an effect.
    if better is not None and better.has_converged and better.flat_count < search.flat_count:
        return better
    return None


def minimise(objective: Objective, coordinates: Coordinates, start: Array) -> Fit:
    """Search for the minimum. Raises `OutOfReach` if the model cannot be used at the start."""
    search = _Search(objective, coordinates, start)
    search.descend()
    while True:
        better = _leave_plateau(objective, coordinates, search)
        if better is None:
            break
        search = better
    return Fit(search.x, objective.value(search.x), search.has_converged, search.obstacle)
