"""Tables given as CSV or a workbook: a row for each transition, between labelled states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.errors import DEAD_END_REMEDY, InputError, quoted
from mdpcli.reading.cells import Labels
from mdpcli.reading.headers import NoHeader, header_key
from mdpcli.reading.sheets import Column, Sheet, read_sheet
from mdpcli.reading.tables.checks import UncheckedPairs, blame, repeats
from mdpcli.reading.tables.endings import absorbing_states, ending_rows, named_states
from mdpcli.reading.tables.labels import as_integers_or_words, by_value, find_labels, spoilt_number
from mdpcli.reading.tables.layouts import mean_rewards

# Each column's other headings, and then the short ones that count where those are absent.
_HEADINGS = {
    "state": (("idstatefrom", "statefrom", "from_state"), ("s", "from", "current_state")),
    "action": (("idaction",), ("a",)),
    "next_state": (
        ("idstateto", "stateto", "to_state"),
        ("s_next", "next_s", "s'", "sp", "s2", "state_next", "state'", "next", "to"),
    ),
    "probability": (("prob",), ("p", "pr")),
    "reward": (("cost",), ("r", "rewards", "costs")),
    "done": (("terminated", "terminal"), ()),
}


@dataclass(frozen=True)
class TableFiles:
    """Where a table's rows are, and how to read them."""

    transitions: Path
    rewards: Path | None
    sheet: str | None
    rewards_sheet: str | None
    encoding: str | None
    columns: Mapping[str, str]  # the user's own headings
    integers_only: bool  # whether other numeric labels stay words
    reads_endings: bool  # or passes over such a column, as any other
    absorbing: Mapping[str, float | None]


class Traits(NamedTuple):
    """What the files decide of a config's meaning."""

    has_costs: bool = False
    has_other_numbers: bool = False  # as labels that can go by value, besides plain integers
    has_endings: bool = False


def _read(files: TableFiles, labels: Mapping[str, Labels | None], is_second: bool) -> Sheet:
    """The transitions, or the second file, of rewards. `done` comes as a truth for each row."""
    own = {"reward" if name == "cost" else name: text for name, text in files.columns.items()}
    wanted, flags = {}, Labels()
    for name, coding in {**labels, **({"done": flags} if files.reads_endings else {})}.items():
        aliases, short = _HEADINGS[name]
        column = Column(aliases, coding, True, short)
        if name == "reward" and files.rewards and not is_second:
            column = Column(aliases, required=False)  # only to refuse it
        elif name in own:
            # The two files need not head their states and actions alike.
            usual = (name, *aliases, *short) if is_second and name in ("state", "action") else ()
            column = Column(labels=coding, fallbacks=usual, heading=own[name])
        is_required = (name in own and not is_second) if name == "done" else column.required
        wanted[name] = replace(column, required=is_required, may_be_blank=name == "next_state")
    key = "rewards_sheet" if is_second else "sheet"
    path = files.rewards if is_second and files.rewards else files.transitions
    try:
        sheet = read_sheet(path, wanted, files.encoding, (), getattr(files, key), key)
    except NoHeader as error:
        remedy = "; `columns` names other headings, as in {state: origin}"
        raise InputError(replace(m, message=m.message + remedy) for m in error.mistakes) from None
    sheet.columns["done"] = ending_rows(sheet, flags, path)
    for text in sheet.ignored if not files.reads_endings else ():
        if header_key(text) in ("done", *_HEADINGS["done"][0]):
            sheet.warnings.append(
                f"{path.name}: {quoted(text)} does not end the process, as `endings` is `ignore`; "
                "with `endings: read` it does"
            )
    return sheet


def _stable_order(codes: Array) -> Array:
    """With each row's number below its code, a plain sort does, and is several times as fast."""
    bits = len(codes).bit_length()
    if int(codes.max()).bit_length() + bits > 63:
        return np.argsort(codes, kind="stable")
    return np.asarray(np.sort(codes << bits | np.arange(len(codes))) & (2**bits - 1))


