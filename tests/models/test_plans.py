"""The planner finds a model's structure however it is worded, and uses none that is not there."""

import warnings
from functools import cache

import numpy as np
import pytest
import random_formulas
from pytest import approx
from support import CONFIGS, config, reference

import mdpcli
from mdpcli.engine.formulas import budget
from mdpcli.engine.planner.rewards import Rewards

# The reference holds every 53rd value that hand-written code gives, to a tolerance of 1e-5.
STRIDE = 53
REFERENCE_TOL = 1e-5


def build_both(given):
    return mdpcli.build(given), mdpcli.build(given | {"algorithm": {"search": "full"}})


def assert_same_as_full_search(given):
    """Compare the two operators on value functions that are neither concave nor monotone."""
    planned, full = build_both(given)
    random = np.random.default_rng(0)
    for date in range(given["model"].get("horizon", 1)):
        for scale in (0.1, 10):
            v = random.normal(0, scale, full.shape)
            best, q = full.bellman(v, date=date), full.q_factor(v, date=date)
            np.testing.assert_allclose(planned.bellman(v, date=date), best, 1e-12, 1e-12)
            np.testing.assert_allclose(planned.q_factor(v, date=date), q, 1e-12, 1e-12)
            policies = [mdp.greedy(v, date=date)[..., None] for mdp in (planned, full)]
            worths = [np.take_along_axis(q, policy, axis=-1) for policy in policies]
            np.testing.assert_allclose(*worths, 1e-12, 1e-12)


@pytest.mark.parametrize("name", ["two_assets", "lumpy_investment", "menu_cost"])
def test_published_models_give_the_hand_written_values(name):
    solution = mdpcli.solve(CONFIGS / f"{name}.yaml")
    gaps = solution.value.ravel()[::STRIDE] - reference("planned")[name]
    assert solution.converged and np.abs(gaps).max() <= solution.error_bound + REFERENCE_TOL
    assert "split into 2 branches" in solution.summary["structure"]


def test_lost_sales_has_the_hand_written_mean_cost():
    assert mdpcli.solve(CONFIGS / "lost_sales.yaml").summary["gain"] == approx(4.72852, abs=2e-5)


@pytest.mark.parametrize("family", ["adjustment", "inaction", "portfolio", "learning"])
def test_random_models_agree_with_a_full_search(family, eager_planner):
    compared = 0
    for seed in range(100, 130):
        given = getattr(random_formulas, family)(seed)
        given.pop("output", None)
        try:
            mdpcli.build(given | {"algorithm": {"search": "full"}})
        except mdpcli.InputError as refusal:
            with pytest.raises(mdpcli.InputError) as same:
                mdpcli.build(given)
            assert same.value.mistakes[0].key == refusal.mistakes[0].key
            continue
        assert_same_as_full_search(given)
        compared += 1
    assert compared >= 25


def two_assets(**changes):
    keys = {
        "beta": 0.9,
        "states": {"k": {"min": 0, "max": 6, "size": 7}, "b": {"min": 0, "max": 2, "size": 5}},
        "shocks": {"z": {"values": [0.5, 1], "matrix": [[0.9, 0.1], [0.2, 0.8]]}},
        "actions": {"move": ["keep", "adjust"], "new_k": "k", "saving": "b"},
        "define": {
            "withdrawal": "1.1*k - new_k - 0.1 if move == adjust else 0",
            "c": "z + b + withdrawal - saving",
        },
        "reward": "crra(c, 2)",
        "next": {"k": "new_k if move == adjust else 0.9*k", "b": "saving"},
    }
    return config("custom", **keys | changes)


SWITCH = {"adjusts": "0..1", "new_k": "k", "saving": "b"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"feasible": ["saving < z + b + withdrawal", "move == adjust or new_k == 0"]},
        {"feasible": "c > 0", "reward": "-1/c"},
        {"feasible": "c > 0.01", "reward": "2*(log(c) - k/9)"},
        {"reward": "-crra(c, 2)", "objective": "min"},
        {"reward": "c if c >= 0 else 1.5*c"},
        {"feasible": "c > 0", "reward": "crra((0.8*c^-0.25 + z)^(1/-0.25), 2)"},
        {
            "actions": SWITCH,
            "define": {"c": "z + b - saving + adjusts*(1.1*k - new_k - 0.1)"},
            "next": {"k": "adjusts*new_k + (1 - adjusts)*0.9*k", "b": "saving"},
        },
        {
            "actions": SWITCH,
            "define": {
                "deposit": "adjusts*(new_k - 0.9*k)",
                "c": "(z + b - deposit - saving)/(1 + z)",
            },
            "next": {"k": "k - 0.1*k + deposit", "b": "saving"},
        },
    ],
)
def test_two_assets_are_sorted_by_cash_in_any_wording(changes, eager_planner):
    given = two_assets(**changes)
    assert_same_as_full_search(given)
    plan = " ".join(mdpcli.validate(given)["plan"])
    assert "new_k and saving by monotone search along k and b, after sorting" in plan


