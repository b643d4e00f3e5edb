"""Expectations over noise, taken one noise at a time.

A *place* is a point at which formulas are wanted, such as a state-action pair. A subexpression is
*settled* once every noise in it has been drawn. Before a draw, all that matters about a place and
the earlier draws is the values of the largest settled subexpressions. Each distinct combination of
those values is a *key*, and there are usually few.

For example, take `max(stock + order - demand, 0) * price`, with `demand` and `price` as noises. The
first keys are the values of `stock + order`. Drawing `demand` leads to the values of the `max`, and
drawing `price` leads to those of the whole formula.

Each draw is a *stage*, which is a lottery from the keys before it to the keys after it. So the cost
grows with the sum of the noises' sizes, and not with their product.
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

# This stands for the outcome of a noise where it does not affect the formulas, and so is not drawn.
UNDRAWN = -1

# Equal keys are merged piece by piece only if that makes them this many times fewer.
_MIN_SHRINKAGE = 2
_BYTES_FOR_A_VALUE = 16  # a number and its rounding error
# A piece is held three times over: joining the pieces copies it, and merging keys does so again.
_COPIES_OF_A_PIECE = 3

# In the hash table of `_number_distinct`, this marks a slot that is free.
_EMPTY_SLOT = -1
# This is 2^64 over the golden ratio. Multiplying by it spreads similar numbers far apart.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


class Noise(NamedTuple):
    """A random variable that is drawn after the action is chosen.

    Each argument of its distribution is either fixed, or given by formulas. A list, such as
    `probs`, has a formula for each entry. The formulas may use earlier noises. So a formula that
    uses this noise also counts as using those, and formulas that share no noise are independent.
    """

    draw: Node  # its arguments are the index of the outcome, and then those formulas
    distribution: NamedDistribution
    fixed: Mapping[str, Array]  # the fixed arguments, by name
    keys: Sequence[str] = ()  # for each formula, the name of the argument that it belongs to

    @property
    def formulas(self) -> tuple[Node, ...]:
        """The formulas for the arguments that are not fixed."""
        return self.draw.args[1:]

    @property
    def earlier_noises(self) -> list[str]:
        """The names of the noises that its distribution depends on, directly or through others."""
        return _noises_in(self.formulas)

    def arguments(self, values: Sequence[Value]) -> dict[str, Array]:
        """Return all the arguments of the distribution, given the value of each formula.

        An argument that is given by formulas has the shape (*places, its number of formulas).
        """
        entries_by_name: dict[str, list[Array]] = {}
        for name, value in zip(self.keys, values, strict=True):
            entry = snap_to_decimals(value.number, value.error)
            entries_by_name.setdefault(name, []).append(entry)
        arguments = dict(self.fixed)
        for name, entries in entries_by_name.items():
            arguments[name] = np.stack(np.broadcast_arrays(*entries), axis=-1)
        return arguments


class Draws(NamedTuple):
    """The distribution of some formulas at each place, as a chain of lotteries over keys."""

    keys: Array  # the first key of each place; it broadcasts to the shape of the places
    stages: list[Lottery]  # for each draw, from the keys before it to the keys after it
    values: list[Value]  # of each formula at the last keys; each broadcasts to (size,)
    size: int  # the number of last keys
    noises: list[str]  # the name of the noise that each stage draws
    outcomes: list[Array]  # for each stage, (entries,): the index of the outcome, or `UNDRAWN`

    @property
    def key_counts(self) -> list[int]:
        """The number of keys before each stage, and after the last."""
        return [*(stage.rows for stage in self.stages), self.size]

    def mean(self, last: Array) -> Array:
        """Return each place's mean of `last`, which broadcasts to (size,), shaped like `keys`."""
        means = broadcast_flat(np.asarray(last, np.float64), (self.size,))
        for stage in reversed(self.stages):
            means = stage.expect(means)
        return np.asarray(means[self.keys])


