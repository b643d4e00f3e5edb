"""The unknowns as one vector `x` of free numbers, within linear constraints.

An *unknown* is a key of the model that is to be estimated. It holds a number or a list of
probabilities. Its *entries* are the numbers that the user sees. Its *coordinates* are the numbers
that a search moves. A number has one of each. The list [0.2, 0.3, 0.5] has three entries, but only
the two coordinates 0.2 and 0.3, because the last probability is 1 - 0.2 - 0.3.

A coordinate's *size* is its typical magnitude. Steps for derivatives are proportional to it.
"""

from copy import copy
from typing import NamedTuple, Self, TypeVar

import numpy as np

from mdpcli.config.config import Config
from mdpcli.config.estimate_settings import Estimand
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake
from mdpcli.problems.variations import look_up

T = TypeVar("T")

# A key of the model holds a list of probabilities if it ends in one of these.
_PROBABILITY_KEY_ENDINGS = ("increments", "probs")
# Starting probabilities may have been rounded when typed, so their sum may miss 1 by this much.
_SUM_TOLERANCE = 0.005
# A smaller starting probability is raised to this, since at zero an outcome in the data would be
# impossible. Steps for derivatives also treat a smaller probability as if it were this large.
_MIN_PROBABILITY = 1e-3

# The remaining constants are rules of thumb.
# The size that is assumed for a coordinate that starts at zero.
_SIZE_OF_ZERO = 1e-2
# A revised size is at most this times max(abs(value), standard error).
_MAX_SIZE_RATIO = 10
# A size is revised only if it changes by more than this factor, as derivatives are then retaken.
_MIN_RESIZING_FACTOR = 3
# An entry counts as on a bound if its distance from the bound is at most this times its size.
_ON_BOUND_TOLERANCE = 1e-7
# A number that lacks a bound is tried from start - width to start + 2 * width, where
# width = _SPREAD_OF_STARTS * abs(start).
_SPREAD_OF_STARTS = 0.75
# Random probabilities are Dirichlet. A concentration above 1 makes values near zero unlikely.
_DIRICHLET_CONCENTRATION = 2.0
# If a coordinate has no effect on the objective, the search tries this many other values of it.
_EVENLY_SPACED_POINT_COUNT = 24
# If none of the evenly spaced values helps, the search tries these values and their negatives.
_POWERS_OF_TEN = 10.0 ** np.arange(-15, 16)


class _Unknown(NamedTuple):
    written: str  # its key, as the user wrote it
    key: str  # the same key, as the model spells it
    start: Array  # (entry,)
    bounds: tuple[float, float]  # (low, high), shared by all its entries; either may be infinite
    is_list: bool

    @property
    def coordinate_count(self) -> int:
        return len(self.start) - 1 if self.is_list else 1

    @property
    def entry_names(self) -> list[str]:
        if not self.is_list:
            return [self.written]
        return [f"{self.written}[{index}]" for index in range(len(self.start))]

    @property
    def search_range(self) -> tuple[float, float]:
        """The interval in which to try values of an unknown that is not a list.

        It runs between the bounds if both are finite, and otherwise lies around the start.
        """
        low, high = self.bounds
        if np.isfinite(high - low):
            return low, high
        (start,) = self.start
        magnitude = abs(start) if start != 0 else 1
        width = _SPREAD_OF_STARTS * magnitude
        return max(low, start - width), min(high, start + 2 * width)


