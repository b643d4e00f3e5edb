"""Making `summary.json`: what was solved, how the solve went, and what the model finds in it.

docs/results.md lists the keys. `flat` is the algorithm's own result, and `arrays` is the same
solution shaped by the model's axes. The *gain* is the long-run mean reward, under that criterion.
The *solver revision* is a number that rises whenever a correction to mdp changes results.
"""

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
from mdpcli.version import FORMAT_VERSION, OLDEST_REVISION, SOLVER_REVISION, __version__

# A converged result whose bound is over this many times `tol` must say why. It is a rule of thumb.
_MAX_UNEXPLAINED_BOUND = 10

_VERSIONS = {
    "mdpcli": __version__,
    "python": platform.python_version(),
    "numpy": np.__version__,
    "numba": numba.__version__,
}


class Timing(NamedTuple):
    """What a summary says of the run that made a solution."""

    seconds: Mapping[str, float]  # the time taken, under the keys "solve" and "compile"
    resumed_from: int | None  # the greedy steps before this run, if it was resumed


def solver_revision_in(record: Mapping[str, Any]) -> int:
    """Return the solver revision that a stored record states, or the oldest if it states none."""
    revision = record.get("solver_revision")
    return revision if isinstance(revision, int) else OLDEST_REVISION


def summarise(
    problem: Problem, flat: FlatSolution, timing: Timing, arrays: Mapping[str, Array]
) -> dict[str, Any]:
    """Return the summary of a fresh solution."""
    model = problem.config.model
    settings = problem.config.algorithm
    chains, model_warnings = problem.diagnosis  # `chains` reports on each discretised shock
    findings = _findings(problem, flat, arrays)
    is_egm = settings.name == "egm"  # whose `tol` is for the policy, and not for the bound

    summary: dict[str, Any] = {
        "model": model.name,
        "algorithm": _algorithm_used(problem),
        "converged": flat.status == "converged",
        "status": flat.status,
        "iterations": len(flat.error_history),
        "policy_steps": flat.policy_steps,
        "error_bound": flat.error_bound,
    }
    if flat.expectation_residual is not None:
        summary["expectation_residual"] = flat.expectation_residual
    answer = findings.sentences
    if flat.gain is not None:
        sign = problem.primitives.sign  # -1 if users see costs
        gain = sign * flat.gain + 0.0  # adding 0.0 turns -0.0 into 0.0
        summary["gain"] = gain
        answer = [_describe_gain(problem, gain), *answer]

    warnings = list(model_warnings)
    assumption = problem.primitives.assumption()
    if assumption is not None:
        summary["assumes_concavity"] = True
        warnings.append(assumption)
    if flat.is_complete:  # it is, unless backward induction stopped before date 0
        warnings += _policy_warnings(problem, arrays)
    if flat.status != "converged":
        warnings.append(_explain_non_convergence(problem, flat))
    elif flat.error_bound > _MAX_UNEXPLAINED_BOUND * settings.tol and not is_egm:
        warnings.append(_explain_loose_bound(problem, flat))
    warnings += figure_warnings(problem)

    summary |= {
        "tol": settings.tol,
        "states": problem.space.size,
        "axes": dict(zip(problem.space.names, problem.space.shape, strict=True)),
        "actions": problem.operator.actions,  # their number
        "horizon": model.horizon,
        "structure": problem.equation.T.method,  # what the Bellman operator T exploits
        "seconds": dict(timing.seconds),
        "findings": findings.figures,
        "answer": answer,
        "chains": chains,
        "warnings": warnings,
        "format_version": FORMAT_VERSION,
        "solver_revision": SOLVER_REVISION,
        "versions": dict(_VERSIONS),
    }
    return summary | _optional_entries(problem, timing)


def _algorithm_used(problem: Problem) -> str:
    name = problem.config.algorithm.name
    if problem.config.model.horizon and name != "egm":
        return "backward_induction"
    return "markov_equilibrium" if problem.deciding_expectations else name


def _findings(problem: Problem, flat: FlatSolution, arrays: Mapping[str, Array]) -> Findings:
    """Return the model's key numbers and sentences about date 0, if that date is solved."""
    if not flat.is_complete:
        return Findings(figures={}, sentences=[])
    # Cap the bound at `tol`. A value within the bound of zero is printed as zero, so the huge bound
    # of an unfinished solve would hide real values.
    error_bound = min(flat.error_bound, problem.config.algorithm.tol)
    view = replace(view_of(problem, arrays), error_bound=error_bound)
    return problem.config.model.findings(view)


