"""The path after news at date 0, by quasi-Newton steps on all its dates at once."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.algorithms.criteria.durations import Unending, durations_under
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.equilibria.dates import Ahead, Date, DatedSample, Wanted, require_same_states
from mdpcli.equilibria.economy import SAME_MOMENT, Economy, Steady, mean_series
from mdpcli.equilibria.jacobians import Linearised
from mdpcli.equilibria.system import Numbers, miss
from mdpcli.errors import InputError
from mdpcli.solving.trials import OutOfReach, trying
from mdpcli.statistics.distribution import Stationary
from mdpcli.statistics.moments import Undefined, value_of

_MARGIN = 10  # beyond `tol`, if one more pass gets there
_MOST_PASSES, _MOST_SETBACKS = 60, 6
_POOR = 0.1  # the share of a Newton step that is left after it
_BYTES_FOR_A_STATE = 100  # at each date


class Pass(NamedTuple):
    """The economy along one path of the unknowns."""

    x: Array  # (unknown, date)
    numbers: Numbers
    misses: Array  # (condition, date)
    samples: list[DatedSample]

    @property
    def worst(self) -> float:
        return float(np.abs(self.misses).max(initial=0))


class Attempt(NamedTuple):
    x: Array
    worst: float


class _Enough(Exception):
    pass


def paths_of(economy: Economy, first: Steady, periods: int) -> dict[str, Array]:
    """A list that is short keeps its last value."""
    found, system = {}, economy.system
    for name, path in system.paths.items():
        if isinstance(path, list):
            found[name] = np.pad(path, (0, periods - len(path)), "edge")
            continue
        given = {other: first.numbers[other] for other in path.uses - {"t"}}
        numbers = Numbers(system, given | {"t": np.arange(periods)}, lambda *_: None)
        found[name] = np.broadcast_to(1.0 * numbers.of(path), periods).copy()
        if not np.isfinite(found[name]).all():
            date = np.isfinite(found[name]).argmin()
            message = f"is {found[name][date]:g} at date {date}; mend it"
            raise InputError(message, f"equilibrium.transition.paths.{name}")
    return found


def _mass_of(steady: Steady) -> Array:
    assert isinstance(steady.distribution, Stationary)
    return steady.distribution.mass


class Transition:
    """From the population of `first`, to the values of `last`."""

    def __init__(
        self,
        economy: Economy,
        first: Steady,
        last: Steady,
        paths: Mapping[str, Array],
        periods: int,
    ) -> None:
        self.economy, self.first, self.last, self.periods = economy, first, last, periods
        self._system, self._paths, problem = economy.system, paths, last.solution.problem
        require_same_states(problem, first.solution.problem)
        rows = problem.space.size * (
            problem.operator.actions if problem.config.model.taste_shock else 1
        )
        size = periods * (
            _BYTES_FOR_A_STATE * rows + 80.0 * periods * len(self._system.moving) ** 2
        )
        require_memory(size, "this transition", "use fewer `periods`", "equilibrium.transition")
        moments = self._system.moments.values()
        self._wanted = Wanted({s for m in moments for s in m.series}, {m.kind for m in moments})
        self._end = Ahead(last.solution.flat_value, self._lifetimes())
        self._guesses = {name: np.full(periods, last.numbers[name]) for name in economy.early}
        self._series = mean_series(last)
        self.best: Attempt | None = None
        self._recorded: Pass | None = None
        self.passes = self._setbacks = 0
        self.obstacle = ""

    def _lifetimes(self) -> Array | None:
        if "lifetime" in self._wanted.kinds and self.last.distribution.lifetime < math.inf:
            T_sigma = self.last.solution.policy_operator().altered(beta=1.0)
            try:
                return durations_under(T_sigma, Evaluator(), np.zeros(T_sigma.shocks.post_states))
            except Unending:
                message = "`lifetime` needs the process to end from every state; leave it out"
                raise InputError(message, "equilibrium.transition") from None
        return None

    def _numbers(self, x: Array, moment: Callable[[str, Numbers], Any]) -> Numbers:
        """`x` may have more axes, before that of the dates."""

        def other(name: str, numbers: Numbers) -> Any:
            if name not in self._system.shifts:
                return moment(name, numbers)
            shifted, by = self._system.shifts[name]
            path = numbers[shifted] + np.zeros(self.periods)
            path = np.roll(path, -by, -1)
            path[..., -(by > 0)] = (self.last if by > 0 else self.first).numbers[shifted]
            return path

        moving = dict(zip(self._system.moving, x, strict=True))
        return Numbers(self._system, {**self.last.given, **self._paths, **moving}, other)

    def _samples(self, x: Array, wanted: Wanted) -> list[DatedSample]:
        before, variations = (
            self._numbers(x, lambda n, _: self._guesses[n]),
            self.economy.trials.variations,
        )
        inputs = {
            k: np.broadcast_to(before.of(f), self.periods) for k, f in self._system.inputs.items()
        }
        extremes = {int(pick(path)) for path in inputs.values() for pick in (np.argmin, np.argmax)}
        by_date = [
            {key: float(path[t]) for key, path in inputs.items()} for t in range(self.periods)
        ]
        dates, later = list[Date](), self._end
        with trying():
            for t in extremes:  # so that those between them need no validating
                variations.at(by_date[t])
        for values in reversed(by_date):
            with trying():
                problem = variations.at(values)
                dates.append(Date(problem, later, wanted))
            require_same_states(problem, self.last.solution.problem)
            later = dates[-1].ahead.pop()
        samples = [DatedSample(dates.pop(), _mass_of(self.first))]
        while dates:
            now = samples[-1]
            now.later = DatedSample(dates.pop(), now.date.forward(now.mass))
            samples.append(now.later)
        return samples

    def along(self, x: Array, series: Collection[str] = ()) -> Pass:
        """Its samples also hold the `series` named."""
        wanted = self._wanted._replace(series={*self._wanted.series, *series})
        for _ in range(4):
            samples = self._samples(x, wanted)
            numbers = self._numbers(x, partial(self._moment, samples))
            found = {name: numbers[name] for name in self._guesses}
            if all(
                np.abs(miss(found[n], g)).max() <= SAME_MOMENT for n, g in self._guesses.items()
            ):
                break
            self._guesses = found
        else:
            raise OutOfReach("the moments that `set` uses move with the keys that they help to set")
        misses: Array = np.zeros(x.shape)
        for row, (left, right) in enumerate(numbers.sides(self._system.holding)):
            misses[row] = miss(left, right)
        if not np.isfinite(misses).all():
            raise OutOfReach("a condition is NaN or infinite at some date")
        return Pass(x, numbers, misses, samples)

    def _moment(self, samples: list[DatedSample], name: str, numbers: Numbers) -> Array:
        moment = self._system.moments[name]
        paths = {other: np.broadcast_to(numbers[other], self.periods) for other in moment.numbers}
        try:
            dated = ({other: path[t] for other, path in paths.items()} for t in range(self.periods))
            return np.array(
                [value_of(moment, *given) for given in zip(samples, dated, strict=True)]
            )
        except Undefined as error:
            raise OutOfReach(f"{name} is undefined at some date: {error}") from None

    def _gaps(self, numbers: Numbers, shape: tuple[int, ...]) -> Array:
        sides = numbers.sides(self._system.holding)
        return np.concatenate([np.broadcast_to(left - right, shape) for left, right in sides], -1)

    def _linear_model(self) -> Callable[[Array], Array]:
        """The conditions' gaps, with moments to first order around the last stationary state."""
        system, last = self._system, self.last
        used = system.uses(*(side for name in system.holding for side in system.conditions[name]))
        names = sorted(used & system.moments.keys())
        keys = [key for key, x in system.inputs.items() if system.uses(x) & {*system.moving}]
        linear = Linearised(self.economy, last, self._end, _mass_of(last), names)
        jacobians, slopes = (
            linear.to_inputs(keys, self.periods),
            {n: linear.to_numbers(n) for n in names},
        )

        def gaps(x: Array) -> Array:
            before, zero = (
                self._numbers(x, lambda name, _: last.numbers[name]),
                np.zeros(self.periods),
            )
            moved = {key: before.of(system.inputs[key]) - last.inputs[key] + zero for key in keys}

            def moment(name: str, numbers: Numbers) -> Any:
                through_agents = sum(moved[key] @ J.T for key, J in jacobians[name].items())
                direct = sum(s * (numbers[n] - last.numbers[n]) for n, s in slopes[name].items())
                return last.numbers[name] + through_agents + direct

            return self._gaps(self._numbers(x, moment), x.shape[1:])

        return gaps

    def _inverse_jacobian(self, linear: Callable[[Array], Array], x: Array) -> Array:
        sizes = np.repeat(1e-7 * (np.abs(x).max(axis=1) + 1e-2), self.periods)
        nudged = (x.ravel() + np.diag(sizes)).reshape(-1, *x.shape).swapaxes(0, 1)
        jacobian = (linear(nudged) - linear(x)).T / sizes
        if not np.isfinite(jacobian).all():
            raise OutOfReach("the conditions have no finite slopes along the first guess")
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(jacobian)
            if np.abs(inverse).max() * np.abs(jacobian).max() < 1e10:
                return np.asarray(inverse)
        # As where a condition on a stock holds at date 0 whatever the prices.
        return np.asarray(np.linalg.pinv(jacobian, 1e-10))

    def _first_guess(self, x: Array) -> tuple[Array, Array]:
        """Newton's steps on the cheap model, in which only the agents are linear. Also the inverse
        Jacobian, which is taken again wherever the last one proves poor."""
        linear = self._linear_model()
        inverse, gaps = self._inverse_jacobian(linear, x), linear(x)
        for _ in range(_MOST_PASSES):
            step = (inverse @ gaps).reshape(x.shape)
            for damping in 0.5 ** np.arange(12):
                later = linear(tried := x - damping * step)
                if (left := np.linalg.norm(inverse @ later) / np.linalg.norm(step)) < 1:
                    break
            else:
                break
            x, gaps = tried, later
            if left > _POOR:
                inverse = self._inverse_jacobian(linear, x)
            elif np.abs(gaps).max() < self.economy.tol:
                break
        return x, inverse

    def _tried(self, x: Array) -> Array:
        """The gaps. Ends the search from within once it should."""
        self.passes, tol, before = self.passes + 1, self.economy.tol, self.best
        # The pass that is likely to be the last records every series, and so spares another.
        is_near = before is not None and before.worst < 1000 * tol
        self._recorded = None
        found = self.along(x, self._series if is_near else ())
        self._setbacks = 0 if not before or found.worst < 0.9 * before.worst else self._setbacks + 1
        gaps = self._gaps(found.numbers, (self.periods,)) if len(x) else np.zeros(0)
        if not before or found.worst < before.worst:
            self.best, self._recorded = Attempt(x, found.worst), found if is_near else None
        assert self.best
        self.economy.observe(f"the transition, pass {self.passes}", self.best.worst)
        is_done = self.best.worst <= tol / _MARGIN or (before and before.worst <= tol)
        if is_done or self._setbacks >= _MOST_SETBACKS or self.passes >= _MOST_PASSES:
            raise _Enough
        return gaps

    def recorded(self) -> Pass:
        """The best path, with every series."""
        assert self.best
        return self._recorded or self.along(self.best.x, self._series)

    def solve(self) -> None:
        """Leaves the `best` path, and any `obstacle` that it met."""
        from scipy.optimize import NoConvergence, broyden1

        start = np.array([[self.last.given[name]] for name in self._system.moving])
        x = start.reshape(-1, 1) + np.zeros(self.periods)
        with suppress(_Enough), np.errstate(all="ignore"):
            if not len(x):
                self._tried(x)
            guess, inverse = self._first_guess(x)
            for damping in 0.5 ** np.arange(8):
                origin = self.best.x if self.best else x + (2 * damping - 1).clip(0) * (guess - x)
                try:
                    broyden1(
                        lambda y: inverse @ self._tried(y.reshape(x.shape)),
                        origin.ravel(),
                        alpha=-damping,
                        line_search=None,
                        f_tol=0,
                        maxiter=_MOST_PASSES,
                    )
                except OutOfReach as error:
                    self.obstacle = str(error)
                except (NoConvergence, ValueError):  # its steps have shrunk to nothing
                    return