def _read_unknown(config: Config, written: str, estimand: Estimand) -> _Unknown:
    """Read one unknown. The `estimand` is what the config says of it: its start and bounds."""
    key, model_value = look_up(config, written)
    starting_probabilities = estimand.shares  # None unless the user gave a list as the start
    if np.ndim(model_value) == 0 and not starting_probabilities:
        start = np.array([estimand.starting_value(model_value)])
        return _Unknown(written, key, start, estimand.bounds, is_list=False)

    if not key.endswith(_PROBABILITY_KEY_ENDINGS):
        raise InputError("only a list of probabilities can be one unknown; name a number instead")
    probabilities = np.array(starting_probabilities or model_value, float)
    is_distribution = (
        len(probabilities) >= 2
        and probabilities.min() >= 0
        and abs(probabilities.sum() - 1) <= _SUM_TOLERANCE
    )
    starts_from_one_number = estimand.start is not None
    if starts_from_one_number or not is_distribution:
        raise InputError("start from two or more probabilities that sum to 1")
    if estimand.min is not None or estimand.max is not None:
        raise InputError("probabilities are bounded already; delete `min` and `max`")
    probabilities = np.maximum(probabilities, _MIN_PROBABILITY)
    start = probabilities / probabilities.sum()
    # No upper bound is needed, because entries that are at least 0 and sum to 1 cannot exceed 1.
    return _Unknown(written, key, start, bounds=(0.0, np.inf), is_list=True)


def _read_unknowns(config: Config) -> list[_Unknown]:
    assert config.estimate
    unknowns: list[_Unknown] = []
    mistakes = []
    for written, estimand in config.estimate.unknowns.items():
        try:
            unknown = _read_unknown(config, written, estimand)
            if any(other.key == unknown.key for other in unknowns):
                raise InputError("this key is named twice; keep one")
            unknowns.append(unknown)
        except InputError as error:
            mistakes.append(Mistake(str(error), f"estimate.unknowns.{written}"))
    if mistakes:
        raise InputError(mistakes)
    return unknowns


def _consecutive_slices(lengths: list[int]) -> list[slice]:
    """Return adjacent slices of these lengths: [2, 3] gives the slices 0:2 and 2:5."""
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - length, stop) for length, stop in zip(lengths, stops, strict=True)]


def with_coordinate(x: Array, index: int, value: float) -> Array:
    """Return a copy of `x` in which one coordinate has another value."""
    changed = x.copy()
    changed[index] = value
    return changed


def _transfers_from_largest(probabilities: Array) -> Array:
    """Return a row for each probability but the largest, which moves mass to it from the largest.

    The shape is (entry - 1, entry), and each row sums to 0.
    """
    largest = probabilities.argmax()
    receivers = [index for index in range(len(probabilities)) if index != largest]
    transfers = np.zeros((len(receivers), len(probabilities)))
    for row, receiver in enumerate(receivers):
        amount = max(probabilities[receiver], _MIN_PROBABILITY)
        transfers[row, receiver] = amount
        transfers[row, largest] = -amount
    return transfers


class Slack(NamedTuple):
    """How far a point is inside each finite bound."""

    room: Array  # (bound,): the distance to the bound; negative if the point is outside
    normals: Array  # (bound, coordinate): the derivatives of the room


