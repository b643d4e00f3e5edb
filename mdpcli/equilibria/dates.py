"""One date of a transition: the agents' policy, found backward, and their mass, carried forward.

- A *mass* is an array with the share of the population in each state. Under a horizon it holds
  the states of each age in turn. Without one there is a single age.
- A *cross-section*, or *section*, has a row for each state-action pair that the policy takes.
  *Weights* are the shares of the population in those rows.
- A *series* is a quantity with a value in each row, and a *moment* is a statistic of some series.
- A *noise* is a random draw that is made after the action, and is no part of the state.
- An *entrant* is a new agent, drawn from `simulate.initial`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.decisions import Decisions, Needs, Outlook
from mdpcli.errors import InputError
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach
from mdpcli.statistics.moments import Sample
from mdpcli.statistics.population import (
    MAX_OUTCOMES,
    Baseline,
    CrossSection,
    smooth_series_and_before,
)

# A stationary distribution may leave this much mass, through rounding, where there is none.
_NEGLIGIBLE_MASS = 1e-10


def end_to_end(parts: Sequence[Array]) -> Array:
    """Return an array for each age as one array. A single part is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Sections:
    """The cross-sections of all the ages, with their rows laid end to end."""

    def __init__(self, by_age: Sequence[CrossSection]) -> None:
        self.by_age = by_age
        self.noisy_series = by_age[0].noisy_series
        self.conditional_series = by_age[0].conditional_series

    def column(self, name: str) -> Array:
        """Return a series, shaped (rows,)."""
        return end_to_end([section.column(name) for section in self.by_age])

    def weights(self, mass: Array) -> Array:
        """Return the weight of each row, given the mass on the states of every age."""
        if all(section.rows_are_the_states for section in self.by_age):
            return mass
        masses = mass.reshape(len(self.by_age), -1)
        return end_to_end([section.weights(masses[age]) for age, section in enumerate(self.by_age)])

    def by_state(self, by_row: Array) -> Array:
        """Return the mean over the rows of each state of every age."""
        return end_to_end([section.by_state(part) for section, part in self.split(by_row)])

    def split(self, by_row: Array) -> Iterator[tuple[CrossSection, Array]]:
        """Yield each age's section, with its part of an array that is shaped (rows,)."""
        start = 0
        for section in self.by_age:
            yield section, by_row[start : start + section.size]
            start += section.size

    def over_noise(self, names: Collection[str], with_moves: bool) -> "Sections":
        """Return the sections with each row split by the outcomes of some series that use noise."""
        limit = MAX_OUTCOMES / len(self.by_age)
        return Sections([section.over_noise(names, with_moves, limit) for section in self.by_age])


class Date(ABC):
    """The decisions of every age at one date. Subclasses say how the population is renewed."""

    def __init__(self, problem: Problem, decisions: Sequence[Decisions], needs: Needs) -> None:
        self.space = problem.space
        self.decisions = decisions  # by age
        self.section = Sections([at_age.section for at_age in decisions])
        # The series that stand for a continuum, whose quantiles move continuously.
        self.smooth_series: Mapping[str, Array | None] = {}
        if "quantile" in needs.moment_kinds:
            self.smooth_series = smooth_series_and_before(problem)

        # What an entrant in each state can expect, if a moment needs it.
        youngest = decisions[0].outlook
        self._for_entrants: dict[str, Array] = {}
        if "entrant_value" in needs.moment_kinds:
            # The solver maximises, so in a model of costs (sign -1) it holds their negatives.
            self._for_entrants["entrant_value"] = problem.primitives.sign * youngest.value
        if youngest.lifetime is not None:
            self._for_entrants["lifetime"] = youngest.lifetime

    @property
    def outlook(self) -> Outlook:
        """The outlook from this date on, at the states of every age."""
        return outlook_of_all_ages([at_age.outlook for at_age in self.decisions])

    def save_memory(self, later: "Date | None") -> None:
        """Forget the `outlook`, and share any columns that are the same at a later date."""
        for age, at_age in enumerate(self.decisions):
            del at_age.outlook
            if later is not None:
                at_age.section.share_columns(later.decisions[age].section)

    @abstractmethod
    def forward(self, mass: Array) -> Array:
        """Return the next date's mass, with its entrants."""

    @abstractmethod
    def forward_rows(self, weights: Array, section: Sections) -> Array:
        """Move weights on a section's rows to the next date, and return the survivors' mass."""

    @abstractmethod
    def expect(self, next_values: Array) -> Array:
        """Return what a unit of mass in each state adds to `forward(mass) @ next_values`."""

    @abstractmethod
    def entrant_statistic(self, name: str, mass: Array) -> float:
        """Return the `lifetime` or the `entrant_value` of those who enter at this date."""

    @abstractmethod
    def shares_by_group(self, mass: Array) -> Iterator[tuple[str, Array]]:
        """Yield words for each group that could pile up at a grid's end, and its mass by state."""


