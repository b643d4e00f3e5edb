"""`mdp sweep`: solve a model at every combination of some keys' values, and tabulate the results.

Each combination is a *point*. Its *row* holds the keys' values, its status, and its results.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import UNKNOWN_SHARE, Status, Terminal
from mdpcli.errors import InputError
from mdpcli.reporting.summaries import format_bound, format_count, format_value

# A rule of thumb for the height of a screen. The file `sweep.csv` has every row.
_MAX_ROWS_SHOWN = 30
# A rule of thumb for the width of a screen, in columns of results.
_MAX_RESULTS_SHOWN = 5

Row = Mapping[str, Any]


@options.with_shared_flags
def sweep(
    terminal: Terminal,
    flags: options.SharedFlags,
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
    from mdpcli.parallel.pool import Pool
    from mdpcli.results.folder import Folder
    from mdpcli.sweeps.planning import plan_sweep
    from mdpcli.sweeps.running import solve_points
    from mdpcli.sweeps.saving import save_sweep
    from mdpcli.sweeps.store import Storage

    values_by_key = _parse_vary(vary or ())
    with terminal.progress("checking every point", show_time_left=True) as update:

        def show_points_done(done: int, total: int) -> None:
            update(f"point {done:,} of {total:,}", done / max(1, total))

        overrides = flags.overrides()
        pool = Pool(jobs, scheduler, flags.threads)
        plan = plan_sweep(target, values_by_key, overrides, pool)
        config = plan.points[0].config  # any point's config gives the settings for output
        folder = Folder(config.folder)
        keep_arrays = not no_arrays
        storage = Storage(folder, keep_arrays, config.output.plots, flags.csv)
        rows, newly_solved_count = solve_points(plan, storage, show_points_done, terminal.note)
        update("saving", UNKNOWN_SHARE)
        summary = save_sweep(plan, rows, newly_solved_count, storage)

    _print_counts(terminal, summary, len(rows))
    _print_rows(terminal, rows, summary["varied"])
    terminal.finish({**summary, "rows": rows}, folder.has_moved_files)
    if summary["failed"]:
        return Status.FAILED
    return Status.of(converged=not summary["not_converged"])


def _parse_vary(assignments: Sequence[str]) -> dict[str, str]:
    """Return the text of each key's values, from each `KEY=VALUES` given with `--vary`."""
    from mdpcli.config.overrides import split_assignment
    from mdpcli.modelling.data import CommandLineText

    values_by_key: dict[str, str] = {}
    for assignment in assignments:
        key, values = split_assignment(assignment, "--vary")
        if key in values_by_key:
            raise InputError(f"`{key}` is varied twice; give all its values in one list", "--vary")
        # In text from the command line, a path may start at the current folder.
        values_by_key[key] = CommandLineText(values)
    return values_by_key


def _print_counts(terminal: Terminal, summary: Mapping[str, Any], point_count: int) -> None:
    """Print a line such as "savings: 6 points (4 solved, 2 reused)"."""
    counts = []
    for outcome in ("solved", "reused", "failed", "not_converged"):
        if summary[outcome]:
            counts.append(f"{summary[outcome]:,} {outcome.replace('_', ' ')}")
    points = format_count(point_count, "point")
    terminal.say(f": {points} ({', '.join(counts)})", lead=summary["model"])


def _print_rows(terminal: Terminal, rows: Sequence[Row], varied_keys: Sequence[str]) -> None:
    """Print evenly spaced rows, with the first few of the results that differ between points."""
    from mdpcli.sweeps.points import short_name
    from mdpcli.sweeps.presentation import varying_columns

    results_that_differ = varying_columns(rows, varied_keys)  # the most informative come first
    result_names = results_that_differ[:_MAX_RESULTS_SHOWN]
    stride = math.ceil(len(rows) / _MAX_ROWS_SHOWN)
    rows_shown = rows[::stride]

    headings = [*map(short_name, varied_keys), "status", "bound", *result_names]
    cells = [_format_row(row, varied_keys, result_names) for row in rows_shown]
    # A narrow terminal loses results from the right, but always keeps the first.
    terminal.table(headings, cells, droppable=list(reversed(result_names[1:])))
    terminal.say()

    part_shown = "some of the columns"
    if len(rows_shown) < len(rows):
        part_shown = f"{len(rows_shown)} of the points and {part_shown}"
    terminal.say(f"This shows {part_shown}; sweep.csv has them all.", "dim")


def _format_row(row: Row, varied_keys: Sequence[str], result_names: Sequence[str]) -> list[str]:
    """Return the text of a row's cells. A point that failed has no error bound, and no results."""
    key_cells = [str(row[key]) for key in varied_keys]
    status = row["status"].replace("_", " ")
    bound = format_bound(row["error_bound"]) if "error_bound" in row else ""
    result_cells = [format_value(row.get(name)) for name in result_names]
    return [*key_cells, status, bound, *result_cells]
