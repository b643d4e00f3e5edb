"""Watching an iteration that is not known to be a contraction, to tell whether it settles.

The largest change in a step need not fall from each step to the next. One state that switches its
action makes it jump. So steps are judged a *window* at a time, by the largest change in the window.

A window without progress may be part of a cycle, or the expectations may be *drifting*: moving
steadily one way. A drift often ends after a while, so it is given longer.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from mdpcli.engine.formulas.program import Program
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

# A window has at least this many steps, and more if the future counts for longer. A rule of thumb.
_MIN_WINDOW = 50
# An iteration has stalled after this many windows in a row without progress.
_WINDOWS_WITHOUT_PROGRESS = 3
# A window in which the expectations drift counts as this share of one.
_WEIGHT_OF_A_DRIFT = 1 / 8
# They drift if their net change is at least this share of the sum of the steps' changes.
_MIN_NET_CHANGE = 0.25
# An expectation that changes by this much in a step is diverging, and would soon overflow.
_HUGE_CHANGE = 1e100
# A window makes progress if its largest change is below this share of every earlier window's. An
# irregular cycle often sets a new low by chance, so more is asked of it than of a drift.
_PROGRESS = 0.9
_PROGRESS_OF_A_DRIFT = 0.999
# The rate at which changes fall is measured over each of these numbers of steps, and the slower
# counts. One sharp drop at the start can hide a slow decay after it.
_STEPS_FOR_A_RATE = (2, 10)
# A change below this share of an expectation's size is only rounding.
_RELATIVE_ROUNDING = 64 * EPSILON


class Settling:
    """The record of one iteration. `duration` is the number of periods that its future counts."""

    def __init__(self, program: Program, duration: float = 1.0) -> None:
        # News may take a step for each point to travel along a grid, as it does if a state is age.
        longest_grid = max(program.space.shape)
        self._window = math.ceil(max(_MIN_WINDOW, duration, longest_grid / 2))
        self._keys = program.expectations.keys
        self._steps = 0
        self._largest_in_window = 0.0
        self._least_of_windows = math.inf
        self._idle_windows = 0.0
        self._distance_moved = 0.0  # by the expectations, in this window
        self._at_window_start: Mapping[str, Array | float] = {}
        self._largest_in_last_window = math.inf
        self._latest: Mapping[str, Array] = {}
        self._sizes: dict[str, float] = {}  # each expectation's largest absolute value so far
        # The latest steps' changes. Those of an expectation below 1 are relative to its size.
        self._changes: deque[float] = deque(maxlen=max(_STEPS_FOR_A_RATE) + 1)
        # For each expectation, the largest absolute value in each window so far.
        self._peaks: dict[str, list[float]] = {}

    def record(self, change: float, residual: float, expectations: Mapping[str, Array]) -> None:
        """Note a step's largest change in anything, and its largest in the expectations."""
        self._changes.append(self._change_to(expectations) if residual > 0 else 0.0)
        self._latest = expectations
        self._largest_in_window = max(self._largest_in_window, change)
        self._distance_moved += residual
        self._steps += 1
        if residual > _HUGE_CHANGE:
            name = max(expectations, key=lambda name: np.abs(expectations[name]).max())
            raise divergence(name, self._keys[name])
        if self._steps % self._window == 0:
            self._end_window(expectations)

    def _change_to(self, expectations: Mapping[str, Array]) -> float:
        """Return the largest change since the last step, leaving out what is only rounding."""
        largest = 0.0
        for name, values in expectations.items():
            size = max(self._sizes.get(name, 0.0), float(np.abs(values).max()))
            self._sizes[name] = size
            change = float(np.abs(values - self._latest.get(name, 0.0)).max())
            if change > _RELATIVE_ROUNDING * size:
                largest = max(largest, change / min(size or 1.0, 1.0))
        return largest

    def _end_window(self, expectations: Mapping[str, Array]) -> None:
        net_change = max(
            np.abs(values - self._at_window_start.get(name, 0.0)).max()
            for name, values in expectations.items()
        )
        is_drifting = net_change > _MIN_NET_CHANGE * self._distance_moved
        progress = _PROGRESS_OF_A_DRIFT if is_drifting else _PROGRESS
        if self._largest_in_window < progress * self._least_of_windows:
            self._idle_windows = 0.0
        elif is_drifting:
            # After a jump, a drift may fall for many windows before it reaches the earlier low.
            if self._largest_in_window >= progress * self._largest_in_last_window:
                self._idle_windows += _WEIGHT_OF_A_DRIFT
        else:
            self._idle_windows += 1
        self._at_window_start = expectations
        self._distance_moved = 0.0
        self._least_of_windows = min(self._least_of_windows, self._largest_in_window)
        self._largest_in_last_window = self._largest_in_window
        self._largest_in_window = 0.0
        for name, values in expectations.items():
            self._peaks.setdefault(name, []).append(float(np.abs(values).max()))

    @property
    def has_stalled(self) -> bool:
        return self._idle_windows >= _WINDOWS_WITHOUT_PROGRESS

    @property
    def distance_to_limit(self) -> float:
        """An estimate of all the changes still to come in the expectations. It is not a bound."""
        last = self._changes[-1]
        if last == 0:
            return 0.0
        if len(self._changes) <= max(_STEPS_FOR_A_RATE):
            return math.inf
        slowest_rate = 0.0
        for steps in _STEPS_FOR_A_RATE:
            earlier = self._changes[-1 - steps]
            if last >= earlier:
                return math.inf
            slowest_rate = max(slowest_rate, (last / earlier) ** (1 / steps))
        return last / max(1 - slowest_rate, EPSILON)

    def refuse_growth(self) -> None:
        """Raise `InputError` if an expectation has grown steadily through the idle windows."""
        for name, peaks in self._peaks.items():
            gains = np.diff(peaks[-_WINDOWS_WITHOUT_PROGRESS - 1 :])
            is_steady = (gains[1:] >= _PROGRESS_OF_A_DRIFT * gains[:-1]).all()
            # Growth that adds up to a good part of the whole is no rounding error, and no cycle.
            if is_steady and gains[0] > 0 and gains.sum() >= peaks[-1] / len(peaks):
                raise divergence(name, self._keys[name], ", or takes too long to settle")


def divergence(name: str, key: str, where: str = "") -> InputError:
    """Return the error for an expectation whose sum over the future is not finite."""
    return InputError(
        f"the total that `{name}` adds up diverges{where}; discount it, or give the model `ends` "
        "or a `horizon`",
        f"model.{key}",
    )
