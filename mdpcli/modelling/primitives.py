"""`Primitives`, which a model returns when it is built, and the small types that go with it.

An *axis* is a state variable or a shock, with the values that it takes. A *flat* state is one
integer that numbers a combination of all the axes. A *pair* is a state-action pair, and *mass* is
probability. An action may combine several variables, which are its *components*.

A *series* is a quantity that is reported for each pair: an axis, an action, the reward, or one of
the model's *own* series, such as consumption. Its values are numbers, or *labels*, which are words
and have the dtype kind "U". A *code* is a variable whose whole numbers only stand for categories.
A *blank* is a missing value: NaN, or an empty label. A *conditional* component is one that applies
only at some pairs. At the others it is held at its first value, and its series is blank.

If some components are continuous, an action is a *record*, with a field for the amount of each, and
one for the index of the action on the grids at or below it. `indices_in` reads that field.

*Noise* is drawn after the decision, so a series that uses it is random even when the pair is given.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from mdpcli.engine.formulas.sampling import Steps
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.options import NamedAction, indices_in
from mdpcli.engine.operators.policy import PolicyKind
from mdpcli.engine.planner.description import Explanation
from mdpcli.engine.runtime import Array
from mdpcli.modelling.foresight import Foresight


class Size(NamedTuple):
    """The size of a model, as far as it is known before anything is allocated."""

    states: int
    actions: int
    chain: int = 1  # the number of points of the largest Markov shock
    outcomes: int = 1  # the number of post-decision states that one action can lead to
    extra_bytes: float = 0.0  # the memory for any tables and scratch space special to the model
    draws: int = 1  # the number of combinations of the IID shocks
    arrays: int = 3  # how many arrays over the states a solution holds, such as value and policy
    # The number of actions with the config key `refine`, over their number without it.
    refinement: float = 1.0


class Pairs(NamedTuple):
    """Some state-action pairs. Both arrays are shaped (pairs,)."""

    states: Array  # flat indices
    actions: Array  # indices; or amounts for a continuous choice; or records


class WeightedValues(NamedTuple):
    """A distribution, as values that may repeat and the mass on each. Both are shaped (n,)."""

    values: Array
    weights: Array


class Places(dict[str, Array]):
    """The value of each axis and each action at some pairs, by name, as arrays that broadcast."""

    def __init__(self, values: Mapping[str, Array], indices: Sequence[Array], policy: Array):
        super().__init__(values)
        self.indices = indices  # the pairs' indices along each axis
        self.policy = policy  # each pair's action, as in `Pairs`


class NoiseOutcomes(NamedTuple):
    """A table with a row for each pair and each outcome of the noise at that pair."""

    pairs: Array  # the position of each row's pair, shaped (rows,)
    probabilities: Array  # the probability of each row, given its pair
    columns: Mapping[str, Array]  # the value of some series at each row
    # If `with_moves`: the probability of each post-decision state given each row, a sparse matrix.
    moves: Lottery | None


class Noise(Protocol):
    """The series of a model that use noise.

    A method that takes `max_outcomes` raises `TooLarge` rather than list more outcomes than that.
    """

    @property
    def series(self) -> Mapping[str, Sequence[str]]:
        """The name of each series that uses noise, with its labels. A numeric one has none."""

    def distribution(
        self, name: str, pairs: Pairs, mass: Array, date: int, max_outcomes: float
    ) -> WeightedValues:
        """Return the exact distribution of one series, given the mass on each pair."""

    def outcomes(
        self, names: Collection[str], pairs: Pairs, date: int, with_moves: bool, max_outcomes: float
    ) -> NoiseOutcomes:
        """Return the exact joint outcomes of some series at each pair.

        If `with_moves`, outcomes that lead to different next states get different rows.
        """

    def sample(self, steps: Steps, seed: int) -> dict[str, Array]:
        """Draw every series along simulated paths, consistently with the moves that they made."""


# Takes some pairs and a date. Returns the model's own series there, each averaged over any noise.
SeriesFunction = Callable[[Places, int], dict[str, Array]]
# An optional way to find the distributions of the reward and of the model's own series, without
# evaluating them at every pair. A noisy series is replaced by its mean at each pair. Takes pairs,
# their mass and a date. Returns None if it would save no work.
TallyFunction = Callable[[Pairs, Array, int], dict[str, WeightedValues] | None]
# Takes a date, and a function that finds the action at each flat state at that date. Returns
# warnings, keyed by the name of the variable that each is about.
WarningFunction = Callable[[int, Callable[[], Array]], Mapping[str, str]]
# Takes some pairs' indices along each axis, the indices of their actions, and their dates, which
# all broadcast together. Returns whether a condition holds at each.
ConditionFunction = Callable[[Sequence[Array], Array, int | Array], Array]


@dataclass(frozen=True)
class Primitives:
    """A built model: its states, actions and Bellman operator, and what can be reported of it."""

    space: Space
    operator: Operator
    actions: Axis
    series: SeriesFunction = lambda places, date: {}
    series_names: tuple[str, ...] | None = (
        None  # the keys of `series`, if they are known beforehand
    )
    # For each component of the action, its value at each action, shaped (actions,).
    action_components: Mapping[str, Array] = field(default_factory=dict)
    component_axes: tuple[Axis, ...] = ()  # the grid of each of those
    # For each conditional component, the condition under which it applies.
    action_conditions: Mapping[str, ConditionFunction] = field(default_factory=dict)
    names_in_conditions: frozenset[str] = frozenset()  # the variables and parameters that those use
    continuous_components: tuple[str, ...] = ()
    # If there are any, this makes records from actions' indices and from some components' amounts.
    # An amount that is left out, or is NaN, is the grid point that the index gives.
    make_records: Callable[[Array, Mapping[str, Array]], Array] = lambda indices, amounts: indices
    warnings: tuple[str, ...] = ()
    bytes_to_build: float = 0.0  # the scratch memory that building took, beyond its `Size`

    # What is maximised.
    # A version of `operator` that includes a varying discount factor or recursive utility. It is
    # None if `operator` needs no such addition.
    valuation: Operator | None = None
    sign: int = 1  # -1 if users see costs, and the operator sees their negatives
    # Terminal values of some flat states, which override the config's `terminal`. Costs are negated
    # here, as they are in the operator.
    fixed_values: Mapping[int, float] = field(default_factory=dict)
    # Finds the smallest probability of ending, among the state-action pairs that can end.
    min_ending_probability: Callable[[], float] = lambda: 1.0
    # Finds the arrays over the states that a formula for `terminal` may name, besides the axes.
    find_named_arrays: Callable[[], Mapping[str, Array]] = lambda: {}
    foresight: "Foresight[Primitives] | None" = None  # if the model's formulas use `expect`

    # What statistics need to know.
    noise: Noise | None = None
    tally: TallyFunction = lambda pairs, mass, date: None
    # Markov chains that the model uses, but that are not shocks of `space`, such as wage offers.
    other_shocks: tuple[Axis, ...] = ()
    exogenous_series: frozenset[str] = frozenset()  # its own series that no state or action affects
    # Whether no state and no action affects the probability of ending.
    has_exogenous_ending: bool = False
    # With `refine`, an action can fall between a state's grid points. These series depend on such
    # an action, directly or through the state.
    refined_series: frozenset[str] = frozenset()
    # The components of the action whose upper limit may come from the grid, not the economics.
    truncated_actions: tuple[Axis, ...] = ()

    # What reports need to know.
    # Says how a greedy step is taken. It has no steps if the operator's `method` says all.
    explain: Callable[[], Explanation] = lambda: Explanation([])
    # Returns a warning, if the error bound of the solve so far rests on something unproved.
    assumption: Callable[[], str | None] = lambda: None
    policy_warnings: WarningFunction = lambda date, find_policy: {}
    # The actions that are simply a state's next value, each with the name of that state.
    state_set_by_action: Mapping[str, str] = field(default_factory=dict)
    codes: frozenset[str] = frozenset()  # the names of the axes and actions that are codes

    @property
    def conditional_series(self) -> frozenset[str]:
        """The series that are blank where they do not apply."""
        names = set(self.action_conditions)
        if names and len(self.action_components) == 1:
            names.add("action")  # which then has the values of its only component
        return frozenset(names)

    def action_values(self, name: str) -> Array:
        """Return the value of `action`, or of a component, at each action, shaped (actions,)."""
        return self.actions.values if name == "action" else self.action_components[name]

    def values_of(self, action: NamedAction) -> Array:
        """Return the values of one component of the action, each once and in their order."""
        return self.action_components[action.name][:: action.stride][: action.size]

    @property
    def chooses_one_amount(self) -> bool:
        """Whether an action is just a float, as under a built-in model's `choice: continuous`."""
        return self.operator.policy_kind is PolicyKind.AMOUNTS and not self.continuous_components

    def actions_at(self, indices: Array) -> Array:
        """Return the actions with these indices, in the form that the operator takes."""
        if self.chooses_one_amount:
            return np.asarray(self.actions.values[indices])
        return self.make_records(indices, {})

    def value_in(self, name: str, actions: Array) -> Array:
        """Return `action`, or a component, in some actions. An index of -1 gives a blank."""
        if self.chooses_one_amount:
            return actions
        if name == "action" and len(self.action_components) == 1:
            (name,) = self.action_components
        indices = indices_in(actions)
        if name in self.continuous_components:
            return with_blanks(np.array(actions[name]), indices < 0)
        return take_or_blank(self.action_values(name), indices)

    def applies(
        self, name: str, indices: Sequence[Array], actions: Array, date: int | Array
    ) -> Array:
        """Return whether one of the `conditional_series` applies at each of some pairs.

        `indices` holds the index along each axis, and `actions` each pair's action. The
        result has the shape to which they and `date` broadcast.
        """
        if name == "action":
            (name,) = self.action_components
        # No condition uses an amount, and any action will do where none is chosen.
        holds = self.action_conditions[name](indices, np.maximum(indices_in(actions), 0), date)
        shape = np.broadcast_shapes(np.shape(date), actions.shape, *map(np.shape, indices))
        return np.broadcast_to(holds, shape)

    def chosen(
        self, name: str, indices: Sequence[Array], actions: Array, date: int | Array
    ) -> Array:
        """Return `action`, or a component, at some pairs, which are given as for `applies`.

        It is blank where it does not apply, and where the index of the action is -1.
        """
        values = self.value_in(name, actions)
        if name not in self.conditional_series:
            return values
        applies = self.applies(name, indices, actions, date)
        return with_blanks(values, ~applies)

    def chosen_out_of_place(self, state: int, action: Array, date: int) -> str | None:
        """Return the name of a component whose `when` is false at a pair, if it is chosen anyway.

        `action` is shaped (1,). Where `when` is false, the component must be at its first value.
        """
        indices = self.space.indices(np.array([state]))
        for name in self.action_conditions:
            applies = self.applies(name, indices, action, date).item()
            if not applies and self.value_in(name, action) != self.action_components[name][0]:
                return name
        return None

    @property
    def redundant_series(self) -> set[str]:
        """The series that only repeat another one, and so need not be shown."""
        # Codes are always shown, and so are conditional actions, which describe only some agents.
        always_shown = {*self.codes, *self.conditional_series}
        # Any other action that is a state's next value merely repeats that state.
        names = self.state_set_by_action.keys() - always_shown
        # `action` repeats its components, or a state if it is named like `next_wealth`.
        if self.action_components or self.actions.name.startswith("next_"):
            names.add("action")
        return names

    def noun_for(self, series: str) -> str:
        """Return what a series is called in reports."""
        if series == "action":
            return self.actions.name
        if series == "reward" and self.sign < 0:
            return "cost"
        return series

    def label_order(self, name: str) -> list[str]:
        """Return the labels or codes of an axis or an action, in the order declared.

        The list is empty if its values are ordinary numbers, or if `name` is any other series.
        """
        values_by_name = {axis.name: axis.values for axis in (*self.space.axes, self.actions)}
        values_by_name["action"] = self.actions.values
        values_by_name.update(self.action_components)
        values = values_by_name.get(name)
        if values is None:
            return []
        if values.dtype.kind != "U" and name not in self.codes:
            return []
        distinct_values = dict.fromkeys(values.tolist())  # a component's values repeat
        return [str(value) for value in distinct_values]

    def as_shown(self, name: str, values: Array) -> Array:
        """Return a series' values for a figure, with codes turned into labels."""
        if name not in self.codes or values.dtype.kind == "U":
            return values
        is_blank = np.isnan(values)
        whole_numbers = np.where(is_blank, 0, values).astype(int)  # NaN cannot be cast to int
        labels = whole_numbers.astype(str)
        return with_blanks(labels, is_blank)

    def series_at(self, indices: Sequence[Array], choice: Array, date: int) -> dict[str, Array]:
        """Return `action`, its components and the model's own series, at some pairs.

        `indices` holds the index along each axis. `choice` holds each pair's action.
        """
        names = ("action", *self.action_components)
        actions = {name: self.value_in(name, choice) for name in names}
        axes = {
            axis.name: axis.values[index]
            for axis, index in zip(self.space.axes, indices, strict=True)
        }
        places = Places(axes | actions, indices, choice)
        own_series = self.series(places, date)
        # Formulas see a conditional action's first value where it does not apply. Users see a
        # blank.
        for name in self.conditional_series:
            actions[name] = self.chosen(name, indices, choice, date)
        return actions | own_series


def with_blanks(values: Array, is_blank: Array) -> Array:
    """Return the values with NaN, or an empty label, wherever `is_blank` holds."""
    if not is_blank.any():
        return values
    blank = "" if values.dtype.kind == "U" else np.nan
    return np.where(is_blank, blank, values)


def blanks_in(values: Array) -> Array:
    """Return whether each value is NaN or an empty label."""
    if values.dtype.kind == "U":
        return np.asarray(values == "")
    return np.asarray(np.isnan(values))


def take_or_blank(values: Array, indices: Array) -> Array:
    """Return `values[indices]`, with a blank wherever an index is -1."""
    return with_blanks(values[indices], indices < 0)
