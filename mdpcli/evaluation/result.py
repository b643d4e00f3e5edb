"""The public class `Evaluation`, which compares a policy's value with the best, and its files.

The loss at a state is how much worse the policy does than the best one, and is never negative.
Under the average reward it is the shortfall in the gain, which is the long-run mean reward. A dead
end, a state with no feasible plan, has an infinite value and no loss. Every other state is *alive*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpcli.engine.algorithms.criteria.discounted import PolicyValue
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.evaluation.presentation import evaluation_chart
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import array_at_date
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import of_evaluation
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import dated_columns, save
from mdpcli.results.solution import Solution
from mdpcli.results.writers import csv_long, npz_file
from mdpcli.version import FORMAT_VERSION

FILES = ("evaluation.npz", "evaluation.json")

# A loss below this share of the largest absolute value counts as rounding. It is a rule of thumb.
_VALUE_ROUNDING = 1e-12
# Gains that differ by less than this share of the largest absolute gain count as equal. This rule
# of thumb is wider than that for values, because a policy's gain is found by iterating.
_GAIN_ROUNDING = 1e-8


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. The arrays are shaped like a solution's `value`."""

    value: Array  # of following the given policy
    optimal_value: Array
    loss: Array
    summary: dict[str, Any]  # the content of `evaluation.json`

    def _repr_html_(self) -> str:
        return cell_html(of_evaluation(self.summary))


def compare_with(best: Solution, followed: PolicyValue, warnings: list[str]) -> Evaluation:
    """Compare the best solution with the value of the policy that was `followed`.

    `followed` has the engine's arrays, with one axis of states. `warnings` come from reading that
    policy, and go into the summary.
    """
    problem = best.problem
    sign = problem.primitives.sign  # -1 if the values are costs
    value = problem.stored_value(followed.value)
    is_alive = np.isfinite(best.value)
    # Under `average_iid` the values are means over the IID shocks, and one dead end among the draws
    # makes a mean infinite. Only in that way can all the values be infinite.
    if not array_at_date(problem, is_alive, date=0).any():
        raise InputError(
            "every mean over the IID shocks takes in a dead end, so none can be compared; "
            "set this to false",
            "output.average_iid",
        )

    gains = {}
    if followed.gain is None:  # the criterion is not the average reward
        shortfall = np.where(is_alive, best.value, 0) - np.where(is_alive, value, 0)
    else:
        gain = problem.stored_value(followed.gain)
        shortfall = np.where(is_alive, best.summary["gain"] - gain, 0)
        gains = {"gain": float(gain[is_alive].mean()), "optimal_gain": best.summary["gain"]}
        if _differs_between_states(gain[is_alive], best.error_bound):
            warnings = [*warnings, "this policy's gain differs between states; `gain` is the mean"]
    loss = np.maximum(0, sign * shortfall)

    summary = {
        **_summarise_loss(best, value, loss),
        **gains,
        "warnings": [*warnings, *best.summary["warnings"]],
        "format_version": FORMAT_VERSION,
    }
    return Evaluation(value, best.value, loss, summary)


def _differs_between_states(gain: Array, error_bound: float) -> bool:
    spread = gain.max() - gain.min()
    rounding = _GAIN_ROUNDING * np.abs(gain).max()
    return bool(spread > rounding + error_bound)


def _summarise_loss(best: Solution, value: Array, loss: Array) -> dict[str, Any]:
    """Return the largest and the mean loss at date 0, and whether it is negligible at all dates."""
    problem = best.problem
    space = problem.stored_space
    is_alive = np.isfinite(best.value)
    rounding = _VALUE_ROUNDING * np.abs(best.value[is_alive]).max()
    # Each of the two values may be off by the error bound.
    is_loss_negligible = bool(loss.max() <= 2 * best.error_bound + rounding)

    def mean_at_start(array: Array) -> float:
        is_alive_at_start = array_at_date(problem, is_alive, date=0)
        at_start = array_at_date(problem, array, date=0)
        return float(at_start[is_alive_at_start].mean())

    flat_loss_at_start = space.flatten(array_at_date(problem, loss, date=0))
    return {
        "model": best.summary["model"],
        "states": best.summary["states"],
        "converged": best.summary["converged"],
        "error_bound": best.summary["error_bound"],
        "max_loss": float(flat_loss_at_start.max()),
        "max_loss_at": space.describe(int(flat_loss_at_start.argmax())),
        "mean_loss": mean_at_start(loss),
        "is_optimal": is_loss_negligible and best.converged,
        "mean_value": mean_at_start(value),
    }


def save_evaluation(
    evaluation: Evaluation, best: Solution, folder: Folder, plots: str, csv: bool
) -> dict[str, Any]:
    """Write an evaluation's files, and return the content of `evaluation.json`."""
    problem = best.problem
    config = problem.config
    arrays = {
        "value": evaluation.value,
        "optimal_value": evaluation.optimal_value,
        "loss": evaluation.loss,
    }
    files = {"evaluation.npz": npz_file({**arrays, "format_version": FORMAT_VERSION})}
    if csv:
        date_count = config.model.horizon + 1 if config.model.horizon else None
        files["evaluation.csv"] = csv_long(dated_columns(problem, date_count) | arrays)
    return save(
        folder,
        command="evaluate",
        key=key_for(config.model_key, evaluation.value.tobytes()),
        report=("evaluation.json", {**evaluation.summary, "config": best.config_text}),
        files=files,
        charts=lambda: _charts(evaluation, problem),
        plots=plots,
        labels=config.output.labels,
        keep=config.files,
    )


def _charts(evaluation: Evaluation, problem: Problem) -> list[Chart]:
    if not problem.stored_space.axes:  # all axes were IID shocks, and have been averaged over
        return []
    loss = evaluation.loss
    if evaluation.summary["is_optimal"]:
        # The loss is only numerical error, which a chart would magnify.
        loss = np.zeros_like(loss)
    return [evaluation_chart(problem, evaluation.value, evaluation.optimal_value, loss)]
