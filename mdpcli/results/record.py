"""A solution as the arrays of `solution.npz` and a summary: fresh from a solve, or read back."""

import json
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from mdpcli.config.loading import configure
from mdpcli.config.sources import Source
from mdpcli.engine.algorithms.job import Result
from mdpcli.engine.operators.policy import Rule
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.views import Answer
from mdpcli.problems.policies import rule_from
from mdpcli.problems.problem import Problem
from mdpcli.reading.arrays import read_npz
from mdpcli.reading.documents import parse_document
from mdpcli.reading.files import open_bytes
from mdpcli.results.manifest import SOLUTION, require_known_format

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


class Record:
    """What a solution's two origins have in common."""

    arrays: Mapping[str, Array]
    converged: bool
    error_bound: float
    problem: Problem
    summary: dict[str, Any]
    key: str
    written_config: tuple[str, Mapping[str, bytes]]  # its text, and the files that it needs

    def at_date(self, name: str, date: int) -> Array:
        return self.arrays[name][date] if self.problem.config.model.horizon else self.arrays[name]

    @property
    def is_complete(self) -> bool:
        """False if backward induction was stopped before it reached date 0."""
        return self.error_bound < float("inf")

    def rule(self, date: int = 0) -> Rule:
        return rule_from(self.problem, self.at_date(self.problem.choice_name, date), date)

    def answer(self, date: int = 0) -> Answer:
        value, policy, action = (self.at_date(name, date) for name in ("value", "policy", "action"))
        mixed = "choice_probabilities" in self.arrays
        probabilities = self.at_date("choice_probabilities", date) if mixed else None
        return Answer(self.problem.blueprint, value, policy, action, probabilities, date)

    def as_result(self, problem: Problem) -> Result:
        """In the terms of the algorithms again, to go on from."""
        lead, arrays = int(bool(problem.config.model.horizon)), self.arrays
        names = "value", "policy", problem.choice_name
        value, policy, choice = (problem.space.flatten(arrays[n], lead).copy() for n in names)
        history = arrays["error_history"].tolist()
        return Result(
            problem.blueprint.sign * value, policy, choice, "running", self.error_bound, history
        )


class Stored(Record):
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        path = Path(folder).expanduser()
        self.path = (
            path if path.suffix == ".npz" and not path.is_dir() else path / SOLUTION
        ).absolute()
        if not self.path.exists():
            raise InputError(
                f"there is no {self.path.name} here; name a folder that `mdp solve` wrote",
                file=str(self.path.parent),
            )
        version = read_npz(self.path, {"format_version"}).get("format_version")
        require_known_format(None if version is None else version.tolist(), self.path)
        self.arrays = read_npz(self.path)
        try:
            grids = {f"grid_{axis}" for axis in self.arrays["axes"].tolist()}
            if missing := (_REQUIRED | grids) - self.arrays.keys():
                raise KeyError(min(missing))
            self.summary = json.loads(str(self.arrays["summary"]))
            self.converged, bound = bool(self.summary["converged"]), self.summary["error_bound"]
            self.error_bound = float("inf") if bound is None else float(bound)
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(
                f"the result is damaged: {error} is missing or unreadable", file=str(self.path)
            ) from None
        self.key = str(self.arrays["key"])

    @cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        content = parse_document(str(self.arrays["config"]), str(self.path))[0].content
        source = Source(content, self.path.parent.name, self.path, self.path.parent)
        for name, digest in self.summary.get("data_files", {}).items():
            if source.digest(Path(name)) != digest:
                message = (
                    f"this file has changed since {self.path.parent} was solved from it; "
                    "solve again"
                )
                raise InputError(message, file=name)
        return Problem.build(configure(source, [("algorithm.initial", 0)]))

    @cached_property
    def written_config(self) -> tuple[str, Mapping[str, bytes]]:  # type: ignore[override]
        files = {}
        for name in self.summary.get("inputs", ()):
            with open_bytes(self.path.with_name(name)) as stream:
                files[name] = stream.read()
        return str(self.arrays["config"]), files
