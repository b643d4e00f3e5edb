"""The exact distribution over states under a solution: stationary, or at each date of a horizon.

An *axis* is a state variable or a shock, and *mass* is probability. A state is (z, e, x): the
Markov shocks z, the IID shocks e, whose joint value is called the *draw*, and the grid point x,
which decisions move. A decision leads to a *post-decision state* (z, x').

A *flat* array has one entry for each state, in the order (z, e, x). A *shaped* array has one
dimension for each axis. If `problem.is_averaged`, shaped arrays have no dimensions for the IID
shocks. Arrays of mass are flat unless they are called shaped.

`start` is the distribution of the first period's state. If the process can end, an agent *exits*
when it does. A *series* is any quantity that is reported, such as an axis, an action or the reward.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.policy import pairs_taken
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.modelling.primitives import Pairs
from mdpcli.problems.initial_state import Start, start_of
from mdpcli.results.solution import Solution
from mdpcli.statistics import grid_edges
from mdpcli.statistics.grid_edges import Marginals
from mdpcli.statistics.series_statistics import SeriesStatistics

# A rough figure for the peak memory of the working arrays, for each state.
_BYTES_FOR_A_STATE = 300
# A rough figure for the further memory under a horizon, for each stored state at each date.
_BYTES_FOR_A_STATE_AT_A_DATE = 100.0


class Occupied(NamedTuple):
    """The flat states that have any mass, and the mass on each."""

    states: Array
    mass: Array


def marginals_of(space: Space, mass: Array) -> Marginals:
    """Return the mass on each point of each axis, given the mass on each flat state."""
    # `along` reshapes to (earlier axes, this axis, later axes). Sum over the first and the last.
    return {name: np.einsum("ijk->j", space.along(name, mass)) for name in space.names}


def cohort_sizes(growth: float, horizon: int) -> Array:
    """Return the size at birth of the cohort of each age, relative to the newborn, as (age,)."""
    return np.asarray((1 + growth) ** -np.arange(horizon, dtype=float))


class Distribution(ABC):
    """What the two kinds of distribution have in common."""

    name: str  # the name of its main array in `distribution.npz`
    when: str  # a description for the user, such as "stationary distribution"
    marginals: Marginals  # the mass on each point of each axis, pooled over any dates
    lifetime: float  # the expected number of periods of an agent who has just entered
    # What each date's mass is multiplied by when dates are pooled, as (date,). There is one date
    # if there is no horizon.
    date_weights: Array

    def __init__(self, solution: Solution, start: Start) -> None:
        self.start = start
        self._solution = solution
        self._problem = solution.problem
        self._space = solution.problem.space
        self._shocks = solution.problem.space.shocks

    @property
    @abstractmethod
    def shaped(self) -> Array:
        """The mass, shaped like the solution's `value`."""

    @property
    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """The content of `distribution.npz`."""

    @property
    @abstractmethod
    def report(self) -> dict[str, Any]:
        """This distribution's entries in `simulation.json`, such as each series' statistics."""

    @property
    @abstractmethod
    def warnings(self) -> list[str]:
        """What the user should know before trusting the distribution."""

    @property
    @abstractmethod
    def report_warnings(self) -> list[str]:
        """What the user should also know before trusting the statistics in `report`."""

    @abstractmethod
    def occupied(self) -> Iterator[Occupied]:
        """Yield the states with mass, for each date at which anyone decides."""

    def edge_warnings(
        self, dated: Sequence[Marginals], describe_mass: Callable[[int], str]
    ) -> list[str]:
        """Return warnings of too much mass on the first or last point of a state's grid.

        `describe_mass(k)` names `dated[k]` in a warning, as in "mass at date 3".
        """
        return grid_edges.edge_warnings(self._space.axes, dated, describe_mass)


