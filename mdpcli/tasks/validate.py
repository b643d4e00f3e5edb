"""Checking a config without solving it."""

from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.equilibria.result import economy_of
from mdpcli.estimation.evidence import check_section
from mdpcli.figures.requested import check_figures, figure_warnings
from mdpcli.problems.footprint import bytes_needed
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.mdp import problem_from
from mdpcli.statistics.sample_paths import length_of
from mdpcli.sweeps.points import points_of


def validate(config: Target, *, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Build the model and report its size. Raises `InputError`, listing the mistakes."""
    problem = problem_from(config, overrides_from(overrides))
    settings, (chains, warnings) = problem.config.simulate, problem.diagnosis
    problem.given_values()
    check_figures(problem)
    length_of(problem, settings)
    if problem.config.equilibrium:
        economy_of(problem)
    if problem.config.estimate:
        check_section(problem)
    return {
        "model": problem.config.model.name,
        "states": problem.space.size,
        "axes": dict(zip(problem.space.names, problem.space.shape, strict=True)),
        "actions": problem.operator.actions,
        "memory_bytes": round(
            bytes_needed(problem.config, problem.size) + problem.primitives.bytes_to_build
        ),
        "structure": problem.equation.T.method,
        "sweep_points": len(points_of(problem.config.source, {})) if problem.config.sweep else 0,
        "chains": chains,
        "warnings": warnings + start_of(problem, settings).warnings + figure_warnings(problem),
    }
