"""All that the commands print. Results go to standard output, and all else to standard error.

A *style* is a string for the library rich, such as "bold red". It applies only on a terminal. Text
is never read as rich's markup, since it may come from a user's file. rich is slow to import, so it
is imported only where it is needed.
"""

import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mdpcli.errors import Mistake

if TYPE_CHECKING:
    from rich.console import Console

# A rule of thumb: any more would push the result off the screen. `--json` gives them all.
_MAX_WARNINGS_SHOWN = 10
# The characters between two columns of a table.
_COLUMN_GAP = 2
# Every control character but the line break.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")

# Updates a progress bar. It takes the text to show, and the share that is done, or None if unknown.
UpdateProgress = Callable[[str, float | None], None]
# Pass this as the share when it is not known how much of the work is done.
UNKNOWN_SHARE = None


class Status(IntEnum):
    """The exit status of a command."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130  # as shells report a program that Ctrl-C ended

    @classmethod
    def of(cls, converged: bool, was_interrupted: bool = False) -> "Status":
        """Return the status of a command that has written its result."""
        if was_interrupted:
            return cls.INTERRUPTED
        return cls.DONE if converged else cls.NOT_CONVERGED


def set_up_streams() -> None:
    """Make standard output and standard error able to take any text.

    Output that goes to a file or a pipe is written in UTF-8, unless the user has chosen an encoding
    with PYTHONIOENCODING. On Windows, Python would use a code page that lacks letters such as β.
    """
    is_encoding_chosen = bool(os.environ.get("PYTHONIOENCODING"))
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper):
            continue
        keeps_encoding = is_encoding_chosen or stream.isatty()
        encoding = stream.encoding if keeps_encoding else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


class Terminal:
    """Prints for one command, as its flags `--json` and `--quiet` allow."""

    # Shared by all instances, and set by `finish`. After Ctrl-C, `app.run` reads it to learn
    # whether the command has already told the user what it saved.
    has_printed_result = False

    def __init__(self, as_json: bool = False, quiet: bool = False) -> None:
        self._as_json = as_json
        self._quiet = quiet
        self._shows_results = not (as_json or quiet)
        self._printed_warnings: set[str] = set()

    def say(self, text: str = "", style: str = "", lead: str = "") -> None:
        """Print a line of the result: `lead` in bold, and then `text` in its style."""
        if self._shows_results:
            _print_line([_StyledText(lead, "bold"), _StyledText(text, style)])

    def table(
        self,
        headings: Sequence[str],
        rows: Iterable[Sequence[str]],
        title: str = "",
        droppable: Sequence[str] = (),
    ) -> None:
        """Print a blank line, any title, and a table.

        `droppable` lists the headings of columns to leave out, in that order, until the table fits
        the terminal. A file or a pipe gets every column.
        """
        if not self._shows_results:
            return
        self.say()
        if title:
            self.say(lead=title)
        _print_table(headings, rows, droppable)

    def json(self, document: object) -> None:
        """Print the document as JSON, if `--json` was given."""
        if self._as_json:
            from mdpcli.results.writers import strict_json

            print(strict_json(document), flush=True)

    def finish(
        self, summary: Mapping[str, Any], has_moved_files: bool, beside_solution: bool = False
    ) -> None:
        """End a command that wrote a folder: say what was saved, and print the warnings and JSON.

        `summary` is the JSON document, which has `folder`, `files` and `warnings` among its keys.
        `has_moved_files` says that older files went to the subfolder `previous`.
        """
        place = summary["folder"]
        if beside_solution:
            place += ", beside the solution"
        self.say(f"{place}: {', '.join(summary['files'])}", lead="Saved in ")
        if has_moved_files:
            self.note(f"the files that this displaced are in {Path(summary['folder'], 'previous')}")
        self.warnings(summary["warnings"])
        self.json(summary)
        Terminal.has_printed_result = True

    def note(self, text: str) -> None:
        """Print a remark on what the command is doing, unless `--quiet` was given."""
        if not self._quiet:
            _print_line([_StyledText(text, "dim")], to_stderr=True)

    def warnings(self, warnings: Sequence[str], once: bool = True) -> None:
        """Print the first few warnings. With `once`, leave out any that were given before."""
        if once:
            warnings = [text for text in warnings if text not in self._printed_warnings]
        self._printed_warnings.update(warnings)
        lines = list(warnings[:_MAX_WARNINGS_SHOWN])
        if len(warnings) > _MAX_WARNINGS_SHOWN:
            lines.append(f"and {len(warnings) - _MAX_WARNINGS_SHOWN:,} more")
        for line in lines:
            _print_line(
                [_StyledText("warning: ", "bold yellow"), _StyledText(line)], to_stderr=True
            )

    def errors(self, mistakes: Sequence[Mistake]) -> None:
        """Print every mistake, whatever the flags."""
        for mistake in mistakes:
            _print_line(
                [_StyledText("error: ", "bold red"), _StyledText(str(mistake))], to_stderr=True
            )

    @contextmanager
    def progress(self, text: str, show_time_left: bool = False) -> Iterator[UpdateProgress]:
        """Show a progress bar during the block, and yield the function that updates it.

        Nothing is shown with `--quiet`, or if standard error is not a terminal.
        """
        if self._quiet or not sys.stderr.isatty():
            yield lambda text, share: None
            return
        from mdpcli.cli.progress import progress_bar

        with progress_bar(_console(to_stderr=True), text, show_time_left) as update:
            yield update


def _escape_controls(text: str) -> str:
    """Write control characters as escapes, so that a file's text cannot command the terminal."""

    def escape(match: re.Match[str]) -> str:
        return ascii(match.group()).strip("'")  # `ascii` puts quotes around the escape

    return _CONTROL_CHARACTER.sub(escape, text)