def draw_in_turn(
    roots: Sequence[Node],
    noises: Mapping[str, Noise],
    at_places: Callable[[Sequence[Node]], list[Value]],
    careful: Container[Node],
    max_entries: float,
) -> Draws:
    """Return the distribution of the formulas `roots` over their noise, at some places.

    `at_places` computes formulas without noise at those places. `careful` holds the nodes whose
    rounding errors are needed. Raise `TooLarge` if a stage would have more than `max_entries`.
    """
    names = _order_of_draws(roots, noises)
    to_draw = [noises[name] for name in names]

    parts = settled_parts(roots, undrawn=names)
    settled = dict(zip(parts, at_places(parts), strict=True))
    shape = joint_shape(*(value.number for value in settled.values()))
    first_noise = to_draw[0] if to_draw else None
    key_of_place, keys = _find_keys(roots, settled, shape, first_noise)

    lotteries = []
    outcomes = []
    bytes_kept = 0
    for turn, noise in enumerate(to_draw):
        # A single key is never refused, since the caller could not split it any further.
        if keys.size > 1 and keys.size * noise.distribution.size > max_entries:
            raise budget.TooLarge
        builder = _StageBuilder(roots, noise, later=to_draw[turn + 1 :], careful=careful)
        stage = builder.build(keys, bytes_kept)
        bytes_kept += stage.nbytes
        lotteries.append(stage.lottery)
        outcomes.append(stage.outcomes)
        keys = stage.after
    return Draws(
        keys=key_of_place,
        stages=lotteries,
        values=[keys.settled[root] for root in roots],
        size=keys.size,
        noises=names,
        outcomes=outcomes,
    )


def _noises_in(roots: Sequence[Node]) -> list[str]:
    """Return the noises in some formulas, each after any that its distribution depends on."""
    return [node.value for node in in_order(*roots) if node.op == "draw"]


def _order_of_draws(roots: Sequence[Node], noises: Mapping[str, Noise]) -> list[str]:
    """Return the noises in some formulas, in the order in which to draw them.

    Those that depend on each other come first. Until the last of them is drawn, the keys must tell
    apart the arguments of its distribution, and any other noise would multiply their number.
    """
    names = _noises_in(roots)
    dependent = set()
    for name in names:
        earlier_noises = noises[name].earlier_noises
        if earlier_noises:
            dependent.update([name, *earlier_noises])
    independent = [name for name in names if name not in dependent]
    return [name for name in names if name in dependent] + independent


def settled_parts(roots: Sequence[Node], undrawn: Container[str]) -> list[Node]:
    """Return the largest subexpressions of some formulas that use none of the noises `undrawn`."""
    parts = []
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        if any(name in undrawn for name in node.uses):
            stack += node.args
        else:
            parts.append(node)
    return parts


class _Keys(NamedTuple):
    """The distinct situations in which the next noise can be drawn."""

    settled: dict[Node, Value]  # the value of each settled part, which broadcasts to (keys,)
    noise_matters: Array  # (keys,): whether the next noise affects the formulas

    @property
    def size(self) -> int:
        """The number of keys."""
        return len(self.noise_matters)

    @property
    def nbytes(self) -> int:
        """The memory that the values take."""
        return sum(value.nbytes for value in self.settled.values())

    def take(self, indices: Array) -> "_Keys":
        """Return the keys at these indices. A key may be taken many times."""
        settled = {node: value.pick((self.size,), indices) for node, value in self.settled.items()}
        return _Keys(settled, self.noise_matters[indices])


class _Stage(NamedTuple):
    """The draw of one noise from some keys."""

    lottery: Lottery  # from those keys to the keys `after`
    outcomes: Array  # (entries,): the index of each entry's outcome, or `UNDRAWN`
    after: _Keys

    @property
    def nbytes(self) -> int:
        """The memory that it still holds once the next noise has been drawn."""
        return sum(array.nbytes for array in (*self.lottery, self.outcomes))


