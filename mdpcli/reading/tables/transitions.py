"""Read a user's table from a CSV or a workbook to a list of state-action pairs.

Each row of the file is a transition: a state, an action, a next state, a probability and a reward.
States and actions are given by labels. The rows of one pair need not be together.

A `Sheet` holds a file's columns, with each label replaced by an integer *code*. A code's *spelling*
is the text of its cell, and its *place* is the index of its label once the labels are in order.
Labels are *words* if they are kept as text, and not as numbers. A *pair* is a state-action pair,
and its code is state * (number of actions) + action. A *lottery* is a sparse matrix of the
probabilities of next states, with a row for each pair. A *dead end* is a state with no feasible
action.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.errors import DEAD_END_REMEDY, InputError, quoted
from mdpcli.reading.cells import Labels
from mdpcli.reading.sheets import Sheet
from mdpcli.reading.tables.checks import (
    UncheckedPairs,
    blame_ignored_columns,
    find_repeats,
    mean_rewards,
)
from mdpcli.reading.tables.columns import (
    TableFiles,
    holds_costs,
    read_reward_columns,
    read_transition_columns,
)
from mdpcli.reading.tables.endings import (
    drop_final_labels,
    find_absorbing_states,
    refuse_blank_next_states,
)
from mdpcli.reading.tables.labels import (
    find_labels,
    find_spoilt_number,
    number_as_integers_or_words,
    number_by_value,
)


class Traits(NamedTuple):
    """What the content of a table's files decides about the meaning of its config."""

    has_costs: bool = False
    has_other_numbers: bool = False  # Whether labels such as `0.5` were read as numbers.
    has_endings: bool = False


class _LabelOrder(NamedTuple):
    """The states, or the actions, in their final order."""

    labels: Array
    places: Array  # For each code in the sheet, its index into `labels`.
    has_other_numbers: bool = False


def _find_clash(row_labels: Array, row_groups: Array | int, merged_places: Array) -> Array:
    """Return the indices of two labels that must not be merged, or an empty array.

    Labels such as `0.5` and `0.50` merge when they are read as numbers. They clash if both have
    rows in the same group, since those rows would then be mixed up.

    `row_labels` has the label of each row of the file. `row_groups` has the group of each row, or
    is one group for all rows. `merged_places` has each label's index after merging.
    """
    label_count = len(merged_places)
    if merged_places.max() == label_count - 1:  # No two labels share a place.
        return np.empty(0, np.int64)
    # Find the distinct (group, label) combinations, by packing each into one integer.
    packed = np.asarray(row_groups, np.int64) * label_count + row_labels
    groups, labels = np.divmod(np.unique(packed), label_count)
    merged = groups * label_count + merged_places[labels]
    repeated = merged[find_repeats(merged)]
    if len(repeated) == 0:
        return np.empty(0, np.int64)
    clashing_labels = labels[merged == repeated[0]]
    return np.asarray(clashing_labels[:2])


def _order_labels(noun: str, spellings: list[str], sheet: Sheet, files: TableFiles) -> _LabelOrder:
    """Put the labels of the column `noun` in order, and warn if numbers have to stay words.

    `spellings` are those of the column's codes.
    """
    labels, places = number_as_integers_or_words(spellings)
    by_value = number_by_value(labels, sheet.decimal_mark)
    if by_value is None:
        spoilt = find_spoilt_number(labels, sheet.decimal_mark)
        if spoilt is None:
            return _LabelOrder(labels, places)
        reason = f"{quoted(spoilt)} is not plainly a number"
    else:
        # Two actions clash only at the same state, whereas all states are in one group.
        row_groups = sheet.columns["state"] if noun == "action" else 0
        row_labels = places[sheet.columns[noun]]
        clash = _find_clash(row_labels, row_groups, by_value.places)
        if len(clash) > 0:
            reason = (
                f"{' and '.join(map(quoted, labels[clash]))} are equal numbers that each have "
                f"rows; if they are one {noun}, spell them alike"
            )
        elif files.integers_only:
            reason = "`labels` is `integers`; `labels: numbers` sorts and merges them"
        else:
            return _LabelOrder(by_value.labels, by_value.places[places], has_other_numbers=True)
    # The labels look like numbers, but for the `reason` found above they stay words.
    sheet.warnings.append(
        f"{files.transitions.name}: the {noun}s are words, in order of appearance, as {reason}"
    )
    return _LabelOrder(labels, places)


def _recode(sheet: Sheet, name: str, places: Array) -> None:
    """Replace the codes in one of the sheet's columns by their places."""
    if not np.array_equal(places, np.arange(len(places))):
        sheet.columns[name] = places.astype(np.int32).take(sheet.columns[name])


