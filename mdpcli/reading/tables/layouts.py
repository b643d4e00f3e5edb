"""Read a user's table from arrays to a list of state-action pairs.

With s for a state, a for an action and s' for a next state, there are three layouts:

- the *product* layout has `R[s, a]` and `Q[s, a, s']`;
- the layout of *pairs* has `R[pair]`, `Q[pair, s']`, `s_indices[pair]` and `a_indices[pair]`;
- the MDP *toolbox's* layout has `P[a, s, s']`, with `R[s, a]`, `R[s]` or `R[a, s, s']`.

A sparse matrix has two axes only, so a sparse `Q[s, a, s']` is shaped (states * actions, states),
and a sparse `P[a, s, s']` is shaped (actions * states, states).
Throughout, `sign` is 1 if `R` holds rewards and -1 if it holds costs.

A *pair* is a state-action pair. A *lottery* is a sparse matrix of probabilities with a row for each
pair. Each of its entries has a next state, in `targets`, and a probability.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.markov.lottery import MAX_INDEX, Lottery, starts_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.reading.arrays import (
    as_numbers,
    flatten_vector,
    has_sparse_matrices,
    is_sparse,
    read_named,
    stack_matrices,
    unpack_container,
)
from mdpcli.reading.tables.checks import UncheckedPairs, mean_rewards

ARRAY_NAMES = ("R", "Q", "P", "s_indices", "a_indices")
_COMPLETE_SETS = ({"R", "Q"}, {"R", "P"}, {"R", "Q", "s_indices", "a_indices"})
_LAYOUTS = (
    "the layouts are R[s, a] with Q[s, a, s']; R[pair] with Q[pair, s'], s_indices and "
    "a_indices; and P[a, s, s'] with R[s, a], R[s] or R[a, s, s']"
)

# Allowances for the memory check, which cover the working copies made in building a table.
_BYTES_FOR_A_SPARSE_ENTRY = 40.0  # For each stored entry, and each row, of a sparse matrix.
_BYTES_FOR_A_DENSE_ENTRY = 48.0  # For each nonzero entry of a dense array.
_BYTES_FOR_A_STATE = 24.0  # For each column of Q, in the layout of pairs.
_BYTES_FOR_AN_ACTION = 8.0  # For each index up to the largest in `a_indices`.


def read_archive(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the table's arrays from an `.npz` or a `.mat`, and a warning about any others."""
    arrays = read_named(path)
    if "R" not in arrays:
        names = ", ".join(arrays) or "nothing"
        raise InputError(f"no array is named `R`; it holds {names}, and {_LAYOUTS}", file=str(path))
    extra = [name for name in arrays if name not in ARRAY_NAMES]
    warnings = [f"{path.name}: ignored the extra arrays {', '.join(extra)}"] if extra else []
    return {name: arrays[name] for name in ARRAY_NAMES if name in arrays}, warnings


def _convert(value: Any, name: str) -> Any:
    """Return the array called `name` as dense floats. A sparse R, Q or P stays sparse."""
    array = unpack_container(value)
    if has_sparse_matrices(array):
        array = stack_matrices(array, name)
    if is_sparse(array) and name in ("R", "Q", "P"):
        return array
    return as_numbers(array, name)


def _to_lottery(probabilities: Any, name: str) -> Lottery:
    """Return the nonzero entries of an array whose last axis is the next state, row by row."""
    if is_sparse(probabilities):
        size = _BYTES_FOR_A_SPARSE_ENTRY * (probabilities.nnz + probabilities.shape[0])
        require_memory(size, name, "use a smaller table")
        matrix = probabilities.tocsr()
        return Lottery.of(matrix.indptr, matrix.indices, as_numbers(matrix.data, name))

    matrix = probabilities.reshape(-1, probabilities.shape[-1])
    size = _BYTES_FOR_A_DENSE_ENTRY * np.count_nonzero(matrix)
    require_memory(size, f"the entries of {name}", "use a smaller table")
    rows, columns = np.nonzero(matrix)
    row_lengths = np.bincount(rows, minlength=len(matrix))
    return Lottery.of(starts_of(row_lengths), columns, matrix[rows, columns])


