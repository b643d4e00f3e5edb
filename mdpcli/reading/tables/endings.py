"""Where a table's process stops: rows after which nothing follows, and states that stay."""

from collections.abc import Mapping, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.cells import Labels, truth_of
from mdpcli.reading.sheets import EMPTY, Sheet
from mdpcli.reading.tables.labels import find_labels, spelt_among


def ending_rows(sheet: Sheet, flags: Labels, path: Path) -> Array:
    """Whether nothing follows each row."""
    if "done" not in sheet.columns:
        return np.zeros(len(sheet.lines), bool)
    codes, truths = sheet.columns["done"], [truth_of(text) for text in flags.spellings()]
    if None in truths:
        code = truths.index(None)
        raise InputError(
            f"{quoted(flags.spellings()[code])} is not true or false, or 1 or 0; mend it, or set "
            "`endings: ignore` if this column does not say where the process ends",
            sheet.headings["done"],
            str(path),
            int(sheet.lines[(codes == code).argmax()]),
        )
    return np.asarray(np.array(truths)[codes])


def absorbing_states(
    absorbing: Mapping[str, float | None], labels: Array, decimal_mark: str, where: str
) -> dict[int, float | None]:
    """By index, and not by label."""
    names = list(absorbing)
    states = find_labels(names, labels, decimal_mark)
    states = np.where(states < 0, find_labels(names, labels), states)
    found: dict[int, float | None] = {}
    for (name, value), state in zip(absorbing.items(), states.tolist(), strict=True):
        if state < 0:
            raise InputError(f"{quoted(name)} is not a state in {where}", "absorbing")
        if found.setdefault(state, value) != value:
            raise InputError(f"state {labels[state]} is given two values; keep one", "absorbing")
    return found


def named_states(sheet: Sheet, states: Labels, absorbing: Sequence[str], path: Path) -> list[str]:
    """The spellings of the states, by new codes that replace the sheet's.

    What only ending rows lead to is no state, unless it is absorbing. Such rows then lead to
    their own state, which nothing reads.
    """
    columns, spellings = sheet.columns, states.spellings()
    origins, targets, ends = columns["state"], columns["next_state"], columns["done"]
    blanks = [code for code, text in enumerate(spellings) if not text]
    if blanks and (blank := np.isin(targets, blanks) & ~ends).any():
        raise InputError(EMPTY, "next_state", str(path), int(sheet.lines[blank.argmax()]))
    if not ends.any():
        return spellings
    kept = np.zeros(len(spellings), bool)
    kept[origins] = kept[targets[~ends]] = True
    known, others = {*compress(spellings, kept)}, list(compress(spellings, ~kept))
    kept[~kept] = spelt_among(others, absorbing, sheet.decimal_mark) | np.array(
        [s in known for s in others], bool
    )
    codes = np.cumsum(kept, dtype=np.int32) - 1
    columns["state"] = codes[origins]
    columns["next_state"] = codes[np.where(kept[targets], targets, origins)]
    return list(compress(spellings, kept))
