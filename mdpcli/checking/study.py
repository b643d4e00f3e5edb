"""Solving a model again under better approximations, and seeing which results move.

A *variant* is the model with some changes made, and its results. A study tries, within its budget:

1. ever finer grids, all together; each of these variants is a *level*;
2. each wider range and each larger chain, one at a time;
3. each limit that the agents run into, moved out again and again until that stops mattering;
4. each finer grid alone, if the levels moved something, to see which grid is to blame.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.checking import changes
from mdpcli.checking.changes import Change
from mdpcli.checking.limits import Limit, binding_limits
from mdpcli.checking.moves import Results, relative_move
from mdpcli.checking.parts import Settings
from mdpcli.config.config import Config
from mdpcli.config.loading import with_settings
from mdpcli.errors import MDPError
from mdpcli.solving.running import Stopwatch
from mdpcli.solving.trials import as_out_of_reach
from mdpcli.sweeps.key_results import KeyResults

# These limits are rules of thumb.
_MAX_HALVINGS = 7  # of the gaps in the grids
_MAX_WIDENINGS = 6  # of one limit
_BUDGET_SHARE_FOR_LEVELS = 0.6
# The next variant in a sequence is expected to be slower by the same factor as the last one was,
# times this margin; and at least twice as slow.
_SLOWDOWN_MARGIN = 1.2
_MIN_SLOWDOWN = 2
# A grid that is tried alone is made this many times as fine.
_FINENESS_ALONE = 4
# A grid shares the blame for a move if alone it causes this share of what the worst grid does.
_MIN_SHARE_OF_BLAME = 1 / 3

# This result measures the grid itself, and so is never compared.
_RESULTS_ABOUT_THE_GRID = ("policy_gap",)
# Results with these endings are taken at a place on the grid, which moves when an end does.
_ENDINGS_OF_PLACED_RESULTS = ("_at_middle", "_at_top")


class Variant(NamedTuple):
    changes: Sequence[Change]  # none for the model as written
    results: Results
    states: int
    seconds: float

    @property
    def settings(self) -> Settings:
        return settings_of(self.changes)


class Widening(NamedTuple):
    """What came of moving one limit out."""

    action: str | None  # the action whose grid was widened; None for the cap on a state
    variants: list[Variant]  # ever wider; there is at least one
    is_settled: bool  # whether the limit stopped binding, or stopped mattering


class _Solved(NamedTuple):
    """A variant with its whole solution, which is too large to keep for long."""

    variant: Variant
    figures: KeyResults


def settings_of(change_list: Sequence[Change]) -> Settings:
    return {key: value for change in change_list for key, value in change.settings.items()}


class Study:
    """Making a study runs it. `budget` is in seconds, apart from compiling.

    A result has *moved* if it changes by more than the share `tol` of its size.
    """

    def __init__(
        self, config: Config, tol: float, budget: float, progress: Callable[[str], None]
    ) -> None:
        self.tol = tol
        self._budget = budget
        self._progress = progress
        self._stopwatch = Stopwatch()
        if config.equilibrium and config.equilibrium.transition:
            config = with_settings(config, [("equilibrium.transition", None)], True)
        self.config = config

        progress("solving as written")
        self.written = KeyResults(config)
        self.problem = self.written.solution.problem
        self.base = Variant((), self.written.results, self.problem.space.size, self.spent)
        self._names = self._names_to_compare()
        marginals = self.written.simulation.distribution.marginals
        self.doubts = list(changes.doubts(self.problem, marginals))
        self.left_out: list[str] = []  # why each variant that was not used was not

        self.levels = [self.base]
        self.has_grids = bool(changes.finer_grids(self.problem, 2))
        self.grids_are_settled = self._refine_grids() if self.has_grids else True
        self.wider_and_larger = self._try_wider_and_larger()
        self.widenings = self._widen_limits()
        self.grids_alone = self._try_grids_alone()

    @property
    def spent(self) -> float:
        """The seconds spent so far, apart from compiling."""
        return self._stopwatch.read()["solve"]

    @property
    def is_settled(self) -> bool:
        return self.grids_are_settled and all(widening.is_settled for widening in self.widenings)

    @property
    def variants(self) -> list[Variant]:
        """Every variant that was solved, other than the model as written."""
        widened = [variant for widening in self.widenings for variant in widening.variants]
        return [*self.levels[1:], *self.grids_alone, *self.wider_and_larger, *widened]

    # Comparing variants

    def all_moves(self, variant: Variant, since: Variant | None = None) -> dict[str, float]:
        """Return each result's relative move since another variant, or the base; largest first."""
        old = (since or self.base).results
        moves_an_end = any(change.moves_an_end for change in variant.changes)
        moves = {}
        for name in self._names:
            if not (moves_an_end and name.endswith(_ENDINGS_OF_PLACED_RESULTS)):
                moves[name] = relative_move(name, old, variant.results)
        ranked = sorted(moves, key=lambda name: -moves[name])
        return {name: moves[name] for name in ranked}

    def large_moves(self, variant: Variant, since: Variant | None = None) -> dict[str, float]:
        """Return only those moves that are larger than `tol`."""
        moves = self.all_moves(variant, since)
        return {name: move for name, move in moves.items() if move > self.tol}

    def first_adequate(self, sequence: Sequence[Variant]) -> Variant:
        """Return the first of some ever better variants from which on all agree with the last."""
        adequate = sequence[-1]
        for variant in reversed(sequence):
            if self.large_moves(sequence[-1], since=variant):
                break
            adequate = variant
        return adequate

    def grids_to_blame(self, name: str) -> set[str]:
        """Return the keys of the grids that are to blame for a result that the levels moved."""
        all_grids = {key for change in self.levels[-1].changes for key in change.subjects}
        moves = {}
        for variant in self.grids_alone:
            (change,) = variant.changes
            (key,) = change.subjects
            moves[key] = relative_move(name, self.base.results, variant.results)
        if len(moves) < len(all_grids):
            return all_grids  # not all were tried alone, so none can be cleared
        threshold = _MIN_SHARE_OF_BLAME * max(moves.values())
        return {key for key, move in moves.items() if move >= threshold}

    def _names_to_compare(self) -> list[str]:
        skipped = list(_RESULTS_ABOUT_THE_GRID)
        if (
            self.problem.primitives.action_components
        ):  # the index of a compound action means nothing
            skipped += ["action_mean", "action_sd", "action_median", "action_gini"]
        return [name for name in self.base.results if name not in skipped]

    # The four steps

    def _refine_grids(self) -> bool:
        """Add levels, and return whether the last one changed the results little.

        This goes on until two halvings in a row change little, as one can by chance.
        """
        first_slowdown = 2.0 ** len(changes.finer_grids(self.problem, 2))
        calm_halvings = 0
        while calm_halvings < 2 and len(self.levels) <= _MAX_HALVINGS:
            finer = changes.finer_grids(self.problem, 2 ** len(self.levels))
            expected = _expected_seconds(self.levels, first_slowdown)
            level = self._try(finer, expected, _BUDGET_SHARE_FOR_LEVELS)
            if level is None:
                break
            largest_move = max(self.all_moves(level, since=self.levels[-1]).values())
            calm_halvings = calm_halvings + 1 if largest_move < self.tol / 2 else 0
            self.levels.append(level)
        return calm_halvings > 0

    def _try_wider_and_larger(self) -> list[Variant]:
        candidates = [*changes.wider_ranges(self.problem), *changes.larger_shocks(self.problem)]
        variants = [self._try([change], 2 * self.base.seconds) for change in candidates]
        return [variant for variant in variants if variant]

    def _widen_limits(self) -> list[Widening]:
        widenings = [self._widen(limit) for limit in _limits_of(self.written)]
        return [widening for widening in widenings if widening]

    def _widen(self, limit: Limit) -> Widening | None:
        """Move one limit out for as long as it binds and matters. None if nothing was learnt."""
        variants: list[Variant] = []
        previous = _Solved(self.base, self.written)
        change = limit.change
        for _ in range(_MAX_WIDENINGS):
            expected = _expected_seconds([self.base, *variants], _MIN_SLOWDOWN)
            solved = self._solve([change], expected)
            if solved is None:
                break
            # Where all actions tie, an end may be chosen though nothing is gained by going further.
            if limit.action and _has_same_values(previous.figures, solved.figures):
                return Widening(limit.action, variants, True) if variants else None
            variants.append(solved.variant)
            further = _same_limit(limit, _limits_of(solved.figures))
            if further is None or not self.large_moves(solved.variant, since=previous.variant):
                return Widening(limit.action, variants, True)
            change = change._replace(settings=change.settings | further.change.settings)
            previous = solved
        return Widening(limit.action, variants, False) if variants else None

    def _try_grids_alone(self) -> list[Variant]:
        grids = changes.finer_grids(self.problem, _FINENESS_ALONE)
        if len(grids) < 2 or not self.large_moves(self.levels[-1]):
            return []
        variants = [self._try([grid], _FINENESS_ALONE * self.base.seconds) for grid in grids]
        return [variant for variant in variants if variant]

    # Solving one variant

    def _try(
        self, change_list: Sequence[Change], expected_seconds: float, budget_share: float = 1.0
    ) -> Variant | None:
        solved = self._solve(change_list, expected_seconds, budget_share)
        return solved.variant if solved else None

    def _solve(
        self, change_list: Sequence[Change], expected_seconds: float, budget_share: float = 1.0
    ) -> _Solved | None:
        """Solve the model with some changes made. If that cannot be done, record why."""
        settings = settings_of(change_list)
        description = " and ".join(f"{key} = {value}" for key, value in settings.items())
        began = self.spent
        if began + expected_seconds > budget_share * self._budget:
            self.left_out.append(
                f"{description} would pass the budget of {self._budget:g} s; raise --budget"
            )
            return None

        self._progress(f"trying {description}")
        # A starting value that the config gives as an array would not fit the new grids.
        overrides = {**settings, **changes.fixed_start(self.problem), "algorithm.initial": 0}
        try:
            with as_out_of_reach():
                figures = KeyResults(with_settings(self.config, overrides.items(), True))
                results = figures.results
        except MDPError as error:
            self.left_out.append(f"{description} could not be solved: {error}")
            return None
        if self.written.converged and not figures.converged:
            self.left_out.append(f"{description} did not converge")
            return None
        states = figures.solution.problem.space.size
        return _Solved(Variant(change_list, results, states, self.spent - began), figures)


