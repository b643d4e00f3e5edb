from typing import Annotated

import typer

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.wording import tell_solution


def solve(
    target: options.Target,
    algorithm: Annotated[
        str | None, text_option("--algorithm", "NAME", "auto, vfi, hpi, opi or lp.")
    ] = None,
    m: Annotated[
        str | None, text_option("--m", "N", "opi's policy steps; 1,5,20 is a schedule.")
    ] = None,
    tol: options.Tol = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the result folder's iterate.")
    ] = False,
    assignments: options.Assignments = None,
    out: options.Out = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    no_plots: options.NoPlots = False,
    csv: options.Csv = False,
    threads: options.Threads = None,
) -> Status:
    """Solve a model, and write its result folder."""
    from mdpcli.cli.watching import solve_watched
    from mdpcli.engine.runtime.threads import using_threads
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import resumable
    from mdpcli.results.saving import save_solution

    terminal = Terminal(as_json, quiet)
    changes = options.overrides(
        assignments, out, no_plots, algorithm__name=algorithm, algorithm__m=m, algorithm__tol=tol
    )
    with using_threads(threads):
        with terminal.progress("building the model"):
            problem = problem_from(target, changes)
        config, folder = problem.config, Folder(problem.config.folder)
        folder.check(CORE_FILES + ("solution.csv",) * csv)
        if m and config.algorithm.name != "opi":
            terminal.note("--m applies to opi alone; add --algorithm opi")
        begun = resumable(folder, problem) if resume else None
        if resume and not begun:
            terminal.note(f"{folder.path} has nothing to resume, so this starts afresh")
        solved = solve_watched(problem, terminal, folder, begun)
        interrupted = solved.status == "interrupted"
        with terminal.progress("saving"):
            summary = save_solution(
                solved,
                folder,
                "none" if interrupted else config.output.plots,
                csv and not interrupted,
            )
    tell_solution(terminal, summary)
    terminal.finish(summary, folder.has_moved_files)
    return (
        Status.INTERRUPTED
        if interrupted
        else Status.DONE
        if solved.converged
        else Status.NOT_CONVERGED
    )
