"""Output. Results go to standard output and all else to standard error; text is never markup."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

from mdpcli.errors import Mistake

_MOST_WARNINGS = 10

# Takes what to say, and the share that is done if that is known.
Update = Callable[[str, float | None], None]


class Status(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130

    @classmethod
    def of(cls, converged: bool) -> "Status":
        return cls.DONE if converged else cls.NOT_CONVERGED


def _harmless(text: str) -> str:
    """A label from a file must not be able to send the terminal commands."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def _console(stderr: bool) -> Any:
    from rich.console import Console

    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr, force_terminal=is_terminal, markup=False, highlight=False, emoji=False
    )


def _write(parts: Iterable[tuple[str, str]], stderr: bool = False) -> None:
    """Pieces of one line, each with its style."""
    stream, parts = (
        sys.stderr if stderr else sys.stdout,
        [(_harmless(text), style) for text, style in parts],
    )
    if stream.isatty():
        from rich.padding import Padding
        from rich.text import Text

        line = Text.assemble(*parts)
        indent = len(line.plain) - len(line.plain.lstrip(" "))  # which wrapped lines keep
        _console(stderr).print(Padding.indent(line[indent:], indent) if indent else line)
    else:
        print("".join(text for text, _ in parts), file=stream, flush=True)


class Terminal:
    has_reported = False  # whether this process has printed a result

    def __init__(self, as_json: bool = False, quiet: bool = False) -> None:
        self._as_json, self._quiet, self._warned = as_json, quiet, set[str]()

    def say(self, text: str = "", style: str = "", lead: str = "") -> None:
        if not (self._as_json or self._quiet):
            _write([(lead, "bold"), (text, style)])

    def table(
        self,
        headings: Sequence[str],
        rows: Iterable[Sequence[str]],
        title: str = "",
        expendable: Sequence[str] = (),
        is_spaced: bool = True,
    ) -> None:
        """The `expendable` columns are dropped, in that order, until it fits a terminal."""
        if self._as_json or self._quiet:
            return
        from rich import box
        from rich.table import Table
        from rich.text import Text

        console = _console(stderr=False)
        columns = [list(map(_harmless, column)) for column in zip(headings, *rows, strict=True)]
        widths = [max(map(len, column)) for column in columns]
        if not console.is_terminal:
            console.width = sum(widths) + 2 * len(widths)
        elif sum(widths) + 2 * len(widths) > console.width:
            # A heading may wrap between its words; a number never does.
            for at, column in enumerate(columns):
                column[0] = column[0].replace("_", " ")
                widths[at] = max(map(len, [*column[0].split(), *column[1:]]))
        shown = list(range(len(columns)))
        for heading in expendable:
            if sum(widths[at] + 2 for at in shown) - 2 > console.width:
                shown.remove(headings.index(heading))
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for at in shown:
            table.add_column(
                Text(columns[at][0]), justify="right" if at else "left", width=widths[at]
            )
        for row in zip(*(columns[at][1:] for at in shown), strict=True):
            table.add_row(*map(Text, row))
        self.say()
        if title:
            self.say(lead=title)
        console.print(table, crop=False)
        if is_spaced:
            self.say()

    def json(self, document: Any) -> None:
        if self._as_json:
            from mdpcli.results.writers import strict_json

            print(strict_json(document), flush=True)

    def finish(
        self, report: dict[str, Any], has_moved_files: bool, aside: str = "", **extra: Any
    ) -> None:
        """End a command that wrote a folder."""
        place = ", ".join(filter(None, (report["folder"], aside)))
        self.say(f"{place}: {', '.join(report['files'])}", lead="Saved in ")
        if has_moved_files:
            self.note(f"the files that this displaced are in {report['folder']}/previous")
        self.warnings(report["warnings"])
        self.json(report | extra)
        Terminal.has_reported = True

    def note(self, text: str) -> None:
        if not self._quiet:
            _write([(text, "dim")], stderr=True)

    def warnings(self, texts: Sequence[str], once: bool = True) -> None:
        texts = [text for text in texts if not (once and text in self._warned)]
        self._warned.update(texts)
        more = [f"and {len(texts) - _MOST_WARNINGS:,} more"] * (len(texts) > _MOST_WARNINGS)
        for text in [*texts[:_MOST_WARNINGS], *more]:
            _write([("warning: ", "bold yellow"), (text, "")], stderr=True)

    def errors(self, mistakes: Sequence[Mistake]) -> None:
        for mistake in mistakes:
            _write([("error: ", "bold red"), (str(mistake), "")], stderr=True)

    @contextmanager
    def progress(self, text: str, remaining: bool = False) -> Iterator[Update]:
        """A bar that goes when the work is done. Off a terminal, nothing."""
        if self._quiet or not sys.stderr.isatty():
            yield lambda text, share: None
            return
        from mdpcli.cli.progress import progress_bar

        with progress_bar(_console(stderr=True), text, remaining) as update:
            yield update
