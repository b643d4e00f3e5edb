"""`mdp equilibrium`: find the prices or parameters at which a config's conditions hold.

A condition's *residual* measures how far its two sides are from being equal.
"""

import math
from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.summaries import print_description
from mdpcli.cli.terminal import UNKNOWN_SHARE, Status, Terminal


@options.with_shared_flags
def equilibrium(
    terminal: Terminal,
    flags: options.SharedFlags,
    target: options.Target,
    tol: Annotated[
        str | None, text_option("--tol", "X", "The largest residual allowed in a condition.")
    ] = None,
) -> Status:
    """Clear markets, calibrate, and follow a transition."""
    from mdpcli.equilibria.result import FILES, Equilibrium, build_economy
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES

    with terminal.progress("building the model") as update:

        def show_search(stage: str, residual: float) -> None:
            if residual < math.inf:
                stage += f", residual {residual:.1e}"
            update(stage, UNKNOWN_SHARE)

        problem = problem_from(target, flags.overrides({"equilibrium.tol": tol}))
        economy = build_economy(problem, show_search)
        folder = Folder(problem.config.folder)
        folder.check(CORE_FILES + FILES)  # fail now if these files cannot be written
        result = Equilibrium(economy)  # this runs the search

    # `observe` is `show_search`, whose progress bar has now closed. Replace it with a no-op.
    economy.observe = lambda stage, residual: None
    # After Ctrl-C the user wants to stop, so no figures are drawn.
    plots = "none" if result.was_interrupted else problem.config.output.plots
    with terminal.progress("saving"):
        summary = result.store(folder, plots, flags.csv)
    print_description(terminal, summary)
    terminal.finish(summary, folder.has_moved_files, beside_solution=True)
    return Status.of(result.converged, result.was_interrupted)
