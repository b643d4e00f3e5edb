"""Ways in which an operator may save time. It offers one by inheriting from its class.

None is required. Each has one place that asks for it, which its docstring names, and which does
without it for other operators.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.compiled_opi import OpiRounds
from mdpcli.engine.operators.euler import EulerEquation, refusal
from mdpcli.engine.operators.options import BestByValue, NamedAction
from mdpcli.engine.runtime import Array

# A grid with no more points than this is solved too quickly for a coarse start to pay.
_MAX_POINTS_WITHOUT_COARSE_START = 300
# A coarser grid keeps one point in this many, so that it takes a small part of the time.
_COARSENING = 5


class Coarser(NamedTuple):
    """The same problem on a part of its grid."""

    operator: Operator
    grid: Array  # (points,): the whole grid
    kept: Array  # the indices of the points that `operator` has


class Coarsenable(ABC):
    """The problem can be posed on a part of its grid, whose solution gives `auto` a start."""

    @abstractmethod
    def coarser(self) -> Coarser | None:
        """Return the coarser problem, or None if it would not help."""


def coarse_points(points: int) -> Array | None:
    """Return the indices to keep of a grid with this many points, or None if it is coarse."""
    if points <= _MAX_POINTS_WITHOUT_COARSE_START:
        return None
    return np.linspace(0, points - 1, points // _COARSENING).round().astype(np.int64)


class CompiledOpi(ABC):
    """Whole rounds of optimistic policy iteration run in compiled code, to give `auto` a start."""

    @abstractmethod
    def compiled_opi(self, target_width: float, max_rounds: int) -> OpiRounds | None:
        """Take rounds from the operator's own guess, or return None if that would not be quicker.

        They stop once the policy has settled, and the changes in h span at most `target_width`.
        """


class CompactExpectations(ABC):
    """The expected value g has a smaller layout than its table, which `preferences.py` uses."""

    @abstractmethod
    def compact_expected_value(self, h: Array) -> Array:
        """Compute g from h, in a layout of the operator's own. Each entry is a mean of h."""

    @abstractmethod
    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        """Compute T v and a best policy from g in that layout."""


class CompactByValue(CompactExpectations):
    """That layout also serves a taste shock on one action, in `taste.py`."""

    @abstractmethod
    def compact_by_value(self, compact_expected_value: Array, action: NamedAction) -> BestByValue:
        """Do as `greedy_by_value` does, from g in that layout."""


class PartialGreedy(ABC):
    """A part of a greedy step costs less than the whole. Call these through `derived.py`."""

    @abstractmethod
    def greedy_mean(self, h: Array) -> Array:
        """Compute the mean of T v over the IID shocks, shaped (post_states,)."""

    @abstractmethod
    def greedy_at(self, h: Array, states: Array) -> Array:
        """Compute the greedy policy's choice at some states."""


class HasEulerEquation(ABC):
    """The problem may be one for `egm`, which asks through `euler_equation_of`."""

    @abstractmethod
    def euler_equation(self) -> EulerEquation:
        """Return the Euler equation, or raise `InputError` with the reason why there is none."""


def euler_equation_of(T: Operator) -> EulerEquation:
    """Return the Euler equation of any operator, or raise `InputError` if it has none."""
    if T.dead is not None:
        raise refusal("it has dead ends")
    if not isinstance(T, HasEulerEquation):
        raise refusal("it has no Euler equation")
    return T.euler_equation()
