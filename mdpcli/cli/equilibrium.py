import math
from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.summaries import tell_report


@options.with_shared_flags
def equilibrium(
    terminal: Terminal,
    shared: options.Shared,
    target: options.Target,
    tol: Annotated[
        str | None, text_option("--tol", "X", "The largest residual allowed in a condition.")
    ] = None,
) -> Status:
    """Clear markets, calibrate, and follow a transition."""
    from mdpcli.equilibria.result import FILES, Equilibrium, economy_of
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES

    with terminal.progress("building the model") as update:

        def observe(text: str, worst: float) -> None:
            update(text + f", residual {worst:.1e}" * (worst < math.inf), None)

        problem = problem_from(target, shared.overrides(equilibrium__tol=tol))
        economy, folder = economy_of(problem, observe), Folder(problem.config.folder)
        folder.check(CORE_FILES + FILES)
        found = Equilibrium(economy)
    with terminal.progress("saving"):
        economy.observe = lambda *_: None
        plots = "none" if found.was_interrupted else problem.config.output.plots
        summary = found.store(folder, plots, shared.csv)
    tell_report(terminal, summary)
    terminal.finish(summary, folder.has_moved_files, "beside the solution")
    return Status.INTERRUPTED if found.was_interrupted else Status.of(found.converged)
