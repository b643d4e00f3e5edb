"""From a custom model's declarations to the engine's `Program`, or to a list of mistakes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, Protocol

import numpy as np

from mdpcli.engine.formulas.interpreter import Value
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.noise import Noise
from mdpcli.engine.formulas.parser import FormulaError, Node
from mdpcli.engine.formulas.program import DATE, Leaf, Program, Scope
from mdpcli.engine.markov.laws import Law, count_needed
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.markov.spacing import refined
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, Mistake, suggest
from mdpcli.modelling.declarations import Refined, constant_discount, own_numbers
from mdpcli.modelling.distributions import IidShock
from mdpcli.modelling.parameters import Varying
from mdpcli.modelling.parts import Grid, MarkovShock, Part

_GROUPS = ("parameters", "states", "shocks", "actions", "noise", "define")
_RESULT_NAMES = (
    *("action", "reward", "value", "policy", "seed", "path", "period", "date"),
    *("probability", "format_version"),
)


class Declared(Protocol):
    horizon: int | None
    beta: float | str | None
    parameters: dict[str, float | Varying]
    states: dict[str, Grid]
    shocks: dict[str, MarkovShock | IidShock]
    actions: dict[str, Grid | Refined | str]
    noise: dict[str, IidShock]
    define: dict[str, str]
    feasible: list[str]
    reward: str
    ends: str | None
    next: dict[str, str]
    objective: Literal["max", "min"]


def grid_of(model: Declared, action: str) -> tuple[Grid, int]:
    """An action's grid, and the parts that each of its gaps is cut in."""
    given = model.actions[action]
    if isinstance(given, Grid):
        return given, 1
    return (
        (model.states[given], 1)
        if isinstance(given, str)
        else (model.states[given.grid], given.refine)
    )


def _declaration_mistakes(
    model: Declared, labels: Mapping[str, Sequence[str]]
) -> Iterator[Mistake]:
    homes = {"t": "the date"} if model.horizon else {}
    for group in _GROUPS:
        for name in getattr(model, group):
            if name in homes:
                message = f"`{name}` is used twice: it is also {homes[name]}; rename one"
                yield Mistake(message, f"{group}.{name}")
            elif name in _RESULT_NAMES and group not in ("parameters", "noise"):
                yield Mistake(f"results use the name `{name}`; choose another", f"{group}.{name}")
            homes.setdefault(name, f"in `{group}`")
    for name, listed in labels.items():
        group = next(group for group in _GROUPS if name in getattr(model, group))
        for label in (label for label in listed if label in homes):
            yield Mistake(
                f"the label `{label}` is also {homes[label]}; rename one", f"{group}.{name}"
            )
    for name, given in model.actions.items():
        state = given.grid if isinstance(given, Refined) else given
        if isinstance(state, str) and state not in model.states:
            remedy = (
                f"give a grid, or {suggest(state, model.states)}" if model.states else "give a grid"
            )
            yield Mistake(f"`{state}` is not a state; {remedy}", f"actions.{name}")
        elif isinstance(given, Refined) and given.grid in labels:
            yield Mistake(f"`{state}` has labels, with nothing between them", f"actions.{name}")
    for name, parameter in model.parameters.items():
        axes = [*model.states, *model.shocks, *model.actions, *["t"] * bool(model.horizon)]
        for axis in (axis for axis in getattr(parameter, "over", ()) if axis not in axes):
            message = f"`{axis}` is not a state, a shock or an action; {suggest(axis, axes)}"
            if axis == "t":
                message = "values by date need a `horizon`; add one, or say what they are `over`"
            yield Mistake(message, f"parameters.{name}")
    for name in (name for name in model.next if name not in model.states):
        remedy = suggest(name, model.states) if model.states else "add it to `states`"
        yield Mistake(f"`{name}` is not a state; {remedy}", f"next.{name}")
    for name in (name for name in model.states if name not in model.next):
        yield Mistake(f"the state `{name}` has no formula here; add one", "next")
    if not model.states and not model.shocks:
        yield Mistake("is missing; give a state, or at least a shock", "states")


