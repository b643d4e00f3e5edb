"""The directions in which estimates can vary, and the unknowns that can have no standard error.

*Entries* are the numbers that the user sees, and *coordinates* are the free ones among them.
An entry has no standard error if it is on a bound, where it is then held, or if it is
*unidentified*: it changes along some direction in which the objective is flat.
"""

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.optimiser import MIN_CURVATURE, Objective

# All of these are rules of thumb.
_MIN_IDS = 5  # for resampling or clustering at all
_MIN_IDS_WITHOUT_WARNING = 20
_HESSIAN_STEP = 0.01  # in standard errors
_MAX_FLAT_COMPONENT = 1e-3  # that an identified entry may have, as a cosine
_MIN_RELATIVE_SPEED = 1e-9  # a direction that nears a bound more slowly runs along it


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

    `directions`, of shape (coordinate, direction), span the moves that leave each entry on its
    bound and are not flat. The curvature is one along each, and zero between any two.
    """

    def __init__(self, coordinates: Coordinates, x: Array, curvature: Array) -> None:
        from scipy.linalg import null_space

        self._coordinates = coordinates
        self._x = x
        self._is_on_bound = coordinates.on_bounds(x)  # (entry,)

        # Work in units that put ones on the curvature's diagonal, so that scales do not matter.
        norms = np.sqrt(np.diag(curvature))
        norms = np.where(norms > 0, norms, 1 / coordinates.sizes(x))
        scaled_curvature = curvature / np.outer(norms, norms)
        entry_gradients = coordinates.matrix / norms  # (entry, coordinate)
        entry_gradients /= np.linalg.norm(entry_gradients, axis=1, keepdims=True)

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
        room, normals = self._coordinates.slack(self._x)
        speeds = np.abs(normals @ direction)
        can_be_reached = (speeds > _MIN_RELATIVE_SPEED * speeds.max(initial=0)) & (room > 0)
        return float((room[can_be_reached] / speeds[can_be_reached]).min(initial=np.inf))

    def covariance_of_entries(self, along_directions: Array) -> Array:
        """Convert a covariance of shape (direction, direction) to the shape (entry, entry)."""
        entry_changes = self._coordinates.matrix @ self.directions
        return self.blank_unclaimed(entry_changes @ along_directions @ entry_changes.T)

    def blank_unclaimed(self, covariance: Array) -> Array:
        """Return the entries' covariance with NaN for those that have no standard error."""
        is_unclaimed = self._is_on_bound | self._is_unidentified
        return np.where(is_unclaimed[None, :] | is_unclaimed[:, None], np.nan, covariance)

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