class _StageBuilder:
    """Builds the stage that draws `noise` for the formulas `roots`, with `later` still to come."""

    def __init__(
        self, roots: Sequence[Node], noise: Noise, later: Sequence[Noise], careful: Container[Node]
    ) -> None:
        self._roots = roots
        self._noise = noise
        self._next_noise = later[0] if later else None
        self._parts_after = settled_parts(roots, undrawn=[other.draw.value for other in later])
        self._careful = careful

    def build(self, keys: _Keys, bytes_kept: int) -> _Stage:
        """Draw from all the keys, a piece at a time so that the scratch memory stays small.

        `bytes_kept` is the memory that the earlier stages hold.
        """
        # Merging equal keys pays if another noise is to be drawn from each of them.
        has_next_noise = self._next_noise is not None
        keys_in_a_piece = self._keys_in_a_piece(keys)
        if keys.size <= keys_in_a_piece:
            return self._draw_piece(keys, merge=has_next_noise)

        allowance = budget.Allowance(
            "listing the outcomes of the noise", "use smaller grids, or less noise", "model.noise"
        )
        scratch_bytes = 2 * budget.BYTES_FOR_A_PIECE  # a piece, and NumPy's temporary arrays
        allowance.take(bytes_kept + keys.nbytes + scratch_bytes)
        pieces = []
        merge = True
        for start in range(0, keys.size, keys_in_a_piece):
            stop = min(keys.size, start + keys_in_a_piece)
            piece = self._draw_piece(keys.take(np.arange(start, stop)), merge)
            if start == 0:
                # Merging also saves memory. But the outcomes of a continuous noise seldom coincide,
                # and looking takes time, so the first piece decides for the rest.
                merge = _MIN_SHRINKAGE * piece.after.size <= len(piece.outcomes)
            allowance.take(_COPIES_OF_A_PIECE * (piece.nbytes + piece.after.nbytes))
            pieces.append(piece)
        return self._join_pieces(pieces, merge=merge or has_next_noise)

    def _keys_in_a_piece(self, keys: _Keys) -> int:
        """Return how many keys can be drawn from at once, within the memory for a piece."""
        computed_nodes = list(in_order(*self._parts_after, leaves=keys.settled))
        values_for_an_outcome = len(keys.settled) + len(computed_nodes)
        bytes_for_a_key = _BYTES_FOR_A_VALUE * values_for_an_outcome * self._noise.distribution.size
        return max(1, int(budget.BYTES_FOR_A_PIECE / bytes_for_a_key))

    def _draw_piece(self, keys: _Keys, merge: bool) -> _Stage:
        """Draw from some keys at once. Unless `merge`, each outcome leads to a key of its own."""
        noise = self._noise
        arguments = noise.arguments([keys.settled[formula] for formula in noise.formulas])
        values, probs = noise.distribution.outcomes(arguments)
        # Where the noise does not matter, its first outcome stands for all.
        only_first_outcome = np.zeros(noise.distribution.size, bool)
        only_first_outcome[0] = True
        probs = np.where(keys.noise_matters[:, None], probs, only_first_outcome)  # (keys, outcomes)

        # The lottery has an entry for each key and each outcome that is possible there.
        is_possible = probs > 0
        key_of_entry, outcome_of_entry = np.nonzero(is_possible)
        settled = keys.take(key_of_entry).settled
        if values.ndim == 1 and len(values) > 1:  # the same at every key, so few errors to find
            settled[noise.draw] = Value.given(values).pick(values.shape, outcome_of_entry)
        else:
            settled[noise.draw] = Value.given(np.broadcast_to(values, probs.shape)[is_possible])
        values_after = compute(self._parts_after, settled, _unreachable, self._careful)
        settled = dict(zip(self._parts_after, values_after, strict=True))

        targets, after = self._keys_after(settled, len(key_of_entry), merge)
        lottery = Lottery.of(starts_of(is_possible.sum(axis=1)), targets, probs[is_possible])
        outcomes = np.where(keys.noise_matters[key_of_entry], outcome_of_entry, UNDRAWN)
        return _Stage(lottery, outcomes.astype(np.int32), after)

    def _join_pieces(self, pieces: Sequence[_Stage], merge: bool) -> _Stage:
        """Join the pieces into one stage. If `merge`, equal keys that they lead to become one."""
        key_counts = [piece.after.size for piece in pieces]
        if sum(key_counts) == 0:  # no outcome is possible, so every row is empty
            lottery = Lottery.stacked([piece.lottery for piece in pieces])
            return pieces[0]._replace(lottery=lottery)

        settled = {}
        for part in self._parts_after:
            values = [piece.after.settled[part] for piece in pieces]
            settled[part] = Value(
                _concatenate([value.number for value in values], key_counts),
                _concatenate([value.error for value in values], key_counts),
            )
        joined_keys, after = self._keys_after(settled, sum(key_counts), merge)

        # Each piece has numbered its keys from zero, so translate its targets.
        lotteries = []
        start = 0
        for piece in pieces:
            stop = start + piece.after.size
            targets = joined_keys[start:stop][piece.lottery.targets]
            lotteries.append(Lottery.of(piece.lottery.starts, targets, piece.lottery.weights))
            start = stop
        outcomes = np.concatenate([piece.outcomes for piece in pieces])
        return _Stage(Lottery.stacked(lotteries), outcomes, after)

    def _keys_after(
        self, settled: dict[Node, Value], count: int, merge: bool
    ) -> tuple[Array, _Keys]:
        """Return the key of each of `count` situations after the draw, and those keys.

        The values in `settled` broadcast to (count,). Unless `merge`, each has a key of its own.
        """
        if merge and count > 0:
            return _find_keys(self._roots, settled, (count,), self._next_noise)
        return np.arange(count, dtype=np.int32), _Keys(settled, np.ones(count, bool))


def _unreachable(node: Node, _: object) -> Value:
    """Stand in for the function that `compute` asks for names, all of which are settled here."""
    raise AssertionError(f"`{node.op}` should have been known before the draw")


