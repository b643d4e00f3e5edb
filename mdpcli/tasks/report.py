"""The public function `report`."""

import os
from pathlib import Path

from mdpcli.overview.sections import FILE, write_report


def report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html`: one page that shows all of a result folder, and needs no network.

    Args:
        folder: A result folder. The page is written in it.

    Returns:
        The path of the page.
    """
    summary = write_report(folder)
    return Path(summary["folder"], FILE)
