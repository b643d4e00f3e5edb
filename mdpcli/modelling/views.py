"""What a model hands over when it is built, and what it is shown when it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array

# From the values of the axes and of `action`, and the date, to the model's own series.
Series = Callable[[Mapping[str, Array], int], dict[str, Array]]


class Size(NamedTuple):
    """Known before anything is allocated."""

    states: int
    actions: int
    chain: int = 1  # the points of the largest Markov shock
    outcomes: int = 1  # the post-decision states that one action can lead to
    extra_bytes: float = 0.0


@dataclass(frozen=True)
class Primitives:
    space: Space
    operator: Operator
    actions: Axis
    series: Series = lambda at, date: {}
    components: Mapping[str, Array] = field(default_factory=dict)  # of a compound action
    warnings: tuple[str, ...] = ()
    sign: int = 1  # -1 if users see costs, and the operator their negatives
    other_shocks: tuple[Axis, ...] = ()  # chains that the model uses, but not as axes
    cautions: Callable[["SolutionView"], Mapping[str, str]] = (
        lambda solution: {}
    )  # warnings, by topic


@dataclass(frozen=True)
class SolutionView:
    """A solution at one date. Arrays are shaped by the axes."""

    primitives: Primitives
    value: Array
    policy: Array
    action: Array
    probabilities: Array | None
    date: int = 0

    @property
    def space(self) -> Space:
        return self.primitives.space

    @cached_property
    def series(self) -> dict[str, Array]:
        """The parts of a compound action, and the model's own series."""
        parts = {name: values[self.policy] for name, values in self.primitives.components.items()}
        at = {**self.space.mesh(), **parts, "action": self.action}
        found = parts | self.primitives.series(at, self.date)
        return {name: np.broadcast_to(values, self.space.shape) for name, values in found.items()}

    def chance_of(self, action: int) -> Array:
        if self.probabilities is None:
            return np.asarray(self.policy == action, np.float64)
        return self.probabilities[..., action]


@dataclass(frozen=True)
class SimulationView:
    """A simulation: its first path, and the distribution over states."""

    primitives: Primitives
    path: Mapping[str, Array]
    mass: Array
    when: str  # which distribution that is, as in "stationary"

    def marginal(self, name: str) -> Array:
        names = self.primitives.space.names
        others = tuple(axis for axis, other in enumerate(names) if other != name)
        return np.asarray(self.mass.sum(axis=others))


class Findings(NamedTuple):
    figures: dict[str, Any]
    sentences: list[str]