def _expected_seconds(sequence: Sequence[Variant], first_slowdown: float) -> float:
    """Return how long the next of some ever larger variants will probably take.

    The first in the sequence is the model as written. Its time includes work that is done only
    once, so `first_slowdown` is used until there are two others to compare.
    """
    if len(sequence) <= 2:
        slowdown = first_slowdown
        if len(sequence) == 2:
            slowdown = max(slowdown, sequence[1].states / sequence[0].states)
    else:
        last_slowdown = sequence[-1].seconds / sequence[-2].seconds
        slowdown = max(_MIN_SLOWDOWN, _SLOWDOWN_MARGIN * last_slowdown)
    return slowdown * sequence[-1].seconds


def _limits_of(figures: KeyResults) -> list[Limit]:
    return binding_limits(figures.solution, figures.simulation.distribution)


def _same_limit(limit: Limit, candidates: list[Limit]) -> Limit | None:
    """Return the candidate that moves the same end of the same thing as a given limit."""
    for candidate in candidates:
        has_same_subjects = candidate.change.subjects == limit.change.subjects
        if has_same_subjects and candidate.change.kind == limit.change.kind:
            return candidate
    return None


def _has_same_values(first: KeyResults, second: KeyResults) -> bool:
    """Return whether two solutions on the same states have the same values, within their errors."""
    error = first.solution.error_bound + second.solution.error_bound
    gains = [figures.results.get("gain", 0.0) for figures in (first, second)]
    values = [figures.solution.flat_value for figures in (first, second)]
    return all(np.allclose(old, new, rtol=0, atol=error) for old, new in (gains, values))
