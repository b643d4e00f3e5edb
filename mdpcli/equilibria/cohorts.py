"""One date of a transition among overlapping generations, which a model with a horizon has.

The model's own date `t` is then an agent's *age*. A *cohort* is born at every date of the
transition, and all the ages below the horizon are alive together. Each faces that date's model at
its own age, and looks ahead to being one period older at the next date.

Masses and outlooks hold the states of each age in turn, and so are shaped (age * state,). A *mass*
is measured in units of the date's newborn cohort, so it does not sum to one. Those who exit early
are not replaced. An *outlook* holds each state's value from some date on.
"""

from collections.abc import Iterator

import numpy as np

from mdpcli.engine.operators.shortcuts import euler_equation_of
from mdpcli.engine.runtime import Array
from mdpcli.equilibria.dates import Date, Sections, outlook_of_all_ages
from mdpcli.equilibria.decisions import Decisions, Needs, Outlook
from mdpcli.errors import InputError
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.statistics.distribution import Distribution
from mdpcli.statistics.population import Baseline


def mass_by_age(distribution: Distribution, state_count: int) -> Array:
    """Return the mass in a steady state, in which every cohort lives the same life."""
    cohort_sizes = distribution.date_weights
    mass = np.zeros((len(cohort_sizes), state_count))
    for age, occupied in enumerate(distribution.occupied()):
        mass[age, occupied.states] = cohort_sizes[age] * occupied.mass
    return mass.ravel()


def steady_outlook_by_age(problem: Problem, needs: Needs) -> Outlook:
    """Return the outlook if the model never changes, by backward induction.

    A solution has the same values, but keeps neither lifetimes nor marginal values by age.
    """
    _require_no_dead_ends(problem)
    outlook = _outlook_at_the_horizon(problem, has_lifetime="lifetime" in needs.moment_kinds)
    no_needs = Needs.of([])
    from_the_oldest = []
    for age in reversed(range(_horizon_of(problem))):
        outlook = Decisions(problem, age, outlook, no_needs, baseline=None).outlook
        from_the_oldest.append(outlook)
    return outlook_of_all_ages(from_the_oldest[::-1])


def _require_no_dead_ends(problem: Problem) -> None:
    """Raise if the model has dead ends, which are found as if its prices lasted for ever."""
    if problem.operator.dead is not None:
        message = "the change makes some states dead ends, which a transition cannot have"
        raise InputError(message, "equilibrium.transition")


def _horizon_of(problem: Problem) -> int:
    horizon = problem.config.model.horizon
    assert horizon
    return horizon


def _outlook_at_the_horizon(problem: Problem, has_lifetime: bool) -> Outlook:
    """Return what follows the last decision, which is the model's `terminal` value."""
    value = problem.terminal_or_initial_values()
    assert value is not None
    lifetime = np.zeros(len(value)) if has_lifetime else None
    marginal_value = None
    if problem.config.algorithm.name == "egm":
        last_operator = problem.equation.T.at_date(_horizon_of(problem) - 1)
        marginal_value = euler_equation_of(last_operator).slope_of(value)
    return Outlook(value, lifetime, marginal_value)


class DateOfCohorts(Date):
    """A date at which every age is alive. The oldest then leave, and a new cohort is born."""

    def __init__(
        self,
        problem: Problem,
        next_outlook: Outlook,
        needs: Needs,
        baseline: Baseline,
        like: Date | None = None,
    ) -> None:
        """`like` is a date of the same problem with the same needs, which has not saved memory.

        A cohort that has the same outlook there makes the same decisions, and is not solved again.
        """
        _require_no_dead_ends(problem)
        horizon = _horizon_of(problem)
        self._shape = horizon, problem.space.size
        self._growth_factor = 1 + problem.config.simulate.population_growth
        # This date's model says who is born at the next, as its shocks lead on to the next.
        self._entrants = start_of(problem, problem.config.simulate)

        # For each age, the outlook on being one period older at the next date.
        self._ahead = [self._at_age(next_outlook, age) for age in range(1, horizon)]
        has_lifetime = next_outlook.lifetime is not None
        self._ahead.append(_outlook_at_the_horizon(problem, has_lifetime))
        from_the_oldest = []
        for age in reversed(range(horizon)):
            ahead = self._ahead[age]
            if isinstance(like, DateOfCohorts) and _is_same(ahead, like._ahead[age]):
                from_the_oldest.append(like.decisions[age])
            else:
                from_the_oldest.append(Decisions(problem, age, ahead, needs, baseline))
        super().__init__(problem, from_the_oldest[::-1], needs)

    def save_memory(self, later: Date | None) -> None:
        super().save_memory(later)
        del self._ahead

    def forward(self, mass: Array) -> Array:
        by_age = mass.reshape(self._shape)
        next_mass = np.zeros(self._shape)
        next_mass[0, self._entrants.states] = self._entrants.mass
        for age, decisions in enumerate(self.decisions[:-1]):
            # The unit of mass, which is the newborn cohort, grows from date to date.
            next_mass[age + 1] = decisions.forward(by_age[age]) / self._growth_factor
        return next_mass.ravel()

    def forward_rows(self, weights: Array, section: Sections) -> Array:
        next_mass = np.zeros(self._shape)
        *surviving_ages, _ = section.split(weights)
        for age, (section_of_age, weights_of_age) in enumerate(surviving_ages):
            next_mass[age + 1] = self.decisions[age].forward_rows(weights_of_age, section_of_age)
        return next_mass.ravel()

    def expect(self, next_values: Array) -> Array:
        next_by_age = next_values.reshape(self._shape)
        expectations = np.zeros(self._shape)
        for age, decisions in enumerate(self.decisions[:-1]):
            expectations[age] = decisions.expect(next_by_age[age + 1]) / self._growth_factor
        return expectations.ravel()

    def entrant_statistic(self, name: str, mass: Array) -> float:
        newborn = mass.reshape(self._shape)[0]
        return float(self._for_entrants[name] @ newborn)

    def shares_by_group(self, mass: Array) -> Iterator[tuple[str, Array]]:
        by_age = mass.reshape(self._shape)
        for age in range(1, len(by_age)):  # age 0 is left out, as the user chose where to start
            survivors = by_age[age].sum()
            if survivors > 0:
                yield f"mass of age {age}", by_age[age] / survivors

    def _at_age(self, outlook: Outlook, age: int) -> Outlook:
        """Return one age's part of an outlook."""
        value, *others = outlook
        return Outlook(
            value.reshape(self._shape)[age],
            *[None if part is None else part.reshape(self._shape)[age] for part in others],
        )


def _is_same(outlook: Outlook, other: Outlook) -> bool:
    """Return whether two outlooks with the same parts are equal."""
    return all(
        part is None or other_part is None or np.array_equal(part, other_part)
        for part, other_part in zip(outlook, other, strict=True)
    )
