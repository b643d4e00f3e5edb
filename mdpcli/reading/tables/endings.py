"""Find where the process of a user's table stops.

It stops in two ways. An *ending row* is a transition whose column `done` is true, so that nothing
follows it. An *absorbing state* is one that the config says is never left.

A `Sheet` holds a file's columns. In a column of labels, such as the names of states, each cell is
replaced by an integer *code*, and `spellings[code]` is the cell's text.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.cells import Labels, truth_of
from mdpcli.reading.sheets import EMPTY, Sheet
from mdpcli.reading.tables.labels import find_labels, is_among


def find_ending_rows(sheet: Sheet, done_labels: Labels, path: Path) -> Array:
    """Return whether each row ends the process. `done_labels` coded the column `done`.

    The caller puts this mask in place of that column, and the functions below read it there.
    """
    if "done" not in sheet.columns:
        return np.zeros(len(sheet.lines), bool)
    codes = sheet.columns["done"]
    truths = []
    for code, text in enumerate(done_labels.spellings()):
        truth = truth_of(text)
        if truth is None:
            message = (
                f"{quoted(text)} is not true or false, or 1 or 0; mend it, or set "
                "`endings: ignore` if this column does not say where the process ends"
            )
            line = int(sheet.lines[(codes == code).argmax()])
            raise InputError(message, sheet.headings["done"], str(path), line)
        truths.append(truth)
    return np.asarray(np.array(truths)[codes])


def find_absorbing_states(
    absorbing: Mapping[str, float | None], labels: Array, decimal_mark: str, source: str
) -> dict[int, float | None]:
    """Return the config's `absorbing` keyed by each state's index, and not by its label.

    `source` says where the labels are from, for messages.
    """
    names = list(absorbing)
    # The config may write a number with the file's decimal mark, or with its own.
    # `find_labels` gives -1 for a name that is not among the labels.
    states_by_file_mark = find_labels(names, labels, decimal_mark)
    states_by_own_mark = find_labels(names, labels)
    states = np.where(states_by_file_mark >= 0, states_by_file_mark, states_by_own_mark)

    values: dict[int, float | None] = {}
    for name, state in zip(names, states.tolist(), strict=True):
        if state < 0:
            raise InputError(f"{quoted(name)} is not a state in {source}", "absorbing")
        if state in values and values[state] != absorbing[name]:
            raise InputError(f"state {labels[state]} is given two values; keep one", "absorbing")
        values[state] = absorbing[name]
    return values


def refuse_blank_next_states(sheet: Sheet, spellings: Sequence[str], path: Path) -> None:
    """Refuse a blank `next_state`, except in an ending row. `spellings` are those of its codes."""
    blank_codes = [code for code, text in enumerate(spellings) if not text]
    if not blank_codes:
        return
    is_wrong = np.isin(sheet.columns["next_state"], blank_codes) & ~sheet.columns["done"]
    if is_wrong.any():
        raise InputError(EMPTY, "next_state", str(path), int(sheet.lines[is_wrong.argmax()]))


def drop_final_labels(sheet: Sheet, spellings: list[str], absorbing: Sequence[str]) -> list[str]:
    """Drop the labels that only ending rows lead to, as they are not states unless absorbing.

    `spellings` are those of the codes in the columns `state` and `next_state`. Return the ones
    that remain, and recode both columns of the sheet to match. A row that led to a dropped label
    gets its own state as its next state. That is a placeholder, as the row ends the process.
    """
    origins = sheet.columns["state"]
    targets = sheet.columns["next_state"]
    is_ending = sheet.columns["done"]
    if not is_ending.any():
        return spellings

    is_state = np.zeros(len(spellings), bool)
    is_state[origins] = True
    is_state[targets[~is_ending]] = True

    # Two codes may have the same spelling, as when one cell had a space after it. They are merged
    # later, so both are kept if either is a state.
    state_spellings = set(compress(spellings, is_state))
    other_codes = np.flatnonzero(~is_state)
    other_spellings = [spellings[code] for code in other_codes]
    is_duplicate = np.array([text in state_spellings for text in other_spellings], bool)
    is_absorbing = is_among(other_spellings, absorbing, sheet.decimal_mark)
    is_state[other_codes] = is_duplicate | is_absorbing

    new_codes = np.cumsum(is_state, dtype=np.int32) - 1  # Numbers the remaining labels 0, 1, ...
    remaining_targets = np.where(is_state[targets], targets, origins)
    sheet.columns["state"] = new_codes[origins]
    sheet.columns["next_state"] = new_codes[remaining_targets]
    return list(compress(spellings, is_state))
