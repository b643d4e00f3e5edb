"""The expectations on which no decision depends, such as expected life years, under a given policy.

Under a horizon they are found date by date. Without one they solve `E = F(E)`, where F takes the
expectation of each payoff. Those that use each other form a *group*, and the groups are solved in
turn. F is usually linear in a group, and `linear_totals.py` then solves it. Otherwise it is applied
again and again, from 0.

The functions here fill in the arrays in `program.expectations.values`.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mdpcli.engine.algorithms.linear_totals import LinearSystem, linear_system
from mdpcli.engine.algorithms.settling import Settling
from mdpcli.engine.formulas.expectations import Expectations, expectations_behind
from mdpcli.engine.formulas.payoffs import PairsTaken, Payoffs
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError


def fill_by_date(program: Program, pairs_at: Callable[[int], PairsTaken]) -> None:
    """Find the reported expectations at every date, given the pairs taken at each."""
    expectations = program.expectations
    payoffs = _payoffs_of(program, expectations.reported)
    for date in reversed(range(1, program.dates)):
        for name, values in payoffs.expectations(pairs_at(date), date).items():
            expectations.values[name][date - 1] = values


def fill_stationary(program: Program, T: Operator, pairs: PairsTaken, tol: float) -> float:
    """Find the reported expectations of a policy that is followed for ever. Return the residual.

    T gives the true probabilities of the moves.
    """
    expectations = program.expectations
    residual = 0.0
    for group in _groups(expectations):
        payoffs = _payoffs_of(program, group)
        if all(expectations.payoffs[name].uses.isdisjoint(group) for name in group):
            _replace(expectations, payoffs.expectations(pairs, date=0))
            continue
        system = linear_system(program, T, pairs, group)
        solved = None if system is None else _solve_unless_terms_cancel(system)
        if solved is None:
            _iterate(program, payoffs, pairs, tol)
        else:
            _replace(expectations, solved)
        residual = max(residual, _distance(expectations, payoffs.expectations(pairs, date=0)))
    return residual


def _solve_unless_terms_cancel(system: LinearSystem) -> dict[str, Array] | None:
    """Return a system's solution, or None if only gains and losses cancelling could give it one."""
    try:
        return system.solve()
    except InputError:
        if system.b.min() < 0 < system.b.max():
            return None
        raise


def _payoffs_of(program: Program, names: Sequence[str]) -> Payoffs:
    return Payoffs(program, {name: program.expectations.payoffs[name] for name in names})


def _groups(expectations: Expectations) -> list[tuple[str, ...]]:
    """Return the groups of reported expectations, each after those that it uses."""
    payoffs = expectations.payoffs
    needs = {
        name: {name, *expectations_behind([payoffs[name]], payoffs)}
        for name in expectations.reported
    }
    # The members of a group all need the same, which is more than any group that it uses needs.
    in_order = sorted(needs, key=lambda name: len(needs[name]))
    groups = [tuple(other for other in needs if needs[other] == needs[name]) for name in in_order]
    return list(dict.fromkeys(groups))


def _replace(expectations: Expectations, new_values: Mapping[str, Array]) -> None:
    for name, values in new_values.items():
        expectations.values[name][0] = values


def _distance(expectations: Expectations, new_values: Mapping[str, Array]) -> float:
    return max(
        float(np.abs(values - expectations.at_date(name, 0)).max())
        for name, values in new_values.items()
    )


def _iterate(program: Program, payoffs: Payoffs, pairs: PairsTaken, tol: float) -> None:
    """Apply F to one group until it settles, or raise `InputError` if it does not."""
    expectations = program.expectations
    settling = Settling(program)
    while True:
        implied = payoffs.expectations(pairs, date=0)
        residual = _distance(expectations, implied)
        _replace(expectations, implied)
        settling.record(residual, residual, implied)
        if settling.distance_to_limit <= tol:
            return
        if settling.has_stalled:
            break
    settling.refuse_growth()
    if residual > tol:
        name = next(iter(implied))
        raise InputError(
            f"`{name}` does not settle as the horizon grows: it still changes by {residual:.3g} a "
            "period; discount it, or give the model a `horizon`",
            f"model.{expectations.keys[name]}",
        )