def _describe_gain(problem: Problem, gain: float) -> str:
    noun = "reward" if problem.primitives.sign > 0 else "cost"
    return (
        f"The long-run average {noun} is {gain:.7g} a period. "
        "Values are relative to the first state."
    )


def _policy_warnings(problem: Problem, arrays: Mapping[str, Array]) -> list[str]:
    """Return the model's warnings about the policy. Each topic gets only its earliest warning."""

    def flat_policy_at(date: int) -> Array:
        return problem.space.flatten(view_of(problem, arrays, date).actions)

    by_topic: dict[str, str] = {}
    for date in range(problem.config.model.horizon or 1):
        at_this_date = problem.primitives.policy_warnings(date, partial(flat_policy_at, date))
        by_topic = {**at_this_date, **by_topic}  # an earlier date's warning wins
    return list(by_topic.values())


def _explain_loose_bound(problem: Problem, flat: FlatSolution) -> str:
    """Return the warning for a solve that has converged, although its bound is far above `tol`."""
    if problem.config.model.horizon:
        reason = (
            "backward induction errs only by rounding, which is large where some values are huge "
            "or discounts above 1 compound. Most values may be far more exact. Rescale the "
            "rewards, or trim the grid where values are extreme"
        )
    else:
        reason = "`stop: change` limits the last change and not the error; use `stop: bound`"
    tol = problem.config.algorithm.tol
    return f"the error bound is {flat.error_bound:.3g}, against a `tol` of {tol:g}: {reason}"


def _explain_non_convergence(problem: Problem, flat: FlatSolution) -> str:
    """Say why a solve stopped short, how far it got, and how to go on."""
    steps = len(flat.error_history)
    progress = _describe_progress(problem, flat)
    if flat.status == "max_iter":
        return (
            f"not converged after `max_iter` = {steps:,} greedy steps: {progress}; "
            "raise `max_iter`, or go on with `mdp solve --resume`"
        )
    if flat.status == "cycling":
        remedy = "add a small `taste_shock`, such as 0.001, so that choices change smoothly"
        if problem.config.model.taste_scale:
            remedy = "raise `taste_shock`, so that choices change more smoothly"
        return (
            f"not converged: the expectations cycle, and after {steps:,} steps {progress}. The "
            f"last step is kept, but it is not an equilibrium; {remedy}"
        )
    if flat.status == "rounding":
        return (
            f"not converged: {progress}, and rounding keeps it from falling, as the values are too "
            "far apart or beta too near 1; raise `tol`, or trim the grid where values are extreme"
        )
    return f"stopped after {steps:,} greedy steps: {progress}; go on with `mdp solve --resume`"


def _describe_progress(problem: Problem, flat: FlatSolution) -> str:
    settings = problem.config.algorithm
    if not flat.is_complete:
        return "the earlier dates are not solved yet"
    if flat.error_bound == np.inf:
        return "no error bound has been verified"
    residual = flat.expectation_residual
    if residual is not None and (problem.deciding_expectations or residual > settings.tol):
        return (
            f"the error bound is {flat.error_bound:.3g} and the expectations' residual is "
            f"{residual:.3g}, against a `tol` of {settings.tol:g}"
        )
    if settings.name == "egm":
        return "the policy was still changing"
    waits_for_stable_policy = settings.name not in ("vfi", "opi")
    if flat.error_bound <= settings.tol and waits_for_stable_policy:
        return (
            f"the error bound of {flat.error_bound:.3g} is met, but the policy was still changing"
        )
    return f"the error bound is {flat.error_bound:.3g}, against a `tol` of {settings.tol:g}"


def _optional_entries(problem: Problem, timing: Timing) -> dict[str, Any]:
    """Return the entries that a summary has only where they apply."""
    config = problem.config
    entries: dict[str, Any] = {}
    if problem.primitives.continuous_components:
        entries["continuous_actions"] = list(problem.primitives.continuous_components)
    if problem.is_averaged:
        iid_shocks = [axis.name for axis in problem.space.axes if axis.probs is not None]
        entries["averaged_over"] = iid_shocks
    dead_ends = problem.dead_end_mask(date=0)
    if dead_ends is not None:
        entries["dead_ends"] = int(dead_ends.sum())
    if config.output.first_date:
        entries["first_date"] = config.output.first_date
    if timing.resumed_from:
        entries["resumed_from"] = timing.resumed_from
    if config.model_files:
        digests = {str(path): config.source.digest(path) for path in config.model_files}
        entries["data_files"] = digests
    if config.written.input_files:
        entries["inputs"] = list(config.written.input_files)
    return entries
