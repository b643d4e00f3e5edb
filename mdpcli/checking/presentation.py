"""What a study found, in words, tables and figures."""

from typing import Any

import numpy as np

from mdpcli.checking.euler_errors import EulerErrors
from mdpcli.checking.study import Study, Variant
from mdpcli.engine.markov.space import Axis
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.tables import figure, table

ESTIMATE = (
    "This is an estimate, and not a bound: it compares finite models with each other, and results "
    "can seem to settle before they have."
)
_MOST_ROWS = 6  # for each cause
_MOST_PANELS = 6


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"{len(value)} values"
    return "none" if value is None else value if isinstance(value, str) else figure(value, 4)


def _round(setting: float) -> float:
    return setting if isinstance(setting, int) else float(f"{setting:.7g}")


def together(study: Study, blamed: list[dict[str, Any]]) -> dict[str, Any]:
    """All that there is to write. Where several causes add points to one axis, they compound."""
    found: dict[str, Any] = {}
    for key, x in (pair for cause in blamed for pair in cause["write"].items()):
        is_again = key in found and key in study.points
        found[key] = (
            1 + round((found[key] - 1) * (x - 1) / (study.points[key] - 1)) if is_again else x
        )
    return found


def _percent(share: float) -> str:
    return f"{share:.1%}" if share < np.inf else "changes"


def _leading(study: Study, moves: dict[str, float]) -> list[str]:
    """Prices first. The action's and the reward's moments mostly repeat the state's."""
    prices, base = study.written.prices, study.levels[0].results
    states = [x for n, x in base.items() if isinstance(x, float) and not n.startswith("action_")]

    def is_repeat(name: str) -> bool:
        is_own = name.startswith("action_") and isinstance(base.get(name), float)
        return is_own and bool(np.isclose(states, base[name], 1e-9, 0).any())

    return sorted(
        [name for name in moves if not is_repeat(name)] or moves,
        key=lambda n: (
            n not in prices,
            n.startswith(("action_", "reward_")) or n.endswith("_median"),
        ),
    )


def causes(study: Study) -> list[dict[str, Any]]:
    """Each setting that moves some result, with those results and what to write instead."""
    finest, found = study.levels[-1], []
    if moves := study.moved(finest):
        blamed = {setting for name in moves for setting in study.grids_to_blame(name)}
        changes = [change for change in study.enough.changes if change.setting in blamed]
        found.append((changes, finest, moves))
    found += [(list(v.changes), v, study.moved(v)) for v in study.others if study.moved(v)]
    return [
        {
            "settings": [change.setting for change in changes],
            "change": changes[0].words,
            "write": {key: _round(x) for change in changes for key, x in change.keys.items()},
            "results": {name: variant.results.get(name) for name in _leading(study, moves)},
            "moves": moves,
        }
        for changes, variant, moves in found
    ]


def sentences(study: Study, blamed: list[dict[str, Any]]) -> list[str]:
    base, told, tol = study.levels[0].results, [], f"{100 * study.tol:g}%"
    for cause in blamed:
        (name, value), *others = cause["results"].items()
        more = f", and {len(others)} other result{'s' * (len(others) > 1)} by over {tol}" * bool(
            others
        )
        written = ", ".join(f"{key}: {x}" for key, x in cause["write"].items())
        settings = " and ".join(setting.removeprefix("model.") for setting in cause["settings"])
        told.append(
            f"{cause['change'].capitalize()} for {settings} moves {name} from {_shown(base[name])} "
            f"to {_shown(value)}{more}. Write {written}."
        )
    if len(whole := together(study, blamed)) < sum(len(cause["write"]) for cause in blamed):
        told.append(f"For all these, write {', '.join(f'{k}: {x}' for k, x in whole.items())}.")
    if (
        any(cause["change"] == "a finer grid" for cause in blamed)
        and getattr(study.config.model, "choice", "") == "grid"
    ):
        told.append("`choice: continuous` usually needs far fewer points.")
    if blamed and blamed[-1]["change"] != "a finer grid":
        told.append("Then check again: each range and chain was tried only one step further.")
    if study.has_grids and len(study.levels) == 1:
        told.append("No finer grid could be tried; a warning says why.")
    elif not study.is_settled:
        told.append("The results had not settled on the finest grids tried, and may move more.")
    if len(study.levels) + len(study.others) > 1 and not blamed:
        told.append(f"No result moved by more than {tol} under any change that was tried.")
    if not (told or study.left_out or study.doubts):
        told.append("There is nothing to refine: only whole numbers, labels and given values.")
    return told + study.doubts


def euler_sentence(found: dict[str, Any]) -> str:
    if found["mean"] is None or found["max"] is None:
        return "Nobody is off the constraint in the long run, so there is no mean Euler error."
    return (
        f"Euler errors average {found['mean']:.2g} of consumption among the "
        f"{found['share_unconstrained']:.0%} off the constraint, and reach {found['max']:.2g}."
    )


def _tried(study: Study, variant: Variant) -> list[str]:
    keys = (
        f"{k.removeprefix('model.')} {_round(x):g}"
        for c in variant.changes
        for k, x in c.keys.items()
    )
    largest = max(study.moved(variant, everything=True).values(), default=0.0)
    return [", ".join(keys), f"{variant.states:,}", _percent(largest)]


def tables(study: Study, blamed: list[dict[str, Any]]) -> list[dict[str, Any]]:
    base, found = study.levels[0].results, []
    for cause in blamed:
        rows = [
            [name, _shown(base[name]), _shown(value), _percent(cause["moves"][name])]
            for name, value in list(cause["results"].items())[:_MOST_ROWS]
        ]
        settings = " and ".join(setting.removeprefix("model.") for setting in cause["settings"])
        found += table(
            f"With {cause['change']} for {settings}", ["", "as written", "then", "move"], rows
        )
    tried = [_tried(study, variant) for variant in (*study.levels[1:], *study.alone, *study.others)]
    return found + table("What was tried", ["", "states", "largest move"], tried)


def convergence_charts(study: Study) -> list[Chart]:
    levels = study.levels
    if len(levels) < 2:
        return []
    moves = {n: x for n, x in study.moved(levels[-1], everything=True).items() if x > 1e-9}
    times, panels = 2.0 ** np.arange(len(levels)), []
    for name in _leading(study, moves):
        if all(isinstance(level.results.get(name), int | float) for level in levels):
            line = Line(
                times, np.array([level.results[name] for level in levels], float), style="dotted"
            )
            panels.append(Panel("times as fine as written", plots.words(name), [line], log_x=True))
    return plots.pages("check", "Results on finer grids", panels[:_MOST_PANELS])


def euler_chart(euler: EulerErrors, asset: Axis) -> Chart:
    count, logs = len(asset.values), np.log10(euler.errors)
    mass, largest = np.bincount(euler.points, euler.weights, count), np.full(count, -np.inf)
    np.maximum.at(largest, euler.points, logs)
    with np.errstate(invalid="ignore"):
        mean = np.bincount(euler.points, euler.weights * logs, count) / mass
    lines = [Line(asset.values, largest, "largest, over all shocks")]
    lines += [Line(asset.values, mean, "mean, by the distribution")] * bool(mass.any())
    panel = Panel(plots.words(asset.name), "log10 of the relative error", lines)
    return Chart("euler", "Euler errors, off the constraint", [panel])
