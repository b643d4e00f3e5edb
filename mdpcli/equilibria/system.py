"""Reading an `equilibrium` section into a system of equations, or into a list of its mistakes.

- An unknown has a *key*, under which it is written, and a *name*, by which formulas call it. The
  key `model.beta` has the name `beta`.
- An *input* is a key of the model that the section sets, as an unknown or under `set`.
- A *series* is a quantity that varies across agents, such as `wealth`.
- A *moment* is a statistic of the population, such as `mean(wealth)`.
- A *shift* is `lag(x)`, `lead(x)` or `before(x)`, of a number.

A parsed formula is a `Node`, and its `uses` are the names in it. Parsing replaces each moment and
each shift by a name, which is its own text: the moment `mean(wealth)` has the name "mean(wealth)".
"""

from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from mdpcli.config.equilibrium_settings import EquilibriumSettings, TransitionSettings
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array
from mdpcli.equilibria.blocks import match_conditions, order_blocks
from mdpcli.errors import InputError, Mistake, suggest
from mdpcli.modelling.fields import to_name
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import policy_free_series
from mdpcli.problems.variations import look_up
from mdpcli.statistics.moment_formulas import (
    MomentFormulas,
    moment_series,
    series_known_at_a_state,
)


class Condition(NamedTuple):
    left: Node
    right: Node


class Subsystem(NamedTuple):
    """The names of some unknowns, and of as many conditions that determine them."""

    unknowns: list[str]
    conditions: list[str]


