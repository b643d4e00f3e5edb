"""The economy along a given path of its unknowns, from one steady state towards another.

A *pass* goes backward through the dates to find the agents' policies, and then forward to find
where the agents are. It yields every *moment*, such as `mean(wealth)`, by date. The paths of the
unknowns are one array, with the shape (unknown, date).

- *Inputs* are the keys of the model that the `equilibrium` section sets.
- *Shock moments* are the moments that the inputs' formulas use. A pass must guess them beforehand.
- A *mass* holds the share of the population in each state. Under a horizon, the age is a part of
  the state, as `cohorts.py` explains.
- An *outlook* holds each state's value from some date on, and perhaps its expected lifetime.
- A *series* is a quantity that varies across agents, such as `wealth`.
- A *shift* is `lag(x)`, `lead(x)` or `before(x)`, of a number.
- `OutOfReach` means that the model is invalid, or has no answer, along the paths that were tried.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.algorithms.criteria.durations import Unending, durations_under
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.equilibria.cohorts import DateOfCohorts, mass_by_age, steady_outlook_by_age
from mdpcli.equilibria.dates import Date, DatedSample, DateWithoutAges, require_same_states
from mdpcli.equilibria.decisions import Needs, Outlook
from mdpcli.equilibria.economy import MAX_GUESSES, Economy, SteadyState
from mdpcli.equilibria.numbers import Numbers
from mdpcli.equilibria.residuals import Sides
from mdpcli.equilibria.system import System
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach, as_out_of_reach
from mdpcli.statistics.distribution import Stationary
from mdpcli.statistics.moments import Undefined, moment_value
from mdpcli.statistics.population import Baseline

# Both of these are rough allowances for the memory check.
# Each date keeps transition probabilities, a mass and some series for each row. A row is a state,
# or under taste shocks a state and an option that has its own shock.
_BYTES_PER_ROW_AND_DATE = 100
# Inverting the Jacobian takes about ten arrays of its size, with 8 bytes for each entry.
_BYTES_PER_JACOBIAN_ENTRY = 80.0


class Pass(NamedTuple):
    """The economy along one path of the unknowns."""

    numbers: Numbers  # the value of each name, by date if it moves
    samples: list[DatedSample]  # the population at each date


def parameter_paths(system: System, initial: SteadyState, periods: int) -> dict[str, Array]:
    """Return the value at each date of every parameter that is under `transition.paths`."""
    paths = {}
    for name, written in system.paths.items():
        if isinstance(written, list):
            # A list that is too short keeps its last value.
            paths[name] = np.pad(written, (0, periods - len(written)), mode="edge")
            continue
        known = {used: initial.numbers[used] for used in written.uses - {"t"}}
        known["t"] = np.arange(periods)
        # A path's formula holds no moment or shift, so there is nothing to look up.
        numbers = Numbers(system, known, look_up=lambda name, numbers: None)
        path = np.full(periods, numbers.evaluate(written), float)
        if not np.isfinite(path).all():
            date = np.flatnonzero(~np.isfinite(path))[0]
            message = f"is {path[date]:g} at date {date}; mend it"
            raise InputError(message, f"equilibrium.transition.paths.{name}")
        paths[name] = path
    return paths


def stationary_mass(steady: SteadyState) -> Array:
    """Return the share of the population in each state."""
    if isinstance(steady.distribution, Stationary):
        return steady.distribution.mass
    return mass_by_age(steady.distribution, steady.solution.problem.space.size)


@contextmanager
def _blaming_date(date: int) -> Iterator[None]:
    """Turn any error in building or solving one date's model into `OutOfReach`, with the date."""
    try:
        with as_out_of_reach():
            yield
    except OutOfReach as error:
        raise OutOfReach(f"at date {date} of the path, {error}") from None


