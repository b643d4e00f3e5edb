"""Quantiles inside moments are interpolated where a continuous or refined choice sets them."""

import numpy as np
import pytest
from scipy import stats
from support import INPUTS

import mdpcli
from mdpcli.engine.markov.weighted import InterpolatedQuantile, gini, gini_gradient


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
    found = InterpolatedQuantile(grid, stats.norm.pdf(grid), level).value
    assert found == pytest.approx(stats.norm.ppf(level), abs=2e-3)


def test_mass_at_a_limit_stays_there_and_a_yes_or_no_is_left_alone():
    weights = np.array([0.3, 0.2, 0.2, 0.3])
    assert InterpolatedQuantile(np.arange(4.0), weights, 0.29).value == 0
    assert InterpolatedQuantile(np.arange(4.0), weights, 0.71).value == 3
    assert InterpolatedQuantile(np.array([0.0, 1, 0, 1]), weights, 0.55).value == 1


def test_gradients_against_finite_differences():
    rng = np.random.default_rng(0)
    values, weights = rng.integers(0, 9, 30).astype(float), rng.random(30)

    def differences(statistic):
        return [(statistic(weights + d) - statistic(weights - d)) / 2e-6 for d in 1e-6 * np.eye(30)]

    of_quantile = differences(lambda w: InterpolatedQuantile(values, w, 0.4).value)
    assert InterpolatedQuantile(values, weights, 0.4).gradient() == pytest.approx(of_quantile)
    of_gini = differences(lambda w: gini(values, w))
    assert gini_gradient(values, weights) == pytest.approx(of_gini, abs=1e-8)