def _guess_intention(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return advice on shapes that fit no layout, from the layout that they come nearest to."""
    reward_shape = shapes["R"]
    is_named_q = "Q" in shapes
    shape = shapes["Q"] if is_named_q else shapes["P"]

    if len(shape) == 2 and len(reward_shape) == 1:
        return (
            "this looks like the layout of state-action pairs, which needs s_indices and "
            "a_indices, each as long as R and as the rows of Q; the toolbox's matrices go under `P`"
        )
    if len(shape) != 3:
        return _LAYOUTS
    if "s_indices" in shapes:
        return "this looks like the product or the toolbox layout, which take no indices"

    first, second, third = shape
    fits_toolbox = second == third  # (actions, states, states)
    fits_product = first == third  # (states, actions, states)
    if is_named_q and fits_toolbox and (not fits_product or len(reward_shape) != 2):
        return "Q looks like the toolbox layout, P[a, s, s']; if so, name it `P` (in Python, `P=`)"
    if not is_named_q and fits_product and not fits_toolbox:
        return "P looks like the product layout, Q[s, a, s']; if so, name it `Q`"
    actions_by_states = (second, first) if is_named_q else (first, second)
    if reward_shape == actions_by_states:
        return "R looks like R[a, s]; if so, transpose it"
    return _LAYOUTS


def _shape_error(arrays: Mapping[str, Any]) -> InputError:
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    listing = ", ".join(f"{name} is {shape}" for name, shape in shapes.items())
    return InputError(f"the shapes do not fit: {listing}; {_guess_intention(shapes)}")


def _check_indices(name: str, limit: int, states: Array, actions: Array) -> None:
    """Refuse `s_indices` or `a_indices`, as `name` says, unless all are whole and in range."""
    indices = states if name == "s_indices" else actions
    is_valid = (indices >= 0) & (indices < limit) & (indices == np.floor(indices))
    if not is_valid.all():
        pair = int(is_valid.argmin())
        message = (
            f"entry {pair} (state {states[pair]:g}, action {actions[pair]:g}) is out of range: "
            f"these must be whole numbers from 0 to {limit - 1:,}"
        )
        raise InputError(message, name)


def _from_pair_layout(arrays: Mapping[str, Any], sign: int) -> UncheckedPairs:
    rewards = flatten_vector(as_numbers(arrays["R"], "R"))
    states = flatten_vector(arrays["s_indices"])
    actions = flatten_vector(arrays["a_indices"])
    if arrays["Q"].ndim != 2:
        raise _shape_error(arrays)
    pair_count, state_count = arrays["Q"].shape
    if not rewards.shape == states.shape == actions.shape == (pair_count,):
        raise _shape_error(arrays)

    purpose = "the states that Q's columns stand for"
    require_memory(_BYTES_FOR_A_STATE * state_count, purpose, "use a smaller table")
    _check_indices("s_indices", state_count, states, actions)
    _check_indices("a_indices", MAX_INDEX, states, actions)
    action_count = int(actions.max()) + 1
    size = _BYTES_FOR_AN_ACTION * action_count
    require_memory(size, "the numbering of actions", "number them from 0 up", "a_indices")
    return UncheckedPairs(
        state_labels=np.arange(state_count),
        action_labels=np.arange(action_count),
        states=states.astype(np.int64),
        actions=actions.astype(np.int64),
        rewards=sign * rewards,
        lottery=_to_lottery(arrays["Q"], "Q"),
    )


def _from_product_layout(arrays: Mapping[str, Any], sign: int) -> UncheckedPairs:
    probabilities = arrays["Q"]
    if arrays["R"].ndim != 2:
        raise _shape_error(arrays)
    state_count, action_count = arrays["R"].shape
    pair_count = state_count * action_count
    has_three_axes = probabilities.shape == (state_count, action_count, state_count)
    is_stacked = is_sparse(probabilities) and probabilities.shape == (pair_count, state_count)
    if not (has_three_axes or is_stacked):
        raise _shape_error(arrays)

    lottery = _to_lottery(probabilities, "Q")
    # Row s * action_count + a of the lottery is for state s and action a.
    states, actions = np.divmod(np.arange(pair_count), action_count)
    rewards = sign * as_numbers(arrays["R"], "R")[states, actions]
    return UncheckedPairs(
        np.arange(state_count), np.arange(action_count), states, actions, rewards, lottery
    )


def _mean_over_next_states(rewards: Any, lottery: Lottery, sign: int) -> Array:
    """Return each pair's expected reward, from a matrix `rewards[pair, s']`, dense or sparse.

    A pair whose whole row is infeasible stays so, whatever its probabilities.
    """
    pair_of_entry = np.arange(lottery.rows).repeat(lottery.lengths)
    entries = rewards[pair_of_entry, lottery.targets.astype(np.int64)]
    entry_rewards = sign * as_numbers(entries, "R").ravel()
    infeasible_mark = -sign * np.inf  # -inf among rewards, and inf among costs
    infeasible_counts = np.ravel((rewards == infeasible_mark).sum(axis=1))
    is_infeasible = infeasible_counts == rewards.shape[1]
    return np.where(is_infeasible, -np.inf, mean_rewards(lottery, entry_rewards))


def _count_toolbox_actions(arrays: Mapping[str, Any]) -> int:
    """Return the number of actions that `P` has, or refuse its shape."""
    probabilities = arrays["P"]
    shape: tuple[int, ...] = probabilities.shape
    state_count = shape[-1]
    if shape[1:] == (state_count, state_count):
        return shape[0]
    if shape == (state_count, state_count):  # MATLAB drops the axis of a single action.
        return 1
    if is_sparse(probabilities) and len(shape) == 2 and shape[0] % state_count == 0:
        return shape[0] // state_count
    raise _shape_error(arrays)


def _from_toolbox_layout(arrays: Mapping[str, Any], sign: int) -> UncheckedPairs:
    state_count = arrays["P"].shape[-1]
    action_count = _count_toolbox_actions(arrays)
    pair_count = state_count * action_count

    table = arrays["R"]  # By pair, by state, or by transition.
    is_by_pair = table.shape == (state_count, action_count)
    is_by_state = table.shape in [(state_count,), (state_count, 1), (1, state_count)]
    transition_shapes = [(action_count, state_count, state_count), (pair_count, state_count)]
    if not (is_by_pair or is_by_state or table.shape in transition_shapes):
        raise _shape_error(arrays)

    lottery = _to_lottery(arrays["P"], "P")
    # Row a * state_count + s of the lottery is for action a and state s.
    actions, states = np.divmod(np.arange(pair_count), state_count)
    if is_by_pair:
        rewards = sign * as_numbers(table, "R")[states, actions]
    elif is_by_state:
        rewards = sign * as_numbers(table, "R").ravel()[states]
    else:
        matrix = table.tocsr() if is_sparse(table) else table.reshape(pair_count, state_count)
        rewards = _mean_over_next_states(matrix, lottery, sign)
    return UncheckedPairs(
        np.arange(state_count), np.arange(action_count), states, actions, rewards, lottery
    )


def pairs_from_arrays(values: Mapping[str, Any], sign: int) -> UncheckedPairs:
    """Return the pairs of a table in any of the layouts. `values` has its arrays by name."""
    if set(values) not in _COMPLETE_SETS:
        raise InputError(f"{', '.join(values) or 'nothing'} does not make a table; {_LAYOUTS}")
    arrays = {name: _convert(value, name) for name, value in values.items()}

    shape = arrays["Q"].shape if "Q" in arrays else arrays["P"].shape
    if len(shape) == 0 or 0 in shape or shape[-1] > MAX_INDEX:
        raise _shape_error(arrays)
    if "s_indices" in arrays:
        return _from_pair_layout(arrays, sign)
    if "Q" in arrays:
        return _from_product_layout(arrays, sign)
    return _from_toolbox_layout(arrays, sign)
