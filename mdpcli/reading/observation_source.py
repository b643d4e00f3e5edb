"""Where the observations for an estimate come from, and how a message points into them."""

from pathlib import Path
from typing import Any, NamedTuple

from mdpcli.errors import InputError
from mdpcli.reading.arrays import ARCHIVES

STATA = ".dta"
PARQUET = (".parquet", ".pq")


class Source(NamedTuple):
    """A table of observations, with the options for reading it."""

    content: Any  # a path, a pandas DataFrame, or a dict of arrays
    sheet: str | None = None  # of a workbook
    encoding: str | None = None  # of a text file that is not Unicode

    @property
    def suffix(self) -> str | None:
        """The file's extension in lower case, or None for data that are in memory."""
        return self.content.suffix.lower() if isinstance(self.content, Path) else None

    @property
    def has_lines(self) -> bool:
        """Whether this is a text file or a workbook, whose rows are known by line number."""
        return self.suffix not in (None, STATA, *PARQUET, *ARCHIVES)  # archives: .npz and .mat

    def describe_line(self, line: int) -> str:
        """Return "line 7", or "row 7" for data without lines, whose rows count from 1."""
        return f"line {line}" if self.has_lines else f"row {line:,}"

    def error(self, message: str, line: int | None = None) -> InputError:
        """Return an error about these data, which names the line or row if one is given."""
        if line and not self.has_lines:
            message = f"{self.describe_line(line)}: {message}"
            line = None
        if isinstance(self.content, Path):
            return InputError(message, file=str(self.content), line=line)
        return InputError(message, key="data")
