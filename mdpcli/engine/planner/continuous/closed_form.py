"""Recognising a reward whose Euler equation can be inverted in closed form.

Such a reward is a sum of *power terms*, each of which is a power or a logarithm of something linear
in the actions. One of them is the utility of consumption, and alone holds the asset and saving.
Each of the others holds one static action. `operators/euler.py` explains the terms.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from mdpcli.engine.formulas.derivatives import Derivative, substituted
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.simplifying import MAX_TERMS
from mdpcli.engine.planner.continuous.constraints import Constraints, is_linear


class PowerTerm(NamedTuple):
    """A term whose derivative in `base` is `weight * base^exponent`."""

    base: Node
    weight: Node
    exponent: Node


class ClosedForm(NamedTuple):
    consumption: PowerTerm
    statics: dict[str, PowerTerm]  # the term of each static action
    extra: Node  # the sum of the terms that hold no action


def closed_form_of(
    linker: Linker, reward: Node, constraints: Constraints, asset: str, actions: list[str]
) -> ClosedForm | None:
    """Return the parts of a reward, or None if it has no such form. Saving is `actions[0]`."""
    saving, *static_actions = actions
    extra = linker.number(0)
    terms_by_action: dict[str, list[PowerTerm]] = {name: [] for name in actions}
    for count, (factor, core) in enumerate(_terms_of(linker, reward, linker.number(1), actions)):
        names = core.uses.intersection(actions)
        if not names:
            extra = linker.node("+", extra, linker.node("*", factor, core))
            continue
        term = _as_power_term(linker, factor, core, actions)
        if term is None or count > MAX_TERMS or asset in term.weight.uses | term.exponent.uses:
            return None
        if saving not in names and (len(names) > 1 or asset in core.uses):
            return None
        terms_by_action[saving if saving in names else min(names)].append(term)
    if any(len(terms) != 1 for terms in terms_by_action.values()):
        return None

    (consumption,) = terms_by_action[saving]
    prices = [Derivative(linker, name)(consumption.base) for name in actions]
    if any(asset in price.uses for price in prices):
        return None
    # Consumption stays above zero by itself. No other limit may move with the asset.
    limits = [limit.constraint for limit in constraints.limits]
    for constraint in constraints.all:
        uses = constraint.slack.uses | (constraint.condition or constraint.slack).uses
        if constraint.slack is not consumption.base and (asset in uses or constraint not in limits):
            return None
    statics = {name: terms_by_action[name][0] for name in static_actions}
    return ClosedForm(consumption, statics, extra)


def at_zero(linker: Linker, formula: Node, actions: Collection[str]) -> Node:
    """Return a formula with each of some actions set to zero."""
    zeros = {linker.node("name", value=name): linker.number(0) for name in actions}
    return substituted(linker, formula, zeros)


def _terms_of(
    linker: Linker, node: Node, factor: Node, actions: Collection[str]
) -> Iterator[tuple[Node, Node]]:
    """Yield `factor * node` as a sum of (factor, core), in which no factor holds an action."""
    make = linker.node
    has_actions = [not arg.uses.isdisjoint(actions) for arg in node.args]
    if not any(has_actions):
        yield factor, node
    elif node.op == "negate":
        yield from _terms_of(linker, node.args[0], make("negate", factor), actions)
    elif node.op in ("+", "-"):
        yield from _terms_of(linker, node.args[0], factor, actions)
        right_factor = factor if node.op == "+" else make("negate", factor)
        yield from _terms_of(linker, node.args[1], right_factor, actions)
    elif node.op in ("*", "/") and not has_actions[1]:
        yield from _terms_of(linker, node.args[0], make(node.op, factor, node.args[1]), actions)
    elif node.op == "*" and not has_actions[0]:
        yield from _terms_of(linker, node.args[1], make("*", factor, node.args[0]), actions)
    else:
        yield factor, node


def _as_power_term(
    linker: Linker, factor: Node, core: Node, actions: Collection[str]
) -> PowerTerm | None:
    make = linker.node
    number = linker.number
    if core.op == "log":
        term = PowerTerm(core.args[0], factor, number(-1))
    elif core.op == "sqrt":
        term = PowerTerm(core.args[0], make("*", factor, number(0.5)), number(-0.5))
    elif core.op == "crra":
        term = PowerTerm(core.args[0], factor, make("negate", core.args[1]))
    elif core.op == "^":
        base, power = core.args
        term = PowerTerm(base, make("*", factor, power), make("-", power, number(1)))
    elif core.op == "/":
        numerator, base = core.args
        term = PowerTerm(base, make("negate", make("*", factor, numerator)), number(-2))
    else:
        return None
    has_given_numbers = (term.weight.uses | term.exponent.uses).isdisjoint(actions)
    return term if has_given_numbers and is_linear(term.base, actions) else None
