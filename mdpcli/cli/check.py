from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.summaries import tell_report


@options.with_shared_flags
def check(
    terminal: Terminal,
    shared: options.Shared,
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

    config = load_config(target, shared.overrides())
    folder = Folder(config.folder)
    folder.check([REPORT])
    with terminal.progress("checking") as update:
        limits = tol or DEFAULT_TOL, budget or DEFAULT_BUDGET
        found = Check(config, *limits, lambda text: update(text, None))
        update("saving", None)
        summary = found.store(folder, config.output.plots)
    tell_report(terminal, summary)
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(summary["converged"])
