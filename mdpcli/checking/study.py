"""Solving a model again under better approximations, and seeing which results move.

A *change* holds *settings*, which are config keys with new values, and *subjects*, which are the
keys of what it is about. A *variant* is the model with some changes made, and its named results. A
*move* is the relative change in a result. A study tries, within its budget of time:

1. ever finer grids, all together; each of these variants is a *level*;
2. each wider range, and each shock with more points, one at a time;
3. each *limit* that the agents run into, moved out again and again until that stops mattering; a
   limit is the cap on a state, or an end of an action's grid, and it *binds* if agents are at it;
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
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError
from mdpcli.solving.running import Stopwatch
from mdpcli.solving.trials import as_out_of_reach
from mdpcli.sweeps.key_results import KeyResults

# These numbers are rules of thumb.
# The most times that the spacing of the grids is halved.
_MAX_HALVING_COUNT = 7
# The most times that one limit is moved out.
_MAX_WIDENING_COUNT = 6
# The levels may use this share of the budget.
_BUDGET_SHARE_FOR_LEVELS = 0.6
# If the last variant in a sequence took k times as long as the one before, the next is expected to
# take `_SLOWDOWN_MARGIN * k` times as long as the last.
_SLOWDOWN_MARGIN = 1.2
# That expected factor is at least this.
_MIN_SLOWDOWN = 2
# A grid that is tried alone is made this many times as fine.
_FINENESS_ALONE = 4
# A grid shares the blame for a result if refining it alone moves the result by at least this share
# of the largest move that any one grid causes.
_MIN_SHARE_OF_BLAME = 1 / 3

# This result measures the grid itself, and so is never compared.
_RESULTS_ABOUT_THE_GRID = ("policy_gap",)
# Results with these suffixes are read at the middle or the top of a grid. They are not compared
# after a change to the grid's ends, since they would then be read at a different state.
_SUFFIXES_OF_RESULTS_AT_A_POINT = ("_at_middle", "_at_top")


class Variant(NamedTuple):
    changes: Sequence[Change]  # empty for the model as written
    results: Results
    state_count: int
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
    key_results: KeyResults  # holds the solution, its simulation and its named results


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
            config = with_settings(config, [("equilibrium.transition", None)], is_fresh=True)
        self.config = config

        progress("solving as written")
        self.written = KeyResults(config)
        self.problem = self.written.solution.problem
        self.base = Variant(
            changes=(),
            results=self.written.results,
            state_count=self.problem.space.size,
            seconds=self.spent,
        )
        self._names = self._names_to_compare()
        marginals = self.written.simulation.distribution.marginals
        # A sentence on each grid or shock that was left alone, though it may only approximate.
        self.doubts = list(changes.doubts(self.problem, marginals))
        self.left_out: list[str] = []  # the reason for each variant that was skipped or failed

        self.levels = [self.base]
        self.has_grids = bool(changes.finer_grids(self.problem, times=2))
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
        """Return each result's move from `since` to `variant`, the largest first.

        If `since` is None, moves are measured from the model as written.
        """
        old = (since or self.base).results
        moves_an_end = any(change.moves_an_end for change in variant.changes)
        moves = {}
        for name in self._names:
            if not (moves_an_end and name.endswith(_SUFFIXES_OF_RESULTS_AT_A_POINT)):
                moves[name] = relative_move(name, old, variant.results)
        ranked = sorted(moves, key=lambda name: -moves[name])
        return {name: moves[name] for name in ranked}

    def large_moves(self, variant: Variant, since: Variant | None = None) -> dict[str, float]:
        """Return only those moves that are larger than `tol`."""
        moves = self.all_moves(variant, since)
        return {name: move for name, move in moves.items() if move > self.tol}

    def first_adequate(self, sequence: Sequence[Variant]) -> Variant:
        """Return the earliest variant that is close enough to the last, in an ever better sequence.

        That variant, and every one after it, has all its results within `tol` of the last's.
        """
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
        # The index of a compound action means nothing, and so neither do its moments.
        if self.problem.primitives.action_components:
            skipped += ["action_mean", "action_sd", "action_median", "action_gini"]
        return [name for name in self.base.results if name not in skipped]

    # The four steps

    def _refine_grids(self) -> bool:
        """Add levels, and return whether the last one changed the results little.

        Each level halves the spacing of the grids. A halving is *calm* if it moves every result by
        less than `tol / 2`. One halving can be calm by chance, so this goes on until two in a row
        are.
        """
        grid_count = len(changes.finer_grids(self.problem, times=2))
        first_slowdown = 2.0**grid_count  # each grid gets about twice as many points
        calm_halving_count = 0
        while calm_halving_count < 2 and len(self.levels) <= _MAX_HALVING_COUNT:
            finer = changes.finer_grids(self.problem, times=2 ** len(self.levels))
            expected_seconds = _expected_seconds(self.levels, first_slowdown)
            level = self._try(finer, expected_seconds, _BUDGET_SHARE_FOR_LEVELS)
            if level is None:
                break
            moves = self.all_moves(level, since=self.levels[-1])
            if max(moves.values()) < self.tol / 2:
                calm_halving_count += 1
            else:
                calm_halving_count = 0
            self.levels.append(level)
        return calm_halving_count > 0

    def _try_wider_and_larger(self) -> list[Variant]:
        candidates = [*changes.wider_ranges(self.problem), *changes.larger_shocks(self.problem)]
        expected_seconds = 2 * self.base.seconds
        variants = [self._try([change], expected_seconds) for change in candidates]
        return [variant for variant in variants if variant]

    def _widen_limits(self) -> list[Widening]:
        widenings = [self._widen(limit) for limit in _limits_of(self.written)]
        return [widening for widening in widenings if widening]

    def _widen(self, limit: Limit) -> Widening | None:
        """Move one limit out for as long as it binds and moves the results.

        Returns None if no wider variant could be solved, or if the first one gained nothing.
        """
        variants: list[Variant] = []
        previous = _Solved(self.base, self.written)
        change = limit.change
        for _ in range(_MAX_WIDENING_COUNT):
            expected_seconds = _expected_seconds([self.base, *variants], _MIN_SLOWDOWN)
            solved = self._solve([change], expected_seconds)
            if solved is None:
                break
            # Where all actions tie, an end may be chosen though nothing is gained by going further.
            if limit.action and _has_same_values(previous.key_results, solved.key_results):
                return Widening(limit.action, variants, is_settled=True) if variants else None
            variants.append(solved.variant)
            # This is None if the limit no longer binds.
            further = _same_limit(limit, _limits_of(solved.key_results))
            if further is None or not self.large_moves(solved.variant, since=previous.variant):
                return Widening(limit.action, variants, is_settled=True)
            change = change._replace(settings=change.settings | further.change.settings)
            previous = solved
        return Widening(limit.action, variants, is_settled=False) if variants else None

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
            with as_out_of_reach():  # puts the message of any `MDPError` on one line
                config = with_settings(self.config, overrides.items(), is_fresh=True)
                key_results = KeyResults(config)
                results = key_results.results
        except MDPError as error:
            self.left_out.append(f"{description} could not be solved: {error}")
            return None
        if self.written.converged and not key_results.converged:
            self.left_out.append(f"{description} did not converge")
            return None
        state_count = key_results.solution.problem.space.size
        variant = Variant(change_list, results, state_count, seconds=self.spent - began)
        return _Solved(variant, key_results)


def _expected_seconds(sequence: Sequence[Variant], first_slowdown: float) -> float:
    """Return how long the next of some ever larger variants will probably take.

    The first in the sequence is the model as written. Its time includes work that is done only
    once, so `first_slowdown` is used until there are two others to compare.
    """
    if len(sequence) <= 2:
        slowdown = first_slowdown
        if len(sequence) == 2:
            growth_in_states = sequence[1].state_count / sequence[0].state_count
            slowdown = max(slowdown, growth_in_states)
    else:
        last_slowdown = sequence[-1].seconds / sequence[-2].seconds
        slowdown = max(_MIN_SLOWDOWN, _SLOWDOWN_MARGIN * last_slowdown)
    return slowdown * sequence[-1].seconds


def _limits_of(key_results: KeyResults) -> list[Limit]:
    return binding_limits(key_results.solution, key_results.simulation.distribution)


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

    def are_close(old: Array | float, new: Array | float) -> bool:
        return bool(np.allclose(old, new, rtol=0, atol=error))

    # The gain is the long-run average reward. Most models have no such result.
    has_same_gain = are_close(first.results.get("gain", 0.0), second.results.get("gain", 0.0))
    return has_same_gain and are_close(first.solution.flat.value, second.solution.flat.value)
