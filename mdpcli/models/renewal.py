"""Rust's model of when to replace a bus engine.

The state is the engine's mileage, counted in *bins* of equal width. A *rise* is the number of bins
that the mileage gains in one period. The *hazard* is the probability of replacing at a mileage. The
model is built as a table of state-action pairs, each with a reward and a distribution of the next
mileage.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.rows import rescale_rows
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.runtime import Array
from mdpcli.modelling.data import Data, Vector, array_of
from mdpcli.modelling.fields import ANY_SPELLING, Count, Number
from mdpcli.modelling.objective import BETA, TASTE_SHOCK, TasteShockSetting
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting.charts import Chart

KEEP, REPLACE = 0, 1  # the actions
# A rough allowance, while building, for each mileage and each rise from it.
_BYTES_PER_OUTCOME = 80.0


class Renewal(Model):
    """A bus engine is kept or replaced; the defaults are Rust's (1987) estimates for group 4.

    Keeping costs maintenance_cost * mileage, and mileage rises by a random number of bins.
    Replacing costs replacement_cost, and mileage starts again.
    """

    beta: Number | None = Field(0.9999, description=BETA)
    taste_shock: TasteShockSetting = Field(1.0, description=TASTE_SHOCK)
    size: Count = Field(90, description="the number of mileage bins")
    replacement_cost: Number = Field(10.075, description="the cost of a new engine")
    maintenance_cost: Number = Field(0.002293, description="the cost of keeping, for each bin")
    increments: Vector = Field(
        Data(array=np.array([0.3919, 0.5953, 0.0128])),
        description="the chances of rising 0, 1, 2, ... bins",
    )
    after_replacement: Annotated[Literal["driven", "new"], ANY_SPELLING] = Field(
        "driven", description="driven: a new engine is used at once; new: it starts at bin 0"
    )

    @field_validator("increments")
    @classmethod
    def _check_increments(cls, increments: Data) -> Data:
        rescale_rows(array_of(increments))  # called only to raise if they are not probabilities
        return increments

    def dimensions(self) -> Size:
        outcomes = len(array_of(self.increments))
        extra_bytes = _BYTES_PER_OUTCOME * self.size * outcomes
        return Size(states=self.size, actions=2, outcomes=outcomes, extra_bytes=extra_bytes)

    def build(self, full_search: bool) -> Primitives:
        # Probabilities whose sum is only close to 1 are rescaled, perhaps with a warning.
        probabilities, warning = rescale_rows(array_of(self.increments))
        space = Space(Axis("mileage", np.arange(self.size)))
        actions = Axis("replace", np.array([KEEP, REPLACE]))
        pairs = self._state_action_pairs(probabilities)
        action_count = len(actions.values)
        operator = Pairs(self.discount, space.shocks, action_count, pairs, full_search)
        warnings = (f"increments: {warning}",) if warning else ()
        return Primitives(space, operator, actions, warnings=warnings)

    def _state_action_pairs(self, probabilities: Array) -> PairTable:
        """Tabulate keeping and then replacing at each mileage, given each rise's probability."""
        mileage = np.arange(self.size)
        rises = np.arange(len(probabilities))
        # Next period's mileage, with a row for each mileage and a column for each rise.
        if_kept = np.minimum(mileage[:, None] + rises, self.size - 1)
        # A new engine that is driven at once moves on like a kept engine at mileage 0.
        new_engine = if_kept[0] if self.after_replacement == "driven" else 0
        if_replaced = np.broadcast_to(new_engine, if_kept.shape)

        states = np.tile(mileage, 2)
        actions = np.repeat([KEEP, REPLACE], self.size)
        keeping_costs = self.maintenance_cost * mileage
        replacing_costs = np.full(self.size, self.replacement_cost)
        rewards = -np.append(keeping_costs, replacing_costs)
        moves = Lottery.from_table(np.vstack([if_kept, if_replaced]), probabilities)
        return PairTable.of(self.size, states, actions, rewards, moves)

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        return "chance of replacement", solution.probability_of(REPLACE)

    def findings(self, solution: SolutionView) -> Findings:
        """Report the hazard, or if there are no taste shocks, the mileage at which to replace."""
        hazard = solution.probability_of(REPLACE)
        replacing = np.flatnonzero(solution.policy == REPLACE)
        threshold = int(replacing[0]) if len(replacing) else None
        if self.taste_scale:
            middle = self.size // 2
            top = self.size - 1
            sentence = (
                f"The chance of replacement goes from {hazard[0]:.3%} when new to "
                f"{hazard[middle]:.2%} at mileage {middle} and {hazard[top]:.2%} at {top}."
            )
        elif threshold is None:
            sentence = "Never replace."
        else:
            sentence = f"Replace from mileage {threshold}."
        return Findings({"replace_from": threshold, "hazard_at_top": float(hazard[-1])}, [sentence])

    def policy_chart(self, solution: SolutionView) -> Chart:
        return Chart("hazard", "The hazard of replacement", super().policy_chart(solution).panels)
