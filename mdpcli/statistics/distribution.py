"""The exact distribution under a solution: stationary, or at each date of a horizon."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.inequality import moments
from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.policy import pairs_taken
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.modelling.views import Weighted
from mdpcli.problems.initial_state import Start, start_of
from mdpcli.problems.series import weighted_series
from mdpcli.results.solution import Solution

_MOST_MASS_ON_AN_EDGE = 0.01
_BYTES_FOR_A_STATE = 300


def _moments(series: Weighted) -> dict[str, Any]:
    return {name: moments(values, weights) for name, (values, weights) in series.items()}


def _as_lists(records: list[Any]) -> Any:
    """A list of like mappings as one mapping of lists."""
    if not any(isinstance(record, Mapping) for record in records):
        return records
    keys = dict.fromkeys(key for record in records for key in record or ())
    found = {key: _as_lists([(record or {}).get(key) for record in records]) for key in keys}
    if "shares" in found:  # a label that nobody has at some date has a share of zero there
        dated = found["shares"].items()
        found["shares"] = {
            k: [r and (s or 0.0) for s, r in zip(v, records, strict=True)] for k, v in dated
        }
    return found


def _marginals(space: Space, mass: Array) -> dict[str, Array]:
    return {name: np.einsum("ijk->j", space.along(name, mass)) for name in space.names}


class Distribution(ABC):
    name: str  # of its main array
    when: str  # in words

    def __init__(self, solution: Solution, start: Start) -> None:
        self._solution, self._problem, self.start = solution, solution.problem, start
        self._space, self._shocks = self._problem.space, self._problem.space.shocks

    shaped: Array  # as stored
    marginals: dict[str, Array]  # along each axis; under a horizon, over all its dates
    arrays: dict[str, Array]
    report: dict[str, Any]  # the moments, and whatever else `simulation.json` says of it
    warnings: list[str]
    lifetime: float  # an entrant's expected number of periods

    @abstractmethod
    def occupied(self) -> Iterator[tuple[Array, Array]]:
        """For each date at which anyone decides: states that hold all the mass, and theirs."""

    def _series(
        self, marginals: Mapping[str, Array], pairs: tuple[Array, Array, Array], date: int
    ) -> Weighted:
        """Every series' values where there is mass, and that mass."""
        found = {
            name: (self._space[name].values[mass > 0], mass[mass > 0])
            for name, mass in marginals.items()
        }
        return found | weighted_series(self._problem, *pairs, date)

    def edge_warnings(
        self, dated: list[dict[str, Array]], which: Callable[[int], str]
    ) -> list[str]:
        found = []
        for axis in (axis for axis in self._space.axes if len(axis.values) >= 3):
            for is_open, index, end, key in (
                (axis.open_below, 0, "bottom", "min"),
                (axis.open_above, -1, "top", "max"),
            ):
                edge = np.array([m[axis.name][index] for m in dated] if is_open else 0)
                if edge.max() > _MOST_MASS_ON_AN_EDGE:
                    found.append(
                        f"{edge.max():.1%} of the {which(int(edge.argmax()))} is on the {end} grid "
                        f"point of {axis.name} ({axis.label(index)}), so the grid cuts the answer "
                        f"off; move its `{key}` out, or say `bounded: true` if that is a real limit"
                    )
        return found


class Stationary(Distribution):
    """Where the process can end, each who does is replaced by an entrant from the start."""

    name, when = "stationary", "stationary distribution"

    def __init__(self, solution: Solution, start: Start, guess: Array | None = None) -> None:
        from mdpcli.engine.markov.long_run import long_run, long_run_by_steps

        super().__init__(solution, start)
        require_memory(
            _BYTES_FOR_A_STATE * self._space.size,
            "the distribution over states",
            "use smaller grids",
        )
        T_sigma, may_end = solution.policy_operator(), self._problem.operator.may_end
        self._choice, first = (
            T_sigma.choice,
            np.bincount(start.states, start.mass, self._space.size),
        )
        if T_sigma.is_listable:
            self._long_run = long_run(self._shocks, T_sigma.lottery, first, may_end, guess=guess)
        else:
            self._long_run = long_run_by_steps(self._shocks, T_sigma.push, first, may_end)
        self.mass, self.lifetime = self._long_run.mass, self._long_run.lifetime
        self.shaped, self.marginals = self._stored(self.mass), _marginals(self._space, self.mass)

    def occupied(self) -> Iterator[tuple[Array, Array]]:
        (states,) = self.mass.nonzero()
        yield states, self.mass[states]

    def _stored(self, flat: Array, merge: Callable[..., Array] = np.sum) -> Array:
        if self._problem.is_averaged:
            flat = merge(
                flat.reshape(-1, len(self._shocks.draws), self._shocks.points), axis=1
            ).ravel()
        return self._problem.stored_space.unflatten(flat)

    @cached_property
    def arrays(self) -> dict[str, Array]:  # type: ignore[override]
        _, classes, within_class, weights, _ = self._long_run
        arrays = {self.name: self.shaped}
        if len(weights) > 1:
            arrays["recurrent_class"] = self._stored(classes, np.max)
            arrays |= {"class_distribution": self._stored(within_class), "class_weights": weights}
        return arrays

    @cached_property
    def report(self) -> dict[str, Any]:  # type: ignore[override]
        (states,) = self.mass.nonzero()
        pairs = pairs_taken(states, self._choice[states], self.mass[states])
        found: dict[str, Any] = {"stationary": _moments(self._series(self.marginals, pairs, 0))}
        found["recurrent_classes"] = len(self._long_run.weights)
        return found | (
            {"lifetime": self._long_run.lifetime} if self._problem.operator.may_end else {}
        )

    @cached_property
    def warnings(self) -> list[str]:  # type: ignore[override]
        found = list(self.start.warnings)
        if self._problem.operator.may_end and self._long_run.lifetime == np.inf:
            found.append(
                "some entrants never end, so the expected lifetime is infinite, and in the long "
                "run they are the whole population"
            )
        if (count := len(self._long_run.weights)) > 1:
            found.append(
                f"the chain has {count:,} recurrent classes, so where it settles depends on where "
                "it starts; `stationary` is the long-run distribution from `simulate.initial`"
            )
        return found + self.edge_warnings([self.marginals], lambda _: "stationary mass")


