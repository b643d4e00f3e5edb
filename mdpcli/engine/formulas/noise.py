"""Expectations over noise, one noise at a time.

Before a draw, all that matters of a state and an action is the value of the formulas' parts that
hold no noise yet to be drawn. Those take few distinct values, called keys. Each draw leads from
keys to fewer-noised keys, so the cost grows with the sum of the noises' sizes, not their product.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpreter import Value, compute, flat, joint_shape
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.markov.laws import Law
from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.spacing import tidied
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned


class Noise(NamedTuple):
    draw: Node  # its arguments are the outcome's number, and then the formulas in its law
    law: Law
    fixed: Mapping[str, Array]  # the law's other arguments
    keys: Sequence[str] = ()  # that each formula is for; a list's entries share one

    def arguments(self, values: Sequence[Value]) -> dict[str, Array]:
        grouped: dict[str, list[Array]] = {}
        for key, value in zip(self.keys, values, strict=True):
            grouped.setdefault(key, []).append(tidied(*value))
        stacked = {key: np.stack(np.broadcast_arrays(*parts), -1) for key, parts in grouped.items()}
        return {**self.fixed, **stacked}


class Draws(NamedTuple):
    keys: Array  # of each place that was asked for
    stages: list[Lottery]  # from the keys before each draw to those after it
    values: list[Value]  # of the formulas, at the last keys
    size: int  # the number of those

    def mean(self, last: Array) -> Array:
        """At each place, of something given at the last keys."""
        means = flat(np.asarray(last, np.float64), (self.size,))
        for stage in reversed(self.stages):
            means = stage.expect(means)
        return np.asarray(means[self.keys])


@kernel
def _number_distinct(columns: Array, slots: Array, numbers: Array, firsts: Array) -> int:
    """By open addressing. `slots` starts as -1s, and its length is a power of two."""
    count, mask = 0, unsigned(len(slots) - 1)
    for k in range(columns.shape[1]):
        slot = unsigned(0)
        for column in columns:
            slot = (slot ^ column[k] ^ (column[k] >> unsigned(32))) * unsigned(0x9E3779B97F4A7C15)
            slot ^= slot >> unsigned(29)
        while True:
            slot &= mask
            if slots[slot] < 0:
                slots[slot], firsts[count], count = count, k, count + 1
            is_same = True
            for column in columns:
                is_same &= column[k] == column[firsts[slots[slot]]]
            if is_same:
                break
            slot += unsigned(1)
        numbers[k] = slots[slot]
    return count


def distinct(arrays: Sequence[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A number for each place, equal where all the arrays are; and each number's first place."""
    size = math.prod(shape)
    if size == 1:
        return np.zeros(shape, np.int32), np.zeros(1, np.int64)
    columns = np.empty((len(arrays), *shape))
    for at, array in enumerate(arrays):
        columns[at] = array
    numbers, firsts = np.empty(size, np.int32), np.empty(size, np.int64)
    slots = np.full(2 << size.bit_length(), -1, np.int32)
    count = _number_distinct(columns.reshape(-1, size).view(np.uint64), slots, numbers, firsts)
    return numbers.reshape(shape), firsts[:count]


def settled_parts(roots: Sequence[Node], undrawn: Container[str]) -> list[Node]:
    """The largest parts that hold none of these noises."""
    found: dict[Node, bool] = {}
    stack = list(roots)
    while stack:
        if (node := stack.pop()) not in found:
            found[node] = not any(name in undrawn for name in node.uses)
            stack += () if found[node] else node.args
    return [node for node, is_settled in found.items() if is_settled]


def _needed(roots: Sequence[Node], known: Mapping[Node, Value]) -> dict[Node, Array]:
    """Where each part matters: a branch does not where its test is known to fail."""
    needed = dict.fromkeys(roots, np.ones((), bool))
    for node in reversed(list(in_order(*roots, leaves=known))):
        if node in known:
            continue
        wheres = [needed[node]] * len(node.args)
        if node.op == "if" and node.args[0] in known:
            holds = np.abs(known[node.args[0]].number) > 0
            wheres[1:] = wheres[0] & holds, wheres[0] & ~holds
        for arg, where in zip(node.args, wheres, strict=True):
            needed[arg] = needed[arg] | where if arg in needed else where
    return needed


def _keyed(
    roots: Sequence[Node], known: dict[Node, Value], shape: tuple[int, ...], noise: Noise | None
) -> tuple[Array, dict[Node, Value], Array]:
    """Each place's key; what is known at each key; and whether the noise matters there."""
    needed = _needed(roots, known)
    columns = [
        value.number if needed[node].all() else np.where(needed[node], value.number, 0.0)
        for node, value in known.items()
        if value.number.size > 1
    ]
    keys, firsts = distinct(columns or [np.zeros(())], shape)
    matters = flat(np.asarray(needed[noise.draw] if noise else True), shape)[firsts]
    return keys, {node: value.pick(shape, firsts) for node, value in known.items()}, matters


def _draw(
    noise: Noise, known: Mapping[Node, Value], matters: Array
) -> tuple[Array, Array, dict[Node, Value]]:
    """How many outcomes each key has, their probabilities, and what is then known."""
    shape = len(matters), noise.law.size
    if math.prod(shape) > budget.ENTRIES and len(matters) > 1:
        raise budget.TooLarge
    values, probs = noise.law.outcomes(noise.arguments([known[a] for a in noise.draw.args[1:]]))
    probs = np.where(matters[:, None], probs, np.arange(noise.law.size) == 0)
    possible = probs > 0
    parents, _ = np.nonzero(possible)
    after = {node: value.pick(shape[:1], parents) for node, value in known.items()}
    after[noise.draw] = Value.given(np.broadcast_to(values, shape)[possible])
    return possible.sum(axis=1), probs[possible], after


def _unreachable(node: Node, _: object) -> Value:
    raise AssertionError(f"`{node.op}` should have been known before the draw")


def draw_in_turn(
    roots: Sequence[Node],
    noises: Mapping[str, Noise],
    at_places: Callable[[Sequence[Node]], list[Value]],
    careful: Container[Node],
) -> Draws:
    """The outcomes of some formulas, at the places where `at_places` works out their parts."""
    undrawn = [node.value for node in in_order(*roots) if node.op == "draw"]
    parts = settled_parts(roots, undrawn)
    known = dict(zip(parts, at_places(parts), strict=True))
    shape = joint_shape(*(value.number for value in known.values()))
    keys, known, matters = _keyed(roots, known, shape, noises[undrawn[0]] if undrawn else None)
    stages, count = [], len(matters)
    while undrawn:
        lengths, probs, known = _draw(noises[undrawn.pop(0)], known, matters)
        parts = settled_parts(roots, undrawn)
        known = dict(zip(parts, compute(parts, known, _unreachable, careful), strict=True))
        count, targets = len(probs), np.arange(len(probs))
        if undrawn and count:
            targets, known, matters = _keyed(roots, known, (count,), noises[undrawn[0]])
        elif undrawn:
            matters = np.zeros(0, bool)
        stages.append(Lottery.of(starts_of(lengths), targets, probs))
    return Draws(keys, stages, [known[root] for root in roots], count)
