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
from mdpcli.modelling.primitives import taken
from mdpcli.problems.mdp import MDP
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import flat_value
from mdpcli.reading.arrays import read_npz
from mdpcli.results.manifest import require_known_format

_REQUIRED = {"config", "summary", "key", "axes", "value", "action_grid", "error_history"}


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
    later = problem.value_out(flat.value, None)[1:]
    return np.stack([function(later[date], date=date) for date in range(horizon)])


def arrays_of(problem: Problem, flat: FlatSolution) -> LazyArrays:
    space, primitives, settings = problem.stored_space, problem.primitives, problem.config.algorithm
    date, lead = (None, 1) if problem.config.model.horizon else (0, 0)
    entries: dict[str, Array | Callable[[], Array]] = {
        "axes": lambda: np.array(space.names, str),
        **{f"grid_{axis.name}": axis.values.copy for axis in space.axes},
        "action_grid": primitives.actions.values.copy,
        "value": problem.stored_value(flat.value),
    }
    if problem.is_averaged:
        return LazyArrays(entries | {"error_history": np.array(flat.error_history)})
    policy = problem.with_dead_ends(flat.policy, -1, date)

    def chosen(values: Array) -> Array:
        return space.unflatten(taken(values, policy), lead)

    entries["policy"] = lambda: space.unflatten(policy.astype(np.int64), lead)
    entries["action"] = partial(chosen, primitives.actions.values)
    entries["error_history"] = partial(np.array, flat.error_history)
    for name, values in primitives.components.items():
        # An action called `grid` must not take the place of `action_grid`.
        entries.setdefault(f"action_{name}", partial(chosen, values))
    if problem.is_continuous:
        entries["action"] = space.unflatten(flat.choice, lead)
    if problem.config.model.taste_shock:
        entries["choice_probabilities"] = space.unflatten(
            problem.with_dead_ends(flat.choice, 0, date), lead
        )
    if settings.form != "value" and flat.is_complete:
        entries[settings.form] = partial(_stored_function, problem, flat)
    if flat.iterates:
        entries["iterates"] = lambda: np.stack([problem.value_out(v) for v, _ in flat.iterates])
        policies = [problem.with_dead_ends(p, -1, 0) for _, p in flat.iterates]
        entries["iterate_policies"] = lambda: space.unflatten(
            np.stack(policies).astype(np.int64), 1
        )
    return LazyArrays(entries)


def as_flat(problem: Problem, arrays: Mapping[str, Array], error_bound: float) -> FlatSolution:
    """In the terms of the algorithms again, to go on from."""
    horizon, shocks, is_averaged = (
        problem.config.model.horizon,
        problem.space.shocks,
        "policy" not in arrays,
    )
    history, policy = arrays["error_history"].tolist(), np.zeros((horizon or 0, 0), int)
    if not horizon:
        value = flat_value(problem, arrays, 0).reshape(shocks.chain_states, -1, shocks.points)
        value = np.broadcast_to(value, (shocks.chain_states, len(shocks.draws), shocks.points))
        return FlatSolution(value.flatten(), policy, policy, "running", error_bound, history)
    if is_averaged != problem.is_averaged:
        raise InputError(
            f"was {str(is_averaged).lower()} for the dates solved; keep it so, or start afresh",
            "output.average_iid",
        )
    value, choice = np.stack([flat_value(problem, arrays, t) for t in range(horizon + 1)]), policy
    if not is_averaged:
        policy, choice = (
            problem.space.flatten(arrays[n], 1).copy() for n in ("policy", problem.choice_name)
        )
    return FlatSolution(value, policy, choice, "running", error_bound, history)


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
        grids |= set() if summary.get("averaged_over") is not None else {"policy", "action"}
        if missing := (_REQUIRED | grids) - arrays.keys() | lacking:
            raise KeyError(min(missing))
        float(summary["error_bound"] or 0)
    except (KeyError, ValueError, TypeError) as error:
        message = f"the result is damaged: {error} is missing or unreadable"
        raise InputError(message, file=str(path)) from None
    return arrays, summary
