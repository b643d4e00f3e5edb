"""Observations that come as typed columns, and not as text.

A *frame* is a DataFrame, a dict of arrays, the arrays of an `.npz` or `.mat` file, or one chunk
of a Stata or Parquet file. Its columns are converted so that they mean what they would in a CSV.

A column of *words* is one that is kept as text. Stata may store such a column as integer codes,
with a *value label* for each code, such as `female` for 2.
"""

import math
from collections.abc import Collection, Generator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.reading.arrays import ARCHIVES, read_named
from mdpcli.reading.cells import Labels, clean_label
from mdpcli.reading.files import open_bytes
from mdpcli.reading.observation_source import STATA, Source
from mdpcli.reading.observed_words import Words

# A rule of thumb: enough rows to keep NumPy busy, and few enough to take little memory.
ROWS_AT_ONCE = 2**17
NUMERIC_KINDS = "fiub"  # NumPy's codes for floats, signed and unsigned integers, and booleans
# Arrays of shape (path, period), as a simulation has, bring these two columns with them.
IMPLIED_HEADINGS = ("path", "period")

ValueLabels = Mapping[str, str]  # Stata's label for each code, which is written in digits


class Frame:
    """Columns by heading, with the value labels of those Stata columns that have some."""

    def __init__(
        self, source: Source, table: Any, value_labels: Mapping[str, ValueLabels] | None = None
    ) -> None:
        self._source = source
        self._table = _with_index_as_columns(table)
        # The table's own key for each heading. A key may have spaces around it, or not be text.
        self._keys = {str(key).strip(): key for key in self._table}
        self.headings = [str(key).strip() for key in self._table]
        self.value_labels = value_labels or {}

    def is_by_path_and_period(self, heading: str) -> bool:
        """Return whether a column has the shape (path, period)."""
        if self._source.suffix == ".mat":
            return False  # MATLAB stores even a vector as a matrix, so two dimensions say nothing.
        column = self._table[self._keys[heading]]
        return np.ndim(column) == 2

    def flat_columns(self, headings: Collection[str]) -> dict[str, Array]:
        """Return the columns with these headings, each as an array of shape (row,).

        If `path` or `period` is asked for and is not a column, it is made from the indices of the
        other columns, which are then shaped (path, period).
        """
        arrays = {
            heading: _as_array(self._table[self._keys[heading]])
            for heading in headings
            if heading in self._keys
        }
        shapes = {array.shape for array in arrays.values()}
        if len(shapes) > 1:
            sizes = ", ".join(f"{heading} {array.shape}" for heading, array in arrays.items())
            raise self._source.error(f"the columns differ in length: {sizes}")
        (shape,) = shapes
        for dimension, heading in enumerate(IMPLIED_HEADINGS):
            if heading in headings and heading not in arrays:
                arrays[heading] = np.indices(shape)[dimension]
        return {heading: array.ravel() for heading, array in arrays.items()}


def _with_index_as_columns(table: Any) -> Any:
    """Return a DataFrame with its named index among its columns, and any other table as it is.

    A column that only repeats the index is left out. One with the same name but other values is
    kept, so that `find_heading` refuses to choose between the two.
    """
    is_dataframe = hasattr(table, "reset_index")
    if not is_dataframe or not any(table.index.names):
        return table
    table = table.reset_index(allow_duplicates=True)

    first_columns: dict[Any, Any] = {}  # the first column under each heading
    kept_positions = []
    for position, (heading, column) in enumerate(table.items()):
        if heading not in first_columns:
            first_columns[heading] = column
            kept_positions.append(position)
        elif not _have_same_values(first_columns[heading], column):
            kept_positions.append(position)
    return table.iloc[:, kept_positions]


def _have_same_values(first: Any, second: Any) -> bool:
    """Return whether two columns of a DataFrame agree in every row, whatever their dtypes."""
    # `equals` takes two NaNs to agree, but it also demands the same dtype.
    return bool(first.astype(object).equals(second.astype(object)))


def _as_array(column: Any) -> Array:
    """Return a column as a plain array of its own precision, with NaN or None where missing."""
    if isinstance(column, np.ma.MaskedArray):
        if column.dtype.kind == "f":
            return np.asarray(column.filled(np.nan))
        without_mask = np.asarray(column).astype(object)
        without_mask[np.ma.getmaskarray(column)] = None
        return without_mask
    # pandas has dtypes of its own that allow missing values, such as Float32. Each of them has a
    # `numpy_dtype`, such as float32. Converting to that one keeps the column's precision.
    dtype: Any = getattr(column, "dtype", None)  # a list has none
    is_pandas_float = hasattr(dtype, "numpy_dtype") and dtype.numpy_dtype.kind == "f"
    if is_pandas_float:
        return np.asarray(column.to_numpy(dtype.numpy_dtype, na_value=np.nan))
    return np.asarray(column)


