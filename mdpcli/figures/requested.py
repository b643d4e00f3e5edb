"""The figures that a user asks for, in `output.figures` or through `plot`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpcli.config.figure_settings import FigureSettings
from mdpcli.config.loading import section_from
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.views import SimulationView
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import own_series
from mdpcli.problems.stored_values import view_of
from mdpcli.reading.numbers import to_finite
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Panel
from mdpcli.reporting.labels import relabelled
from mdpcli.reporting.series_panels import series_picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DATE = "date"
MOST_DATES = 200


def _axes(problem: Problem) -> dict[str, Axis]:
    horizon = problem.config.model.horizon
    dates = [Axis(DATE, np.arange(horizon))] if horizon else []
    return {axis.name: axis for axis in (*problem.space.axes, *dates)}


def series_names(problem: Problem, of: str) -> list[str]:
    primitives = problem.primitives
    actions = list(primitives.components or dict.fromkeys([primitives.actions.name, "action"]))
    others = ["value"] if of == "solution" else [*problem.space.names, "reward"]
    return [*actions, *own_series(problem), *others]


def _index(axis: Axis, given: str) -> int:
    if not axis.is_numeric:
        if given not in (labels := axis.values.tolist()):
            raise ValueError(
                f"{quoted(given)} is not one of its labels; {suggest(given, labels[:1000])}"
            )
        return int(labels.index(given))
    return axis.nearest(to_finite(given))


def mistakes_in(problem: Problem, figure: FigureSettings, prefix: str = "") -> Iterator[Mistake]:
    axes, known = _axes(problem), series_names(problem, figure.of)
    if figure.of == "profile" and DATE not in axes:
        yield Mistake("a profile by date needs a `horizon`; try `path`", f"{prefix}of")
    for name in (name for name in figure.series if name not in known):
        message = f"{quoted(name)} is not a series of a {figure.of}; {suggest(name, known)}"
        yield Mistake(message, f"{prefix}series")
    named = {"x": figure.x, "y": figure.y, "by": figure.by} | {f"at.{k}": k for k in figure.at}
    for key, axis in named.items():
        if axis and axis not in axes:
            remedy = "it needs a `horizon`" if axis == DATE else suggest(axis, axes)
            yield Mistake(f"{quoted(axis)} is not an axis; {remedy}", prefix + key)
    for name in (name for name in figure.at if name in axes):
        try:
            for given in figure.at[name]:
                _index(axes[name], given)
        except ValueError as error:
            yield Mistake(str(error), f"{prefix}at.{name}")
    taken = {*figure.at, figure.y, figure.by}
    if figure.of == "solution" and not figure.x and not axes.keys() - taken:
        yield Mistake(
            "no axis is left to run across; free one, for `x`", prefix.rstrip(".") or None
        )


def check_figures(problem: Problem) -> None:
    """Before the work, so that a typo costs no solve."""
    figures = problem.config.output.figures.items()
    if found := [m for k, f in figures for m in mistakes_in(problem, f, f"output.figures.{k}.")]:
        raise InputError(problem.config.source.located(found))


def figure_warnings(problem: Problem) -> list[str]:
    """No errors, so that a config still runs with a smaller grid or a shorter horizon."""
    found, axes = _label_typos(problem), _axes(problem) if problem.config.output.figures else {}
    for key, figure in problem.config.output.figures.items():
        for axis in (axes[name] for name in figure.at if name in axes and axes[name].is_numeric):
            low, high = axis.values.min(), axis.values.max()
            for given in figure.at[axis.name]:
                with suppress(ValueError):  # which is for `check_figures` to report
                    if abs(to_finite(given) - (low + high) / 2) > 0.51 * (high - low):
                        found.append(
                            f"output.figures.{key}: {axis.name} {given} is outside its range, so "
                            f"it is drawn at {plots.point(axis, _index(axis, given))}"
                        )
    return found


def _label_typos(problem: Problem) -> list[str]:
    """Only for likely typos: other commands print names, such as a sweep's keys, unknown here."""
    if not (labels := problem.config.output.labels):
        return []
    model, primitives = problem.config.model, problem.primitives
    known = {*series_names(problem, "path"), "value", DATE, "period", "cost"}
    known |= {*vars(model), *getattr(model, "parameters", ())}
    for values in (
        *problem.space.mesh().values(),
        primitives.actions.values,
        *primitives.components.values(),
    ):
        known |= set(values.flat[:1000].tolist() if values.dtype.kind == "U" else ())
    return [
        f"output.labels: nothing is called {quoted(name)}; did you mean `{near[0]}`?"
        for name in labels
        if name not in known and (near := get_close_matches(name, sorted(known), 1, 0.75))
    ]


