"""What a model hands over when it is built, and what it is shown when it reports."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array

Weighted = dict[str, tuple[Array, Array]]  # each series' values, and the mass on each


class At(dict[str, Array]):
    """The values of the axes and of `action` at some places."""

    indices: Sequence[Array]  # along each axis
    policy: Array


def taken(values: Array, indices: Array) -> Array:
    """Where an index is -1 there is nothing: NaN, or an empty label."""
    return blanked(values[indices], indices < 0)


def blanked(values: Array, nothing: Array) -> Array:
    return (
        np.where(nothing, "" if values.dtype.kind == "U" else np.nan, values)
        if nothing.any()
        else values
    )


class Size(NamedTuple):
    """Known before anything is allocated."""

    states: int
    actions: int
    chain: int = 1  # the points of the largest Markov shock
    outcomes: int = 1  # the post-decision states that one action can lead to
    extra_bytes: float = 0.0
    draws: int = 1  # the combinations of the IID shocks
    arrays: int = 3  # of states that a solution holds: value, policy, action, and each action's own


@dataclass(frozen=True)
class Primitives:
    space: Space
    operator: Operator
    actions: Axis
    series: Callable[[At, int], dict[str, Array]] = lambda at, date: {}
    components: Mapping[str, Array] = field(default_factory=dict)  # of a compound action
    warnings: tuple[str, ...] = ()
    valuation: Operator | None = None  # with the discounts or the utility, if `operator` lacks them
    sign: int = 1  # -1 if users see costs, and the operator their negatives
    # By flat state, in the operator's terms: values that hold at the horizon, whatever `terminal`.
    fixed_values: Mapping[int, float] = field(default_factory=dict)
    other_shocks: tuple[Axis, ...] = ()  # chains that the model uses, but not as axes
    of_shocks: frozenset[str] = frozenset()  # the model's own series that no state or action moves
    ends_by_chance: bool = False  # whether no state or action moves the chance of ending
    least_ending: Callable[[], float] = lambda: 1.0  # the least chance of ending above zero
    named: Callable[[], Mapping[str, Array]] = dict  # what else `terminal` may use, by state
    # Warnings by topic, given a date and a way to get its flat policy.
    cautions: Callable[[int, Callable[[], Array]], Mapping[str, str]] = lambda date, policy: {}
    # A quicker way to weigh the reward and the series, given pairs, their mass and the date.
    tallied: Callable[[tuple[Array, Array], Array, int], Weighted | None] = lambda *_: None

    moved: Mapping[str, str] = field(default_factory=dict)  # actions that are a state's next value
    codes: frozenset[str] = frozenset()  # axes and actions whose numbers stand for labels

    @property
    def repeats(self) -> set[str]:
        """The series that say again what another does."""
        is_repeat = self.components or self.actions.name.startswith("next_")
        return (self.moved.keys() - self.codes) | ({"action"} if is_repeat else set())

    def noun_for(self, series: str) -> str:
        nouns = {"action": self.actions.name, "reward": "reward" if self.sign > 0 else "cost"}
        return nouns.get(series, series)

    def label_order(self, name: str) -> list[str]:
        """The labels or codes of an axis or an action, as declared; none for an amount."""
        axes = {axis.name: axis.values for axis in (*self.space.axes, self.actions)}
        values = {**axes, "action": self.actions.values, **self.components}.get(name)
        if values is None or not (values.dtype.kind == "U" or name in self.codes):
            return []
        return [str(label) for label in dict.fromkeys(values.tolist())]

    def as_shown(self, name: str, values: Array) -> Array:
        """With codes as labels."""
        if name not in self.codes or values.dtype.kind == "U":
            return values
        is_blank = np.isnan(values)
        return blanked(np.where(is_blank, 0, values).astype(int).astype(str), is_blank)

    def series_at(self, indices: Sequence[Array], choice: Array, date: int) -> dict[str, Array]:
        """`action`, its parts, and the model's own series. A choice in floats is the action."""
        is_amount = choice.dtype.kind == "f"
        chosen = {"action": choice if is_amount else self.actions.values[choice]}
        chosen |= {name: values[choice] for name, values in self.components.items()}
        at = At(
            {a.name: a.values[i] for a, i in zip(self.space.axes, indices, strict=True)} | chosen
        )
        at.indices, at.policy = indices, choice
        return chosen | self.series(at, date)