def in_double_precision(numbers: Array) -> Array:
    """Return numbers as doubles, taking one in single precision as the decimal that it shows.

    A single-precision 0.2 is really 0.2000000030, which would fail `x <= 0.2`. It becomes the
    shortest decimal that rounds to it, which is what a CSV of the same data holds.
    """
    doubles = numbers.astype(np.float64)
    if numbers.dtype.kind == "f" and numbers.dtype.itemsize < doubles.dtype.itemsize:
        has_fraction = np.isfinite(doubles) & (doubles != np.rint(doubles))
        distinct, index_in_distinct = np.unique(numbers[has_fraction], return_inverse=True)
        shortest_decimals = distinct.astype(str)
        doubles[has_fraction] = shortest_decimals.astype(np.float64)[index_in_distinct]
    return doubles


def _spell(value: object) -> str:
    """Return one value as a CSV would hold it.

    `pandas.NA` needs no case of its own, because its text, `<NA>`, is among `cells.MISSING`.
    """
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    text = str(value)
    if text == "NaT":  # "not a time", which is a missing date in NumPy and in pandas
        return ""
    return text


def as_words(column: Array, value_labels: ValueLabels) -> Words:
    """Return a column of shape (row,) and of any type as words."""
    if column.dtype.kind == "f":
        column = in_double_precision(column)
    elif column.dtype.kind in "mM":  # dates, which `tolist` may turn into integers
        column = np.where(np.isnat(column), "", column.astype(str))

    labels = Labels()
    if column.dtype.kind in NUMERIC_KINDS:
        codes = _code_numbers(column, labels)
    else:
        codes = labels.codes(map(_spell, column.tolist()))

    words = Words.from_codes(codes, labels)
    # A cell is shown as its value label if it has one, and otherwise as it is stored.
    shown_texts = [value_labels.get(text, text) for text in words.stored]
    return Words(texts=shown_texts, stored=words.stored, places=words.places)


def _code_numbers(numbers: Array, labels: Labels) -> Array:
    """Add the numbers' spellings to `labels`, and return the code of each number, shaped (row,)."""
    # Spelling is slow, so spell each distinct number only once.
    distinct, first_rows, index_in_distinct = np.unique(
        numbers, return_index=True, return_inverse=True
    )
    # `np.unique` sorts the numbers. But their codes must be in order of first appearance, as for a
    # text file, so that a bootstrap resamples the same ids whatever the file's format.
    appearance_order = np.argsort(first_rows)
    spellings = [_spell(number) for number in distinct[appearance_order].tolist()]
    code_of_distinct = np.empty(len(distinct), np.int32)
    code_of_distinct[appearance_order] = labels.codes(spellings)
    return code_of_distinct[index_in_distinct]


@contextmanager
def _explaining_failure(source: Source, kind_of_file: str) -> Iterator[None]:
    """Turn whatever pandas or pyarrow raises into a message about the file."""
    try:
        yield
    except ImportError:
        raise source.error(
            f"{kind_of_file} needs the optional extra `data`; "
            'in mdp\'s source folder, run: pip install ".[data]"'
        ) from None
    except InputError:
        raise
    except Exception as error:
        message = f"this cannot be read as {kind_of_file} ({error}); save it again"
        raise source.error(message) from None


def _stata_value_labels(reader: Any, headings: list[str]) -> dict[str, ValueLabels]:
    """Return the value labels of each column. The reader must have read a chunk already."""
    label_sets = reader.value_labels()
    value_labels: dict[str, ValueLabels] = {}
    # pandas has no public list of the set of labels that each column uses, hence `_lbllist`. Its
    # option `convert_categoricals` discards the codes, and refuses two codes that share a label.
    for heading, set_name in zip(headings, reader._lbllist, strict=True):
        labels = label_sets.get(set_name, {})
        value_labels[heading] = {str(code): clean_label(text) for code, text in labels.items()}
    return value_labels


def _stata_frames(source: Source) -> Iterator[Frame]:
    with _explaining_failure(source, "a Stata data set"), open_bytes(source.content) as stream:
        import pandas

        with pandas.read_stata(
            stream, chunksize=ROWS_AT_ONCE, convert_dates=False, convert_categoricals=False
        ) as reader:
            for chunk in reader:
                yield Frame(source, chunk, _stata_value_labels(reader, list(chunk)))


def _parquet_frames(source: Source) -> Iterator[Frame]:
    with _explaining_failure(source, "a Parquet file"), open_bytes(source.content) as stream:
        from pyarrow import parquet

        for batch in parquet.ParquetFile(stream).iter_batches(ROWS_AT_ONCE):
            yield Frame(source, batch.to_pandas())


def read_frames(source: Source) -> Generator[Frame, None, None]:
    """Yield the frames of a source that is neither text nor a workbook."""
    if source.suffix is None:
        yield Frame(source, source.content)
    elif source.suffix in ARCHIVES:
        yield Frame(source, read_named(source.content))
    elif source.suffix == STATA:
        yield from _stata_frames(source)
    else:
        yield from _parquet_frames(source)
