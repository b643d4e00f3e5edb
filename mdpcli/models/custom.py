"""The model that users write themselves, in formulas. `modelling` does the work of reading it.

The formulas are first *linked*, which resolves the names in them, and then compiled to a *program*,
from which the Bellman operator is made. The terms used here:

- *Shocks* are seen before deciding, and *noise* is drawn after deciding.
- A *moving* discount is a `beta` that depends on the state, the action, the noise or the date.
- A *series* is a quantity that is reported at each state, such as a formula under `define`. It is
  *exogenous* if no state or action affects it.
- A *refined* action uses a state's grid with extra points between those of the grid.
- A *dead end* is a state at which no action is sure to keep later actions feasible.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.amounts import records_of, with_amounts
from mdpcli.engine.formulas.parser import NAME, canonical_name
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.options import NamedAction
from mdpcli.engine.planner.dispatch import operator_for
from mdpcli.engine.planner.formula_operator import FormulaOperator
from mdpcli.engine.planner.valuation import min_ending_probability, with_discount, with_utility
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, suggest
from mdpcli.modelling.compiling import compile_program
from mdpcli.modelling.conditional_actions import condition_holds
from mdpcli.modelling.constants import constant_discount
from mdpcli.modelling.declarations import Action, Discount, Noise, Shock, State
from mdpcli.modelling.declared_model import conditions_of, continuous_actions, grid_of
from mdpcli.modelling.dependencies import arrays_by_state, is_exogenous, series_moved_by
from mdpcli.modelling.derived_keys import Derivations, with_derived_numbers
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    ONE_OR_MORE,
    Formula,
    FormulaWithExpect,
    Name,
    Truth,
)
from mdpcli.modelling.foresight import Foresight
from mdpcli.modelling.formula_series import (
    definitions_with_a_mean,
    formula_noise,
    mean_definitions,
    tally_means,
)
from mdpcli.modelling.linking import LinkedModel
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import EPSTEIN_ZIN, EpsteinZin, TasteShock
from mdpcli.modelling.overshoots import overshoot_warnings
from mdpcli.modelling.parameters import Horizon, Parameter
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting import custom_model
from mdpcli.reporting.charts import Chart

# Each variable is a dimension of the arrays that formulas are computed on, and NumPy allows 64.
MAX_VARIABLES = 10  # of each kind: states, shocks, actions and noise
# The most formulas under `define`.
MAX_DEFINITIONS = 200
# A rough allowance, for each action, for the arrays over the actions that are made while building.
_BYTES_FOR_AN_ACTION = 100.0
# The size of one entry in a table of a formula's values.
_BYTES_PER_FLOAT = 8.0
# The number of actions is capped at this in the estimate of memory, so that it fits in a float.
_MAX_ACTIONS_COUNTED = 1e100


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

    # These keys count towards a config's fingerprint only if they are not at their defaults.
    OMITTED_AT_DEFAULT = Model.OMITTED_AT_DEFAULT | {"objective"}

    # The key `ends` can stop the process, so a beta of 1 need not come with a horizon.
    CAN_END = True
    HAS_NAMED_ACTIONS = True
    # Validation evaluates formulas, such as a grid's `max: 2*K` or `max: 1/(1 - beta)`. So after a
    # change to any number, the model must be validated again.
    HAS_DERIVED_KEYS = True

    # The formulas that were written for `horizon` and `parameters`, which hold their numbers.
    _derivations: Derivations = PrivateAttr(Derivations())

    horizon: Horizon | None = Field(None, description="the number of periods, if not infinite")
    beta: Discount | None = Field(  # type: ignore[assignment]
        None, description="the discount factor: a number, or a formula if it moves"
    )
    parameters: dict[Name, Parameter] = Field(
        {}, description="numbers or formulas; or {over, values} to vary by date, state or action"
    )
    states: dict[Name, State] = Field(
        {}, max_length=MAX_VARIABLES, description="what decisions move: grids, 0..40, or [labels]"
    )
    shocks: dict[Name, Shock] = Field(
        {}, max_length=MAX_VARIABLES, description="Markov or IID, seen before deciding"
    )
    actions: dict[Name, Action] = Field(
        min_length=1,
        max_length=MAX_VARIABLES,
        description="each like a state, or a state's name, or {grid: a state, continuous, when}",
    )
    noise: dict[Name, Noise] = Field(
        {},
        max_length=MAX_VARIABLES,
        description="random, and drawn after deciding, as in {dist, p}",
    )
    define: dict[Name, FormulaWithExpect] = Field(
        {},
        max_length=MAX_DEFINITIONS,
        description="named formulas; they are simulated and plotted too",
    )
    feasible: Annotated[list[FormulaWithExpect], ONE_OR_MORE] = Field(
        [], description="a condition, or a list of them"
    )
    reward: FormulaWithExpect = Field(
        description="+ - * / ^ % < == and or not if else exp log sqrt abs min max round crra"
    )
    ends: Formula | None = Field(None, description="a condition, or the chance, of stopping here")
    next: dict[Name, Formula] = Field(
        {}, description="each state's next value; it may fall between grid points"
    )
    objective: Annotated[Literal["max", "min"], ANY_SPELLING] = Field(
        "max", description="min treats the reward as a cost"
    )
    epstein_zin: EpsteinZin | None = Field(
        None, description=f"{EPSTEIN_ZIN}; `reward` gives consumption"
    )
    monotone: Truth = Field(
        False, description="true vouches that the best choice rises with the state"
    )

    @model_validator(mode="wrap")
    @classmethod
    def _derive_numbers(cls, written: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(written, Mapping):
            return validate(written)
        keys, derivations = with_derived_numbers(cls.with_standard_keys(written))
        model = validate(keys)
        model._derivations = derivations
        return model

    @property
    def derivations(self) -> Derivations:
        return self._derivations

    @property
    def formulas(self) -> dict[str, Any]:
        formulas: dict[str, Any] = {}
        if self.derivations.parameters:
            formulas["parameters"] = {**self.parameters, **self.derivations.parameters}
        if self.derivations.horizon is not None:
            formulas["horizon"] = self.derivations.horizon
        return formulas

    @model_validator(mode="after")
    def _check_formulas(self) -> Self:
        _ = self._linked  # linking raises with every mistake in the formulas
        return self

    @model_validator(mode="after")
    def _check_taste_action(self) -> Self:
        if isinstance(self.taste_shock, TasteShock) and self.taste_shock.action not in self.actions:
            name = str(self.taste_shock.action)
            message = f"`{name}` is not an action; {suggest(name, self.actions)}"
            raise InputError(message, "taste_shock.action")
        return self

    @model_validator(mode="after")
    def _check_taste_shock_is_discrete(self) -> Self:
        continuous = continuous_actions(self)
        if not continuous or not self.taste_scale:
            return self
        discrete = [name for name in self.actions if name not in continuous]
        if isinstance(self.taste_shock, TasteShock) and self.taste_shock.action in discrete:
            return self
        remedy = "add a discrete action, or give this one a grid"
        if discrete:
            remedy = f"write `taste_shock: {{scale: {self.taste_scale:g}, action: {discrete[0]}}}`"
        message = f"`{continuous[0]}` is continuous, so its values cannot each have a shock"
        raise InputError(f"{message}; {remedy}", "taste_shock")

    @model_validator(mode="after")
    def _check_expectations_can_decide(self) -> Self:
        expectations = self._linked.expectations
        if not expectations.deciding:
            return self
        obstacles = {
            "a continuous action; give it a grid, and `refine` that": self.is_continuous,
            "a `beta` that moves; keep it constant": self.has_moving_discount,
            "`epstein_zin`": self.epstein_zin is not None,
            "`risk_sensitivity`": bool(self.risk_sensitivity),
            "`criterion: average`": self.criterion == "average",
            "a beta of 1 and no `horizon`; lower it, or add one": self.is_episodic,
            "`dead_ends: avoid`; leave some action feasible everywhere": self.dead_ends == "avoid",
        }
        name = expectations.deciding[0]
        for obstacle, applies in obstacles.items():
            if applies:
                message = f"decisions depend on `{name}`, which cannot be combined with {obstacle}"
                raise InputError(message, expectations.keys[name])
        return self

    @property
    def is_continuous(self) -> bool:
        return bool(continuous_actions(self))

    @property
    def has_smooth_policy(self) -> bool:
        if not self.is_continuous:
            return super().has_smooth_policy
        discrete_count = len(self.actions) - len(continuous_actions(self))
        return discrete_count == (0 if self.taste_action is None else 1)

    @cached_property
    def _linked(self) -> LinkedModel:
        return LinkedModel(self)

    def __getstate__(self) -> dict[Any, Any]:
        """Leave the linked formulas out of a pickle. They are made again when needed."""
        fields = {name: value for name, value in vars(self).items() if name != "_linked"}
        return super().__getstate__() | {"__dict__": fields}

    @property
    def discount(self) -> float:
        """The constant discount factor. It is 1 if the discount moves: see `_valuation`."""
        beta = constant_discount(vars(self))
        return 1.0 if beta is None else beta

    @property
    def has_moving_discount(self) -> bool:
        return constant_discount(vars(self)) is None

    @property
    def taste_action(self) -> NamedAction | None:
        if not isinstance(self.taste_shock, TasteShock) or not self.taste_scale:
            return None
        if len(self.actions) == 1:  # a shock on the only action is a shock on all actions
            return None
        name = str(self.taste_shock.action)
        position = list(self.actions).index(name)
        sizes = [grid_of(self, action).size for action in self.actions]
        return NamedAction(name, sizes[position], stride=math.prod(sizes[position + 1 :]))

    def dimensions(self) -> Size:
        """Return the model's size for the memory check, without allocating its arrays."""
        states = math.prod(part.count for part in (*self.states.values(), *self.shocks.values()))
        grids = [grid_of(self, name) for name in self.actions]
        actions = math.prod(grid.size for grid in grids)
        shocks = self.shocks.values()
        markov_sizes = [shock.count for shock in shocks if isinstance(shock, MarkovShock)]
        iid_sizes = [shock.count for shock in shocks if not isinstance(shock, MarkovShock)]
        largest_markov_chain = max(markov_sizes, default=1)
        iid_combinations = math.prod(iid_sizes)

        # No table of a formula's values is kept with more than `budget.ENTRIES` entries. Building
        # checks the memory again as the tables grow.
        extra_bytes = _BYTES_PER_FLOAT * min(states * actions, budget.ENTRIES)
        extra_bytes += _BYTES_FOR_AN_ACTION * min(actions, _MAX_ACTIONS_COUNTED)
        return Size(
            states,
            actions,
            chain=largest_markov_chain,
            extra_bytes=extra_bytes,
            draws=iid_combinations,
            arrays=3 + len(self.actions),  # value, policy, action, and one for each named action
            refinement=math.prod(float(grid.refine) for grid in grids),
        )

    def build(self, full_search: bool) -> Primitives:
        """Compile the formulas, and return the operator with what reports need to know."""
        program, warnings = compile_program(self, self._linked, full_search)
        if self.taste_action is not None:
            program = replace(program, taste_action=self.taste_action.name)
        for name in self._unused_parameters():
            warnings.append(f"no formula uses the parameter `{name}`; check its spelling")
        warnings += self._monotone_warnings(program)
        # The operator with a moving discount finds every fault that this one would. And a formula
        # that uses `expect` can be checked only as the solve finds its values.
        checks = not self.has_moving_discount and not program.expectations.deciding
        with budget.PeakMemory() as peak:
            operator = self._operator(program, checks)
            valuation = self._valuation(program)
        primitives = self._primitives(program, operator, valuation)
        primitives = replace(primitives, warnings=tuple(warnings), bytes_to_build=peak.bytes)
        if not program.expectations.payoffs:
            return primitives
        foresight = Foresight(program, partial(self._built_again, primitives))
        return replace(primitives, foresight=foresight)

    def _built_again(self, first: Primitives, program: Program) -> Primitives:
        """Return the model for a program that differs from the first only in its expectations."""
        primitives = replace(
            first,
            series=partial(mean_definitions, with_amounts(program)),
            noise=formula_noise(with_amounts(program), first.sign),
            tally=partial(tally_means, program, first.sign),
        )
        if not program.expectations.deciding:
            return primitives
        operator = self._operator(program, checks=False)
        return replace(
            primitives,
            operator=operator,
            explain=operator.explain,
            policy_warnings=partial(overshoot_warnings, operator),
        )

    def _primitives(
        self, program: Program, operator: FormulaOperator, valuation: FormulaOperator | None
    ) -> Primitives:
        """Return the operators of a program, with what reports need to know."""
        sign = 1 if self.objective == "max" else -1

        # The operator chooses among all combinations of the user's actions, which are numbered with
        # the last action varying fastest. `components` gives each action's value by combination.
        axes = program.action_axes
        mesh = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
        components = {axis.name: values.ravel() for axis, values in zip(axes, mesh, strict=True)}
        actions = axes[0] if len(axes) == 1 else Axis("action", np.arange(program.actions))

        refined = [name for name in self.actions if grid_of(self, name).refine > 1]
        refined += program.continuous
        exogenous = [
            name for name, formula in program.series.items() if is_exogenous(program, formula)
        ]
        # `survival` is the formula for the probability of not ending, or None if there is none.
        has_exogenous_ending = program.survival is None or is_exogenous(program, program.survival)
        # Each action that is itself a state's next value, with that state: {"saving": "wealth"}.
        state_set_by_action = custom_model.state_set_by_action(program)
        truncated_actions = [
            axis for axis in axes if self._warns_at_max(axis.name, state_set_by_action)
        ]
        # A shortcut to the distribution of each series, which need not visit every state.
        find_series_distributions = partial(tally_means, program, sign)
        # The variables whose numbers only stand for categories, such as `job: 1..3`.
        categorical_variables = custom_model.codes_in(program)
        conditions = {
            name: partial(condition_holds, program, when)
            for name, when in self._linked.when.items()
        }
        in_conditions = [name for when in self._linked.when.values() for name in when.uses]
        return Primitives(
            space=program.space,
            operator=operator,
            actions=actions,
            series=partial(mean_definitions, with_amounts(program)),
            series_names=tuple(definitions_with_a_mean(program)),
            action_components=components,
            component_axes=tuple(axes),
            action_conditions=conditions,
            names_in_conditions=frozenset(self.derivations.names_behind(in_conditions)),
            continuous_components=program.continuous,
            make_records=partial(records_of, program),
            valuation=valuation,
            sign=sign,
            min_ending_probability=partial(min_ending_probability, program, self._linked.ends),
            find_named_arrays=partial(arrays_by_state, program, self.parameters),
            noise=formula_noise(with_amounts(program), sign),
            tally=find_series_distributions,
            exogenous_series=frozenset(exogenous),
            has_exogenous_ending=has_exogenous_ending,
            refined_series=series_moved_by(program, refined),
            truncated_actions=tuple(truncated_actions),
            explain=(valuation or operator).explain,
            assumption=(valuation or operator).assumption,
            policy_warnings=partial(overshoot_warnings, operator),
            state_set_by_action=state_set_by_action,
            codes=categorical_variables,
        )

    def _operator(self, program: Program, checks: bool = True) -> FormulaOperator:
        allows_dead_ends = self.dead_ends == "avoid"
        return operator_for(self.discount, program, allows_dead_ends, self.monotone, checks)

    def _valuation(self, program: Program) -> FormulaOperator | None:
        """Return a second operator, which includes the moving discount or Epstein-Zin utility.

        The model's main operator leaves both out. Return None if the model has neither.
        """
        if self._linked.discount is not None:
            return self._operator(with_discount(program, self._linked.discount))
        if self.epstein_zin:
            curvature = 1 / self.epstein_zin.ies
            return self._operator(with_utility(program, curvature))
        return None

    def _warns_at_max(self, action: str, state_set_by_action: dict[str, str]) -> bool:
        """Return whether the user should be warned if the policy chooses this action's `max`.

        Such a choice suggests that the grid is truncated: a larger action might have been better.
        """
        grid = grid_of(self, action).grid
        if grid.max is None:  # a list or a range gives all the choices that there are
            return False
        if grid.bounded:  # the user has said that `max` is a real limit
            return False
        if action not in state_set_by_action:
            return True
        # An action that sets a state needs a warning of its own only if it stops below that state's
        # top. Otherwise the warning is given for the state.
        _, top_of_state = self.states[state_set_by_action[action]].ends
        return grid.max < top_of_state

    def _unused_parameters(self) -> list[str]:
        """Return the parameters whose names appear in no formula."""
        texts = [*self.define.values(), *self.feasible, self.reward, *self.next.values()]
        terminal_formula = getattr(self.terminal, "formula", "")  # `terminal` need not be a formula
        texts += [self.ends or "", str(self.beta), terminal_formula]
        texts += conditions_of(self).values()
        texts += [*self.derivations.parameters.values(), self.derivations.horizon or ""]
        for group in (self.states, self.shocks, self.actions, self.noise):
            for part in group.values():
                if not isinstance(part, str):  # a string only names the state whose grid is used
                    texts += [str(formula) for formula in part.formulas.values()]
                    texts += part.labels
        all_text = canonical_name(" ".join(texts))  # spelt as the parser spells names
        names = NAME.findall(all_text)
        return sorted(self.parameters.keys() - set(names))

    def _monotone_warnings(self, program: Program) -> list[str]:
        """Return a warning if `monotone` is set but cannot be used."""
        if not self.monotone:
            return []
        if len(self.states) != 1 or not program.moves_with_actions_alone:
            return ["`monotone` has no effect: it needs one state, moved by the actions alone"]
        if self.is_continuous:
            return ["`monotone` has no effect with continuous actions"]
        if self.dead_ends == "avoid":
            return ["`monotone` has no effect with `dead_ends: avoid`"]
        if self.taste_action is not None:
            return ["`monotone` has no effect with a taste shock on one action"]
        return []

    def main_axis(self, space: Space) -> str:
        """Return the first numeric axis with three or more points, or else the first axis."""
        for axis in space.axes:
            if axis.is_numeric and len(axis.values) > 2:
                return axis.name
        return space.names[0]

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        """Return the name of the first action, and its chosen value at each state."""
        name = next(iter(self.actions))
        return name, solution.chosen(name)

    def findings(self, solution: SolutionView) -> Findings:
        return custom_model.findings(solution, self.main_axis(solution.space))

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return custom_model.solution_charts(solution, self.main_axis(solution.space))

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return custom_model.simulation_charts(simulation, list(self.states or self.shocks))
