"""What a study found, in sentences, tables and figures.

- A *study* solves a model again under better approximations. A *move* is the relative change that
  this makes in a result.
- A *variant* is the model with some changes made, and a *level* is a variant with all its grids
  finer. The first of a study's `levels` is the model as written.
- A *cause* is a change that moved some results by more than the study's `tol`. Its *subjects* are
  the keys of what is to blame, and its *settings* are the keys and values to write.
- A cause has a *widening* if it is a limit that the agents run into: the cap on a state, or an end
  of an action's grid. The widening is *settled* if moving the limit further stopped mattering.
- A study's *doubts* are sentences on the grids and shocks that it left alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpcli.checking.causes import Cause, combined_settings, most_informative_first, rounded
from mdpcli.checking.changes import Kind
from mdpcli.checking.euler_errors import EulerErrors, EulerSummary
from mdpcli.checking.parts import Settings
from mdpcli.checking.study import Study, Variant
from mdpcli.engine.markov.space import Axis
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import paginate
from mdpcli.reporting.tables import format_number, table

CAVEAT = (
    "This is an estimate, and not a bound: it compares finite models with each other, and results "
    "can seem to settle before they have."
)
# The most results in the table of one cause, to keep it short. `check.json` has every result.
_MAX_ROWS_PER_CAUSE = 6
# The most results that are drawn against the fineness of the grids.
_MAX_PANELS = 6
# A smaller move than this is rounding error, and is not drawn.
_MIN_DRAWN_MOVE = 1e-9


def _format_result(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return f"{len(value)} values"
    return format_number(value, digits=4)


def _format_move(move: float) -> str:
    return f"{move:.1%}" if math.isfinite(move) else "changes"


def _format_settings(settings: Settings) -> str:
    return ", ".join(f"{key}: {value}" for key, value in settings.items())


def _format_subjects(cause: Cause) -> str:
    return " and ".join(key.removeprefix("model.") for key in cause.subjects)


def sentences(study: Study, causes: Sequence[Cause]) -> list[str]:
    """Return the sentences that give the answer."""
    answer = [_describe_cause(study, cause) for cause in causes]
    answer += _further_advice(study, causes)
    if study.has_grids and len(study.levels) == 1:
        answer.append("No finer grid could be tried; a warning says why.")
    elif not study.grids_are_settled:
        answer.append("The results had not settled on the finest grids tried, and may move more.")
    if study.variants and not causes:
        answer.append(
            f"No result moved by more than {100 * study.tol:g}% under any change that was tried."
        )
    if not (answer or study.left_out or study.doubts):
        answer.append("There is nothing to refine: only whole numbers, labels and given values.")
    return answer + study.doubts


def _describe_cause(study: Study, cause: Cause) -> str:
    """Say what a cause moves, and what to write."""
    name, *other_names = cause.results  # the most informative result comes first
    before = _format_result(study.base.results[name])
    after = _format_result(cause.results[name])
    may_move_further = cause.widening is not None and not cause.widening.is_settled
    preposition = "towards" if may_move_further else "to"
    effect = f"moves {_noun_for(study, name)} from {before} {preposition} {after}"
    if other_names:
        results = "result" if len(other_names) == 1 else "results"
        effect += f", and {len(other_names)} other {results} by over {100 * study.tol:g}%"
    # A kind is a phrase, such as "a finer grid".
    finding = f"{cause.kind.capitalize()} for {_format_subjects(cause)} {effect}."
    settings = _format_settings(cause.settings)

    if cause.widening is None:
        return f"{finding} Write {settings}."
    advice = f"Unless that is a real limit, write {settings}."
    if may_move_further:
        advice += " It still binds there."
    if cause.widening.action is None:  # the limit is the cap on a state
        return f"{finding} {advice}"
    end = "top" if cause.kind == Kind.HIGHER_TOP else "bottom"
    return f"The {end} of the grid of {cause.widening.action} binds. {finding} {advice}"


def _noun_for(study: Study, name: str) -> str:
    """Return a result's name, with its meaning if that is not evident."""
    if name != "gain":
        return name
    objective = "reward" if study.problem.primitives.sign > 0 else "cost"
    return f"the average {objective} (gain)"


