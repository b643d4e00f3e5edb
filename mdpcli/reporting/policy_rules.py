"""A policy's thresholds and regions, in words."""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import SolutionView
from mdpcli.reporting import plots
from mdpcli.reporting.labels import Labels, phrases

MOST_STRETCHES = 5
_MOST_NAMED = 4
_MOST_RULES = 4


def listed(parts: Sequence[str]) -> str:
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]


def _clauses(parts: Sequence[str]) -> str:
    return f"{', '.join(parts[:-1])}, and {parts[-1]}" if len(parts) > 1 else parts[0]


def _in_order(axis: Axis) -> Array:
    """Given values may be in any order."""
    return (
        np.argsort(axis.values, kind="stable") if axis.is_numeric else np.arange(len(axis.values))
    )


def point(axis: Axis, index: int, labels: Labels) -> str:
    text = plots.point(axis, index)
    return text if axis.is_numeric else labels.get(text, text)


def places(solution: SolutionView, *free: Axis) -> list[str]:
    """Where the other axes are held."""
    return [
        f"{solution.called(a.name)} {point(a, plots.held_at(a, solution.held), solution.labels)}"
        for a in solution.space.axes
        if a not in free and len(a.values) > 1
    ]


def start_value(solution: SolutionView) -> list[str]:
    """Nothing of a relative value, which is only a difference."""
    if solution.noun.startswith("relative") or not solution.origin:
        return []
    values, mass = solution.at_origin(solution.value)
    where, noun = phrases(solution.origin.words, solution.labels), solution.called(solution.noun)
    verb = "is" if len(values) == 1 else "averages"
    return [f"Starting from {where}, the {noun} {verb} {solution.worth((values * mass).sum())}."]


def rule(
    axis: Axis, kinds: Array, names: Sequence[str], labels: Labels, dead: str = "none (a dead end)"
) -> str | None:
    """As in `slow for waiting up to 2, and fast from 3`, where `kinds` holds indices into `names`,
    or -1 at a dead end. None if it changes too often to be told."""
    names, called, parts = [*names, dead], labels.get(axis.name, axis.name), []
    if (kinds == kinds[0]).all():
        return f"{names[kinds[0]]} at every {called}"
    if not axis.is_numeric:
        for kind in np.unique(kinds)[: MOST_STRETCHES + 1]:
            held = np.flatnonzero(kinds == kind)
            where = listed([point(axis, k, labels) for k in held[:_MOST_NAMED]])
            many = f"{len(held):,} of the {len(kinds):,} values of {called}"
            where = many if len(held) > _MOST_NAMED else f"{called} {where}"
            parts.append(f"{names[kind]} for {where}")
        return _clauses(parts) if len(parts) <= MOST_STRETCHES else None
    order = _in_order(axis)
    if np.count_nonzero(np.diff(kinds := kinds[order])) >= MOST_STRETCHES:
        return None
    for first, last in plots.runs(kinds):
        low, high = plots.point(axis, order[first]), plots.point(axis, order[last])
        if first == 0:
            where = f"for {called} {'up to ' * (last > 0)}{high}"
        elif first == last:
            where = f"at {low}"
        else:
            where = f"from {low}" + f" to {high}" * (last < len(kinds) - 1)
        parts.append(f"{names[kinds[first]]} {where}")
    return _clauses(parts)


def rules(
    axis: Axis, other: Axis, kinds: Array, names: Sequence[str], labels: Labels
) -> list[tuple[str, str]]:
    """Places on a second axis, each with its rule: all, if they are few, or else low to high."""
    order = _in_order(other)
    changes = (kinds[:, order[1:]] != kinds[:, order[:-1]]).any(axis=0)
    groups = plots.runs(np.append(0, np.cumsum(changes)))
    if len(groups) > _MOST_RULES:
        held = np.searchsorted([last for _, last in groups], [0, len(order) // 2, len(order) - 1])
        groups = [groups[k] for k in np.unique(held)]
    found = []
    for first, last in groups:
        ends = [point(other, order[k], labels) for k in sorted({first, last})]
        if told := rule(axis, kinds[:, order[first]], names, labels):
            where = (" and " if last == first + 1 else " to ").join(ends)
            found.append((f"{labels.get(other.name, other.name)} {where}", told))
    return found
