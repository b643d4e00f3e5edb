import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mdpcli.engine.formulas.dispatch import operator_for
from mdpcli.engine.formulas.general import MOST_ENTRIES_TO_TABULATE
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import NAME, FormulaError, Node, canonical_name
from mdpcli.engine.formulas.program import Formulas, Program
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake, suggest
from mdpcli.figures.charts import Chart
from mdpcli.modelling import custom_report
from mdpcli.modelling.declarations import Action, Name, Noise, Shock
from mdpcli.modelling.fields import ONE_OR_MORE, Formula, Number, Truth
from mdpcli.modelling.model import Model
from mdpcli.modelling.parts import Grid, MarkovShock
from mdpcli.modelling.views import Findings, Primitives, SimulationView, Size, SolutionView

MOST_VARIABLES = 10  # of each kind
MOST_DEFINITIONS = 200
_GROUPS = ("parameters", "states", "shocks", "actions", "noise", "define")
_RESULT_NAMES = (
    *("action", "reward", "value", "policy", "seed", "path", "period", "date"),
    *("probability", "format_version"),
)


def _series(program: Program, at: Mapping[str, Array], date: int) -> dict[str, Array]:
    """The definitions, averaged over any noise that they use."""
    defined = program.formulas.linker.defined
    found = program.with_noise(list(defined.values()), at, date)
    return {
        name: values[..., 0] if values.shape[-1] == 1 else (values * program.probs).sum(axis=-1)
        for name, values in zip(defined, found, strict=True)
    }


