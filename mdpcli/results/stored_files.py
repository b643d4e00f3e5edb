"""Asking a result folder what it holds, so that a solution is not written or drawn twice."""

import json
from collections.abc import Mapping
from typing import Any

from mdpcli.config.settings import OutputSettings
from mdpcli.errors import InputError
from mdpcli.reading.files import read_bytes
from mdpcli.results.folder import Folder
from mdpcli.results.summary import solver_revision_in


def figure_style(output: OutputSettings) -> dict[str, Any] | None:
    """Return the user's labels, own figures and first date as plain data, or None if unset.

    The fingerprint that identifies a solution does not cover these settings. So `summary.json`
    records them as `drawn_with`, which shows whether the figures must be drawn again.
    """
    style = output.model_dump(include={"labels", "figures"})
    if output.first_date:
        style["first_date"] = output.first_date
    return style if any(style.values()) else None


def was_drawn_with(folder: Folder, style: Mapping[str, Any] | None, warnings: list[str]) -> bool:
    """Return whether the folder's figures have this style, and drawing them went well.

    `warnings` are the solution's own. Any others in `summary.json` came from drawing, as when a
    font was missing, and the user may have mended that since.
    """
    try:
        summary = json.loads(read_bytes(folder.path / "summary.json"))
    except InputError:  # the file is missing or cannot be read
        return False
    except ValueError:  # it is not valid JSON
        return False
    if not isinstance(summary, dict):
        return False
    return summary.get("drawn_with") == style and summary.get("warnings") == warnings


def stored_solver_revision(folder: Folder) -> int | None:
    """Return the solver revision of the folder's solution, or None if that cannot be read.

    The revision is a number that rises whenever a correction to mdp changes results.
    """
    entries = folder.solution_entries({"summary"})
    try:
        summary = json.loads(str(entries["summary"]))
    except (KeyError, ValueError):
        return None
    return solver_revision_in(summary) if isinstance(summary, dict) else None
