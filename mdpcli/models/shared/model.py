"""The base class of all models: what a model must provide, and what it reports by default.

A model is a section of the config, whose fields are its keys. It *builds* its primitives, which are
its states, its actions and its Bellman operator. Once solved, it is shown a *view* of the solution
or of a simulation, and returns its findings and its charts.

The *main axis* is the state that charts run along. A *series* is a quantity that is reported at
each state, such as consumption. A *guide* is a reference line in a chart. A *fingerprint* is the
hash of a config, which tells whether a stored result belongs to that config.
"""

from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.options import NamedAction
from mdpcli.engine.runtime import Array
from mdpcli.modelling.derived_keys import Derivations
from mdpcli.modelling.fields import ANY_SPELLING
from mdpcli.modelling.objective import Objective
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.reporting.charts import Chart, Line, Style
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import curves_panel, diagonal_line
from mdpcli.reporting.simulation_plots import distribution_chart, path_chart


class Model(Objective):
    """A subclass's docstring states its economics, and heads the config that `mdp init` writes."""

    # These keys count towards the fingerprint only if they are not at their defaults.
    OMITTED_AT_DEFAULT = Objective.OMITTED_AT_DEFAULT | {"dead_ends"}

    # The keys that `mdp init` must add, where the defaults alone do not make a model.
    STARTER: ClassVar[dict[str, Any]] = {}
    # Whether validation computes other things from the model's numbers. If it does, a number
    # cannot be changed without validating again.
    HAS_DERIVED_KEYS: ClassVar[bool] = False
    # The name of a series that a sweep draws beside each simulated path of the main axis.
    COMPANION: ClassVar[str | None] = None

    dead_ends: Annotated[Literal["refuse", "avoid"], ANY_SPELLING] = Field(
        "refuse", description="avoid gives states with no feasible action the value -inf"
    )

    @property
    def is_continuous(self) -> bool:
        """Whether an action is any amount in a range, and not one of a finite set."""
        return False

    @property
    def derivations(self) -> Derivations:
        """The formulas that were written for any parameters, and for the horizon."""
        return Derivations()

    @property
    def taste_action(self) -> NamedAction | None:
        """The action that has taste shocks, if the model has other actions that do not."""
        return None

    @property
    def has_smooth_policy(self) -> bool:
        """Whether what is chosen moves smoothly with the parameters, and so moments do.

        A taste shock on one action leaves the others to jump from point to point of their grids.
        """
        has_shocks_on_all_actions = self.taste_scale > 0 and self.taste_action is None
        return self.is_continuous or has_shocks_on_all_actions

    def option_count(self, action_count: int) -> int:
        """Return how many options get a taste shock each, if the model has taste shocks."""
        return action_count if self.taste_action is None else self.taste_action.size

    @abstractmethod
    def dimensions(self) -> Size | None:
        """Return the model's size for the memory check, without allocating its arrays.

        Return None if the size is not known until the model's files are read. The code that reads
        them then does the check.
        """

    @abstractmethod
    def build(self, full_search: bool) -> Primitives:
        """Return the primitives. With `full_search`, the operator must try every action."""

    def build_on(self, space: Space, full_search: bool) -> Primitives:
        """Do as `build` does, but reuse `space` if that saves time.

        `space` comes from an earlier build of this model with other values for keys that are plain
        numbers, such as `beta`.
        """
        return self.build(full_search)

    @abstractmethod
    def findings(self, solution: SolutionView) -> Findings:
        """Return the main results: numbers for `summary.json`, and sentences for the user."""

    def with_file_defaults(
        self, digest: Callable[[Path], str], for_fingerprint: bool = False
    ) -> Self:
        """Return the model with the defaults filled in that depend on its files' contents.

        `digest` gives the hash that a file had when it was read. Most models have no such defaults.
        """
        return self

    def constants(self) -> dict[str, float]:
        """Return the numbers that a formula for `initial` or `terminal` may name."""
        # `isinstance` would let booleans through too.
        numbers = {key: value for key, value in vars(self).items() if type(value) in (float, int)}
        numbers["beta"] = self.discount
        return numbers

    def value_noun(self, sign: int) -> str:
        """Return what to call the value. `sign` is 1 if it is maximised, and -1 if it is a cost."""
        if self.criterion == "average":
            return "relative value" if sign > 0 else "relative cost"
        return "value" if sign > 0 else "expected cost"

    def main_axis(self, space: Space) -> str:
        """Return the name of the axis that charts run along."""
        return space.names[0]

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        """Return the name of the quantity that best shows the policy, and its value by state."""
        return name_in_words(solution.primitives.actions.name), solution.action

    def policy_guides(self, solution: SolutionView) -> list[Line]:
        """Return reference lines for the policy: the 45° line, if the action is the next state."""
        axis = solution.space[self.main_axis(solution.space)]
        if solution.primitives.actions.name == f"next_{axis.name}":
            return [diagonal_line(axis)]
        return []

    def value_guides(self, solution: SolutionView) -> list[Line]:
        """Return reference lines for the chart of the value, such as a closed form."""
        return []

    def value_chart(self, solution: SolutionView) -> Chart:
        along = self.main_axis(solution.space)
        guides = self.value_guides(solution)
        panel = curves_panel(
            solution.space, solution.value, along, solution.value_noun, guides=guides
        )
        return Chart("value", "The value function", [panel])

    def policy_chart(self, solution: SolutionView) -> Chart:
        label, policy = self.main_policy(solution)
        along = self.main_axis(solution.space)
        style: Style | None = "step" if policy.dtype.kind in "iu" else None
        guides = self.policy_guides(solution)
        panel = curves_panel(solution.space, policy, along, label, style=style, guides=guides)
        return Chart("policy", "The optimal policy", [panel])

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        """Return the charts to save with a solution."""
        return [self.value_chart(solution), self.policy_chart(solution)]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        """Return the charts to save with a simulation."""
        name = self.main_axis(simulation.primitives.space)
        return [path_chart(simulation, name), distribution_chart(simulation, name)]
