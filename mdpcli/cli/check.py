"""`mdp check`: solve a model again on finer and wider grids, and say how far its answer moves."""

from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.summaries import print_description
from mdpcli.cli.terminal import UNKNOWN_SHARE, Status, Terminal


@options.with_shared_flags
def check(
    terminal: Terminal,
    flags: options.SharedFlags,
    target: options.Target,
    tol: Annotated[
        str | None, text_option("--tol", "X", "The relative move that counts; 1% by default.")
    ] = None,
    budget: Annotated[
        str | None, text_option("--budget", "SECONDS", "About how long to go on; 60 by default.")
    ] = None,
) -> Status:
    """See whether the grids are fine enough."""
    from mdpcli.checking.result import DEFAULT_BUDGET, DEFAULT_TOL, REPORT, Check
    from mdpcli.config.loading import load_config
    from mdpcli.results.folder import Folder

    config = load_config(target, flags.overrides())
    folder = Folder(config.folder)
    folder.check([REPORT])  # fail now if this file cannot be written

    with terminal.progress("checking") as update:

        def show_stage(text: str) -> None:
            update(text, UNKNOWN_SHARE)

        # Making a `Check` runs all the solves.
        result = Check(config, tol or DEFAULT_TOL, budget or DEFAULT_BUDGET, show_stage)
        show_stage("saving")
        summary = result.store(folder, config.output.plots)
    print_description(terminal, summary)
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(summary["converged"])
