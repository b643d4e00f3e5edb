"""A built model: its operator, and the translation of its arrays to and from users' terms."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpcli.config.config import Config
from mdpcli.engine.algorithms.criteria.discounted import PolicyValue
from mdpcli.engine.algorithms.job import Job, Watcher
from mdpcli.engine.markov.diagnosis import diagnose
from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.dead_ends import avoiding
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.taste import TasteShocks
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, StateError
from mdpcli.modelling.data import Data
from mdpcli.modelling.views import Primitives, Size
from mdpcli.problems.bellman_equation import Equation, NeedNotEnd, equation_of
from mdpcli.problems.footprint import require_room, require_room_for_expected_values, size_warnings
from mdpcli.problems.given_values import as_array
from mdpcli.problems.regridding import from_result
from mdpcli.reading.arrays import as_numbers
from mdpcli.reading.files import digesting_once


@dataclass(frozen=True)
class Problem:
    config: Config
    primitives: Primitives
    operator: Operator  # the rewards and the moves, which distributions and paths follow
    equation: Equation  # what is solved; in the plain case its T is that operator
    dead_at_the_end: Array | None = None  # by the terminal values, or as traps
    free_trap: int | None = None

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
        problem = cls(config, primitives, primitives.operator, Equation(primitives.operator))
        problem = problem._pinned()
        if size is None or config.algorithm.form != "value":
            problem._require_room()
        problem = problem._completed()
        if problem.operator.dead is not None or primitives.valuation:
            problem._require_room()
        return problem

    def with_numbers(self, numbers: Mapping[str, float]) -> "Problem | None":
        """At other valid values of some of the model's keys, if it has a quick way to that."""
        if self.config.model.HAS_DERIVED_KEYS:
            return None
        model = self.config.model.model_copy(update=numbers)
        with np.errstate(over="ignore", invalid="ignore"):
            primitives = model.build_on(self.space, self.config.algorithm.search == "full")
        config, operator = replace(self.config, model=model), primitives.operator
        return Problem(config, primitives, operator, Equation(operator))._completed()

    def _completed(self) -> "Problem":
        """With what any model can have: dead ends, taste shocks and a criterion."""
        problem, primitives, model = self, self.primitives, self.config.model
        with self.explaining():
            if model.dead_ends == "avoid":
                terminal = as_array(primitives, model, model.terminal, "model.terminal")
                dead = self._flat(terminal, "model.terminal") == -np.inf
                problem = replace(self, dead_at_the_end=dead)
            operator = problem._layered(primitives.operator)
            valued = problem._layered(primitives.valuation) if primitives.valuation else operator
            try:
                equation = equation_of(model, valued, primitives.least_ending)
            except NeedNotEnd:
                if problem.dead_at_the_end is None or not model.is_episodic:
                    raise
                from mdpcli.engine.algorithms.criteria.traps import find_traps

                traps = find_traps(avoiding(primitives.operator, None, problem.dead_at_the_end))
                problem = replace(problem, dead_at_the_end=traps.dead, free_trap=traps.free_state)
                operator = problem._layered(primitives.operator)
                equation = equation_of(model, operator, primitives.least_ending)
            if self.is_averaged and not equation.has_one_solution:
                raise InputError(
                    "where the end can be put off, a mean does not give back a policy that ends; "
                    "delete this key",
                    "output.average_iid",
                )
        return replace(problem, operator=operator, equation=equation)

    def _layered(self, operator: Operator) -> Operator:
        model = self.config.model
        if self.dead_at_the_end is not None:
            operator = avoiding(operator, model.horizon, self.dead_at_the_end)
        return TasteShocks(operator, model.taste_shock) if model.taste_shock else operator

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Gives errors their states in words, and their lines."""
        with self.config.source.locating():
            try:
                yield
            except StateError as error:
                raise error.described(self.space.describe) from None

    def job(self, start: Array | None, watcher: Watcher | None = None, **settings: Any) -> Job:
        """Under the config's algorithm settings, but for those given."""
        own = self.config.algorithm
        job = (own.model_copy(update=settings) if settings else own).job(self.equation.T, start)
        return job._replace(watcher=watcher, criterion=self.equation.criterion)

    def valued(self, T_sigma: PolicyOperator, date: int = 0) -> PolicyOperator:
        """A policy of `operator`, as one of the equation's."""
        T = self.equation.T
        return T_sigma if T is self.operator else T.at_date(date).policy_operator(T_sigma.choice)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Of following it for ever."""
        T, criterion, _ = self.equation
        with self.explaining():
            return criterion(T, 0.0).policy_value(self.valued(T_sigma))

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
        config, operator = self.config, self.equation.T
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

    @cached_property
    def diagnosis(self) -> tuple[dict[str, Any], list[str]]:
        """A report on each discretised chain, and all warnings that need no solution."""
        chains, warnings = {}, [*self.config.source.warnings, *self.primitives.warnings]
        for axis in (*self.space.axes, *self.primitives.other_shocks):
            warnings += axis.warnings
            if axis.process:
                chains[axis.name], found = diagnose(axis)
                warnings += found
        if self.free_trap is not None:
            warnings.append(
                f"from {self.space.describe(self.free_trap)} the process can go on for ever at no "
                "cost, but cannot be sure to end, so with a beta of 1 that is a dead end; if it is "
                "meant as an end, say so with `absorbing` in a table, or `ends` in formulas"
            )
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
        if self.config.model.recursive_utility and flat.min() <= 0:
            state = self.space.describe(int(flat.argmin()))
            raise InputError(f"must be above 0 under `epstein_zin`, but is not at {state}", name)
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
