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
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, compute, joint_shape
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.named_distributions import NamedDistribution
from mdpcli.engine.markov.spacing import snap_to_decimals
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned

UNDRAWN = -1

# Equal keys are merged piece by piece only if that makes them this many times fewer.
_MIN_SHRINKAGE = 2
_BYTES_FOR_A_VALUE = 16  # a number and its rounding error


class Noise(NamedTuple):
    draw: Node  # its arguments are the outcome's number, and then the formulas in its distribution
    distribution: NamedDistribution
    fixed: Mapping[str, Array]  # the distribution's other arguments
    keys: Sequence[str] = ()  # that each formula is for; a list's entries share one

    def arguments(self, values: Sequence[Value]) -> dict[str, Array]:
        grouped: dict[str, list[Array]] = {}
        for key, value in zip(self.keys, values, strict=True):
            grouped.setdefault(key, []).append(snap_to_decimals(*value))
        stacked = {key: np.stack(np.broadcast_arrays(*parts), -1) for key, parts in grouped.items()}
        return {**self.fixed, **stacked}


class Draws(NamedTuple):
    keys: Array  # of each place that was asked for
    stages: list[Lottery]  # from the keys before each draw to those after it
    values: list[Value]  # of the formulas, at the last keys
    size: int  # the number of those
    noises: list[str]  # the noise that each stage draws
    # For each entry of each stage, the number of its outcome; UNDRAWN where that does not matter.
    outcomes: list[Array]

    @property
    def key_counts(self) -> list[int]:
        """The number of keys before each stage, and after the last."""
        return [*(stage.rows for stage in self.stages), self.size]

    def mean(self, last: Array) -> Array:
        """At each place, of something given at the last keys."""
        means = broadcast_flat(np.asarray(last, np.float64), (self.size,))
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


class _Keys(NamedTuple):
    """The distinct situations in which the next noise can be drawn."""

    known: dict[Node, Value]  # the value, at each key, of each part that holds no undrawn noise
    matters: Array  # whether the next noise affects the formulas, shaped (keys,)

    @property
    def size(self) -> int:
        return len(self.matters)

    @property
    def nbytes(self) -> int:
        return sum(value.nbytes for value in self.known.values())

    def take(self, keys: Array) -> "_Keys":
        known = {node: value.pick((self.size,), keys) for node, value in self.known.items()}
        return _Keys(known, self.matters[keys])


class _Stage(NamedTuple):
    """The draw of one noise from some keys."""

    lottery: Lottery  # from those keys to the keys `after`
    outcomes: Array  # see `Draws`
    after: _Keys

    @property
    def nbytes(self) -> int:
        """The memory that it holds once the next noise has been drawn."""
        return sum(array.nbytes for array in (*self.lottery, self.outcomes))


def _keyed(
    roots: Sequence[Node], known: dict[Node, Value], shape: tuple[int, ...], noise: Noise | None
) -> tuple[Array, _Keys]:
    """Return the key of each place, and the distinct keys. `noise` is the next to be drawn."""
    needed = _needed(roots, known)
    columns = [
        value.number if needed[node].all() else np.where(needed[node], value.number, 0.0)
        for node, value in known.items()
        if value.number.size > 1
    ]
    numbers, firsts = distinct(columns or [np.zeros(())], shape)
    matters = broadcast_flat(np.asarray(needed[noise.draw] if noise else True), shape)[firsts]
    known = {node: value.pick(shape, firsts) for node, value in known.items()}
    return numbers, _Keys(known, matters)


def _joined(arrays: Sequence[Array], counts: Sequence[int]) -> Array:
    """Join arrays that broadcast to these lengths. What is one number throughout stays one."""
    first = arrays[0]
    if all(array.size == 1 and array.item() == first.item() for array in arrays):
        return first
    return np.concatenate(
        [broadcast_flat(a, (count,)) for a, count in zip(arrays, counts, strict=True)]
    )


def _unreachable(node: Node, _: object) -> Value:
    raise AssertionError(f"`{node.op}` should have been known before the draw")


