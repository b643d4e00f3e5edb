"""Validating a built problem, for `mdp validate`: every check that needs no solution."""

from typing import Any

from mdpcli.equilibria.result import build_economy
from mdpcli.estimation.evidence import check_section
from mdpcli.figures.requested import check_figures, figure_warnings
from mdpcli.problems.footprint import bytes_needed
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.problems.running_time import seconds_needed, speed_warnings
from mdpcli.statistics.requested_moments import RequestedMoments
from mdpcli.statistics.sample_paths import path_length
from mdpcli.sweeps.points import points_of


def validate_problem(problem: Problem) -> dict[str, Any]:
    """Raise the `InputError` that any command would raise before solving, or else report sizes."""
    config = problem.config
    chains, model_warnings = problem.diagnosis  # `chains` reports on each discretised shock

    # Other commands make these calls to prepare their work. Here their results are discarded, and
    # the calls are made only so that they raise any `InputError`.
    problem.terminal_or_initial_values()
    check_figures(problem)
    path_length(problem, config.simulate)
    RequestedMoments(problem, config.simulate.moments)
    if config.equilibrium:
        build_economy(problem)
    if config.estimate:
        check_section(problem)  # checks the `estimate` section

    sweep_points = points_of(config.source, vary={}) if config.sweep else []
    start = start_of(problem, config.simulate)  # the distribution from which simulations start
    memory = bytes_needed(config, problem.size) + problem.primitives.bytes_to_build
    explanation = problem.primitives.explain()
    return {
        "model": config.model.name,
        "states": problem.space.size,
        "axes": dict(zip(problem.space.names, problem.space.shape, strict=True)),
        "actions": problem.operator.actions,
        "continuous_actions": list(problem.primitives.continuous_components),
        "memory_bytes": round(memory),
        "seconds": seconds_needed(problem),
        "plan": explanation.steps,
        "obstacle": explanation.obstacle,
        "structure": problem.equation.T.method,  # T is the Bellman operator
        "sweep_points": len(sweep_points),
        "chains": chains,
        "warnings": model_warnings
        + start.warnings
        + figure_warnings(problem)
        + speed_warnings(problem),
    }
