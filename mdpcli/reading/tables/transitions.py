"""Tables given as CSV: a row for each transition, with labelled states and actions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.sheets import Column, Labels, Sheet, read_sheet
from mdpcli.reading.tables.checks import UncheckedPairs, repeats
from mdpcli.reading.tables.labels import find_labels, number_labels
from mdpcli.reading.tables.layouts import mean_rewards

_STATE = "idstatefrom", "statefrom", "from_state"
_NEXT_STATE = "idstateto", "stateto", "to_state"
_ACTION = ("idaction",)


def _first_seen(count: int, *columns: Array) -> Array:
    """Where each code first appears, reading row by row."""
    first = np.full(count, np.iinfo(np.int64).max)
    for offset, codes in enumerate(columns):
        np.minimum.at(first, codes, np.arange(offset, len(columns) * len(codes), len(columns)))
    return first


def _read_transitions(
    path: Path, has_rewards: bool, encoding: str | None
) -> tuple[Sheet, Array, Array]:
    """With states and actions as indices into their labels, which are returned too."""
    states, actions = Labels(), Labels()
    wanted = {
        "state": Column(_STATE, states),
        "action": Column(_ACTION, actions),
        "next_state": Column(_NEXT_STATE, states),
        "probability": Column(("prob",)),
        "reward": Column(("cost",), required=has_rewards),
    }
    sheet = read_sheet(path, wanted, encoding)
    found = []
    for labels, names in ((states, ("state", "next_state")), (actions, ("action",))):
        seen = _first_seen(len(labels), *(sheet.columns[name] for name in names))
        distinct, places = number_labels(labels.spellings(), seen)
        found.append(distinct)
        for name in names:
            sheet.columns[name] = places.astype(np.int32)[sheet.columns[name]]
    return sheet, found[0], found[1]


def _separate_rewards(listed: UncheckedPairs, path: Path, encoding: str | None) -> Array:
    states, actions = Labels(), Labels()
    wanted = {
        "state": Column(_STATE, states),
        "action": Column(_ACTION, actions),
        "reward": Column(("cost",)),
    }
    sheet, width = read_sheet(path, wanted, encoding), len(listed.action_labels)
    listed.warnings += sheet.warnings
    state = find_labels(states.spellings(), listed.state_labels)[sheet.columns["state"]]
    action = find_labels(actions.spellings(), listed.action_labels)[sheet.columns["action"]]
    codes, wanted_codes = listed.states * width + listed.actions, state * width + action
    pairs = np.minimum(np.searchsorted(codes, wanted_codes), len(codes) - 1)
    unknown = (state < 0) | (action < 0) | (codes[pairs] != wanted_codes)
    for wrong, what in (
        (unknown, "has no transitions; add them"),
        (repeats(pairs), "is listed twice; keep one"),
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
    return rewards


def _with_absorbing(
    listed: UncheckedPairs, absorbing: Sequence[str], sheet: Sheet, path: Path
) -> UncheckedPairs:
    ends = find_labels(absorbing, listed.state_labels)
    has_rows = np.bincount(listed.states, minlength=len(listed.state_labels)) > 0
    for label, state in zip(absorbing, ends, strict=True):
        if state < 0:
            raise InputError(f"{quoted(label)} is not a state in {path.name}", "absorbing")
        if has_rows[state]:
            message = (
                f"{quoted(label)} has rows of its own in {path.name}; drop those, or this entry"
            )
            raise InputError(message, "absorbing")
    ends = np.unique(ends)
    has_rows[ends] = True
    if not has_rows.all():
        state = has_rows.argmin()
        raise InputError(
            f"state {listed.state_labels[state]} is only ever a next state; check its spelling, "
            "give it rows, or list it under `absorbing`",
            file=str(path),
            line=int(sheet.lines[(sheet.columns["next_state"] == state).argmax()]),
        )
    if len(ends):
        starts, targets, weights = listed.lottery
        starts = np.append(starts.view(np.int64), len(targets) + 1 + np.arange(len(ends)))
        listed.lottery = Lottery.of(
            starts, np.append(targets, ends), np.append(weights, np.ones(len(ends)))
        )
        listed.states = np.append(listed.states, ends)
        listed.actions = np.append(listed.actions, np.zeros_like(ends))
        listed.rewards = np.append(listed.rewards, np.zeros(len(ends)))
    return listed


def from_sheets(
    path: Path, rewards: Path | None, absorbing: Sequence[str], sign: int, encoding: str | None
) -> UncheckedPairs:
    sheet, state_labels, action_labels = _read_transitions(path, rewards is None, encoding)
    columns = sheet.columns
    if rewards and "reward" in columns:
        raise InputError(f"{path.name} has a reward column already; keep one of the two", "rewards")
    codes = columns["state"].astype(np.int64) * len(action_labels) + columns["action"]
    order = np.argsort(codes, kind="stable") if (codes[1:] < codes[:-1]).any() else slice(None)
    codes = codes[order]
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))
    lottery = Lottery.of(
        np.append(starts, len(codes)), columns["next_state"][order], columns["probability"][order]
    )
    states, actions = np.divmod(codes[starts], len(action_labels))
    listed = UncheckedPairs(
        state_labels, action_labels, states, actions, np.empty(0), lottery, sheet.warnings
    )
    if rewards:
        listed.rewards = sign * _separate_rewards(listed, rewards, encoding)
    else:
        each = sign * columns["reward"][order]
        barred = np.maximum.reduceat(each, starts) == -np.inf
        listed.rewards = np.where(barred, -np.inf, mean_rewards(lottery, each))
    return _with_absorbing(listed, absorbing, sheet, path)