def _concatenate(arrays: Sequence[Array], lengths: Sequence[int]) -> Array:
    """Join arrays that broadcast to these lengths. One number throughout stays one number."""
    first = arrays[0]
    if all(array.size == 1 and array.item() == first.item() for array in arrays):
        return first
    return np.concatenate(
        [broadcast_flat(array, (length,)) for array, length in zip(arrays, lengths, strict=True)]
    )


def _find_keys(
    roots: Sequence[Node],
    settled: dict[Node, Value],
    shape: tuple[int, ...],
    next_noise: Noise | None,
) -> tuple[Array, _Keys]:
    """Return the key of each place, in an array of this shape, and the distinct keys."""
    is_needed = _where_needed(roots, settled)
    columns = []
    for node, value in settled.items():
        if value.number.size <= 1:  # a constant tells no places apart
            continue
        if is_needed[node].all():
            columns.append(value.number)
        else:
            # Places that differ only in a branch that they do not take get the same key.
            columns.append(np.where(is_needed[node], value.number, 0.0))
    if not columns:
        columns.append(np.zeros(()))
    key_of_place, first_places = distinct(columns, shape)

    if next_noise is None:
        noise_matters = np.ones(len(first_places), bool)
    else:
        noise_matters = broadcast_flat(np.asarray(is_needed[next_noise.draw]), shape)[first_places]
    at_keys = {node: value.pick(shape, first_places) for node, value in settled.items()}
    return key_of_place, _Keys(at_keys, noise_matters)


def _where_needed(roots: Sequence[Node], settled: Mapping[Node, Value]) -> dict[Node, Array]:
    """Return, for each subexpression, a mask that broadcasts to the places where it is needed.

    A branch of an `if` is not needed where the test is settled and selects the other branch.
    """
    is_needed = dict.fromkeys(roots, np.ones((), bool))
    # In reverse order, each node comes after all the nodes that use it.
    for node in reversed(list(in_order(*roots, leaves=settled))):
        if node in settled:
            continue
        mask = is_needed[node]
        argument_masks = [mask for _ in node.args]
        if node.op == "if":
            test, _, _ = node.args
            if test in settled:
                holds = np.abs(settled[test].number) > 0
                argument_masks = [mask, mask & holds, mask & ~holds]
        for arg, argument_mask in zip(node.args, argument_masks, strict=True):
            if arg in is_needed:
                is_needed[arg] = is_needed[arg] | argument_mask
            else:
                is_needed[arg] = argument_mask
    return is_needed


def distinct(arrays: Sequence[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Number the distinct combinations of values that some arrays take, in order of appearance.

    The arrays broadcast to `shape`, and are compared bit for bit as floats. Return the number at
    each place, in that shape, and the flat index of the first place that has each number.
    """
    size = math.prod(shape)
    if size == 1:
        return np.zeros(shape, np.int32), np.zeros(1, np.int64)
    columns = np.empty((len(arrays), *shape))
    for position, array in enumerate(arrays):
        columns[position] = array
    bits = columns.reshape(-1, size).view(np.uint64)

    slot_count = 2 ** (size.bit_length() + 1)  # under half are ever taken, so searches are short
    slots = np.full(slot_count, _EMPTY_SLOT, np.int32)
    numbers = np.empty(size, np.int32)
    first_places = np.empty(size, np.int64)
    count = _number_distinct(bits, slots, numbers, first_places)
    return numbers.reshape(shape), first_places[:count]


@kernel
def _number_distinct(columns: Array, slots: Array, numbers: Array, first_places: Array) -> int:
    """Fill the two results of `distinct`, and return how many combinations there are.

    `columns` is (arrays, places). `slots` is a hash table with linear probing, which holds the
    number of each combination seen so far. It starts empty, and its length is a power of two.
    """
    count = 0
    slot_mask = unsigned(len(slots) - 1)
    for place in range(columns.shape[1]):
        # Round floats differ only in their high bits, and the mask keeps only the low bits. So the
        # hash folds the high bits down, before and after multiplying.
        slot = unsigned(0)
        for column in columns:
            folded = column[place] ^ (column[place] >> unsigned(32))
            slot = (slot ^ folded) * unsigned(_HASH_MULTIPLIER)
            slot ^= slot >> unsigned(29)

        # Go on to the slot that holds this combination, or claim the first empty one for it.
        while True:
            slot &= slot_mask
            if slots[slot] == _EMPTY_SLOT:
                slots[slot] = count
                first_places[count] = place
                count += 1
            is_same = True
            for column in columns:
                is_same &= column[place] == column[first_places[slots[slot]]]
            if is_same:
                break
            slot += unsigned(1)
        numbers[place] = slots[slot]
    return count
