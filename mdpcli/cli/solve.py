from typing import Annotated

import typer

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.summaries import tell_sections_aside, tell_solution


@options.with_shared_flags
def solve(
    terminal: Terminal,
    shared: options.Shared,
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
) -> Status:
    """Solve a model, and write its result folder."""
    from mdpcli.cli.watching import solve_watched
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import resumable

    changes = shared.overrides(algorithm__name=algorithm, algorithm__m=m, algorithm__tol=tol)
    with terminal.progress("building the model"):
        problem = problem_from(target, changes)
    config, folder = problem.config, Folder(problem.config.folder)
    folder.check(CORE_FILES + ("solution.csv",) * shared.csv)
    tell_sections_aside(terminal, config.tasks)
    if m and config.algorithm.name != "opi":
        terminal.note("--m applies to opi alone; add --algorithm opi")
    begun = resumable(folder, problem) if resume else None
    if resume and not begun:
        terminal.note(f"{folder.path} has nothing to resume, so this starts afresh")
    solved = solve_watched(problem, terminal, folder, begun)
    plots, csv = ("none", False) if solved.was_interrupted else (config.output.plots, shared.csv)
    with terminal.progress("saving"):
        summary = solved.store(folder, plots, csv)
    tell_solution(terminal, summary)
    terminal.finish(summary, folder.has_moved_files)
    return Status.INTERRUPTED if solved.was_interrupted else Status.of(solved.converged)
