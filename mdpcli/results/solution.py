"""A solution, whether fresh from an algorithm or read from a folder."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpcli.config.loading import section_from, stored_config
from mdpcli.config.settings import OutputSettings
from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.figures.standard import plotted, solution_charts
from mdpcli.problems.mdp import MDP
from mdpcli.problems.policies import policy_operator_from
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import continuation_of
from mdpcli.reading.files import read_bytes
from mdpcli.reading.typed_paths import one_path
from mdpcli.reporting import summaries
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.page import cell_html
from mdpcli.results import frames
from mdpcli.results.contents import arrays_of, read_solution
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import CORE_FILES, SOLUTION
from mdpcli.results.saving import save, solution_csv
from mdpcli.results.summary import Timing, summarise
from mdpcli.results.writers import Content, npz_file, strict_json
from mdpcli.version import FORMAT_VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure_format(plots: str | None) -> str:
    return section_from(OutputSettings, "output", {"plots": plots}).plots


class Solution:
    """What `solve` and `load` return.

    Arrays are shaped by the `axes`, after an axis of dates if the model has a horizon.
    `solution[name]` gives any array of `solution.npz`, such as `iterates` or `action_hours`.
    """

    def __init__(self, arrays: Mapping[str, Array], converged: bool, error_bound: float) -> None:
        self.arrays, self.converged = arrays, converged
        self.error_bound = error_bound  # never below the largest error in `value`, or the gain's
        self._run: tuple[Problem, FlatSolution, Timing] | None = None
        self._path = Path()

    @classmethod
    def of(cls, problem: Problem, flat: FlatSolution, timing: Timing) -> "Solution":
        solution = cls(arrays_of(problem, flat), flat.status == "converged", flat.error_bound)
        solution.problem, solution._run = problem, (problem, flat, timing)
        return solution

    def __reduce__(self) -> Any:
        return (Solution.of, self._run) if self._run else (object.__new__, (Solution,), vars(self))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Solution {self.value.shape}: {state}, error bound {self.error_bound:.2g}>"

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            why = ", as `output.average_iid` leaves out the policy" * ("policy" not in self)
            raise KeyError(f"no array `{name}`; there are {', '.join(self.arrays)}{why}")
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    @property
    def value(self) -> Array:
        return self["value"]

    @property
    def policy(self) -> Array:
        """Indices into `action_grid`."""
        return self["policy"]

    @property
    def action(self) -> Array:
        return self["action"]

    @property
    def action_grid(self) -> Array:
        return self["action_grid"]

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self["axes"].tolist())

    @property
    def grids(self) -> dict[str, Array]:
        return {name: self[f"grid_{name}"] for name in self.axes}

    @property
    def choice_probabilities(self) -> Array | None:
        return self.arrays.get("choice_probabilities")

    @property
    def expected_value(self) -> Array | None:
        return self.arrays.get("expected_value")

    @property
    def q_factor(self) -> Array | None:
        return self.arrays.get("q_factor")

    @property
    def error_history(self) -> Array:
        return self["error_history"]

    @property
    def iterations(self) -> int:
        """Greedy steps."""
        return len(self.error_history)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        assert self._run
        return summarise(*self._run, self.arrays)

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def mdp(self) -> MDP:
        return MDP(self.problem)

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder, with figures if `plots` is "png", "pdf" or "svg"."""
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def plot(self, name: str | Sequence[str] = "policy", **keys: Any) -> "Figure":
        """A matplotlib figure: one that `save` would write, or else of the series named.

        `keys` are those of `output.figures`: `x`, `y`, `by`, `at` and `title`.
        """
        if not self.is_complete:
            raise InputError("this solve was stopped before it reached date 0; finish it first")
        return plotted(self.problem, self.arrays, self.converged, name, keys)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each state, and date, in the order of `value.ravel()`."""
        return frames.to_pandas(*frames.labelled(self.problem, self.arrays))

    def to_xarray(self) -> Any:
        """A Dataset on the axes, with the variables that `to_pandas` has as columns."""
        return frames.solution_dataset(self.problem, self.arrays)

    def _repr_html_(self) -> str:
        told = summaries.of_solution(self.summary) | {"config": self.config_text}
        try:
            return cell_html(told, self.charts(), self.problem.config.output.labels)
        except InputError as error:  # a stored result outlives its data files
            return cell_html(told | {"notes": [f"The figures could not be drawn: {error}"]})

    # The rest serves mdpcli itself, and is not public.

    @property
    def config_text(self) -> str:
        return self.problem.config.written[0] if self._run else str(self["config"])

    @property
    def _style(self) -> dict[str, Any]:
        """For `summary.json`: the user's part in the figures, which is no part of the key."""
        output = self.problem.config.output.model_dump(include={"labels", "figures"})
        return {"drawn_with": output} if any(output.values()) else {}

    def is_drawn_in(self, folder: Folder, plots: str) -> bool:
        """Whether the folder has its figures, as they are now asked for."""
        if not folder.holds(self.key, self.converged, [f"value.{plots}", "summary.json"]):
            return False
        try:
            written = json.loads(read_bytes(folder.path / "summary.json"))
            return bool(written.get("drawn_with") == self._style.get("drawn_with"))
        except (ValueError, AttributeError):
            return False

    def charts(self) -> list[Chart]:
        return (
            solution_charts(self.problem, self.arrays, self.converged) if self.is_complete else []
        )

    @cached_property
    def problem(self) -> Problem:
        text, files = str(self["config"]), self.summary.get("data_files", {})
        return Problem.build(stored_config(text, self._path, files))

    @property
    def key(self) -> str:
        return self.problem.config.key if self._run else str(self["key"])

    @property
    def is_complete(self) -> bool:
        """False if backward induction was stopped before it reached date 0."""
        return self.error_bound < math.inf or self.value.ndim == len(self.axes)

    @property
    def was_interrupted(self) -> bool:
        return bool(self._run and self._run[1].status == "interrupted")

    @property
    def flat_value(self) -> Array:
        """Of a fresh solution, in the operator's terms."""
        assert self._run
        return self._run[1].value

    def choice_at(self, date: int, states: Array) -> Array:
        if "policy" in self:
            return np.asarray(self.policy_operator(date).choice[states])
        h = continuation_of(self.problem, self.arrays, date)
        return self.problem.equation.T.at_date(date).greedy_at(h, states)

    def policy_operator(self, date: int = 0) -> PolicyOperator:
        if "policy" not in self:
            h = continuation_of(self.problem, self.arrays, date)
            choice = self.problem.equation.T.at_date(date).greedy(h).T_sigma.choice
            return self.problem.operator.at_date(date).policy_operator(choice)
        choice = self[self.problem.choice_name][date if self.problem.config.model.horizon else ...]
        return policy_operator_from(self.problem, choice, date)

    @cached_property
    def written_config(self) -> tuple[str, Mapping[str, bytes]]:
        """Its text, and the files that it needs."""
        if self._run:
            return self.problem.config.written
        names = self.summary.get("inputs", ())
        return str(self["config"]), {name: read_bytes(self._path.with_name(name)) for name in names}

    def files(self, arrays: bool = True, csv: bool = False) -> dict[str, Content]:
        """All but the summary and the figures."""
        text, inputs = self.written_config
        files: dict[str, Content] = {"config.yaml": text.encode(), **inputs}
        if arrays:
            own = {"format_version": FORMAT_VERSION, "config": text, "key": self.key}
            own |= {"converged": self.converged, "summary": strict_json(self.summary)}
            files = {SOLUTION: npz_file({**self.arrays, **own}), **files}
        if csv and self.is_complete:
            files["solution.csv"] = solution_csv(self.problem, self.arrays)
        return files

    def store(
        self, folder: Folder, plots: str = "none", csv: bool = False, add: bool = False
    ) -> dict[str, Any]:
        # A stored result can be copied even if its model's files are gone.
        inputs = self.problem.config.files if "problem" in vars(self) else ()
        style = {} if plots == "none" else self._style
        return save(
            folder,
            "solve",
            self.key,
            ("summary.json", self.summary | style),
            self.files(csv=csv),
            self.charts,
            plots if self.is_complete else "none",
            style.get("drawn_with", {}).get("labels"),
            converged=self.converged,
            add=add,
            keep=inputs,
        )

    def store_with(
        self,
        folder: Folder,
        command: str,
        key: str,
        report: tuple[str, dict[str, Any]],
        files: Mapping[str, Content],
        charts: Callable[[], Sequence[Chart]],
        plots: str,
        csv: bool,
    ) -> dict[str, Any]:
        """With what a command found at it, under one lock. All numbers go before any figure."""
        folder.check([*CORE_FILES, *files, report[0]])
        with folder.locked():
            # Another section may have led to this same solution, and its config must not stay.
            wanted = CORE_FILES + ("solution.csv",) * csv
            if command != "simulate" or not folder.holds(self.key, self.converged, wanted):
                self.store(folder, csv=csv, add=True)
            labels = self.problem.config.output.labels
            summary = save(folder, command, key, report, files, charts, plots, labels)
            if plots != "none" and not self.is_drawn_in(folder, plots):
                self.store(folder, plots, csv, add=True)
        return summary


def load(folder: str | os.PathLike[str]) -> Solution:
    """Read a result folder."""
    path = one_path(folder)
    path = (path if path.suffix == ".npz" and not path.is_dir() else path / SOLUTION).absolute()
    arrays, summary = read_solution(path)
    bound = math.inf if summary["error_bound"] is None else float(summary["error_bound"])
    solution = Solution(arrays, bool(summary["converged"]), bound)
    solution.summary, solution._path = summary, path
    return solution