class DatedEconomy:
    """An economy that starts with the mass of `initial`, and ends with the values of `final`.

    `paths` gives the parameters that move, each with the shape (date,).
    """

    def __init__(
        self,
        economy: Economy,
        initial: SteadyState,
        final: SteadyState,
        paths: Mapping[str, Array],
        periods: int,
    ) -> None:
        self.economy = economy
        self.system = economy.system
        self.initial = initial
        self.final = final
        self.periods = periods
        self._parameter_paths = paths
        require_same_states(final.solution.problem, initial.solution.problem)
        self._require_memory()
        self._needs = Needs.of(self.system.moments.values())
        self._baseline = Baseline(initial.solution)
        self.final_outlook = self._final_outlook()
        # The guessed path of each shock moment. `run_pass` replaces them if they prove wrong.
        self._guesses = {
            name: np.full(periods, final.numbers[name]) for name in economy.shock_moments
        }

    def _require_memory(self) -> None:
        problem = self.final.solution.problem
        row_count = problem.space.size * (problem.config.model.horizon or 1)
        if problem.config.model.taste_scale:
            row_count *= problem.config.model.option_count(problem.operator.actions)
        jacobian_entry_count = (self.periods * len(self.system.moving.unknowns)) ** 2
        bytes_for_dates = _BYTES_PER_ROW_AND_DATE * row_count * self.periods
        total = bytes_for_dates + _BYTES_PER_JACOBIAN_ENTRY * jacobian_entry_count
        require_memory(total, "this transition", "use fewer `periods`", "equilibrium.transition")

    def _final_outlook(self) -> Outlook:
        solution = self.final.solution
        if solution.problem.config.model.horizon:
            return steady_outlook_by_age(solution.problem, self._needs)
        return Outlook(solution.flat.value, self._final_lifetimes(), solution.flat.marginal_value)

    def _final_lifetimes(self) -> Array | None:
        """Return each state's expected lifetime in the final steady state, if a moment needs it."""
        if "lifetime" not in self._needs.moment_kinds:
            return None
        if self.final.distribution.lifetime == math.inf:
            return None
        undiscounted = self.final.solution.policy_operator().altered(beta=1.0)
        guess = np.zeros(undiscounted.shocks.post_states)  # one for each post-decision state
        try:
            return durations_under(undiscounted, Evaluator(), guess)
        except Unending:
            message = "`lifetime` needs the process to end from every state; leave it out"
            raise InputError(message, "equilibrium.transition") from None

    def date(
        self, problem: Problem, next_outlook: Outlook, needs: Needs, like: Date | None = None
    ) -> Date:
        """Find the agents' policy at one date, given the outlook from the next date on.

        `like` is a date of the same problem with the same needs, whose work may be used again.
        """
        with problem.readable_errors():
            if problem.config.model.horizon:
                return DateOfCohorts(problem, next_outlook, needs, self._baseline, like)
            return DateWithoutAges(problem, next_outlook, needs, self._baseline)

    def numbers(self, unknowns: Array, moment_path: Callable[[str, Numbers], Any]) -> Numbers:
        """Return the value of every name, given the unknowns and a way to get each moment.

        `unknowns` has the shape (unknown, ..., date), so that many paths can be tried at once.
        """

        def look_up(name: str, numbers: Numbers) -> Any:
            if name in self.system.shifts:
                return self._shifted_path(name, numbers)
            return moment_path(name, numbers)

        known: dict[str, Any] = {**self.final.values, **self._parameter_paths}
        known.update(zip(self.system.moving.unknowns, unknowns, strict=True))
        return Numbers(self.system, known, look_up)

    def _shifted_path(self, shift: str, numbers: Numbers) -> Array:
        """Return the path of a lag, a lead or `before`.

        At date 0, a lag is the value in the initial steady state. At the last date, a lead is the
        value in the final steady state.
        """
        name, offset = self.system.shifts[shift]  # the offset is -1 for a lag, and 1 for a lead
        if offset is None:
            return np.full(self.periods, self.initial.numbers[name])
        path = numbers[name] + np.zeros(self.periods)  # a constant becomes a path
        shifted: Array = np.roll(path, -offset, axis=-1)
        if offset > 0:
            shifted[..., -1] = self.final.numbers[name]
        else:
            shifted[..., 0] = self.initial.numbers[name]
        return shifted

    def sides(self, numbers: Numbers, shape: tuple[int, ...]) -> Sides:
        """Return the left and right sides of the conditions, each broadcast to a shape.

        The floors, which are lower limits on the scales that residuals are relative to, are zero.
        """
        conditions = self.system.moving.conditions
        left = np.empty((len(conditions), *shape))
        right = np.empty((len(conditions), *shape))
        for row, name in enumerate(conditions):
            left[row] = numbers.evaluate(self.system.conditions[name].left)
            right[row] = numbers.evaluate(self.system.conditions[name].right)
        return Sides(left, right, floors=np.zeros((len(conditions), 1)))

    def run_pass(self, unknowns: Array, extra_series: Collection[str] = ()) -> Pass:
        """Solve the agents' problem along a path. The samples also keep the `extra_series`."""
        needs = self._needs.with_series(extra_series)
        for _ in range(MAX_GUESSES):
            dates = self._go_backward(self._inputs_by_date(unknowns), needs)
            samples = self._go_forward(dates)
            numbers = self.numbers(unknowns, partial(self._moment_path, samples))
            actual = {name: numbers[name] for name in self._guesses}
            if self.economy.first_wrong_guess(self._guesses, actual, self.final) is None:
                return Pass(numbers, samples)
            self._guesses = actual
        raise OutOfReach("the moments that `set` uses move with the keys that they help to set")

    def _inputs_by_date(self, unknowns: Array) -> list[dict[str, float]]:
        """Return the model's inputs at each date. Raises `OutOfReach` if any is invalid."""
        numbers = self.numbers(unknowns, lambda name, _: self._guesses[name])
        by_date: list[dict[str, float]] = [{} for _ in range(self.periods)]
        extreme_dates: set[int] = set()
        for key, formula in self.system.inputs.items():
            path = np.full(self.periods, numbers.evaluate(formula), float)
            extreme_dates |= {int(path.argmin()), int(path.argmax())}
            for inputs, value in zip(by_date, path.tolist(), strict=True):
                inputs[key] = value
        # Build the model where each input is least and greatest, only so as to validate it. The
        # values in between then need no validation.
        for date in extreme_dates:
            with _blaming_date(date):
                self.economy.trials.variations.at(by_date[date])
        return by_date

    def _go_backward(self, inputs_by_date: list[dict[str, float]], needs: Needs) -> list[Date]:
        """Find the policy at each date, from the last to the first. Returns them in date order."""
        dates: list[Date] = []
        outlook = self.final_outlook
        for number in reversed(range(self.periods)):
            with _blaming_date(number):
                problem = self.economy.trials.variations.at(inputs_by_date[number])
            require_same_states(problem, self.final.solution.problem)
            with _blaming_date(number):
                date = self.date(problem, outlook, needs)
                self._require_lasting_dead_ends(problem)
            outlook = date.outlook
            date.save_memory(later=dates[-1] if dates else None)
            dates.append(date)
        return dates[::-1]

    def _require_lasting_dead_ends(self, problem: Problem) -> None:
        """Raise if a date has a dead end that the final steady state has not.

        A date's dead ends are found as if its prices lasted for ever, so that one may be false.
        """
        dead = problem.operator.dead
        finally_dead = self.final.solution.problem.operator.dead
        if dead is not None and (finally_dead is None or not finally_dead[dead].all()):
            raise OutOfReach("some states are dead ends for a time, which a transition cannot have")

    def _go_forward(self, dates: list[Date]) -> list[DatedSample]:
        """Carry the initial mass through the dates."""
        samples = [DatedSample(dates[0], stationary_mass(self.initial))]
        for number, date in enumerate(dates[1:]):
            previous = samples[-1]
            with _blaming_date(number):
                previous.next_sample = DatedSample(date, previous.date.forward(previous.mass))
            samples.append(previous.next_sample)
        return samples

    def _moment_path(self, samples: list[DatedSample], name: str, numbers: Numbers) -> Array:
        """Return the value of a moment at each date."""
        moment = self.system.moments[name]
        # `moment.numbers` are the names in it that are not series, such as r in `mean(r * wealth)`.
        used_paths = {used: np.broadcast_to(numbers[used], self.periods) for used in moment.numbers}
        values = np.empty(self.periods)
        for date, sample in enumerate(samples):
            used_numbers = {used: path[date] for used, path in used_paths.items()}
            try:
                values[date] = moment_value(moment, sample, used_numbers)
            except Undefined as error:
                raise OutOfReach(f"{name} is undefined at some date: {error}") from None
        return values
