"""The progress bar."""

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


class _Description(ProgressColumn):
    def render(self, task: Task) -> Text:
        return Text(
            "compiling, for the first run only" if compile_clock.is_running else task.description
        )


@contextmanager
def progress_bar(
    console: Console, text: str, remaining: bool
) -> Iterator[Callable[[str, float | None], None]]:
    clock = (TimeRemainingColumn(), "left") if remaining else (TimeElapsedColumn(),)
    columns = SpinnerColumn(), _Description(), BarColumn(20), *clock
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(text, total=None)

        def update(text: str, share: float | None) -> None:
            # A bar that reached its total would stop its clock, and the work may not be over.
            bar.update(
                task, description=text, total=None if share is None else 1.001, completed=share
            )

        yield update
