"""Evaluating a formula date after date, at only as many places as can give different values.

In `(wins + 1)/(t - other_wins - other_losses + 2)`, all that matters of a place is its `wins` and
its `other_wins + other_losses`. Those are the formula's *undated parts*. Each distinct combination
of their values is a *case*. Cases are found once, and there may be far fewer of them than places.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, compute, joint_shape
from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.simplifying import Simplifier
from mdpcli.engine.runtime import Array

# With fewer places than this, NumPy's time hardly depends on their number.
_MIN_PLACES = 10_000
# Cases are used only if there are this many places for each. Finding a place's case takes time too.
_MIN_PLACES_FOR_A_CASE = 4


class ByCase(NamedTuple):
    """The values of some formulas on one date."""

    values: list[Value]  # each is shaped (cases,), or () if it is the same in all
    case_of_place: Array  # on the mesh
    case_count: int


class _Cases(NamedTuple):
    formulas: list[Node]  # the same formulas, with the undated terms of each sum gathered
    parts: dict[Node, Value]  # the value of each undated part in each case
    case_of_place: Array
    case_count: int


def evaluate_by_case(scope: Scope, formulas: Sequence[Node]) -> ByCase | None:
    """Return the formulas' values in each case, or None if that would save no work."""
    program = scope.program
    axes = program.axes_of(*formulas)
    if DATE not in axes or not _MIN_PLACES <= program.size(axes) <= budget.MAX_INTERPRETED_ENTRIES:
        return None
    cache_key = (_Cases, *formulas)
    if cache_key not in program.cache:
        program.cache[cache_key] = None if program.is_plain else _find_cases(scope, formulas)
    cases: _Cases | None = program.cache[cache_key]
    if cases is None:
        return None
    if cache_key not in scope.cache:
        known = dict(cases.parts)
        scope.cache[cache_key] = compute(cases.formulas, known, lambda leaf, _: scope([leaf])[0])
    return ByCase(scope.cache[cache_key], cases.case_of_place, cases.case_count)


def tabulate(scope: Scope, formula: Node) -> Array:
    """Return a formula's values on the mesh, by way of its cases if it has few."""
    by_case = evaluate_by_case(scope, [formula])
    if by_case is None:
        return scope.number(formula)
    (value,) = by_case.values
    return broadcast_flat(value.number, (by_case.case_count,)).take(by_case.case_of_place)


def _find_cases(scope: Scope, formulas: Sequence[Node]) -> _Cases | None:
    program = scope.program
    for node in in_order(*formulas):
        is_dated_table = not node.args and {DATE} < program.axes_of(node)
        if is_dated_table or node.op in ("draw", "table"):
            return None

    formulas = _with_undated_terms_gathered(program, formulas)
    undated = {node for node in in_order(*formulas) if DATE not in program.axes_of(node)}
    parts = [node for node in in_order(*formulas, leaves=undated) if node in undated]
    values = scope(parts)
    shape = joint_shape(*(value.number for value in values))
    case_of_place, first_places = distinct([value.number for value in values], shape)
    if len(first_places) * _MIN_PLACES_FOR_A_CASE > case_of_place.size:
        return None
    by_case = [value.pick(shape, first_places) for value in values]
    parts_by_case = dict(zip(parts, by_case, strict=True))
    return _Cases(formulas, parts_by_case, case_of_place.astype(np.intp), len(first_places))


def _with_undated_terms_gathered(program: Program, formulas: Sequence[Node]) -> list[Node]:
    """Return equal formulas, in each of whose dated sums the undated terms are added up first.

    The new nodes are not the linker's, so none of them has been computed without its error.
    """
    simplifier = Simplifier(program)
    rebuilt: dict[Node, Node] = {}

    def total(terms: list[tuple[Node, Node]]) -> Node:
        products = [Node("*", (factor, rebuilt[term])) for factor, term in terms]
        result = products[0]
        for product in products[1:]:
            result = Node("+", (result, product))
        return result

    for node in in_order(*formulas):
        if DATE not in program.axes_of(node) or not node.args:
            rebuilt[node] = node
            continue
        terms = simplifier.terms_of_sum(node) if node.op in ("+", "-") else []
        dated = [pair for pair in terms if DATE in program.axes_of(pair[1])]
        undated = [pair for pair in terms if pair not in dated]
        if len(undated) > 1 and all(simplifier.is_finite(term) for _, term in undated):
            undated_sum = total(undated)
            program.careful.update(in_order(undated_sum))
            rebuilt[node] = Node("+", (undated_sum, total(dated)))
        else:
            rebuilt[node] = Node(node.op, tuple(rebuilt[arg] for arg in node.args))
    return [rebuilt[formula] for formula in formulas]
