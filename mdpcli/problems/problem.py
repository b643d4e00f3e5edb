"""A built model: its operator, and the translation of its arrays to and from users' terms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpcli.config.config import Config
from mdpcli.engine.markov.diagnosis import diagnose
from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.dead_ends import avoiding
from mdpcli.engine.operators.taste import TasteShocks
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Data
from mdpcli.modelling.views import Primitives, Size, Weighted
from mdpcli.problems.footprint import require_room, require_room_for_expected_values, size_warnings
from mdpcli.problems.given_values import as_array
from mdpcli.problems.regridding import from_result
from mdpcli.reading.arrays import as_numbers
from mdpcli.reading.files import digesting_once


@dataclass(frozen=True)
class Problem:
    config: Config
    primitives: Primitives
    operator: Operator
    dead_at_the_end: Array | None = None  # by the terminal values

    @classmethod
    def build(cls, config: Config) -> "Problem":
        model = config.model
        with config.source.locating(), digesting_once():
            if size := model.dimensions():
                require_room(config, size)
            for path in config.files:
                config.source.digest(path)
            with np.errstate(over="ignore", invalid="ignore"):
                primitives = model.build(config.algorithm.search == "full")
        problem = cls(config, primitives, primitives.operator)._pinned()
        if size is None or config.algorithm.form != "value":
            problem._require_room()
        if model.dead_ends == "avoid":
            problem = problem._avoiding_dead_ends()
        if model.taste_shock:
            problem = replace(problem, operator=TasteShocks(problem.operator, model.taste_shock))
        return problem

    def _avoiding_dead_ends(self) -> "Problem":
        model = self.config.model
        with self.config.source.locating():
            terminal = self._flat(
                as_array(self.primitives, model, model.terminal, "model.terminal"), "model.terminal"
            )
            operator = avoiding(self.operator, model.horizon, terminal == -np.inf)
        problem = replace(self, operator=operator, dead_at_the_end=terminal == -np.inf)
        problem._require_room()
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem.build, (self.config,)

    def under(self, config: Config) -> "Problem":
        """With another config. It is built again only if the model or the search changes."""
        old = self.config
        if config.model is not old.model or config.algorithm.search != old.algorithm.search:
            return Problem.build(replace(config, source=replace(config.source, digests={})))
        problem = replace(self, config=config)
        problem._require_room()
        return problem._pinned()

    def _pinned(self) -> "Problem":
        """With values from a result folder held in the config, as that folder may be ours."""
        problem = self
        for name, key in (("model", "terminal"), ("algorithm", "initial")):
            section = getattr(self.config, name)
            if isinstance(given := getattr(section, key), Data):
                with self.config.source.locating():
                    value = from_result(self.space, given, f"{name}.{key}")
                if value is not None:
                    section = section.model_copy(
                        update={key: Data(array=np.ascontiguousarray(value))}
                    )
                    problem = replace(problem, config=replace(problem.config, **{name: section}))
        return problem

    def _require_room(self) -> None:
        config, operator = self.config, self.operator
        with config.source.locating():
            require_room(config, self.size)
            if config.algorithm.form == "expected_value" and operator.per_pair:
                require_room_for_expected_values(
                    self.space.size, operator.actions, config.model.horizon or 0
                )

    @property
    def space(self) -> Space:
        return self.primitives.space

    @property
    def size(self) -> Size:
        return self.config.model.dimensions() or Size(self.space.size, self.operator.actions)

    @property
    def is_continuous(self) -> bool:
        return self.config.model.is_continuous

    @property
    def choice_name(self) -> str:
        """The array of a solution that says in full what its policy does."""
        if self.config.model.taste_shock:
            return "choice_probabilities"
        return "action" if self.is_continuous else "policy"

    @property
    def is_averaged(self) -> bool:
        return self.config.output.average_iid

    @property
    def stored_space(self) -> Space:
        return self.space.without_draws if self.is_averaged else self.space

    def dead(self, date: int) -> Array | None:
        """Which states are dead ends, if any are at any date."""
        if self.operator.dead is None:
            return None
        return (
            self.dead_at_the_end
            if date == self.config.model.horizon
            else self.operator.at_date(date).dead
        )

    @property
    def own_series(self) -> list[str]:
        """The names of the model's own series."""
        first, primitives = np.zeros(1, int), self.primitives
        found = primitives.series_at([first] * len(self.space.axes), first, 0)
        return [name for name in found if name != "action" and name not in primitives.components]

    @cached_property
    def diagnosis(self) -> tuple[dict[str, Any], list[str]]:
        """A report on each discretised chain, and all warnings that need no solution."""
        chains, warnings = {}, [*self.config.source.warnings, *self.primitives.warnings]
        for axis in (*self.space.axes, *self.primitives.other_shocks):
            warnings += axis.warnings
            if axis.process:
                chains[axis.name], found = diagnose(axis)
                warnings += found
        return chains, warnings + size_warnings(self.config, self.size)

    def _flat(self, given: Any, name: str) -> Array:
        array = as_numbers(given, name)
        if array.shape == (self.space.size,):
            array = array.reshape(self.space.shape)
        if array.ndim and array.shape != self.space.shape:
            raise InputError(f"its shape is {array.shape}, but {self.shape_in_words()}", name)
        flat = self.primitives.sign * self.space.flatten(np.broadcast_to(array, self.space.shape))
        if name == "model.terminal" and (fixed := self.primitives.fixed_values):
            flat[list(fixed)] = list(fixed.values())
        return flat

    def value_in(self, given: Any, name: str, date: int = 0) -> Array:
        """A user's value function, or one number for all states, as the operator takes it."""
        flat = self.standing_in(self._flat(given, name), date)
        if not np.isfinite(flat).all():
            state = self.space.describe(int(np.isfinite(flat).argmin()))
            remedy = ", or let it mark dead ends with `dead_ends: avoid`" * (
                name == "model.terminal"
            )
            raise InputError(f"must be finite everywhere, but is not at {state}{remedy}", name)
        return flat

    def given_values(self) -> Array | None:
        """The terminal values of a model with a horizon; otherwise the start, if one is given."""
        model, initial = self.config.model, self.config.algorithm.initial
        given, key = (
            (model.terminal, "model.terminal") if model.horizon else (initial, "algorithm.initial")
        )
        if not model.horizon and initial == 0:
            return None
        with self.config.source.locating():
            return self.value_in(
                as_array(self.primitives, model, given, key), key, model.horizon or 0
            )

    def standing_in(self, flat: Array, date: int) -> Array:
        """With a living state's entry at each dead end, as the operator has it."""
        dead = self.dead(date)
        return flat if dead is None else flat[np.where(dead, dead.argmin(), np.arange(len(dead)))]

    def with_dead_ends(self, flat: Array, mark: float, date: int | None) -> Array:
        """On states or averaged over IID shocks, with a first axis of dates if `date` is None."""
        if self.operator.dead is None or not flat.size:
            return flat
        if date is None:
            return np.stack([self.with_dead_ends(array, mark, t) for t, array in enumerate(flat)])
        dead, marked = np.asarray(self.dead(date)), flat.copy()
        marked[
            dead if len(flat) == len(dead) else self.space.shocks.mean_over_draws(1.0 * dead) > 0
        ] = mark
        return marked

    def value_out(self, flat: Array, date: int | None = 0, space: Space | None = None) -> Array:
        """As users see it. It has a first axis of dates if `date` is None."""
        flat = self.with_dead_ends(flat, -np.inf, date)
        return (space or self.space).unflatten(
            flat if self.primitives.sign > 0 else 0.0 - flat, date is None
        )

    def stored_value(self, flat: Array) -> Array:
        """`value_out` for a solution's values, on the stored axes."""
        if self.is_averaged and flat.shape[-1] > self.stored_space.size:
            flat = self.space.shocks.mean_over_draws(flat).reshape(*flat.shape[:-1], -1)
        return self.value_out(flat, None if self.config.model.horizon else 0, self.stored_space)

    def shape_in_words(self) -> str:
        return f"the states are {self.space.shape}, for {', '.join(self.space.names)}"

    def series_at(self, states: Array, actions: Array, date: int) -> dict[str, Array]:
        """Every series, at some pairs of a state and an action."""
        indices = self.space.indices(states)
        axes = {
            axis.name: axis.values[at] for axis, at in zip(self.space.axes, indices, strict=True)
        }
        return axes | self._chosen_series(indices, states, actions, date)

    def _chosen_series(
        self, indices: list[Array], states: Array, actions: Array, date: int
    ) -> dict[str, Array]:
        primitives = self.primitives
        found = primitives.series_at(indices, actions, date)
        chosen = {name: found.pop(name) for name in ("action", *primitives.components)}
        reward = primitives.sign * self.operator.at_date(date).rewards(states, actions)
        return (
            chosen
            | {"reward": reward}
            | {n: np.broadcast_to(x, states.shape) for n, x in found.items()}
        )

    def weighted_series(self, states: Array, actions: Array, mass: Array, date: int) -> Weighted:
        """Every series but the axes: its values at some pairs, and the mass on each."""
        primitives = self.primitives
        found = primitives.tallied((states, actions), mass, date)
        if found is None:
            series = self._chosen_series(self.space.indices(states), states, actions, date)
            found = {name: (values, mass) for name, values in series.items()}
        if self.is_continuous:
            return found
        sums = np.bincount(actions, mass)
        held, parts = (
            np.flatnonzero(sums),
            {"action": primitives.actions.values, **primitives.components},
        )
        chosen = {name: (values[held], sums[held]) for name, values in parts.items()}
        return chosen | {name: series for name, series in found.items() if name not in parts}
