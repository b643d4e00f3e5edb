"""An `equilibrium` section as a system of equations, or as a list of mistakes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from mdpcli.config.equilibrium_settings import EquilibriumSettings, TransitionSettings
from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.parser import Node
from mdpcli.errors import InputError, Mistake, suggest
from mdpcli.modelling.fields import to_name
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import series_of_shocks
from mdpcli.problems.variations import look_up
from mdpcli.statistics.moment_formulas import MomentFormulas, series_of


class Numbers(dict[str, Any]):
    """Every name's value, worked out when first asked for: a number, or an array by date.

    `other` gives moments, lags and leads.
    """

    def __init__(
        self, system: "System", given: Mapping[str, Any], other: Callable[[str, "Numbers"], Any]
    ) -> None:
        super().__init__(given)
        self._system, self._other = system, other

    def __missing__(self, name: str) -> Any:
        node = self._system.definitions.get(name)
        self[name] = found = self.of(node) if node else self._other(name, self)
        return found

    def of(self, node: Node) -> Any:
        if node.op == "name":
            return self[node.value]
        (found,) = compute([node], {}, lambda leaf, _: Value.given(self[leaf.value]), ())
        return found.number if found.number.ndim else float(found.number)

    def sides(self, conditions: Iterable[str]) -> list[tuple[Any, Any]]:
        pairs = (self._system.conditions[name] for name in conditions)
        return [(self.of(left), self.of(right)) for left, right in pairs]


def miss(left: Any, right: Any) -> Any:
    """What `tol` is on, with its sign."""
    return (left - right) / np.maximum(1, np.maximum(np.abs(left), np.abs(right)))


class System:
    """Unknowns go by the names that formulas call them."""

    def __init__(self, settings: EquilibriumSettings, problem: Problem) -> None:
        self.settings, self._problem, self._mistakes = settings, problem, list[Mistake]()
        self.written: dict[str, str] = {}  # each unknown's key under `unknowns`
        self.starts: dict[str, float] = {}
        self.inputs: dict[str, Node] = {}  # the model's keys that are set, and their formulas
        self._read_unknowns()
        names = [*settings.parameters, *self.written, *settings.define]
        self._formulas = formulas = MomentFormulas(series_of(problem), names)
        self.moments, self.shifts = formulas.moments, formulas.shifts
        self.definitions = dict(self._read("define", settings.define))
        self.conditions = dict(self._read_conditions())
        setting = dict(self._read("set", settings.set))
        is_ordered = self._check_order()
        self._read_inputs(setting, is_ordered)
        self._check_counts("conditions", settings.unknowns, settings.conditions)
        self.paths: dict[str, Node | list[float]] = {}
        self.moving, self.holding = list(self.written), list(self.conditions)
        if settings.transition:
            self._read_transition(settings.transition, names)
        if not self._mistakes:
            self.blocks(list(self.written), list(self.conditions))
        if self._mistakes:
            found = problem.config.source.located(self._mistakes)
            raise InputError(sorted(found, key=lambda mistake: mistake.line or 0))

    def _refuse(self, key: str, message: str) -> None:
        self._mistakes.append(Mistake(message, f"equilibrium.{key}"))

    @contextmanager
    def _at(self, key: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._refuse(key, str(error))

    def _read(self, group: str, texts: Mapping[str, str]) -> Iterator[tuple[str, Node]]:
        for name, text in texts.items():
            with self._at(f"{group}.{name}"):
                yield name, self._formulas.read(text)

    def _number_key(self, written: str) -> tuple[str, float | None]:
        key, value = look_up(self._problem.config, written)
        if np.ndim(value):
            raise ValueError("this key holds a list; name one that holds a number")
        if key in self.inputs:
            raise ValueError("this key is an unknown, or is set already; keep one")
        return key, value

    def _read_unknowns(self) -> None:
        settings = self.settings
        for written, unknown in settings.unknowns.items():
            name, value = written.rpartition(".")[2], None
            with self._at(f"unknowns.{written}"):
                name = to_name(name)
                if name in (*settings.parameters, *settings.define, *self.written):
                    raise ValueError(f"`{name}` is used twice in this section; rename one")
                if "." in written:
                    key, value = self._number_key(written)
                    self.inputs[key] = Node("name", value=name)
            self.written[name], self.starts[name] = written, unknown.starting(value)
        for name in settings.parameters.keys() & settings.define.keys():
            self._refuse(f"define.{name}", f"`{name}` is also in `parameters`; rename one")

    def _read_conditions(self) -> Iterator[tuple[str, tuple[Node, Node]]]:
        for name, node in self._read("conditions", self.settings.conditions):
            if node.op == "==":
                yield name, (node.args[0], node.args[1])
            else:
                self._refuse(f"conditions.{name}", "write one equation, as `left == right`")

    def _needs(self, name: str) -> frozenset[str]:
        if name in self.moments:
            return self.moments[name].numbers
        if name in self.shifts:
            return frozenset(self.shifts[name][:1])
        return self.definitions[name].uses if name in self.definitions else frozenset()

    def _check_order(self) -> bool:
        needs = {
            name: self._needs(name) for name in (*self.definitions, *self.moments, *self.shifts)
        }
        try:
            TopologicalSorter(needs).prepare()
        except CycleError as error:
            cycle = error.args[1][::-1]
            first = next(name for name in cycle if name in self.definitions)
            message = f"definitions go round in a cycle, {' -> '.join(cycle)}"
            self._refuse(f"define.{first}", f"{message}; make one an unknown, with a condition")
            return False
        return True

    def uses(self, *nodes: Node) -> set[str]:
        """All the names that these rest on, short of solving the model."""
        found, waiting = set[str](), [name for node in nodes for name in node.uses]
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self._needs(name)
        return found

    def _read_inputs(self, setting: Mapping[str, Node], is_ordered: bool) -> None:
        known = series_of_shocks(self._problem)
        for written, node in setting.items():
            with self._at(f"set.{written}"):
                self.inputs[self._number_key(written)[0]] = node
                for name in sorted(self.uses(node) & self.moments.keys()) if is_ordered else ():
                    moment = self.moments[name]
                    if known is None or moment.kind == "entrant_value" or moment.series - known:
                        why = ", as who ends depends on what they do" * (known is None)
                        raise ValueError(
                            f"this is circular: {name} is known only once the model is solved"
                            f"{why}; put an unknown in its place, with a condition that they agree"
                        )

    def _check_counts(self, key: str, unknowns: Any, conditions: Any) -> None:
        if len(unknowns) != len(conditions):
            counts = f"unknowns: {len(unknowns)}, conditions: {len(conditions)}"
            self._refuse(key, f"there must be a condition for each unknown ({counts})")

    def _chosen(self, key: str, given: list[str] | None, names: Mapping[str, str]) -> list[str]:
        for word in (word for word in given or () if word not in names):
            self._refuse(f"transition.{key}", f"`{word}` is not among them; {suggest(word, names)}")
        return list(dict.fromkeys(names.get(w, w) for w in (names if given is None else given)))

    def _read_transition(self, transition: TransitionSettings, names: list[str]) -> None:
        problem, parameters = self._problem, self.settings.parameters
        if problem.config.model.horizon:
            self._refuse("transition", "a model with a `horizon` cannot have one; delete either")
        if problem.operator.dead is not None or not problem.equation.has_one_solution:
            obstacle = "a beta of 1" if problem.operator.dead is None else "dead ends"
            self._refuse("transition", f"a model with {obstacle} cannot have one; delete either")
        for name, path in transition.paths.items():
            formulas = MomentFormulas(series_of(problem), [*names, "t"])
            with self._at(f"transition.paths.{name}"):
                if name not in parameters:
                    remedy = suggest(name, parameters) if parameters else "add it there"
                    raise ValueError(f"`{name}` is not in `equilibrium.parameters`; {remedy}")
                if isinstance(path, list) and len(path) > transition.periods:
                    raise ValueError(f"it has {len(path)} values, for {transition.periods} periods")
                self.paths[name] = path if isinstance(path, list) else formulas.read(path)
                if formulas.moments or formulas.shifts:
                    raise ValueError("a path may use only `t` and names; `define` this part")
        by_key = {name: name for name in self.written} | {w: n for n, w in self.written.items()}
        self.moving = self._chosen("unknowns", transition.unknowns, by_key)
        conditions = {name: name for name in self.settings.conditions}
        self.holding = self._chosen("conditions", transition.conditions, conditions)
        if transition.unknowns is not None or transition.conditions is not None:
            self._check_counts("transition", self.moving, self.holding)

    def bounds(self, unknown: str) -> tuple[float, float]:
        return self.settings.unknowns[self.written[unknown]].bounds

    def needs_solving(self, conditions: Iterable[str]) -> bool:
        return any(self.uses(*self.conditions[name]) & self.moments.keys() for name in conditions)

    def blocks(
        self, unknowns: list[str], conditions: list[str]
    ) -> list[tuple[list[str], list[str]]]:
        """The smallest groups of unknowns and conditions that can be solved one after another."""
        from scipy.sparse import csgraph, csr_array

        through_model = self.uses(*self.inputs.values())
        moves = np.zeros((len(conditions), len(unknowns)), bool)
        for row, name in enumerate(conditions):
            used = self.uses(*self.conditions[name])
            moves[row] = np.isin(unknowns, [*used, *[*through_model] * self.needs_solving([name])])
        if not unknowns:
            return []
        own = csgraph.maximum_bipartite_matching(csr_array(moves), "row")  # each one's condition
        for name in (name for name, row in zip(unknowns, own, strict=True) if row < 0):
            message = "no condition is left to settle this; use it in one, or under `set`"
            self._refuse(f"unknowns.{self.written[name]}", message)
        _, parts = csgraph.connected_components(csr_array(moves[own]), connection="strong")
        needs = {k: set(parts[moves[own[parts == k]].any(axis=0)]) - {k} for k in set(parts)}
        members = (np.flatnonzero(parts == k) for k in TopologicalSorter(needs).static_order())
        return [([unknowns[i] for i in m], [conditions[own[i]] for i in m]) for m in members]
