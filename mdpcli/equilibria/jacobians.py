"""How moments at each date respond to an input of the model at each date, around a steady state.

This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021). It has four steps.

1. Go backward once, to find how news that an input will change `s` dates ahead moves today's
   moments and tomorrow's mass of agents. That depends on `s` alone, and not on today's date.
2. Take expectations repeatedly, to find what a unit of mass in each state adds to a moment `t`
   dates later.
3. Combine the two in the fake news matrix. Its entry (t, s) is the effect at date `t` of news about
   date `s` that comes at date 0, and is withdrawn at date 1.
4. Sum that matrix along its diagonals, to get the Jacobian.

A *moment* is a statistic of the population, and an *input* is a key of the model that the
`equilibrium` section sets. A *mass* holds the share of the population in each state. An *outlook*
holds each state's value from some date on, and its expected lifetime if a moment needs that. A
`Date` finds the best policy at one date, given the outlook from the next date on.

Under a horizon the same steps serve, with the age as a part of the state. They then cost far less
than a solve for each date. News of a change `s` dates ahead is nothing to those who will not live
to see it, so only the ages below `horizon - s` are solved again. And no effect outlasts the
youngest cohort, so the fake news matrix is zero outside a corner of about the horizon's size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.dates import Date, DatedSample
from mdpcli.equilibria.decisions import Needs, Outlook
from mdpcli.equilibria.passes import DatedEconomy, stationary_mass
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach, as_out_of_reach
from mdpcli.statistics.moments import moment_value, split_by_noise, weight_gradient

# The relative step for finite differences, if the agents' choices move smoothly with the inputs.
_SMOOTH_STEP = 1e-6
# The relative step for a discrete choice. It must be large enough to change many states' choices.
_COARSE_STEP = 3e-3


class _Effects(NamedTuple):
    """What one date's policy leads to, if the mass at that date is the stationary one.

    The derivatives of these arrays with respect to an input are held in the same form.
    """

    moments: Array  # at that date, with the shape (moment,)
    next_mass: Array  # (state,)
    outlook: Array  # from that date on; see `_stack`


class _News(NamedTuple):
    """The derivatives with respect to an input, by how many dates ahead the input changes."""

    moments_today: Array  # (dates ahead, moment)
    mass_tomorrow: Array  # (dates ahead, state)


def _stack(outlook: Outlook) -> Array:
    """Return an outlook as one array. Its first row has the values, and each other part has one."""
    return np.array([part for part in outlook if part is not None])


def _unstack(rows: Array, like: Outlook) -> Outlook:
    """Return a stacked outlook, which has the same parts as another."""
    remaining = iter(rows)
    value = next(remaining)
    return Outlook(value, *[None if part is None else next(remaining) for part in like[1:]])


class MomentResponses:
    """The derivatives of some moments around the final steady state of a transition."""

    def __init__(self, dated: DatedEconomy, moment_names: Sequence[str]) -> None:
        economy = dated.economy
        self._dated = dated
        self._variations = economy.trials.variations
        self._relative_step = _SMOOTH_STEP if economy.is_smooth else _COARSE_STEP
        self._steady = dated.final
        self._horizon = dated.final.solution.problem.config.model.horizon
        self._outlook = dated.final_outlook
        self._mass = stationary_mass(dated.final)
        self._moments = {name: economy.system.moments[name] for name in moment_names}
        self._needs = Needs.of(self._moments.values())
        self._steady_date = dated.date(self._steady.solution.problem, self._outlook, self._needs)
        self._steady_sample = DatedSample(self._steady_date, self._mass)
        self._steady_effects = self._effects_of(self._steady_date)

    def to_inputs(self, keys: Sequence[str], periods: int) -> dict[str, dict[str, Array]]:
        """Return `jacobians[moment][key]`, shaped (date of the moment, date of the input)."""
        if not self._moments:
            return {}
        # A change at date 0 can affect who is born at date 1, and they live until the horizon.
        reach = min(periods, self._horizon + 1) if self._horizon else periods
        expectations = {name: self._expectations(name, reach - 1) for name in self._moments}
        jacobians: dict[str, dict[str, Array]] = {name: {} for name in self._moments}
        for key in keys:
            news = self._news(key, reach)
            for column, name in enumerate(self._moments):
                at_date_zero = news.moments_today[:, column]
                at_later_dates = expectations[name] @ news.mass_tomorrow.T
                fake_news = np.vstack([at_date_zero, at_later_dates])  # step 3
                fake_news = np.pad(fake_news, (0, periods - reach))
                jacobians[name][key] = _sum_along_diagonals(fake_news)
        return jacobians

    def to_initial_cohorts(self, name: str, periods: int) -> Array:
        """Return what a moment gains, by date, as the first cohorts start from another mass.

        That is the mass of the initial steady state. Without a horizon there are no cohorts.
        """
        effects = np.zeros(periods)
        if self._horizon:
            date_count = min(periods, self._horizon)
            excess_mass = stationary_mass(self._dated.initial) - self._mass
            effects[:date_count] = self._expectations(name, date_count) @ excess_mass
        return effects

    def to_numbers(self, name: str) -> dict[str, float]:
        """Return a moment's slope in each number that is written in it, with the population fixed.

        For `mean(wealth * r)`, this is {"r": the mean of wealth}.
        """
        moment = self._moments[name]
        numbers = {used: self._steady.numbers[used] for used in moment.numbers}
        steady_value = moment_value(moment, self._steady_sample, numbers)
        slopes = {}
        for used, number in numbers.items():
            step = self._step_from(number)
            moved_value = moment_value(moment, self._steady_sample, numbers | {used: number + step})
            slopes[used] = (moved_value - steady_value) / step
        return slopes

    def _step_from(self, number: float) -> float:
        return self._relative_step * (abs(number) or 1)

    def _news(self, key: str, periods: int) -> _News:
        """Go backward from a change in one input (step 1)."""
        news = _News(
            moments_today=np.zeros((periods, len(self._moments))),
            mass_tomorrow=np.zeros((periods, len(self._mass))),
        )
        steady_outlook = _stack(self._outlook)
        # At the date of the change, the input differs and the outlook is the steady one.
        problem, step = self._model_with_changed_input(key)
        date = self._dated.date(problem, self._outlook, self._needs)
        first_change = 0.0  # the most that the outlook changes at the date when the input does
        for dates_ahead in range(periods):
            slopes = self._slopes(date, step)
            news.moments_today[dates_ahead] = slopes.moments
            news.mass_tomorrow[dates_ahead] = slopes.next_mass

            largest_slope = _largest_entry(slopes.outlook)
            if largest_slope == 0 or dates_ahead == periods - 1:
                break  # earlier dates are not affected at all, or there are none
            if dates_ahead == 0:
                first_change = largest_slope * abs(step)
            # At each earlier date, the input is the steady one and the outlook differs. The step
            # is chosen so that the outlook always differs by `first_change` at most. Otherwise the
            # difference would fade from date to date, until it was lost in rounding error.
            step = first_change / largest_slope
            next_outlook = _unstack(steady_outlook + step * slopes.outlook, like=self._outlook)
            date = self._dated.date(
                self._steady.solution.problem, next_outlook, self._needs, like=self._steady_date
            )
        return news

    def _model_with_changed_input(self, key: str) -> tuple[Problem, float]:
        """Return the model with one input changed by a small step, and the signed step.

        The input is raised, or else lowered if raising it makes the model invalid.
        """
        inputs = self._steady.inputs
        step = self._step_from(inputs[key])
        try:
            with as_out_of_reach():  # turns any error in building the model into `OutOfReach`
                problem = self._variations.at({**inputs, key: inputs[key] + step})
        except OutOfReach:
            step = -step
            problem = self._variations.at({**inputs, key: inputs[key] + step})
        return problem, step

    def _effects_of(self, date: Date) -> _Effects:
        sample = DatedSample(date, self._mass)
        numbers = self._steady.numbers
        moments = [moment_value(moment, sample, numbers) for moment in self._moments.values()]
        next_mass = date.forward(self._mass)
        outlook = _stack(date.outlook)
        return _Effects(np.array(moments), next_mass, outlook)

    def _slopes(self, date: Date, step: float) -> _Effects:
        """Return how a date's effects differ from the steady state's, per unit of the step."""
        changed = self._effects_of(date)
        steady = self._steady_effects
        return _Effects(
            (changed.moments - steady.moments) / step,
            (changed.next_mass - steady.next_mass) / step,
            (changed.outlook - steady.outlook) / step,
        )

    def _expectations(self, name: str, date_count: int) -> Array:
        """Return what a unit of mass adds to a moment, as (dates later, state) (step 2)."""
        moment = self._moments[name]
        # The sample has a row for each state-action pair that the policy takes, and for each
        # outcome of any random draw (noise) that the moment depends on.
        sample = split_by_noise(moment, self._steady_sample)
        gradient_by_row = weight_gradient(moment, sample, self._steady.numbers)
        expectation = sample.section.by_state(gradient_by_row)  # the mean over each state's rows
        expectations = np.empty((date_count, len(self._mass)))
        for dates_later in range(date_count):
            expectations[dates_later] = expectation
            expectation = self._steady_date.expect(expectation)
        return expectations


def _largest_entry(stacked_outlook: Array) -> float:
    """Return `max(abs(values))` of an outlook, or `max(abs(lifetimes))` if all its values are 0."""
    values = stacked_outlook[0]
    largest_value = float(np.abs(values).max())
    if largest_value > 0:
        return largest_value
    return float(np.abs(stacked_outlook).max())


def _sum_along_diagonals(fake_news: Array) -> Array:
    """Return the Jacobian `J[t, s] = F[t, s] + J[t - 1, s - 1]` of a fake news matrix (step 4)."""
    jacobian = fake_news.copy()
    for date in range(1, len(jacobian)):
        jacobian[date, 1:] += jacobian[date - 1, :-1]
    return jacobian
