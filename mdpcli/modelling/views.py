"""The inputs and the result of a model's own reports on a solution or a simulation.

An *axis* is a state variable or a shock. A *series* is a quantity that is reported for each state,
such as the action or consumption. `Primitives` is the built model. A *dead end* is a state from
which no policy can stay feasible. A series is *blank* there: NaN, or empty text. A
*conditional* action is also blank wherever it does not apply.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.options import NamedAction, actions_in, indices_in, probabilities_in
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Primitives, with_blanks

# A value is printed as 0 if it is within the error bound of 0, and is also at most this times the
# largest absolute value.
_NEGLIGIBLE_VALUE = 1e-9


class InitialDistribution(NamedTuple):
    """Where simulations start."""

    marginals: Mapping[str, Array]  # the probability of each point, for each axis
    description: str  # this distribution in words, for the user


@dataclass(frozen=True)
class SolutionView:
    """A solution at one date. Its arrays have one dimension for each axis of the model."""

    primitives: Primitives
    value: Array
    policy: Array  # the index of the best action, or -1 at a dead end
    amounts: Array | None  # the actions themselves, if any part of them is continuous
    mixed: Array | None  # under taste shocks, the policy with a last dimension for the options
    taste_action: NamedAction | None = None  # the action that alone has taste shocks, if one does
    date: int = 0
    horizon: int | None = None
    value_noun: str = "value"  # what `value` is called, such as "expected cost"
    labels: Mapping[str, str] = field(default_factory=dict)  # the user's `output.labels`
    find_initial_distribution: Callable[[], InitialDistribution | None] = lambda: None
    error_bound: float = 0.0  # on the distance between `value` and the exact value function

    @property
    def space(self) -> Space:
        return self.primitives.space

    @cached_property
    def action(self) -> Array:
        """What is chosen at each state: an amount or a label, and not an index."""
        return self.chosen("action")

    @property
    def actions(self) -> Array:
        """The action at each state, in the form that the operator takes."""
        return self.policy if self.amounts is None else self.amounts

    def chosen(self, name: str) -> Array:
        """Return `action`, or one of its components, under the policy at every state."""
        every_state = np.indices(self.space.shape, sparse=True)
        return self.primitives.chosen(name, every_state, self.actions, self.date)

    def probabilities_by_value(self, name: str, values: Array) -> Array:
        """Return the probability that a component applies, and has each of some values.

        The values are given as text, and the result is shaped (*axes, values).
        """
        assert self.mixed is not None
        probabilities = probabilities_in(self.mixed)
        actions = None
        if self.taste_action:
            actions = np.maximum(indices_in(actions_in(self.mixed)), 0)
        *states, options = np.ix_(*map(np.arange, probabilities.shape))
        if name in self.primitives.conditional_series:
            taken = options if actions is None else actions
            probabilities = probabilities * self.primitives.applies(name, states, taken, self.date)
        value_by_action = self.primitives.action_components[name].astype(str)
        has_value = value_by_action[:, None] == values  # (actions, values)
        if actions is None:  # the options are the same at every state
            return np.asarray(probabilities @ has_value)
        return np.asarray(np.einsum("...k,...kv->...v", probabilities, has_value[actions]))

    def given_option(self, option: int) -> "SolutionView":
        """Return the view of those who take one value of the action that has taste shocks."""
        assert self.mixed is not None
        actions = np.where(self.policy < 0, self.actions, actions_in(self.mixed)[..., option])
        amounts = None if self.amounts is None else actions
        policy = indices_in(actions)
        return replace(self, policy=policy, amounts=amounts, mixed=None, taste_action=None)

    @cached_property
    def series(self) -> dict[str, Array]:
        """The components of the action and the model's own series, at every state."""
        every_state = np.indices(self.space.shape, sparse=True)
        return self.series_at(every_state)

    def series_at(self, indices: Sequence[Array]) -> dict[str, Array]:
        """Return `series` at the states with these indices along each axis."""
        policy = self.policy[tuple(indices)]
        is_dead_end = policy < 0
        choice = self.actions[tuple(indices)]
        if is_dead_end.any():  # any action will do there, since the result is blanked
            choice = np.where(is_dead_end, self.primitives.actions_at(np.zeros(1, int)), choice)
        series = self.primitives.series_at(indices, choice, self.date)
        del series["action"]
        return {
            name: with_blanks(np.broadcast_to(values, policy.shape), is_dead_end)
            for name, values in series.items()
        }

    def shown(self, name: str, indices: Sequence[Array] | None = None) -> Array:
        """Return the value, the action or any series for a figure.

        `indices` selects states by their index along each axis. None selects every state.
        """
        where = ... if indices is None else tuple(indices)  # `array[...]` is the whole array
        if name == "value":
            return self.value[where]
        series = self.series if indices is None else self.series_at(indices)
        # Any name that is not among the series means the action.
        values = series[name] if name in series else self.action[where]
        return self.primitives.as_shown(name, values)

    def probability_of(self, action: int) -> Array:
        """Return the probability that this action is taken, at each state."""
        if self.mixed is None:
            return np.asarray(self.policy == action, np.float64)
        is_taken = indices_in(actions_in(self.mixed)) == action
        return np.asarray(probabilities_in(self.mixed).sum(axis=-1, where=is_taken))

    @cached_property
    def initial_distribution(self) -> InitialDistribution | None:
        """Where simulations start, or None if `simulate.initial` is not valid."""
        return self.find_initial_distribution()

    def at_initial_states(self, array: Array) -> tuple[Array, Array]:
        """Return an array's entries where simulations start, and the probability of each."""
        assert self.initial_distribution
        marginals = [self.initial_distribution.marginals[name] for name in self.space.names]
        supports = [np.flatnonzero(marginal) for marginal in marginals]
        # The axes start independently, so the joint distribution is the marginals' outer product.
        nonzero_marginals = [marginal[marginal != 0] for marginal in marginals]
        probabilities = reduce(np.multiply.outer, nonzero_marginals)
        return array[np.ix_(*supports)].ravel(), probabilities.ravel()

    @cached_property
    def held_indices(self) -> dict[str, int]:
        """The index at which to fix each state that a figure or a sentence does not vary.

        Callers fix a state that is not in this mapping at the middle of its grid. Under a horizon
        the middle may be out of reach at date 0, so each state is fixed at its likeliest start.
        """
        if not self.horizon or not self.initial_distribution:
            return {}
        marginals = self.initial_distribution.marginals
        states = [axis.name for axis in self.space.axes if not axis.is_shock]
        return {name: int(marginals[name].argmax()) for name in states}

    @property
    def action_adjective(self) -> str:
        """The adjective for the policy's action."""
        return "best" if self.mixed is None else "likeliest"

    def format_value(self, value: float) -> str:
        """Format a value, as 0 if it is both within the error bound of zero and negligible."""
        if abs(value) <= self.error_bound:
            is_live = self.policy >= 0  # not a dead end
            largest = np.abs(self.value[is_live]).max(initial=0)
            if abs(value) <= _NEGLIGIBLE_VALUE * largest:
                return "0"
        return f"{value + 0.0:.7g}"  # adding 0.0 turns -0.0 into 0.0

    def label_of(self, name: str) -> str:
        """Return the user's label for a name, or else the name itself."""
        if name in self.labels:
            return self.labels[name]
        if name == self.value_noun:
            return self.labels.get("value", name)
        return name


@dataclass(frozen=True)
class SimulationView:
    """A simulation: its first path, and the exact distribution over states."""

    primitives: Primitives
    path: Mapping[str, Array]  # each series, shaped (periods,)
    marginals: Mapping[str, Array]  # the mass on each point, for each axis
    when: str  # which distribution that is, as in "stationary distribution"
    # Under a horizon: for each series, each of its statistics as a list by date.
    by_date: Mapping[str, Any] = field(default_factory=dict)
    # Under a horizon, if the process can end: the share that has not yet ended, at each date.
    surviving: Sequence[float] = ()


class Findings(NamedTuple):
    """What a model has to say of a solution."""

    figures: dict[str, Any]  # named numbers, for `summary.json` and for sweeps
    sentences: list[str]
