"""Solving again under better approximations, and seeing which results move."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpcli.checking import changes
from mdpcli.checking.changes import Change
from mdpcli.config.config import Config
from mdpcli.config.loading import with_settings
from mdpcli.errors import MDPError
from mdpcli.solving.running import Stopwatch
from mdpcli.solving.trials import trying
from mdpcli.sweeps.key_figures import KeyFigures

_MOST_HALVINGS = 7
_SHARE_FOR_GRIDS = 0.6  # of the budget
_OF_THE_GRID = ("policy_gap",)  # a finding that measures the grid itself
_ON_THE_GRID = ("_at_middle", "_at_top")  # found at a place on it

Results = Mapping[str, Any]


class Variant(NamedTuple):
    changes: Sequence[Change]
    results: Results
    states: int
    seconds: float


def _scale(name: str, results: Results) -> float:
    """Against which a move is measured, so that a result near zero does not seem to swing."""
    series, _, kind = name.rpartition("_")
    if kind == "gini" or "_share_" in name:
        return 0.1
    if kind not in ("mean", "median", "sd") or f"{series}_sd" not in results:
        return 0.0
    return float(max(results[f"{series}_sd"], 0.1 * abs(results[f"{series}_mean"])))


def move(name: str, old: Results, new: Results) -> float:
    """Relative to the result's size. A share that a table leaves out is zero."""
    first, second = (found.get(name, 0.0 if "_share_" in name else None) for found in (old, new))
    if first == second or (name.endswith("_gini") and None in (first, second)):
        return 0.0
    if None in (first, second) or isinstance(first, str) or np.shape(first) != np.shape(second):
        return math.inf
    size = max(np.abs([first, second]).max(), _scale(name, old), _scale(name, new), 1e-9)
    return float(np.abs(np.subtract(first, second)).max() / size) if size < math.inf else math.inf


class Study:
    """`budget` is in seconds, apart from compiling."""

    def __init__(
        self, config: Config, tol: float, budget: float, progress: Callable[[str], None]
    ) -> None:
        self.tol, self._budget, self._progress, self._watch = tol, budget, progress, Stopwatch()
        if config.equilibrium and config.equilibrium.transition:
            config = with_settings(config, [("equilibrium.transition", None)], True)
        progress("solving as written")
        self.config, self.written = config, KeyFigures(config)
        self._problem = problem = self.written.solution.problem
        base = Variant((), self.written.results, problem.space.size, self.spent)
        # A compound action's number means nothing.
        skipped = [f"action_{kind}" for kind in ("mean", "sd", "median", "gini")]
        skipped *= bool(problem.primitives.components)
        self.names = [name for name in base.results if name not in (*_OF_THE_GRID, *skipped)]
        self.levels, self.alone, self.others = [base], list[Variant](), list[Variant]()
        self.left_out: list[str] = []
        self.points = changes.points(problem)
        self.doubts = [*changes.in_doubt(problem, self.written.simulation.distribution.marginals)]
        self.has_grids, self.is_settled = bool(changes.finer(problem, 2)), True
        if self.has_grids:
            self._refine()
        for change in (*changes.wider(problem), *changes.larger(problem)):
            if variant := self._tried([change], 2 * base.seconds, 1.0):
                self.others.append(variant)
        if len(grids := changes.finer(problem, 4)) > 1 and self.moved(self.levels[-1]):
            tried = (self._tried([change], 4 * base.seconds, 1.0) for change in grids)
            self.alone = [variant for variant in tried if variant]

    @property
    def spent(self) -> float:
        return self._watch.read()["solve"]

    def _tried(self, made: Sequence[Change], expected: float, share: float) -> Variant | None:
        keys = {key: value for change in made for key, value in change.keys.items()}
        told, began = " and ".join(f"{key} = {value}" for key, value in keys.items()), self.spent
        if began + expected > share * self._budget:
            self.left_out.append(
                f"{told} would pass the budget of {self._budget:g} s; raise --budget"
            )
            return None
        self._progress(f"trying {told}")
        try:
            with trying():
                keys |= changes.same_start(self._problem) | {"algorithm.initial": 0}
                found = KeyFigures(with_settings(self.config, keys.items(), True))
                results = found.results
        except MDPError as error:
            self.left_out.append(f"{told} could not be solved: {error}")
            return None
        if self.written.converged and not found.converged:
            self.left_out.append(f"{told} did not converge")
            return None
        return Variant(made, results, found.solution.problem.space.size, self.spent - began)

    def _refine(self) -> None:
        """Until two halvings in a row change little, as one can by chance."""
        levels, calm, count = self.levels, 0, len(changes.finer(self._problem, 2))
        while calm < 2 and len(levels) <= _MOST_HALVINGS:
            growth = 2.0**count
            if len(levels) > 2:
                growth = max(2, 1.2 * levels[-1].seconds / levels[-2].seconds)
            made = changes.finer(self._problem, 2 ** len(levels))
            if not (level := self._tried(made, growth * levels[-1].seconds, _SHARE_FOR_GRIDS)):
                break
            largest = max(move(name, levels[-1].results, level.results) for name in self.names)
            calm = calm + 1 if largest < self.tol / 2 else 0
            levels.append(level)
        self.is_settled = calm > 0

    def moved(
        self, variant: Variant, since: Variant | None = None, everything: bool = False
    ) -> dict[str, float]:
        """The results that move by more than `tol`, the most first."""
        old = (since or self.levels[0]).results
        is_wider = any(key.endswith((".min", ".max")) for c in variant.changes for key in c.keys)
        names = (name for name in self.names if not (is_wider and name.endswith(_ON_THE_GRID)))
        moves = {name: move(name, old, variant.results) for name in names}
        ranked = sorted(moves, key=lambda name: -moves[name])
        return {name: moves[name] for name in ranked if everything or moves[name] > self.tol}

    @property
    def enough(self) -> Variant:
        """The coarsest grids from which on the results are those of the finest."""
        finest = self.levels[-1]
        off = [at for at, level in enumerate(self.levels) if self.moved(finest, level)]
        return self.levels[max(off, default=-1) + 1]

    def grids_to_blame(self, name: str) -> list[str]:
        """For a result that finer grids move."""
        moves = {
            v.changes[0].setting: move(name, self.levels[0].results, v.results) for v in self.alone
        }
        if len(moves) < len(every := [change.setting for change in self.levels[-1].changes]):
            return every
        return [setting for setting, size in moves.items() if size >= max(moves.values()) / 3]