class Origin(NamedTuple):
    """Where simulations start."""

    marginals: Mapping[str, Array]
    words: str


@dataclass(frozen=True)
class SolutionView:
    """A solution at one date. Arrays are shaped by the axes. At a dead end the policy is -1."""

    primitives: Primitives
    value: Array
    policy: Array
    amounts: Array | None  # of a continuous choice
    probabilities: Array | None
    date: int = 0
    horizon: int | None = None
    noun: str = "value"  # what `value` is called
    labels: Mapping[str, str] = field(default_factory=dict)  # the user's names to print
    find_origin: Callable[[], Origin | None] = lambda: None
    error_bound: float = 0.0

    @cached_property
    def origin(self) -> Origin | None:
        return self.find_origin()

    def at_origin(self, array: Array) -> tuple[Array, Array]:
        """An array's entries at the states where simulations start, and the chance of each."""
        assert self.origin
        masses = [self.origin.marginals[name] for name in self.space.names]
        chances = reduce(np.multiply.outer, (mass[mass != 0] for mass in masses))
        return array[np.ix_(*map(np.flatnonzero, masses))].ravel(), chances.ravel()

    @cached_property
    def held(self) -> dict[str, int]:
        """Where to slice, if not in the middle. Under a horizon, that may be out of all reach."""
        if not self.horizon or not self.origin:
            return {}
        states = (axis.name for axis in self.space.axes if not axis.is_shock)
        return {name: int(self.origin.marginals[name].argmax()) for name in states}

    @property
    def best(self) -> str:
        return "best" if self.probabilities is None else "likeliest"

    def worth(self, value: float) -> str:
        """A value in print. It is 0 if neither the bound nor the other values tell it from that."""
        is_noise = abs(value) <= self.error_bound and abs(value) <= 1e-9 * np.abs(
            self.value[self.policy >= 0]
        ).max(initial=0)
        return "0" if is_noise else f"{value + 0.0:.7g}"

    def called(self, name: str) -> str:
        return self.labels.get(name, self.labels.get("value", name) if name == self.noun else name)

    def shown(self, name: str, indices: Sequence[Array] | None = None) -> Array:
        """The value, the action or any series, to be drawn."""
        at = ... if indices is None else tuple(indices)
        if name == "value":
            return self.value[at]
        series = self.series if indices is None else self.series_at(indices)
        return self.primitives.as_shown(name, series[name] if name in series else self.action[at])

    @property
    def space(self) -> Space:
        return self.primitives.space

    @cached_property
    def action(self) -> Array:
        return (
            taken(self.primitives.actions.values, self.policy)
            if self.amounts is None
            else self.amounts
        )

    @cached_property
    def series(self) -> dict[str, Array]:
        """The parts of a compound action, and the model's own series."""
        return self.series_at(np.indices(self.space.shape, sparse=True))

    def series_at(self, indices: Sequence[Array]) -> dict[str, Array]:
        policy = self.policy[tuple(indices)]
        choice = np.maximum(policy, 0) if self.amounts is None else self.amounts[tuple(indices)]
        found, dead = self.primitives.series_at(indices, choice, self.date), policy < 0
        del found["action"]
        return {
            name: blanked(np.broadcast_to(values, policy.shape), dead)
            for name, values in found.items()
        }

    def chance_of(self, action: int) -> Array:
        if self.probabilities is None:
            return np.asarray(self.policy == action, np.float64)
        return self.probabilities[..., action]


@dataclass(frozen=True)
class SimulationView:
    """A simulation: its first path, and the distribution over states."""

    primitives: Primitives
    path: Mapping[str, Array]
    marginals: Mapping[str, Array]  # the mass along each axis
    when: str  # which distribution that is, as in "stationary"
    by_date: Mapping[str, Any] = field(default_factory=dict)  # moments, under a horizon
    surviving: Sequence[float] = ()


class Findings(NamedTuple):
    figures: dict[str, Any]
    sentences: list[str]