def _joined(codes: Array, groups: Array | int, places: Array) -> Array:
    """Two labels that have rows in one group, and would get one place; or none."""
    if places.max() == len(places) - 1:  # none share a place
        return np.empty(0, np.int64)
    used = np.unique(np.asarray(groups, np.int64) * len(places) + codes)
    group, code = np.divmod(used, len(places))
    merged = group * len(places) + places[code]
    return np.asarray(code[np.isin(merged, merged[repeats(merged)][:1])][:2])


def _read_transitions(files: TableFiles) -> tuple[Sheet, Array, Array, bool]:
    """With states and actions as indices into their labels, which are returned too, and whether
    any of those are numbers other than plain integers."""
    states, actions = Labels(), Labels()
    labels = {"state": states, "action": actions, "next_state": states}
    sheet = _read(files, {**labels, "probability": None, "reward": None}, False)
    columns, found, has_other_numbers = sheet.columns, [], False
    for spellings, names in (
        (
            named_states(sheet, states, list(files.absorbing), files.transitions),
            ("state", "next_state"),
        ),
        (actions.spellings(), ("action",)),
    ):
        noun = names[0]
        distinct, places = as_integers_or_words(spellings)
        start = f"{files.transitions.name}: the {noun}s are words, in order of appearance, as"
        if numbers := by_value(distinct, sheet.decimal_mark):
            # Two actions clash only at the same state.
            groups = columns["state"] if noun == "action" else 0
            if len(clash := _joined(places[columns[noun]], groups, numbers.places)):
                sheet.warnings.append(
                    f"{start} {' and '.join(map(quoted, distinct[clash]))} are equal numbers that "
                    f"each have rows; if they are one {noun}, spell them alike"
                )
            elif files.integers_only:
                sheet.warnings.append(
                    f"{start} `labels` is `integers`; `labels: numbers` sorts and merges them"
                )
            else:
                distinct, places, has_other_numbers = numbers.labels, numbers.places[places], True
        elif odd := spoilt_number(distinct, sheet.decimal_mark):
            sheet.warnings.append(f"{start} {quoted(odd)} is not plainly a number")
        found.append(distinct)
        for name in names:
            columns[name] = places.astype(np.int32)[columns[name]]
    return sheet, found[0], found[1], has_other_numbers


