"""An equilibrium depends neither on the units of its conditions nor on the width of its bounds."""

import math

import numpy as np
import pytest
from pytest import approx
from support import INPUTS, config

import mdpcli

FACTORS = (-3e-200, 7e200)


def coins(unknowns, conditions, **section):
    """An economy in which `s` is 1 with probability p, and `u` with probability q."""
    model = config(
        "custom",
        beta=0.5,
        parameters={"p": 0.5, "q": 0.5},
        states={"s": [0, 1], "u": [0, 1]},
        actions={"a": [0, 1]},
        noise={"e": {"dist": "bernoulli", "p": "p"}, "f": {"dist": "bernoulli", "p": "q"}},
        reward=0,
        next={"s": "e", "u": "f"},
    )
    named = {f"c{number}": text for number, text in enumerate(conditions)}
    return model | {"equilibrium": {"unknowns": unknowns, "conditions": named, **section}}


def households(unknowns, conditions, **section):
    model = config(
        "savings",
        beta=0.96,
        choice="continuous",
        wealth={"min": -0.3, "max": 15, "size": 30},
        income={"size": 3, "method": "rouwenhorst"},
    )
    return model | {"equilibrium": {"unknowns": unknowns, "conditions": conditions, **section}}


def solved(target, **options):
    result = mdpcli.equilibrium(target, **options)
    assert result.converged, result.warnings
    assert max(result.residuals.values()) <= 1e-6
    return result


def root_of(unknowns, *conditions):
    return list(solved(coins(unknowns, conditions)).unknowns.values())


def multiplied(condition, factor):
    left, right = condition.split("==")
    return f"({factor})*({left}) == ({factor})*({right})"


def test_a_tiny_condition(mdp):
    ran = mdp("equilibrium", INPUTS / "tiny_condition.yaml", "--no-plots", "--json")
    assert ran.status == 0 and ran.json["unknowns"] == approx({"model.parameters.p": 0.2})
    (row,) = ran.json["tables"][1]["rows"]
    assert row[1:3] == ["2e-08", "2e-08"]


def test_wide_bounds(mdp):
    ran = mdp("equilibrium", INPUTS / "wide_bounds.yaml", "--no-plots", "--json")
    assert ran.status == 0 and ran.json["unknowns"]["K"] == approx(7.84572, abs=5e-6)


def test_wide_bounds_with_two_unknowns():
    def calibrated(capital, risk_aversion):
        overrides = {
            "model.wealth.size": 30,
            "equilibrium.unknowns": {"K": capital, "model.gamma": risk_aversion},
            "equilibrium.conditions.rate": "r*mean(wealth) == 0.17",
        }
        return solved(INPUTS / "wide_bounds.yaml", overrides=overrides).unknowns

    narrow = calibrated({"min": 6, "max": 10}, {"min": 1, "max": 6})
    assert calibrated({"min": 1, "max": 1e8}, {"min": 0.5, "max": 1e9}) == approx(narrow, rel=1e-5)


@pytest.mark.parametrize(
    ("size", "bounds"),
    [
        (1e-9, {"min": 0, "max": 1e12}),
        (3, {"start": 1e7, "min": -1e15, "max": 1e300}),
        (5e4, {"min": -1e15, "max": 1e15}),
        (2e11, {}),
    ],
)
def test_roots_of_any_size_within_any_bounds(size, bounds):
    assert root_of({"x": bounds}, f"x^3 == {size}^3") == approx([size], rel=1e-6, abs=0)
    both = root_of({"x": bounds, "y": bounds}, f"x + {size}*y == 3*{size}", f"y == 1 + x/{size}")
    assert both == approx([size, 2], rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "conditions",
    [
        {"bonds": "mean(wealth) == 0"},
        {"bonds": "mean(wealth) == 0.5"},
        {"bonds": "mean(wealth) - 0.5 == 0", "spending": "mean(consumption) == 1.2"},
    ],
)
def test_multiplying_conditions_changes_nothing(conditions):
    unknowns = {"model.R": {"min": 0.9, "max": 1.04}}
    if len(conditions) == 2:
        unknowns["model.wage"] = 1
    plain = solved(households(unknowns, conditions))
    for factor in FACTORS:
        scaled = conditions | {"bonds": multiplied(conditions["bonds"], factor)}
        result = solved(households(unknowns, scaled))
        assert result.unknowns == approx(plain.unknowns, rel=1e-7)
        assert result.solves == plain.solves


def test_tiny_probabilities():
    shares = {f"model.parameters.{name}": {"min": 0, "max": 1} for name in "pq"}
    root = root_of(shares, "mean(s) + mean(u) == 3e-8", "mean(u) == 2*mean(s)")
    assert root == approx([1e-8, 2e-8], rel=1e-5, abs=0)