def solution_panels(
    problem: Problem,
    arrays: Mapping[str, Array],
    figure: FigureSettings,
    most_dates: int = MOST_DATES,
) -> list[Panel]:
    axes, by = _axes(problem), figure.lines_by
    picked = {
        name: sorted({_index(axes[name], text) for text in held})
        for name, held in figure.at.items()
    }
    free = [name for name in axes if name not in (*picked, figure.y, by)]
    main = problem.config.model.main_axis(problem.space)
    x = figure.x or (main if main in free else free[0])
    if is_dated := DATE in (x, figure.y, by):
        count = len(axes[DATE].values)
        spaced = np.linspace(0, count - 1, min(count, 5 if by == DATE else most_dates))
        picked.setdefault(DATE, np.unique(spaced.round().astype(int)).tolist())
    dates = picked.setdefault(DATE, [0]) if DATE in axes else [0]
    first = view_of(problem, arrays, dates[0])
    if is_dated:  # every state at every date would not fit, so the other axes are held now
        others = (axis for axis in axes.values() if axis.name not in (x, figure.y, by))
        picked = {axis.name: [plots.held_at(axis, first.held)] for axis in others} | picked
    places = {name: np.array(picked.get(name, range(len(a.values)))) for name, a in axes.items()}
    space = Space(*(replace(axis, values=axis.values[places[name]]) for name, axis in axes.items()))
    indices = np.ix_(*(places[name] for name in problem.space.names))
    found: dict[str, list[Array]] = {name: [] for name in figure.series}
    for date in dates:
        view = first if date == dates[0] else view_of(problem, arrays, date)
        for name, values in found.items():
            values.append(view.shown(name, indices))
    held = {name: index for name, index in first.held.items() if name not in picked}
    pinned = [
        f"{plots.words(name)} {plots.point(axis, picked[name][0])}"
        for name, axis in axes.items()
        if len(picked.get(name, ())) == 1 < len(axis.values)
    ]
    options = {"x": figure.x or (x if is_dated else None), "y": figure.y, "by": by}
    panels = []
    for name, values in found.items():
        array = np.stack(values, -1) if DATE in axes else values[0]
        levels = len(picked.get(by or "", range(3)))
        panel = series_picture(first, name, space, array, held, levels=levels, **options)
        where = ", ".join(filter(None, [panel.title.removeprefix("at "), *pinned]))
        panels.append(replace(panel, title=where and f"at {where}"))
    return panels


def _title(problem: Problem, figure: FigureSettings) -> str:
    labels = problem.config.output.labels
    return figure.title or ", ".join(labels.get(name, plots.words(name)) for name in figure.series)


def solution_chart(
    problem: Problem, arrays: Mapping[str, Array], name: str, figure: FigureSettings
) -> Chart:
    return Chart(name, _title(problem, figure), solution_panels(problem, arrays, figure))


def simulation_chart(
    problem: Problem, view: SimulationView, name: str, figure: FigureSettings
) -> Chart:
    keys = {k: k if k in view.path else "action" for k in figure.series}
    if figure.of == "profile":
        panels = [
            simulation_plots.profile_panel(view.primitives.noun_for(k), view.by_date[k])
            for k in keys.values()
        ]
        return Chart(name, _title(problem, figure), panels)
    return replace(
        simulation_plots.path_chart(view, *keys.values()), name=name, title=_title(problem, figure)
    )


def asked_for(
    problem: Problem, name: str | Sequence[str], charts: Sequence[Chart], given: Mapping[str, Any]
) -> FigureSettings:
    """From the arguments of `plot`, where they name none of these figures."""
    figure = section_from(FigureSettings, "", {"series": name, **given})
    known = [*(chart.name for chart in charts), *series_names(problem, figure.of)]
    if isinstance(name, str) and charts and name not in known:
        raise InputError(
            f"{quoted(name)} is no figure or series; {suggest(name, dict.fromkeys(known))}"
        )
    if found := list(mistakes_in(problem, figure)):
        raise InputError(found)
    return figure


def drawn(chart: Chart, problem: Problem) -> "Figure":
    from mdpcli.reporting.drawing import figure_of, font_warnings

    chart = relabelled(chart, problem.config.output.labels)
    for message in font_warnings([chart]):
        warnings.warn(message, stacklevel=2)
    return figure_of(chart)


def with_own(charts: Sequence[Chart], own: Sequence[Chart]) -> list[Chart]:
    """A user's figure takes the place of ours of the same name."""
    return list({chart.name: chart for chart in (*charts, *own)}.values())
