"""A built model: its operator, and the translation of its arrays to and from users' terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpcli.config.config import Config
from mdpcli.engine.markov.diagnosis import diagnose
from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.taste import TasteShocks
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Data
from mdpcli.modelling.views import Primitives, Size
from mdpcli.problems.footprint import require_room, require_room_for_expected_values
from mdpcli.problems.regridding import from_result
from mdpcli.reading.arrays import as_numbers


@dataclass(frozen=True)
class Problem:
    config: Config
    primitives: Primitives
    operator: Operator

    @classmethod
    def build(cls, config: Config) -> "Problem":
        model = config.model
        with config.source.locating():
            if size := model.dimensions():
                require_room(config, size)
            for path in config.files:
                config.source.digest(path)
            with np.errstate(over="ignore", invalid="ignore"):
                primitives = model.build(config.algorithm.search == "full")
        plain = primitives.operator
        problem = cls(
            config,
            primitives,
            TasteShocks(plain, model.taste_shock) if model.taste_shock else plain,
        )
        if size is None or config.algorithm.form != "value":
            problem._require_room()
        return problem._pinned()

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
    def own_series(self) -> list[str]:
        """The names of the model's own series."""
        primitives = self.primitives
        values = {**self.space.mesh(), "action": primitives.actions.values, **primitives.components}
        return list(primitives.series({name: v.ravel()[:1] for name, v in values.items()}, 0))

    @cached_property
    def diagnosis(self) -> tuple[dict[str, Any], list[str]]:
        """A report on each discretised chain, and all warnings that need no solution."""
        chains, warnings = {}, [*self.config.source.warnings, *self.primitives.warnings]
        for axis in (*self.space.axes, *self.primitives.other_shocks):
            warnings += axis.warnings
            if axis.process:
                chains[axis.name], found = diagnose(axis)
                warnings += found
        return chains, warnings

    def value_in(self, given: Any, name: str) -> Array:
        """A user's value function, or one number for all states, as the operator takes it."""
        array = as_numbers(given, name)
        if array.shape == (self.space.size,):
            array = array.reshape(self.space.shape)
        if array.ndim and array.shape != self.space.shape:
            raise InputError(f"its shape is {array.shape}, but {self.shape_in_words()}", name)
        flat = self.primitives.sign * self.space.flatten(np.broadcast_to(array, self.space.shape))
        if not np.isfinite(flat).all():
            state = self.space.describe(int(np.isfinite(flat).argmin()))
            raise InputError(f"must be finite everywhere, but is not at {state}", name)
        return flat

    def value_out(self, flat: Array, lead: int = 0) -> Array:
        return self.space.unflatten(flat if self.primitives.sign > 0 else 0.0 - flat, lead)

    def shape_in_words(self) -> str:
        return f"the states are {self.space.shape}, for {', '.join(self.space.names)}"

    def series_at(self, states: Array, actions: Array, date: int) -> Mapping[str, Array]:
        """Every series but the axes themselves, at some pairs of a state and an action."""
        primitives, operator = self.primitives, self.operator.at_date(date)
        places = zip(self.space.axes, self.space.indices(states), strict=True)
        chosen = {"action": actions if self.is_continuous else primitives.actions.values[actions]}
        chosen |= {name: values[actions] for name, values in primitives.components.items()}
        own = primitives.series({axis.name: axis.values[at] for axis, at in places} | chosen, date)
        return {**chosen, "reward": primitives.sign * operator.rewards(states, actions), **own}
