"""Pick the operator that a model's formulas allow."""

from functools import partial

from mdpcli.engine.formulas.general import GeneralFormulas
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.structured import StructuredFormulas
from mdpcli.engine.operators.bellman import Operator


def _at_date(
    beta: float, program: Program, full_search: bool, vouched: bool, date: int
) -> StructuredFormulas | GeneralFormulas:
    if program.moves_with_actions_alone:
        return StructuredFormulas(beta, program, date, full_search, vouched)
    return GeneralFormulas(beta, program, date, full_search)


def operator_for(beta: float, program: Program, full_search: bool, vouched: bool) -> Operator:
    """The operator of date 0, which makes those of later dates if the formulas use `t`."""
    at_date = partial(_at_date, beta, program, full_search, vouched)
    operator = at_date(0).prepared()
    if program.is_dated:
        operator.dated = at_date
    return operator