def _console(to_stderr: bool) -> "Console":
    from rich.console import Console

    stream = sys.stderr if to_stderr else sys.stdout
    return Console(
        stderr=to_stderr, force_terminal=stream.isatty(), markup=False, highlight=False, emoji=False
    )


class _StyledText(NamedTuple):
    """A piece of a line that is all in one style."""

    text: str
    style: str = ""


def _print_line(pieces: Iterable[_StyledText], to_stderr: bool = False) -> None:
    """Print one line, which on a terminal is styled, and wrapped between words."""
    stream = sys.stderr if to_stderr else sys.stdout
    safe_pieces = [_StyledText(_escape_controls(piece.text), piece.style) for piece in pieces]
    if not stream.isatty():
        print("".join(piece.text for piece in safe_pieces), file=stream, flush=True)
        return
    from rich.padding import Padding
    from rich.text import Text

    console = _console(to_stderr)
    line = Text.assemble(*safe_pieces)
    indent = len(line.plain) - len(line.plain.lstrip(" "))
    if indent:
        # Padding, unlike leading spaces, also indents what wraps onto later lines.
        console.print(Padding.indent(line[indent:], indent))
    else:
        console.print(line)


@dataclass
class _Column:
    heading: str
    cells: list[str]
    width: int  # as `_max_width` measures it


def _max_width(texts: Iterable[str]) -> int:
    """Return the width on screen of the widest text. A character such as 状 counts as two."""
    from rich.cells import cell_len

    return max(cell_len(text) for text in texts)


def _total_width(columns: Iterable[_Column]) -> int:
    """Return the width of the columns, with a gap after each."""
    return sum(column.width + _COLUMN_GAP for column in columns)


def _print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], droppable: Sequence[str]
) -> None:
    """Print a table whose first column is aligned to the left, and whose others to the right."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    columns = []
    # `zip` transposes the table, so `texts` is one column: its heading, and then its cells.
    for texts in zip(headings, *rows, strict=True):
        heading, *cells = [_escape_controls(text) for text in texts]
        width = _max_width([heading, *cells])
        columns.append(_Column(heading, cells, width))

    console = _console(to_stderr=False)
    if not console.is_terminal:
        console.width = _total_width(columns)
    elif _total_width(columns) > console.width:
        columns = _fit_columns(columns, droppable, console.width)

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, column in enumerate(columns):
        table.add_column(
            Text(column.heading), justify="left" if position == 0 else "right", width=column.width
        )
    for row in zip(*(column.cells for column in columns), strict=True):
        table.add_row(*map(Text, row))
    console.print(table, crop=False)


def _fit_columns(
    columns: Sequence[_Column], droppable: Sequence[str], terminal_width: int
) -> list[_Column]:
    """Let the headings wrap, and then drop columns until the table fits or no more may go."""
    headings = [column.heading for column in columns]
    column_at = {position: _with_wrapping(column) for position, column in enumerate(columns)}
    for heading in droppable:
        table_width = _total_width(column_at.values()) - _COLUMN_GAP  # no gap follows the last
        if table_width <= terminal_width:
            break
        position = headings.index(_escape_controls(heading))
        del column_at[position]
    return list(column_at.values())


def _with_wrapping(column: _Column) -> _Column:
    """Return a column as narrow as it can be if its heading wraps between words. No cell wraps."""
    heading = column.heading.replace("_", " ")
    width = _max_width([*heading.split(), *column.cells])
    return _Column(heading, column.cells, width)
