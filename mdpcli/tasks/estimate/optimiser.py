"""Minimising within bounds, by SciPy's SLSQP.

It works in units in which the objective's curvature is one in every direction. So its first step is
Fisher's scoring, or Gauss and Newton's, and the unknowns' own scales do not matter.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.tasks.estimate.coordinates import Coordinates
from mdpcli.tasks.trials import OutOfReach

_MOST_ROUNDS = 100
# Squared distances from the minimum, in standard errors: to aim for, and to accept if rounding or
# jumps allow no better.
_AIM, _ACCEPTED = 1e-9, 1e-3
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
        self._objective, self._coordinates = objective, coordinates
        self.x, self.least = x, objective.value(x)
        self.obstacle = ""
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
                self.obstacle = str(error)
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


def minimise(objective: Objective, coordinates: Coordinates, start: Array) -> Fit:
    """Raises `OutOfReach` if the start is."""
    search, distance = _Search(objective, coordinates, start), np.inf
    for _ in range(_MOST_ROUNDS):
        before, last = search.least, distance
        if (distance := search.distance(search.x)) < _AIM:
            break
        # The stand-in serves best far away. Where it proves slow, the steps learn the rest.
        search.advance(10 if 1 > distance > last / 100 else 1)
        if not search.least < before - 1e-3 * min(distance, _ACCEPTED):
            break
    converged = search.distance(search.x) < _ACCEPTED
    return Fit(search.x, objective.value(search.x), converged, search.obstacle)
