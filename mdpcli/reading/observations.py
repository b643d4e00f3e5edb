"""Observations, some rows at a time: from a file of any format, a data frame, or arrays."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.arrays import ARCHIVES, read_named
from mdpcli.reading.cells import Labels, number_or_missing
from mdpcli.reading.files import open_bytes
from mdpcli.reading.headers import header_key
from mdpcli.reading.sheets import Column, read_blocks

_ROWS_AT_ONCE = 2**17


class Rows(NamedTuple):
    """A column is numbers, with NaN where one is missing; or codes in its `Labels`."""

    columns: dict[str, Array]
    lines: Array
    warnings: list[str]
    decimal_mark: str = "."


class Source(NamedTuple):
    content: Any  # a path, a data frame, or a dict of arrays
    sheet: str | None = None
    encoding: str | None = None

    @property
    def is_text(self) -> bool:
        suffix = self.content.suffix.lower() if isinstance(self.content, Path) else None
        return suffix not in (None, ".dta", ".parquet", ".pq", *ARCHIVES)

    def error(self, message: str, line: int | None = None) -> InputError:
        """Where there are no lines, rows count from 1."""
        file = str(self.content) if isinstance(self.content, Path) else None
        if line and not self.is_text:
            message, line = f"row {line:,}: {message}", None
        return InputError(message, None if file else "data", file, line)


class _Everything:
    def __contains__(self, _: object) -> bool:
        return True


@contextmanager
def _through_pandas(source: Source, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        remedy = 'in mdp\'s source folder, run: pip install ".[data]"'
        raise source.error(f"{kind} needs the optional extra `data`; {remedy}") from None
    except InputError:
        raise
    except Exception as error:
        raise source.error(f"this cannot be read as {kind} ({error}); save it again") from None


def _stata(source: Source, coded: set[str]) -> Iterator[Any]:
    """A column that has value labels gives those where labels are wanted, and else its numbers."""
    with _through_pandas(source, "a Stata data set"):
        import pandas

        options = {"chunksize": _ROWS_AT_ONCE, "convert_dates": False}
        with (
            open_bytes(source.content) as first,
            open_bytes(source.content) as second,
            pandas.read_stata(first, convert_categoricals=False, **options) as plain,
            pandas.read_stata(second, convert_categoricals=bool(coded), **options) as worded,
        ):
            for frame in plain:
                with warnings.catch_warnings(action="ignore"):  # that blocks differ in their labels
                    words = next(worded) if coded else frame
                yield {n: (words if header_key(n) in coded else frame)[n] for n in frame}


def _parquet(source: Source) -> Iterator[Any]:
    with _through_pandas(source, "a Parquet file"), open_bytes(source.content) as stream:
        from pyarrow import parquet

        for batch in parquet.ParquetFile(stream).iter_batches(_ROWS_AT_ONCE):
            yield batch.to_pandas()


def _frames(source: Source, coded: set[str]) -> Iterator[Any]:
    content = source.content
    if not isinstance(content, Path):
        yield content
    elif content.suffix.lower() in ARCHIVES:
        yield read_named(content)
    else:
        yield from _stata(source, coded) if content.suffix.lower() == ".dta" else _parquet(source)


def _arrays(source: Source, frame: Any, names: Mapping[str, bool]) -> dict[str, Array]:
    """`names` says which are required. Arrays shaped (path, period) bring those two columns."""
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(allow_duplicates=True).loc[:, lambda f: ~f.columns.duplicated()]
    headings = {header_key(str(key)): key for key in frame} | {str(key): key for key in frame}
    keys = {name: headings.get(name, headings.get(header_key(name))) for name in names}
    for name in (name for name, key in keys.items() if key is None and names[name]):
        held = ", ".join(map(str, list(frame)[:30]))
        raise source.error(f"no column is headed {name}; there are {held}")
    arrays = {name: np.asarray(frame[key]) for name, key in keys.items() if key is not None}
    if len(shapes := {array.shape for array in arrays.values()}) > 1:
        sizes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise source.error(f"the columns differ in length: {sizes}")
    is_matlab = isinstance(source.content, Path) and source.content.suffix.lower() == ".mat"
    if shapes and len(shape := shapes.pop()) == 2 and not is_matlab:  # whose vectors are matrices
        implied: dict[str, Any] = dict(zip(("path", "period"), np.indices(shape), strict=True))
        arrays = {name: index for name, index in implied.items() if name in names} | arrays
    return {name: array.ravel() for name, array in arrays.items()}


def _coded(array: Array, labels: Labels) -> Array:
    if array.dtype.kind not in "fiubU":
        array = array.astype(str)
    values, which = np.unique(array, return_inverse=True)
    spellings = (str(x).removesuffix(".0" * (array.dtype.kind == "f")) for x in values.tolist())
    return np.asarray(labels.codes(spellings)[which])


def as_numbers(source: Source, name: str, codes: Array, labels: Labels, lines: Array) -> Array:
    """A column that was read as labels."""
    values = np.full(len(labels), np.nan)
    present = np.flatnonzero(np.bincount(codes))
    for code, text in zip(present, labels.spelt(present), strict=True):
        try:
            values[code] = number_or_missing(text)
        except ValueError:
            message = f"{name}: {quoted(text)} is not a number; mend it, or leave it empty"
            raise source.error(message, int(lines[(codes == code).argmax()])) from None
    return np.asarray(values[codes])


def _from_frames(source: Source, wanted: Mapping[str, Column]) -> Iterator[Rows]:
    coded, done = {header_key(name) for name, c in wanted.items() if c.labels is not None}, 0
    for frame in _frames(source, coded):
        arrays = _arrays(source, frame, {name: c.required for name, c in wanted.items()})
        for first in range(0, len(next(iter(arrays.values()), ())), _ROWS_AT_ONCE):
            parts = {name: array[first : first + _ROWS_AT_ONCE] for name, array in arrays.items()}
            lines = done + 1 + np.arange(len(next(iter(parts.values()))))
            for name, part in parts.items():
                if (labels := wanted[name].labels) is not None:
                    parts[name] = _coded(part, labels)
                elif part.dtype.kind in "fiub":
                    parts[name] = part.astype(np.float64)
                else:
                    parts[name] = as_numbers(
                        source, name, _coded(part, own := Labels()), own, lines
                    )
            yield Rows(parts, lines, [])
            done += len(lines)


def read_rows(source: Source, wanted: Mapping[str, Column]) -> Iterator[Rows]:
    """`wanted` is keyed by headings. Other columns are passed over in silence."""
    if not source.is_text:
        yield from _from_frames(source, wanted)
        return
    options = source.encoding, _Everything(), source.sheet, "estimate.sheet"
    for block in read_blocks(source.content, wanted, *options):
        yield Rows(block.columns, block.lines, block.warnings, block.decimal_mark)
