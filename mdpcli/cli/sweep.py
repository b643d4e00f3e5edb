from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.errors import InputError
from mdpcli.reporting.summaries import counted, number, rounded_up

_MOST_ROWS_SHOWN = 30
_COLUMNS_SHOWN = 5


def _tell(
    terminal: Terminal,
    summary: Mapping[str, Any],
    rows: Sequence[Mapping[str, Any]],
    moving: Sequence[str],
) -> None:
    from mdpcli.sweeps.points import short_name

    keys = summary["varied"]
    columns = moving[:_COLUMNS_SHOWN]
    shown = rows[:: -(-len(rows) // _MOST_ROWS_SHOWN)]
    cells = [
        [
            *(str(row[key]) for key in keys),
            row["status"].replace("_", " "),
            rounded_up(row["error_bound"]) if "error_bound" in row else "",
            *(number(row.get(name)) for name in columns),
        ]
        for row in shown
    ]
    counts = ", ".join(
        f"{summary[name]:,} {name.replace('_', ' ')}"
        for name in ("solved", "reused", "failed", "not_converged")
        if summary[name]
    )
    terminal.say(f": {counted(len(rows), 'point')} ({counts})", lead=summary["model"])
    terminal.table(
        [*map(short_name, keys), "status", "bound", *columns],
        cells,
        expendable=columns[:0:-1],
    )
    part = f"{len(shown)} of the points and " if len(shown) < len(rows) else ""
    terminal.say(f"This shows {part}some of the columns; sweep.csv has them all.", "dim")


@options.with_shared_flags
def sweep(
    terminal: Terminal,
    shared: options.Shared,
    target: options.Target,
    vary: Annotated[
        list[str] | None,
        text_option(
            "--vary",
            "KEY=VALUES",
            "As in model.beta=0.94,0.96 or model.gamma=1..5:0.5. Repeatable.",
        ),
    ] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    no_arrays: Annotated[
        bool, typer.Option("--no-arrays", help="Keep only each point's summary.")
    ] = False,
) -> Status:
    """Solve over a grid of parameters, for a table and figures."""
    from mdpcli.config.overrides import split_assignment
    from mdpcli.modelling.data import Typed
    from mdpcli.parallel.pool import Crew
    from mdpcli.results.folder import Folder
    from mdpcli.sweeps.presentation import moving_columns
    from mdpcli.sweeps.running import Storage, plan_sweep, save_sweep, solve_points

    varied = {}
    for key, values in (split_assignment(text, "--vary") for text in vary or ()):
        if key in varied:
            raise InputError(f"`{key}` is varied twice; give all its values in one list", "--vary")
        varied[key] = Typed(values)
    with terminal.progress("checking every point", remaining=True) as update:
        plan = plan_sweep(target, varied, shared.overrides(), Crew(jobs, scheduler, shared.threads))
        config = plan.points[0].config
        storage = Storage(Folder(config.folder), not no_arrays, config.output.plots, shared.csv)
        rows, solved_now = solve_points(
            plan,
            storage,
            lambda done, total: update(f"point {done:,} of {total:,}", done / max(1, total)),
            terminal.note,
        )
        update("saving", None)
        summary = save_sweep(plan, rows, solved_now, storage)
    _tell(terminal, summary, rows, moving_columns(rows, summary["varied"]))
    terminal.finish(summary, storage.folder.has_moved_files, rows=rows)
    return Status.FAILED if summary["failed"] else Status.of(not summary["not_converged"])