def _read_transitions(files: TableFiles) -> tuple[Sheet, _LabelOrder, _LabelOrder]:
    """Return the main file, its states and its actions. Its columns index their labels."""
    state_codes = Labels()
    action_codes = Labels()
    sheet = read_transition_columns(files, state_codes, action_codes)

    state_spellings = state_codes.spellings()
    refuse_blank_next_states(sheet, state_spellings, files.transitions)
    state_spellings = drop_final_labels(sheet, state_spellings, list(files.absorbing))
    states = _order_labels("state", state_spellings, sheet, files)
    _recode(sheet, "state", states.places)
    _recode(sheet, "next_state", states.places)

    actions = _order_labels("action", action_codes.spellings(), sheet, files)
    _recode(sheet, "action", actions.places)
    return sheet, states, actions


def _stable_order(codes: Array) -> Array:
    """Return the indices that sort some integers from 0 up, with ties in their present order."""
    index_bits = len(codes).bit_length()
    code_bits = int(codes.max()).bit_length()
    if code_bits + index_bits > 63:  # Both would not fit in one int64.
        return np.argsort(codes, kind="stable")
    # With each index packed below its code, a plain sort will do, and is several times as fast.
    packed = (codes << index_bits) | np.arange(len(codes))
    index_mask = 2**index_bits - 1
    return np.asarray(np.sort(packed) & index_mask)


def _find_runs(codes: Array) -> Array:
    """Return the index at which each run of equal codes starts."""
    return np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))


def _group_rows(
    sheet: Sheet, state_labels: Array, action_labels: Array
) -> tuple[UncheckedPairs, Array | slice]:
    """Return the pairs, as yet without rewards, and the sheet's row for each lottery entry."""
    columns = sheet.columns
    codes = columns["state"].astype(np.int64)
    codes *= len(action_labels)
    codes += columns["action"]
    order: Array | slice = slice(None)  # All the rows, in the order of the file.
    first_rows = _find_runs(codes)
    # If each pair's rows are together, as is usual, then they can stay where they are.
    sorted_run_codes = np.sort(codes[first_rows])
    has_scattered_pair = (sorted_run_codes[1:] == sorted_run_codes[:-1]).any()
    if has_scattered_pair:
        order = _stable_order(codes)
        codes = codes[order]
        first_rows = _find_runs(codes)

    targets = columns["next_state"]
    if columns["done"].any():
        # The index one past the last state stands for the end of the process.
        targets = np.where(columns["done"], len(state_labels), targets)
    starts = np.append(first_rows, len(codes))
    lottery = Lottery.of(starts, targets[order], columns["probability"][order])
    states, actions = np.divmod(codes[first_rows], len(action_labels))
    no_rewards = np.empty(0)
    return UncheckedPairs(state_labels, action_labels, states, actions, no_rewards, lottery), order


def _sort_pairs(pairs: UncheckedPairs) -> UncheckedPairs:
    """Return the pairs in order of state, and then of action."""
    codes = pairs.pair_codes()
    is_sorted = (codes[1:] > codes[:-1]).all()
    return pairs if is_sorted else pairs.select(_stable_order(codes))


def _average_rewards(lottery: Lottery, row_rewards: Array) -> Array:
    """Return each pair's expected reward. A pair whose rewards are all -inf gets -inf."""
    means = mean_rewards(lottery, row_rewards)
    if not (row_rewards == -np.inf).any():
        return means
    first_rows = lottery.starts[:-1].view(np.int64)
    is_infeasible = np.maximum.reduceat(row_rewards, first_rows) == -np.inf
    return np.where(is_infeasible, -np.inf, means)


def _read_separate_rewards(
    pairs: UncheckedPairs, files: TableFiles, main_decimal_mark: str
) -> tuple[Array, Sheet]:
    """Return each pair's entry in the second file, and that file."""
    state_codes = Labels()
    action_codes = Labels()
    sheet = read_reward_columns(files, state_codes, action_codes)
    columns = sheet.columns

    def refuse_any(is_wrong: Array, fault: str) -> None:
        if is_wrong.any():
            row = int(is_wrong.argmax())
            state = state_codes.spellings()[columns["state"][row]]
            action = action_codes.spellings()[columns["action"][row]]
            message = f"state {state}, action {action} {fault}"
            raise InputError(message, file=str(files.rewards), line=int(sheet.lines[row]))

    mark = "," if main_decimal_mark == "," else sheet.decimal_mark
    # Find each row's state and action among the main file's. An unknown label gives -1.
    state_of_code = find_labels(state_codes.spellings(), pairs.state_labels, mark)
    action_of_code = find_labels(action_codes.spellings(), pairs.action_labels, mark)
    states = state_of_code[columns["state"]]
    actions = action_of_code[columns["action"]]

    # Find each row's pair by binary search. A row that has none gets a wrong pair, and is refused.
    row_codes = states * len(pairs.action_labels) + actions
    pair_codes = pairs.pair_codes()
    pair_count = len(pair_codes)
    pair_order = _stable_order(pair_codes)
    ranks = np.searchsorted(pair_codes[pair_order], row_codes)
    row_pairs = pair_order[np.minimum(ranks, pair_count - 1)]

    refuse_any(columns["done"], f"ends the process; say that in {files.transitions.name} instead")
    is_unknown = (states < 0) | (actions < 0) | (pair_codes[row_pairs] != row_codes)
    refuse_any(is_unknown, "has no transitions; add them")
    remedy = blame_ignored_columns(sheet.ignored) if sheet.ignored else "keep one"
    refuse_any(find_repeats(row_pairs), f"is listed twice; {remedy}")
    if len(row_pairs) < pair_count:
        row_counts = np.bincount(row_pairs, minlength=pair_count)
        first_missing_rank = row_counts[pair_order].argmin()
        missing = int(pair_order[first_missing_rank])
        message = f"{pairs.describe(missing)} has no reward; add its row"
        raise InputError(message, file=str(files.rewards))

    amounts = np.empty(pair_count)
    amounts[row_pairs] = columns["reward"]
    return amounts, sheet


