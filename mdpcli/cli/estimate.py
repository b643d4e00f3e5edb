"""`mdp estimate`: fit a model's parameters to data or to moments, and print the estimates."""

from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.summaries import print_description
from mdpcli.cli.terminal import UNKNOWN_SHARE, Status, Terminal


@options.with_shared_flags
def estimate(
    terminal: Terminal,
    flags: options.SharedFlags,
    target: options.Target,
    data: Annotated[
        str | None, text_option("--data", "FILE", "The observations, in place of the config's.")
    ] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> Status:
    """Fit a model to data, or to moments."""
    from mdpcli.estimation.result import FILES, Estimates
    from mdpcli.estimation.runs import Runner
    from mdpcli.parallel.pool import Pool
    from mdpcli.problems.mdp import problem_from
    from mdpcli.reading.typed_paths import one_path
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES

    overrides = flags.overrides()
    pool = Pool(jobs, scheduler, flags.threads)
    if data:
        # Make the path absolute. In a config, a relative path starts at the config's folder, but
        # the user typed this one relative to the current folder.
        overrides.append(("estimate.data", one_path(data).absolute()))

    with terminal.progress("building the model") as update:
        problem = problem_from(target, overrides)
        folder = Folder(problem.config.folder)
        folder.check(CORE_FILES + FILES)  # fail now if these files cannot be written
        runner = Runner(pool, folder, progress=update, notify=terminal.note)
        estimates = Estimates(problem, runner)  # this runs the fit
        update("saving", UNKNOWN_SHARE)
        summary = estimates.store(folder, problem.config.output.plots, flags.csv)
    print_description(terminal, summary)
    terminal.finish(summary, folder.has_moved_files, beside_solution=True)
    return Status.of(estimates.converged)
