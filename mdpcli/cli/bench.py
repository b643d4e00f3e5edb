from itertools import count
from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal

_MOST_STEPS_SHOWN = 10


@options.with_shared_flags
def bench(
    terminal: Terminal,
    shared: options.Shared,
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
    from mdpcli.solving import timings

    if target is None:
        terminal.note("no target was given, so this is the savings model")
    problem = problem_from(target or "savings", shared.overrides(algorithm__tol=tol))
    runs, rounds = timings.plan(problem, timings.DEFAULT_STEPS if m is None else m, repeats)
    folder, total, done = Folder(problem.config.folder), len(runs) * rounds, count(1)
    folder.check(timings.FILES)
    with terminal.progress("timing", remaining=True) as update:
        rows = timings.time_algorithms(
            problem, runs, rounds, lambda: update("timing", next(done) / total)
        )
    summary = timings.save_timings(problem, rows, rounds, folder, problem.config.output.plots)

    fixed, opi = [row for row in rows if not row["m"]], [row for row in rows if row["m"]]
    best = next(row for row in opi if row["m"] == summary["best_m"])
    # Time changes fastest at small m, so the digest is spaced in ratios.
    places = {
        round(len(opi) ** (k / (_MOST_STEPS_SHOWN - 1))) - 1 for k in range(_MOST_STEPS_SHOWN)
    }
    shown = [
        row
        for at, row in enumerate(opi)
        if at in places or row is best or len(opi) <= _MOST_STEPS_SHOWN
    ]
    terminal.say(f": {timings.conditions(summary)}", lead=summary["model"])
    terminal.table(
        timings.HEADINGS, map(timings.cells, fixed + shown), expendable=("spread", "policy steps")
    )
    if len(shown) < len(opi):
        terminal.say(
            f"Showing {len(shown)} of {len(opi):,} values of m; the files have them all.", "dim"
        )
    terminal.say(timings.conclusion(summary), "cyan")
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(summary["converged"])