class Stationary(Distribution):
    """The long-run distribution.

    If the process can end, every agent who exits is replaced by a new one, drawn from `start`.
    """

    name = "stationary"
    when = "stationary distribution"

    def __init__(self, solution: Solution, start: Start, guess: Array | None = None) -> None:
        """`guess` is the stationary mass of a similar model, which may speed up the search."""
        from mdpcli.engine.markov.long_run import long_run, long_run_without_listing

        super().__init__(solution, start)
        size = _BYTES_FOR_A_STATE * self._space.size
        require_memory(size, "the distribution over states", "use smaller grids")
        T_sigma = solution.policy_operator()  # the transitions under the optimal policy
        may_end = self._problem.operator.may_end
        entrants = np.bincount(start.states, weights=start.mass, minlength=self._space.size)
        if T_sigma.is_listable:  # its sparse transition matrix, `lottery`, is small enough to form
            self._long_run = long_run(self._shocks, T_sigma.lottery, entrants, may_end, guess=guess)
        else:
            self._long_run = long_run_without_listing(self._shocks, T_sigma.push, entrants, may_end)
        # At each state, the action; or under taste shocks, each option and its probability.
        self._choice = T_sigma.choice
        # `weights` has the probability of settling in each recurrent class of the chain.
        self._class_count = len(self._long_run.weights)
        self.mass = self._long_run.mass
        self.date_weights = np.ones(1)
        self.lifetime = self._long_run.lifetime
        self.marginals = marginals_of(self._space, self.mass)

    def occupied(self) -> Iterator[Occupied]:
        (states,) = self.mass.nonzero()
        yield Occupied(states, self.mass[states])

    @cached_property
    def shaped(self) -> Array:
        return self._as_stored(self.mass)

    @cached_property
    def arrays(self) -> dict[str, Array]:
        arrays = {self.name: self.shaped}
        if self._class_count > 1:
            # A transient state has the class -1, so the maximum prefers a recurrent class.
            arrays["recurrent_class"] = self._as_stored(self._long_run.classes, merge_draws=np.max)
            arrays["class_distribution"] = self._as_stored(self._long_run.class_distributions)
            arrays["class_weights"] = self._long_run.weights
        return arrays

    @cached_property
    def report(self) -> dict[str, Any]:
        report: dict[str, Any] = {
            "stationary": self._statistics.pooled(self.date_weights),
            "recurrent_classes": self._class_count,
        }
        if self._problem.operator.may_end:
            report["lifetime"] = self.lifetime
        return report

    @cached_property
    def warnings(self) -> list[str]:
        warnings = list(self.start.warnings)
        if self._problem.operator.may_end and self.lifetime == np.inf:
            warnings.append(
                "some entrants never end, so the expected lifetime is infinite, and in the long "
                "run they are the whole population"
            )
        if self._class_count > 1:
            warnings.append(
                f"the chain has {self._class_count:,} recurrent classes, so where it settles "
                "depends on where it starts; `stationary` is the long-run distribution from "
                "`simulate.initial`"
            )
        warnings += self.edge_warnings([self.marginals], lambda _: "stationary mass")
        primitives = self._problem.primitives
        if primitives.truncated_actions:  # actions whose largest value may be an arbitrary cut-off
            shares = grid_edges.shares_at_action_tops(primitives, *self._pairs_taken(), date=0)
            warnings += grid_edges.action_warnings(
                primitives, [shares], lambda _: "in the long run"
            )
        return warnings

    @property
    def report_warnings(self) -> list[str]:
        return self._statistics.warnings

    @cached_property
    def _statistics(self) -> SeriesStatistics:
        statistics = SeriesStatistics(self._problem)
        statistics.add_date(self.marginals, *self._pairs_taken())
        return statistics

    def _pairs_taken(self) -> tuple[Pairs, Array]:
        """Return the state-action pairs that have any mass, and the mass on each."""
        (states,) = self.mass.nonzero()
        kind = self._problem.operator.policy_kind
        states, actions, mass = pairs_taken(states, self._choice[states], kind, self.mass[states])
        return Pairs(states, actions), mass

    def _as_stored(self, flat: Array, merge_draws: Callable[..., Array] = np.sum) -> Array:
        """Shape a flat array like the solution's `value`.

        If that has no dimensions for the IID shocks, `merge_draws` reduces over their draws.
        """
        if self._problem.is_averaged:
            draw_count = len(self._shocks.draw_probabilities)
            by_draw = flat.reshape(-1, draw_count, self._shocks.points)  # shaped (z, e, x)
            flat = merge_draws(by_draw, axis=1).ravel()
        return self._problem.stored_space.unflatten(flat)


