"""Minimising within bounds, by SciPy's SLSQP.

It works in units in which the objective's curvature is one in every direction. So its first step is
Fisher's scoring, or Gauss and Newton's, and the unknowns' own scales do not matter.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.solving.trials import OutOfReach

_MOST_ROUNDS = 100
# Squared distances from the minimum, in standard errors: to aim for, and to accept if rounding or
# jumps allow no better.
_AIM, _ACCEPTED = 1e-9, 1e-3
_HALVINGS = 12  # to find a wall
FLAT = 1e-8  # an eigenvalue of the curvature, with ones on its diagonal


class Objective(Protocol):
    """Minus a log-likelihood, or half a sum of squares."""

    def value(self, x: Array) -> float: ...

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The gradient, and a positive semidefinite stand-in for the Hessian."""


class Fit(NamedTuple):
    x: Array
    value: float
    converged: bool
    obstacle: str = ""  # why its last step too far was one


def _whitening(curvature: Array) -> Array:
    """Directions of unit curvature, as columns. Flat ones are left out."""
    sizes = np.sqrt(np.diag(curvature))
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    return np.asarray(vectors[:, values > FLAT] / np.sqrt(values[values > FLAT]) / sizes[:, None])


class _Arrived(Exception):
    pass


class _Search:
    def __init__(self, objective: Objective, coordinates: Coordinates, x: Array) -> None:
        self._objective, self._coordinates, self._unfenced = objective, coordinates, coordinates
        self.x, self.least, self._too_far = x, objective.value(x), x
        self.obstacle = self._fenced_for = ""
        self._known: tuple[Array, tuple[Array, Array]] | None = None

    def slopes(self, x: Array) -> tuple[Array, Array]:
        if self._known is None or not np.array_equal(self._known[0], x):
            self._known = x, self._objective.slopes(x)
        return self._known[1]

    def distance(self, x: Array) -> float:
        """Newton's decrement, leaving out what pushes against a bound."""
        from scipy.optimize import nnls

        gradient, curvature = self.slopes(x)
        directions, (room, normals) = _whitening(curvature), self._coordinates.slack(x)
        pull, normals = gradient @ directions, normals @ directions
        is_against = room <= 1e-6 * np.linalg.norm(normals, axis=1)
        if is_against.any() and len(pull):
            return float(nnls(normals[is_against].T, pull)[1] ** 2)
        return float(pull @ pull)

    def _is_usable(self, at: int, place: float) -> bool:
        try:
            self._objective.value(np.where(np.arange(len(self.x)) == at, place, self.x))
        except OutOfReach:
            return False
        return True

    def put_up_fences(self) -> bool:
        """Bounds each unknown whose own share of the last step was too far, so that the search
        slides along that wall."""
        before, self._fenced_for = self._coordinates, self.obstacle
        for at, (near, far) in enumerate(zip(self.x.tolist(), self._too_far.tolist(), strict=True)):
            if not self._is_usable(at, far):
                for _ in range(_HALVINGS):
                    middle = (near + far) / 2
                    near, far = (middle, far) if self._is_usable(at, middle) else (near, middle)
                self._coordinates = self._coordinates.fenced(at, far > near, near)
        return self._coordinates is not before

    def take_down_fences(self) -> None:
        """A wall may be slanted, so a point against a fence does not pass for a minimum."""
        self._coordinates, self.obstacle = self._unfenced, self.obstacle or self._fenced_for

    def advance(self, steps: int) -> None:
        from scipy.optimize import minimize

        origin, level, coordinates, self.obstacle = self.x, self.least, self._coordinates, ""
        directions, (room, normals) = _whitening(self.slopes(origin)[1]), coordinates.slack(origin)

        def place(y: Array) -> Array:
            return coordinates.inside(origin + directions @ y) if y.any() else origin

        def value(y: Array) -> float:
            try:
                found = self._objective.value(x := place(y)) if y.any() else level
            except OutOfReach as error:
                self.obstacle, self._too_far = str(error), place(y)
                return 10 * float(y @ y)  # so that the line search steps well back
            if found < self.least:
                self.x, self.least = x, found
            return found - level

        def gradient(y: Array) -> Array:
            if self.distance(x := place(y)) < _AIM:
                self.x = x
                raise _Arrived
            return np.asarray(self.slopes(x)[0] @ directions)

        normals = normals @ directions
        limits = {"type": "ineq", "fun": lambda y: room + normals @ y, "jac": lambda y: normals}
        with suppress(OutOfReach, _Arrived), warnings.catch_warnings(action="ignore"):
            minimize(
                value,
                np.zeros(directions.shape[1]),
                jac=gradient,
                method="SLSQP",
                constraints=[limits] * bool(len(room)),
                options={"maxiter": steps, "ftol": _AIM / 100},
            )


def _descend(objective: Objective, coordinates: Coordinates, start: Array) -> _Search:
    search, distance = _Search(objective, coordinates, start), np.inf
    for _ in range(_MOST_ROUNDS):
        before, last = search.least, distance
        if (distance := search.distance(search.x)) < _AIM:
            break
        # The stand-in serves best far away. Where it proves slow, the steps learn the rest.
        search.advance(10 if 1 > distance > last / 100 else 1)
        is_stuck = not search.least < before - 1e-3 * min(distance, _ACCEPTED)
        if is_stuck and not (search.obstacle and search.put_up_fences()):
            break
    search.take_down_fences()
    return search


def _off_the_plateau(
    objective: Objective, coordinates: Coordinates, search: _Search
) -> Array | None:
    """The best point, if there is one, where an unknown that has no effect here has some."""
    found = []
    for flat in np.flatnonzero(np.diag(search.slopes(search.x)[1]) == 0).tolist():
        for x in coordinates.across(search.x, flat):
            with suppress(OutOfReach):
                if abs((value := objective.value(x)) - search.least) > _ACCEPTED:
                    found.append((value, x))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def minimise(objective: Objective, coordinates: Coordinates, start: Array) -> Fit:
    """Raises `OutOfReach` if the start is."""
    search = _descend(objective, coordinates, start)
    while (elsewhere := _off_the_plateau(objective, coordinates, search)) is not None:
        other = _descend(objective, coordinates, elsewhere)
        if not other.least < search.least - _ACCEPTED:
            break
        search = other
    converged = search.distance(search.x) < _ACCEPTED
    return Fit(search.x, objective.value(search.x), converged, search.obstacle)
