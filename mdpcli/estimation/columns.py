"""Find the columns of data that a fit needs, and read them as numbers.

A *role* is something that a column can hold: `id`, `period`, or one of the model's variables.
Its column is the one that `estimate.columns` names, or else the one that is headed by its name.
A *label* is a value of a variable whose values are words, such as `employed`. `where` is the
config's condition `estimate.where`, which selects the rows that count.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.formulas.parser import parse
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.estimation.where import Selection, Where, names_of_columns
from mdpcli.reading.cells import Labels
from mdpcli.reading.headers import NoHeader, header_key
from mdpcli.reading.observation_source import Source
from mdpcli.reading.observations import Rows, find_heading, read_headings, read_rows
from mdpcli.reading.observed_words import is_missing, standard_spelling

# Other headings for the `id` column. `mdp simulate --csv` heads its ids `path`.
ID_ALIASES = ("path",)
# Other headings for the `period` column.
PERIOD_ALIASES = ("date", "t")
# An id like these, in lower case, probably marks a spreadsheet's row of sums or means.
_SUMMARY_IDS = ("total", "totals", "grand total", "sum", "mean", "average")
# An error about a missing column lists at most this many of the file's headings.
_MAX_HEADINGS_LISTED = 30
# A correction for a misspelt label is sought among only this many labels, to keep that quick.
_MAX_LABELS_SEARCHED = 1000


class Role(NamedTuple):
    """How to find and to read the column for one role."""

    aliases: Sequence[str] = ()  # headings to look for if no column has the role's own name
    labels: Sequence[str] = ()  # the words that the variable can be; empty if it is numeric
    is_required: bool = True


class Block(NamedTuple):
    """Some consecutive rows. Every array has the shape (row,).

    `values` has the roles for which the data have a column, with NaN where a value is missing.
    A label is given as its index among the role's labels, and an id as a number from 0.
    """

    values: dict[str, Array]
    is_selected: Array  # whether the row meets `where`
    is_undecided: Array  # whether a missing value left `where` neither true nor false
    lines: Array  # each row's line number in the file, for messages


class Columns:
    """A reader of the columns for some roles. It can go through the data more than once."""

    def __init__(
        self, source: Source, settings: EstimateSettings, roles: Mapping[str, Role]
    ) -> None:
        self.source = source
        self.warnings: list[str] = []  # complete once all the blocks have been read
        self._roles = roles
        self._configured_headings = settings.columns  # by the name of a role, or a name in `where`
        self._condition = parse(settings.where) if settings.where else None
        self._all_headings = self._read_headings()
        self._role_headings = self._find_roles()
        self._where_headings = self._find_names_in_where()

    def _names_for(self, role: str) -> list[str]:
        """Return the headings that a role's column may have, best first."""
        other_names = [alias for alias in self._roles[role].aliases if alias != role]
        names = [role, *other_names]
        for name in names:
            if name in self._configured_headings:
                return [self._configured_headings[name]]
        return names

    def _is_required(self, role: str) -> bool:
        """Return whether a role needs a column. Naming one in `estimate.columns` requires it."""
        names = [role, *self._roles[role].aliases]
        is_configured = any(name in self._configured_headings for name in names)
        return self._roles[role].is_required or is_configured

    def _names_expected_in_header(self) -> dict[str, Sequence[str]]:
        """Return names that the header must hold, each with the aliases that may replace it.

        The reader uses these names to tell the header from a title above it, and to find the
        right sheet of a workbook.
        """
        required = [self._names_for(role) for role in self._roles if self._is_required(role)]
        expected: dict[str, Sequence[str]] = {
            name: () for name, *aliases in required if not aliases
        }
        if not expected:
            # Names with aliases are a last resort, since a header may hold several of the aliases.
            expected = {name: aliases for name, *aliases in required}
        if self._condition is None:
            return expected
        for name in names_of_columns(self._condition):
            heading = self._configured_headings.get(name, name)
            # `header_key` drops case and punctuation. Two names that differ only in those could
            # mean the same column, so only the first of them is demanded.
            keys_so_far = set()
            for expected_name, aliases in expected.items():
                keys_so_far.add(header_key(expected_name))
                keys_so_far.update(map(header_key, aliases))
            if header_key(heading) not in keys_so_far:
                expected[heading] = ()
        return expected

    def _read_headings(self) -> list[str]:
        try:
            return read_headings(self.source, self._names_expected_in_header())
        except NoHeader as error:
            (mistake,) = error.mistakes
            message = f"{mistake.message}, or `estimate.columns` must say what holds them"
            raise self.source.error(message, mistake.line) from None

    def _no_such_column(self, names: Sequence[str]) -> InputError:
        listed = ", ".join(self._all_headings[:_MAX_HEADINGS_LISTED])
        return self.source.error(
            f"no column is headed {' or '.join(names)}; there are {listed}, "
            "and `estimate.columns` can say which to use"
        )

    def _find_roles(self) -> dict[str, str]:
        """Return the heading for each role that the data have."""
        # Headings may match regardless of case. But a model may have both `k` and `K`, and then
        # neither may take the other's column, so each role's exact names are reserved for it.
        reserved = {name for role in self._roles for name in self._names_for(role)}
        headings = {}
        for role in self._roles:
            own_name, *aliases = self._names_for(role)
            heading = find_heading(self.source, [own_name], self._all_headings, reserved)
            if heading is None:
                heading = find_heading(self.source, aliases, self._all_headings, reserved)
            if heading is not None:
                headings[role] = heading
            elif self._is_required(role):
                raise self._no_such_column([own_name, *aliases])
        return headings

    def _find_names_in_where(self) -> dict[str, str]:
        """Return the heading for each name in `where` that is a column, and not a label."""
        if self._condition is None:
            return {}
        must_be_columns = names_of_columns(self._condition)
        headings = {}
        for name in sorted(self._condition.uses):
            wanted = [self._configured_headings.get(name, name)]
            heading = find_heading(self.source, wanted, self._all_headings)
            if heading is not None:
                headings[name] = heading
            elif name in must_be_columns:
                raise self._no_such_column(wanted)
        return headings

    def blocks(self) -> Iterator[Block]:
        """Yield all the rows, from the first, whether or not `where` selects them."""
        needed_headings = [*self._role_headings.values(), *self._where_headings.values()]
        headings = dict.fromkeys(needed_headings)  # in order, without duplicates
        # These columns are read as text, and all the others as numbers.
        word_headings = {
            heading
            for role, heading in self._role_headings.items()
            if role == "id" or self._roles[role].labels
        }
        where = None
        if self._condition:
            where = Where(self._condition, self._where_headings, word_headings)
            word_headings |= where.word_headings

        ids = Labels()  # maps each id's text to a number from 0, in order of first appearance
        for rows in read_rows(self.source, headings, word_headings):
            selection = where.select(rows) if where else _select_all(rows)
            values = {
                role: self._values(rows, role, ids, selection.is_selected)
                for role in self._role_headings
            }
            self.warnings = list(rows.warnings)
            yield Block(values, selection.is_selected, selection.is_undecided, rows.lines)
        if where:
            self.warnings += where.finish()
        self.warnings += [
            f"the id {quoted(name)} may mark a row that sums up the others; if so, delete that row"
            for name in ids
            if name.lower() in _SUMMARY_IDS
        ]

    def _values(self, rows: Rows, role: str, ids: Labels, is_selected: Array) -> Array:
        heading = self._role_headings[role]
        if role == "id":
            return _number_ids(rows, heading, ids)
        if self._roles[role].labels:
            return self._label_indices(rows, role, is_selected)
        return rows.as_numbers(heading)

    def _label_indices(self, rows: Rows, role: str, is_selected: Array) -> Array:
        """Return the index of each row's label among the role's, or NaN if it has none.

        A word that is not one of the labels is refused, unless `where` leaves its row out.
        """
        labels = self._roles[role].labels
        words = rows.words[self._role_headings[role]]
        index_of = {label: float(index) for index, label in enumerate(labels)}

        def index_in(text: str) -> float:
            """Find a label as it is written, or else with `7.0` respelt as `7`."""
            if text in index_of:
                return index_of[text]
            return index_of.get(standard_spelling(text, rows.decimal_mark), np.nan)

        # `texts` lists each distinct cell once. `by_row` turns a result for each distinct cell
        # into an array with a result for each row.
        indices = words.by_row(map(index_in, words.texts))
        is_absent = words.by_row(map(is_missing, words.texts))
        is_unknown_label = is_selected & np.isnan(indices) & ~is_absent
        if is_unknown_label.any():
            row = int(is_unknown_label.argmax())
            text = words.text_at(row)
            remedy = suggest(text, labels[:_MAX_LABELS_SEARCHED])
            message = f"{quoted(text)} is not a label of {role}; {remedy}"
            raise self.source.error(message, int(rows.lines[row]))
        return indices


def _select_all(rows: Rows) -> Selection:
    count = len(rows.lines)
    return Selection(is_selected=np.ones(count, bool), is_undecided=np.zeros(count, bool))


def _number_ids(rows: Rows, heading: str, ids: Labels) -> Array:
    """Return each row's id as a number from 0, or NaN if it is missing. New ids join `ids`."""
    words = rows.words[heading]
    # `stored` lists each distinct cell once. For a Stata file it has the numeric codes and not
    # the value labels, which matters since two people may have the same name.
    numbers = ids.codes(standard_spelling(text, rows.decimal_mark) for text in words.stored)
    is_absent = [is_missing(text) for text in words.stored]
    number_by_distinct_cell = np.where(is_absent, np.nan, numbers)
    distinct_cell_of_row = words.places
    return np.asarray(number_by_distinct_cell[distinct_cell_of_row])