class Custom(Model):
    """Your own model, written in formulas.

    v(states, shocks) = max over feasible actions of reward + beta E v(next, shocks')
    """

    STARTER: ClassVar[dict[str, Any]] = {
        "beta": 0.96,
        "parameters": {"R": 1.02, "gamma": 2},
        "states": {"a": {"min": 0, "max": 30, "size": 300}},
        "shocks": {"z": {"rho": 0.9, "nu": 0.1, "size": 7, "method": "rouwenhorst"}},
        "actions": {"saving": "a"},
        "define": {"c": "R*a + exp(z) - saving"},
        "feasible": "c > 0",
        "reward": "crra(c, gamma)",
        "next": {"a": "saving"},
    }

    parameters: dict[Name, Number] = Field({}, description="named numbers")
    states: dict[Name, Grid] = Field(
        min_length=1, max_length=MOST_VARIABLES, description="the grids that decisions move"
    )
    shocks: dict[Name, Shock] = Field(
        {}, max_length=MOST_VARIABLES, description="Markov or IID, seen before deciding"
    )
    actions: dict[Name, Action] = Field(
        min_length=1,
        max_length=MOST_VARIABLES,
        description="each a grid, or the name of a state whose grid it shares",
    )
    noise: dict[Name, Noise] = Field(
        {}, max_length=MOST_VARIABLES, description="IID shocks or counts, drawn after deciding"
    )
    define: dict[Name, Formula] = Field(
        {},
        max_length=MOST_DEFINITIONS,
        description="named formulas; they are simulated and plotted too",
    )
    feasible: Annotated[list[Formula], ONE_OR_MORE] = Field(
        [], description="a condition, or a list of them"
    )
    reward: Formula = Field(
        description="+ - * / ^ < > and or not if else exp log sqrt abs min max floor ceil crra"
    )
    next: dict[Name, Formula] = Field(
        description="each state's next value; it may fall between grid points"
    )
    monotone: Truth = Field(
        False, description="true vouches that the best choice rises with the state"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._formulas()
        return self

    def _naming_mistakes(self) -> Iterator[Mistake]:
        homes = {"t": "the date"} if self.horizon else {}
        for group in _GROUPS:
            for name in getattr(self, group):
                if name in homes:
                    yield Mistake(
                        f"`{name}` is used twice: it is also {homes[name]}; rename one",
                        f"{group}.{name}",
                    )
                elif name in _RESULT_NAMES and group not in ("parameters", "noise"):
                    yield Mistake(
                        f"results use the name `{name}`; choose another", f"{group}.{name}"
                    )
                homes.setdefault(name, f"in `{group}`")
        for name, grid in self.actions.items():
            if isinstance(grid, str) and grid not in self.states:
                yield Mistake(
                    f"`{grid}` is not a state; give a grid, or {suggest(grid, self.states)}",
                    f"actions.{name}",
                )
        for name in (name for name in self.next if name not in self.states):
            yield Mistake(f"`{name}` is not a state; {suggest(name, self.states)}", f"next.{name}")
        for name in (name for name in self.states if name not in self.next):
            yield Mistake(f"the state `{name}` has no formula here; add one", "next")

    def _formulas(self) -> Formulas:
        variables = [name for group in _GROUPS[:-1] for name in getattr(self, group)]
        linker = Linker([*variables, *["t"] * bool(self.horizon)], self.define)
        mistakes = list(self._naming_mistakes())
        mistakes += [Mistake(str(fault), f"define.{name}") for name, fault in linker.faults.items()]

        def link(key: str, text: str, forbidden: Mapping[str, str] | None = None) -> Node:
            try:
                return linker.link(text, forbidden)
            except FormulaError as error:
                mistakes.append(Mistake(str(error), key))
                return linker.link("0")

        too_late = dict.fromkeys(
            self.noise, "is noise, drawn after the decision, so `feasible` cannot use it"
        )
        feasible = [link("feasible", text, too_late) for text in self.feasible]
        reward = link("reward", self.reward)
        moves = {name: link(f"next.{name}", text) for name, text in self.next.items()}
        if mistakes:
            raise InputError(mistakes)
        return Formulas(linker, feasible, reward, [moves[name] for name in self.states])

    def _unused(self) -> list[str]:
        texts = [*self.define.values(), *self.feasible, self.reward, *self.next.values()]
        text = canonical_name(" ".join([*texts, getattr(self.terminal, "formula", "")]))
        return sorted(self.parameters.keys() - set(NAME.findall(text)))

    def _action_grids(self) -> dict[str, Grid]:
        return {
            name: self.states[grid] if isinstance(grid, str) else grid
            for name, grid in self.actions.items()
        }

    def dimensions(self) -> Size:
        states = math.prod(part.count for part in (*self.states.values(), *self.shocks.values()))
        actions = math.prod(grid.count for grid in self._action_grids().values())
        chain = max(
            (s.count for s in self.shocks.values() if isinstance(s, MarkovShock)), default=1
        )
        outcomes = math.prod(noise.count for noise in self.noise.values())
        on_grid = all(self.actions.get(text) == name for name, text in self.next.items())
        outcomes *= 1 if on_grid else 2 ** len(self.states)
        tables = 8.0 * min(states * actions, MOST_ENTRIES_TO_TABULATE) + 100.0 * actions * outcomes
        return Size(states, actions, chain, outcomes, tables)

    def build(self, full_search: bool) -> Primitives:
        states = [grid.axis(name, open_above=True) for name, grid in self.states.items()]
        space = Space(*states, *(shock.axis(name) for name, shock in self.shocks.items()))
        actions = [grid.axis(name) for name, grid in self._action_grids().items()]
        noise = [part.axis(name) for name, part in self.noise.items()]
        program = Program(self._formulas(), self.parameters, space, actions, noise)
        warnings = [warning for axis in noise for warning in axis.warnings]
        warnings += [
            f"no formula uses the parameter `{name}`; check its spelling" for name in self._unused()
        ]
        can_vouch = program.moves_with_actions_alone and len(states) == 1
        if self.monotone and not can_vouch:
            warnings.append(
                "`monotone` has no effect: it needs one state, moved by the actions alone"
            )
        only = actions[0] if len(actions) == 1 else None
        return Primitives(
            space,
            operator_for(self.discount, program, full_search, self.monotone and can_vouch),
            only or Axis("action", np.arange(program.actions)),
            partial(_series, program),
            program.values["action"],
            tuple(warnings),
            cautions=partial(custom_report.overshoots, program),
        )

    def constants(self) -> dict[str, float]:
        return super().constants() | self.parameters

    def findings(self, solution: SolutionView) -> Findings:
        return custom_report.findings(solution)

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        name = next(iter(self.actions))
        return name, solution.series[name]

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        shared = {name: grid for name, grid in self.actions.items() if isinstance(grid, str)}
        return [self.value_chart(solution), *custom_report.solution_charts(solution, shared)]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return custom_report.simulation_charts(simulation, list(self.states), list(self.define))
