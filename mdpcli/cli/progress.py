"""The progress bar, which is drawn with the library rich."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    SpinnerColumn,
    Task,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.text import Text

from mdpcli.engine.runtime.jit import compile_clock

_BAR_WIDTH = 20  # characters
# The share that is done runs from 0 to 1. rich stops a bar's clock when the bar reaches its total,
# and the work may go on after the share reaches 1. So the total is a little more than 1.
_BAR_TOTAL = 1.001


class _DescriptionColumn(ProgressColumn):
    """Shows what is being done, or else that numba is compiling, which explains a long pause."""

    def render(self, task: Task) -> Text:
        if compile_clock.is_running:
            return Text("compiling, for the first run only")
        return Text(task.description)


@contextmanager
def progress_bar(
    console: Console, text: str, show_time_left: bool
) -> Iterator[Callable[[str, float | None], None]]:
    """Show a bar until the block ends, with either the time left or the time taken so far.

    This yields a function that takes new text, and the share that is done. If the share is None,
    the bar only pulses.
    """
    columns: list[ProgressColumn | str] = [
        SpinnerColumn(),
        _DescriptionColumn(),
        BarColumn(_BAR_WIDTH),
    ]
    if show_time_left:
        columns += [TimeRemainingColumn(), "left"]
    else:
        columns.append(TimeElapsedColumn())

    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(text, total=None)

        def update(new_text: str, share: float | None) -> None:
            total = None if share is None else _BAR_TOTAL
            bar.update(task, description=new_text, total=total, completed=share)

        yield update
