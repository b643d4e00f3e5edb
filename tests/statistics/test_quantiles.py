"""Quantiles inside moments are smoothed where a continuous or refined choice sets them."""

import numpy as np
import pytest
from scipy import stats
from support import INPUTS

import mdpcli
from mdpcli.engine.markov.weighted import (
    averaged_quantile,
    gini,
    gini_gradient,
    interpolated_quantile,
)


def test_a_median_can_be_a_target(mdp):
    summary = mdp("equilibrium", INPUTS / "median_wealth.yaml", "--json", "--no-plots").json
    assert summary["converged"]
    assert summary["unknowns"]["model.beta"] == pytest.approx(0.9787, abs=1e-4)


def test_only_what_a_refined_choice_sets_is_interpolated():
    def medians(refine):
        model = {
            "name": "custom",
            "beta": 0.95,
            "states": {"a": "0..12"},
            "shocks": {"y": {"values": [0.5, 1, 2.5], "probs": [0.3, 0.4, 0.3]}},
            "actions": {"saving": {"grid": "a", "refine": refine}},
            "reward": "crra(1.04*a + y - saving, 3)",
            "next": {"a": "saving"},
        }
        section = {
            "unknowns": {"of_a": 1, "of_y": 1},
            "conditions": {"a": "of_a == quantile(a, 0.5)", "y": "of_y == quantile(y, 0.6)"},
        }
        return mdpcli.equilibrium({"model": model, "equilibrium": section}).unknowns

    on_the_grid, refined = medians(1), medians(4)
    assert on_the_grid["of_a"] == pytest.approx(round(on_the_grid["of_a"]), abs=1e-6)
    assert abs(refined["of_a"] - round(refined["of_a"])) > 1e-3
    assert refined["of_y"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_against_a_continuous_distribution(level):
    """The grid is 0.1 apart, so an ordinary quantile would be up to 0.05 off."""
    grid = np.linspace(-6, 6, 121)
    found = interpolated_quantile(grid, stats.norm.pdf(grid), level, grid).value
    assert found == pytest.approx(stats.norm.ppf(level), abs=2e-3)


def test_mass_at_a_limit_stays_there_and_a_yes_or_no_is_left_alone():
    weights = np.array([0.3, 0.2, 0.2, 0.3])
    grid = np.arange(4.0)
    assert interpolated_quantile(grid, weights, 0.29, grid).value == 0
    assert interpolated_quantile(grid, weights, 0.71, grid).value == 3
    assert interpolated_quantile(grid % 2, weights, 0.55, grid[:2]).value == 1


def test_a_quantile_does_not_jump_when_a_grid_point_first_gets_mass():
    grid = np.arange(5.0)
    without = interpolated_quantile(grid, np.array([0.2, 0, 0.5, 0.3, 0]), 0.4, grid)
    with_a_trace = interpolated_quantile(grid, np.array([0.2, 1e-12, 0.5, 0.3, 1e-12]), 0.4, grid)
    assert without.value == pytest.approx(with_a_trace.value, abs=1e-9)


def test_a_gap_between_values_is_not_filled_in():
    """Hours are 0 or at least 0.6, so no median lies between the two."""
    hours = np.array([0, 0.6, 0.8, 1])
    assert averaged_quantile(hours, np.array([0.4, 0.3, 0.2, 0.1]), 0.5).value == 0.6


def test_an_averaged_quantile_against_the_exponential_distribution():
    values = stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000)
    median = averaged_quantile(values, np.ones(len(values)), 0.5).value
    assert median == pytest.approx(np.log(2), rel=1e-3)


def test_a_median_of_simulated_data_recovers_the_parameter():
    """The data lie on a coarse grid, so they agree with the model only if both are interpolated."""
    model = {
        "name": "savings",
        "beta": 0.95,
        "choice": "continuous",
        "wealth": {"min": 0, "max": 30, "size": 30},
        "income": {"rho": 0.9, "nu": 0.2, "size": 5, "method": "rouwenhorst"},
    }
    solution = mdpcli.solve({"model": model})
    panel = mdpcli.simulate(solution, periods=1, paths=4000, burn_in=300, seed=0)
    unknowns = {"model.beta": {"start": 0.94, "min": 0.85, "max": 0.97}}
    section = {"unknowns": unknowns, "moments": ["quantile(wealth, 0.5)"]}
    fit = mdpcli.estimate({"model": model, "estimate": section}, panel)
    assert abs(fit.estimates["model.beta"] - 0.95) < 3 * fit.standard_errors["model.beta"] < 3e-3


def test_gradients_against_finite_differences():
    rng = np.random.default_rng(0)
    values, weights = rng.integers(0, 9, 30).astype(float), rng.random(30)

    def differences(statistic):
        return [(statistic(weights + d) - statistic(weights - d)) / 2e-6 for d in 1e-6 * np.eye(30)]

    grid = np.arange(9.0)
    of_quantile = differences(lambda w: interpolated_quantile(values, w, 0.4, grid).value)
    assert interpolated_quantile(values, weights, 0.4, grid).gradient == pytest.approx(of_quantile)
    spread = values + rng.random(30)
    of_average = differences(lambda w: averaged_quantile(spread, w, 0.5).value)
    assert averaged_quantile(spread, weights, 0.5).gradient == pytest.approx(of_average, abs=1e-7)
    of_gini = differences(lambda w: gini(values, w))
    assert gini_gradient(values, weights) == pytest.approx(of_gini, abs=1e-8)
