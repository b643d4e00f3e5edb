"""The exact distribution under a solution: stationary, or at each date of a horizon."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.inequality import moments
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.problems.initial_state import first_state
from mdpcli.results.solution import Solution

_MOST_MASS_ON_AN_EDGE = 0.01
_BYTES_FOR_A_STATE = 300

Weighted = dict[str, tuple[Array, Array]]


def _moments(series: Weighted) -> dict[str, Any]:
    return {name: moments(values, weights) for name, (values, weights) in series.items()}


def _as_lists(records: list[Any]) -> Any:
    """A list of like mappings as one mapping of lists."""
    if not any(isinstance(record, Mapping) for record in records):
        return records
    keys = dict.fromkeys(key for record in records for key in record or ())
    return {key: _as_lists([(record or {}).get(key) for record in records]) for key in keys}


class Distribution:
    """`mass` is flat over states, after an axis of dates if there is a horizon."""

    def __init__(self, solution: Solution, settings: SimulateSettings) -> None:
        from mdpcli.engine.markov.long_run import long_run, step_forward

        if not solution.is_complete:
            raise InputError(
                "this solve was stopped before it reached date 0; finish it with --resume"
            )
        self._solution, self._space = solution, solution.problem.space
        self.horizon = solution.problem.config.model.horizon
        size = (_BYTES_FOR_A_STATE + 100.0 * (self.horizon or 0)) * self._space.size
        require_memory(size, "the distribution over states", "use smaller grids")
        state, self._start_warnings = first_state(solution.problem, settings)
        start, shocks = np.zeros(self._space.size), self._space.shocks
        start[state] = 1
        self._policies = [solution.policy_operator(date) for date in range(self.horizon or 1)]
        self.long_run = None if self.horizon else long_run(shocks, self._policies[0].lottery, start)
        if self.long_run:
            self.mass = self.long_run.mass
        else:
            masses = [start]
            for T_sigma in self._policies:
                masses.append(step_forward(shocks, T_sigma.lottery, masses[-1]))
                del T_sigma.lottery  # one date's at a time
            self.mass = np.array(masses)

    @property
    def shaped(self) -> Array:
        return self._space.unflatten(self.mass, self.mass.ndim - 1)

    @property
    def typical(self) -> Array:
        """Shaped by the axes alone: with a horizon, the average over its dates."""
        return np.asarray(self.shaped[:-1].mean(axis=0)) if self.horizon else self.shaped

    @property
    def name(self) -> str:
        return "by_date" if self.horizon else "stationary"

    @property
    def arrays(self) -> dict[str, Array]:
        arrays = {self.name: self.shaped}
        if self.long_run and len(self.long_run.weights) > 1:
            arrays["recurrent_class"] = self._space.unflatten(self.long_run.classes)
            arrays["class_distribution"] = self._space.unflatten(self.long_run.within_class)
            arrays["class_weights"] = self.long_run.weights
        return arrays

    def _marginals(self, mass: Array) -> Iterator[Array]:
        dimensions = range(len(self._space.axes))
        shaped = self._space.unflatten(mass)
        return (shaped.sum(axis=tuple(d for d in dimensions if d != axis)) for axis in dimensions)

    def _series(self, mass: Array, date: int) -> Weighted:
        """Every series' values where there is mass, and that mass."""
        found = {}
        for axis, marginal in zip(self._space.axes, self._marginals(mass), strict=True):
            held = marginal.nonzero()
            found[axis.name] = axis.values[held], marginal[held]
        choice = self._policies[date].choice
        if choice.ndim == 2:
            joint = mass[:, None] * choice
            states, actions = joint.nonzero()
            weights = joint[states, actions]
        else:
            (states,) = mass.nonzero()
            actions, weights = choice[states], mass[states]
        others = self._solution.problem.series_at(states, actions, date)
        return found | {name: (values, weights) for name, values in others.items()}

    @cached_property
    def moments(self) -> dict[str, Any]:
        """`stationary`; or `by_date`, with a list for each figure, and `all_dates` pooled."""
        if not self.horizon:
            return {"stationary": _moments(self._series(self.mass, 0))}
        dated = [self._series(self.mass[date], date) for date in range(self.horizon)]
        pooled = {
            name: (
                np.concatenate([d[name][0] for d in dated]),
                np.concatenate([d[name][1] for d in dated]),
            )
            for name in dated[0]
        }
        return {
            "by_date": _as_lists([_moments(series) for series in dated]),
            "all_dates": _moments(pooled),
        }

    @cached_property
    def warnings(self) -> list[str]:
        found = list(self._start_warnings)
        if self.long_run and (count := len(self.long_run.weights)) > 1:
            found.append(
                f"the chain has {count:,} recurrent classes, "
                "so where it settles depends on where it "
                "starts; `stationary` is the long-run distribution from `simulate.initial`"
            )
        dated = self.shaped[1:] if self.horizon else self.shaped[None]
        for dimension, axis in enumerate(self._space.axes, 1):
            for is_open, index, end, key in (
                (axis.open_below, 0, "bottom", "min"),
                (axis.open_above, -1, "top", "max"),
            ):
                if not is_open or len(axis.values) < 3:
                    continue
                edge = dated.take(index, dimension).reshape(len(dated), -1).sum(axis=1)
                if edge.max() > _MOST_MASS_ON_AN_EDGE:
                    which = (
                        f"mass at date {edge.argmax() + 1}" if self.horizon else "stationary mass"
                    )
                    found.append(
                        f"{edge.max():.1%} of the {which} is on the {end} grid point of "
                        f"{axis.name} "
                        f"({axis.label(index)}), so the grid cuts the answer off; "
                        f"move its `{key}` out"
                    )
        return found