def test_a_condition_on_tiny_values():
    def price(unit):
        model = config(
            "custom",
            beta=0.9,
            parameters={"p": 1},
            shocks={"z": {"values": [1, 2], "matrix": [[0.9, 0.1], [0.1, 0.9]]}},
            actions={"a": [0, 1]},
            reward=f"{unit}*a*(p*z - 1)",
        )
        section = {
            "unknowns": {"model.parameters.p": {"min": 0.5, "max": 3}},
            "conditions": {"entry": f"entrant_value == {unit}*8"},
        }
        start = {"simulate": {"initial": {"z": 1}}}
        return solved(model | start | {"equilibrium": section}).unknowns["model.parameters.p"]

    discounted_z = 15 - 0.5 / (1 - 0.9 * 0.8)
    assert [price(1), price(1e-12)] == approx([18 / discounted_z] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("conditions", "root"),
    [
        (["x == 0"], [0]),
        (["x^3 == 0"], [0]),
        (["log(x + 1.3) == 0"], [-0.3]),
        (["mean(x^2*abs(x)/x - 0.3) == 0"], [math.sqrt(0.3)]),
        (["(exp(x) - 2)^3 == 0"], [math.log(2)]),
        (["x*exp(y) == 0", "y + x == 0.7"], [0, 0.7]),
        (["mean(exp(x) - 2 - y) == 0", "y == x^2/9 + 0.1 - log(2.1)^2/9"], [math.log(2.1), 0.1]),
    ],
)
def test_sides_that_vanish_at_the_root(conditions, root):
    unknowns = {name: {"start": 0.4, "min": -1, "max": 1} for name in "xy"[: len(root)]}
    assert root_of(unknowns, *conditions) == approx(root, abs=1e-6)


@pytest.mark.parametrize(
    "condition", ["1/(x - 0.3) == 0", "floor(10*x) == 2.5", "x^2 == -1e-9", "x == -1 - 1e-4"]
)
def test_poles_steps_and_near_misses_are_no_roots(condition):
    unknowns = {"x": {"start": 0.4, "min": -1, "max": 1}}
    assert not mdpcli.equilibrium(coins(unknowns, [multiplied(condition, 1e-12)])).converged


def test_multiplying_conditions_changes_no_transition():
    def path(factor):
        target = households(
            {"model.R": {"min": 0.9, "max": 1.04}, "spending": 1},
            {
                "bonds": multiplied("mean(action) == 0", factor),
                "rule": multiplied("spending == R*mean(consumption)", 1 / factor),
            },
            parameters={"wage": 1},
            set={"model.wage": "wage"},
            transition={"periods": 25, "paths": {"wage": [0.97, 0.99, 1]}},
        )
        return solved(target).transition

    plain = path(1)
    assert plain["wealth_mean"] == approx(0, abs=1e-6) and np.ptp(plain["R"]) > 0.01
    for factor in (1e-30, -1e9):
        assert path(factor)["R"] == approx(plain["R"], abs=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_tiny_unknown_follows_a_tiny_permanent_change(unit):
    target = coins(
        {"x": {"min": 1e-12, "max": 1}},
        ["x^2 == goal*lag(x)"],
        parameters={"goal": 0.2 * unit},
        transition={"periods": 30, "paths": {"goal": [0.4 * unit]}},
    )
    exact = 0.4 * unit * 0.5 ** (0.5 ** np.arange(1, 31))
    result = solved(target)
    assert result.transition["x"] == approx(exact, rel=1e-5, abs=0)
    assert "permanent" in result.summary["answer"][1]


def test_a_missing_final_steady_state_is_called_that():
    def with_goal(condition, last):
        unknowns = {"model.parameters.p": {"min": 0, "max": 1}}
        transition = {"periods": 3, "paths": {"goal": [last]}}
        return coins(unknowns, [condition], parameters={"goal": 0.2}, transition=transition)

    result = mdpcli.equilibrium(with_goal("mean(s) == goal", 2))
    assert not result.converged and result.unknowns == approx({"model.parameters.p": 0.2})
    assert result.warnings[0].startswith("the transition's final steady state was not found")
    with pytest.raises(mdpcli.InputError, match="final steady state was not found; with goal = -1"):
        mdpcli.equilibrium(with_goal("mean(s) == sqrt(goal)", -1))


def test_advice_names_only_what_can_be_changed():
    (unbounded,) = mdpcli.equilibrium(coins({"x": 1}, ["x^2 == -1"])).warnings
    assert "bounds" not in unbounded
    target = coins({"model.parameters.p": {"min": 0, "max": 1}}, ["floor(9*mean(s)) == 2.5"])
    target["model"]["actions"]["a"] = {"grid": "s", "refine": 2}
    (jump,) = mdpcli.equilibrium(target).warnings
    assert "continuous: true" in jump and "choice: continuous" not in jump


@pytest.mark.parametrize(
    ("condition", "roots"),
    [("(x - 2)^2 == 0", [2]), ("(x - 2)^2 == 1e-4", [1.99, 2.01]), ("sqrt(x) == 0", [0])],
)
def test_roots_without_a_clear_change_of_sign(condition, roots):
    (root,) = root_of({"x": 1.3}, condition)
    assert min(abs(root - exact) for exact in roots) < 1e-5


def test_a_gap_that_explodes_nearby_is_no_root():
    conditions = ["exp(2e5*(x - 1)^2) == 0.5*y", "y == x"]
    assert not mdpcli.equilibrium(coins({"x": 1.001, "y": 2}, conditions)).converged


def test_a_path_that_runs_away_does_not_loosen_its_conditions():
    def along(condition, goals):
        transition = {"periods": 8, "paths": {"goal": goals}}
        section = {"parameters": {"goal": goals[0]}, "transition": transition}
        return mdpcli.equilibrium(coins({"x": 1}, [condition], **section))

    assert not along("x/(1 + abs(x)) == goal", [0.5, 1.002, 0.5]).converged
    assert along("1/x == goal", [1, 1e-4, 1]).transition["x"][1] == approx(1e4, rel=1e-4)
    decaying = along("x - 0.5*lag(x) - goal == 0", [0, 1, 0])
    assert decaying.converged and decaying.transition["x"][1:] == approx(0.5 ** np.arange(7))
