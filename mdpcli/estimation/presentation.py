"""Estimates as a paper prints them, and figures of the fit."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.decisions import action_axes
from mdpcli.estimation.fitting import Fitting
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.tables import figure, table

_MOST_PANELS, _MOST_BINS = 6, 15
_Z = 1.959964  # for a 95% interval
_TEX = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "]": "{]}"}

Row = Mapping[str, Any]


def rows_of(names: Sequence[str], estimates: Array, errors: Sequence[float | None]) -> list[Row]:
    return [
        {"unknown": name, "estimate": x, "standard_error": se}
        | {"low_95": se and x - _Z * se, "high_95": se and x + _Z * se}
        for name, x, se in zip(names, estimates.tolist(), errors, strict=True)
    ]


def _printed(row: Row) -> list[str]:
    """The name; and the estimate, its error and its interval, to the error's fourth digit."""
    name, se = (
        row["unknown"].removeprefix("model.").removeprefix("parameters."),
        row["standard_error"],
    )
    if not se:
        return [name, figure(row["estimate"], 6), "", ""]
    places = max(0, 3 - math.floor(math.log10(se)))
    x, low, high = (f"{row[key]:.{places}f}" for key in ("estimate", "low_95", "high_95"))
    return [name, x, f"{se:.{places}f}", f"{low} to {high}"]


def _footer(summary: Row) -> list[tuple[str, str]]:
    names = {"log_likelihood": "Log-likelihood", "objective": "Objective"}
    lines = [(text, figure(summary[key])) for key, text in names.items() if key in summary]
    count = summary["observations"]
    return [*lines, ("Observations", f"{count:,}")] if count else lines


def _note(summary: Row) -> str:
    kinds = {
        "outer_product": "from the outer product of the scores",
        "hessian": "from the Hessian",
        "clustered": "clustered by id",
        "bootstrap": "from a bootstrap by id",
        "moments": "from those of the moments",
    }
    kind = summary["standard_errors_by"]
    note = f"Standard errors, {kinds[kind]}, in parentheses." if kind else ""
    return f"{note} The optimiser did not converge.".strip() if not summary["converged"] else note


def markdown(rows: Sequence[Row], summary: Row) -> bytes:
    cells = [(f"`{name}`", x, se and f"({se})") for name, x, se, _ in map(_printed, rows)]
    lines = [
        ("", "Estimate", ""),
        (":--", "--:", ":--"),
        *cells,
        *((*x, "") for x in _footer(summary)),
    ]
    return (
        "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{_note(summary)}\n"
    ).encode()


def latex(rows: Sequence[Row], summary: Row) -> bytes:
    """It needs no package."""

    def escaped(text: str) -> str:
        return re.sub(r"[\\^~\[\]_&%$#{}]", lambda found: _TEX.get(found[0], "\\" + found[0]), text)

    lines = [r"\begin{tabular}{lc}", r"\hline", r" & Estimate \\", r"\hline"]
    for name, x, se, _ in map(_printed, rows):
        lines += [rf"{escaped(name)} & ${x}$ \\", *[rf" & $({se})$ \\"] * bool(se)]
    lines += [
        r"\hline",
        *(rf"{text} & ${x.replace(',', '{,}')}$ \\" for text, x in _footer(summary)),
    ]
    note = [rf"\multicolumn{{2}}{{l}}{{\footnotesize {_note(summary)}}}"] * bool(_note(summary))
    return "\n".join([*lines, r"\hline", *note, r"\end{tabular}", ""]).encode()


def sentences(summary: Row) -> list[str]:
    count = summary["observations"]
    data = f" from {count:,} observations" if count else ""
    if "log_likelihood" in summary:
        told = [f"The log-likelihood{data} is {figure(summary['log_likelihood'])}."]
    else:
        told = [
            f"The sum of squared gaps in the moments{data} is {round(summary['objective'], 8):.4g}."
        ]
    if (starts := summary["starts"]) > 1:
        told.append(f"{summary['starts_agreeing']} of {starts} starts reached these estimates.")
    return told


def tables(rows: Sequence[Row], summary: Row) -> list[dict[str, Any]]:
    width = 4 if any(row["standard_error"] for row in rows) else 2
    headings = ["", "estimate", "standard error", "95% interval"][:width]
    fit = [
        [
            text,
            figure(m["target"], 6),
            figure(m["model"], 6),
            figure(m["se"], 3),
            f"{round(m['gap'], 3) + 0.0:.3f}",
        ]
        for text, m in summary.get("moments", {}).items()
    ]
    gap = "gap / se" if summary["standard_errors_by"] else "relative gap"
    return [
        *table("Estimates", headings, [_printed(row)[:width] for row in rows]),
        *table("Moments", ["", "target", "model", "se", gap], fit),
    ]


def _binned(x: Array, weights: Array) -> tuple[Array, Array]:
    """Each one's bin, and where to draw each bin. Many numbers go in bins of like width."""
    values, which = np.unique(x, return_inverse=True)
    if len(values) <= _MOST_BINS or x.dtype.kind == "U":
        return which, values
    which = np.unique(
        np.digitize(x, np.linspace(x.min(), x.max(), _MOST_BINS + 1)[1:-1]), return_inverse=True
    )[1]
    return which, np.bincount(which, x * weights) / np.bincount(which, weights)


def _choice_panels(fitting: Fitting, likelihood: Likelihood) -> list[Panel]:
    problem, taken = fitting.solution.problem, likelihood.observed_shares()
    rows = taken.sum(axis=1)
    predicted = rows[:, None] * np.exp(likelihood.solved(fitting.fit.x).chances.choices)
    shown = {}
    for axis in action_axes(problem):
        chosen, name = (
            problem.primitives.components.get(axis.name, axis.values),
            plots.words(axis.name),
        )
        if axis.is_numeric and len(axis.values) > 3:
            shown[f"mean {name}"] = 1.0 * chosen
            continue
        for k in range(len(axis.values) == 2, len(axis.values)):
            shown[f"share with {name} {axis.label(k)}"] = 1.0 * (chosen == axis.values[k])
    along = problem.config.model.main_axis(problem.space)
    across = {plots.words(along): problem.space.values_along(along)[likelihood.states]}
    across |= {"date": likelihood.dates} if problem.config.model.horizon else {}
    panels = []
    for x_label, x in across.items():
        which, places = _binned(x, rows)
        for label, weights in list(shown.items())[: _MOST_PANELS // len(across)]:
            data, model = (
                np.bincount(which, t @ weights) / np.bincount(which, rows)
                for t in (taken, predicted)
            )
            lines = [Line(places, model, "model", "points" if x.dtype.kind == "U" else "line")]
            panels.append(Panel(x_label, label, [*lines, Line(places, data, "data", "points")]))
    return panels


def _moment_panels(matching: Matching, x: Array) -> list[Panel]:
    sides, found = (
        np.array(["target", "model"]),
        zip(matching.targets.values, matching.moments(x), strict=True),
    )
    return [
        Panel("", "", [Line(sides, np.array(pair), style="bars")], title=text)
        for text, pair in zip(matching.formulas.texts, found, strict=True)
    ]


def charts(fitting: Fitting) -> list[Chart]:
    if isinstance(objective := fitting.objective, Likelihood):
        title, panels = "Choices in the data and in the model", _choice_panels(fitting, objective)
    else:
        title, panels = "Moments and their targets", _moment_panels(objective, fitting.fit.x)
    return plots.pages("fit", title, panels)
