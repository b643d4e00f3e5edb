"""The arrays of `solution.npz`: made from an algorithm's flat solution, or read back."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.views import SolutionView
from mdpcli.problems.mdp import MDP
from mdpcli.problems.problem import Problem
from mdpcli.reading.arrays import read_npz
from mdpcli.results.manifest import require_known_format

_REQUIRED = {
    *("config", "summary", "key", "axes"),
    *("value", "policy", "action", "action_grid", "error_history"),
}


class LazyArrays(Mapping[str, Array]):
    """Entries that are functions are worked out when first asked for."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Array:
        if callable(entry := self._entries[name]):
            entry = self._entries[name] = entry()
        array: Array = entry
        return array

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def _stored_function(problem: Problem, flat: FlatSolution) -> Array:
    function = getattr(MDP(problem), problem.config.algorithm.form)
    if not (horizon := problem.config.model.horizon):
        return np.asarray(function(problem.value_out(flat.value)))
    later = [problem.value_out(value) for value in flat.value[1:]]
    return np.stack([function(later[date], date=date) for date in range(horizon)])


def arrays_of(problem: Problem, flat: FlatSolution) -> LazyArrays:
    space, primitives, settings = problem.space, problem.primitives, problem.config.algorithm
    lead = int(bool(problem.config.model.horizon))

    def taken(values: Array) -> Array:
        return space.unflatten(values[flat.policy], lead)

    entries: dict[str, Array | Callable[[], Array]] = {
        "axes": lambda: np.array(space.names),
        **{f"grid_{axis.name}": axis.values.copy for axis in space.axes},
        "action_grid": primitives.actions.values.copy,
        "value": problem.value_out(flat.value, lead),
        "policy": lambda: space.unflatten(flat.policy.astype(np.int64), lead),
        "action": partial(taken, primitives.actions.values),
        "error_history": partial(np.array, flat.error_history),
    }
    for name, values in primitives.components.items():
        # An action called `grid` must not take the place of `action_grid`.
        entries.setdefault(f"action_{name}", partial(taken, values))
    if problem.is_continuous:
        entries["action"] = space.unflatten(flat.choice, lead)
    if problem.config.model.taste_shock:
        entries["choice_probabilities"] = space.unflatten(flat.choice, lead)
    if settings.form != "value" and flat.error_bound < np.inf:
        entries[settings.form] = partial(_stored_function, problem, flat)
    if flat.iterates:
        iterates, policies = [v for v, _ in flat.iterates], [p for _, p in flat.iterates]
        entries["iterates"] = lambda: problem.value_out(np.stack(iterates), 1)
        entries["iterate_policies"] = lambda: space.unflatten(
            np.stack(policies).astype(np.int64), 1
        )
    return LazyArrays(entries)


def as_flat(problem: Problem, arrays: Mapping[str, Array], error_bound: float) -> FlatSolution:
    """In the terms of the algorithms again, to go on from."""
    lead, names = int(bool(problem.config.model.horizon)), ("value", "policy", problem.choice_name)
    value, policy, choice = (problem.space.flatten(arrays[name], lead).copy() for name in names)
    value, history = problem.primitives.sign * value, arrays["error_history"].tolist()
    return FlatSolution(value, policy, choice, "running", error_bound, history)


def view_of(problem: Problem, arrays: Mapping[str, Array], date: int = 0) -> SolutionView:
    at = date if problem.config.model.horizon else ...
    value, policy, action = (arrays[name][at] for name in ("value", "policy", "action"))
    mixed = arrays["choice_probabilities"][at] if "choice_probabilities" in arrays else None
    return SolutionView(problem.primitives, value, policy, action, mixed, date)


def read_solution(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and the summary. A migration from an older format belongs here."""
    if not path.exists():
        message = f"there is no {path.name} here; name a folder that `mdp solve` wrote"
        raise InputError(message, file=str(path.parent))
    version = read_npz(path, {"format_version"}).get("format_version")
    require_known_format(None if version is None else version.tolist(), path)
    arrays = read_npz(path)
    try:
        grids = {f"grid_{axis}" for axis in arrays["axes"].tolist()}
        summary = json.loads(str(arrays["summary"]))
        lacking = {"converged", "error_bound"} - set(summary)
        if missing := (_REQUIRED | grids) - arrays.keys() | lacking:
            raise KeyError(min(missing))
        float(summary["error_bound"] or 0)
    except (KeyError, ValueError, TypeError) as error:
        message = f"the result is damaged: {error} is missing or unreadable"
        raise InputError(message, file=str(path)) from None
    return arrays, summary
