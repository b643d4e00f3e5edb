"""Pick the operator that a model's formulas allow."""

from functools import lru_cache, partial

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.pairwise import FormulaOperator, PairwiseFormulas
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.refined import RefinedFormulas
from mdpcli.errors import InputError


def _at_date(
    beta: float, program: Program, dead_ends: bool, vouched: bool, date: int
) -> FormulaOperator:
    if program.has_dated_parameters and not 0 <= date < program.dates:
        raise InputError(f"must be from 0 to {program.dates - 1}, not {date}", "date")
    scope = Scope(program, date)
    try:
        operator: FormulaOperator = RefinedFormulas(beta, scope, dead_ends, vouched)
    except budget.TooLarge:
        operator = PairwiseFormulas(beta, scope, dead_ends)
    scope.keep_undated()
    return operator


def operator_for(beta: float, program: Program, dead_ends: bool, vouched: bool) -> FormulaOperator:
    """The operator of date 0, which makes those of later dates if the formulas vary by date.

    `dead_ends` allows states with no feasible action, and `vouched` is `monotone: true`.
    """
    at_date = partial(_at_date, beta, program, dead_ends, vouched)
    operator = at_date(0)
    operator.check()
    if program.is_dated:
        operator.dated = lru_cache(maxsize=1)(at_date)
    return operator
