"""One page for all that a result folder holds."""

import csv
import io
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mdpcli.config.loading import section_from
from mdpcli.config.settings import SimulateSettings
from mdpcli.errors import InputError, MDPError
from mdpcli.reading.files import read_bytes
from mdpcli.reading.typed_paths import one_path
from mdpcli.reporting import summaries
from mdpcli.reporting.page import MEDIA, Image, draw_images, page_html
from mdpcli.reporting.summaries import Summary, Told, counted, number, rounded_up
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import REPORT, SOLUTION, Manifest, solution_entries
from mdpcli.results.solution import load
from mdpcli.solving import timings
from mdpcli.statistics.simulation import Simulation
from mdpcli.sweeps.presentation import moving_columns
from mdpcli.version import __version__

FILE = "report.html"
_SUMMARY, _SIMULATION = "summary.json", "simulation.json"
_MOST_ROWS = 200
_MOST_COLUMNS = 7


def _of_timings(summary: Summary, folder: Path) -> Told:
    unbounded = {"error_bound": float("inf")}  # which JSON has as null
    rows = [row | unbounded if row["error_bound"] is None else row for row in summary["timings"]]
    table = {"headings": timings.HEADINGS, "rows": [timings.cells(row) for row in rows]}
    return {
        **summary,
        "about": f"{summary['model']}: {timings.conditions(summary)}",
        "answer": [timings.conclusion(summary)],
        "tables": [table],
    }


def _parsed(cell: str) -> Any:
    with suppress(ValueError):
        return float(cell)
    return cell or None


def _of_sweep(summary: Summary, folder: Path) -> Told:
    text, keys = read_bytes(folder / "sweep.csv").decode("utf-8-sig"), summary["varied"]
    written = list(csv.DictReader(io.StringIO(text, newline="")))
    rows = [{name: _parsed(cell) for name, cell in row.items()} for row in written]
    columns, step = moving_columns(rows, keys), -(-len(rows) // _MOST_ROWS)
    cells = [
        [
            *(typed[key] for key in keys),
            row["status"].replace("_", " "),
            rounded_up(row["error_bound"]) if row.get("error_bound") is not None else "",
            *(number(row[name]) for name in columns[:_MOST_COLUMNS]),
        ]
        for typed, row in zip(written[::step], rows[::step], strict=True)
    ]
    headings = [*keys, "status", "bound", *(n.replace("_", " ") for n in columns[:_MOST_COLUMNS])]
    lacking = [
        f"{summary[k]:,} {k.replace('_', ' ')}" for k in ("failed", "not_converged") if summary[k]
    ]
    told = {
        "about": f"{summary['model']}: {counted(len(rows), 'point')}, over {', '.join(keys)}",
        "verdict": f"Of the points: {', '.join(lacking)}." if lacking else "Every point converged.",
        "converged": not lacking,
        "warnings": summary["warnings"],
        "tables": [{"headings": headings, "rows": cells}],
        "notes": [
            f"This shows {len(cells):,} of {counted(len(rows), 'point')} and "
            f"{min(len(columns), _MOST_COLUMNS)} of the {len(columns)} results that vary; "
            "sweep.csv has them all."
        ],
    }
    first = next((Path(row["folder"]).name for row in written if row["folder"]), None)
    if first and (path := folder / "points" / first / "config.yaml").is_file():
        told["config"] = f"# Of the point {first}.\n{read_bytes(path).decode(errors='replace')}"
    return told


# In the order of the page. Any other report that has an `answer` tells itself, and comes first.
_KNOWN: dict[str, tuple[str, Callable[[Summary, Path], Told]]] = {
    _SUMMARY: ("Solution", lambda summary, _: summaries.of_solution(summary)),
    _SIMULATION: ("Simulation", lambda summary, _: summaries.of_simulation(summary)),
    "evaluation.json": ("Evaluation", lambda summary, _: summaries.of_evaluation(summary)),
    "sweep.json": ("Sweep", _of_sweep),
    "timings.json": ("Timings", _of_timings),
}


def _drawn_now(name: str, summary: Summary, folder: Path) -> tuple[list[Image], list[str]]:
    """For a result that was saved with PDF figures, or none."""
    solution = load(folder)
    labels = solution.problem.config.output.labels
    if name == _SUMMARY:
        return draw_images(solution.charts(), labels)
    settings = section_from(SimulateSettings, "simulate", summary["settings"])
    return draw_images(Simulation(solution, settings).charts(), labels)


def _section(
    name: str, folder: Path, manifest: Manifest, stored: Mapping[str, Any]
) -> tuple[str, Told, list[Image]] | None:
    is_there = (folder / name).is_file()  # a kill can leave a solution without its summary
    summary = json.loads(read_bytes(folder / name) if is_there else str(stored["summary"]))
    if name not in _KNOWN and not (isinstance(summary, dict) and "answer" in summary):
        return None
    heading, tell = _KNOWN.get(name, (Path(name).stem.capitalize(), lambda told, _: dict(told)))
    told = tell(summary, folder)
    images = [
        Image(file, read_bytes(folder / file))
        for file in summary.get("files", ())
        if manifest.files.get(file) == manifest.files.get(name, "solve")
        and file.rpartition(".")[2] in MEDIA
        and (folder / file).is_file()
    ]
    if name in (_SUMMARY, _SIMULATION) and stored and all(a.file.endswith(".pdf") for a in images):
        try:
            images, warnings = _drawn_now(name, summary, folder)
            told["warnings"] = [*told["warnings"], *warnings]
        except MDPError as error:
            told["notes"] = [*told["notes"], f"The figures could not be drawn: {error}"]
    return heading, told, images


def _page(folder: Path) -> tuple[str, list[str]]:
    manifest, stored = Manifest.of(folder), solution_entries(folder, {"summary", "config"})
    names = {n for n in manifest.files if n.endswith(".json") and (folder / n).is_file()}
    names |= {_SUMMARY} if "summary" in stored else set()
    sections, warned = [], set[str]()
    configs = {str(stored["config"]): "Config"} if "config" in stored else {}
    for name in [*sorted(names - _KNOWN.keys()), *(name for name in _KNOWN if name in names)]:
        try:
            if not (section := _section(name, folder, manifest, stored)):
                continue
            heading, told, _ = section
            told["warnings"] = [text for text in told.get("warnings", ()) if text not in warned]
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            if isinstance(error, InputError):
                raise
            message = f"this result is damaged ({error!r}); run its command again"
            raise InputError(message, file=str(folder / name)) from None
        warned.update(told["warnings"])
        if isinstance(config := told.pop("config", None), str):
            configs.setdefault(config, f"Config of the {heading.lower()}" if configs else "Config")
        sections.append(section)
    if not sections:
        raise _nothing_in(folder)
    listed = [(heading, text) for text, heading in configs.items()]
    text = page_html(folder.resolve().name, sections, listed, f"Written by mdp {__version__}.")
    return text, [heading for heading, *_ in sections]


def _nothing_in(folder: Path) -> InputError:
    message = "there is no result here; name a folder that `mdp` wrote, such as outputs/savings"
    return InputError(message, file=str(folder))


def write_report(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Returns what `--json` prints."""
    path = one_path(folder)
    path = path.parent if path.name == SOLUTION else path
    if not path.is_dir() or not Manifest.of(path).files:
        raise _nothing_in(path)
    target = Folder(path)
    target.check([FILE])
    with target.locked():  # so that no run can change the folder between reading and writing
        text, sections = _page(path)
        target.write(REPORT, REPORT, {FILE: text.encode()})
    return {"folder": str(path), "files": [FILE], "sections": sections, "warnings": []}
