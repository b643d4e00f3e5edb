"""Continuous actions in formulas, against closed forms, the built-in models and fine grids."""

import numpy as np
import pytest
from random_amounts import (
    FAMILIES,
    fine_actions,
    is_continuous,
    points_of,
    q_factors,
    random_model,
)

import mdpcli


def chosen_at(model, solution, index):
    """The solution's actions at one state, with a blank read as the action's first point."""
    actions = {name: solution[f"action_{name}"][index] for name in model["actions"]}
    for name, value in actions.items():
        if is_continuous(model, name) and np.isnan(value):
            actions[name] = points_of(model, name)[0]
    return {name: np.array([value]) for name, value in actions.items()}


def assert_bellman_equation_holds(model, solution, total=10_000):
    """The policy attains the value, and no action on a fine grid, or near the policy, beats it."""
    dates = (0,) if "horizon" in model else ()
    later_value = solution.value[1] if dates else solution.value
    tolerance = 1e-11 * (1 + np.abs(solution.value).max()) + 2 * solution.error_bound
    rng = np.random.default_rng(0)
    fine = fine_actions(model, total)
    for index in np.ndindex(later_value.shape):
        state = (later_value, solution.grids["a"][index[0]], index[1])
        value = solution.value[dates + index]
        chosen = chosen_at(model, solution, dates + index)
        assert abs(q_factors(model, *state, chosen, slack=1e-13) - value) <= tolerance, index
        assert q_factors(model, *state, fine).max() <= value + tolerance, index
        sizes = 10 ** rng.uniform(-7, -1, 400)
        nearby = {
            name: taken + sizes * rng.normal(size=400) * rng.integers(0, 2, 400)
            if is_continuous(model, name)
            else taken
            for name, taken in chosen.items()
        }
        assert q_factors(model, *state, nearby).max() <= value + tolerance, index


@pytest.mark.parametrize("family", FAMILIES)
def test_no_action_on_a_fine_grid_is_better(family):
    for seed, horizon in enumerate([None, 1, 1, 2]):
        model = random_model(family, seed, horizon)
        solution = mdpcli.solve({"model": model, "algorithm": {"tol": 1e-10}})
        assert solution.converged
        assert_bellman_equation_holds(model, solution)
        is_proved = FAMILIES[family].get("is_proved", True)
        assert solution.summary.get("assumes_concavity", False) is not is_proved
        assert any("not guaranteed" in warning for warning in solution.warnings) is not is_proved
