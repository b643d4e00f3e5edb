"""`mdp bench`: time the algorithms against each other on one model.

Optimistic policy iteration (`opi`) takes m policy steps for each greedy step. It is timed at each
of several values of m, and the other algorithms once each.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal

# A rule of thumb, which keeps the table on one screen. The row of the fastest m is shown as well.
_MAX_OPI_ROWS_SHOWN = 10

# One algorithm's timing. Its `m` is None unless the algorithm is opi.
Row = dict[str, Any]


@options.with_shared_flags
def bench(
    terminal: Terminal,
    flags: options.SharedFlags,
    target: options.OptionalTarget = None,
    m: Annotated[
        str | None, text_option("--m", "LIST", "opi's policy steps: 1..200, 1..600:10 or 1,5,20.")
    ] = None,
    repeats: Annotated[str, text_option("--repeats", "N", "Timings of each, 5 by default.")] = "5",
    tol: options.Tol = None,
) -> Status:
    """Time vfi, hpi, auto, and opi at each m."""
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.solving import saving, timings

    target = options.target_or_default(target, terminal)
    problem = problem_from(target, flags.overrides({"algorithm.tol": tol}))
    m_values = timings.DEFAULT_STEPS if m is None else m
    algorithms, repeat_count = timings.plan_timings(problem, m_values, repeats)
    folder = Folder(problem.config.folder)
    folder.check(saving.FILES)  # fail now if these files cannot be written

    total_solves = len(algorithms) * repeat_count
    solves_done = 0
    with terminal.progress("timing", show_time_left=True) as update:

        def after_solve() -> None:
            nonlocal solves_done
            solves_done += 1
            update("timing", solves_done / total_solves)

        rows = timings.time_algorithms(problem, algorithms, repeat_count, after_solve)

    summary = saving.save_timings(problem, rows, repeat_count, folder, problem.config.output.plots)
    _print_timings(terminal, summary, rows)
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(summary["converged"])


def _print_timings(terminal: Terminal, summary: Mapping[str, Any], rows: Sequence[Row]) -> None:
    """Print the table of timings, with only some of opi's rows if it has many."""
    from mdpcli.solving import presentation

    opi_rows = [row for row in rows if row["m"]]  # the other algorithms have no m
    other_rows = [row for row in rows if not row["m"]]
    opi_rows_shown = _sample_opi_rows(opi_rows, summary["best_m"])

    terminal.say(f": {presentation.conditions(summary)}", lead=summary["model"])
    cells = [presentation.cells(row) for row in other_rows + opi_rows_shown]
    terminal.table(presentation.HEADINGS, cells, droppable=("spread", "policy steps"))
    terminal.say()
    if len(opi_rows_shown) < len(opi_rows):
        shown = f"{len(opi_rows_shown)} of {len(opi_rows):,}"
        terminal.say(f"Showing {shown} values of m; the files have them all.", "dim")
    terminal.say(presentation.conclusion(summary), "cyan")


def _sample_opi_rows(rows: list[Row], best_m: int) -> list[Row]:
    """Return a few of opi's rows, which are in order of m, and always the fastest."""
    if len(rows) <= _MAX_OPI_ROWS_SHOWN:
        return rows
    # Time changes fastest at small m, so space the row numbers geometrically. Of 200 rows, this
    # picks rows 1, 2, 3, 6, 11, 19, 34, 62, 111 and 200.
    exponents = [step / (_MAX_OPI_ROWS_SHOWN - 1) for step in range(_MAX_OPI_ROWS_SHOWN)]
    row_numbers = {round(len(rows) ** exponent) for exponent in exponents}
    return [
        row
        for number, row in enumerate(rows, start=1)
        if number in row_numbers or row["m"] == best_m
    ]