class _Draw:
    """The draw of `noise`, for the formulas `roots`, with the noises `later` still to come."""

    def __init__(
        self, roots: Sequence[Node], noise: Noise, later: Sequence[Noise], careful: Container[Node]
    ) -> None:
        self._roots = roots
        self._noise = noise
        self._next_noise = later[0] if later else None
        self._parts = settled_parts(roots, [other.draw.value for other in later])
        self._careful = careful

    def from_keys(self, keys: _Keys, bytes_kept: int) -> _Stage:
        """Draw from all the keys, a piece at a time so that the scratch memory stays small.

        `bytes_kept` is the memory that the earlier stages hold.
        """
        nodes = len(keys.known) + len(list(in_order(*self._parts, leaves=keys.known)))
        bytes_for_a_key = _BYTES_FOR_A_VALUE * nodes * self._noise.distribution.size
        keys_at_once = max(1, int(budget.BYTES_FOR_A_PIECE / bytes_for_a_key))
        if keys.size <= keys_at_once:
            return self._from_few_keys(keys, merge=self._next_noise is not None)
        allowance = budget.Allowance(
            "listing the outcomes of the noise", "use smaller grids, or less noise", "model.noise"
        )
        allowance.take(bytes_kept + keys.nbytes + 2 * budget.BYTES_FOR_A_PIECE)
        pieces = []
        merge = True
        for first in range(0, keys.size, keys_at_once):
            some = np.arange(first, min(keys.size, first + keys_at_once))
            piece = self._from_few_keys(keys.take(some), merge)
            if first == 0:
                # The outcomes of a continuous noise seldom coincide, and looking takes time.
                merge = _MIN_SHRINKAGE * piece.after.size <= len(piece.outcomes)
            # Joining the pieces copies them, and merging their keys takes as much again.
            allowance.take(3 * (piece.nbytes + piece.after.nbytes))
            pieces.append(piece)
        return self._from_pieces(pieces, merge or self._next_noise is not None)

    def _from_few_keys(self, keys: _Keys, merge: bool) -> _Stage:
        """Unless `merge`, each outcome leads to a key of its own."""
        noise = self._noise
        arguments = noise.arguments([keys.known[formula] for formula in noise.draw.args[1:]])
        values, probs = noise.distribution.outcomes(arguments)
        # Where the noise does not matter, its first outcome stands for all.
        probs = np.where(keys.matters[:, None], probs, np.arange(noise.distribution.size) == 0)
        is_possible = probs > 0
        parents, outcomes = np.nonzero(is_possible)
        known = keys.take(parents).known
        known[noise.draw] = Value.given(np.broadcast_to(values, probs.shape)[is_possible])
        parts = compute(self._parts, known, _unreachable, self._careful)
        known = dict(zip(self._parts, parts, strict=True))
        if merge and len(parents):
            targets, after = _keyed(self._roots, known, parents.shape, self._next_noise)
        else:
            targets = np.arange(len(parents))
            after = _Keys(known, np.ones(len(parents), bool))
        lottery = Lottery.of(starts_of(is_possible.sum(axis=1)), targets, probs[is_possible])
        outcomes = np.where(keys.matters[parents], outcomes, UNDRAWN).astype(np.int32)
        return _Stage(lottery, outcomes, after)

    def _from_pieces(self, pieces: Sequence[_Stage], merge: bool) -> _Stage:
        """Join the pieces. If `merge`, equal keys that they lead to become one."""
        counts = [piece.after.size for piece in pieces]
        if sum(counts) == 0:
            return pieces[0]._replace(lottery=Lottery.stacked([p.lottery for p in pieces]))
        known = {}
        for part in self._parts:
            values = [piece.after.known[part] for piece in pieces]
            known[part] = Value(
                _joined([value.number for value in values], counts),
                _joined([value.error for value in values], counts),
            )
        if merge:
            merged, after = _keyed(self._roots, known, (sum(counts),), self._next_noise)
        else:
            merged = np.arange(sum(counts), dtype=np.int32)
            after = _Keys(known, np.ones(sum(counts), bool))
        lotteries = []
        for piece, first in zip(pieces, np.cumsum([0, *counts]), strict=False):
            starts, targets, weights = piece.lottery
            lotteries.append(Lottery.of(starts, merged[first:][targets], weights))
        outcomes = np.concatenate([piece.outcomes for piece in pieces])
        return _Stage(Lottery.stacked(lotteries), outcomes, after)


def draw_in_turn(
    roots: Sequence[Node],
    noises: Mapping[str, Noise],
    at_places: Callable[[Sequence[Node]], list[Value]],
    careful: Container[Node],
    max_entries: float,
) -> Draws:
    """Return the outcomes of some formulas, at the places where `at_places` computes their parts.

    Raise `TooLarge` if a stage would have more than `max_entries`.
    """
    names = [node.value for node in in_order(*roots) if node.op == "draw"]
    order = [noises[name] for name in names]
    parts = settled_parts(roots, names)
    known = dict(zip(parts, at_places(parts), strict=True))
    shape = joint_shape(*(value.number for value in known.values()))
    first_keys, keys = _keyed(roots, known, shape, order[0] if order else None)
    lotteries, outcomes = [], []
    bytes_kept = 0
    for turn, noise in enumerate(order):
        if keys.size > 1 and keys.size * noise.distribution.size > max_entries:
            raise budget.TooLarge
        stage = _Draw(roots, noise, order[turn + 1 :], careful).from_keys(keys, bytes_kept)
        bytes_kept += stage.nbytes
        lotteries.append(stage.lottery)
        outcomes.append(stage.outcomes)
        keys = stage.after
    values = [keys.known[root] for root in roots]
    return Draws(first_keys, lotteries, values, keys.size, names, outcomes)
