"""The unknowns as one vector `x` of free numbers, within linear constraints.

An *unknown* is a key of the model, which holds a number or a list of probabilities. Its *entries*
are the numbers that the user sees. Its *coordinates* are those that a search moves: all the
entries but the last probability of a list, which is one less the others.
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

_LISTS_OF_PROBABILITIES = ("increments", "probs")  # how the keys of such lists end
_SUM_TOLERANCE = 0.005  # allows for probabilities that were rounded when typed
# A probability starts at no less than this, since at zero an outcome in the data would be
# impossible. It is also the least size that a derivative takes a probability to have.
_MIN_PROBABILITY = 1e-3

# The rest are rules of thumb.
_SIZE_OF_ZERO = 1e-2  # the size assumed for an unknown that starts at zero
_MAX_SIZE_RATIO = 10  # of an unknown's assumed size, to its value or its standard error
_MIN_RESIZING = 3  # a smaller factor is not worth new derivatives
_ON_BOUND = 1e-7  # an entry is on a bound if it is within this share of its size
_SPREAD_OF_STARTS = 0.75  # with no bounds: this share of the start below it, and twice that above
_EVENLY_SPACED_POINTS = 24  # at which an unknown without effect is tried
_POWERS_OF_TEN = 10.0 ** np.arange(-15, 16)  # at which it is tried after that


class _Unknown(NamedTuple):
    written: str  # its key, as the user wrote it
    key: str  # as the model spells it
    start: Array  # (entry,)
    bounds: tuple[float, float]  # of each entry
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
        """Where to try a number: within its bounds, or near its start if either is lacking."""
        low, high = self.bounds
        if np.isfinite(high - low):
            return low, high
        (start,) = self.start
        width = _SPREAD_OF_STARTS * (abs(start) or 1)
        return max(low, start - width), min(high, start + 2 * width)


def _read_unknown(config: Config, written: str, estimand: Estimand) -> _Unknown:
    key, value = look_up(config, written)
    if np.ndim(value) == 0 and not estimand.shares:
        start = np.array([estimand.starting_value(value)])
        return _Unknown(written, key, start, estimand.bounds, is_list=False)

    if not key.endswith(_LISTS_OF_PROBABILITIES):
        raise InputError("only a list of probabilities can be one unknown; name a number instead")
    shares = np.array(estimand.shares or value, float)
    is_distribution = (
        len(shares) >= 2 and shares.min() >= 0 and abs(shares.sum() - 1) <= _SUM_TOLERANCE
    )
    if estimand.start is not None or not is_distribution:
        raise InputError("start from two or more probabilities that sum to 1")
    if estimand.min is not None or estimand.max is not None:
        raise InputError("probabilities are bounded already; delete `min` and `max`")
    shares = np.maximum(shares, _MIN_PROBABILITY)
    return _Unknown(written, key, shares / shares.sum(), (0.0, np.inf), is_list=True)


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
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - length, stop) for length, stop in zip(lengths, stops, strict=True)]


def with_coordinate(x: Array, index: int, value: float) -> Array:
    """Return a copy of `x` in which one coordinate has another value."""
    changed = x.copy()
    changed[index] = value
    return changed


class Slack(NamedTuple):
    """How far a point is inside each finite bound."""

    room: Array  # (bound,): negative if the point is outside
    normals: Array  # (bound, coordinate): the derivatives of the room


class Coordinates:
    """The map from coordinates to entries, which is `offset + matrix @ x`, and their bounds."""

    def __init__(self, config: Config) -> None:
        self._unknowns = _read_unknowns(config)
        entry_counts = [len(unknown.start) for unknown in self._unknowns]
        coordinate_counts = [unknown.coordinate_count for unknown in self._unknowns]
        self._entry_slices = _consecutive_slices(entry_counts)
        self._coordinate_slices = _consecutive_slices(coordinate_counts)
        self.names: list[str] = []  # of the entries
        self._owners: list[_Unknown] = []  # the unknown that each coordinate belongs to
        for unknown in self._unknowns:
            self.names += unknown.entry_names
            self._owners += [unknown] * unknown.coordinate_count

        self.matrix = np.zeros((len(self.names), len(self._owners)))  # (entry, coordinate)
        self._offset = np.zeros(len(self.names))
        self.low = np.empty(len(self.names))
        self.high = np.empty(len(self.names))
        for unknown, entries, coordinates in self._layout():
            self.low[entries], self.high[entries] = unknown.bounds
            self.matrix[entries, coordinates] = np.eye(len(unknown.start), unknown.coordinate_count)
            if unknown.is_list:
                last_entry = entries.stop - 1
                self.matrix[last_entry, coordinates] = -1
                self._offset[last_entry] = 1
        self._is_free = self._offset == 0  # (entry,): whether it is a coordinate too

        self.start = np.concatenate([unknown.start for unknown in self._unknowns])[self._is_free]
        self._starting_sizes = np.where(self.start == 0, _SIZE_OF_ZERO, np.abs(self.start))
        # (coordinate,): how large each is taken to be, even while its value is nearer zero
        self.assumed_sizes = self._starting_sizes

    def _layout(self) -> list[tuple[_Unknown, slice, slice]]:
        """Return each unknown, with its place among the entries and among the coordinates."""
        return list(zip(self._unknowns, self._entry_slices, self._coordinate_slices, strict=True))

    def entries(self, x: Array) -> Array:
        """Return the entries, of shape (entry,), each moved within its bounds."""
        return np.asarray(np.clip(self._offset + self.matrix @ x, self.low, self.high))

    def clip(self, x: Array) -> Array:
        """Return `x` with each coordinate moved within its own bounds."""
        return np.asarray(self.entries(x)[self._is_free])

    def by_unknown(self, by_entry: list[T]) -> dict[str, T | list[T]]:
        """Return one item, or a list of them, for each unknown, keyed as the user wrote it."""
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
        return [sign for sign in (1, -1) if (room + sign * (normals @ step) >= 0).all()]

    def on_bounds(self, x: Array) -> Array:
        """Return whether each entry is on one of its bounds."""
        entries = self.entries(x)
        distances = np.minimum(entries - self.low, self.high - entries)
        return np.asarray(distances <= _ON_BOUND * np.abs(self.matrix) @ self.sizes(x))

    def with_bound(self, index: int, bound: float, is_upper: bool) -> Self:
        """Return a copy in which one coordinate has another bound."""
        other = copy(self)
        other.low = self.low.copy()
        other.high = self.high.copy()
        bounds = other.high if is_upper else other.low
        bounds[np.flatnonzero(self._is_free)[index]] = bound
        return other

    def sizes(self, x: Array) -> Array:
        """Return each coordinate's size, so that a cost of 10 and a slope of 0.002 fare alike."""
        widths = (self.high - self.low)[self._is_free]
        return np.asarray(np.minimum(np.maximum(np.abs(x), self.assumed_sizes), widths))

    def revise_sizes(self, x: Array, curvature: Array) -> bool:
        """Correct the assumed sizes by the objective's curvature, and return whether any changed.

        The start is the first guess at a size. It can be far too large, as the middle of very wide
        bounds is, and then a step for a derivative would overshoot everything of interest.
        """
        with np.errstate(divide="ignore"):
            standard_errors = 1 / np.sqrt(np.diag(curvature))
        largest_plausible = _MAX_SIZE_RATIO * np.maximum(np.abs(x), standard_errors)
        sizes = np.minimum(self._starting_sizes, largest_plausible)

        ratios = np.maximum(sizes / self.assumed_sizes, self.assumed_sizes / sizes)
        is_number = np.array([not unknown.is_list for unknown in self._owners])
        is_revised = is_number & (ratios > _MIN_RESIZING)
        self.assumed_sizes = np.where(is_revised, sizes, self.assumed_sizes)
        return bool(is_revised.any())

    def probes(self, x: Array) -> Array:
        """Return directions to take derivatives along, of shape (probe, coordinate).

        There are as many as coordinates, and each is about as long as its unknown is large.
        A probability is traded against the largest of its list, which has some to spare.
        """
        probes = np.diag(self.sizes(x))
        for unknown, entries, coordinates in self._layout():
            if unknown.is_list:
                shares = self.entries(x)[entries]
                largest = shares.argmax()
                identity = np.eye(len(shares))
                lengths = np.maximum(shares, _MIN_PROBABILITY)
                trades = (identity - identity[largest]) * lengths[:, None]  # (probe, entry)
                trades = np.delete(trades, largest, axis=0)
                probes[coordinates, coordinates] = trades[:, :-1]
        return probes

    def draw(self, random: np.random.Generator) -> Array:
        """Return a random point to start a search from."""
        parts = []
        for unknown in self._unknowns:
            if unknown.is_list:
                # A concentration above 1 makes probabilities near zero unlikely.
                shares = random.dirichlet(np.full(len(unknown.start), 2.0))
                parts.append(shares[:-1])
            else:
                parts.append(random.uniform(*unknown.search_range, size=1))
        return np.concatenate(parts)

    def across_range(self, index: int) -> Array:
        """Return evenly spaced values to try for one coordinate; or none for a probability."""
        unknown = self._owners[index]
        if unknown.is_list:
            return np.empty(0)
        return np.linspace(*unknown.search_range, _EVENLY_SPACED_POINTS)

    def across_magnitudes(self, index: int) -> Array:
        """Return values of every magnitude within one coordinate's bounds; or none, likewise."""
        unknown = self._owners[index]
        if unknown.is_list:
            return np.empty(0)
        low, high = unknown.bounds
        values = np.concatenate([-_POWERS_OF_TEN, _POWERS_OF_TEN])
        return values[(values >= low) & (values <= high)]
