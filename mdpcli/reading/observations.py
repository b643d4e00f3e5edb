"""Read observations, some rows at a time, from a file of any format or from memory.

A caller first asks `read_headings` which columns there are, and picks among them with
`find_heading`. It then passes the exact headings to `read_rows`. So names are matched to
columns in the same way whatever the format.

A column of *words* is one that is kept as text, in a `Words`. That lists each distinct cell once,
and its method `by_row` spreads one value for each distinct cell over the rows. A *frame* is a set
of typed columns, such as a DataFrame. A source `has_lines` if it is a text file or a workbook, and
otherwise it is read as frames.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.cells import Labels, is_spreadsheet_error
from mdpcli.reading.headers import header_key
from mdpcli.reading.observation_source import Source
from mdpcli.reading.observed_frames import (
    IMPLIED_HEADINGS,
    NUMERIC_KINDS,
    ROWS_AT_ONCE,
    as_words,
    in_double_precision,
    read_frames,
)
from mdpcli.reading.observed_words import (
    Words,
    is_missing,
    may_be_thousands,
    number_in,
)
from mdpcli.reading.sheets import AnyHeading, Column, read_blocks

_SHEET_KEY = "estimate.sheet"  # for messages about a workbook's sheets


@dataclass
class Rows:
    """Some consecutive rows. Each column is under its heading in `numbers` or in `words`."""

    source: Source
    lines: Array  # (row,): the line of each, or its number from 1 where there are no lines
    numbers: dict[str, Array] = field(default_factory=dict)  # NaN where a value is missing
    words: dict[str, Words] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # about the file as a whole
    decimal_mark: str = "."  # empty if the file shows none

    def as_numbers(self, heading: str) -> Array:
        """Return a column as numbers, with NaN where one is missing, and refuse any word."""
        if heading in self.numbers:
            return self.numbers[heading]
        words = self.words[heading]
        numbers = words.by_row(number_in(text, self.decimal_mark) for text in words.stored)
        is_word = np.isnan(numbers) & ~words.by_row(map(is_missing, words.stored))
        if is_word.any():
            raise self.not_a_number(heading, int(is_word.argmax()))
        return numbers

    def not_a_number(self, heading: str, row: int) -> InputError:
        """Return the error for a word that stands where a number is needed."""
        text = self.words[heading].text_at(row)
        if may_be_thousands(text, self.decimal_mark):
            fault = "could be a decimal or a number of thousands; write it without a separator"
        else:
            fault = "is not a number; mend it, or leave it empty"
        return self.source.error(f"{heading}: {quoted(text)} {fault}", int(self.lines[row]))

    def refuse_spreadsheet_errors(self) -> None:
        """Raise at the first cell such as `#DIV/0!`, which would otherwise pass for a label."""
        for heading, words in self.words.items():
            is_error = words.by_row(map(is_spreadsheet_error, words.texts))
            if is_error.any():
                row = int(is_error.argmax())
                message = (
                    f"{heading}: {quoted(words.text_at(row))} is a spreadsheet's error, and not "
                    "a value; mend the formula in that cell, or leave the cell empty"
                )
                raise self.source.error(message, int(self.lines[row]))


def find_heading(
    source: Source, names: Sequence[str], headings: Sequence[str], reserved: Collection[str] = ()
) -> str | None:
    """Return the heading that matches one of the `names`, or None if there is none.

    Exact matches are tried first, in the order of `names`. Then come loose matches, which ignore
    case and punctuation. A heading that is `reserved` for something else can only match exactly.
    """
    exact = [[heading for heading in headings if heading == name] for name in names]
    free = [heading for heading in headings if heading not in reserved]
    loose = [[heading for heading in free if _is_like(heading, name)] for name in names]
    for matches in exact + loose:
        if len(matches) > 1:
            listed = " and ".join(map(quoted, matches))
            raise source.error(f"the columns {listed} could each be meant; rename all but one")
        if matches:
            return matches[0]
    return None


def _is_like(heading: str, name: str) -> bool:
    key = header_key(name)
    return key != "" and header_key(heading) == key


def read_headings(source: Source, landmarks: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the headings of all the columns.

    `landmarks` maps each name that the header must have to the other names accepted in its place.
    They serve to tell the header from a title above it, and to choose a workbook's sheet.
    """
    if source.has_lines:
        # Read the landmarks' columns as text, so that no cell is refused for not being a number.
        wanted = {
            name: Column(labels=Labels(), fallbacks=tuple(others), may_be_blank=True)
            for name, others in landmarks.items()
        }
        blocks = read_blocks(
            source.content, wanted, source.encoding, sheet=source.sheet, sheet_key=_SHEET_KEY
        )
        first_block = next(blocks)
        return [*first_block.headings.values(), *first_block.ignored]

    with closing(read_frames(source)) as frames:
        frame = next(frames, None)
    if frame is None:
        raise source.error("there are no rows")
    for name, others in landmarks.items():
        heading = find_heading(source, [name, *others], frame.headings)
        if heading and frame.is_by_path_and_period(heading):
            # Arrays shaped (path, period) imply two more columns, `path` and `period`.
            implied = [each for each in IMPLIED_HEADINGS if each not in frame.headings]
            return frame.headings + implied
    return frame.headings


def _rows_of_text(
    source: Source, headings: Collection[str], word_headings: Collection[str]
) -> Iterator[Rows]:
    labels = {heading: Labels() for heading in word_headings}
    wanted = {name: Column(labels=labels.get(name), may_be_blank=True) for name in headings}
    blocks = read_blocks(
        source.content,
        wanted,
        source.encoding,
        expected=AnyHeading(),
        sheet=source.sheet,
        sheet_key=_SHEET_KEY,
    )
    for block in blocks:
        rows = Rows(source, block.lines, warnings=block.warnings, decimal_mark=block.decimal_mark)
        for heading, column in block.columns.items():
            if heading in labels:
                rows.words[heading] = Words.from_codes(column, labels[heading])
            else:
                rows.numbers[heading] = column
        yield rows


def _rows_of_frames(
    source: Source, headings: Collection[str], word_headings: Collection[str]
) -> Iterator[Rows]:
    rows_before = 0
    for frame in read_frames(source):
        columns = frame.flat_columns(headings)
        (length,) = {len(column) for column in columns.values()}  # all are equally long
        for start in range(0, length, ROWS_AT_ONCE):
            stop = min(start + ROWS_AT_ONCE, length)
            rows = Rows(source, lines=rows_before + 1 + np.arange(start, stop))
            for heading, column in columns.items():
                if column.dtype.kind in NUMERIC_KINDS and heading not in word_headings:
                    rows.numbers[heading] = in_double_precision(column[start:stop])
                else:
                    value_labels = frame.value_labels.get(heading, {})
                    rows.words[heading] = as_words(column[start:stop], value_labels)
            yield rows
        rows_before += length


def read_rows(
    source: Source, headings: Collection[str], word_headings: Collection[str]
) -> Iterator[Rows]:
    """Yield the columns that have exactly these `headings`, some rows at a time.

    Those among the `word_headings` come as words. The others should hold numbers, which
    `Rows.as_numbers` gives.
    """
    read = _rows_of_text if source.has_lines else _rows_of_frames
    for rows in read(source, headings, word_headings):
        rows.refuse_spreadsheet_errors()
        yield rows
