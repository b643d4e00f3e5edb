"""How moments at each date respond to an input at each date, around a stationary state.

This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021). News of a change s
dates ahead moves today's policy by the same amount whatever the date, so one pass back serves all
dates; and one pass of expectations says what a shift of the population does to later moments.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.dates import Ahead, Date, DatedSample, Wanted
from mdpcli.equilibria.economy import Economy, Steady
from mdpcli.solving.trials import OutOfReach, trying
from mdpcli.statistics.moments import influence_on, value_of

# Relative sizes of a change. For a discrete choice it must be large enough to move many states.
_SMOOTH_STEP, _COARSE_STEP = 1e-6, 3e-3


class Linearised:
    def __init__(
        self, economy: Economy, steady: Steady, ahead: Ahead, mass: Array, names: Sequence[str]
    ) -> None:
        self._economy, self._steady, self._ahead, self._mass = economy, steady, ahead, mass
        self._moments = {name: economy.system.moments[name] for name in names}
        every = self._moments.values()
        self._wanted = Wanted({s for m in every for s in m.series}, {m.kind for m in every})
        self._date = Date(steady.solution.problem, ahead, self._wanted)
        self._base = self._outcome(self._date)
        self._step = _SMOOTH_STEP if economy.is_smooth else _COARSE_STEP

    def _outcome(self, date: Date) -> tuple[Array, Array, Array]:
        """Today's moments, tomorrow's population, and what yesterday looks ahead to."""
        sample, numbers = DatedSample(date, self._mass), self._steady.numbers
        moments = [value_of(moment, sample, numbers) for moment in self._moments.values()]
        ahead = np.array([array for array in date.ahead[0] if array is not None])
        return np.array(moments), date.forward(self._mass), ahead

    def _expectations(self, name: str, periods: int) -> Array:
        """(dates ahead, state): what a unit of mass there adds to that later moment."""
        section, found = self._date.section, np.empty((periods - 1, len(self._mass)))
        sample = DatedSample(self._date, self._mass)
        by_row = influence_on(self._moments[name], sample, self._steady.numbers)
        later = section.by_state(by_row)
        for row in found:
            row[:], later = later, self._date.expect(later)
        return found

    def _news(self, key: str, periods: int) -> tuple[Array, Array]:
        """By how far ahead the change is: its effects on today's moments and tomorrow's mass."""
        steady, variations = self._steady, self._economy.trials.variations
        step = self._step * (abs(steady.inputs[key]) or 1)
        try:
            with trying():
                problem = variations.at({**steady.inputs, key: steady.inputs[key] + step})
        except OutOfReach:
            step = -step
            problem = variations.at({**steady.inputs, key: steady.inputs[key] + step})
        today, tomorrow = (
            np.zeros((periods, len(self._moments))),
            np.zeros((periods, len(self._mass))),
        )
        later, size, stationary = (
            self._ahead,
            0.0,
            np.array([x for x in self._ahead if x is not None]),
        )
        for s in range(periods):
            found = self._outcome(Date(problem, later, self._wanted))
            today[s], tomorrow[s], change = (
                (x - y) / step for x, y in zip(found, self._base, strict=True)
            )
            if not (reach := float(np.abs(change[0]).max() or np.abs(change).max())):
                break
            size = size or reach * abs(step)  # keep the change as large, however much it fades
            step, problem = size / reach, steady.solution.problem
            value, *lifetime = stationary + step * change
            later = Ahead(value, lifetime[0] if lifetime else None)
        return today, tomorrow

    def to_inputs(self, keys: Sequence[str], periods: int) -> dict[str, dict[str, Array]]:
        """By moment and key: (date of the moment, date of the change)."""
        expectations = {name: self._expectations(name, periods) for name in self._moments}
        found: dict[str, dict[str, Array]] = {name: {} for name in self._moments}
        for key in keys if found else ():
            today, tomorrow = self._news(key, periods)
            for at, name in enumerate(self._moments):
                found[name][key] = jacobian = np.vstack(
                    [today[:, at], expectations[name] @ tomorrow.T]
                )
                for t in range(1, periods):
                    jacobian[t, 1:] += jacobian[t - 1, :-1]
        return found

    def to_numbers(self, name: str) -> Mapping[str, float]:
        """A moment's slope in each name that it holds, at the same date."""
        moment, sample = self._moments[name], DatedSample(self._date, self._mass)
        numbers = {other: self._steady.numbers[other] for other in moment.numbers}
        base, slopes = value_of(moment, sample, numbers), {}
        for other, x in numbers.items():
            step = self._step * (abs(x) or 1)
            slopes[other] = (value_of(moment, sample, numbers | {other: x + step}) - base) / step
        return slopes
