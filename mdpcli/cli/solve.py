"""`mdp solve`: solve a model, print the answer in words, and write the result folder."""

from typing import Annotated

import typer

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.summaries import note_ignored_sections, print_solution
from mdpcli.cli.terminal import Status, Terminal


@options.with_shared_flags
def solve(
    terminal: Terminal,
    flags: options.SharedFlags,
    target: options.Target,
    algorithm: Annotated[
        str | None, text_option("--algorithm", "NAME", "auto, vfi, hpi, opi, lp or egm.")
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
    from mdpcli.cli.watching import solve_with_progress
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import find_resumable

    overrides = flags.overrides(
        {"algorithm.name": algorithm, "algorithm.m": m, "algorithm.tol": tol}
    )
    with terminal.progress("building the model"):
        problem = problem_from(target, overrides)
    config = problem.config
    folder = Folder(config.folder)
    files_to_write = [*CORE_FILES, "solution.csv"] if flags.csv else CORE_FILES
    folder.check(files_to_write)  # fail now if they cannot be written

    note_ignored_sections(terminal, config.tasks)
    if m and config.algorithm.name != "opi":
        terminal.note("--m applies to opi alone; add --algorithm opi")

    unfinished = None
    if resume:
        unfinished = find_resumable(folder, problem)
        if unfinished is None:
            terminal.note(f"{folder.path} has nothing to resume, so this starts afresh")
    solution = solve_with_progress(problem, terminal, folder, resume=unfinished)

    with terminal.progress("saving"):
        if solution.was_interrupted:  # the user wants to stop, so save only what resuming needs
            summary = solution.store(folder, plots="none", csv=False)
        else:
            summary = solution.store(folder, config.output.plots, flags.csv)
    print_solution(terminal, summary)
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(solution.converged, solution.was_interrupted)
