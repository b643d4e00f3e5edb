"""The public function `report`."""

import os
from pathlib import Path

from mdpcli.overview.sections import FILE, write_report


def report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html` in a result folder, and return its path. The page needs no network."""
    return Path(write_report(folder)["folder"], FILE)
