"""The causes that a study found: which changes move which results, and what to write instead."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpcli.checking import changes
from mdpcli.checking.changes import Change, Kind
from mdpcli.checking.parts import Settings
from mdpcli.checking.study import Study, Variant, Widening, settings_of

# Two results that agree this closely are one result under two names.
_SAME_RESULT = 1e-9


class Cause(NamedTuple):
    """A change that moves some results by more than the study's `tol`."""

    subjects: list[str]  # the keys of the grids, shocks or parameters to blame
    kind: Kind
    settings: Settings  # to write
    results: dict[str, Any]  # the new value of each result that moved, the most informative first
    moves: dict[str, float]  # the relative move of each
    widening: Widening | None = None  # if the cause is a limit that binds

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
    for variant in study.wider_and_larger:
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
    """Return the cause for a limit, led by the mean of its action or else by the objective."""
    adequate = study.first_adequate(widening.variants)
    cause = _cause(study, adequate.changes, widening.variants[-1])
    leaders = [f"{widening.action}_mean"] if widening.action else ["gain", "reward_mean"]
    results = {name: cause.results[name] for name in leaders if name in cause.results}
    return cause._replace(results=results | cause.results, widening=widening)


def rounded(settings: Settings) -> Settings:
    """Return settings with their real numbers cut to the seven digits that are worth typing."""
    return {
        key: float(f"{value:.7g}") if isinstance(value, float) else value
        for key, value in settings.items()
    }


def most_informative_first(study: Study, moves: Mapping[str, float]) -> list[str]:
    """Order some results: an equilibrium's prices first, and then the states' moments.

    The moments of the action and the reward mostly repeat those of a state, so they come last, with
    the medians. One of the action's that repeats another result exactly is left out.
    """
    base = {name: value for name, value in study.base.results.items() if isinstance(value, float)}
    other_values = [value for name, value in base.items() if not name.startswith("action_")]

    def is_repeat(name: str) -> bool:
        if not name.startswith("action_") or name not in base:
            return False
        return bool(np.isclose(other_values, base[name], rtol=_SAME_RESULT, atol=0).any())

    def rank(name: str) -> tuple[bool, bool]:
        is_secondary = name.startswith(("action_", "reward_")) or name.endswith("_median")
        return name not in study.written.prices, is_secondary

    distinct = [name for name in moves if not is_repeat(name)]
    return sorted(distinct or moves, key=rank)


def combined_settings(study: Study, causes: Sequence[Cause]) -> Settings:
    """Return the settings that answer all the causes at once.

    Where several causes add points to one grid, the factors by which they multiply its gaps are
    themselves multiplied.
    """
    written_counts = changes.point_counts(study.problem)
    combined: Settings = {}
    for cause in causes:
        for key, value in cause.settings.items():
            earlier = combined.get(key)
            if key in written_counts and isinstance(earlier, int) and isinstance(value, int):
                gaps = (earlier - 1) * (value - 1) / (written_counts[key] - 1)
                combined[key] = round(gaps) + 1
            else:
                combined[key] = value
    return combined
