"""Writes `report.html`, one page with a section for each result that a folder holds.

Each command leaves a *summary* in the folder, which is a JSON file. The folder's *manifest* says
which command wrote each file.
"""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

from mdpcli.config.loading import section_from
from mdpcli.config.settings import SimulateSettings
from mdpcli.errors import InputError, MDPError
from mdpcli.overview.sweep_section import sweep_section
from mdpcli.reading.files import read_bytes
from mdpcli.reading.typed_paths import one_path
from mdpcli.reporting import summaries
from mdpcli.reporting.page import MEDIA_TYPES, Image, PageSection, draw_images, page_html
from mdpcli.reporting.summaries import ReportSection, Summary, Table
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import REPORT, SOLUTION, Manifest, solution_entries
from mdpcli.results.solution import load
from mdpcli.solving import presentation
from mdpcli.statistics.simulation import Simulation
from mdpcli.version import __version__

FILE = "report.html"
_SOLUTION_SUMMARY = "summary.json"
_SIMULATION_SUMMARY = "simulation.json"


class _ResultKind(NamedTuple):
    """How to show one command's result."""

    heading: str
    describe: Callable[[Summary, Path], ReportSection]  # given the summary and the folder


def _timings_section(summary: Summary, folder: Path) -> ReportSection:
    """Return what to say of a benchmark, given the content of `timings.json`."""
    rows = []
    for row in summary["timings"]:
        if row["error_bound"] is None:  # which is how JSON holds infinity
            row = {**row, "error_bound": math.inf}
        rows.append(presentation.cells(row))
    section = summaries.start_section(summary)
    section["about"] = f"{summary['model']}: {presentation.conditions(summary)}"
    section["answer"] = [presentation.conclusion(summary)]
    section["tables"] = [Table(headings=presentation.HEADINGS, rows=rows)]
    return section


# The kinds of result, by the name of the summary's file, in the order of the page. A summary with
# any other name is shown if it has an `answer`. It is then already in the form of a
# `ReportSection`, and its section comes before those listed here.
_KINDS = {
    _SOLUTION_SUMMARY: _ResultKind("Solution", lambda summary, _: summaries.of_solution(summary)),
    _SIMULATION_SUMMARY: _ResultKind(
        "Simulation", lambda summary, _: summaries.of_simulation(summary)
    ),
    "evaluation.json": _ResultKind(
        "Evaluation", lambda summary, _: summaries.of_evaluation(summary)
    ),
    "sweep.json": _ResultKind("Sweep", sweep_section),
    "timings.json": _ResultKind("Timings", _timings_section),
}