class Coordinates:
    """The map from coordinates to entries, and the entries' bounds `low` and `high`.

    The map is entries = offset + matrix @ x. Each entry equals one coordinate, except the last
    probability of a list, whose offset is 1 and whose row of the matrix subtracts the others.
    """

    def __init__(self, config: Config) -> None:
        self._unknowns = _read_unknowns(config)
        entry_counts = [len(unknown.start) for unknown in self._unknowns]
        coordinate_counts = [unknown.coordinate_count for unknown in self._unknowns]
        self._entry_slices = _consecutive_slices(entry_counts)
        self._coordinate_slices = _consecutive_slices(coordinate_counts)
        self.keys = [unknown.key for unknown in self._unknowns]  # as the model spells them
        self.names: list[str] = []  # of the entries
        self._unknown_of_coordinate: list[_Unknown] = []
        for unknown in self._unknowns:
            self.names += unknown.entry_names
            self._unknown_of_coordinate += [unknown] * unknown.coordinate_count

        self.matrix = np.zeros((sum(entry_counts), sum(coordinate_counts)))  # (entry, coordinate)
        self._offset = np.zeros(len(self.names))
        self.low = np.empty(len(self.names))
        self.high = np.empty(len(self.names))
        self._is_coordinate = np.ones(len(self.names), bool)  # (entry,)
        for unknown, entries, coordinates in self._layout():
            self.low[entries], self.high[entries] = unknown.bounds
            self.matrix[entries, coordinates] = np.eye(len(unknown.start), unknown.coordinate_count)
            if unknown.is_list:
                last_entry = entries.stop - 1
                self.matrix[last_entry, coordinates] = -1
                self._offset[last_entry] = 1
                self._is_coordinate[last_entry] = False

        starting_entries = np.concatenate([unknown.start for unknown in self._unknowns])
        self.start = starting_entries[self._is_coordinate]
        self._starting_sizes = np.where(self.start == 0, _SIZE_OF_ZERO, np.abs(self.start))
        # (coordinate,): the size that each is taken to have while its value is nearer to zero
        self.assumed_sizes = self._starting_sizes

    def _layout(self) -> list[tuple[_Unknown, slice, slice]]:
        """Return each unknown, with its slice of the entries and its slice of the coordinates."""
        return list(zip(self._unknowns, self._entry_slices, self._coordinate_slices, strict=True))

    def entries(self, x: Array) -> Array:
        """Return the entries, of shape (entry,), each clipped to its own bounds.

        Clipping is there to undo rounding, and does not rescale a list to sum to 1. The caller
        must keep a list's coordinates from summing to more than 1, by respecting the `slack`.
        """
        return np.asarray(np.clip(self._offset + self.matrix @ x, self.low, self.high))

    def clip(self, x: Array) -> Array:
        """Return `x` with each coordinate clipped to its own bounds."""
        return np.asarray(self.entries(x)[self._is_coordinate])

    def by_unknown(self, by_entry: list[T]) -> dict[str, T | list[T]]:
        """Group a list that has one item for each entry by the unknowns' keys, as written.

        An unknown that is a number gets its one item, and a list of probabilities gets a list.
        """
        grouped: dict[str, T | list[T]] = {}
        for unknown, entries in zip(self._unknowns, self._entry_slices, strict=True):
            items = by_entry[entries]
            grouped[unknown.written] = items if unknown.is_list else items[0]
        return grouped

    def values(self, x: Array) -> dict[str, float | list[float]]:
        """Return the value of each unknown, keyed as the model spells it."""
        as_written = self.by_unknown(self.entries(x).tolist())
        return {unknown.key: as_written[unknown.written] for unknown in self._unknowns}

    def slack(self, x: Array) -> Slack:
        entries = self._offset + self.matrix @ x
        room = np.append(entries - self.low, self.high - entries)
        normals = np.vstack([self.matrix, -self.matrix])
        is_finite = np.isfinite(room)
        return Slack(room[is_finite], normals[is_finite])

    def feasible_signs(self, x: Array, step: Array) -> list[int]:
        """Return the signs, of 1 and -1, with which a step from `x` stays within the bounds."""
        room, normals = self.slack(x)
        # By rounding, `x` may be just outside a bound. A step that goes no further is allowed.
        room = np.maximum(room, 0)
        change_in_room = normals @ step
        return [sign for sign in (1, -1) if (room + sign * change_in_room >= 0).all()]

    def on_bounds(self, x: Array) -> Array:
        """Return whether each entry is on one of its bounds."""
        entries = self.entries(x)
        distances = np.minimum(entries - self.low, self.high - entries)
        # The size of a list's last entry is the sum of the sizes of the list's coordinates.
        tolerances = _ON_BOUND_TOLERANCE * np.abs(self.matrix) @ self.sizes(x)
        return np.asarray(distances <= tolerances)

    def with_bound(self, index: int, bound: float, is_upper: bool) -> Self:
        """Return a copy in which one coordinate has another bound.

        A descent uses the copy for `slack` and `clip`. The methods that suggest new starting
        points (`draw`, `across_range` and `across_magnitudes`) keep to the config's bounds.
        """
        other = copy(self)
        other.low = self.low.copy()
        other.high = self.high.copy()
        bounds = other.high if is_upper else other.low
        entry_of_coordinate = np.flatnonzero(self._is_coordinate)
        bounds[entry_of_coordinate[index]] = bound
        return other

    def sizes(self, x: Array) -> Array:
        """Return each coordinate's size: max(abs(x), assumed size), but at most high - low."""
        widths = (self.high - self.low)[self._is_coordinate]
        magnitudes = np.maximum(np.abs(x), self.assumed_sizes)
        return np.asarray(np.minimum(magnitudes, widths))

    def revise_sizes(self, x: Array, curvature: Array) -> bool:
        """Correct the assumed sizes by the objective's curvature, and return whether any changed.

        The start is the first guess at a size. It can be far too large, as the middle of very wide
        bounds is, and then a step for a derivative would overshoot everything of interest.

        `curvature` approximates the Hessian. Its diagonal holds sums of squares, and so is never
        negative. A zero there gives an infinite standard error, which leaves the starting size.
        """
        with np.errstate(divide="ignore"):
            standard_errors = 1 / np.sqrt(np.diag(curvature))
        largest_plausible = _MAX_SIZE_RATIO * np.maximum(np.abs(x), standard_errors)
        sizes = np.minimum(self._starting_sizes, largest_plausible)

        ratios = np.maximum(sizes / self.assumed_sizes, self.assumed_sizes / sizes)
        is_number = np.array([not unknown.is_list for unknown in self._unknown_of_coordinate])
        is_revised = is_number & (ratios > _MIN_RESIZING_FACTOR)
        self.assumed_sizes = np.where(is_revised, sizes, self.assumed_sizes)
        return bool(is_revised.any())

    def probes(self, x: Array) -> Array:
        """Return directions to take derivatives along, of shape (probe, coordinate).

        There are as many probes as coordinates. A number's probe changes that number by its size.
        A probe for a list raises one probability and lowers the list's largest by the same amount,
        so that the sum stays 1. For [0.2, 0.5, 0.3], the two probes change the entries by
        [0.2, -0.2, 0] and by [0, -0.3, 0.3].
        """
        probes = np.diag(self.sizes(x))
        for unknown, entries, coordinates in self._layout():
            if unknown.is_list:
                probabilities = self.entries(x)[entries]
                # The last entry is not a coordinate, so its column is dropped.
                probes[coordinates, coordinates] = _transfers_from_largest(probabilities)[:, :-1]
        return probes

    def draw(self, random: np.random.Generator) -> Array:
        """Return a random point to start a search from."""
        parts = []
        for unknown in self._unknowns:
            if unknown.is_list:
                concentrations = np.full(len(unknown.start), _DIRICHLET_CONCENTRATION)
                probabilities = random.dirichlet(concentrations)
                parts.append(probabilities[:-1])
            else:
                parts.append(random.uniform(*unknown.search_range, size=1))
        return np.concatenate(parts)

    def across_range(self, index: int) -> Array:
        """Return evenly spaced values to try for one coordinate. A probability gets no values."""
        unknown = self._unknown_of_coordinate[index]
        if unknown.is_list:
            return np.empty(0)
        return np.linspace(*unknown.search_range, _EVENLY_SPACED_POINT_COUNT)

    def across_magnitudes(self, index: int) -> Array:
        """Return the powers of ten, of either sign, that are within one coordinate's bounds.

        A probability gets no values.
        """
        unknown = self._unknown_of_coordinate[index]
        if unknown.is_list:
            return np.empty(0)
        low, high = unknown.bounds
        values = np.concatenate([-_POWERS_OF_TEN, _POWERS_OF_TEN])
        return values[(values >= low) & (values <= high)]
