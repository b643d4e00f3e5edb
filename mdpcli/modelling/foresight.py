"""What a built model offers if its formulas use `expect`.

`engine/formulas/expectations.py` explains the terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from mdpcli.engine.formulas.expectations import Expectations, ExpectationValues
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

Built = TypeVar("Built")  # a built model, which holds its `Foresight`

# The planner weighs its choices as if an iteration took this many steps. It is a rule of thumb.
_TYPICAL_STEPS = 200
# An entry takes 8 bytes, and is copied as it is shaped and stored.
_BYTES_FOR_AN_ENTRY = 24.0


@dataclass(frozen=True)
class Foresight(Generic[Built]):
    """A model's program, from which it is built again once its expectations are known."""

    program: Program  # until the model is solved, every expectation in it is 0
    build: Callable[[Program], Built]
    is_solved: bool = False

    @property
    def expectations(self) -> Expectations:
        return self.program.expectations

    def zeros(self) -> dict[str, Array]:
        """Return a new array of zeros for each expectation, shaped (dates, post_states)."""
        return zero_expectations(self.program)

    def program_given(self, values: ExpectationValues, is_iterated: bool = False) -> Program:
        """Return the program whose expectations read these arrays. One that is missing is NaN."""
        unknown = {
            name: np.full(zeros.shape, np.nan)
            for name, zeros in self.expectations.values.items()
            if name not in values
        }
        expectations = replace(
            self.expectations, values={**values, **unknown}, is_iterated=is_iterated
        )
        dates = _TYPICAL_STEPS if is_iterated else self.program.dates
        return replace(self.program, expectations=expectations, dates=dates, _axes_by_node={})


def zero_expectations(program: Program) -> dict[str, Array]:
    """Return an array of zeros for each of a program's expectations, as (dates, post_states)."""
    names = program.expectations.payoffs
    dates = program.dates or 1
    post_states = program.space.shocks.post_states
    size = _BYTES_FOR_AN_ENTRY * len(names) * dates * post_states
    require_memory(size, "the values of `expect`", "use smaller grids", "model")
    return {name: np.zeros((dates, post_states)) for name in names}