def _further_advice(study: Study, causes: Sequence[Cause]) -> list[str]:
    advice = []
    combined = combined_settings(study, causes)
    some_key_repeats = len(combined) < sum(len(cause.settings) for cause in causes)
    if some_key_repeats:
        advice.append(f"For all these, write {_format_settings(combined)}.")
    kinds = {cause.kind for cause in causes if cause.widening is None}
    if Kind.FINER_GRID in kinds and getattr(study.config.model, "choice", "") == "grid":
        advice.append("`choice: continuous` usually needs far fewer points.")
    blames_a_range_or_shock = any(kind != Kind.FINER_GRID for kind in kinds)
    if blames_a_range_or_shock:
        advice.append("Then check again: each range and chain was tried only one step further.")
    elif any(cause.widening for cause in causes):
        advice.append("Then check again: other limits may bind once this one has moved.")
    return advice


def euler_sentence(errors: EulerSummary) -> str:
    """Return the sentence on the Euler errors."""
    if errors.mean is None or errors.max is None:
        return "Nobody is off the constraint in the long run, so there is no mean Euler error."
    return (
        f"Euler errors average {errors.mean:.2g} of consumption among the "
        f"{errors.share_unconstrained:.0%} off the constraint, and reach {errors.max:.2g}."
    )


def tables(study: Study, causes: Sequence[Cause]) -> list[dict[str, Any]]:
    """Return a table for each cause, and then one of all that was tried."""
    all_tables = []
    for cause in causes:
        rows = []
        most_informative = list(cause.results)[:_MAX_ROWS_PER_CAUSE]
        for name in most_informative:
            before = _format_result(study.base.results[name])
            after = _format_result(cause.results[name])
            rows.append([name, before, after, _format_move(cause.moves[name])])
        title = f"With {cause.kind} for {_format_subjects(cause)}"
        all_tables += table(title, ["", "as written", "then", "move"], rows)
    tried = [_row_for_variant(study, variant) for variant in study.variants]
    return all_tables + table("What was tried", ["", "states", "largest move"], tried)


def _row_for_variant(study: Study, variant: Variant) -> list[str]:
    settings = []
    for key, value in rounded(variant.settings).items():
        text = f"{value:g}" if isinstance(value, int | float) else value
        settings.append(f"{key.removeprefix('model.')} {text}")
    largest_move = max(study.all_moves(variant).values(), default=0.0)
    return [", ".join(settings), f"{variant.state_count:,}", _format_move(largest_move)]


def convergence_charts(study: Study) -> list[Chart]:
    """Draw the results that move most, against the fineness of the grids."""
    if len(study.levels) < 2:
        return []
    moves = study.all_moves(study.levels[-1])
    visible_moves = {name: move for name, move in moves.items() if move > _MIN_DRAWN_MOVE}
    fineness = 2.0 ** np.arange(len(study.levels))  # each level is twice as fine as the last
    panels = []
    for name in most_informative_first(study, visible_moves):
        values = [level.results.get(name) for level in study.levels]
        if all(isinstance(value, int | float) for value in values):
            line = Line(fineness, np.array(values, float), style="dotted")
            panels.append(
                Panel("times as fine as written", name_in_words(name), [line], log_x=True)
            )
    return paginate("check", "Results on finer grids", panels[:_MAX_PANELS])


def euler_chart(euler: EulerErrors, asset: Axis) -> Chart:
    """Draw the largest and the mean logarithm of the Euler error at each point of the grid."""
    point_count = len(asset.values)
    log_errors = np.log10(euler.errors)
    # `euler.points` holds the index on the asset's grid of each error. Many errors share a point.
    largest = np.full(point_count, -np.inf)
    np.maximum.at(largest, euler.points, log_errors)
    lines = [Line(asset.values, largest, "largest, over all shocks")]

    mass = np.bincount(euler.points, weights=euler.weights, minlength=point_count)
    if mass.any():
        with np.errstate(invalid="ignore"):  # a point without mass gets NaN, and is not drawn
            weighted_errors = euler.weights * log_errors
            mean = np.bincount(euler.points, weights=weighted_errors, minlength=point_count) / mass
        lines.append(Line(asset.values, mean, "mean, by the distribution"))
    panel = Panel(name_in_words(asset.name), "log10 of the relative error", lines)
    return Chart("euler", "Euler errors, off the constraint", [panel])
