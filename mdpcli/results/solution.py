"""The public class `Solution`, and `load`, which reads one from a result folder.

A solution is either *fresh* from an algorithm, or *loaded*. A fresh one has its built problem, and
makes its summary on demand. A loaded one has its summary, and builds its problem on demand, so it
can be read and copied even if the model's data files are gone.

A *key* is a fingerprint of all that a result depends on. The *solver revision* is a number that
rises whenever a correction to mdp changes results. An *averaged* solution stores only its values'
means over the IID shocks, and no policy. A *flat* array is the engine's, with one axis of states.
A *dead end* is a state with no feasible plan.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdpcli.config.config import Config, WrittenConfig
from mdpcli.config.loading import load_stored_config, section_from
from mdpcli.config.settings import OutputSettings
from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.operators.derived import greedy_at, policy_operator_of
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.figures.standard import plot_solution, solution_charts
from mdpcli.problems.mdp import MDP
from mdpcli.problems.policies import policy_operator_from
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import model_series_names
from mdpcli.problems.stored_values import (
    array_at_date,
    continuation_of,
    is_averaged,
    stored_choice,
    view_of,
    with_stored_expectations,
)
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
from mdpcli.results.stored_files import figure_style, stored_solver_revision, was_drawn_with
from mdpcli.results.summary import Timing, solver_revision_in, summarise
from mdpcli.results.writers import Content, npz_file, strict_json
from mdpcli.version import FORMAT_VERSION, SOLVER_REVISION

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Run(NamedTuple):
    """What a fresh solution is made from."""

    problem: Problem
    flat: FlatSolution
    timing: Timing


class Solution:
    """The value function and the policy of a model. Get one from `solve` or `load`.

    Arrays are shaped by the `axes`, after an axis of dates if the model has a horizon.
    `solution[name]` gives any array of `solution.npz`, such as `iterates` or `action_hours`,
    or any formula under `define`, at the policy's action and shaped like `policy`.
    `error_bound` is at least the largest error in `value`, or for the average reward, in the gain.
    """

    def __init__(self, arrays: Mapping[str, Array], converged: bool, error_bound: float) -> None:
        self.arrays = arrays
        self.converged = converged
        self.error_bound = error_bound
        self._run: _Run | None = None  # set if it is fresh
        self._path = Path()  # of its `solution.npz`, if it is loaded

    @classmethod
    def of(cls, problem: Problem, flat: FlatSolution, timing: Timing) -> "Solution":
        """Make a fresh solution from an algorithm's result."""
        solution = cls(arrays_of(problem, flat), flat.status == "converged", flat.error_bound)
        solution._run = _Run(problem, flat, timing)
        return solution

    def __reduce__(self) -> Any:
        if self._run:  # its arrays are computed on demand, by functions that cannot be pickled
            return Solution.of, tuple(self._run)
        # A loaded one is pickled in the usual way: as an empty instance and its attributes.
        return object.__new__, (Solution,), vars(self)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Solution {self.value.shape}: {state}, error bound {self.error_bound:.2g}>"

    def __getitem__(self, name: str) -> Array:
        if name in self.arrays:
            return self.arrays[name]
        definitions = self._definitions()
        if name in definitions:
            return self._definition(name)
        message = f"no array `{name}`; there are {', '.join([*self.arrays, *definitions])}"
        if is_averaged(self.arrays):
            message += ", as `output.average_iid` leaves out the policy"
        raise KeyError(message)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays or name in self._definitions()

    def _definitions(self) -> list[str]:
        """Return the names under `define` that can be computed under the policy."""
        if is_averaged(self.arrays) or not self.is_complete:
            return []
        try:
            config = self._run.problem.config if self._run else self.stored_config
            if not getattr(config.model, "define", None):  # only a `custom` model has this key
                return []
            return model_series_names(self.problem)
        except InputError:  # a stored result outlives its data files
            return []

    def _definition(self, name: str) -> Array:
        horizon = self.problem.config.model.horizon
        views = (view_of(self.problem, self.arrays, date) for date in range(horizon or 1))
        by_date = np.stack([view.series[name] for view in views])
        return by_date if horizon else by_date[0]

    @property
    def value(self) -> Array:
        """The value at each state. With a horizon, its last date holds the terminal values."""
        return self["value"]

    @property
    def policy(self) -> Array:
        """The best action at each state, as an index into `action_grid`; -1 at a dead end."""
        return self["policy"]

    @property
    def action(self) -> Array:
        """The best action at each state, as its value."""
        return self["action"]

    @property
    def action_grid(self) -> Array:
        """The values of the actions, shaped (actions,)."""
        return self["action_grid"]

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the state variables, in the order of the arrays' dimensions."""
        return tuple(self["axes"].tolist())

    @property
    def grids(self) -> dict[str, Array]:
        """The points on each axis, by its name."""
        return {name: self[f"grid_{name}"] for name in self.axes}

    @property
    def choice_probabilities(self) -> Array | None:
        """The probability of each action, shaped (*axes, actions), if there are taste shocks.

        If they fall on one action, the last axis has that action's values. The array
        `conditional_policy` then has the index of the best whole action, given each of them.
        """
        return self.arrays.get("choice_probabilities")

    @property
    def expected_value(self) -> Array | None:
        """`E v`, if it was solved with `form: expected_value`."""
        return self.arrays.get("expected_value")

    @property
    def q_factor(self) -> Array | None:
        """`r + beta E v`, shaped (*axes, actions), if it was solved with `form: q_factor`."""
        return self.arrays.get("q_factor")

    @property
    def error_history(self) -> Array:
        """The error bound after each greedy step."""
        return self["error_history"]

    @property
    def iterations(self) -> int:
        """The number of greedy steps."""
        return len(self.error_history)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        run = self._run
        assert run, "`load` sets the summary of a loaded solution"
        return summarise(self.problem, run.flat, run.timing, self.arrays)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the model and the solve."""
        return list(self.summary["warnings"])

    @property
    def mdp(self) -> MDP:
        """The model that was solved, with its operators."""
        return MDP(self.problem)

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder, and return its path.

        Figures are drawn if `plots` is "png", "pdf" or "svg". `csv` adds `solution.csv`.
        """
        target = Folder(folder)
        self.store(target, figure_format(plots), csv)
        return target.path

    def plot(self, name: str | Sequence[str] = "policy", **keys: Any) -> "Figure":
        """Return a matplotlib figure: one that `save` would write, or else of the series named.

        `keys` are those of `output.figures`: `x`, `y`, `by`, `at` and `title`.
        """
        if not self.is_complete:
            raise InputError("this solve was stopped before it reached date 0; finish it first")
        return plot_solution(self.problem, self.arrays, self.converged, name, keys)

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each state and date, ordered as `value.ravel()` is."""
        return frames.solution_frame(self.problem, self.arrays)

    def to_xarray(self) -> Any:
        """Return a Dataset on the axes, with the variables that `to_pandas` has as columns."""
        return frames.solution_dataset(self.problem, self.arrays)

    def _repr_html_(self) -> str:
        """Return what a notebook shows: the summary in words, and the figures."""
        description = summaries.of_solution(self.summary) | {"config": self.config_text}
        try:
            return cell_html(description, self.charts(), self.problem.config.output.labels)
        except InputError as error:  # a stored result outlives its data files
            return cell_html(description | {"notes": [f"The figures could not be drawn: {error}"]})

    # The rest serves mdpcli itself, and is not public.

    @cached_property
    def stored_config(self) -> Config:
        """The config of a loaded solution. It raises if a data file has changed since the solve."""
        data_digests = self.summary.get("data_files", {})
        return load_stored_config(self.config_text, self._path, data_digests)

    @cached_property
    def problem(self) -> Problem:
        """The built model, with this solution's expectations. A loaded solution builds it here."""
        if self._run:
            return self._run.problem.given(self._run.flat.expectations)
        return with_stored_expectations(Problem.build(self.stored_config), self.arrays)

    def adopt(self, problem: Problem) -> None:
        """Give a loaded solution a problem that it solves, so that it need not build its own."""
        self.problem = with_stored_expectations(problem, self.arrays)

    @property
    def config_text(self) -> str:
        """The text of `config.yaml`."""
        return self.problem.config.written.text if self._run else str(self["config"])

    @cached_property
    def written_config(self) -> WrittenConfig:
        """The text of `config.yaml`, and the files of arrays that the text refers to."""
        if self._run:
            return self.problem.config.written
        names = self.summary.get("inputs", ())
        input_files = {name: read_bytes(self._path.with_name(name)) for name in names}
        return WrittenConfig(self.config_text, input_files)

    @property
    def key(self) -> str:
        """The fingerprint of the model, its data and the algorithm's settings."""
        return self.problem.config.key if self._run else str(self["key"])

    @property
    def solver_revision(self) -> int:
        """The revision of the solver that computed it. Saving a loaded solution keeps this."""
        return SOLVER_REVISION if self._run else solver_revision_in(self.summary)

    @property
    def is_complete(self) -> bool:
        """False if backward induction was stopped before it reached date 0."""
        has_dates = self.value.ndim > len(self.axes)
        # Backward induction leaves the bound infinite until it has solved date 0.
        return not has_dates or self.error_bound < math.inf

    @property
    def was_interrupted(self) -> bool:
        """Whether this solution is fresh from a solve that Ctrl-C stopped."""
        return self._run is not None and self._run.flat.status == "interrupted"

    @property
    def flat(self) -> FlatSolution:
        """A fresh solution as the algorithm left it, with its arrays flat over the states."""
        assert self._run
        return self._run.flat

    def choice_at(self, date: int, states: Array) -> Array:
        """Return what is chosen at some flat states: indices, amounts or a mixed policy."""
        if not is_averaged(self.arrays):
            return np.asarray(self.policy_operator(date).choice[states])
        continuation = continuation_of(self.problem, self.arrays, date)
        return greedy_at(self.problem.equation.T.at_date(date), continuation, states)

    def policy_operator(self, date: int = 0) -> PolicyOperator:
        """Return the operator that follows the policy at a date."""
        problem = self.problem
        if self._run and problem.is_continuous and not is_averaged(self.arrays):
            # Checking amounts takes time, and those of a fresh solution are known to be sound.
            operator = problem.operator.at_date(date)
            choice = array_at_date(problem, self.flat.choice, date)
            return policy_operator_of(operator, choice, operator.policy_kind)
        if not is_averaged(self.arrays):
            choice = stored_choice(problem, self.arrays, date)
            return policy_operator_from(problem, choice, date)
        # No policy was stored, so find it again from the values.
        continuation = continuation_of(problem, self.arrays, date)
        policy = problem.equation.T.at_date(date).greedy(continuation).T_sigma
        return policy_operator_of(problem.operator.at_date(date), policy.choice, policy.kind)

    def charts(self) -> list[Chart]:
        """Return the standard figures and the user's own, as data that is not yet drawn."""
        if not self.is_complete:
            return []
        return solution_charts(self.problem, self.arrays, self.converged)

    def files(self, arrays: bool = True, csv: bool = False) -> dict[str, Content]:
        """Return the content of each file of the result, except the summary and the figures.

        `arrays` says whether to include `solution.npz`, and `csv` whether to add `solution.csv`.
        """
        files: dict[str, Content] = {}
        if arrays:
            metadata = {
                "format_version": FORMAT_VERSION,
                "config": self.config_text,
                "key": self.key,
                "converged": self.converged,
                "summary": strict_json(self.summary),
            }
            files[SOLUTION] = npz_file({**self.arrays, **metadata})
        files["config.yaml"] = self.config_text.encode()
        files |= self.written_config.input_files
        if csv and self.is_complete:
            files["solution.csv"] = solution_csv(self.problem, self.arrays)
        return files

    def store(
        self, folder: Folder, plots: str = "none", csv: bool = False, add: bool = False
    ) -> dict[str, Any]:
        """Write the solution to a folder, and return its summary as written.

        With `add`, the folder's other files of this same solution are not treated as outdated.
        """
        # Do not build the problem only to list its data files, as those files may be gone.
        # `cached_property` keeps its result in `vars(self)`.
        is_built = self._run is not None or "problem" in vars(self)
        data_files = self.problem.config.files if is_built else []

        summary = self.summary
        labels = None
        if plots != "none":
            output = self.problem.config.output
            labels = output.labels
            style = figure_style(output)
            if style:
                summary = summary | {"drawn_with": style}
        return save(
            folder,
            command="solve",
            key=self.key,
            report=("summary.json", summary),
            files=self.files(csv=csv),
            charts=self.charts,
            plots=plots if self.is_complete else "none",
            labels=labels,
            converged=self.converged,
            add=add,
            keep=data_files,
            # A solution from another revision may have other numbers, even if its key is the same.
            # So its files, figures included, must all be displaced.
            supersedes=stored_solver_revision(folder) not in (None, self.solver_revision),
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
        """Write the solution and another command's results under one lock, figures last.

        `key` is the fingerprint of those results, and `report` the name and content of their JSON
        file. The report is returned as it was written.
        """
        report_name, _ = report
        # Put the revision in the key, so that this command's files from another revision count as
        # a different result, and are displaced.
        key = f"{key}-revision{SOLVER_REVISION}"
        folder.check([*CORE_FILES, *files, report_name])
        with folder.locked():
            # Only `simulate` may skip writing a solution that the folder already has. For other
            # commands, a different `equilibrium` or `estimate` section may have led to the same
            # solution, and the `config.yaml` with that section must be replaced.
            if command != "simulate" or not self._is_stored_in(folder, csv):
                self.store(folder, csv=csv, add=True)
            labels = self.problem.config.output.labels
            summary = save(folder, command, key, report, files, charts, plots, labels)
            if plots != "none" and not self._is_drawn_in(folder, plots):
                solution_summary = self.store(folder, plots, csv, add=True)
                warnings = [*summary["warnings"], *solution_summary["warnings"]]
                summary["warnings"] = list(dict.fromkeys(warnings))  # without duplicates
        return summary

    def _is_stored_in(self, folder: Folder, csv: bool) -> bool:
        """Return whether the folder has this solution's numbers, from the same solver revision."""
        names = [*CORE_FILES, "solution.csv"] if csv else CORE_FILES
        if not folder.holds(self.key, self.converged, names):
            return False
        return stored_solver_revision(folder) == self.solver_revision

    def _is_drawn_in(self, folder: Folder, plots: str) -> bool:
        """Return whether the folder has this solution's figures, in the style that is asked for."""
        if not folder.holds(self.key, self.converged, [f"value.{plots}", "summary.json"]):
            return False
        style = figure_style(self.problem.config.output)
        return was_drawn_with(folder, style, self.warnings)


def figure_format(plots: str | None) -> str:
    """Validate a public function's `plots` as if it were `output.plots`, and return its value."""
    return section_from(OutputSettings, "output", {"plots": plots}).plots


def load(folder: str | os.PathLike[str]) -> Solution:
    """Read a stored solution, as it was written, whichever release wrote it.

    Args:
        folder: A result folder, or the `solution.npz` in one.

    Returns:
        The `Solution`. Its arrays and summary need no other file, but simulating or drawing it
        needs the model's data files, unchanged.
    """
    path = one_path(folder)
    if path.suffix != ".npz" or path.is_dir():
        path = path / SOLUTION
    path = path.absolute()
    arrays, summary = read_solution(path)
    # JSON has null for an infinite bound.
    error_bound = math.inf if summary["error_bound"] is None else float(summary["error_bound"])
    solution = Solution(arrays, bool(summary["converged"]), error_bound)
    solution.summary = summary
    solution._path = path
    return solution