def _separate_rewards(listed: UncheckedPairs, files: TableFiles, mark: str) -> tuple[Array, Sheet]:
    states, actions, path = Labels(), Labels(), files.rewards
    sheet = _read(files, {"state": states, "action": actions, "reward": None}, True)
    listed.warnings += sheet.warnings
    width, mark = len(listed.action_labels), "," if mark == "," else sheet.decimal_mark
    state = find_labels(states.spellings(), listed.state_labels, mark)[sheet.columns["state"]]
    action = find_labels(actions.spellings(), listed.action_labels, mark)[sheet.columns["action"]]
    codes, wanted_codes = listed.states * width + listed.actions, state * width + action
    pairs = np.minimum(np.searchsorted(codes, wanted_codes), len(codes) - 1)
    unknown = (state < 0) | (action < 0) | (codes[pairs] != wanted_codes)
    for wrong, what in (
        (sheet.columns["done"], f"ends the process; say that in {files.transitions.name} instead"),
        (unknown, "has no transitions; add them"),
        (
            repeats(pairs),
            f"is listed twice; {blame(sheet.ignored) if sheet.ignored else 'keep one'}",
        ),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            named = [
                ls.spellings()[sheet.columns[n][row]]
                for n, ls in (("state", states), ("action", actions))
            ]
            message = f"state {named[0]}, action {named[1]} {what}"
            raise InputError(message, file=str(path), line=int(sheet.lines[row]))
    if len(pairs) < len(codes):
        missing = int(np.bincount(pairs, minlength=len(codes)).argmin())
        raise InputError(f"{listed.pair(missing)} has no reward; add its row", file=str(path))
    rewards = np.empty(len(codes))
    rewards[pairs] = sheet.columns["reward"]
    return rewards, sheet


def _check_next_states(
    listed: UncheckedPairs, sheet: Sheet, path: Path, allows_dead_ends: bool
) -> None:
    """Look for next states that have no rows, and for values that ending rows would miss."""
    labels, targets = listed.state_labels, sheet.columns["next_state"]
    lacks_rows = np.bincount(listed.states, minlength=len(labels)) == 0
    lacks_rows[list(listed.absorbing)] = False
    if lacks_rows.any():
        state, others = lacks_rows.argmax(), np.count_nonzero(lacks_rows) - 1
        fault = f"state {labels[state]} is only ever a next state"
        if not allows_dead_ends:
            raise InputError(
                f"{fault}; check its spelling, give it rows, list it under `absorbing`, "
                + DEAD_END_REMEDY,
                file=str(path),
                line=int(sheet.lines[(targets == state).argmax()]),
            )
        listed.warnings.append(
            f"{path.name}: {fault}, and so is a dead end"
            + f" ({others:,} more like it)" * bool(others)
        )
    if valued := [state for state, value in listed.absorbing.items() if value]:
        ends = sheet.columns["done"] & ~np.isin(sheet.columns["state"], list(listed.absorbing))
        if (missed := ends & np.isin(targets, valued)).any():
            row = missed.argmax()
            listed.warnings.append(
                f"{path.name}: line {sheet.lines[row]} ends the process, and so does not earn the "
                f"`absorbing` value of state {labels[targets[row]]}; if it should, make its "
                f"{quoted(sheet.headings['done'])} false"
            )


def from_sheets(
    files: TableFiles, sign: int | None, allows_dead_ends: bool
) -> tuple[UncheckedPairs, Traits]:
    """Without a `sign`, a column of costs is minimised and one of rewards maximised."""
    sheet, state_labels, action_labels, has_other_numbers = _read_transitions(files)
    columns, path = sheet.columns, files.transitions
    if files.rewards and "reward" in columns:
        raise InputError(f"{path.name} has a reward column already; keep one of the two", "rewards")
    codes = columns["state"].astype(np.int64) * len(action_labels) + columns["action"]
    order = _stable_order(codes) if (codes[1:] < codes[:-1]).any() else slice(None)
    codes = codes[order]
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    targets = np.where(columns["done"], len(state_labels), columns["next_state"])
    lottery = Lottery.of(
        np.append(starts, len(codes)), targets[order], columns["probability"][order]
    )
    states, actions = np.divmod(codes[starts], len(action_labels))
    listed = UncheckedPairs(
        state_labels,
        action_labels,
        states,
        actions,
        np.empty(0),
        lottery,
        sheet.warnings,
        sheet.ignored,
        absorbing_states(files.absorbing, state_labels, sheet.decimal_mark, path.name),
    )
    if files.rewards:
        amounts, paying = _separate_rewards(listed, files, sheet.decimal_mark)
    else:
        amounts, paying = columns["reward"][order], sheet
    heading = paying.headings["reward"]
    has_costs = "cost" in files.columns or (
        "reward" not in files.columns and header_key(heading) in ("cost", "costs")
    )
    if has_costs and sign == 1:
        listed.warnings.append(
            f"the column {quoted(heading)} is maximised, as the config says `objective: max`; "
            "`objective: min` finds the lowest cost"
        )
    listed.rewards = (sign or (-1 if has_costs else 1)) * amounts
    if not files.rewards:
        barred = np.maximum.reduceat(listed.rewards, starts) == -np.inf
        listed.rewards = np.where(barred, -np.inf, mean_rewards(lottery, listed.rewards))
    _check_next_states(listed, sheet, path, allows_dead_ends)
    return listed, Traits(has_costs, has_other_numbers, bool(columns["done"].any()))
