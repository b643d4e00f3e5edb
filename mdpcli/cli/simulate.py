from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.summaries import tell_sections_aside, tell_simulation, tell_solution


@options.with_shared_flags
def simulate(
    terminal: Terminal,
    shared: options.Shared,
    target: options.OptionalTarget = None,
    periods: Annotated[
        str | None, text_option("--periods", "N", "The length of each path.")
    ] = None,
    paths: Annotated[str | None, text_option("--paths", "N", "How many paths.")] = None,
    seed: Annotated[
        str | None, text_option("--seed", "N", "The same seed gives the same paths.")
    ] = None,
) -> Status:
    """Simulate paths, and find the exact stationary distribution."""
    from mdpcli.cli.watching import solve_watched
    from mdpcli.figures.requested import check_figures
    from mdpcli.problems.initial_state import start_of
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import open_target, reusable
    from mdpcli.statistics.sample_paths import length_of
    from mdpcli.statistics.simulation import FILES, Simulation

    if target is None:
        terminal.note("no target was given, so this is the savings model")
    changes = shared.overrides(
        simulate__periods=periods, simulate__paths=paths, simulate__seed=seed
    )
    with terminal.progress("building the model"):
        problem, stored = open_target(target or "savings", changes, terminal.note)
    config, folder = problem.config, Folder(problem.config.folder)
    check_figures(problem)
    start_of(problem, config.simulate)
    length_of(problem, config.simulate)
    folder.check(CORE_FILES + FILES)
    if stored:
        stored.problem = problem  # whose figures and labels may have been set anew
    else:
        tell_sections_aside(terminal, config.tasks)
        stored, reason = reusable(folder, problem)
        if reason:
            terminal.note(reason)
    solution = stored or solve_watched(problem, terminal, folder)
    if solution.was_interrupted:
        terminal.finish(solution.store(folder), folder.has_moved_files)
        return Status.INTERRUPTED
    simulation = Simulation(solution, config.simulate)
    with terminal.progress("simulating"):
        if not stored:  # whatever happens next, the solve is not lost
            solution.store(folder)
        summary = simulation.store(folder, config.output.plots, shared.csv)
    tell_solution(terminal, solution.summary)
    tell_simulation(terminal, summary)
    terminal.finish(summary, folder.has_moved_files, "beside the solution")
    return Status.of(solution.converged)