class ByDate(Distribution):
    """Among those who are still there at each date. Only the states with mass are visited."""

    name, when = "by_date", "distribution, over all dates"

    def __init__(self, solution: Solution, start: Start, with_moments: bool) -> None:
        super().__init__(solution, start)
        problem, shocks, horizon = (
            self._problem,
            self._shocks,
            self._problem.config.model.horizon or 0,
        )
        size = _BYTES_FOR_A_STATE * self._space.size + 100.0 * horizon * problem.stored_space.size
        require_memory(size, "the distribution over states", "use smaller grids")
        states, mass = start.states, start.mass
        undrawn = [np.bincount(shocks.post_state_of(states), mass, shocks.post_states)]
        self._by_date, self._weighted = [start.marginals], list[Weighted]()
        for date in range(horizon):
            if not len(states):
                undrawn.append(undrawn[-1])
                self._by_date.append(self._by_date[-1])
                continue
            pairs = pairs_taken(states, solution.choice_at(date, states), mass)
            if with_moments:
                self._weighted.append(self._series(self._by_date[-1], pairs, date))
            undrawn.append(shocks.push(problem.operator.at_date(date).push(*pairs)))
            self._by_date.append(self._before_draws(undrawn[-1]))
            states, mass = shocks.states_with_mass(undrawn[-1])
        self._undrawn = np.array(undrawn)
        self.surviving = (
            self._undrawn.sum(axis=1) if problem.operator.may_end else np.ones(horizon + 1)
        )
        self.lifetime = float(self.surviving[:-1].sum())
        self._scale = 1 / np.where(self.surviving > 0, self.surviving, 1)
        pooled = {
            name: sum(dated[name] for dated in self._by_date[:-1]) for name in self._space.names
        }
        self.marginals = {name: mass / self.surviving[:-1].sum() for name, mass in pooled.items()}

    def occupied(self) -> Iterator[tuple[Array, Array]]:
        yield self.start.states, self.start.mass
        yield from (self._shocks.states_with_mass(m) for m in self._undrawn[1:-1] if m.any())

    def _before_draws(self, mass: Array) -> dict[str, Array]:
        found, total = _marginals(self._space.without_draws, mass), mass.sum()
        return {
            a.name: found[a.name] if a.probs is None else total * a.probs for a in self._space.axes
        }

    @cached_property
    def shaped(self) -> Array:  # type: ignore[override]
        mass = self._undrawn * self._scale[:, None]
        if not self._problem.is_averaged:
            mass = self._shocks.over_draws(mass.ravel()).reshape(len(mass), -1)
            mass[0] = np.bincount(self.start.states, self.start.mass, self._space.size)
        return self._problem.stored_space.unflatten(mass, 1)

    @cached_property
    def arrays(self) -> dict[str, Array]:  # type: ignore[override]
        return {self.name: self.shaped} | (
            {"surviving": self.surviving} if self._problem.operator.may_end else {}
        )

    @cached_property
    def report(self) -> dict[str, Any]:  # type: ignore[override]
        dated, horizon = self._weighted, len(self.surviving) - 1
        pooled = {
            name: (
                np.concatenate([d[name][0] for d in dated]),
                np.concatenate([d[name][1] for d in dated]),
            )
            for name in dated[0]
        }
        by_date: list[Any] = [_moments(series) for series in dated] + [None] * (
            horizon - len(dated)
        )
        found = {
            "by_date": _as_lists(by_date),
            "all_dates": _moments(pooled),
            "recurrent_classes": None,
        }
        if self._problem.operator.may_end:
            found |= {
                "surviving": self.surviving.tolist(),
                "lifetime": self.lifetime,
            }
        return found

    @cached_property
    def warnings(self) -> list[str]:  # type: ignore[override]
        later = zip(self._by_date[1:], self._scale[1:], strict=True)
        shares = [{name: scale * mass for name, mass in dated.items()} for dated, scale in later]
        return self.start.warnings + self.edge_warnings(shares, lambda k: f"mass at date {k + 1}")


def distribution_of(
    solution: Solution, settings: SimulateSettings, with_moments: bool = True
) -> Distribution:
    if not solution.is_complete:
        raise InputError("this solve was stopped before it reached date 0; finish it with --resume")
    start = start_of(solution.problem, settings)
    if solution.problem.config.model.horizon:
        return ByDate(solution, start, with_moments)
    return Stationary(solution, start)
