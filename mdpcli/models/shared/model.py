"""What every model has: an objective, a way to be built, and ways to report."""

from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from mdpcli.engine.markov.space import Space
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import ANY_SPELLING
from mdpcli.modelling.objective import Objective
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Line, Style


class Model(Objective):
    """A subclass's docstring states its economics, and heads the config that `mdp init` writes."""

    QUIET = Objective.QUIET | {"dead_ends"}

    STARTER: ClassVar[dict[str, Any]] = {}
    """For `mdp init`, where the defaults alone do not make a model."""
    HAS_DERIVED_KEYS: ClassVar[bool] = False
    """Whether validating works other things out from its numbers."""

    COMPANION: ClassVar[str | None] = None
    """A series to show beside the main axis's paths."""

    dead_ends: Annotated[Literal["refuse", "avoid"], ANY_SPELLING] = Field(
        "refuse", description="avoid gives states with no feasible action the value -inf"
    )

    @property
    def is_continuous(self) -> bool:
        """Whether an action is any amount in a range, and not one of a finite set."""
        return False

    @abstractmethod
    def dimensions(self) -> Size | None:
        """None if only reading the model's files can tell; those check their own size."""

    @abstractmethod
    def build(self, full_search: bool) -> Primitives: ...

    def build_on(self, space: Space, full_search: bool) -> Primitives:
        """`build`, given the space of one that differed only in keys that are plain numbers."""
        return self.build(full_search)

    @abstractmethod
    def findings(self, solution: SolutionView) -> Findings: ...

    def settled(self, digest: Callable[[Path], str], for_fingerprint: bool = False) -> Self:
        """With the defaults filled in that depend on its files, as `digest` knew them."""
        return self

    def constants(self) -> dict[str, float]:
        """The numbers that a formula for `initial` or `terminal` may name."""
        numbers = {key: value for key, value in vars(self).items() if type(value) in (float, int)}
        return numbers | {"beta": self.discount}

    def value_noun(self, sign: int) -> str:
        if self.criterion == "average":
            return "relative value" if sign > 0 else "relative cost"
        return "value" if sign > 0 else "expected cost"

    def main_axis(self, space: Space) -> str:
        return space.names[0]

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        """The name and the values of what best shows the policy."""
        return plots.words(solution.primitives.actions.name), solution.action

    def policy_guides(self, solution: SolutionView) -> list[Line]:
        """Reference lines for the figure of the policy."""
        axis = solution.space[self.main_axis(solution.space)]
        return [plots.diagonal(axis)] * (solution.primitives.actions.name == f"next_{axis.name}")

    def value_guides(self, solution: SolutionView) -> list[Line]:
        return []

    def value_chart(self, solution: SolutionView) -> Chart:
        along, guides = self.main_axis(solution.space), self.value_guides(solution)
        panel = plots.curves(solution.space, solution.value, along, solution.noun, beside=guides)
        return Chart("value", "The value function", [panel])

    def policy_chart(self, solution: SolutionView) -> Chart:
        label, values = self.main_policy(solution)
        along, guides = self.main_axis(solution.space), self.policy_guides(solution)
        style: Style | None = "step" if values.dtype.kind in "iu" else None
        panel = plots.curves(solution.space, values, along, label, style=style, beside=guides)
        return Chart("policy", "The optimal policy", [panel])

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return [self.value_chart(solution), self.policy_chart(solution)]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        name = self.main_axis(simulation.primitives.space)
        return [
            simulation_plots.path_chart(simulation, name),
            simulation_plots.distribution_chart(simulation, name),
        ]
