"""Warnings and refusals for models whose grids or noise are too coarse, or too large."""

import tracemalloc

import pytest
from support import INPUTS

import mdpcli
from mdpcli import InputError


def warnings_of(mdp, command, name, *settings):
    flags = [part for setting in settings for part in ("--set", setting)]
    ran = mdp(command, INPUTS / f"{name}.yaml", "--json", "--no-plots", *flags)
    assert ran.status == 0
    return " ".join(ran.json["warnings"])


def test_a_lognormal_with_too_few_points(mdp):
    warnings = warnings_of(mdp, "solve", "coarse_lognormal")
    assert "mean 6.00 and sd 11.6, against the lognormal distribution's 7.39 and 54.1" in warnings
    assert not warnings_of(mdp, "solve", "coarse_lognormal", "model.shocks.x.size=15")


def test_a_lognormal_noise_is_checked_where_it_is_widest():
    noise = {"e": {"dist": "lognormal", "sd_log": "0.1 + 1.9*a", "size": 3}}
    model = {"name": "custom", "beta": 0, "shocks": {"x": [0]}, "actions": {"a": [0, 1]}}
    (warning,) = mdpcli.validate({"model": model | {"noise": noise, "reward": "e"}})["warnings"]
    assert "where `sd_log` is 2, its 3 points have mean 6.00" in warning


def test_an_action_whose_grid_binds(mdp):
    binds = "choose the top grid point of the action saving (1)"
    assert f"38.1% {binds}" in warnings_of(mdp, "simulate", "action_cap")
    assert binds in warnings_of(mdp, "simulate", "action_cap", "model.horizon=9")
    assert not warnings_of(mdp, "simulate", "action_cap", "model.actions.saving.bounded=true")


@pytest.mark.parametrize("largest_order", [5, 10])
def test_building_stays_within_the_memory_or_is_refused(largest_order, monkeypatch):
    monkeypatch.setenv("MDP_MEMORY_GB", "0.3")
    mdpcli.validate(INPUTS / "hungry_build.yaml", overrides={"model.parameters.Q": 1})  # compiles
    overrides = {"model.parameters.Q": largest_order}
    tracemalloc.start()
    try:
        if largest_order == 5:
            estimate = mdpcli.validate(INPUTS / "hungry_build.yaml")["memory_bytes"]
            assert estimate >= tracemalloc.get_traced_memory()[1]
        else:
            with pytest.raises(InputError, match="needs more than the 300 MB"):
                mdpcli.validate(INPUTS / "hungry_build.yaml", overrides=overrides)
        assert tracemalloc.get_traced_memory()[1] < 3e8
    finally:
        tracemalloc.stop()


def test_many_large_definitions_are_counted(monkeypatch):
    monkeypatch.setenv("MDP_MEMORY_GB", "0.05")
    steps = {f"d{k + 1}": f"sqrt(d{k} + 1)" for k in range(30)}
    model = {
        "name": "custom",
        "beta": 0.5,
        "states": {"x": "0..999"},
        "actions": {"a": "0..399"},
        "define": {"d0": "x*a", **steps},
        "reward": "d30",
        "next": {"x": "x"},
    }
    with pytest.raises(InputError, match="tabulating the formulas needs more than the 50 MB"):
        mdpcli.validate({"model": model})


@pytest.mark.parametrize(
    "keys", [{"refine": 10**9}, {"refine": 10**5, "taste_shock": 1}, {"refine": 3, "lp": True}]
)
def test_a_refusal_names_refine_when_that_is_the_cause(keys, monkeypatch):
    monkeypatch.setenv("MDP_MEMORY_GB", "2")
    monkeypatch.setattr("mdpcli.engine.algorithms.lp._MAX_PAIRS", 1000)
    model = {
        "name": "custom",
        "beta": 0.5,
        "taste_shock": keys.get("taste_shock", 0),
        "states": {"x": "0..30"},
        "actions": {"a": {"grid": "x", "refine": keys["refine"]}},
        "reward": "x - a",
        "next": {"x": "a"},
    }
    with pytest.raises(InputError, match="a smaller `refine`"):
        mdpcli.solve({"model": model}, "lp" if "lp" in keys else "auto")


def test_an_unknown_distribution_takes_the_blame_for_its_keys():
    noise = {"dist": "negative_binomal", "n": "x + 1", "p": 0.5}
    with pytest.raises(InputError) as raised:
        mdpcli.validate(INPUTS / "fair_coin.yaml", overrides={"model.noise.flip": noise})
    assert [mistake.key for mistake in raised.value.mistakes] == ["model.noise.flip.dist"]
