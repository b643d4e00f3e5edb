"""One point's work. It runs the same anywhere, and writes nothing: its files go back as bytes."""

import hashlib
import json
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mdpcli.config.config import Config
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.errors import MDPError
from mdpcli.problems.problem import Problem
from mdpcli.reading.files import carrying
from mdpcli.results.writers import as_bytes, json_file, npz_file
from mdpcli.tasks.equilibrium.equilibrium import REPORT, equilibrium_or_raise
from mdpcli.tasks.simulate import Simulation
from mdpcli.tasks.solve import Stopwatch, solve_or_raise
from mdpcli.tasks.sweep.overlays import curves_of
from mdpcli.version import __version__

CURVES = "curves.npz"
READY = b"the mdpcli worker is ready\n"
_FROM_SUMMARY = ("converged", "error_bound", "iterations", "states", "gain")


@dataclass(frozen=True)
class Task:
    config: Config
    wants: frozenset[str]  # of `arrays`, `curves` and `csv`
    threads: int | None = None

    @property
    def key(self) -> str:
        """Equal for points with the same table row."""
        model, parts = self.config.model, [__version__, vars(self.config.simulate)]
        if model.horizon and (size := model.dimensions()) and size.draws > 1:
            parts.append("the first draw is drawn")  # rows stored without this began at one draw
        if self.config.equilibrium:
            parts.append(self.config.equilibrium.model_dump())
        settings = json.dumps(parts).encode()
        return f"{self.config.key}-{hashlib.sha256(settings).hexdigest()[:16]}"


@dataclass(frozen=True)
class PointResult:
    row: dict[str, Any]
    files: Mapping[str, bytes] = field(default_factory=dict)
    key: str = ""  # of its solution

    @classmethod
    def failed(cls, reason: str) -> "PointResult":
        return cls({"status": "failed", "converged": False, "error": reason})


def _moment_columns(moments: Mapping[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for series, found in moments.items():
        if "shares" in found:
            columns |= {
                f"{series}_share_{label}": share for label, share in found["shares"].items()
            }
        else:
            figures = {
                "mean": found["mean"],
                "sd": found["sd"],
                "median": found["quantiles"]["0.5"],
                "gini": found.get("gini"),
            }
            columns |= {
                f"{series}_{name}": value for name, value in figures.items() if value is not None
            }
    return columns


def _solve(task: Task) -> PointResult:
    stopwatch = Stopwatch()
    problem = Problem.build(task.config)
    found = equilibrium_or_raise(problem) if task.config.equilibrium else None
    solution = found.solution if found else solve_or_raise(problem, stopwatch)
    simulation, summary = Simulation(solution, task.config.simulate), solution.summary
    moments = simulation.distribution.report
    row = {
        "status": "converged" if solution.converged else "not_converged",
        **{name: summary[name] for name in _FROM_SUMMARY if name in summary},
        **summary["findings"],
        **_moment_columns(moments.get("stationary") or moments["all_dates"]),
        **({"lifetime": moments["lifetime"]} if "lifetime" in moments else {}),
        "warnings": "; ".join(summary["warnings"] + simulation.distribution.warnings),
    }
    if found:
        status = "converged" if found.converged else "not_converged"
        own = {
            "status": status,
            "converged": found.converged,
            "warnings": "; ".join(found.warnings),
        }
        row = {"status": status, **found.unknowns, **found.defined} | row | found.defined | own
    has_arrays, has_csv = "arrays" in task.wants, "csv" in task.wants
    files = solution.files(has_arrays, has_csv)
    if has_arrays:
        files |= {**simulation.files(has_csv), "simulation.json": json_file(simulation.summary)}
    if found:
        files |= {REPORT: json_file(found.summary), **(found.files() if has_arrays else {})}
    if "curves" in task.wants:
        files[CURVES] = npz_file(curves_of(simulation))
    files["summary.json"] = json_file({**summary, "files": [*files, "summary.json"]}, indent=None)
    return PointResult(
        row, {name: as_bytes(content) for name, content in files.items()}, solution.key
    )


def perform(task: Task) -> PointResult:
    """A point that fails is recorded as such, so that the rest can go on."""
    try:
        with using_threads(task.threads):
            return _solve(task)
    except MDPError as error:
        return PointResult.failed(str(error))
    except Exception as error:
        return PointResult.failed(f"{type(error).__name__}: {error}")


def perform_remotely(version: str, task: bytes, files: Mapping[str, bytes]) -> bytes:
    """On a cluster's worker, which shares no disk with us and may have joined at any time."""
    if version != __version__:
        return pickle.dumps(
            PointResult.failed(
                f"a worker has mdpcli {__version__}, not {version}; install the same"
            )
        )
    with carrying(files):
        return pickle.dumps(perform(pickle.loads(task)))
