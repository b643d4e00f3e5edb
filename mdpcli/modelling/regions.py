"""A policy's thresholds and regions, in words."""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.figures.naming import Labels, phrases
from mdpcli.modelling import plots
from mdpcli.modelling.views import SolutionView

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


def _point(axis: Axis, index: int, labels: Labels) -> str:
    text = plots.point(axis, index)
    return text if axis.is_numeric else labels.get(text, text)


def place(solution: SolutionView, axis: Axis) -> str:
    """Where an axis is held."""
    index = plots.held_at(axis, solution.held)
    return f"{solution.called(axis.name)} {_point(axis, index, solution.labels)}"


def start_value(solution: SolutionView) -> list[str]:
    """None of a relative value, which is only a difference."""
    if solution.noun.startswith("relative") or not solution.origin:
        return []
    marginals, words = solution.origin
    masses = [marginals[name] for name in solution.space.names]
    value = solution.value[np.ix_(*map(np.flatnonzero, masses))]
    verb = "is" if value.size == 1 else "averages"
    for mass in reversed(masses):
        value = (value * mass[mass != 0]).sum(axis=-1)
    where = phrases(words, solution.labels)
    return [
        f"Starting from {where}, the {solution.called(solution.noun)} {verb} {value + 0.0:.7g}."
    ]


def rule(axis: Axis, kinds: Array, names: Sequence[str], labels: Labels) -> str | None:
    """As in `slow for waiting up to 2, and fast from 3`, where `kinds` holds indices into `names`,
    or -1 at a dead end. None if it changes too often to be told."""
    names, called, parts = [*names, "none (a dead end)"], labels.get(axis.name, axis.name), []
    if (kinds == kinds[0]).all():
        return f"{names[kinds[0]]} at every {called}"
    if not axis.is_numeric:
        for kind in np.unique(kinds)[: MOST_STRETCHES + 1]:
            places = np.flatnonzero(kinds == kind)
            where = listed([_point(axis, k, labels) for k in places[:_MOST_NAMED]])
            many = f"{len(places):,} of the {len(kinds):,} values of {called}"
            where = many if len(places) > _MOST_NAMED else f"{called} {where}"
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
        ends = [_point(other, order[k], labels) for k in sorted({first, last})]
        if told := rule(axis, kinds[:, order[first]], names, labels):
            where = (" and " if last == first + 1 else " to ").join(ends)
            found.append((f"{labels.get(other.name, other.name)} {where}", told))
    return found