@pytest.mark.parametrize(
    "changes",
    [
        {"reward": "c^2"},
        {"reward": "c if c >= 0 else 0.5*c"},
        {"reward": "c if c >= 1 else 1.5*c"},
        {"feasible": "c > 0", "reward": "(0.8*c^-0.25 + z)^-12"},
        {"feasible": "c > 0", "reward": "(c^2 + z)^0.5"},
        {"reward": "crra(c, 2) + 0.3*c^2"},
        {"reward": "crra(c, 2)*(1 + k*b)"},
        {"reward": "crra(c - 0.1*k*b*new_k*saving, 2)"},
        {"feasible": "saving + new_k >= 0.2*(k + b) - 0.3 or move == keep"},
    ],
)
def test_near_misses_are_not_sorted_by_cash(changes, eager_planner):
    given = two_assets(**changes)
    assert_same_as_full_search(given)
    assert "along k and b, after sorting" not in " ".join(mdpcli.validate(given)["plan"])


def menu_cost(cost, **changes):
    keys = {"beta": 0.9, "states": {"p": "0..9"}, "actions": {"q": "p"}, "next": {"p": "q - 0.5"}}
    return config("custom", **keys | {"reward": f"-abs(q - 4) - {cost}"} | changes)


@pytest.mark.parametrize(
    ("cost", "is_split"),
    [
        ("2*(q != p)", True),
        ("(0 if p == q else 2)", True),
        ("2*(abs(q - p) > 1e-9)", True),
        ("(1 + p/9)*(1 - (q - p == 0))", True),
        ("2*(q != p - 1)", True),
        ("-2*(q != p)", False),  # a reward for changing
        ("2*(abs(q - p) > 1)", False),  # three values are free
        ("2*(q > p)", False),
    ],
)
def test_a_fixed_cost_is_split_on_only_where_that_is_exact(cost, is_split, eager_planner):
    assert_same_as_full_search(menu_cost(cost))
    assert ("2 branches" in mdpcli.validate(menu_cost(cost))["structure"]) == is_split


@pytest.mark.parametrize(
    "given",
    [
        menu_cost("2*(q != p)"),
        menu_cost("0*(q != p)", reward="-(q != p)"),
        two_assets(reward="min(c, 1)"),
        two_assets(
            reward="min(c, 1)", actions={"saving": "b", "new_k": "k", "move": ["adjust", "keep"]}
        ),
    ],
)
def test_ties_go_to_the_lowest_action(given, eager_planner):
    planned, full = build_both(given)
    assert np.array_equal(planned.greedy(0), full.greedy(0))


@pytest.mark.parametrize(
    ("reward", "is_split"),
    [
        ("crra(c, 2)", True),
        ("(c^0.8*(1 + q)^0.2)^-1/-1", True),
        ("2*log(c) - sqrt(q)", True),
        ("-log(c)", False),
        ("(c^0.8*(1 + q)^0.2)^-1", False),
        ("(1 - q)*log(c)", False),
        ("-(c - 3)^2", False),
    ],
)
def test_a_fixed_cost_in_a_large_payoff_is_judged_by_its_form(
    reward, is_split, eager_planner, monkeypatch
):
    monkeypatch.setattr(budget, "MAX_INTERPRETED_ENTRIES", 50)
    monkeypatch.setattr("mdpcli.engine.planner.rewards.Rewards.of", _always_a_table)
    given = config(
        "custom",
        beta=0.9,
        states={"b": "0..5", "p": "0..3"},
        actions={"s": "b", "q": "p"},
        define={"c": "1.3 + b + p - q - s - 0.1*p*(q != p)"},
        feasible="c > 0",
        reward=reward,
        next={"b": "s", "p": "q"},
    )
    assert_same_as_full_search(given)
    assert ("2 branches" in mdpcli.validate(given)["structure"]) == is_split


def _always_a_table(scope, layout, payoff, _max_entries, searched=(), make=Rewards.of):
    return make(scope, layout, payoff, np.inf, searched)


