"""Standard errors, and the unknowns that can have none."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.optimiser import FLAT, Objective

_FEWEST_IDS, _FEW_IDS = 5, 20
_HESSIAN_STEP = 0.01  # in standard errors


def too_few_ids(ids: int, dimensions: int) -> list[str]:
    """Refuses where the covariance would be singular, and else may warn."""
    if ids < (least := max(_FEWEST_IDS, dimensions + 1)):
        raise InputError(
            f"resampling or clustering by id needs at least {least} ids, and the data have {ids}; "
            "use more, as from `mdp simulate --paths 200`",
            "estimate.data",
        )
    return [f"with only {ids} ids, the standard errors are rough"] * (ids < _FEW_IDS)


class Precision(NamedTuple):
    """At the estimates. Estimates on a bound are held there."""

    coordinates: Coordinates
    directions: (
        Array  # (coordinate, direction): in which the estimates can move, with unit curvature
    )
    on_bound: Array  # for each entry
    unidentified: Array

    @classmethod
    def at(cls, coordinates: Coordinates, x: Array, curvature: Array) -> "Precision":
        from scipy.linalg import null_space

        on_bound, sizes = coordinates.on_bounds(x), np.sqrt(np.diag(curvature))
        sizes = np.where(sizes > 0, sizes, 1 / coordinates.scales(x))
        rows = coordinates.matrix / sizes
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        free = null_space(rows[on_bound]) if on_bound.any() else np.eye(len(x))
        values, vectors = np.linalg.eigh(free.T @ (curvature / np.outer(sizes, sizes)) @ free)
        is_curved, vectors = values > FLAT, free @ vectors
        directions = vectors[:, is_curved] / np.sqrt(values[is_curved]) / sizes[:, None]
        unidentified = np.linalg.norm(rows @ vectors[:, ~is_curved], axis=1) > 1e-3
        return cls(coordinates, directions, on_bound, unidentified)

    def hessian(self, objective: Objective, x: Array) -> Array:
        """Along the directions, by differences of the gradient."""
        columns, (room, normals) = [], self.coordinates.slack(x)
        for direction in self.directions.T:
            speeds = np.abs(normals @ direction)
            nears = speeds > 1e-9 * speeds.max(initial=0)
            limits = (room[nears] / speeds[nears])[room[nears] > 0]
            step = min(_HESSIAN_STEP, limits.min(initial=np.inf) / 2)
            up, down = (objective.slopes(x + s * direction)[0] for s in (step, -step))
            columns.append((up - down) @ self.directions / (2 * step))
        found = np.array(columns).reshape(len(columns), len(columns))
        return np.asarray((found + found.T) / 2)

    def covariance(self, along_directions: Array) -> Array:
        """Of the entries; NaN for those that have none."""
        spread = self.coordinates.matrix @ self.directions
        return self.claimed(spread @ along_directions @ spread.T)

    def claimed(self, covariance: Array) -> Array:
        lacks = self.on_bound | self.unidentified
        return np.where(lacks | lacks[:, None], np.nan, covariance)

    def warnings(self, x: Array) -> list[str]:
        names, entries = np.array(self.coordinates.names), self.coordinates.entries(x)
        found = [
            f"{name} is on its bound, at {value:.6g}, so it has no standard error; "
            "the others' take it as given"
            for name, value in zip(names[self.on_bound], entries[self.on_bound], strict=True)
        ]
        if len(flat := names[self.unidentified]):
            what = (
                f"tell {', '.join(flat[:-1])} and {flat[-1]} apart"
                if len(flat) > 1
                else f"identify {flat[0]}"
            )
            found.append(
                f"the data cannot {what}: other values fit as well, so there is no standard error; "
                "fix one, or add information, or try another start"
            )
        return found
