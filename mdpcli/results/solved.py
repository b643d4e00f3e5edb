"""A result fresh from an algorithm, put in users' terms as each part is asked for."""

import platform
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np

from mdpcli.engine.algorithms.job import Result
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import Findings
from mdpcli.problems.mdp import MDP
from mdpcli.problems.problem import Problem
from mdpcli.results.record import LazyArrays, Record
from mdpcli.version import FORMAT_VERSION, __version__

_VERSIONS = {
    "mdpcli": __version__,
    "python": platform.python_version(),
    "numpy": np.__version__,
    "numba": numba.__version__,
}


def _stored_function(problem: Problem, result: Result) -> Array:
    function = getattr(MDP(problem), problem.config.algorithm.form)
    if not (horizon := problem.config.model.horizon):
        return np.asarray(function(problem.value_out(result.value)))
    later = [problem.value_out(value) for value in result.value[1:]]
    return np.stack([function(later[date], date=date) for date in range(horizon)])


def _arrays(problem: Problem, result: Result) -> LazyArrays:
    space, blueprint, settings = problem.space, problem.blueprint, problem.config.algorithm
    lead = int(bool(problem.config.model.horizon))

    def taken(values: Array) -> Array:
        return space.unflatten(values[result.policy], lead)

    entries: dict[str, Array | Callable[[], Array]] = {
        "axes": lambda: np.array(space.names),
        **{f"grid_{axis.name}": axis.values.copy for axis in space.axes},
        "action_grid": blueprint.actions.values.copy,
        "value": problem.value_out(result.value, lead),
        "policy": lambda: space.unflatten(result.policy.astype(np.int64), lead),
        "action": partial(taken, blueprint.actions.values),
        "error_history": partial(np.array, result.error_history),
    }
    for name, values in blueprint.components.items():
        # An action called `grid` must not take the place of `action_grid`.
        entries.setdefault(f"action_{name}", partial(taken, values))
    if problem.is_continuous:
        entries["action"] = space.unflatten(result.choice, lead)
    if problem.config.model.taste_shock:
        entries["choice_probabilities"] = space.unflatten(result.choice, lead)
    if settings.form != "value" and result.error_bound < np.inf:
        entries[settings.form] = partial(_stored_function, problem, result)
    if result.iterates:
        iterates, policies = [v for v, _ in result.iterates], [p for _, p in result.iterates]
        entries["iterates"] = lambda: problem.value_out(np.stack(iterates), 1)
        entries["iterate_policies"] = lambda: space.unflatten(
            np.stack(policies).astype(np.int64), 1
        )
    return LazyArrays(entries)


def _shortfall(problem: Problem, result: Result) -> list[str]:
    settings, steps = problem.config.algorithm, len(result.error_history)
    reached = f"the error bound is {result.error_bound:.3g}, against a `tol` of {settings.tol:g}"
    if result.error_bound <= settings.tol and settings.name not in ("vfi", "opi"):
        reached = (
            f"the error bound of {result.error_bound:.3g} is met, but the policy was still changing"
        )
    if result.error_bound == np.inf:
        reached = "the earlier dates are not solved yet"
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
    return [] if result.status == "converged" else [reasons.get(result.status, unfinished)]


class Solved(Record):
    def __init__(
        self,
        problem: Problem,
        result: Result,
        seconds: Mapping[str, float],
        resumed_from: int | None = None,
    ) -> None:
        self.problem, self.arrays = problem, _arrays(problem, result)
        self.converged, self.error_bound = result.status == "converged", result.error_bound
        self.status = result.status
        self._result, self._seconds, self._resumed_from = result, seconds, resumed_from

    def __reduce__(self) -> tuple[Any, ...]:
        return Solved, (self.problem, self._result, self._seconds, self._resumed_from)

    @property
    def key(self) -> str:  # type: ignore[override]
        return self.problem.config.key

    @cached_property
    def written_config(self) -> tuple[str, Mapping[str, bytes]]:  # type: ignore[override]
        return self.problem.config.written()

    @cached_property
    def summary(self) -> dict[str, Any]:  # type: ignore[override]
        problem, result, config = self.problem, self._result, self.problem.config
        model, settings = config.model, config.algorithm
        (chains, warnings), (figures, sentences) = problem.diagnosis, Findings({}, [])
        cautions: dict[str, str] = {}
        if self.is_complete:
            figures, sentences = model.findings(self.answer())
            for date in range(model.horizon or 1):
                cautions = {**problem.blueprint.cautions(self.answer(date)), **cautions}
        summary = {
            "model": model.name,
            "algorithm": "backward_induction" if model.horizon else settings.name,
            "converged": self.converged,
            "status": result.status,
            "iterations": len(result.error_history),
            "policy_steps": result.policy_steps,
            "error_bound": result.error_bound,
            "tol": settings.tol,
            "states": problem.space.size,
            "axes": dict(zip(problem.space.names, problem.space.shape, strict=True)),
            "actions": problem.operator.actions,
            "horizon": model.horizon,
            "structure": problem.operator.method,
            "seconds": dict(self._seconds),
            "findings": figures,
            "answer": sentences,
            "chains": chains,
            "warnings": [*warnings, *cautions.values(), *_shortfall(problem, result)],
            "format_version": FORMAT_VERSION,
            "versions": dict(_VERSIONS),
        }
        optional = {
            "resumed_from": self._resumed_from,
            "data_files": {str(path): config.source.digest(path) for path in config.model_files},
            "inputs": list(self.written_config[1]),
        }
        return summary | {name: value for name, value in optional.items() if value}
