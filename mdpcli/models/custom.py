import math
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.dispatch import operator_for
from mdpcli.engine.formulas.parser import NAME, Node, canonical_name
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.valuation import least_ending, with_discount, with_utility
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.modelling import custom_series
from mdpcli.modelling.compiling import Linked, grid_of
from mdpcli.modelling.declarations import (
    Action,
    Discount,
    Noise,
    Shock,
    State,
    constant_discount,
)
from mdpcli.modelling.fields import ANY_SPELLING, ONE_OR_MORE, Formula, Name, Truth
from mdpcli.modelling.objective import EPSTEIN_ZIN, EpsteinZin
from mdpcli.modelling.parameters import Parameter
from mdpcli.modelling.parts import MarkovShock
from mdpcli.modelling.views import Findings, Primitives, SimulationView, Size, SolutionView, taken
from mdpcli.models.shared.model import Model
from mdpcli.reporting import custom_model
from mdpcli.reporting.charts import Chart

MOST_VARIABLES = 10  # of each kind
MOST_DEFINITIONS = 200


def _by_state(program: Program, parameters: Iterable[str]) -> dict[str, Array]:
    """The parameters and definitions that vary with nothing but the states and the shocks."""
    space, linker = program.space, program.linker
    indices = dict(zip(space.names, np.indices(space.shape, sparse=True), strict=True))
    nodes = {name: linker.node("name", value=name) for name in parameters} | dict(program.series)
    return {
        name: Scope(program, 0, indices).number(node)
        for name, node in nodes.items()
        if program.axes_of(node) <= indices.keys() and not linker.labels_of(node)
    }


def _is_exogenous(program: Program, node: Node) -> bool:
    _, actions, states = program.groups
    return program.axes_of(node).isdisjoint([*actions, *states])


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

    QUIET = Model.QUIET | {"objective"}

    CAN_END = HAS_DERIVED_KEYS = True

    beta: Discount | None = Field(  # type: ignore[assignment]
        None, description="the discount factor: a number, or a formula if it moves"
    )
    parameters: dict[Name, Parameter] = Field(
        {}, description="named numbers; or {over, values} to vary by date, state or action"
    )
    states: dict[Name, State] = Field(
        {}, max_length=MOST_VARIABLES, description="what decisions move: grids, 0..40, or [labels]"
    )
    shocks: dict[Name, Shock] = Field(
        {}, max_length=MOST_VARIABLES, description="Markov or IID, seen before deciding"
    )
    actions: dict[Name, Action] = Field(
        min_length=1,
        max_length=MOST_VARIABLES,
        description="each like a state, or a state's name, or {grid: a state, refine}",
    )
    noise: dict[Name, Noise] = Field(
        {}, max_length=MOST_VARIABLES, description="IID, drawn after deciding, as in {dist, p}"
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
        description="+ - * / ^ % < == and or not if else exp log sqrt abs min max round crra"
    )
    ends: Formula | None = Field(None, description="a condition, or the chance, of stopping here")
    next: dict[Name, Formula] = Field(
        {}, description="each state's next value; it may fall between grid points"
    )
    objective: Annotated[Literal["max", "min"], ANY_SPELLING] = Field(
        "max", description="min treats the reward as a cost"
    )
    epstein_zin: EpsteinZin | None = Field(None, description=f"{EPSTEIN_ZIN}; it is the reward")
    monotone: Truth = Field(
        False, description="true vouches that the best choice rises with the state"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self._linked
        return self

    @cached_property
    def _linked(self) -> Linked:
        return Linked(self)

    @property
    def discount(self) -> float:
        found = constant_discount(vars(self))
        return 1.0 if found is None else found

    @property
    def has_moving_discount(self) -> bool:
        return constant_discount(vars(self)) is None

    def __getstate__(self) -> dict[Any, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "_linked"}
        return super().__getstate__() | {"__dict__": fields}

    def _unused(self) -> list[str]:
        parts = [
            *self.states.values(),
            *self.shocks.values(),
            *self.actions.values(),
            *self.noise.values(),
        ]
        texts = [*self.define.values(), *self.feasible, self.reward, self.ends, *self.next.values()]
        texts += [
            str([*part.formulas.values(), part.labels])
            for part in parts
            if not isinstance(part, str)
        ]
        texts.append(str(self.beta))
        text = canonical_name(
            " ".join(filter(None, [*texts, getattr(self.terminal, "formula", "")]))
        )
        return sorted(self.parameters.keys() - set(NAME.findall(text)))

    def dimensions(self) -> Size:
        states = math.prod(part.count for part in (*self.states.values(), *self.shocks.values()))
        grids = [grid_of(self, name) for name in self.actions]
        actions = math.prod((grid.count - 1) * parts + 1 for grid, parts in grids)
        chains = [shock.count for shock in self.shocks.values() if isinstance(shock, MarkovShock)]
        draws = math.prod(s.count for s in self.shocks.values() if not isinstance(s, MarkovShock))
        tables = 8.0 * min(states * actions, budget.ENTRIES) + 100.0 * min(actions, 1e100)
        return Size(states, actions, max(chains, default=1), 1, tables, draws, 3 + len(grids))

    def build(self, full_search: bool) -> Primitives:
        program, warnings = self._linked.program(full_search)
        warnings += [
            f"no formula uses the parameter `{name}`; check its spelling" for name in self._unused()
        ]
        if self.monotone and not (program.moves_with_actions_alone and len(self.states) == 1):
            warnings.append(
                "`monotone` has no effect: it needs one state, moved by the actions alone"
            )
        elif self.monotone and self.dead_ends == "avoid":
            warnings.append("`monotone` has no effect with `dead_ends: avoid`")
        build = partial(operator_for, self.discount, dead_ends=self.dead_ends == "avoid")
        operator, valuation = build(program, vouched=self.monotone), None
        if self._linked.discount:
            valuation = build(with_discount(program, self._linked.discount), vouched=self.monotone)
        if self.epstein_zin:
            valued = with_utility(program, 1 / self.epstein_zin.ies)
            valuation = build(valued, vouched=self.monotone)
        axes, sign = program.action_axes, 1 if self.objective == "max" else -1
        parts = np.meshgrid(*(axis.values for axis in axes), indexing="ij")

        return Primitives(
            program.space,
            operator,
            axes[0] if len(axes) == 1 else Axis("action", np.arange(program.actions)),
            partial(custom_series.series, program),
            {axis.name: part.ravel() for axis, part in zip(axes, parts, strict=True)},
            tuple(warnings),
            valuation,
            sign,
            of_shocks=frozenset(n for n, x in program.series.items() if _is_exogenous(program, x)),
            ends_by_chance=not program.survival or _is_exogenous(program, program.survival),
            least_ending=partial(least_ending, program, self._linked.ends),
            named=partial(_by_state, program, self.parameters),
            cautions=partial(custom_series.overshoots, operator),
            tallied=partial(custom_series.tallied, program, sign),
            moved=custom_model.moved_states(program),
            codes=custom_model.codes_in(program),
        )

    def findings(self, solution: SolutionView) -> Findings:
        return custom_model.findings(solution, self.main_axis(solution.space))

    def main_axis(self, space: Space) -> str:
        """The first with numbers to run along, if there is one."""
        return next(
            (a.name for a in space.axes if a.is_numeric and len(a.values) > 2), space.names[0]
        )

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        name = next(iter(self.actions))
        return name, taken(solution.primitives.components[name], solution.policy)

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return custom_model.solution_charts(solution, self.main_axis(solution.space))

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return custom_model.simulation_charts(simulation, list(self.states or self.shocks))
