"""Tables given as arrays: product form, state-action pairs, or the MDP toolbox's layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.markov.lottery import LARGEST_INDEX, Lottery, starts_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.reading.arrays import as_numbers, has_sparse_matrices, read_named, stacked, unpacked
from mdpcli.reading.tables.checks import UncheckedPairs, row_sums

NAMES = ("R", "Q", "P", "s_indices", "a_indices")
_LAYOUTS = (
    "the layouts are R[s, a] with Q[s, a, s']; R[pair] with Q[pair, s'], s_indices and "
    "a_indices; and P[a, s, s'] with R[s, a], R[s] or R[a, s, s']"
)


def read_archive(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The arrays of an `.npz` or a `.mat`, and a warning about any that are not ours."""
    arrays = read_named(path)
    extra = [name for name in arrays if name not in NAMES]
    warnings = [f"{path.name}: ignored the extra arrays {', '.join(extra)}"] if extra else []
    if "R" not in arrays:
        held = ", ".join(arrays) or "nothing"
        raise InputError(f"no array is named `R`; it holds {held}, and {_LAYOUTS}", file=str(path))
    return {name: arrays[name] for name in NAMES if name in arrays}, warnings


def _rows(transitions: Any, name: str) -> Lottery:
    """The last axis holds next states. Sparse input is never made dense."""
    if hasattr(transitions, "tocsr"):
        require_memory(40.0 * (transitions.nnz + transitions.shape[0]), name, "use a smaller table")
        rows = transitions.tocsr()
        return Lottery.of(rows.indptr, rows.indices, as_numbers(rows.data, name))
    flat = transitions.reshape(-1, transitions.shape[-1])
    require_memory(48.0 * np.count_nonzero(flat), f"the entries of {name}", "use a smaller table")
    rows, columns = np.nonzero(flat)
    return Lottery.of(
        starts_of(np.bincount(rows, minlength=len(flat))), columns, flat[rows, columns]
    )


def _mismatch(arrays: Mapping[str, Any]) -> InputError:
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    rewards, moves = shapes["R"], shapes.get("Q") or shapes.get("P") or ()
    if len(moves) == 3 and "s_indices" in shapes:
        guess = "this looks like the product or the toolbox layout, which take no indices"
    elif (
        "Q" in shapes
        and len(moves) == 3
        and moves[1] == moves[2]
        and (moves[0] != moves[1] or len(rewards) != 2)
    ):
        guess = "Q looks like the toolbox layout, P[a, s, s']; if so, name it `P` (in Python, `P=`)"
    elif "P" in shapes and len(moves) == 3 and moves[0] == moves[2] != moves[1]:
        guess = "P looks like the product layout, Q[s, a, s']; if so, name it `Q`"
    elif len(moves) == 3 and rewards == (moves[1::-1] if "Q" in shapes else moves[:2]):
        guess = "R looks like R[a, s]; if so, transpose it"
    elif len(moves) == 2 and len(rewards) == 1:
        guess = (
            "this looks like the layout of state-action pairs, which needs s_indices and "
            "a_indices, each as long as R and as the rows of Q; the toolbox's matrices go under `P`"
        )
    else:
        guess = _LAYOUTS
    told = ", ".join(f"{name} is {shape}" for name, shape in shapes.items())
    return InputError(f"the shapes do not fit: {told}; {guess}")


def _indices(given: Array, name: str, limit: int, other: Array) -> Array:
    wrong = ~((given >= 0) & (given < limit) & (given == np.floor(given)))
    if wrong.any():
        at = int(wrong.argmax())
        state, action = (given[at], other[at]) if name == "s_indices" else (other[at], given[at])
        raise InputError(
            f"entry {at} (state {state:g}, action {action:g}) is out of range: these must be whole "
            f"numbers from 0 to {limit - 1:,}",
            name,
        )
    return given.astype(np.int64)


def _array(given: Any, name: str) -> Any:
    """Dense floats; or, for what can be large, sparse if it came so."""
    given = unpacked(given)
    given = stacked(given, name) if has_sparse_matrices(given) else given
    is_kept = hasattr(given, "tocsr") and name in ("R", "Q", "P")
    return given if is_kept else as_numbers(given, name)


