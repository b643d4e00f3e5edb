"""The unknowns as one vector of free numbers, within linear constraints.

A list of probabilities has one free number fewer than it has entries.
"""

from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from mdpcli.config.config import Config
from mdpcli.config.estimate_settings import Estimand
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake
from mdpcli.problems.variations import look_up

_LISTS_OF_PROBABILITIES = ("increments", "probs")
_LOOKS = 24


class _Part(NamedTuple):
    written: str
    key: str
    start: Array
    bounds: tuple[float, float]
    is_list: bool

    @property
    def reach(self) -> tuple[float, float]:
        """The bounds; where one is lacking, within a factor of the start."""
        (low, high), start = self.bounds, self.start[0]
        if np.isfinite(high - low):
            return low, high
        width = 0.75 * (abs(start) or 1)
        return max(low, start - width), min(high, start + 2 * width)


def _part(config: Config, written: str, given: Estimand) -> _Part:
    key, value = look_up(config, written)
    if not (np.ndim(value) or given.shares):
        return _Part(written, key, np.array([given.starting(value)]), given.bounds, False)
    if not key.endswith(_LISTS_OF_PROBABILITIES):
        raise InputError("only a list of probabilities can be one unknown; name a number instead")
    shares = np.array(given.shares or value, float)
    if (
        given.start is not None
        or len(shares) < 2
        or shares.min() < 0
        or abs(shares.sum() - 1) > 0.005
    ):
        raise InputError("start from two or more probabilities that sum to 1")
    if (given.min, given.max) != (None, None):
        raise InputError("probabilities are bounded already; delete `min` and `max`")
    inside = np.maximum(shares, 1e-3)  # from zero, an outcome in the data would be impossible
    return _Part(written, key, inside / inside.sum(), (0.0, np.inf), True)


class Coordinates:
    """The entries, which users see, are `offset + matrix @ x`."""

    def __init__(self, config: Config) -> None:
        from scipy.linalg import block_diag

        assert config.estimate
        self._parts, mistakes = list[_Part](), list[Mistake]()
        for written, given in config.estimate.unknowns.items():
            try:
                part = _part(config, written, given)
                if any(other.key == part.key for other in self._parts):
                    raise InputError("this key is named twice; keep one")
                self._parts.append(part)
            except InputError as error:
                mistakes.append(Mistake(str(error), f"estimate.unknowns.{written}"))
        if mistakes:
            raise InputError(mistakes)
        blocks, offsets = [], []
        for part in self._parts:
            count = len(part.start) - part.is_list
            blocks.append(np.vstack([np.eye(count), -np.ones((int(part.is_list), count))]))
            offsets += [0.0] * count + [1.0] * part.is_list
        self.matrix, self._offset = block_diag(*blocks), np.array(offsets)
        self._is_free = self._offset == 0
        self.start = np.concatenate([part.start for part in self._parts])[self._is_free]
        self.low, self.high = np.array([p.bounds for p in self._parts for _ in p.start]).T
        self.names = [
            f"{p.written}[{k}]" if p.is_list else p.written
            for p in self._parts
            for k in range(len(p.start))
        ]

    def entries(self, x: Array) -> Array:
        return np.asarray(np.clip(self._offset + self.matrix @ x, self.low, self.high))

    def inside(self, x: Array) -> Array:
        return np.asarray(self.entries(x)[self._is_free])

    def slack(self, x: Array) -> tuple[Array, Array]:
        """How far x is from each bound that there is, and how that changes with x."""
        entries = self._offset + self.matrix @ x
        room = np.append(entries - self.low, self.high - entries)
        return room[np.isfinite(room)], np.vstack([self.matrix, -self.matrix])[np.isfinite(room)]

    def scales(self, x: Array) -> Array:
        """The size of each, so that a cost of 10 and a slope of 0.002 are treated alike."""
        sizes, widths = (
            np.maximum(np.abs(x), np.abs(self.start)),
            (self.high - self.low)[self._is_free],
        )
        sizes = np.where(self.start == 0, np.maximum(sizes, 1e-2), sizes)
        return np.asarray(np.minimum(sizes, widths))

    def on_bounds(self, x: Array) -> Array:
        """For each entry."""
        entries, near = self.entries(x), 1e-7 * np.abs(self.matrix) @ self.scales(x)
        return np.asarray(np.minimum(entries - self.low, self.high - entries) <= near)

    def probes(self, x: Array) -> Array:
        """Directions to take derivatives along, as rows, each about as long as its unknown. A
        probability trades with the largest of its list, which has some to spare."""
        entries, found, first = self.entries(x), np.diag(self.scales(x)), 0
        for at, part in enumerate(self._parts):
            count, lists_before = (
                len(part.start) - part.is_list,
                sum(p.is_list for p in self._parts[:at]),
            )
            if part.is_list:
                shares, unit = entries[first + lists_before :][: count + 1], np.eye(count + 1)
                trades = (unit - unit[shares.argmax()]) * np.maximum(shares, 1e-3)[:, None]
                own = slice(first, first + count)
                found[own, own] = np.delete(trades, shares.argmax(), 0)[:, :-1]
            first += count
        return found

    def sides(self, x: Array, step: Array) -> list[int]:
        """The signs with which this step stays within the bounds."""
        least = np.minimum(self.slack(x)[0], 0) - 1e-14  # x itself may be out by rounding
        return [sign for sign in (1, -1) if (self.slack(x + sign * step)[0] >= least).all()]

    def fenced(self, at: int, is_upper: bool, bound: float) -> Self:
        """With another bound on one coordinate."""
        other = copy(self)
        other.low, other.high = self.low.copy(), self.high.copy()
        (other.high if is_upper else other.low)[np.flatnonzero(self._is_free)[at]] = bound
        return other

    def drawn(self, random: np.random.Generator) -> Array:
        found = [
            random.dirichlet(np.full(len(part.start), 2.0))[:-1]
            if part.is_list
            else random.uniform(*part.reach, 1)
            for part in self._parts
        ]
        return np.concatenate(found)

    def across(self, x: Array, at: int) -> list[Array]:
        """Copies of x, with one coordinate all over its reach. A probability stays put."""
        part = [p for p in self._parts for _ in p.start[p.is_list :]][at]
        places = np.linspace(*part.reach, 0 if part.is_list else _LOOKS)
        return [np.where(np.arange(len(x)) == at, place, x) for place in places]

    def grouped(self, entries: list[Any], as_written: bool = True) -> dict[str, Any]:
        """By unknown: one entry, or a list of them."""
        found, rest = {}, iter(entries)
        for part in self._parts:
            own = [next(rest) for _ in part.start]
            found[part.written if as_written else part.key] = own if part.is_list else own[0]
        return found

    def values(self, x: Array) -> dict[str, Any]:
        return self.grouped(self.entries(x).tolist(), as_written=False)
