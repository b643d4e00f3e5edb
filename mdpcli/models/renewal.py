from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.rows import rescaled
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.runtime import Array
from mdpcli.modelling.data import Data, Vector, array_of
from mdpcli.modelling.fields import ANY_SPELLING, Count, NonNegative, Number
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting.charts import Chart

KEEP, REPLACE = 0, 1


class Renewal(Model):
    """A bus engine is kept or replaced; the defaults are Rust's (1987) estimates for group 4.

    Keeping costs maintenance_cost * mileage, and mileage rises by a random number of bins.
    Replacing costs replacement_cost, and mileage starts again.
    """

    beta: Number | None = Field(0.9999, description=BETA)
    taste_shock: NonNegative = Field(1.0, description="the scale of Gumbel shocks to each action")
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
        rescaled(array_of(increments))
        return increments

    def dimensions(self) -> Size:
        rises = len(array_of(self.increments))
        return Size(self.size, 2, outcomes=rises, extra_bytes=80.0 * self.size * rises)

    def build(self, full_search: bool) -> Primitives:
        mileage, (chances, warning) = np.arange(self.size), rescaled(array_of(self.increments))
        kept = np.minimum(mileage[:, None] + np.arange(len(chances)), self.size - 1)
        replaced = np.broadcast_to(kept[0] if self.after_replacement == "driven" else 0, kept.shape)
        table = PairTable.of(
            self.size,
            np.tile(mileage, 2),
            np.repeat([KEEP, REPLACE], self.size),
            np.append(-self.maintenance_cost * mileage, np.full(self.size, -self.replacement_cost)),
            Lottery.from_table(np.vstack([kept, replaced]), chances),
        )
        space = Space(Axis("mileage", mileage))
        operator = Pairs(self.discount, space.shocks, 2, table, full_search)
        warnings = (f"increments: {warning}",) if warning else ()
        return Primitives(space, operator, Axis("replace", np.arange(2)), warnings=warnings)

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        return "chance of replacement", solution.chance_of(REPLACE)

    def findings(self, solution: SolutionView) -> Findings:
        hazard, replacing = solution.chance_of(REPLACE), np.flatnonzero(solution.policy == REPLACE)
        first = int(replacing[0]) if len(replacing) else None
        figures = {"replace_from": first, "hazard_at_top": float(hazard[-1])}
        if self.taste_shock:
            sentence = (
                f"The chance of replacement goes from {hazard[0]:.3%} when new to "
                f"{hazard[self.size // 2]:.2%} at mileage {self.size // 2} and {hazard[-1]:.2%} "
                f"at {self.size - 1}."
            )
        else:
            sentence = "Never replace." if first is None else f"Replace from mileage {first}."
        return Findings(figures, [sentence])

    def policy_chart(self, solution: SolutionView) -> Chart:
        return Chart("hazard", "The hazard of replacement", super().policy_chart(solution).panels)
