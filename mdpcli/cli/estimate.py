from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.summaries import tell_report


@options.with_shared_flags
def estimate(
    terminal: Terminal,
    shared: options.Shared,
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
    from mdpcli.parallel.pool import Crew
    from mdpcli.problems.mdp import problem_from
    from mdpcli.reading.typed_paths import one_path
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES

    changes, crew = shared.overrides(), Crew(jobs, scheduler, shared.threads)
    changes += [("estimate.data", one_path(data).absolute())] if data else []
    with terminal.progress("building the model") as update:
        problem = problem_from(target, changes)
        folder = Folder(problem.config.folder)
        folder.check(CORE_FILES + FILES)
        found = Estimates(problem, Runner(crew, folder, update, terminal.note))
        update("saving", None)
        summary = found.store(folder, problem.config.output.plots, shared.csv)
    tell_report(terminal, summary)
    terminal.finish(summary, folder.has_moved_files, "beside the solution")
    return Status.of(found.converged)
