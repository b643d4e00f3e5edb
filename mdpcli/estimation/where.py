"""The condition `estimate.where`, which selects the rows of data that count.

A name in the condition is a column, or else a *word*: a label that `==` compares with a column,
such as `female` in `sex == female`. A missing value makes a comparison *undecided*. As in SQL, the
rest of the condition may still settle the row: `work == 0 or wage > 2` holds for someone who does
not work, whether or not the wage is there.

A *mark* is text that stands for a missing value, such as `NA`. The condition is a tree of `Node`s.
Each has an operator `op`, its arguments `args`, and `uses`, the set of all the names within it.
A node whose `op` is "name" has that name as its `value`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import Node, canonical_name, in_order
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.reading.observations import Rows
from mdpcli.reading.observed_words import is_missing, number_in

_KEY = "estimate.where"
# About this many of a column's distinct values are kept, to suggest a correction for a misspelt
# word. The limit is a rule of thumb, and keeps a column of ids from filling memory.
_MAX_VALUES_REMEMBERED = 1000


class Selection(NamedTuple):
    """What the condition says of some rows. Both arrays have the shape (row,)."""

    is_selected: Array
    is_undecided: Array


def _compares_two_names(node: Node) -> bool:
    return node.op == "==" and all(side.op == "name" for side in node.args)


def names_of_columns(condition: Node) -> list[str]:
    """Return the names in a condition that must be columns.

    In `sex == female and age > 30`, that is only `age`, as either side of `==` might be a word.
    """
    if condition.op == "name":
        return [condition.value]
    if _compares_two_names(condition):
        return []
    return [name for argument in condition.args for name in names_of_columns(argument)]


class _WordColumn:
    """A column that is read as words, with what it has held in the rows so far."""

    def __init__(self, heading: str) -> None:
        self.heading = heading
        self.named_words: set[str] = set()  # the words that the condition compares it with
        self.values_seen: dict[str, None] = {}  # an ordered set
        self.has_words = False  # whether any value so far was a word, and not a number
        # These describe the latest rows, and have the shape (row,).
        self.texts = np.empty(0, str)
        self.numbers = np.empty(0)  # NaN for a word, and for a missing value
        self.is_missing = np.empty(0, bool)

    def load(self, rows: Rows) -> None:
        """Take in the next rows."""
        words = rows.words[self.heading]
        # `words.texts` lists each distinct cell once, and `words.stored` is the same list with
        # Stata's codes in place of its labels. `by_row` expands such a list to one item per row.
        # `canonical_name` respells look-alike letters, as the parser does in the condition.
        texts = [canonical_name(text) for text in words.texts]
        self.texts = words.by_row(texts)
        self.numbers = words.by_row(number_in(text, rows.decimal_mark) for text in words.stored)
        # A mark such as `NA` is a label like any other if the condition names it.
        self.is_missing = words.by_row(
            is_missing(text) and text not in self.named_words for text in texts
        )
        self.has_words |= bool(self.is_word.any())
        if len(self.values_seen) < _MAX_VALUES_REMEMBERED:
            self.values_seen.update(dict.fromkeys(texts[:_MAX_VALUES_REMEMBERED]))

    @property
    def is_word(self) -> Array:
        return np.asarray(np.isnan(self.numbers) & ~self.is_missing)


@dataclass
class _EqualsConstant:
    """A comparison of a column of words with one word, or with one number."""

    column: _WordColumn
    constant: str | float
    was_met: bool = False  # whether any row so far was equal to the constant; `compare` sets it

    def compare(self) -> Array:
        """Return 1, 0 or NaN for each of the latest rows: equal, unequal or undecided."""
        cells = self.column.texts if isinstance(self.constant, str) else self.column.numbers
        is_equal = cells == self.constant
        self.was_met |= bool(is_equal.any())
        return np.where(self.column.is_missing, np.nan, is_equal)

    def refuse_if_never_met(self) -> None:
        """Refuse what is probably a misspelt word, or a code that the file has as a label."""
        if self.was_met:
            return
        heading = self.column.heading
        if isinstance(self.constant, str):
            message = f"{quoted(self.constant)} is neither a column nor a value in the column"
            nonblank_values = [text for text in self.column.values_seen if text]
            remedy = suggest(self.constant, nonblank_values)
            raise InputError(f"{message} {heading}; {remedy}", _KEY)
        if self.column.has_words:
            message = f"{self.constant:g} is not a value in the column {heading}, which holds words"
            raise InputError(f"{message}; compare it with one of those", _KEY)


@dataclass
class _EqualColumns:
    """A comparison of two columns, which may hold words or numbers."""

    left: _WordColumn
    right: _WordColumn
    left_name: str  # as the condition spells it
    right_name: str

    def compare(self) -> Array:
        """Return 1, 0 or NaN for each of the latest rows: equal, unequal or undecided."""
        # `a == b` is ambiguous if the column `a` holds the word "b", or the other way round.
        for column, name in ((self.left, self.right_name), (self.right, self.left_name)):
            if (column.texts == name).any():
                raise InputError(
                    f"{quoted(name)} is both a column and a value in the column "
                    f"{column.heading}; rename that column, or that value",
                    _KEY,
                )
        are_words = self.left.is_word | self.right.is_word
        # Compare letters as text even if they can be read as numbers. Otherwise `f` (false) would
        # equal `n` (no), as both are read as 0.
        are_words |= np.char.isalpha(self.left.texts) & np.char.isalpha(self.right.texts)
        have_same_text = self.left.texts == self.right.texts
        is_equal = np.where(are_words, have_same_text, self.left.numbers == self.right.numbers)
        return np.where(self.left.is_missing | self.right.is_missing, np.nan, is_equal)


class Where:
    """The condition, for one pass through the data.

    `headings` maps each name that is a column to that column's heading. All other names are words.
    The argument `word_headings` lists the columns that the caller reads as words anyway. The
    attribute `word_headings` lists the condition's columns that must be read as words.
    """

    def __init__(
        self, condition: Node, headings: Mapping[str, str], word_headings: set[str]
    ) -> None:
        self._headings = headings
        # A column on either side of `name == name` may hold words.
        self.word_headings = word_headings & set(headings.values())
        for node in in_order(condition):
            if _compares_two_names(node):
                self.word_headings |= {headings[name] for name in node.uses if name in headings}
        self._word_columns = {
            heading: _WordColumn(heading) for heading in sorted(self.word_headings)
        }
        # The comparisons of words, each by the name that replaces it in `_formula`.
        self._comparisons: dict[str, _EqualsConstant | _EqualColumns] = {}
        self._formula = self._with_comparisons_named(condition)
        # By heading, a mark that left a row undecided, but that may have been meant as a label.
        self._missing_value_marks: dict[str, str] = {}

    def _word_column(self, node: Node) -> _WordColumn | None:
        """Return the column of words that a node names, if it names one."""
        if node.op != "name" or node.value not in self._headings:
            return None
        return self._word_columns.get(self._headings[node.value])

    def _with_comparisons_named(self, node: Node) -> Node:
        """Return the formula with each comparison of words replaced by a new name.

        The comparisons are added to `_comparisons`. The formula that remains needs only numbers.
        """
        comparison = self._comparison_of_words(*node.args) if node.op == "==" else None
        if comparison is None:
            arguments = tuple(self._with_comparisons_named(argument) for argument in node.args)
            return Node(node.op, arguments, node.value, node.at)
        name = f"comparison {len(self._comparisons)}"  # no user's name has a space
        self._comparisons[name] = comparison
        return Node("name", value=name)

    def _comparison_of_words(
        self, left: Node, right: Node
    ) -> _EqualsConstant | _EqualColumns | None:
        """Return the comparison `left == right`, or None if it is an ordinary one of numbers."""
        left_column = self._word_column(left)
        right_column = self._word_column(right)
        if left_column and right_column:
            return _EqualColumns(left_column, right_column, left.value, right.value)
        column = left_column or right_column
        if column is None:
            if left.op == right.op == "name":
                names = " or ".join(sorted({left.value, right.value}))
                raise InputError(f"the data have no column {names}", _KEY)
            return None
        other_side = right if left_column else left
        if other_side.op == "name":
            column.named_words.add(other_side.value)
            return _EqualsConstant(column, other_side.value)
        if other_side.uses:  # it is a formula of columns, and not a constant
            return None
        (number,) = evaluate([other_side], {})
        return _EqualsConstant(column, float(number))

    def select(self, rows: Rows) -> Selection:
        """Apply the condition to the next rows."""
        for column in self._word_columns.values():
            column.load(rows)
        values = {name: self._values_of(name, rows) for name in sorted(self._formula.uses)}
        selection = _select(self._formula, values, len(rows.lines))
        if selection.is_undecided.any():
            self._examine_undecided(rows, selection.is_undecided)
        return selection

    def _values_of(self, name: str, rows: Rows) -> Array:
        if name in self._comparisons:
            return self._comparisons[name].compare()
        heading = self._headings[name]
        if heading in self._word_columns:
            return self._word_columns[heading].numbers
        return rows.as_numbers(heading)

    def _examine_undecided(self, rows: Rows, is_undecided: Array) -> None:
        """Refuse a word that was needed as a number, and note marks that may be labels."""
        used_as_numbers = {
            self._headings[name] for name in self._formula.uses if name in self._headings
        }
        for heading, column in self._word_columns.items():
            is_needed_word = is_undecided & column.is_word
            if heading in used_as_numbers and is_needed_word.any():
                raise rows.not_a_number(heading, int(is_needed_word.argmax()))
            marks = column.texts[is_undecided & column.is_missing]
            for mark in np.unique(marks).tolist():
                if mark.isalpha() and column.named_words:
                    self._missing_value_marks.setdefault(heading, mark)

    def finish(self) -> list[str]:
        """Make the checks that need all the rows, and return any warnings."""
        for comparison in self._comparisons.values():
            if isinstance(comparison, _EqualsConstant):
                comparison.refuse_if_never_met()
        warnings = [
            f"{quoted(mark)} in the column {heading} was taken as a missing value; if it is a "
            f"label, name it in `where`, as in `{heading} == {mark}`"
            for heading, mark in self._missing_value_marks.items()
        ]
        for column in self._word_columns.values():
            warnings += _warnings_about_case(column)
        return warnings


def _warnings_about_case(column: _WordColumn) -> list[str]:
    """Return a warning for each value that differs from a word of the condition only in case."""
    words = {word.casefold(): word for word in sorted(column.named_words)}
    return [
        f"the column {column.heading} holds both {quoted(words[text.casefold()])} and "
        f"{quoted(text)}, which `where` takes as different; spell them alike if they are not"
        for text in column.values_seen
        if text.casefold() in words and text not in column.named_words
    ]


def _select(formula: Node, values: Mapping[str, Array], row_count: int) -> Selection:
    """Evaluate a formula on columns of shape (row,), in which NaN marks what is not known."""
    nodes = list(in_order(formula))  # each comes after its arguments
    is_true: dict[Node, Array] = {}
    is_undecided: dict[Node, Array] = {}
    for node, value in zip(nodes, evaluate(nodes, values), strict=True):
        undecided = np.zeros(row_count, bool)
        for argument in node.args:
            undecided |= is_undecided[argument]
        if node.op == "name":
            undecided |= np.isnan(value)
        elif node.op == "and":  # one false side settles it
            for side in node.args:
                undecided &= is_true[side] | is_undecided[side]
        elif node.op == "or":  # one true side settles it
            for side in node.args:
                undecided &= ~is_true[side]
        elif node.op == "if":  # the branch that is not taken does not matter
            test, if_true, if_false = node.args
            in_branch = np.where(is_true[test], is_undecided[if_true], is_undecided[if_false])
            undecided = is_undecided[test] | in_branch
        is_undecided[node] = undecided
        is_nonzero = np.abs(value) > 0  # unlike `value != 0`, this is false for NaN
        is_true[node] = is_nonzero & ~undecided
    return Selection(is_true[formula], is_undecided[formula])
