from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.wording import tell_simulation, tell_solution


def simulate(
    target: options.OptionalTarget = None,
    periods: Annotated[
        str | None, text_option("--periods", "N", "The length of each path.")
    ] = None,
    paths: Annotated[str | None, text_option("--paths", "N", "How many paths.")] = None,
    seed: Annotated[
        str | None, text_option("--seed", "N", "The same seed gives the same paths.")
    ] = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    no_plots: options.NoPlots = False,
    csv: options.Csv = False,
    threads: options.Threads = None,
) -> Status:
    """Simulate paths, and find the exact stationary distribution."""
    from mdpcli.cli.watching import solve_watched
    from mdpcli.engine.runtime.threads import using_threads
    from mdpcli.problems.initial_state import first_state
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import open_target, reusable
    from mdpcli.results.sample_paths import length_of
    from mdpcli.results.saving import save_solution
    from mdpcli.tasks.simulate import FILES, Run

    terminal = Terminal(as_json, quiet)
    if target is None:
        terminal.note("no target was given, so this is the savings model")
    changes = options.overrides(
        assignments,
        out,
        no_plots,
        simulate__periods=periods,
        simulate__paths=paths,
        simulate__seed=seed,
    )
    with using_threads(threads):
        with terminal.progress("building the model"):
            problem, stored = open_target(target or "savings", changes, terminal.note)
        config, folder = problem.config, Folder(problem.config.folder)
        first_state(problem, config.simulate)
        length_of(problem, config.simulate)
        folder.check(CORE_FILES + FILES)
        if not stored:
            stored, reason = reusable(folder, problem)
            if reason:
                terminal.note(reason)
        record = stored or solve_watched(problem, terminal, folder)
        if record.summary["status"] == "interrupted":
            terminal.finish(save_solution(record, folder), folder.has_moved_files)
            return Status.INTERRUPTED
        run = Run(record, config.simulate)
        with terminal.progress("simulating"):
            if not stored:  # whatever happens next, the solve is not lost
                save_solution(record, folder)
            summary = run.save(folder, config.output.plots, csv)
    tell_solution(terminal, record.summary)
    blueprint = problem.blueprint
    tell_simulation(terminal, summary, "" if blueprint.components else blueprint.actions.name)
    terminal.finish(summary, folder.has_moved_files, "beside the solution")
    return Status.DONE if record.converged else Status.NOT_CONVERGED