class System:
    """The parsed formulas of an `equilibrium` section. Raises `InputError` with all its mistakes.

    `steady` holds every unknown and condition. `moving` holds the unknowns that move along a
    transition, and the conditions that hold at each of its dates.
    """

    def __init__(self, settings: EquilibriumSettings, problem: Problem) -> None:
        self.settings = settings
        self._problem = problem
        self._mistakes: list[Mistake] = []

        self.key_of: dict[str, str] = {}  # the key of each unknown, by its name
        self.starts: dict[str, float] = {}  # the start of each unknown, by its name
        self.inputs: dict[str, Node] = {}  # the formula for each input, by its key
        self._read_unknowns()

        self._names = [*settings.parameters, *self.key_of, *settings.define]
        self._formulas = MomentFormulas(
            moment_series(problem), self._names, allowed_before=series_known_at_a_state(problem)
        )
        # `_formulas` adds to both of these dicts whenever it reads a formula.
        self.moments = self._formulas.moments
        self.shifts = self._formulas.shifts
        self.definitions = self._read_formulas("define", settings.define)
        self.conditions = self._read_conditions()
        self._read_inputs()
        self._check_counts("conditions", settings.unknowns, settings.conditions)

        self.steady = Subsystem(list(self.key_of), list(self.conditions))
        self.moving = self.steady
        self.paths: dict[str, Node | list[float]] = {}  # each moving parameter's path, by its name
        if settings.transition:
            self._read_transition(settings.transition)

        if not self._mistakes:
            self._check_every_unknown_is_determined()
        if self._mistakes:
            mistakes = problem.config.source.locate(self._mistakes)  # adds their line numbers
            raise InputError(sorted(mistakes, key=lambda mistake: mistake.line or 0))

    # What depends on what

    def bounds(self, unknown: str) -> tuple[float, float]:
        return self.settings.unknowns[self.key_of[unknown]].bounds

    def names_behind(self, *formulas: Node) -> set[str]:
        """Return every name that some formulas depend on, other than through solving the model."""
        names: set[str] = set()
        pending = [name for formula in formulas for name in formula.uses]
        while pending:
            name = pending.pop()
            if name not in names:
                names.add(name)
                pending += self._direct_dependencies(name)
        return names

    def moments_behind(self, *formulas: Node) -> list[str]:
        """Return the moments that some formulas depend on, in alphabetical order."""
        return sorted(self.names_behind(*formulas) & self.moments.keys())

    def needs_solving(self, conditions: Iterable[str]) -> bool:
        """Return whether the model must be solved before these conditions can be evaluated."""
        return any(self.moments_behind(*self.conditions[name]) for name in conditions)

    def blocks(self, subsystem: Subsystem) -> list[Subsystem]:
        """Split a subsystem into the smallest parts that can be solved one after another."""
        if not subsystem.unknowns:
            return []
        depends = self._dependence(subsystem)
        matched_conditions = match_conditions(depends)
        blocks = []
        for members in order_blocks(depends, matched_conditions):
            unknowns = [subsystem.unknowns[index] for index in members]
            conditions = [subsystem.conditions[index] for index in matched_conditions[members]]
            blocks.append(Subsystem(unknowns, conditions))
        return blocks

    def _direct_dependencies(self, name: str) -> frozenset[str]:
        if name in self.moments:
            return self.moments[name].numbers  # the names in it that are not series
        if name in self.shifts:
            shifted_name, _ = self.shifts[name]
            return frozenset([shifted_name])
        if name in self.definitions:
            return self.definitions[name].uses
        return frozenset()

    def _dependence(self, subsystem: Subsystem) -> Array:
        """Return whether each condition depends on each unknown, as (condition, unknown)."""
        # A condition that uses a moment also depends on whatever the model's inputs depend on.
        names_behind_model = self.names_behind(*self.inputs.values())
        depends = np.zeros((len(subsystem.conditions), len(subsystem.unknowns)), bool)
        for row, condition in enumerate(subsystem.conditions):
            names = self.names_behind(*self.conditions[condition])
            if self.needs_solving([condition]):
                names |= names_behind_model
            depends[row] = [unknown in names for unknown in subsystem.unknowns]
        return depends

    # Reading the section

    def _record_mistake(self, key: str, message: str) -> None:
        """Record a mistake under a key of the section. `__init__` raises them all at its end."""
        self._mistakes.append(Mistake(message, f"equilibrium.{key}"))

    @contextmanager
    def _recording_mistakes(self, key: str) -> Iterator[None]:
        """Record a `ValueError` as a mistake under a key, and go on after the `with` statement."""
        try:
            yield
        except ValueError as error:
            self._record_mistake(key, str(error))

    def _read_formulas(self, group: str, texts: Mapping[str, str]) -> dict[str, Node]:
        """Parse the formulas under one key of the section, leaving out any with mistakes."""
        formulas = {}
        for name, text in texts.items():
            with self._recording_mistakes(f"{group}.{name}"):
                formulas[name] = self._formulas.read(text)
        return formulas

    def _add_input(self, written_key: str, formula: Node) -> float | None:
        """Record that a formula sets a key of the model, and return the key's configured value."""
        key, value = look_up(self._problem.config, written_key)
        if np.ndim(value):
            raise ValueError("this key holds a list; name one that holds a number")
        if key in self.inputs:
            raise ValueError("this key is an unknown, or is set already; keep one")
        self.inputs[key] = formula
        return None if value is None else float(value)

    def _read_unknowns(self) -> None:
        settings = self.settings
        for key, unknown in settings.unknowns.items():
            name = key.split(".")[-1]
            value_in_model = None
            with self._recording_mistakes(f"unknowns.{key}"):
                name = to_name(name)
                if name in (*settings.parameters, *settings.define, *self.key_of):
                    raise ValueError(f"`{name}` is used twice in this section; rename one")
                is_key_of_model = "." in key
                if is_key_of_model:
                    # The formula for this input is just the unknown's name.
                    value_in_model = self._add_input(key, Node("name", value=name))
            self.key_of[name] = key
            self.starts[name] = unknown.starting_value(value_in_model)
        for name in settings.parameters.keys() & settings.define.keys():
            self._record_mistake(f"define.{name}", f"`{name}` is also in `parameters`; rename one")

    def _read_conditions(self) -> dict[str, Condition]:
        conditions = {}
        for name, formula in self._read_formulas("conditions", self.settings.conditions).items():
            if formula.op == "==":
                conditions[name] = Condition(*formula.args)
            else:
                self._record_mistake(f"conditions.{name}", "write one equation, as `left == right`")
        return conditions

    def _read_inputs(self) -> None:
        formulas = self._read_formulas("set", self.settings.set)
        # Only now that every formula has been read are all the moments known.
        cycle = self._find_cycle()
        if cycle:
            first_definition = next(name for name in cycle if name in self.definitions)
            self._record_mistake(
                f"define.{first_definition}",
                f"definitions go round in a cycle, {' -> '.join(cycle)}; "
                "make one an unknown, with a condition",
            )
        for key, formula in formulas.items():
            with self._recording_mistakes(f"set.{key}"):
                self._add_input(key, formula)
                if not cycle:
                    self._require_only_moments_of_shocks(formula)

    def _find_cycle(self) -> list[str]:
        """Return a cycle such as ["a", "b", "a"], where each name uses the next; [] if none."""
        names = (*self.definitions, *self.moments, *self.shifts)
        dependencies = {name: self._direct_dependencies(name) for name in names}
        try:
            TopologicalSorter(dependencies).prepare()  # called only to detect a cycle
        except CycleError as error:
            _, cycle = error.args
            return list(reversed(cycle))
        return []

    def _require_only_moments_of_shocks(self, formula: Node) -> None:
        """Raise if the formula for an input uses a moment that the agents' policy affects."""
        # This is None if the policy decides who exits, since it then affects every series.
        exogenous_series = policy_free_series(self._problem)
        for name in self.moments_behind(formula):
            moment = self.moments[name]
            reason = f"this is circular: {name} is known only once the model is solved"
            remedy = "put an unknown in its place, with a condition that they agree"
            if exogenous_series is None:
                raise ValueError(f"{reason}, as who ends depends on what they do; {remedy}")
            endogenous_series = moment.series - exogenous_series
            if moment.kind == "entrant_value" or endogenous_series:
                raise ValueError(f"{reason}; {remedy}")

    def _check_counts(self, key: str, unknowns: Sized, conditions: Sized) -> None:
        if len(unknowns) != len(conditions):
            counts = f"unknowns: {len(unknowns)}, conditions: {len(conditions)}"
            self._record_mistake(key, f"there must be a condition for each unknown ({counts})")

    def _check_every_unknown_is_determined(self) -> None:
        if not self.steady.unknowns:
            return
        matched_conditions = match_conditions(self._dependence(self.steady))
        for name, condition in zip(self.steady.unknowns, matched_conditions, strict=True):
            is_unmatched = condition < 0
            if is_unmatched:
                message = "no condition is left to settle this; use it in one, or under `set`"
                self._record_mistake(f"unknowns.{self.key_of[name]}", message)

    def _read_transition(self, transition: TransitionSettings) -> None:
        self._check_model_allows_transition()
        for name, path in transition.paths.items():
            with self._recording_mistakes(f"transition.paths.{name}"):
                self.paths[name] = self._read_path(name, path, transition.periods)

        # An unknown may be listed by its name or by its key.
        unknown_names = {name: name for name in self.key_of}
        unknown_names |= {key: name for name, key in self.key_of.items()}
        condition_names = {name: name for name in self.settings.conditions}
        self.moving = Subsystem(
            self._read_selection("unknowns", transition.unknowns, unknown_names),
            self._read_selection("conditions", transition.conditions, condition_names),
        )
        if transition.unknowns is not None or transition.conditions is not None:
            self._check_counts("transition", self.moving.unknowns, self.moving.conditions)

    def _check_model_allows_transition(self) -> None:
        problem = self._problem
        obstacles = []
        if problem.primitives.foresight is not None:
            obstacles.append("`expect`")
        if problem.operator.dead is not None:  # some states are dead ends
            obstacles.append("dead ends")
        elif not problem.equation.has_one_solution:
            obstacles.append("a beta of 1")
        for obstacle in obstacles:
            self._record_mistake(
                "transition", f"a model with {obstacle} cannot have one; delete either"
            )

    def _read_path(self, name: str, path: str | list[float], periods: int) -> Node | list[float]:
        """Check one parameter's path, and parse it if it is a formula."""
        parameters = self.settings.parameters
        if name not in parameters:
            remedy = suggest(name, parameters) if parameters else "add it there"
            raise ValueError(f"`{name}` is not in `equilibrium.parameters`; {remedy}")
        if isinstance(path, list):
            if len(path) > periods:
                raise ValueError(f"it has {len(path)} values, for {periods} periods")
            return path
        formulas = MomentFormulas(moment_series(self._problem), [*self._names, "t"])
        formula = formulas.read(path)
        if formulas.moments or formulas.shifts:
            raise ValueError("a path may use only `t` and names; `define` this part")
        return formula

    def _read_selection(
        self, key: str, words: list[str] | None, name_of: Mapping[str, str]
    ) -> list[str]:
        """Return the names that a list under `transition` selects, or all if there is no list.

        `words` is the list as written. `name_of` maps each accepted spelling to its name.
        """
        if words is None:
            words = list(name_of)
        for word in words:
            if word not in name_of:
                message = f"`{word}` is not among them; {suggest(word, name_of)}"
                self._record_mistake(f"transition.{key}", message)
        names = [name_of.get(word, word) for word in words]
        return list(dict.fromkeys(names))  # without duplicates, in order
