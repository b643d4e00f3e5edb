"""What `summary.json` says of a solution."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np

from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.runtime import Array
from mdpcli.figures.requested import figure_warnings
from mdpcli.modelling.views import Findings
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.version import FORMAT_VERSION, __version__

_VERSIONS = {
    "mdpcli": __version__,
    "python": platform.python_version(),
    "numpy": np.__version__,
    "numba": numba.__version__,
}


class Timing(NamedTuple):
    seconds: Mapping[str, float]
    resumed_from: int | None  # the greedy steps before this run


def _shortfall(problem: Problem, flat: FlatSolution) -> list[str]:
    settings, steps = problem.config.algorithm, len(flat.error_history)
    reached = f"the error bound is {flat.error_bound:.3g}, against a `tol` of {settings.tol:g}"
    if flat.error_bound <= settings.tol and settings.name not in ("vfi", "opi"):
        reached = (
            f"the error bound of {flat.error_bound:.3g} is met, but the policy was still changing"
        )
    if flat.error_bound == np.inf:
        reached = "the earlier dates are not solved yet"
        reached = "no error bound has been verified" if flat.is_complete else reached
    reasons = {
        "max_iter": (
            f"not converged after `max_iter` = {steps:,} greedy steps: {reached}; "
            "raise `max_iter`, or go on with `mdp solve --resume`"
        ),
        "rounding": (
            f"not converged: {reached}, and rounding keeps it from falling, "
            "as the values are too far "
            "apart or beta too near 1; raise `tol`, or trim the grid where values are extreme"
        ),
    }
    unfinished = f"stopped after {steps:,} greedy steps: {reached}; go on with `mdp solve --resume`"
    return [] if flat.status == "converged" else [reasons.get(flat.status, unfinished)]


def summarise(
    problem: Problem, flat: FlatSolution, timing: Timing, arrays: Mapping[str, Array]
) -> dict[str, Any]:
    def policy_at(date: int) -> Array:
        return problem.space.flatten(view_of(problem, arrays, date).policy)

    config = problem.config
    model, settings = config.model, config.algorithm
    (chains, warnings), (figures, sentences) = problem.diagnosis, Findings({}, [])
    cautions: dict[str, str] = {}
    if flat.is_complete:
        figures, sentences = model.findings(
            replace(view_of(problem, arrays), error_bound=min(flat.error_bound, settings.tol))
        )
        for date in range(model.horizon or 1):
            cautions = {**problem.primitives.cautions(date, partial(policy_at, date)), **cautions}
    gain = {} if flat.gain is None else {"gain": problem.primitives.sign * flat.gain + 0.0}
    if gain:
        noun = "reward" if problem.primitives.sign > 0 else "cost"
        told = f"The long-run average {noun} is {gain['gain']:.7g} a period."
        sentences = [f"{told} Values are relative to the first state.", *sentences]
    summary = {
        "model": model.name,
        "algorithm": "backward_induction" if model.horizon else settings.name,
        "converged": flat.status == "converged",
        "status": flat.status,
        "iterations": len(flat.error_history),
        "policy_steps": flat.policy_steps,
        "error_bound": flat.error_bound,
        **gain,
        "tol": settings.tol,
        "states": problem.space.size,
        "axes": dict(zip(problem.space.names, problem.space.shape, strict=True)),
        "actions": problem.operator.actions,
        "horizon": model.horizon,
        "structure": problem.equation.T.method,
        "seconds": dict(timing.seconds),
        "findings": figures,
        "answer": sentences,
        "chains": chains,
        "warnings": [
            *warnings,
            *cautions.values(),
            *_shortfall(problem, flat),
            *figure_warnings(problem),
        ],
        "format_version": FORMAT_VERSION,
        "versions": dict(_VERSIONS),
    }
    optional = {
        "resumed_from": timing.resumed_from,
        "data_files": {str(path): config.source.digest(path) for path in config.model_files},
        "inputs": list(config.written[1]),
    }
    if problem.is_averaged:
        summary["averaged_over"] = [
            axis.name for axis in problem.space.axes if axis.probs is not None
        ]
    if (dead := problem.dead(0)) is not None:
        summary["dead_ends"] = int(dead.sum())
    return summary | {name: value for name, value in optional.items() if value}
