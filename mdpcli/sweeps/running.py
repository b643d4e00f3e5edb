"""A whole sweep: validate every point, solve those that are missing, and gather the table."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mdpcli.config.loading import configure
from mdpcli.config.outline import Overrides, outline_of
from mdpcli.config.sources import Source, Target, read_source
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.equilibria.result import economy_of
from mdpcli.errors import InputError
from mdpcli.parallel.pool import Crew
from mdpcli.problems.problem import Problem
from mdpcli.problems.variations import look_up
from mdpcli.reading.arrays import read_npz
from mdpcli.reporting.charts import Chart
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import save
from mdpcli.results.writers import as_bytes, csv_records
from mdpcli.sweeps import presentation
from mdpcli.sweeps.points import Point, points_of
from mdpcli.sweeps.store import POINTS, folder_of, store, stored_row
from mdpcli.sweeps.work import CURVES, PointTask

FILES = ("sweep.csv", "sweep.json")

Row = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    points: list[Point]
    model_key: str  # of the config that is varied
    crew: Crew


@dataclass(frozen=True)
class Storage:
    """Where results go, and which."""

    folder: Folder
    arrays: bool
    plots: str
    csv: bool

    @property
    def wants(self) -> frozenset[str]:
        chosen = {"arrays": self.arrays, "curves": self.plots != "none", "csv": self.csv}
        return frozenset(name for name, is_wanted in chosen.items() if is_wanted)


def _base_key(source: Source, points: list[Point]) -> str:
    try:
        return configure(source).model_key
    except InputError:  # a config may be whole only with the varied keys
        return points[0].config.model_key


def _check_equilibrium(point: Point) -> None:
    system = economy_of(Problem.build(point.config)).system
    for key in point.values:
        with suppress(InputError):  # a key that holds no number
            if look_up(point.config, key)[0] in system.inputs:
                break
    else:
        return
    raise InputError(f"`{key}` cannot be varied, as `equilibrium` sets it", "sweep")


def plan_sweep(target: Target, vary: Mapping[str, Any], overrides: Overrides, crew: Crew) -> Plan:
    source, mistakes = read_source(target)
    source = replace(source, content=outline_of(source, overrides))
    points = points_of(source, vary, mistakes, run_here=not crew.scheduler)
    if points[0].config.equilibrium:
        _check_equilibrium(points[0])
    return Plan(points, _base_key(source, points), crew)


def solve_points(
    plan: Plan,
    storage: Storage | None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    notify: Callable[[str], None] = lambda message: None,
) -> tuple[list[Row], int]:
    """The table, and how many of its points were solved now."""
    points, wants = plan.points, storage.wants if storage else frozenset()
    tasks = [PointTask(point.config, wants, threads=plan.crew.threads) for point in points]
    rows: list[Row | None] = [None] * len(points)
    with ExitStack() as stack:
        if storage:
            storage.folder.check(FILES)
            shelf = Folder(storage.folder.path / POINTS)
            shelf.check(())
            stack.enter_context(shelf.locked())
            present = {path.name for path in shelf.path.iterdir()}
            rows = [
                stored_row(storage.folder.path, p, t) if p.name in present else None
                for p, t in zip(points, tasks, strict=True)
            ]
        missing = [index for index, row in enumerate(rows) if row is None]
        todo = [tasks[index] for index in missing]
        progress(0, len(todo))
        stack.enter_context(using_threads(plan.crew.threads))
        finished = plan.crew.run(todo, notify)
        for count, (place, done) in enumerate(stack.enter_context(closing(finished)), 1):
            index = missing[place]
            if storage and done.files:
                store(storage.folder.path, points[index], tasks[index], done)
            rows[index] = done.row
            progress(count, len(todo))
    return [{**point.values, **(row or {})} for point, row in zip(points, rows, strict=True)], len(
        todo
    )


def _charts(plan: Plan, rows: list[Row], root: Path) -> list[Chart]:
    solved = [point for point, row in zip(plan.points, rows, strict=True) if row["converged"]]
    if not solved:
        return []
    curves = {
        point.label: read_npz(folder_of(root, point) / CURVES)
        for point in presentation.spaced(solved)
    }
    return presentation.overlay_charts(curves) + presentation.moment_charts(
        rows, list(plan.points[0].values)
    )


def _remarks(points: Iterable[Point], rows: Iterable[Row]) -> list[str]:
    """Each distinct error or warning once, with the first point that had it."""
    found: dict[str, list[Point]] = {}
    for point, row in zip(points, rows, strict=True):
        if text := (f"failed: {row['error']}" if row.get("error") else row.get("warnings")):
            found.setdefault(text, []).append(point)
    return [
        f"at {at[0].label}{f' and {len(at) - 1:,} more' if len(at) > 1 else ''}: {text}"
        for text, at in found.items()
    ]


def save_sweep(plan: Plan, rows: list[Row], solved_now: int, storage: Storage) -> dict[str, Any]:
    statuses = [row["status"] for row in rows]
    summary = {
        "model": plan.points[0].config.model.name,
        "varied": list(plan.points[0].values),
        "points": len(rows),
        "solved": solved_now,
        "reused": len(rows) - solved_now,
        "failed": statuses.count("failed"),
        "not_converged": statuses.count("not_converged"),
        "warnings": _remarks(plan.points, rows),
    }
    table = [
        row | {"folder": None if row.get("error") else f"{POINTS}/{point.name}"}
        for point, row in zip(plan.points, rows, strict=True)
    ]
    files, inputs = {"sweep.csv": as_bytes(csv_records(table))}, plan.points[0].config.files
    report = "sweep.json", summary
    return save(
        storage.folder,
        "sweep",
        key_for(plan.model_key, files["sweep.csv"]),
        report,
        files,
        lambda: _charts(plan, rows, storage.folder.path),
        storage.plots,
        plan.points[0].config.output.labels,
        keep=inputs,
    )