ONE_ASSET = {"beta": 0.9, "actions": {"s": "x"}, "next": {"x": "s"}}
COIN = {"u": {"dist": "bernoulli", "p": 0.5}}
CORNERS = {
    "two candidates sort by the same cash": {
        "horizon": 2,
        "states": {"x": {"min": 0, "max": 4, "size": 12}},
        "shocks": {"e": [1, 2]},
        "actions": {"s": "x", "l": {"min": 0, "max": 1, "size": 3}},
        "reward": "crra(1.02*x + l - s, 2) - e*l^2",
    },
    "a fixed cost turns on a sum that is zero on paper": {
        "states": {"x": {"min": 0, "max": 1, "size": 11}},
        "reward": "-(s - 1)^2 + (s != x)*(1 if x - 0.9 - 0.1 >= 0 else -1)",
    },
    "utility at the poorest point hides every gain": {
        "states": {"x": {"min": 0.001, "max": 20, "size": 21}},
        "actions": {"a": [0, 1], "b": "0..20", "s": "0..20"},
        "define": {"c": "x - s*(1 + 0.01*b)"},
        "reward": "crra(c, 10) - 0.01*c^2 - 0.05*b + 0.01*a*(10 - b)",
        "next": {"x": "s + 1"},
    },
    "a branch has no noise left in a mean": {
        "risk_sensitivity": -0.5,
        "states": {"x": "0..5"},
        "actions": {"d": ["stay", "go"], "s": "x"},
        "noise": COIN,
        "reward": "-1 - 0.1*x",
        "ends": "d == go and u == 1",
        "next": {"x": "s if d == go else x"},
    },
    "noise is in the budget on one date only": {
        "horizon": 2,
        "states": {"x": "0..9"},
        "noise": COIN,
        "feasible": "x + 1 - s > 0",
        "reward": "log(x + 1 - s + u) if t == 1 else log(x + 1 - s)",
    },
    "the obstacle is a test that needs no regrouping": {
        "states": {"x": "0..9"},
        "reward": "log(10 + x - s)",
        "feasible": "s <= 9/(1 + x)",
    },
    "the order of cash differs with another action": {
        "states": {"x": "0..9"},
        "actions": {"work": [0, 0.5, 1], "s": "x"},
        "reward": "crra(x + 0.1 + (work if work > 0 else 3*(x < 2)) - s, 2) - 0.2*work",
    },
}


@pytest.mark.parametrize("name", CORNERS)
def test_corners_agree_with_a_full_search(name, eager_planner):
    given = config("custom", **ONE_ASSET | CORNERS[name])
    assert_same_as_full_search(given)
    assert mdpcli.validate(given)["plan"]


def test_a_term_of_minus_infinity_does_not_hide_a_nan(eager_planner):
    keys = {"states": {"x": "0..5"}, "actions": {"s": "x", "a": [0, 0.5, 1]}, "next": {"x": "s*a"}}
    with pytest.raises(mdpcli.InputError, match="reward: is NaN"):
        mdpcli.build(
            config("custom", beta=0.9, **keys, reward="log(s) + sqrt(x*s + s - 0.5) - a^2")
        )


def test_a_product_with_zero_that_is_nan_is_still_refused(eager_planner):
    reward = "(move == keep)*z + (move == adjust)*log(new_k - k)"
    with pytest.raises(mdpcli.InputError, match="reward: is NaN"):
        mdpcli.build(two_assets(reward=reward))


def test_large_terms_that_cancel_are_covered_by_the_bound():
    grid = {"min": 1e9, "max": 1e9 + 499, "size": 500}
    keys = {"beta": 0.9, "states": {"k": grid}, "actions": {"new": "k"}, "next": {"k": "new"}}
    solution = mdpcli.solve(config("custom", **keys, reward="k - new + 0.1"))
    exact = np.arange(500) + 0.1 / (1 - 0.9)  # sell everything at once
    assert "one best move" in solution.summary["structure"]
    assert np.abs(solution.value - exact).max() <= solution.error_bound


def test_a_bandit_has_the_value_of_a_recursion_by_hand():
    trials = 22  # enough for the formulas to be evaluated by case
    chance = (
        "(s1 + 1)/(s1 + f1 + 2) if arm == one else (s2 + 1)/(s2 + max(t - s1 - f1 - s2, 0) + 2)"
    )
    given = config(
        "custom",
        beta=1,
        horizon=trials,
        states=dict.fromkeys(("s1", "f1", "s2"), f"0..{trials}"),
        actions={"arm": ["one", "two"]},
        noise={"win": {"dist": "bernoulli", "p": "chance"}},
        define={"chance": chance},
        reward="chance",
        next={
            "s1": "s1 + (arm == one)*win",
            "f1": "f1 + (arm == one)*(1 - win)",
            "s2": "s2 + (arm == two)*win",
        },
    )

    @cache
    def value(s1, f1, s2, f2):
        if s1 + f1 + s2 + f2 == trials:
            return 0
        p, q = (s1 + 1) / (s1 + f1 + 2), (s2 + 1) / (s2 + f2 + 2)
        return max(
            p * (1 + value(s1 + 1, f1, s2, f2)) + (1 - p) * value(s1, f1 + 1, s2, f2),
            q * (1 + value(s1, f1, s2 + 1, f2)) + (1 - q) * value(s1, f1, s2, f2 + 1),
        )

    assert mdpcli.solve(given).value[0, 0, 0, 0] == approx(value(0, 0, 0, 0), rel=1e-13)


SLOW = {"model.states.liquid.size": 400, "model.reward": "crra(c, 2) + 0.01*c^2"}


def test_validate_shows_the_plan(mdp):
    ran = mdp("validate", CONFIGS / "two_assets.yaml")
    assert "2. If move is keep, find the best saving by monotone search along liquid" in ran.out
    assert "under a second" in ran.out and not ran.err


def test_a_slow_solve_is_announced_before_it_starts_with_its_cause():
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # so that the solve itself is never started
        with pytest.raises(UserWarning, match=r"may take about .* because `c\^2` holds both"):
            mdpcli.solve(CONFIGS / "two_assets.yaml", overrides=SLOW)
