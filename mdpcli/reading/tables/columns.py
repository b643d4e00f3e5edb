"""Read the columns of a user's table from a CSV or a workbook, under any of their headings.

The main file has a row for each transition. The rewards are a column of it, or else are in a
second file that has a row for each state-action pair.

States and actions are given by *labels*, which are cells kept as text. A `Labels` gives each
distinct label an integer code, and a `Sheet` holds the columns that were read, as numbers or as
such codes. The optional column `done` is true in the rows that end the process.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from mdpcli.errors import InputError, quoted
from mdpcli.reading.cells import Labels
from mdpcli.reading.headers import NoHeader, header_key
from mdpcli.reading.sheets import Column, Sheet, read_sheet
from mdpcli.reading.tables.endings import find_ending_rows


class _OtherHeadings(NamedTuple):
    """What a column may be headed, besides its name."""

    aliases: tuple[str, ...]
    short: tuple[str, ...] = ()  # These count only if the name and the aliases are absent.


_HEADINGS = {
    "state": _OtherHeadings(
        aliases=("idstatefrom", "statefrom", "from_state"), short=("s", "from", "current_state")
    ),
    "action": _OtherHeadings(aliases=("idaction",), short=("a",)),
    "next_state": _OtherHeadings(
        aliases=("idstateto", "stateto", "to_state"),
        short=("s_next", "next_s", "s'", "sp", "s2", "state_next", "state'", "next", "to"),
    ),
    "probability": _OtherHeadings(aliases=("prob",), short=("p", "pr")),
    "reward": _OtherHeadings(aliases=("cost",), short=("r", "rewards", "costs")),
    "done": _OtherHeadings(aliases=("terminated", "terminal")),
}


@dataclass(frozen=True)
class TableFiles:
    """Where a table's rows are, and how to read them."""

    transitions: Path
    rewards: Path | None
    sheet: str | None
    rewards_sheet: str | None
    encoding: str | None
    columns: Mapping[str, str]  # The user's own heading for each column that has one.
    integers_only: bool  # Whether labels such as `0.5` are kept as text, and not as numbers.
    reads_endings: bool  # Whether a column `done` is read. If False, it is ignored.
    absorbing: Mapping[str, float | None]  # The label of each such state, and its value if any.


def _describe_column(files: TableFiles, name: str, labels: Labels | None = None) -> Column:
    """Return how to find a required column: by the user's own heading, or by the usual ones."""
    users_heading = files.columns.get(name)
    if name == "reward":
        users_heading = files.columns.get("cost", users_heading)
    if users_heading:
        return Column(labels=labels, heading=users_heading)
    return Column(aliases=_HEADINGS[name].aliases, labels=labels, fallbacks=_HEADINGS[name].short)


def _warn_of_ignored_endings(sheet: Sheet, path: Path) -> None:
    for heading in sheet.ignored:
        if header_key(heading) in ("done", *_HEADINGS["done"].aliases):
            sheet.warnings.append(
                f"{path.name}: {quoted(heading)} does not end the process, as `endings` is "
                "`ignore`; with `endings: read` it does"
            )


def _read_columns(files: TableFiles, wanted: dict[str, Column], is_main_file: bool) -> Sheet:
    """Return the wanted columns of one of the files, and `done` as a truth value for each row."""
    path = files.transitions if is_main_file else files.rewards
    assert path is not None
    sheet_name = files.sheet if is_main_file else files.rewards_sheet
    sheet_key = "sheet" if is_main_file else "rewards_sheet"

    done_labels = Labels()
    if files.reads_endings:
        is_required = is_main_file and "done" in files.columns
        done = replace(_describe_column(files, "done", done_labels), required=is_required)
        wanted = wanted | {"done": done}
    try:
        sheet = read_sheet(path, wanted, files.encoding, sheet=sheet_name, sheet_key=sheet_key)
    except NoHeader as error:
        (mistake,) = error.mistakes
        remedy = "`columns` names other headings, as in {state: origin}"
        raise InputError([replace(mistake, message=f"{mistake.message}; {remedy}")]) from None

    sheet.columns["done"] = find_ending_rows(sheet, done_labels, path)
    if not files.reads_endings:
        _warn_of_ignored_endings(sheet, path)
    return sheet


def read_transition_columns(files: TableFiles, states: Labels, actions: Labels) -> Sheet:
    """Return the main file, with its states and next states coded by `states`."""
    wanted = {
        "state": _describe_column(files, "state", states),
        "action": _describe_column(files, "action", actions),
        # A row that ends the process needs no next state.
        "next_state": replace(_describe_column(files, "next_state", states), may_be_blank=True),
        "probability": _describe_column(files, "probability"),
        "reward": _describe_column(files, "reward"),
    }
    if files.rewards:
        # The rewards are in a second file. Look for them here too, so that the caller can refuse
        # a table that has them in both files.
        wanted["reward"] = Column(_HEADINGS["reward"].aliases, required=False)
    return _read_columns(files, wanted, is_main_file=True)


def read_reward_columns(files: TableFiles, states: Labels, actions: Labels) -> Sheet:
    """Return the second file, which has the columns `state`, `action` and `reward`."""
    wanted = {}
    for name, labels in (("state", states), ("action", actions)):
        column = _describe_column(files, name, labels)
        if column.heading:  # The two files need not head their states and actions alike.
            usual = (name, *_HEADINGS[name].aliases, *_HEADINGS[name].short)
            column = replace(column, fallbacks=usual)
        wanted[name] = column
    wanted["reward"] = _describe_column(files, "reward")
    return _read_columns(files, wanted, is_main_file=False)


def holds_costs(files: TableFiles, heading: str) -> bool:
    """Return whether the column of rewards, which has this heading, in fact holds costs."""
    if "cost" in files.columns:
        return True
    return "reward" not in files.columns and header_key(heading) in ("cost", "costs")