def _vector(given: Any, name: str) -> Array:
    """MATLAB and `np.matrix` have only rows and columns."""
    array = as_numbers(given, name)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _by_transition(rewards: Any, lottery: Lottery, sign: int) -> Array:
    """Each pair's mean, from a matrix like the lottery's."""
    rows = np.arange(lottery.rows).repeat(lottery.lengths)
    each = sign * as_numbers(rewards[rows, lottery.targets.astype(np.int64)], "R").ravel()
    barred = np.ravel((rewards == -sign * np.inf).sum(axis=1)) == rewards.shape[1]
    return np.where(barred, -np.inf, mean_rewards(lottery, each))


def from_arrays(given: Mapping[str, Any], sign: int) -> UncheckedPairs:
    keys = set(given) - {"R"}
    if "R" not in given or keys not in ({"Q"}, {"P"}, {"Q", "s_indices", "a_indices"}):
        raise InputError(f"{', '.join(given) or 'nothing'} does not make a table; {_LAYOUTS}")
    name = "Q" if "Q" in given else "P"
    arrays = {key: _array(array, key) for key, array in given.items()}
    rewards, shape = arrays["R"], tuple(arrays[name].shape)
    if not shape or 0 in shape or shape[-1] > LARGEST_INDEX:
        raise _mismatch(arrays)
    count = shape[-1]
    if (
        len(shape) == 2
        and shape[0] % count == 0
        and "s_indices" not in arrays
        and (
            (name == "P" and shape[0] == count)  # MATLAB drops the axis of a single action
            or (hasattr(arrays[name], "tocsr") and rewards.ndim != (name == "Q"))
        )
    ):
        width = shape[0] // count  # the three axes' first two, stacked
        shape = (count, width, count) if name == "Q" else (width, count, count)

    if "s_indices" in arrays:
        rewards, states, actions = (
            _vector(arrays[key], key) for key in ("R", "s_indices", "a_indices")
        )
        if len(shape) != 2 or not rewards.shape == states.shape == actions.shape == shape[:1]:
            raise _mismatch(arrays)
        require_memory(24.0 * count, "the states that Q's columns stand for", "use a smaller table")
        states = _indices(states, "s_indices", count, actions)
        actions = _indices(actions, "a_indices", LARGEST_INDEX, states)
        width = int(actions.max()) + 1
        require_memory(
            8.0 * width, "the numbering of actions", "number them from 0 up", "a_indices"
        )
        return UncheckedPairs(
            np.arange(count),
            np.arange(width),
            states,
            actions,
            sign * rewards,
            _rows(arrays[name], name),
        )

    if len(shape) != 3 or shape[name == "P"] != count:
        raise _mismatch(arrays)
    width = shape[name == "Q"]
    by_state = [(count,), (count, 1), (1, count)]
    others = [*by_state, shape, (width * count, count)] if name == "P" else []
    if rewards.shape not in [(count, width), *others]:
        raise _mismatch(arrays)
    lottery, (outer, inner) = (
        _rows(arrays[name], name),
        np.divmod(np.arange(count * width), shape[1]),
    )
    states, actions = (outer, inner) if name == "Q" else (inner, outer)
    if rewards.shape == (count, width):
        rewards = sign * as_numbers(rewards, "R")[states, actions]
    elif rewards.shape in by_state:
        rewards = sign * _vector(rewards, "R")[states]
    else:
        is_sparse = hasattr(rewards, "tocsr")
        matrix = rewards.tocsr() if is_sparse else rewards.reshape(-1, count)
        rewards = _by_transition(matrix, lottery, sign)
    return UncheckedPairs(np.arange(count), np.arange(width), states, actions, rewards, lottery)


def mean_rewards(lottery: Lottery, rewards: Array) -> Array:
    """Each row's mean of its entries' rewards. Faulty rows get 0, and are refused later."""
    usable = np.isfinite(lottery.weights) & (lottery.weights > 0)
    weights = lottery.weights if usable.all() else np.where(usable, lottery.weights, 0)
    with np.errstate(invalid="ignore"):
        terms = weights * rewards
        terms[~(usable | np.isnan(rewards))] = 0
        totals = row_sums(lottery, terms)
    sums = row_sums(lottery, weights)
    return np.asarray(totals / np.where(sums > 0, sums, 1))
