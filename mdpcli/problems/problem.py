"""A built model: its operators, and the translation of its arrays to and from users' terms.

The engine's arrays are *flat*: they have one axis of states, hold rewards to be maximised, and are
finite everywhere. Users' arrays have an axis for each variable, hold costs if the model minimises,
and are infinite at dead ends.

A problem has two Bellman operators, which in most models are the same object:

- `operator` holds the rewards and the transition probabilities. Simulations follow it.
- `equation.T` is the one that is solved. It differs if the discount factor moves with the state or
  the action, or if preferences are recursive (Epstein-Zin or risk-sensitive).

`T_sigma` is the operator that follows one fixed policy.

A *dead end* is a state from which no policy can be sure always to have a feasible action. Dead
ends are allowed only under `dead_ends: avoid`. All other states are *living*. So that the engine
sees only finite numbers, each dead end copies the first living state, which is its *stand-in*.

A *draw* is one joint value of the IID shocks. Under `output.average_iid` a solution is *averaged*:
it stores only the mean of the value over the draws, and no policy.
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
from mdpcli.engine.formulas.expectations import ExpectationValues
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.markov.diagnosis import diagnose
from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.dead_ends import avoiding
from mdpcli.engine.operators.derived import policy_operator_of
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.taste import TasteShocksOnAll, TasteShocksOnOne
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
    primitives: Primitives  # the states, actions and operator, as the model itself builds them
    operator: Operator  # `primitives.operator`, with any dead ends avoided and taste shocks added
    equation: Equation  # the Bellman equation that is solved
    # Under `dead_ends: avoid`, whether each state is a dead end even if it has feasible actions.
    # Either its terminal value is -inf, or beta is 1 and no policy is sure to end from there.
    marked_dead: Array | None = None
    dead_end_warnings: tuple[str, ...] = ()

    # Building

    @classmethod
    def build(cls, config: Config) -> "Problem":
        """Build the config's model, checking at each stage that a solve would fit in memory."""
        model = config.model
        full_search = config.algorithm.search == "full"
        with config.source.errors_with_line_numbers(), hashing_each_file_once():
            size = model.dimensions()  # None if the size is not known until the model is built
            if size is not None:
                require_room(config, size)
            with (
                config.source.hashing(config.files),  # now, before the files can change
                naming_refine_in_refusals(model),
                np.errstate(over="ignore", invalid="ignore"),
            ):
                primitives = model.build(full_search)

        problem = cls._incomplete(config, primitives)._with_stored_values_loaded()
        # Only now do we know the size of a model that is read from a table. The same goes for the
        # shape of the expected values, which are stored if `algorithm.form` asks for them.
        if size is None or config.algorithm.form != "value":
            problem._require_room()
        problem = problem._complete()
        has_dead_ends = problem.operator.dead is not None
        solves_another_operator = primitives.valuation is not None
        # In both cases the equation has a new operator, whose expected values may take more room.
        if has_dead_ends or solves_another_operator:
            problem._require_room()
        return problem

    def with_numbers(self, numbers: Mapping[str, float]) -> "Problem | None":
        """Return the problem with some of the model's numbers changed, as in `{"beta": 0.9}`.

        The numbers are not validated, so they must be known to be valid. Return None if the model
        derives other things from its numbers during validation, which then cannot be skipped.
        """
        if self.config.model.HAS_DERIVED_KEYS:
            return None
        model = self.config.model.model_copy(update=numbers)
        full_search = self.config.algorithm.search == "full"
        with np.errstate(over="ignore", invalid="ignore"):
            primitives = model.build_on(self.space, full_search)
        config = replace(self.config, model=model)
        return self._incomplete(config, primitives)._complete()

    def with_config(self, config: Config) -> "Problem":
        """Return the problem of another config.

        It is built again only if the `model` section or `algorithm.search` has changed.
        """
        has_new_model = config.model is not self.config.model
        if has_new_model or config.algorithm.search != self.config.algorithm.search:
            source = replace(config.source, digests={})  # forget the hashes of files read earlier
            return Problem.build(replace(config, source=source))
        problem = replace(self, config=config)
        problem._require_room()
        problem._refuse_averaging_that_loses_the_policy()
        return problem._with_stored_values_loaded()

    def given(self, expectations: ExpectationValues) -> "Problem":
        """Return the problem in which each use of `expect` has the values that a solve found."""
        foresight = self.primitives.foresight
        if foresight is None:
            return self
        return self.with_program(foresight.program_given(expectations))

    def with_program(self, program: Program) -> "Problem":
        """Return the problem for a program from `primitives.foresight.program_given`."""
        foresight = self.primitives.foresight
        assert foresight is not None
        primitives = replace(foresight.build(program), foresight=replace(foresight, is_solved=True))
        if not self.deciding_expectations:  # so the operators stay as they are
            return replace(self, primitives=primitives)
        return self._incomplete(self.config, primitives)._complete()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the config, from which the problem is built again."""
        return Problem.build, (self.config,)

    @classmethod
    def _incomplete(cls, config: Config, primitives: Primitives) -> "Problem":
        """Return a problem with only the model's own operator. Call `_complete` on it next."""
        return cls(config, primitives, primitives.operator, Equation(primitives.operator))

    def _complete(self) -> "Problem":
        """Return the problem with its Bellman equation, and any dead ends and taste shocks."""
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
        if self.is_averaged and self.primitives.foresight is not None:
            with self.readable_errors():
                message = "`expect` needs the policy, which this leaves out; delete this key"
                raise InputError(message, "output.average_iid")
        if self.is_averaged and not self.equation.has_one_solution:
            with self.readable_errors():
                raise InputError(
                    "where the end can be put off, a mean does not give back a policy that ends; "
                    "delete this key",
                    "output.average_iid",
                )

    def _with_dead_ends_avoided(self) -> "Problem":
        """Return the complete problem under `dead_ends: avoid`."""
        model = self.config.model
        terminal = as_array(self.primitives, model, model.terminal, _TERMINAL_KEY)
        marked_dead = self._flatten_values(terminal, _TERMINAL_KEY) == -np.inf
        if not model.is_episodic:
            return self._with_equation(marked_dead)

        # An episodic model has a beta of 1 and no horizon, so it may have traps: states from which
        # no policy is sure to end. Finding them lists every state-action pair, so it is done
        # only if building the equation shows that the process may never end.
        try:
            problem = self._with_equation(marked_dead)
        except MayNeverEnd:
            problem = None
        if problem is None:
            problem = self._with_traps_avoided(marked_dead)
        return problem

    def _with_traps_avoided(self, marked_dead: Array) -> "Problem":
        """Return the problem in which each trap is a dead end, in addition to `marked_dead`."""
        from mdpcli.engine.algorithms.criteria.traps import find_traps  # which imports SciPy

        no_horizon = None
        traps = find_traps(avoiding(self.primitives.operator, no_horizon, marked_dead))
        problem = self._with_equation(marked_dead=traps.dead)
        if traps.free_state is None:  # there is no trap in which staying for ever costs nothing
            return problem
        warning = (
            f"from {self.space.describe(traps.free_state)} the process can go on for ever at no "
            "cost, but cannot be sure to end, so with a beta of 1 that is a dead end; if it is "
            "meant as an end, say so with `absorbing` in a table, or `ends` in formulas"
        )
        return replace(problem, dead_end_warnings=(warning,))

    def _with_equation(self, marked_dead: Array | None) -> "Problem":
        """Return the problem with its final operator and equation.

        If `marked_dead` is None, dead ends are not handled.
        """
        primitives = self.primitives
        operator = self._wrap(primitives.operator, marked_dead)
        # A model written in formulas builds a second operator, `valuation`, if it has a moving
        # discount or Epstein-Zin utility. The equation is then made from that second operator.
        if primitives.valuation is None:
            operator_to_solve = operator
        else:
            operator_to_solve = self._wrap(primitives.valuation, marked_dead)
        model = self.config.model
        equation = equation_of(model, operator_to_solve, primitives.min_ending_probability)
        return Problem(self.config, primitives, operator, equation, marked_dead)

    def _wrap(self, operator: Operator, marked_dead: Array | None) -> Operator:
        """Return the operator with dead ends avoided and taste shocks added, where they apply."""
        model = self.config.model
        if marked_dead is not None:
            operator = avoiding(operator, model.horizon, marked_dead)
        if model.taste_action is not None:
            return TasteShocksOnOne(operator, model.taste_scale, model.taste_action)
        if model.taste_scale:
            return TasteShocksOnAll(operator, model.taste_scale)
        return operator

    def _with_stored_values_loaded(self) -> "Problem":
        """Return the problem with each result folder in its config replaced by the folder's values.

        `model.terminal` and `algorithm.initial` may each name such a folder. It is read now,
        because it may be the very folder that this solve is about to overwrite.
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
        """Return the values in the result folder that a setting names. Otherwise return None."""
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
            has_expected_value_for_each_state_and_action = T.per_pair
            form = config.algorithm.form
            if form == "expected_value" and has_expected_value_for_each_state_and_action:
                date_count = config.model.horizon or 0
                require_room_for_expected_values(self.space.size, T.actions, date_count)

    # What the problem is like

    @property
    def space(self) -> Space:
        """The states, as a product of axes."""
        return self.primitives.space

    @property
    def stored_space(self) -> Space:
        """The axes of a solution's arrays. An averaged solution has none for the IID shocks."""
        return self.space.without_iid_shocks if self.is_averaged else self.space

    @property
    def size(self) -> Size:
        """The counts from which the memory for a solve is estimated."""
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
    def deciding_expectations(self) -> tuple[str, ...]:
        """The uses of `expect` on which decisions depend, each as it is written."""
        foresight = self.primitives.foresight
        return () if foresight is None else foresight.expectations.deciding

    def refuse_deciding_expectations(self, consequence: str) -> None:
        """Raise `InputError` if decisions depend on `expect`. `consequence` follows a "so"."""
        foresight = self.primitives.foresight
        if foresight is not None and self.deciding_expectations:
            name = self.deciding_expectations[0]
            with self.readable_errors():
                message = f"decisions depend on `{name}`, so {consequence}"
                raise InputError(message, f"model.{foresight.expectations.keys[name]}")

    @property
    def choice_name(self) -> str:
        """The name of the solution's array from which its policy can be followed exactly.

        `policy` holds one action's index at each state. That is not enough under taste shocks,
        where the action is random, or for a continuous choice, which may lie between grid points.
        Some models need further arrays beside it, which `stored_choice` adds.
        """
        if self.config.model.taste_scale:
            return "choice_probabilities"
        return "action" if self.primitives.chooses_one_amount else "policy"

    def dead_end_mask(self, date: int) -> Array | None:
        """Return whether each flat state is a dead end at a date, or None if the model has none."""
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
            if axis.process:  # the axis was discretised from a continuous process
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
        """Make the errors that are raised within the `with` block fit for the user to read.

        Each gets its line number in the config. A state's index becomes words, such as "stock 3".
        A refusal for lack of memory names the setting `refine` if that is a cause.
        """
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
        """Return the operator that follows the same policy as `T_sigma`, but in `equation.T`.

        `T_sigma` comes from `self.operator`, so it lacks any moving discount or recursive utility.
        """
        T = self.equation.T
        if T is self.operator:
            return T_sigma
        return policy_operator_of(T.at_date(date), T_sigma.choice, T_sigma.kind)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Return the flat value of following a policy for ever. `T_sigma` is from `operator`."""
        tolerance = 0.0  # a criterion takes the tolerance of its solve, but there is no solve here
        with self.readable_errors():
            criterion = self.equation.criterion(self.equation.T, tolerance)
            return criterion.policy_value(self.policy_for_equation(T_sigma))

    # From users' arrays to flat ones

    def terminal_or_initial_values(self) -> Array | None:
        """Return the flat terminal values if there is a horizon, and else the starting guess.

        Return None if the guess is left at its default of 0, so that the algorithm may choose it.
        """
        model = self.config.model
        if model.horizon:
            return self._read_values(model.terminal, _TERMINAL_KEY, date=model.horizon)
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
            bad_state = int(is_finite.argmin())
            message = f"must be finite everywhere, but is not at {self.space.describe(bad_state)}"
            if name == _TERMINAL_KEY and flat[bad_state] == -np.inf:
                message += "; to make such states dead ends, set `dead_ends: avoid`"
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
        at_every_state = np.broadcast_to(array, space.shape)
        flat = self.primitives.sign * space.flatten(at_every_state)  # the sign is -1 for costs
        if name == _TERMINAL_KEY:
            # The model itself fixes some states' values at the horizon, whatever `terminal` says.
            for state, fixed_value in self.primitives.fixed_values.items():
                flat[state] = fixed_value
        return flat

    def standing_in(self, flat: Array, date: int) -> Array:
        """Return a flat array in which each dead end has the entry of the first living state."""
        dead = self.dead_end_mask(date)
        if dead is None:
            return flat
        first_living = dead.argmin()
        state_to_copy = np.where(dead, first_living, np.arange(len(dead)))
        return np.asarray(flat[state_to_copy])

    # From flat arrays to users' ones

    def with_dead_ends(self, flat: Array, mark: float, date: int | None) -> Array:
        """Return a flat array with `mark` at each dead end.

        If `date` is None, the array has a first axis of dates. If the array is averaged, an entry
        is marked when its state is a dead end under any draw that has a positive probability.
        """
        if self.operator.dead is None or flat.size == 0:
            return flat
        if date is None:
            return np.stack([self.with_dead_ends(row, mark, t) for t, row in enumerate(flat)])
        dead = np.asarray(self.dead_end_mask(date))
        is_array_averaged = len(flat) != len(dead)  # `dead` has an entry for every draw
        if is_array_averaged:
            probability_of_dead_end = self.space.shocks.mean_over_draws(dead.astype(float))
            dead = probability_of_dead_end > 0
        marked = flat.copy()
        marked[dead] = mark
        return marked

    def values_for_user(
        self, flat: Array, date: int | None = 0, space: Space | None = None
    ) -> Array:
        """Return flat values as users see them: shaped by the axes, and infinite at dead ends.

        `space` gives the axes, and defaults to the problem's own. If `date` is None, both `flat`
        and the result have a first axis of dates.
        """
        flat = self.with_dead_ends(flat, -np.inf, date)
        if self.primitives.sign < 0:  # users see costs
            flat = 0.0 - flat  # unlike `-flat`, this gives no negative zeros
        leading_axis_count = 1 if date is None else 0
        return (space or self.space).unflatten(flat, leading_axis_count)

    def stored_value(self, flat: Array) -> Array:
        """Return the array `value` of `solution.npz`, given the flat values of all dates.

        For an averaged solution, `flat` may hold every draw, or may hold the means already.
        """
        has_every_draw = flat.shape[-1] > self.stored_space.size
        if self.is_averaged and has_every_draw:
            means = self.space.shocks.mean_over_draws(flat)
            flat = means.reshape(*flat.shape[:-1], -1)
        date = None if self.config.model.horizon else 0  # None stands for all dates
        return self.values_for_user(flat, date, self.stored_space)
