"""A built model: its operator, and the translation of its arrays to and from users' terms.

The engine's arrays are *flat*: they have one axis of states, hold rewards to be maximised, and are
finite everywhere. Users' arrays have an axis for each variable, hold costs if the model minimises,
and are infinite at dead ends.

A *dead end* is a state that `dead_ends: avoid` rules out. So that the engine sees only finite
numbers, each one copies the first living state, which is its *stand-in*.
"""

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
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.problems.bellman_equation import Equation, MayNeverEnd, equation_of
from mdpcli.problems.footprint import (
    naming_refine_in_refusals,
    require_room,
    require_room_for_expected_values,
    size_warnings,
)
from mdpcli.problems.given_values import as_array
from mdpcli.problems.regridding import from_result
from mdpcli.reading.arrays import as_numbers
from mdpcli.reading.files import hashing_each_file_once

_TERMINAL_KEY = "model.terminal"
_INITIAL_KEY = "algorithm.initial"


@dataclass(frozen=True)
class Problem:
    """A config together with all that is built from it in order to solve it."""

    config: Config
    primitives: Primitives  # what the model itself builds
    operator: Operator  # the rewards and the moves, which distributions and paths follow
    equation: Equation  # what is solved; in the plain case its T is that operator
    # Under `dead_ends: avoid`, whether each state is a dead end whatever actions it has: because
    # its terminal value is -inf, or because with a beta of 1 it cannot be sure to end.
    marked_dead: Array | None = None
    dead_end_warnings: tuple[str, ...] = ()

    # Building

    @classmethod
    def build(cls, config: Config) -> "Problem":
        """Build the config's model, checking at each stage that a solve would fit in memory."""
        model = config.model
        with config.source.errors_with_line_numbers(), hashing_each_file_once():
            size = model.dimensions()
            if size is not None:
                require_room(config, size)
            for path in config.files:
                config.source.digest(path)  # to record each file as it was when it was read
            with naming_refine_in_refusals(model), np.errstate(over="ignore", invalid="ignore"):
                primitives = model.build(config.algorithm.search == "full")

        problem = cls._plain(config, primitives)._with_stored_values_loaded()
        # A table's size, and the shape of another form's function, are known only by now.
        if size is None or config.algorithm.form != "value":
            problem._require_room()
        problem = problem._complete()
        # Either of these may change the shape of the expected value.
        if problem.operator.dead is not None or primitives.valuation is not None:
            problem._require_room()
        return problem

    def with_numbers(self, numbers: Mapping[str, float]) -> "Problem | None":
        """Return the problem at other values of some of the model's keys, which must be valid.

        Return None if the model has no quick way to that, and must be validated and built afresh.
        """
        if self.config.model.HAS_DERIVED_KEYS:
            return None
        model = self.config.model.model_copy(update=numbers)
        with np.errstate(over="ignore", invalid="ignore"):
            primitives = model.build_on(self.space, self.config.algorithm.search == "full")
        return self._plain(replace(self.config, model=model), primitives)._complete()

    def with_config(self, config: Config) -> "Problem":
        """Return the problem of another config. Only a new model or search is built again."""
        has_new_model = config.model is not self.config.model
        if has_new_model or config.algorithm.search != self.config.algorithm.search:
            source = replace(config.source, digests={})  # its files will be read again
            return Problem.build(replace(config, source=source))
        problem = replace(self, config=config)
        problem._require_room()
        problem._refuse_averaging_that_loses_the_policy()
        return problem._with_stored_values_loaded()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the config, from which the problem is built again."""
        return Problem.build, (self.config,)

    @classmethod
    def _plain(cls, config: Config, primitives: Primitives) -> "Problem":
        """Return the problem of the model's own operator, which `_complete` must then add to."""
        return cls(config, primitives, primitives.operator, Equation(primitives.operator))

    def _complete(self) -> "Problem":
        """Return the problem with what any model can have: dead ends, taste shocks, a criterion."""
        model = self.config.model
        with self.readable_errors():
            if model.dead_ends == "avoid":
                problem = self._with_dead_ends_avoided()
            else:
                problem = self._with_equation(marked_dead=None)
        problem._refuse_averaging_that_loses_the_policy()
        return problem

    def _refuse_averaging_that_loses_the_policy(self) -> None:
        """Refuse `output.average_iid` if a greedy step on the stored means need not be optimal."""
        if self.is_averaged and not self.equation.has_one_solution:
            with self.readable_errors():
                raise InputError(
                    "where the end can be put off, a mean does not give back a policy that ends; "
                    "delete this key",
                    "output.average_iid",
                )

    def _with_dead_ends_avoided(self) -> "Problem":
        model = self.config.model
        terminal = as_array(self.primitives, model, model.terminal, _TERMINAL_KEY)
        marked_dead = self._flatten_values(terminal, _TERMINAL_KEY) == -np.inf
        try:
            return self._with_equation(marked_dead)
        except MayNeverEnd:
            if not model.is_episodic:
                raise
        # Finding traps lists every state-action pair, so it waits until there may be some.
        return self._with_traps_avoided(marked_dead)

    def _with_traps_avoided(self, marked_dead: Array) -> "Problem":
        """Return the problem in which a state that cannot be sure to end is a dead end too."""
        from mdpcli.engine.algorithms.criteria.traps import find_traps  # which imports SciPy

        traps = find_traps(avoiding(self.primitives.operator, None, marked_dead))
        problem = self._with_equation(traps.dead)
        if traps.free_state is None:
            return problem
        warning = (
            f"from {self.space.describe(traps.free_state)} the process can go on for ever at no "
            "cost, but cannot be sure to end, so with a beta of 1 that is a dead end; if it is "
            "meant as an end, say so with `absorbing` in a table, or `ends` in formulas"
        )
        return replace(problem, dead_end_warnings=(warning,))

    def _with_equation(self, marked_dead: Array | None) -> "Problem":
        """Return the problem with its final operator and equation. None avoids no dead ends."""
        primitives = self.primitives
        operator = self._wrap(primitives.operator, marked_dead)
        valuation = operator
        if primitives.valuation is not None:
            valuation = self._wrap(primitives.valuation, marked_dead)
        equation = equation_of(self.config.model, valuation, primitives.min_ending_probability)
        return Problem(self.config, primitives, operator, equation, marked_dead)

    def _wrap(self, operator: Operator, marked_dead: Array | None) -> Operator:
        """Return the operator with dead ends avoided and taste shocks added, where they apply."""
        model = self.config.model
        if marked_dead is not None:
            operator = avoiding(operator, model.horizon, marked_dead)
        if model.taste_shock:
            operator = TasteShocks(operator, model.taste_shock)
        return operator

    def _with_stored_values_loaded(self) -> "Problem":
        """Return the problem with any values that come from a result folder held in its config.

        That folder may be the one that this solve is about to overwrite.
        """
        config = self.config
        terminal = self._load_stored_values(config.model.terminal, _TERMINAL_KEY)
        if terminal is not None:
            config = replace(config, model=config.model.model_copy(update={"terminal": terminal}))
        initial = self._load_stored_values(config.algorithm.initial, _INITIAL_KEY)
        if initial is not None:
            algorithm = config.algorithm.model_copy(update={"initial": initial})
            config = replace(config, algorithm=algorithm)
        return self if config is self.config else replace(self, config=config)

    def _load_stored_values(self, setting: object, key: str) -> Data | None:
        """Return the values of the result folder that a setting names, or None if it names none."""
        if not isinstance(setting, Data):
            return None
        with self.config.source.errors_with_line_numbers():
            value = from_result(self.space, setting, key)
        return None if value is None else Data(array=np.ascontiguousarray(value))

    def _require_room(self) -> None:
        """Refuse the problem if solving it would not fit in memory."""
        config = self.config
        T = self.equation.T
        with config.source.errors_with_line_numbers():
            require_room(config, self.size)
            if config.algorithm.form == "expected_value" and T.per_pair:
                dates = config.model.horizon or 0
                require_room_for_expected_values(self.space.size, T.actions, dates)

    # What the problem is like

    @property
    def space(self) -> Space:
        return self.primitives.space

    @property
    def stored_space(self) -> Space:
        """The axes of a solution's arrays, which lack the IID shocks if it averages over them."""
        return self.space.without_iid_shocks if self.is_averaged else self.space

    @property
    def size(self) -> Size:
        return self.config.model.dimensions() or Size(self.space.size, self.operator.actions)

    @property
    def is_continuous(self) -> bool:
        """Whether an action is any amount in a range, and not one of a finite set."""
        return self.config.model.is_continuous

    @property
    def is_averaged(self) -> bool:
        """Whether a solution stores only the values' means over the IID shocks."""
        return self.config.output.average_iid

    @property
    def choice_name(self) -> str:
        """The name of the array in a solution that says in full what its policy does."""
        if self.config.model.taste_shock:
            return "choice_probabilities"
        return "action" if self.is_continuous else "policy"

    def dead(self, date: int) -> Array | None:
        """Return whether each flat state is a dead end at this date; None if none ever is."""
        if self.operator.dead is None:
            return None
        if date == self.config.model.horizon:
            return self.marked_dead
        return self.operator.at_date(date).dead

    @cached_property
    def diagnosis(self) -> tuple[dict[str, Any], list[str]]:
        """A report on each discretised shock, by name, and all warnings that need no solution."""
        chains = {}
        warnings = [*self.config.source.warnings, *self.primitives.warnings]
        for axis in (*self.space.axes, *self.primitives.other_shocks):
            warnings += axis.warnings
            if axis.process:
                chains[axis.name], chain_warnings = diagnose(axis)
                warnings += chain_warnings
        warnings += self.dead_end_warnings
        warnings += size_warnings(self.config, self.size)
        return chains, warnings

    def shape_in_words(self) -> str:
        """Describe the shape that a user's array should have, for an error message."""
        return f"the states are {self.space.shape}, for {', '.join(self.space.names)}"

    # Solving

    @contextmanager
    def readable_errors(self) -> Iterator[None]:
        """Within the block, give each error its line in the config, and its states in words."""
        with (
            self.config.source.errors_with_line_numbers(),
            naming_refine_in_refusals(self.config.model),
        ):
            try:
                yield
            except StateError as error:
                raise error.with_state_names(self.space.describe) from None

    def job(self, start: Array | None, watcher: Watcher | None = None, **settings: Any) -> Job:
        """Return the job for an algorithm. `settings` override the config's `algorithm` section."""
        algorithm = self.config.algorithm
        if settings:
            algorithm = algorithm.model_copy(update=settings)
        job = algorithm.job(self.equation.T, start)
        return job._replace(watcher=watcher, criterion=self.equation.criterion)

    def policy_for_equation(self, T_sigma: PolicyOperator, date: int = 0) -> PolicyOperator:
        """Return a policy of `operator` as one of the equation's, with its discounts or utility."""
        T = self.equation.T
        if T is self.operator:
            return T_sigma
        return T.at_date(date).policy_operator(T_sigma.choice)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Return the flat value of following a policy of `operator` for ever."""
        with self.readable_errors():
            criterion = self.equation.criterion(self.equation.T, 0.0)
            return criterion.policy_value(self.policy_for_equation(T_sigma))

    # From users' arrays to flat ones

    def terminal_or_initial_values(self) -> Array | None:
        """Return the flat terminal values under a horizon, and otherwise the start, if any."""
        model = self.config.model
        if model.horizon:
            return self._read_values(model.terminal, _TERMINAL_KEY, model.horizon)
        if self.config.algorithm.initial == 0:
            return None
        return self._read_values(self.config.algorithm.initial, _INITIAL_KEY, date=0)

    def _read_values(self, setting: Any, key: str, date: int) -> Array:
        """Return the flat values that a setting gives as a number, an array or a formula."""
        with self.config.source.errors_with_line_numbers():
            values = as_array(self.primitives, self.config.model, setting, key)
            return self.values_for_engine(values, key, date)

    def values_for_engine(self, values: Any, name: str, date: int = 0) -> Array:
        """Check a user's value function, or one number for all states, and return it flat.

        `name` is the key or the argument that an error should blame.
        """
        flat = self.standing_in(self._flatten_values(values, name), date)
        is_finite = np.isfinite(flat)
        if not is_finite.all():
            first = int(is_finite.argmin())
            message = f"must be finite everywhere, but is not at {self.space.describe(first)}"
            if name == _TERMINAL_KEY and flat[first] == -np.inf:
                message += ", or let it mark dead ends with `dead_ends: avoid`"
            raise InputError(message, name)
        if self.config.model.recursive_utility and flat.min() <= 0:
            state = self.space.describe(int(flat.argmin()))
            raise InputError(f"must be above 0 under `epstein_zin`, but is not at {state}", name)
        return flat

    def _flatten_values(self, values: Any, name: str) -> Array:
        """Return a user's values in the engine's order and sign, checking only their shape."""
        space = self.space
        array = as_numbers(values, name)
        if array.shape == (space.size,):
            array = array.reshape(space.shape)
        if array.ndim > 0 and array.shape != space.shape:
            raise InputError(f"its shape is {array.shape}, but {self.shape_in_words()}", name)
        flat = self.primitives.sign * space.flatten(np.broadcast_to(array, space.shape))
        if name == _TERMINAL_KEY:
            for state, fixed_value in self.primitives.fixed_values.items():
                flat[state] = fixed_value
        return flat

    def standing_in(self, flat: Array, date: int) -> Array:
        """Return a flat array with the stand-in's entry at each dead end."""
        dead = self.dead(date)
        if dead is None:
            return flat
        first_living = dead.argmin()
        sources = np.where(dead, first_living, np.arange(len(dead)))
        return np.asarray(flat[sources])

    # From flat arrays to users' ones

    def with_dead_ends(self, flat: Array, mark: float, date: int | None) -> Array:
        """Return a flat array with `mark` at each dead end.

        If `date` is None, the array has a first axis of dates. If it is averaged over the IID
        shocks, an entry is marked when any draw that can happen makes it a dead end.
        """
        if self.operator.dead is None or flat.size == 0:
            return flat
        if date is None:
            return np.stack([self.with_dead_ends(row, mark, t) for t, row in enumerate(flat)])
        dead = np.asarray(self.dead(date))
        if len(flat) != len(dead):
            dead = self.space.shocks.mean_over_draws(dead.astype(float)) > 0
        marked = flat.copy()
        marked[dead] = mark
        return marked

    def values_for_user(
        self, flat: Array, date: int | None = 0, space: Space | None = None
    ) -> Array:
        """Return flat values as users see them, on the axes of `space`, or else the problem's.

        If `date` is None, they have a first axis of dates.
        """
        flat = self.with_dead_ends(flat, -np.inf, date)
        if self.primitives.sign < 0:
            flat = 0.0 - flat  # unlike `-flat`, this gives no negative zeros
        leading_axes = 1 if date is None else 0
        return (space or self.space).unflatten(flat, leading_axes)

    def stored_value(self, flat: Array) -> Array:
        """Return a solution's flat values, of every date, as they are stored."""
        has_every_draw = flat.shape[-1] > self.stored_space.size
        if self.is_averaged and has_every_draw:
            means = self.space.shocks.mean_over_draws(flat)
            flat = means.reshape(*flat.shape[:-1], -1)
        date = None if self.config.model.horizon else 0
        return self.values_for_user(flat, date, self.stored_space)
