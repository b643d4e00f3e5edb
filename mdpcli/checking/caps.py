"""Finding and lifting the caps that a custom model's formulas put on its states.

A *cap* is a number, or a parameter, that equals the top of a state's grid and holds the state
there. It stands either in a `min` of the state's next value, as in `min(queue + 1, 50)`, or in a
comparison with the state, as in `queue < 50`. A higher top has no effect until its caps are lifted.

A grid's *top* is its last point. *Settings* are config keys with the values to write for them. A
parsed formula is a tree of `Node`s, each with an operation `op`, its `args`, and the names that it
`uses`.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from mdpcli.checking.parts import Settings, group_of
from mdpcli.engine.formulas.parser import EXPECT, Node, in_order, parse
from mdpcli.problems.problem import Problem

# The parser writes `>`, `>=` and `!=` in terms of these.
_COMPARISONS = ("<", "<=", "==")
_NUMBER = re.compile(r"[0-9_.]+(?:[eE][+-]?[0-9]+)?")


class _Formula(NamedTuple):
    key: str
    text: str
    position: int = 0  # its index in the list under `model.feasible`; 0 under any other key


class Cap(NamedTuple):
    """One place in a formula where a state is capped."""

    formula: _Formula
    node: Node  # the number, or the parameter's name
    is_in_min: bool  # true if it stands in a `min`, and false if in a comparison


def find_caps(problem: Problem, state: str) -> list[Cap]:
    """Return the caps on a state. A built-in model has none."""
    if state not in group_of(problem, "next"):
        return []
    top = float(problem.space[state].values[-1])
    keys_behind_next = _keys_behind_next(problem, state)
    aliases = _aliases(problem, state)
    caps = []
    for formula in _formulas(problem):
        for node in in_order(parse(formula.text, EXPECT)):  # every node of the formula
            is_in_min = node.op == "min" and formula.key in keys_behind_next
            is_comparison = node.op in _COMPARISONS and not node.uses.isdisjoint(aliases)
            if not (is_in_min or is_comparison):
                continue
            for argument in node.args:
                if _constant_value(problem, argument) == top:
                    caps.append(Cap(formula, argument, is_in_min))
    return caps


def lift_caps(problem: Problem, states: Collection[str], top: float) -> Settings:
    """Return the settings that move all the caps on some states to a new top."""
    settings: Settings = {}
    # For each formula, the index in its text at which each number to be replaced starts.
    starts_by_formula: dict[_Formula, set[int]] = {}
    for state in states:
        for cap in find_caps(problem, state):
            if cap.node.op == "number":
                starts = starts_by_formula.setdefault(cap.formula, set())
                starts.add(cap.node.at)
            else:
                settings[f"model.parameters.{cap.node.value}"] = as_typed(top)

    feasible = list(getattr(problem.config.model, "feasible", []))
    for formula, starts in starts_by_formula.items():
        text = _replace_numbers(formula.text, starts, top)
        if formula.key == "model.feasible":
            feasible[formula.position] = text
            settings[formula.key] = feasible
        else:
            settings[formula.key] = text
    return settings


def as_typed(number: float) -> float:
    """Return a whole number as an int, so that advice says 40 and not 40.0."""
    return int(number) if number % 1 == 0 else number


def _formulas(problem: Problem) -> Iterator[_Formula]:
    """Yield each formula in which a cap may stand."""
    model = vars(problem.config.model)
    for group in ("next", "define"):
        for name, text in model[group].items():
            yield _Formula(f"model.{group}.{name}", text)
    for position, text in enumerate(model["feasible"]):
        yield _Formula("model.feasible", text, position)
    for name, action in model["actions"].items():
        if getattr(action, "when", None):
            yield _Formula(f"model.actions.{name}.when", action.when)
    yield _Formula("model.reward", model["reward"])


def _keys_behind_next(problem: Problem, state: str) -> set[str]:
    """Return the keys of a state's next value, and of every definition that it uses."""
    definitions = group_of(problem, "define")
    keys = {f"model.next.{state}"}
    pending = [group_of(problem, "next")[state]]
    while pending:
        used_names = parse(pending.pop(), EXPECT).uses
        for name in used_names & definitions.keys():
            if f"model.define.{name}" not in keys:
                keys.add(f"model.define.{name}")
                pending.append(definitions[name])
    return keys


def _aliases(problem: Problem, state: str) -> set[str]:
    """Return the names that stand for a state: its own, and those of its next value."""
    names = {state, f"next_{state}"}
    next_value = parse(group_of(problem, "next")[state])
    if next_value.op == "name":
        names.add(next_value.value)
    return names


def _constant_value(problem: Problem, node: Node) -> float | None:
    """Return the value of a node that is a number or a plain parameter, and otherwise None."""
    if node.op == "number":
        return float(node.value)
    if node.op != "name":
        return None
    if node.value in problem.config.model.derivations.names_behind(["horizon"]):
        return None  # raising it would change the horizon too
    parameter = group_of(problem, "parameters").get(node.value)
    return parameter if isinstance(parameter, float) else None


def _replace_numbers(text: str, starts: Collection[int], value: float) -> str:
    """Return a formula with a value in place of the numbers that start at these characters."""
    for start in sorted(starts, reverse=True):  # from the right, so that the others do not shift
        text = text[:start] + _NUMBER.sub(f"{value:.12g}", text[start:], count=1)
    return text