def outlook_of_all_ages(by_age: Sequence[Outlook]) -> Outlook:
    """Return the outlooks of all the ages as one."""
    parts = [None if part[0] is None else end_to_end(part) for part in zip(*by_age, strict=True)]
    value, lifetime, marginal_value = parts
    assert value is not None
    return Outlook(value, lifetime, marginal_value)


class DateWithoutAges(Date):
    """A date of a model without a horizon. Every agent who exits is replaced by an entrant."""

    def __init__(
        self, problem: Problem, next_outlook: Outlook, needs: Needs, baseline: Baseline
    ) -> None:
        self._decisions = Decisions(problem, 0, next_outlook, needs, baseline)
        super().__init__(problem, [self._decisions], needs)
        self._may_end = problem.operator.may_end  # whether any agent can exit
        self._is_dead = problem.operator.dead
        if self._may_end or self._for_entrants:
            self._entrants = start_of(problem, problem.config.simulate)

    def forward(self, mass: Array) -> Array:
        if self._is_dead is not None and mass[self._is_dead].sum() > _NEGLIGIBLE_MASS:
            raise OutOfReach("the change leaves some agents at dead ends, with no feasible plan")
        next_mass = self._decisions.forward(mass)
        if self._may_end:
            exits = max(0.0, mass.sum() - next_mass.sum())
            next_mass[self._entrants.states] += exits * self._entrants.mass
        return next_mass

    def forward_rows(self, weights: Array, section: Sections) -> Array:
        (only_section,) = section.by_age
        return self._decisions.forward_rows(weights, only_section)

    def expect(self, next_values: Array) -> Array:
        if not self._may_end:
            return self._decisions.expect(next_values)
        # An agent who exits gets the value of an entrant.
        for_entrant = self._expect_for_entrant(next_values)
        return for_entrant + self._decisions.expect(next_values - for_entrant)

    def entrant_statistic(self, name: str, mass: Array) -> float:
        if name not in self._for_entrants:
            return np.inf  # lifetimes are not tracked if they are infinite
        return self._expect_for_entrant(self._for_entrants[name])

    def shares_by_group(self, mass: Array) -> Iterator[tuple[str, Array]]:
        yield "mass", mass

    def _expect_for_entrant(self, values: Array) -> float:
        return float(values[self._entrants.states] @ self._entrants.mass)


class DatedSample(Sample):
    """The population at one date, as a sample for moments."""

    def __init__(
        self,
        date: Date,
        mass: Array,
        section: Sections | None = None,
        split_by: Collection[str] = (),
    ) -> None:
        """The rows are those of the date's own cross-section, unless another `section` is given.

        `split_by` names the series by whose random outcomes the rows of that section were split.
        """
        self.date = date
        self.mass = mass
        self.section = section or date.section
        self.weights = self.section.weights(mass)
        self.noisy_series = self.section.noisy_series  # the series that depend on a noise
        self.conditional_series = self.section.conditional_series
        self.next_sample: DatedSample | None = None  # None at the last date
        self._split_by = split_by

    @property
    def smooth_series(self) -> Mapping[str, Array | None]:
        return self.date.smooth_series

    def column(self, name: str) -> Array:
        """Return the value of a series in each row."""
        return self.section.column(name)

    def over_noise(self, names: Collection[str], with_moves: bool) -> "DatedSample":
        """Return the sample with each row split by the outcomes of some series that use noise.

        `push_forward` works on the result only if `with_moves` is true.
        """
        section = self.section.over_noise(names, with_moves)
        split = DatedSample(self.date, self.mass, section, split_by=names)
        split.next_sample = self.next_sample
        return split

    def push_forward(self, weights: Array) -> tuple["DatedSample", Array]:
        """Move weights forward a date. Returns the next sample, and the weights on its rows."""
        if self.next_sample is None:
            next_sample = self  # the last date stands for those after it
        elif self._split_by:
            next_sample = self.next_sample.over_noise(self._split_by, with_moves=False)
        else:
            next_sample = self.next_sample
        next_mass = self.date.forward_rows(weights, self.section)
        return next_sample, next_sample.section.weights(next_mass)

    def entrant_statistic(self, name: str) -> float:
        """Return the `lifetime` or the `entrant_value` of those who enter at this date."""
        return self.date.entrant_statistic(name, self.mass)


def require_same_states(problem: Problem, other: Problem) -> None:
    """Raise unless two models have the same grids, and shocks with the same numbers of points."""
    if problem.space is other.space:
        return
    for axis, other_axis in zip(problem.space.axes, other.space.axes, strict=True):
        if axis.is_shock:
            is_same = len(axis.values) == len(other_axis.values)
        else:
            is_same = np.array_equal(axis.values, other_axis.values)
        if not is_same:
            message = f"the grid of {axis.name} cannot move along a transition; hold it fixed"
            raise InputError(message, "equilibrium.transition")
