"""`mdp report`: put all the results in a folder on one web page, `report.html`."""

from typing import Annotated

import typer

from mdpcli.cli import options
from mdpcli.cli.terminal import Status, Terminal


def report(
    folder: Annotated[
        str, typer.Argument(metavar="FOLDER", help="A result folder.", show_default=False)
    ],
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> Status:
    """Write a folder's results as one web page."""
    from mdpcli.overview.sections import write_report

    terminal = Terminal(as_json, quiet)
    with terminal.progress("writing the report"):
        summary = write_report(folder)
    sections = ", ".join(summary["sections"]).lower()
    terminal.say(f"The report has: {sections}.")
    terminal.finish(summary, has_moved_files=False)
    return Status.DONE