def _check_states_without_rows(
    pairs: UncheckedPairs, sheet: Sheet, path: Path, allows_dead_ends: bool
) -> None:
    """Refuse a next state that has no rows of its own, or warn of it if dead ends are allowed."""
    lacks_rows = np.bincount(pairs.states, minlength=len(pairs.state_labels)) == 0
    lacks_rows[list(pairs.absorbing)] = False
    count = np.count_nonzero(lacks_rows)
    if count == 0:
        return
    state = lacks_rows.argmax()
    fault = f"state {pairs.state_labels[state]} is only ever a next state"
    if not allows_dead_ends:
        remedy = f"check its spelling, give it rows, list it under `absorbing`, {DEAD_END_REMEDY}"
        row = (sheet.columns["next_state"] == state).argmax()
        raise InputError(f"{fault}; {remedy}", file=str(path), line=int(sheet.lines[row]))
    warning = f"{path.name}: {fault}, and so is a dead end"
    if count > 1:
        warning += f" ({count - 1:,} more like it)"
    pairs.warnings.append(warning)


def _warn_of_unearned_values(pairs: UncheckedPairs, sheet: Sheet, path: Path) -> None:
    """Warn if a row leads to an absorbing state that has a value, but ends before earning it."""
    states_with_values = [state for state, value in pairs.absorbing.items() if value]
    if not states_with_values:
        return
    targets = sheet.columns["next_state"]
    # The rows of an absorbing state are not used, so they earn no warning.
    is_replaced = np.isin(sheet.columns["state"], list(pairs.absorbing))
    misses_value = sheet.columns["done"] & ~is_replaced & np.isin(targets, states_with_values)
    if misses_value.any():
        row = misses_value.argmax()
        pairs.warnings.append(
            f"{path.name}: line {sheet.lines[row]} ends the process, and so does not earn the "
            f"`absorbing` value of state {pairs.state_labels[targets[row]]}; if it should, make "
            f"its {quoted(sheet.headings['done'])} false"
        )


def pairs_from_files(
    files: TableFiles, sign: int | None, allows_dead_ends: bool
) -> tuple[UncheckedPairs, Traits]:
    """Return the pairs of a table, and the traits of its files.

    `sign` is 1 to maximise and -1 to minimise. If it is None, a column of costs is minimised and
    one of rewards is maximised.
    """
    path = files.transitions
    sheet, states, actions = _read_transitions(files)
    if files.rewards and "reward" in sheet.columns:
        raise InputError(f"{path.name} has a reward column already; keep one of the two", "rewards")
    pairs, row_order = _group_rows(sheet, states.labels, actions.labels)
    pairs.warnings = sheet.warnings
    pairs.ignored = sheet.ignored
    pairs.absorbing = find_absorbing_states(
        files.absorbing, states.labels, sheet.decimal_mark, path.name
    )

    # The amounts are rewards or costs: for each pair in a second file, or else for each row.
    if files.rewards:
        amounts, reward_sheet = _read_separate_rewards(pairs, files, sheet.decimal_mark)
        pairs.warnings += reward_sheet.warnings
        heading = reward_sheet.headings["reward"]
    else:
        amounts = sheet.columns["reward"][row_order]
        heading = sheet.headings["reward"]

    has_costs = holds_costs(files, heading)
    if sign is None:
        sign = -1 if has_costs else 1
    elif has_costs and sign == 1:
        pairs.warnings.append(
            f"the column {quoted(heading)} is maximised, as the config says `objective: max`; "
            "`objective: min` finds the lowest cost"
        )
    rewards = amounts if sign == 1 else -amounts
    pairs.rewards = rewards if files.rewards else _average_rewards(pairs.lottery, rewards)
    pairs = _sort_pairs(pairs)

    _check_states_without_rows(pairs, sheet, path, allows_dead_ends)
    _warn_of_unearned_values(pairs, sheet, path)
    has_other_numbers = states.has_other_numbers or actions.has_other_numbers
    has_endings = bool(sheet.columns["done"].any())
    return pairs, Traits(has_costs, has_other_numbers, has_endings)