class ByDate(Distribution):
    """The distribution at each date from 0 to the horizon, among those who have not exited.

    It is pushed forward from `start`, visiting only the states with mass.
    """

    name = "by_date"
    when = "distribution, over all dates"

    def __init__(self, solution: Solution, start: Start, growth: float, with_moments: bool) -> None:
        """`report` needs `with_moments`, which gathers the series' statistics date by date.

        `growth` is the population's, and matters only where dates are pooled.
        """
        super().__init__(solution, start)
        problem = self._problem
        self._horizon = horizon = problem.config.model.horizon or 0
        size = _BYTES_FOR_A_STATE * self._space.size
        size += int(_BYTES_FOR_A_STATE_AT_A_DATE * horizon * problem.stored_space.size)
        require_memory(size, "the distribution over states", "use smaller grids")

        self._statistics = SeriesStatistics(problem) if with_moments else None
        self._shares_at_action_tops: list[dict[str, float]] = []
        # Mass counts only those who have not exited, so at a date it may sum to less than one.
        self._marginals_by_date: list[Marginals] = [start.marginals]
        # The mass on (z, x) before each date's IID draw, shaped (horizon + 1, number of (z, x)).
        self._before_draws = self._push_forward()

        if problem.operator.may_end:
            self.surviving = self._before_draws.sum(axis=1)
        else:
            self.surviving = np.ones(horizon + 1)
        # Nobody decides at the last date, which is the horizon itself, so that date is left out.
        self.lifetime = float(self.surviving[:-1].sum())
        # For each date, the factor that turns mass into shares of those who have not exited.
        self._scale = 1 / np.where(self.surviving > 0, self.surviving, 1)
        self.date_weights = cohort_sizes(growth, horizon)
        population = (self.date_weights * self.surviving[:-1]).sum()
        self.marginals = {name: self._pooled_mass(name) / population for name in self._space.names}

    def _pooled_mass(self, name: str) -> Array:
        """Return the mass on each point of an axis, over the dates at which anyone decides."""
        by_date = np.array([marginals[name] for marginals in self._marginals_by_date[:-1]])
        return np.asarray((self.date_weights[:, None] * by_date).sum(axis=0))

    def _push_forward(self) -> Array:
        """Return the mass on (z, x) before each date's IID draw.

        This also fills `_marginals_by_date`, `_statistics` and `_shares_at_action_tops`.
        """
        shocks = self._shocks
        states = self.start.states
        mass = self.start.mass
        without_draws = shocks.post_state_of(states)  # (z, x) for each state (z, e, x)
        before_draws = [np.bincount(without_draws, weights=mass, minlength=shocks.post_states)]
        for date in range(self._horizon):
            if len(states) == 0:
                # Everyone has exited, so repeat the previous date's arrays of zeros.
                before_draws.append(before_draws[-1])
                self._marginals_by_date.append(self._marginals_by_date[-1])
                continue
            choice = self._solution.choice_at(date, states)
            kind = self._problem.operator.policy_kind
            states, actions, mass = pairs_taken(states, choice, kind, mass)
            self._record(Pairs(states, actions), mass, date)
            # The decision moves mass to (z, x'), the Markov shocks move it to (z', x'), and the
            # IID draw spreads it over the next states (z', e', x').
            after_decision = self._problem.operator.at_date(date).push(states, actions, mass)
            before_draws.append(shocks.push(after_decision))
            self._marginals_by_date.append(self._marginals_after_draws(before_draws[-1]))
            states, mass = shocks.states_with_mass(before_draws[-1])
        return np.array(before_draws)

    def _record(self, pairs: Pairs, mass: Array, date: int) -> None:
        """Keep what the statistics and the warnings need of the decisions at the latest date."""
        if self._statistics is not None:
            self._statistics.add_date(self._marginals_by_date[-1], pairs, mass)
        shares = grid_edges.shares_at_action_tops(self._problem.primitives, pairs, mass, date)
        self._shares_at_action_tops.append(shares)

    def _marginals_after_draws(self, before_draws: Array) -> Marginals:
        """Return the marginal of every axis, IID shocks included, given the mass on (z, x)."""
        other_axes = marginals_of(self._space.without_iid_shocks, before_draws)
        total = before_draws.sum()

        def marginal(axis: Axis) -> Array:
            if axis.probs is not None:  # an IID shock
                return np.asarray(total * axis.probs)
            return other_axes[axis.name]

        return {axis.name: marginal(axis) for axis in self._space.axes}

    def occupied(self) -> Iterator[Occupied]:
        yield Occupied(self.start.states, self.start.mass)
        # Date 0 has just been yielded, and nobody decides at the last date.
        for before_draws in self._before_draws[1:-1]:
            if before_draws.any():
                yield Occupied(*self._shocks.states_with_mass(before_draws))

    @cached_property
    def shaped(self) -> Array:
        mass = self._before_draws * self._scale[:, None]
        if not self._problem.is_averaged:
            mass = self._shocks.spread_over_draws(mass.ravel()).reshape(len(mass), -1)
            # At date 0 the IID shocks need not be random: `simulate.initial` may fix them.
            mass[0] = np.bincount(self.start.states, self.start.mass, self._space.size)
        return self._problem.stored_space.unflatten(mass, lead=1)  # the date stays in front

    @cached_property
    def arrays(self) -> dict[str, Array]:
        arrays = {self.name: self.shaped}
        if self._problem.operator.may_end:
            arrays["surviving"] = self.surviving
        return arrays

    @cached_property
    def report(self) -> dict[str, Any]:
        assert self._statistics is not None
        report: dict[str, Any] = {
            "by_date": self._statistics.by_date(self._horizon),
            "all_dates": self._statistics.pooled(self.date_weights),
            "recurrent_classes": None,
        }
        if self._problem.operator.may_end:
            report["surviving"] = self.surviving.tolist()
            report["lifetime"] = self.lifetime
        return report

    @cached_property
    def warnings(self) -> list[str]:
        # Date 0 is left out, as the user chose where to start.
        later_shares: list[Mapping[str, Array]] = []
        for marginals, scale in zip(self._marginals_by_date[1:], self._scale[1:], strict=True):
            later_shares.append({name: scale * mass for name, mass in marginals.items()})
        # Entry k of `later_shares` is therefore for date k + 1.
        return [
            *self.start.warnings,
            *self.edge_warnings(later_shares, lambda k: f"mass at date {k + 1}"),
            *grid_edges.action_warnings(
                self._problem.primitives, self._shares_at_action_tops, lambda k: f"at date {k}"
            ),
        ]

    @property
    def report_warnings(self) -> list[str]:
        return self._statistics.warnings if self._statistics else []


def distribution_of(
    solution: Solution, settings: SimulateSettings, with_moments: bool = True
) -> Distribution:
    """Return the distribution by date if the model has a horizon, and else the stationary one."""
    if not solution.is_complete:
        raise InputError("this solve was stopped before it reached date 0; finish it with --resume")
    start = start_of(solution.problem, settings)
    if solution.problem.config.model.horizon:
        return ByDate(solution, start, settings.population_growth, with_moments)
    return Stationary(solution, start)
