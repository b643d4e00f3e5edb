"""The directions in which estimates can vary, and the unknowns that can have no standard error.

*Entries* are the estimated numbers that the user sees. *Coordinates* are the entries without the
last probability of each list, and `coordinates.matrix` holds the entries' derivatives with respect
to them. The *curvature* approximates the objective's Hessian. A direction is *flat* if the
curvature along it is nearly zero.

An entry has no standard error if it is on a bound, where it is then held fixed. Nor has it one if
it is *unidentified*, which means that it changes along some flat direction.
"""

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.optimiser import MIN_CURVATURE, Objective

# These constants are rules of thumb.
# With fewer ids than this, resampling or clustering by id is refused.
_MIN_IDS = 5
_MIN_IDS_WITHOUT_WARNING = 20
# The step of the central differences for the Hessian, in standard errors.
_HESSIAN_STEP = 0.01
# An entry is unidentified if its unit gradient, projected on the flat directions, is longer.
_MAX_FLAT_COMPONENT = 1e-3
# A direction counts as parallel to a bound if the distance to that bound changes at less than this
# fraction of the fastest rate for any bound.
_MIN_RELATIVE_SPEED = 1e-9


def check_id_count(id_count: int, dimensions: int) -> list[str]:
    """Refuse too few ids for a covariance of this many dimensions, and return any warning."""
    needed = max(_MIN_IDS, dimensions + 1)  # with fewer, the covariance would be singular
    if id_count < needed:
        raise InputError(
            f"resampling or clustering by id needs at least {needed} ids, and the data have "
            f"{id_count}; use more, as from `mdp simulate --paths 200`",
            "estimate.data",
        )
    if id_count < _MIN_IDS_WITHOUT_WARNING:
        return [f"with only {id_count} ids, the standard errors are rough"]
    return []


class Precision:
    """What the objective's `curvature` at the estimates `x` says of how they can vary.

    The columns of `directions`, of shape (coordinate, direction), are a basis for the changes in
    `x` that are not flat, and that move no entry off its bound. They are scaled so that
    directions.T @ curvature @ directions is the identity.
    """

    def __init__(self, coordinates: Coordinates, x: Array, curvature: Array) -> None:
        from scipy.linalg import null_space

        self._coordinates = coordinates
        self._x = x
        self._is_on_bound = coordinates.on_bounds(x)  # (entry,)

        # Work in units that put ones on the curvature's diagonal, so that scales do not matter.
        norms = np.sqrt(np.diag(curvature))
        # A coordinate with no curvature is measured against its typical size instead.
        norms = np.where(norms > 0, norms, 1 / coordinates.sizes(x))
        scaled_curvature = curvature / np.outer(norms, norms)
        entry_gradients = coordinates.matrix / norms  # (entry, coordinate)
        entry_gradients /= np.linalg.norm(entry_gradients, axis=1, keepdims=True)

        # (coordinate, move): a basis for the changes that move no entry off its bound
        if self._is_on_bound.any():
            free_moves = null_space(entry_gradients[self._is_on_bound])
        else:
            free_moves = np.eye(len(x))
        eigenvalues, eigenvectors = np.linalg.eigh(free_moves.T @ scaled_curvature @ free_moves)
        moves = free_moves @ eigenvectors
        is_curved = eigenvalues > MIN_CURVATURE
        self.directions = moves[:, is_curved] / np.sqrt(eigenvalues[is_curved]) / norms[:, None]

        flat_components = np.linalg.norm(entry_gradients @ moves[:, ~is_curved], axis=1)
        self._is_unidentified = flat_components > _MAX_FLAT_COMPONENT  # (entry,)

    def hessian(self, objective: Objective) -> Array:
        """Return the Hessian, of shape (direction, direction), by differences of the gradient."""
        count = self.directions.shape[1]
        hessian = np.empty((count, count))
        for index, direction in enumerate(self.directions.T):
            step = min(_HESSIAN_STEP, self._distance_to_bounds(direction) / 2)
            ahead = objective.slopes(self._x + step * direction).gradient
            behind = objective.slopes(self._x - step * direction).gradient
            hessian[index] = (ahead - behind) @ self.directions / (2 * step)
        return np.asarray((hessian + hessian.T) / 2)

    def _distance_to_bounds(self, direction: Array) -> float:
        """Return how far the estimates can go either way along a direction, within the bounds."""
        # `room` is the distance to each bound, and `normals` are the gradients of those distances.
        room, normals = self._coordinates.slack(self._x)
        speeds = np.abs(normals @ direction)  # absolute, since the move may go either way
        is_approached = speeds > _MIN_RELATIVE_SPEED * speeds.max(initial=0)
        can_be_reached = is_approached & (room > 0)
        distances = room[can_be_reached] / speeds[can_be_reached]
        return float(distances.min(initial=np.inf))

    def covariance_of_entries(self, along_directions: Array) -> Array:
        """Convert a covariance of shape (direction, direction) to the shape (entry, entry)."""
        entry_changes = self._coordinates.matrix @ self.directions
        return self.with_nan_where_undefined(entry_changes @ along_directions @ entry_changes.T)

    def with_nan_where_undefined(self, covariance: Array) -> Array:
        """Return the entries' covariance with NaN for those that have no standard error."""
        is_undefined = self._is_on_bound | self._is_unidentified
        return np.where(is_undefined[None, :] | is_undefined[:, None], np.nan, covariance)

    def warnings(self) -> list[str]:
        """Return a warning for each entry on a bound, and one for all that are unidentified."""
        names = self._coordinates.names
        entries = self._coordinates.entries(self._x)
        warnings = [
            f"{names[index]} is on its bound, at {entries[index]:.6g}, so it has no standard "
            "error; the others' take it as given"
            for index in np.flatnonzero(self._is_on_bound)
        ]
        if self._is_unidentified.any():
            *others, last = (names[index] for index in np.flatnonzero(self._is_unidentified))
            task = f"tell {', '.join(others)} and {last} apart" if others else f"identify {last}"
            warnings.append(
                f"the data cannot {task}: other values fit as well, so there is no standard error; "
                "fix one, or add information, or try another start"
            )
        return warnings
