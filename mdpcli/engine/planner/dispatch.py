"""Making the operator that a model's formulas allow."""

from functools import lru_cache, partial

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.planner.continuous.operator import ContinuousOperator
from mdpcli.engine.planner.formula_operator import FormulaOperator
from mdpcli.engine.planner.pairwise import PairwiseOperator
from mdpcli.engine.planner.plan import Settings
from mdpcli.engine.planner.planned_operator import PlannedOperator
from mdpcli.engine.planner.refined import RefinedOperator, climbable_action
from mdpcli.errors import InputError


def operator_for(
    beta: float, program: Program, allows_dead_ends: bool, is_vouched: bool, checks: bool = True
) -> FormulaOperator:
    """Return the operator of date 0, which makes those of later dates if they differ.

    `allows_dead_ends` lets a state have no feasible action, and `is_vouched` is `monotone: true`.
    Unless `checks`, looking for faults is left to the caller.
    """
    at_date = partial(_at_date, beta, program, Settings(allows_dead_ends, is_vouched))
    operator = at_date(0)
    if checks:
        operator.check()
    if program.is_dated:
        operator.dated = lru_cache(maxsize=1)(at_date)
    return operator


def _at_date(beta: float, program: Program, settings: Settings, date: int) -> FormulaOperator:
    if program.has_dated_parameters and not 0 <= date < program.dates:
        raise InputError(f"must be from 0 to {program.dates - 1}, not {date}", "date")
    scope = Scope(program, date)
    if program.continuous:
        return ContinuousOperator(beta, scope, settings.allows_dead_ends)
    try:
        may_climb = not settings.allows_dead_ends and not program.expectations.deciding
        action = climbable_action(scope) if may_climb else None
        if action is None:
            return PlannedOperator(beta, scope, settings)
        return RefinedOperator(beta, scope, action)
    except budget.TooLarge:
        return PairwiseOperator(beta, scope, settings.allows_dead_ends)
