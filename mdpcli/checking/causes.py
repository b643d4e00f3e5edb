"""The causes that a study found: which changes move which results, and what to write instead.

- A *study* solves a model again under better approximations, and compares the named *results*.
- A *change* is a set of config keys with new values. Its *subjects* are the keys of the grids,
  shocks or parameters that it is about.
- A *variant* is the model with some changes made, and a *level* is a variant with all grids finer.
- A *move* is the relative change in a result. It is *large* if it is above the study's `tol`.
- Among ever better variants, one is *adequate* if no large move remains between it and the last.
- A *limit* is the cap on a state, or an end of an action's grid. A *widening* holds the variants in
  which one limit is moved further and further out.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpcli.checking import changes
from mdpcli.checking.changes import Change, Kind
from mdpcli.checking.parts import Settings
from mdpcli.checking.study import Study, Variant, Widening, settings_of

# Two results whose relative difference is within this are taken to be one result under two names.
_SAME_RESULT_TOLERANCE = 1e-9


class Cause(NamedTuple):
    """A change that moves some results by more than the study's `tol`."""

    subjects: list[str]  # the keys of the grids, shocks or parameters to blame
    kind: Kind
    settings: Settings  # the keys and values that the user is advised to write
    results: dict[str, Any]  # the new value of each result that moved, the most informative first
    moves: dict[str, float]  # the relative move of each result that moved
    widening: Widening | None = None  # None unless the cause is a limit that agents run into

    def to_json(self) -> dict[str, Any]:
        """Return the cause as `check.json` holds it."""
        return {
            "settings": self.subjects,
            "change": self.kind.value,
            "write": self.settings,
            "results": self.results,
            "moves": self.moves,
        }


def find_causes(study: Study) -> list[Cause]:
    """Return each cause, in the order in which the study tried them."""
    causes = []
    finest = study.levels[-1]
    moved_names = study.large_moves(finest)
    if moved_names:
        blamed = {key for name in moved_names for key in study.grids_to_blame(name)}
        adequate = study.first_adequate(study.levels)
        change_list = [change for change in adequate.changes if blamed.issuperset(change.subjects)]
        causes.append(_cause(study, change_list, finest))
    for (
        variant
    ) in study.wider_and_larger:  # each has one wider range, or one shock with more points
        if study.large_moves(variant):
            causes.append(_cause(study, variant.changes, variant))
    for widening in study.widenings:
        if study.large_moves(widening.variants[-1]):
            causes.append(_cause_from_limit(study, widening))
    return causes


def _cause(study: Study, change_list: Sequence[Change], best: Variant) -> Cause:
    """Return the cause that advises making some changes, with the results of the best variant."""
    moves = study.large_moves(best)
    return Cause(
        subjects=[key for change in change_list for key in change.subjects],
        kind=change_list[0].kind,
        settings=rounded(settings_of(change_list)),
        results={name: best.results.get(name) for name in most_informative_first(study, moves)},
        moves=moves,
    )


def _cause_from_limit(study: Study, widening: Widening) -> Cause:
    """Return the cause for a limit, with its most relevant result first.

    For an action's limit that is the action's mean. For a state's cap it is the average reward.
    """
    adequate = study.first_adequate(widening.variants)
    cause = _cause(study, adequate.changes, widening.variants[-1])
    leaders = [f"{widening.action}_mean"] if widening.action else ["gain", "reward_mean"]
    leading_results = {name: cause.results[name] for name in leaders if name in cause.results}
    reordered = leading_results | cause.results  # the keys on the left of `|` come first
    return cause._replace(results=reordered, widening=widening)


def rounded(settings: Settings) -> Settings:
    """Return settings with their real numbers cut to the seven digits that are worth typing."""
    return {
        key: float(f"{value:.7g}") if isinstance(value, float) else value
        for key, value in settings.items()
    }


def most_informative_first(study: Study, moves: Mapping[str, float]) -> list[str]:
    """Order some results: an equilibrium's prices first, and then the states' moments.

    The moments of the action and the reward mostly repeat those of a state, so they come last, with
    the medians. A moment of the action is left out if it equals a result that is not about the
    action, unless that would leave no results at all.
    """
    base = {name: value for name, value in study.base.results.items() if isinstance(value, float)}
    other_values = [value for name, value in base.items() if not name.startswith("action_")]

    def is_repeat(name: str) -> bool:
        if not name.startswith("action_") or name not in base:
            return False
        is_equal = np.isclose(other_values, base[name], rtol=_SAME_RESULT_TOLERANCE, atol=0)
        return bool(is_equal.any())

    def rank(name: str) -> tuple[bool, bool]:
        is_secondary = name.startswith(("action_", "reward_")) or name.endswith("_median")
        is_price = name in study.written.prices
        return not is_price, is_secondary  # False sorts before True

    distinct = [name for name in moves if not is_repeat(name)]
    return sorted(distinct or moves, key=rank)


def combined_settings(study: Study, causes: Sequence[Cause]) -> Settings:
    """Return the settings that answer all the causes at once.

    Where several causes add points to one grid, their factors are multiplied. If a grid has 100
    intervals, and one cause advises 200 and another 400, then together they advise 800.
    """
    written_counts = changes.point_counts(study.problem)
    combined: Settings = {}
    for cause in causes:
        for key, value in cause.settings.items():
            earlier = combined.get(key)
            if key in written_counts and isinstance(earlier, int) and isinstance(value, int):
                # A grid of n points has n - 1 intervals.
                interval_count = (earlier - 1) * (value - 1) / (written_counts[key] - 1)
                combined[key] = round(interval_count) + 1
            else:
                combined[key] = value
    return combined
