"""Finding where some conditions hold, by SciPy's root finders; or saying why they do not."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.system import miss
from mdpcli.errors import InputError
from mdpcli.solving.trials import OutOfReach

_MARGIN = 100  # go this far beyond `tol`, as unknowns can be far less exact than conditions
_TRIES_FOR_THE_MARGIN = 3
_MOST_STRIDES = 40
_FAR = 0.05
_SMOOTHING = (
    "moments jump where a discrete choice changes; smooth them with `choice: continuous`, a "
    "refined action such as {grid: a, refine: 20}, a `taste_shock` or finer grids; or raise `tol`"
)


class Block(NamedTuple):
    """`sides` gives the conditions' left and right sides, as (condition, 2)."""

    unknowns: list[str]
    conditions: list[str]
    sides: Callable[[Array], Array]
    start: Array
    low: Array
    high: Array
    tol: float
    is_smooth: bool


class _Found(Exception):
    pass


class _Search:
    """Remembers each point, and ends the search from within once one will do."""

    def __init__(self, block: Block) -> None:
        self.block, self.seen = block, dict[tuple[float, ...], Array]()
        self.failed: dict[tuple[float, ...], str] = {}
        self._within_tol, width = 0, block.high - block.low
        self.scale = np.where(np.isfinite(width), width, np.abs(block.start) + (block.start == 0))

    def gaps(self, x: Array | float) -> Array:
        """Differences that are linear near zero and logarithmic far out; NaN if out of reach."""
        if (point := tuple(np.atleast_1d(x).tolist())) not in (*self.seen, *self.failed):
            try:
                self.seen[point] = self.block.sides(np.array(point))
            except OutOfReach as error:
                self.failed[point] = str(error)
            else:
                self._within_tol += (least := self.worst(self.best)) <= self.block.tol
                if (
                    least <= self.block.tol / _MARGIN
                    or self._within_tol > _TRIES_FOR_THE_MARGIN * len(point)
                ):
                    raise _Found
        if point in self.failed:
            return np.full(len(point), np.nan)
        return np.asarray(-np.diff(np.arcsinh(self.seen[point])).ravel())

    def gap(self, x: float) -> float:
        return float(self.gaps(x)[0])

    def worst(self, point: tuple[float, ...]) -> float:
        return float(np.abs(miss(*self.seen[point].T)).max())

    @property
    def best(self) -> tuple[float, ...]:
        return min(self.seen, key=self.worst)

    def place(self, point: tuple[float, ...], digits: int = 7) -> str:
        pairs = zip(self.block.unknowns, point, strict=True)
        return ", ".join(f"{name} = {x:.{digits}g}" for name, x in pairs)

    def told(self, point: tuple[float, ...], digits: int = 7) -> str:
        misses = [
            f"`{name}` has its left side, {left:.7g}, "
            f"{'above' if left > right else 'below'} its right, {right:.7g}"
            for name, (left, right) in zip(self.block.conditions, self.seen[point], strict=True)
            if abs(miss(left, right)) > self.block.tol
        ]
        return f"at {self.place(point, digits)}, {' and '.join(misses) or 'all hold'}"


def _starts(search: _Search) -> Iterator[Array]:
    block, random = search.block, np.random.default_rng(0)
    yield block.start
    for reach in (0.01, 0.03, 0.1, 0.3, 1, 3):
        for _ in range(len(block.start)):
            step = reach * search.scale * random.choice([-1, 1], len(block.start))
            for x in (block.start + step, block.start - step):
                yield np.clip(x, block.low, block.high)


def _first_within_reach(search: _Search) -> Array:
    for x in _starts(search):
        if not np.isnan(search.gaps(x)).any():
            return x
    point, reason = next(iter(search.failed.items()))
    message = f"no start can be used; at {search.place(point)}: {reason}"
    raise InputError(message, "equilibrium.unknowns")


def _stride(search: _Search, x: float, step: float, is_hopeful: bool) -> None:
    """Go one way until the sign changes, or there is no further to go. If `is_hopeful`, only for
    as long as the gap narrows."""
    low, high = float(search.block.low[0]), float(search.block.high[0])
    limit, is_wall, gap = high if step > 0 else low, False, search.gap(x)
    for _ in range(_MOST_STRIDES):
        if abs(limit - x) <= (1e-6 * search.scale[0] if is_wall else 0):
            return
        beyond = (x + limit) / 2 if is_wall else limit
        trial = x + step if abs(step) < abs(beyond - x) else beyond
        if math.isnan(found := search.gap(trial)):
            limit, is_wall = trial, True
            continue
        if found * gap < 0 or (is_hopeful and abs(found) > abs(gap)):
            return
        ahead = found / (gap - found) if abs(found) < abs(gap) else math.inf  # by the secant
        x, step, gap = trial, (trial - x) * min(4.0, max(1.1 * ahead, 0.05)), found