def write_report(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Write the page in a result folder, and return what `mdp report --json` prints."""
    path = one_path(folder)
    if path.name == SOLUTION:  # the user named `solution.npz` in place of its folder
        path = path.parent
    if not path.is_dir() or not Manifest.of(path).files:
        raise _no_result_error(path)
    target = Folder(path)
    target.check([FILE])  # raises if the page may not be written there
    with target.locked():  # so that no run can change the folder between reading and writing
        page = _Page(path)
        page.add_results()
        if not page.sections:
            raise _no_result_error(path)
        target.write(command=REPORT, key=REPORT, files={FILE: page.to_html().encode()})
    return {
        "folder": str(path),
        "files": [FILE],
        "sections": [section.heading for section in page.sections],
        "warnings": page.font_warnings,
    }


def _no_result_error(folder: Path) -> InputError:
    message = "there is no result here; name a folder that `mdp` wrote, such as outputs/savings"
    return InputError(message, file=str(folder))


class _Page:
    """Gathers the results in a folder. It shows each distinct warning and config only once."""

    def __init__(self, folder: Path) -> None:
        self.sections: list[PageSection] = []
        self.font_warnings: list[str] = []  # about the figures that were drawn for the page
        self._folder = folder
        self._manifest = Manifest.of(folder)
        # `solution.npz` holds its own copies of the summary and the config. This mapping has those
        # two entries, and is empty if the folder has no solution.
        self._solution_entries = solution_entries(folder, {"summary", "config"})
        self._warnings_shown: set[str] = set()
        self._heading_of_config: dict[str, str] = {}  # by the config's text
        if "config" in self._solution_entries:
            self._heading_of_config[str(self._solution_entries["config"])] = "Config"

    def add_results(self) -> None:
        """Add a section for each result in the folder."""
        for file in self._summary_files():
            try:
                self._add_result(file)
            except InputError:  # this already has a message for the user
                raise
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                message = f"this result is damaged ({error!r}); run its command again"
                raise InputError(message, file=str(self._folder / file)) from None

    def to_html(self) -> str:
        configs = [(heading, text) for text, heading in self._heading_of_config.items()]
        title = self._folder.resolve().name
        return page_html(title, self.sections, configs, f"Written by mdp {__version__}.")

    def _summary_files(self) -> list[str]:
        """Return the names of the JSON files that may be summaries, in the order of the page."""
        files = {
            file
            for file in self._manifest.files
            if file.endswith(".json") and (self._folder / file).is_file()
        }
        if "summary" in self._solution_entries:
            files.add(_SOLUTION_SUMMARY)
        known_files = [file for file in _KINDS if file in files]
        other_files = sorted(files - _KINDS.keys())
        return [*other_files, *known_files]

    def _read_summary(self, file: str) -> Any:
        path = self._folder / file
        if path.is_file():
            return json.loads(read_bytes(path))
        # A run that was killed can leave a solution without its `summary.json`.
        return json.loads(str(self._solution_entries["summary"]))

    def _add_result(self, file: str) -> None:
        """Add the section for a summary's file, unless the file turns out to be no summary."""
        summary = self._read_summary(file)
        if file in _KINDS:
            heading = _KINDS[file].heading
            section = _KINDS[file].describe(summary, self._folder)
        elif isinstance(summary, dict) and "answer" in summary:
            heading = Path(file).stem.capitalize()
            section = cast(ReportSection, dict(summary))
        else:
            return

        images = self._saved_images(file, summary)
        has_solution = bool(self._solution_entries)
        can_be_drawn = has_solution and file in (_SOLUTION_SUMMARY, _SIMULATION_SUMMARY)
        has_viewable_image = any(not image.file.endswith(".pdf") for image in images)
        if can_be_drawn and not has_viewable_image:
            try:
                images, font_warnings = self._draw_images(file, summary)
            except MDPError as error:
                section["notes"].append(f"The figures could not be drawn: {error}")
            else:
                section["warnings"] = [*section.get("warnings", ()), *font_warnings]
                self.font_warnings += font_warnings

        self._drop_repeated_warnings(section)
        self._move_config_to_end(section, heading)
        self.sections.append(PageSection(heading, section, images))

    def _saved_images(self, file: str, summary: Summary) -> list[Image]:
        """Return the figures that a summary lists, unless another command has replaced them."""
        # The manifest may lack `summary.json`, if that was read from `solution.npz`.
        command = self._manifest.files.get(file, "solve")
        images = []
        for name in summary.get("files", ()):
            path = self._folder / name
            is_figure = path.suffix.removeprefix(".") in MEDIA_TYPES
            if is_figure and self._manifest.files.get(name) == command and path.is_file():
                images.append(Image(name, read_bytes(path)))
        return images

    def _draw_images(self, file: str, summary: Summary) -> tuple[list[Image], list[str]]:
        """Draw the figures of the solution or the simulation. Return them, and any warnings."""
        solution = load(self._folder)
        labels = solution.problem.config.output.labels
        if file == _SOLUTION_SUMMARY:
            return draw_images(solution.charts(), labels)
        settings = section_from(SimulateSettings, "simulate", summary["settings"])
        return draw_images(Simulation(solution, settings).charts(), labels)

    def _drop_repeated_warnings(self, section: ReportSection) -> None:
        warnings = section.get("warnings", ())
        section["warnings"] = [text for text in warnings if text not in self._warnings_shown]
        self._warnings_shown.update(warnings)

    def _move_config_to_end(self, section: ReportSection, heading: str) -> None:
        """Take the config out of a section, and keep it for the end of the page if it is new."""
        config = section.pop("config", None)
        if not isinstance(config, str) or config in self._heading_of_config:
            return
        is_first = not self._heading_of_config
        self._heading_of_config[config] = (
            "Config" if is_first else f"Config of the {heading.lower()}"
        )
