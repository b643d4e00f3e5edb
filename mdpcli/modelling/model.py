"""What every model has: a discount, perhaps a horizon and taste shocks, and ways to report."""

from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator

from mdpcli.engine.markov.space import Space
from mdpcli.engine.runtime import Array
from mdpcli.figures.charts import Chart, Line
from mdpcli.modelling import plots
from mdpcli.modelling.data import ValueFunction
from mdpcli.modelling.fields import ANY_SPELLING, Count, NonNegative, Number
from mdpcli.modelling.section import Section
from mdpcli.modelling.views import Findings, Primitives, SimulationView, Size, SolutionView

BETA = "the discount factor; or give the discount rate r, for beta = 1/(1+r)"
RATE = "the discount rate, for beta = 1/(1+r); or give beta itself"


class Model(Section):
    """A subclass's docstring states its economics, and heads the config that `mdp init` writes."""

    ALTERNATIVES = (("beta", "r"),)
    QUIET = frozenset({"dead_ends"})
    STARTER: ClassVar[dict[str, Any]] = {}
    """For `mdp init`, where the defaults alone do not make a model."""
    COMPANION: ClassVar[str | None] = None
    """A series to show beside the main axis's paths."""

    name: str
    horizon: Count | None = Field(None, description="the number of periods, if not infinite")
    beta: Number | None = Field(None, description=BETA)
    r: Number | None = Field(None, description=RATE)
    terminal: ValueFunction | None = Field(
        None, description="the value after the horizon: a number, an array file or {formula: ...}"
    )
    taste_shock: NonNegative = Field(0.0, description="the scale of Gumbel shocks to each action")
    dead_ends: Annotated[Literal["refuse", "avoid"], ANY_SPELLING] = Field(
        "refuse", description="avoid gives states with no feasible action the value -inf"
    )

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        fields, named = cls.model_fields, given.keys() & {"beta", "r"}
        if any(given[key] is not None for key in named):
            return {"beta": None, "r": None} | given
        has_default = not named and (fields["beta"].default or fields["r"].default)
        return given if has_default else given | {"beta": Ellipsis}

    @field_validator("beta", mode="before")
    @classmethod
    def _require_discount(cls, beta: Any) -> Any:
        if beta is Ellipsis:
            raise ValueError("this model needs a discount; give `beta`, or the rate `r`")
        return beta

    @field_validator("r", mode="before")
    @classmethod
    def _refuse_rewards_as_rate(cls, r: Any) -> Any:
        if "R" in cls.model_fields and (isinstance(r, list) or str(r).endswith((".npy", ".npz"))):
            raise ValueError("`r` is the discount rate; for the rewards write a capital `R`")
        return r

    @field_validator("beta", "r")
    @classmethod
    def _check_discount(cls, given: float | None, info: ValidationInfo) -> float | None:
        if given is None:
            return None
        is_rate, has_return = info.field_name == "r", "interest_on" in cls.model_fields
        hint = "; if you mean the gross return on savings, write a capital `R`" * has_return
        if is_rate and info.data.get("beta") is not None:
            raise ValueError(
                f"`beta` and `r` both set the discount, as beta = 1/(1+r); keep one{hint}"
            )
        if is_rate and has_return and given >= 1:
            raise ValueError(
                f"`r` is the discount rate, so {given:g} means beta = "
                f"{1 / (1 + given):.2g}{hint}, and otherwise give `beta`"
            )
        if given < 0 or (given > 1 and not is_rate):
            limits = "at least 0" if is_rate else "from 0 to below 1, such as 0.95"
            raise ValueError(f"`{given:g}` is out of range: it must be {limits}")
        if (1 / (1 + given) if is_rate else given) == 1 and info.data.get("horizon", 1) is None:
            raise ValueError("a beta of 1 needs a `horizon`; add one, or discount the future")
        return given

    @field_validator("terminal")
    @classmethod
    def _check_terminal(cls, terminal: Any, info: ValidationInfo) -> Any:
        if terminal is not None and terminal != 0 and info.data.get("horizon", 1) is None:
            raise ValueError("terminal values need a `horizon`; add one, or delete this key")
        return terminal

    @property
    def discount(self) -> float:
        return 1 / (1 + (self.r or 0.0)) if self.beta is None else self.beta

    @property
    def is_continuous(self) -> bool:
        """Whether an action is any amount in a range, and not one of a finite set."""
        return False

    @abstractmethod
    def dimensions(self) -> Size | None:
        """None if only reading the model's files can tell; those check their own size."""

    @abstractmethod
    def build(self, full_search: bool) -> Primitives: ...

    @abstractmethod
    def findings(self, solution: SolutionView) -> Findings: ...

    def settled(self, digest: Callable[[Path], str], for_fingerprint: bool = False) -> Self:
        """With the defaults filled in that depend on its files, as `digest` knew them."""
        return self

    def constants(self) -> dict[str, float]:
        """The numbers that a formula for `initial` or `terminal` may name."""
        numbers = {key: value for key, value in vars(self).items() if type(value) in (float, int)}
        return numbers | {"beta": self.discount}

    def main_axis(self, space: Space) -> str:
        return space.names[0]

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        """The name and the values of what best shows the policy."""
        return plots.words(solution.primitives.actions.name), solution.action

    def policy_guides(self, solution: SolutionView) -> list[Line]:
        """Reference lines for the figure of the policy."""
        axis = solution.space[self.main_axis(solution.space)]
        return [plots.diagonal(axis)] if solution.primitives.actions.values is axis.values else []

    def value_guides(self, solution: SolutionView) -> list[Line]:
        return []

    def value_chart(self, solution: SolutionView) -> Chart:
        along, guides = self.main_axis(solution.space), self.value_guides(solution)
        label = "value" if solution.primitives.sign > 0 else "expected cost"
        panel = plots.curves(solution.space, solution.value, along, label, beside=guides)
        return Chart("value", "The value function", [panel])

    def policy_chart(self, solution: SolutionView) -> Chart:
        label, values = self.main_policy(solution)
        along, guides = self.main_axis(solution.space), self.policy_guides(solution)
        return Chart(
            "policy",
            "The optimal policy",
            [plots.curves(solution.space, values, along, label, beside=guides)],
        )

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return [self.value_chart(solution), self.policy_chart(solution)]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        axis = simulation.primitives.space[self.main_axis(simulation.primitives.space)]
        style: Any = "line" if axis.values.dtype.kind == "f" else "step"
        return [
            plots.path_chart(simulation, axis.name, style=style),
            plots.distribution_chart(simulation, axis.name),
        ]