def _bracket(search: _Search) -> tuple[float, float] | None:
    """The nearest two neighbouring points of opposite signs."""
    points = sorted(x for (x,) in search.seen)
    pairs = [(a, b) for a, b in pairwise(points) if search.gap(a) * search.gap(b) < 0]
    return min(pairs, key=lambda pair: pair[1] - pair[0], default=None)


def _one_unknown(search: _Search, start: float) -> str:
    from scipy.optimize import brentq

    block, step = search.block, 0.05 * float(search.scale[0])
    for sign, is_hopeful in ((1, True), (-1, True), (1, False), (-1, False)):
        if not _bracket(search):
            _stride(search, start, sign * step, is_hopeful)
    ends = min(search.seen), max(search.seen)
    for x in np.linspace(ends[0][0], ends[1][0], 10)[1:-1]:
        if not _bracket(search):
            search.gap(x)
    if not (bracket := _bracket(search)):
        walls = [f"; at {search.place(x)}: {search.failed[x]}" for x in list(search.failed)[-1:]]
        return (
            f"no root was found: {search.told(ends[0])}; and {search.told(ends[1])}"
            f"{''.join(walls)}; widen the bounds, or check the condition"
        )
    with suppress(ValueError):  # a point in between is out of reach
        brentq(search.gap, *bracket, xtol=1e-12 * search.scale[0], maxiter=200, disp=False)
    below, above = _bracket(search) or bracket
    sides = f"{search.told((below,), 14)}; but {search.told((above,), 14)}"
    for x in (x for x in search.failed if below < x[0] < above):
        return f"{sides}; and in between, {search.failed[x]}"
    remedy = "check it for a pole or a step, or raise `tol`" if block.is_smooth else _SMOOTHING
    return f"`{block.conditions[0]}` jumps over zero: {sides}; {remedy}"


def _slopes(search: _Search, x: Array, share: float) -> Array:
    here, columns = search.gaps(x), []
    for step in np.diag(share * search.scale):
        trials = [
            y
            for y in (x + step, x - step)
            if (search.block.low <= y).all() and (y <= search.block.high).all()
        ]
        found = ((search.gaps(y) - here) / (y - x).sum() for y in trials)
        columns.append(next((column for column in found if not np.isnan(column).any()), 0 * here))
    return np.column_stack(columns)


def _several_unknowns(search: _Search, x: Array) -> str:
    from scipy.optimize import least_squares

    block = search.block
    # Slopes taken across many small jumps see through them.
    for share in (1e-5, 1e-5, 1e-2, 1e-7) if block.is_smooth else (1e-2, 1e-3, 1e-1, 1e-5):
        sizes = np.linalg.norm(_slopes(search, x, share) * search.scale, axis=1)
        weights = 1 / np.where(sizes > 0, sizes, 1)
        least_squares(
            lambda y, w=weights: w * search.gaps(y),
            x,
            lambda y, w=weights, s=share: w[:, None] * _slopes(search, y, s),
            (block.low, block.high),
            x_scale=search.scale,
            **{"ftol": 1e-8, "xtol": 1e-12, "gtol": 1e-14, "max_nfev": 40},
        )
        if search.worst(search.best) > _FAR:  # as on a plateau where all save the most they can
            for start in _starts(search):
                search.gaps(start)
        x = np.array(search.best)
    best, near = search.best, 1e-5 * search.scale
    if (is_bound := np.minimum(x - block.low, block.high - x) < near).any():
        names = ", ".join(np.array(block.unknowns)[is_bound])
        return f"no root was found within the bounds: {search.told(best)}; widen those of {names}"
    row = int(np.abs(miss(*search.seen[best].T)).argmax())
    others = [p for p in search.seen if search.gaps(np.array(p))[row] * search.gaps(x)[row] < 0]
    other = min(others, key=lambda p: np.abs((p - x) / near).max(), default=None)
    if other and not block.is_smooth and (np.abs(other - x) <= 100 * near).all():
        sides = f"{search.told(best, 14)}; but {search.told(other, 14)}"
        return f"`{block.conditions[row]}` jumps over zero: {sides}; {_SMOOTHING}"
    remedy = "try other starts" + f"; {_SMOOTHING}" * (not block.is_smooth)
    return f"no root was found: the nearest is {search.told(best)}; {remedy}"


def find_root(block: Block) -> tuple[Array, str | None]:
    """The best point; and if the conditions do not hold there, why not."""
    search, reason = _Search(block), None
    with suppress(_Found), np.errstate(all="ignore"):
        x = _first_within_reach(search)
        reason = _one_unknown(search, x[0]) if len(x) == 1 else _several_unknowns(search, x)
    return np.array(search.best), reason if search.worst(search.best) > block.tol else None
