"""Read a parameter that varies along one axis from a column of a CSV or a workbook.

An *axis* is the date `t`, a state, a shock or an action, and its *points* are the values that it
takes. If the file has a column headed with the axis's name, rows are matched to points by that
column. Otherwise they are taken in file order, with a warning if that order looks wrong.

A *sheet* is the columns that were read from the file. Its *keys* are the cells of the column headed
with the axis's name. The *parts* of a time are its numbers: `2020Q1` has 2020 and 1.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.reading.cells import Labels
from mdpcli.reading.headers import header_key
from mdpcli.reading.sheets import AnyHeading, Column, Sheet, read_sheet
from mdpcli.reading.table_files import TableFile

# A spreadsheet rounds, so a key matches a point if abs(key - point) is at most this times (largest
# point - smallest point) / (number of points).
_MAX_ROUNDING = 0.05

# Headings of columns that count time, in the form that `header_key` gives. Life tables use `x`.
_TIME_HEADING = re.compile(
    r"age(x|years?|inyears|group)?|x|t|time|date|period|year|quarter|month|week|day"
    r"|âge|alter|edad|età|idade|année|jahr|año"
)
# An age or a year, perhaps the start of a group such as `1-4` or `110+`, or a date such as
# `2020-03-31` or `2020Q1`. In each the parts go from the most significant to the least.
_TIME = re.compile(r"-?\d+(\.\d+)?\+?|\d{1,3} ?[-–] ?\d{1,3}|\d{4}([-/ ]?[qQmM]?\d{1,2}){1,2}")
_PART_OF_TIME = re.compile(r"(?:^-)?\d+(?:\.\d+)?")


class ParameterValues(NamedTuple):
    values: Array
    warnings: list[str]


def _read(file: TableFile, wanted: dict[str, Column]) -> Sheet:
    return read_sheet(file.path, wanted, file.code_page, AnyHeading(), file.sheet, file.sheet_key)


def _refuse_unknown_labels(
    sheet: Sheet, keys: Array, axis: str, points: Array, file: TableFile
) -> None:
    is_unknown = ~np.isin(keys, points)
    if is_unknown.any():
        row = is_unknown.argmax()
        label = str(keys[row])
        message = (
            f"{quoted(label)} is not a label of {axis}; {suggest(label, points.tolist())} "
            "(or rename this column to take the rows in order)"
        )
        raise InputError(message, axis, str(file.path), int(sheet.lines[row]))


def _match_rows(sheet: Sheet, keys: Array, axis: str, points: Array, file: TableFile) -> Array:
    """Return the row for each point, by matching the `keys` to as many `points`."""
    row_order = np.argsort(keys, kind="stable")
    point_order = np.argsort(points, kind="stable")
    sorted_keys = keys[row_order]
    sorted_points = points[point_order]
    points_are_words = points.dtype.kind == "U"
    if points_are_words:
        _refuse_unknown_labels(sheet, keys, axis, points, file)
        is_match = sorted_keys == sorted_points
    else:
        origin = keys.min() if axis == "t" else 0  # Dates may be counted from any number.
        tolerance = _MAX_ROUNDING * np.ptp(points) / len(points)
        is_match = np.abs(sorted_keys - origin - sorted_points) <= tolerance

    if not is_match.all():
        first = is_match.argmin()
        message = (
            f"`{sorted_keys[first]}` stands where the model has {sorted_points[first]}; "
            "match them, or rename this column to take the rows in order"
        )
        raise InputError(message, axis, str(file.path), int(sheet.lines[row_order[first]]))
    rank_of_point = np.argsort(point_order)
    return np.asarray(row_order[rank_of_point])


def _read_times(file: TableFile, column: str, heading: str) -> list[list[float]]:
    """Return the parts of each time under a heading, or an empty list if it holds anything else.

    The parameter's own `column` is read too, so that the same header and sheet are found.
    """
    labels = Labels()
    wanted = {column: Column(), heading: Column(labels=labels, may_be_blank=True)}
    try:
        cells = labels.spellings_of(_read(file, wanted).columns[heading])
    except InputError:  # A fault in a column that the model does not use is no concern of ours.
        return []
    if not all(map(_TIME.fullmatch, cells)):
        return []
    return [list(map(float, _PART_OF_TIME.findall(cell))) for cell in cells]


def _describe_disorder(times: list[list[float]]) -> str | None:
    """Return what is wrong with the order of some times, if anything."""
    if times == sorted(times):
        return None
    if times == sorted(times, reverse=True):
        return "runs backwards"
    # Repeats are normal in a column such as `quarter`, which starts again each year.
    has_repeats = any(earlier == later for earlier, later in pairwise(sorted(times)))
    return None if has_repeats else "is out of order"


def _counts_down(times: list[list[float]]) -> bool:
    """Return whether each time is one less than the one before."""
    leading_parts = [parts[0] for parts in times]
    return len(times) > 1 and bool((np.diff(leading_parts) == -1).all())


def _check_file_order(sheet: Sheet, file: TableFile, column: str, axis: str) -> list[str]:
    """Return a warning if another column shows that the rows are not in increasing order.

    A column counts if its heading names a time, or if it is the first and plainly counts down.
    Other columns may well fall with age, as the number of survivors does.
    """
    for place, heading in enumerate(sheet.all_headings):
        is_time = _TIME_HEADING.fullmatch(header_key(heading)) is not None
        is_other_column = heading != "" and heading != sheet.headings[column]
        may_show_order = is_time or place == 0
        if not is_other_column or not may_show_order:
            continue
        times = _read_times(file, column, heading)
        disorder = _describe_disorder(times)
        if disorder and (is_time or _counts_down(times)):
            return [
                f"{file.path.name}: the column {quoted(heading)} {disorder}, but rows are taken in "
                f"file order; sort them, or head that column `{axis}` to match them by it"
            ]
    return []


def read_parameter_column(
    file: TableFile, column: str, axis: str, points: Array
) -> ParameterValues:
    """Return the numbers under the heading `column`, in the order of the axis's points.

    If the file has more or fewer rows than there are points, they are returned as they are.
    """
    points_are_words = points.dtype.kind == "U"
    labels = Labels() if points_are_words else None  # With None, a column is read as numbers.
    sheet = _read(file, {axis: Column(labels=labels, required=False), column: Column()})
    values = sheet.columns[column]
    is_finite = np.isfinite(values)
    if not is_finite.all():
        line = int(sheet.lines[is_finite.argmin()])
        raise InputError("every entry must be a finite number", column, str(file.path), line)
    if len(values) != len(points) or axis == column:
        return ParameterValues(values, sheet.warnings)
    if axis not in sheet.columns:
        order_warnings = _check_file_order(sheet, file, column, axis)
        return ParameterValues(values, sheet.warnings + order_warnings)

    keys = sheet.columns[axis]
    if labels is not None:
        keys = np.array(labels.spellings_of(keys))
    rows = _match_rows(sheet, keys, axis, points, file)
    return ParameterValues(values[rows], sheet.warnings)
