"""Exact solutions at the defaults, and published figures."""

import brute_force
import numpy as np
import pytest
import yaml
from support import CONFIGS, CORE_MODELS, assert_within_bound, config, reference

import mdpcli

OTHERS = ["cake_eating", "growth", "storage", "job_search", "labor_supply"]


@pytest.mark.parametrize("algorithm", ["auto", "hpi", "opi", "vfi"])
@pytest.mark.parametrize("name", CORE_MODELS + OTHERS)
def test_defaults(name, algorithm):
    solution, exact = mdpcli.solve(name, algorithm), reference(name)
    assert solution.converged and solution.error_bound <= 1e-5
    assert_within_bound(solution, exact["value"])
    if name == "labor_supply":  # it has exact ties, where either action is right
        assert np.abs(solution.mdp.evaluate(solution.policy) - exact["value"]).max() < 2e-5
    elif algorithm in ("auto", "hpi"):
        assert np.array_equal(solution.policy, exact["policy"])
    assert solution.warnings == []


@pytest.mark.parametrize("name", [*CORE_MODELS, *OTHERS, "renewal"])
def test_shipped_config_is_the_default_model(name):
    assert np.array_equal(mdpcli.solve(CONFIGS / f"{name}.yaml").value, mdpcli.solve(name).value)


@pytest.mark.parametrize("name", ["inventory", "storage", "job_search", "labor_supply"])
def test_linear_program(name):
    assert_within_bound(mdpcli.solve(name, "lp"), reference(name)["value"])


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("inventory", 528),
        ("savings", 553),
        ("stochastic_returns", 554),
        ("investment", 372),
        ("hiring", 364),
    ],
)
def test_textbook_iteration_counts(name, count):
    solution = mdpcli.solve(name, {"name": "vfi", "stop": "change"})
    assert solution.iterations == count
    assert_within_bound(solution, reference(name)["value"])


@pytest.mark.parametrize(
    ("name", "mean", "gini"),
    [
        ("savings", 3.9483, 0.5447),
        ("stochastic_returns", 0.6887, 0.7181),
        ("transient_persistent", 2.6590, 0.4580),
    ],
)
def test_wealth_distribution(name, mean, gini):
    summary = mdpcli.simulate(mdpcli.solve(name)).summary
    wealth = summary["stationary"]["wealth"]
    assert (round(wealth["mean"], 4), round(wealth["gini"], 4)) == (mean, gini)
    assert summary["warnings"] == []


def test_inventory_orders_and_mean_stock():
    solution = mdpcli.solve("inventory")
    assert solution.summary["findings"] == {"reorder_point": 2, "order_sizes": [25, 24, 24]}
    assert round(mdpcli.stationary(solution) @ solution.grids["stock"], 5) == 14.05224


def test_mass_on_the_top_point():
    with pytest.warns(UserWarning, match=r"15\.5% .* top grid point"):
        mass = mdpcli.stationary(mdpcli.solve(CONFIGS / "savings_interest_on_wealth.yaml"))
    assert round(mass[-1].sum(), 3) == 0.155


@pytest.mark.parametrize("algorithm", ["auto", "hpi", "opi"])
def test_renewal(algorithm):
    solution, exact = mdpcli.solve("renewal", algorithm), reference("renewal")
    # At beta = 0.9999 the stored value's own rounding exceeds hpi's bound, so refine it first.
    R, Q = brute_force.tables(yaml.safe_load((CONFIGS / "renewal.yaml").read_text())["model"])
    refined = brute_force.refine_smooth(R, Q, 0.9999, exact["value"])
    assert np.abs(refined - exact["value"]).max() < 5e-9
    assert_within_bound(solution, refined)
    assert np.abs(solution.choice_probabilities - exact["choice_probabilities"]).max() < 1e-7
    plain, exact = (
        mdpcli.solve(config("renewal", taste_shock=0), algorithm),
        reference("renewal_no_taste_shock"),
    )
    refined, _ = brute_force.solve(R, Q, 0.9999)
    assert np.abs(refined - exact["value"]).max() < 5e-9
    assert_within_bound(plain, refined)
    assert np.array_equal(plain.policy, exact["policy"])


def test_newton_takes_a_handful_of_steps_on_renewal():
    assert mdpcli.solve("renewal", "hpi").iterations <= 10


@pytest.mark.parametrize("algorithm", ["auto", "hpi", "opi", "vfi"])
def test_continuous_cake(algorithm):
    solution = mdpcli.solve(CONFIGS / "cake_eating_continuous.yaml", algorithm)
    exact = reference("cake_eating_continuous")
    # The stored value is an iterate whose own error exceeds hpi's bound, so finish iterating it.
    refined = exact["value"]
    for _ in range(300):
        refined = solution.mdp.bellman(refined)
    assert np.abs(refined - exact["value"]).max() < 3e-11
    assert_within_bound(solution, refined)
    assert np.abs(solution.action - exact["action"]).max() < 1e-5
    grid = solution.action_grid
    assert (grid[solution.policy] <= solution.action).all() and (
        solution.action < grid[solution.policy + 1]
    ).all()


@pytest.mark.parametrize(("choice", "gap"), [("continuous", 0.012), ("grid", 0.087)])
def test_cake_against_its_closed_form(choice, gap):
    solution = mdpcli.solve(config("cake_eating", interest_on="savings", choice=choice))
    wealth = solution.grids["wealth"]
    share = (wealth - solution.action / 1.01)[wealth >= 2] / wealth[wealth >= 2]
    assert np.abs(share / (1 - 0.96**2 * 1.01) - 1).max() == pytest.approx(gap, abs=1e-3)


def test_storage_policy_of_the_lecture():
    assert mdpcli.solve("storage").policy.tolist() == [
        0,
        0,
        0,
        0,
        1,
        1,
        1,
        2,
        2,
        3,
        3,
        4,
        5,
        5,
        5,
        5,
    ]


def test_growth_figures_of_the_lecture():
    solution, ab = mdpcli.solve("growth", "hpi"), 0.65 * 0.95
    assert np.isfinite(solution.mdp.q_factor(0)).sum() == 118_841
    exact = (np.log(1 - ab) + ab * np.log(ab) / (1 - ab)) / 0.05 + 0.65 * np.log(
        solution.grids["capital"]
    ) / (1 - ab)
    assert round(np.abs(solution.value - exact)[1:].max(), 9) == 0.012681735


@pytest.mark.parametrize("algorithm", ["auto", "hpi", "opi", "vfi", "lp"])
def test_putermans_two_states(algorithm):
    mdp = mdpcli.from_arrays(
        [[5, 10], [-1, -np.inf]], [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]], 0.95
    )
    solution = mdpcli.solve(mdp, algorithm)
    assert_within_bound(solution, [-60 / 7, -20])
    assert solution.policy.tolist() == [0, 0]


def test_growth_benchmark():
    solution = mdpcli.solve(CONFIGS / "growth_benchmark.yaml")
    assert solution.value.size == 89_100
    assert round(solution.action[999, 2], 6) == 0.146539
    assert "1.0001" in solution.warnings[0]
