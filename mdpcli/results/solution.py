"""The public face of a solution."""

import os
from pathlib import Path
from typing import Any

from mdpcli.config.loading import section_from
from mdpcli.config.settings import OutputSettings
from mdpcli.engine.runtime import Array
from mdpcli.problems.mdp import MDP
from mdpcli.results.folder import Folder
from mdpcli.results.record import Record, Stored
from mdpcli.results.saving import save_solution


def figure_format(plots: str | None) -> str:
    return section_from(OutputSettings, "output", {"plots": plots}).plots


class Solution:
    """What `solve` and `load` return.

    Arrays are shaped by the `axes`, after an axis of dates if the model has a horizon.
    `solution[name]` gives any array of `solution.npz`, such as `iterates` or `action_hours`.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Solution {self.value.shape}: {state}, error bound {self.error_bound:.2g}>"

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise KeyError(f"no array `{name}`; there are {', '.join(self._record.arrays)}")
        return self._record.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._record.arrays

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
        return self._record.arrays.get("choice_probabilities")

    @property
    def expected_value(self) -> Array | None:
        return self._record.arrays.get("expected_value")

    @property
    def q_factor(self) -> Array | None:
        return self._record.arrays.get("q_factor")

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def error_bound(self) -> float:
        """Never below the largest error in `value`."""
        return self._record.error_bound

    @property
    def error_history(self) -> Array:
        return self["error_history"]

    @property
    def iterations(self) -> int:
        """Greedy steps."""
        return len(self.error_history)

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return self._record.summary

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def mdp(self) -> MDP:
        return MDP(self._record.problem)

    def save(
        self, folder: str | os.PathLike[str], *, plots: str | None = None, csv: bool = False
    ) -> Path:
        """Write a result folder, with figures if `plots` is "png", "pdf" or "svg"."""
        target = Folder(folder)
        save_solution(self._record, target, figure_format(plots), csv)
        return target.path


def load(folder: str | os.PathLike[str]) -> Solution:
    """Read a result folder."""
    return Solution(Stored(folder))
