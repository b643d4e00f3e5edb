"""`mdp simulate`: draw paths under the best policy, and find its exact distribution.

The model is solved first, unless its result folder already holds the solution.
"""

from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.summaries import note_ignored_sections, print_simulation, print_solution
from mdpcli.cli.terminal import Status, Terminal


@options.with_shared_flags
def simulate(
    terminal: Terminal,
    flags: options.SharedFlags,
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
    from mdpcli.cli.watching import solve_with_progress
    from mdpcli.figures.requested import check_figures
    from mdpcli.problems.initial_state import start_of
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import find_reusable, open_target
    from mdpcli.statistics.requested_moments import RequestedMoments
    from mdpcli.statistics.sample_paths import path_length
    from mdpcli.statistics.simulation import FILES, Simulation

    target = options.target_or_default(target, terminal)
    overrides = flags.overrides(
        {"simulate.periods": periods, "simulate.paths": paths, "simulate.seed": seed}
    )
    with terminal.progress("building the model"):
        # A target that is a result folder may bring its solution with it.
        problem, stored_solution = open_target(target, overrides, terminal.note)
    config = problem.config
    folder = Folder(config.folder)

    # Make these calls for the errors that they may raise, before time is spent on solving.
    check_figures(problem)
    start_of(problem, config.simulate)
    path_length(problem, config.simulate)
    RequestedMoments(problem, config.simulate.moments)
    folder.check(CORE_FILES + FILES)

    if stored_solution is not None:
        # The command line may have changed the figures and labels since the solution was stored.
        stored_solution.adopt(problem)
    else:
        # The target brought no solution, but an earlier run may have left one in the output folder.
        note_ignored_sections(terminal, config.tasks)
        stored_solution, explanation = find_reusable(folder, problem)
        if explanation:
            terminal.note(explanation)

    if stored_solution is not None:
        solution = stored_solution
        is_newly_solved = False
    else:
        solution = solve_with_progress(problem, terminal, folder)
        is_newly_solved = True

    if solution.was_interrupted:
        solution_summary = solution.store(folder)
        terminal.finish(solution_summary, folder.has_moved_files)
        return Status.INTERRUPTED

    simulation = Simulation(solution, config.simulate)
    with terminal.progress("simulating"):
        if is_newly_solved:
            solution.store(folder)  # first, so that it is not lost if the simulation fails
        simulation_summary = simulation.store(folder, config.output.plots, flags.csv)
    print_solution(terminal, solution.summary)
    print_simulation(terminal, simulation_summary)
    terminal.finish(simulation_summary, folder.has_moved_files, beside_solution=True)
    return Status.of(solution.converged)
