"""Planning a sweep: every point is validated before any is solved.

A *point* is one combination of the varied keys' values, with the config that has those values.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mdpcli.config.loading import validate_source
from mdpcli.config.outline import Overrides, sections_with_overrides
from mdpcli.config.sources import Source, Target, read_source
from mdpcli.equilibria.result import build_economy
from mdpcli.errors import InputError
from mdpcli.parallel.pool import Pool
from mdpcli.problems.problem import Problem
from mdpcli.problems.variations import look_up
from mdpcli.sweeps.points import Point, points_of


@dataclass(frozen=True)
class Plan:
    """The points of a sweep, and where they are to be solved."""

    points: list[Point]
    model_key: str  # the fingerprint of the model before any key is varied
    pool: Pool

    @property
    def varied_keys(self) -> list[str]:
        """The dotted keys that vary, as the user spelt them."""
        return list(self.points[0].values)


def plan_sweep(target: Target, vary: Mapping[str, Any], overrides: Overrides, pool: Pool) -> Plan:
    """Validate a sweep, and return its plan.

    `vary` maps dotted keys to their values. The `overrides` set other keys, at every point.
    """
    source, reading_mistakes = read_source(target)
    source = replace(source, content=sections_with_overrides(source, overrides))
    # Each point is checked against this machine's memory, unless a scheduler sends it to a cluster.
    points = points_of(source, vary, reading_mistakes, run_here=not pool.scheduler)
    if points[0].config.equilibrium:
        _refuse_keys_set_by_equilibrium(points[0])
    return Plan(points, _unvaried_model_key(source, points[0]), pool)


def _refuse_keys_set_by_equilibrium(point: Point) -> None:
    """Raise if a varied key is one that the equilibrium sets, so that varying it has no effect."""
    economy = build_economy(Problem.build(point.config))
    keys_set_by_equilibrium = economy.system.inputs
    for key in point.values:
        try:
            setting = look_up(point.config, key)
        except InputError:  # it is not one of the model's numbers, so no equilibrium can set it
            continue
        if setting.key in keys_set_by_equilibrium:  # both are spelt as the model spells them
            raise InputError(f"`{key}` cannot be varied, as `equilibrium` sets it", "sweep")


def _unvaried_model_key(source: Source, first_point: Point) -> str:
    """Return the fingerprint of the model with no key varied, or else of the first point's."""
    try:
        return validate_source(source).model_key
    except InputError:  # a config may be complete only with the varied keys
        return first_point.config.model_key
