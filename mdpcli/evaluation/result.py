"""The lifetime value of a given policy, and its loss against the best."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpcli.engine.algorithms.criteria.discounted import PolicyValue
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.evaluation.policy_files import DatedPolicy, policy_of, read_policy
from mdpcli.problems.policies import policy_operator_from
from mdpcli.problems.problem import Problem
from mdpcli.reading.typed_paths import one_path
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import of_evaluation
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import dated_columns, save
from mdpcli.results.solution import Solution
from mdpcli.results.writers import csv_long, npz_file
from mdpcli.version import FORMAT_VERSION

FILES = ("evaluation.npz", "evaluation.json")


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. Arrays are shaped like a solution's `value`."""

    value: Array
    optimal_value: Array
    loss: Array
    summary: dict[str, Any]

    def _repr_html_(self) -> str:
        return cell_html(of_evaluation(self.summary))


def policy_value(problem: Problem, policy: Any) -> tuple[PolicyValue, list[str]]:
    """Flat, by date if there is a horizon; an undated policy is then followed at every date."""
    warnings: list[str] = []
    if isinstance(policy, Solution):
        policy = policy_of(policy, problem)
    elif isinstance(policy, str | os.PathLike):
        policy, warnings = read_policy(problem, one_path(policy))
    horizon, shocks = problem.config.model.horizon, problem.space.shocks
    if not isinstance(policy, DatedPolicy):
        shape, axes = np.shape(policy), len(problem.space.axes)
        if horizon and len(shape) > axes and shape[1 : axes + 1] == problem.space.shape:
            policy = DatedPolicy(shape[0], policy.__getitem__)
    if isinstance(policy, DatedPolicy) and policy.dates != horizon:
        raise InputError(f"it has {policy.dates} dates, but the horizon is {horizon}", "policy")
    if not horizon:
        return problem.policy_value(policy_operator_from(problem, policy)), warnings
    value, values = np.asarray(problem.given_values()), []
    for date in reversed(range(-1, horizon)):
        values.append(shocks.mean_over_draws(value) if problem.is_averaged else value)
        if date >= 0:
            chosen = policy.at(date) if isinstance(policy, DatedPolicy) else policy
            T_sigma = problem.valued(policy_operator_from(problem, chosen, date), date)
            value = T_sigma.value(problem.equation.T.continuation(value))
    return PolicyValue(np.array(values[::-1])), warnings


def compare_with(best: Solution, given: PolicyValue, warnings: list[str]) -> Evaluation:
    """For the average reward, the loss is that in the gain."""
    flat = given.value
    problem, space = best.problem, best.problem.stored_space
    value, optimal, first = problem.stored_value(flat), best.value, 0 if flat.ndim > 1 else ...
    living = np.isfinite(optimal)
    if not living[first].any():
        raise InputError(
            "every mean over the IID shocks takes in a dead end, so none can be compared; "
            "set this to false",
            "output.average_iid",
        )
    loss = np.maximum(
        0, problem.primitives.sign * (np.where(living, optimal, 0) - np.where(living, value, 0))
    )
    gains = {}
    if given.gain is not None:
        gain, best_gain = problem.stored_value(given.gain), best.summary["gain"]
        loss = np.maximum(0, problem.primitives.sign * np.where(living, best_gain - gain, 0))
        gains = {"gain": float(gain[living].mean()), "optimal_gain": best_gain}
        if np.ptp(gain[living]) > 1e-8 * np.abs(gain[living]).max() + best.error_bound:
            warnings = [*warnings, "this policy's gain differs between states; `gain` is the mean"]
    at_start, noticeable = (
        space.flatten(loss[first]),
        2 * best.error_bound + 1e-12 * np.abs(optimal[living]).max(),
    )
    summary = {
        **{name: best.summary[name] for name in ("model", "states", "converged", "error_bound")},
        "max_loss": float(at_start.max()),
        "max_loss_at": space.describe(int(at_start.argmax())),
        "mean_loss": float(loss[first][living[first]].mean()),
        "is_optimal": bool(loss.max() <= noticeable) and best.converged,
        "mean_value": float(value[first][living[first]].mean()),
        **gains,
        "warnings": [*warnings, *best.summary["warnings"]],
        "format_version": FORMAT_VERSION,
    }
    return Evaluation(value, optimal, loss, summary)


def _chart(evaluation: Evaluation, problem: Problem) -> Chart:
    space = problem.stored_space
    along = problem.config.model.main_axis(space)

    def line(array: Array, label: str) -> Line:
        first = array[0] if problem.config.model.horizon else array
        return Line(
            space[along].values,
            plots.section(space, first, along),
            label,
            plots.style_for(space[along]),
        )

    values = [line(evaluation.optimal_value, "best policy"), line(evaluation.value, "given policy")]
    loss = evaluation.loss * (not evaluation.summary["is_optimal"])  # which leaves only rounding
    held, x_label = plots.held_fixed(space, along), plots.words(along)
    panels = [
        Panel(
            x_label, problem.config.model.value_noun(problem.primitives.sign), values, title=held
        ),
        Panel(x_label, "loss", [line(loss, "")], title=held),
    ]
    return Chart("evaluation", "The given policy against the best", panels)


def save_evaluation(
    evaluation: Evaluation, best: Solution, folder: Folder, plots: str, csv: bool
) -> dict[str, Any]:
    problem, horizon = best.problem, best.problem.config.model.horizon
    arrays = {name: getattr(evaluation, name) for name in ("value", "optimal_value", "loss")}
    files = {"evaluation.npz": npz_file({**arrays, "format_version": FORMAT_VERSION})}
    if csv:
        files["evaluation.csv"] = csv_long(
            dated_columns(best.problem, horizon and horizon + 1) | arrays
        )
    report = "evaluation.json", {**evaluation.summary, "config": best.written_config[0]}
    key, inputs = (
        key_for(problem.config.model_key, evaluation.value.tobytes()),
        problem.config.files,
    )
    return save(
        folder,
        "evaluate",
        key,
        report,
        files,
        lambda: [_chart(evaluation, problem)] if problem.stored_space.axes else [],
        plots,
        problem.config.output.labels,
        keep=inputs,
    )