class Linked:
    """A model's formulas as one graph. Raises with all their mistakes."""

    def __init__(self, model: Declared) -> None:
        self._model, self._mistakes = model, list[Mistake]()
        variables = [name for group in _GROUPS[:-1] for name in getattr(model, group)]
        variables += ["t"] * bool(model.horizon)
        taken = {*variables, *model.define}
        self._laws = {name: self._law_of(part, taken) for name, part in model.noise.items()}
        labels = self._labels()
        taken |= {label for listed in labels.values() for label in listed}
        self._own = {n: x for n, x in own_numbers(vars(model)).items() if n not in taken}
        variables += self._own
        keys = {name: f"define.{name}" for name in model.define}
        texts = dict(model.define)
        for name, text in model.next.items():
            if f"next_{name}" not in taken:
                texts[f"next_{name}"], keys[f"next_{name}"] = text, f"next.{name}"
        moving = str(model.beta) if constant_discount(vars(model)) is None else None
        for name in (name for name in ("beta", "β") if moving and name not in taken):
            texts[name], keys[name] = str(moving), "beta"
        arguments = {
            noise: [f"{noise}.{key}.{k}" for k, (key, _) in enumerate(law)]
            for noise, law in self._laws.items()
        }
        for noise, law in self._laws.items():
            for name, (key, text) in zip(arguments[noise], law, strict=True):
                texts[name], keys[name] = text, f"noise.{noise}.{key}"
        self.linker = linker = Linker(variables, texts, labels, arguments)
        self._mistakes += _declaration_mistakes(model, labels)
        self._mistakes += [Mistake(str(fault), keys[name]) for name, fault in linker.faults.items()]

        early = dict.fromkeys(
            model.noise, "is noise, which a law cannot use; combine them in `define`"
        )
        for name in (name for listed in arguments.values() for name in listed):
            if name not in linker.faults:
                self._link(keys[name], texts[name], early)
        late = "is noise, drawn after the decision, so `feasible` cannot use it"
        self.feasible = [
            self._link("feasible", text, dict.fromkeys(model.noise, late))
            for text in model.feasible
        ]
        self.reward = self._link("reward", model.reward)
        self.ends = self._link("ends", model.ends) if model.ends else None
        late = "is noise, drawn after the decision, so `beta` cannot use it"
        self.discount = (
            self._link("beta", moving, dict.fromkeys(model.noise, late)) if moving else None
        )
        self.moves = {
            name: self._link(f"next.{name}", text, state=name if name in labels else None)
            for name, text in model.next.items()
        }
        if self._mistakes:
            raise InputError(dict.fromkeys(self._mistakes))

    def _law_of(self, part: IidShock, taken: set[str]) -> list[tuple[str, str]]:
        """The keys that vary, each with its formula; a list has one for each entry."""
        given = {key: part.formulas[key] for key in part.varying}
        if part.labels and taken.issuperset(part.labels):
            given["values"] = part.labels
        return [(k, text) for k, v in given.items() for text in ([v] if isinstance(v, str) else v)]

    def _labels(self) -> dict[str, Sequence[str]]:
        model = self._model
        parts: dict[str, Part | None] = {**model.states, **model.shocks}
        parts |= {
            n: model.states.get(a) if isinstance(a, str) else a for n, a in model.actions.items()
        }
        parts |= {n: p for n, p in model.noise.items() if "values" not in dict(self._laws[n])}
        return {name: part.labels for name, part in parts.items() if part and part.labels}

    def _link(
        self,
        key: str,
        text: str,
        forbidden: Mapping[str, str] | None = None,
        state: str | None = None,
    ) -> Node:
        try:
            return (
                self.linker.link_label(text, state) if state else self.linker.link(text, forbidden)
            )
        except FormulaError as error:
            self._mistakes.append(Mistake(str(error), key))
            return self.linker.number(0)

    def _numbers(self, values: Array) -> Array:
        if values.dtype.kind != "U":
            return values
        return np.array([self.linker.codes[label] for label in values.tolist()])

    def _noise(self, name: str, part: IidShock) -> Noise:
        draw, keys = self.linker.defined[name], [key for key, _ in self._laws[name]]
        if not keys:
            require_memory(
                100.0 * part.count, "listing its outcomes", "use fewer", f"model.noise.{name}"
            )
            axis = part.axis(name)
            fixed = {"values": self._numbers(axis.values), "probs": np.asarray(axis.probs)}
            return Noise(draw, Law("listed", len(axis.values)), fixed)
        law, arguments = part.law
        return Noise(
            draw, law, {k: self._numbers(v) for k, v in arguments.items() if k not in keys}, keys
        )

    def _action(self, name: str) -> Axis:
        grid, parts = grid_of(self._model, name)
        axis = grid.axis(name, whole=True)
        return replace(axis, values=refined(1.0 * axis.values, parts)) if parts > 1 else axis

    def program(self, is_plain: bool) -> tuple[Program, list[str]]:
        """With any warnings."""
        model, linker, warnings = self._model, self.linker, list[str]()
        states = [
            grid.axis(name, whole=True, open_above=True) for name, grid in model.states.items()
        ]
        space = Space(*states, *(shock.axis(name) for name, shock in model.shocks.items()))
        actions = [self._action(name) for name in model.actions]
        noises = {name: self._noise(name, part) for name, part in model.noise.items()}
        leaves = {name: Leaf(None, (name,)) for name in noises}
        points = {axis.name: axis.values for axis in (*space.axes, *actions)}
        for axis in (*space.axes, *actions):
            leaves[axis.name] = Leaf(Value.given(self._numbers(axis.values)), (axis.name,))
        if model.horizon:
            leaves["t"], points["t"] = Leaf(None, (DATE,)), np.arange(model.horizon)
        for name, given in (self._own | model.parameters).items():
            values, found = given.load(name, points) if isinstance(given, Varying) else (given, [])
            axes = (DATE if a == "t" and model.horizon else a for a in getattr(given, "over", ()))
            leaves[name], warnings = Leaf(Value.given(values), tuple(axes)), warnings + found
        warnings += [text for name, part in model.noise.items() for text in part.warnings(name)]
        # A label has no mean, so one that depends on noise cannot be reported.
        series = {name: linker.defined[name] for name in model.define}
        series = {
            n: x for n, x in series.items() if not (linker.labels_of(x) and x.uses & noises.keys())
        }
        program = Program(
            linker,
            self.feasible,
            self.reward if model.objective == "max" else linker.node("negate", self.reward),
            [self.moves[name] for name in model.states],
            self._survival(),
            series,
            noises,
            leaves,
            space,
            actions,
            model.horizon or 0,
            is_plain,
        )
        return _with_counts_cut(program), list(dict.fromkeys(warnings))

    def _survival(self) -> Node | None:
        if self.ends is None:
            return None
        node, number = self.linker.node, self.linker.number
        is_chance = node("and", node("<=", number(0), self.ends), node("<=", self.ends, number(1)))
        return node("if", is_chance, node("-", number(1), self.ends), number(np.nan))


def _with_counts_cut(program: Program) -> Program:
    """Each unbounded count whose law varies gets as many outcomes as its widest law needs."""
    noises = dict(program.noises)
    for name, noise in program.noises.items():
        if noise.law.dist in ("geometric", "poisson"):
            (key,), (formula,), needed = noise.keys, noise.draw.args[1:], 2
            purpose, size = "tabulating its law", 50.0 * program.size(program.axes_of(formula))
            require_memory(size, purpose, "use smaller grids", f"model.noise.{name}")
            for date in range(program.dates if DATE in program.axes_of(formula) else 1):
                given = Scope(program, date).number(formula)
                given = given[noise.law.allowed({key: given[..., None]})]
                if given.size:
                    needed = max(
                        needed, count_needed(**{key: given.min() if key == "p" else given.max()})
                    )
            purpose = f"its widest law has {needed:,} outcomes, which"
            require_memory(
                100.0 * needed, purpose, f"bound `{key}` with `min` or `max`", f"model.noise.{name}"
            )
            noises[name] = noise._replace(law=noise.law._replace(size=needed))
    return (
        program
        if noises.keys() and all(noises[n] is program.noises[n] for n in noises)
        else replace(program, noises=noises)
    )
