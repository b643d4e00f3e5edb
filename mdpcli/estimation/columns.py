"""Which of the data's columns holds what, and which rows count."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import in_order, parse
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.reading.cells import MISSING, Labels
from mdpcli.reading.headers import NoHeader, header_key
from mdpcli.reading.observations import Rows, Source, as_numbers, read_rows
from mdpcli.reading.sheets import Column
from mdpcli.reading.tables.labels import find_labels

UNKNOWN_LABEL = -1.0


class Role(NamedTuple):
    """A column that the fit uses. With `labels`, its values are places among them."""

    aliases: Sequence[str] = ()
    labels: Sequence[str] = ()
    is_required: bool = True


class Block(NamedTuple):
    values: dict[str, Array]  # by role, for those that the data have; NaN where missing
    counts: Array  # whether each row does
    lines: Array


class Columns:
    def __init__(
        self, source: Source, settings: EstimateSettings, roles: Mapping[str, Role]
    ) -> None:
        self.source, self._roles, self.warnings, self.dropped = source, roles, list[str](), 0
        self._headings: dict[str, list[str]] = {}
        self._wanted: dict[str, Column] = {}
        for role, about in roles.items():
            names = [role, *about.aliases]
            given = [settings.columns[name] for name in names if name in settings.columns]
            self._headings[role] = given[:1] or names
            is_named = bool(given) or (about.is_required and not about.aliases)
            for heading in self._headings[role]:
                self._want(heading, bool(about.labels) or role == "id", is_named)
        self._is_met: dict[tuple[str, str], bool] = {}  # for each word of `where`, and its column
        self._where = parse(settings.where) if settings.where else None
        self._where_headings = self._want_for_where(settings.columns)

    def _want(self, heading: str, is_coded: bool, is_required: bool) -> None:
        old = self._wanted.get(heading, Column(required=False))
        labels = Labels() if is_coded or old.labels is not None else None
        self._wanted[heading] = Column((), labels, is_required or old.required, may_be_blank=True)

    def _want_for_where(self, renamed: Mapping[str, str]) -> dict[str, str]:
        """A name that `==` compares with another may be a label, or a column of them."""
        nodes = list(in_order(self._where)) if self._where else []
        pairs = [n.args for n in nodes if n.op == "==" and all(a.op == "name" for a in n.args)]
        self._may_be_words = {side.value for pair in pairs for side in pair}
        loose, found = {header_key(heading): heading for heading in self._wanted}, {}
        for name in (node.value for node in nodes if node.op == "name"):
            own = name if name in self._wanted else loose.get(header_key(name), name)
            found[name] = heading = renamed.get(name, own)
            self._want(heading, name in self._may_be_words, name not in self._may_be_words)
        return found

    def _numbers(self, rows: Rows, heading: str) -> Array:
        if (labels := self._wanted[heading].labels) is None:
            return rows.columns[heading]
        return as_numbers(self.source, heading, rows.columns[heading], labels, rows.lines)

    def _by_spelling(self, rows: Rows, heading: str, known: Sequence[str] | None) -> Array:
        """Each label's place among those `known`; or if None, a code of its own."""
        labels = self._wanted[heading].labels
        assert labels is not None
        codes, which = np.unique(rows.columns[heading], return_inverse=True)
        spellings = labels.spelt(codes)
        if known is None:
            places = 1.0 * self._ids.codes(spellings)
        else:
            places = 1.0 * find_labels(spellings, np.array(known), rows.decimal_mark)
        is_missing = np.array([text.lower() in MISSING for text in spellings])
        return np.asarray(
            np.where(is_missing & ((known is None) | (places < 0)), np.nan, places)[which]
        )

    def _selected(self, rows: Rows) -> tuple[Array, Array]:
        """Whether each row meets `where`, and whether that is unknown."""
        is_unknown = np.zeros(len(rows.lines), bool)
        if not self._where:
            return ~is_unknown, is_unknown
        words = [
            name for name, heading in self._where_headings.items() if heading not in rows.columns
        ]
        values: dict[str, Array | float] = {word: -2.0 - at for at, word in enumerate(words)}
        worded = set[str]()
        for node in (node for node in in_order(self._where) if node.op == "=="):
            if len(absent := {a.value for a in node.args if a.op == "name"} & {*words}) == 2:
                raise InputError(
                    f"the data have no column {' or '.join(sorted(absent))}", "estimate.where"
                )
            for word in absent:
                worded |= node.uses
                self._is_met = {(word, name): False for name in node.uses - {word}} | self._is_met
        for name, heading in self._where_headings.items():
            if name in worded and name not in words:
                values[name] = -2 - self._by_spelling(rows, heading, words)
            elif name not in words:
                values[name] = self._numbers(rows, heading)
            is_unknown |= np.isnan(values[name])
        for word, name in self._is_met:
            self._is_met[word, name] |= bool(np.any(values[name] == values[word]))
        (met,) = evaluate([self._where], values)
        return (np.abs(met) > 0) & ~is_unknown, is_unknown

    def _values(self, rows: Rows) -> dict[str, Array]:
        found = {}
        for role, about in self._roles.items():
            if heading := next((h for h in self._headings[role] if h in rows.columns), None):
                is_coded = about.labels or role == "id"
                found[role] = (
                    self._by_spelling(rows, heading, about.labels or None)
                    if is_coded
                    else self._numbers(rows, heading)
                )
                self.headings[role] = heading
            elif about.is_required:
                named = " or ".join(self._headings[role])
                raise self.source.error(
                    f"no column is headed {named}; name it in `estimate.columns`"
                )
        return found

    def blocks(self) -> Iterator[Block]:
        """Without the rows that lack a value."""
        self._ids, self.headings, self.dropped = Labels(), dict[str, str](), 0
        self._is_met = {}
        try:
            for rows in read_rows(self.source, self._wanted):
                values, (counts, is_unknown) = self._values(rows), self._selected(rows)
                is_whole = ~np.any([np.isnan(column) for column in values.values()], axis=0)
                # A simulation's rows after an ending are blank, and no loss.
                said = [x for role, x in values.items() if role not in ("id", "period")]
                is_blank = np.isnan(said).all(axis=0) & (len(said) > 1)
                is_lost = (is_unknown | (counts & ~is_whole)) & ~is_blank
                self.dropped += int(np.count_nonzero(is_lost))
                self.warnings = rows.warnings
                self._refuse_strange_labels(rows, values, counts & is_whole)
                kept = slice(None) if is_whole.all() else is_whole
                yield Block({r: x[kept] for r, x in values.items()}, counts[kept], rows.lines[kept])
        except NoHeader as error:
            (mistake,) = error.mistakes
            message = f"{mistake.message}, or `estimate.columns` must say what holds them"
            raise self.source.error(message, mistake.line) from None
        for word, name in (pair for pair, is_met in self._is_met.items() if not is_met):
            labels = self._wanted[heading := self._where_headings[name]].labels
            assert labels is not None
            held = labels.spelt(np.arange(min(len(labels), 1000)))
            message = f"{quoted(word)} is neither a column nor a value in the column {heading}"
            raise InputError(f"{message}; {suggest(word, held)}", "estimate.where")

    def _refuse_strange_labels(
        self, rows: Rows, values: Mapping[str, Array], counts: Array
    ) -> None:
        for role, known in ((r, self._roles[r].labels) for r in values if self._roles[r].labels):
            if (strange := counts & (values[role] == UNKNOWN_LABEL)).any():
                heading, row = self.headings[role], strange.argmax()
                labels = self._wanted[heading].labels
                assert labels is not None
                (text,) = labels.spelt(rows.columns[heading][[row]])
                message = f"{quoted(text)} is not a label of {role}; {suggest(text, known[:1000])}"
                raise self.source.error(message, int(rows.lines[row]))
