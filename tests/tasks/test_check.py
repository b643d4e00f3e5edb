"""`mdp check`, against plain solves on other grids and against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import CONFIGS, config

import mdpcli

SMALL = {"wealth": {"size": 20}, "income": {"size": 3, "method": "rouwenhorst"}}


def tried(found):
    return [row[0] for row in found["tables"][-1]["rows"]]


def test_the_textbooks_gini(mdp):
    ran = mdp("check", "stochastic_returns", "--tol", "3%", "--json")
    gini, folder = ran.json["results"]["wealth_gini"], Path("outputs/stochastic_returns")
    assert (gini["value"], gini["refined"]) == approx((0.72, 0.68), abs=0.005)
    assert ran.status == 0 and ran.json["settled"] and gini["blame"] == ["model.wealth"]
    assert ran.json == json.loads((folder / "check.json").read_text())
    assert {"check.png", "euler.png"} <= set(ran.json["files"])
    (row,) = mdpcli.sweep(
        "stochastic_returns", {k: [x] for k, x in ran.json["causes"][0]["write"].items()}
    )
    assert row["wealth_gini"] == approx(gini["refined"], rel=0.03)
    assert set(ran.json["results"]) <= set(row)
    assert "an estimate, and not a bound" in mdpcli.report(folder).read_text("utf-8")


def test_only_what_approximates_is_changed_and_the_guilty_grid_is_blamed():
    model = config(
        "custom",
        beta=0.5,
        parameters={"k": {"over": "given", "values": [0, 1]}},
        states={
            "x": {"min": 0, "max": 1, "size": 3, "bounded": True},
            "n": {"min": 0, "max": 2, "size": 3},
        },
        shocks={"e": [0.1, 0.2], "z": {"dist": "normal", "sd": 1, "size": 2}},
        actions={"a": {"min": 0, "max": 1, "size": 3}, "given": {"min": 0, "max": 0.5, "size": 2}},
        define={"fourth": "z^4"},
        reward="k - (a - 0.3)^2",
        next={"x": "x", "n": "n"},
    )
    found = mdpcli.check(model)
    assert found.results["a_mean"]["value"] == 0.5 and found.results["a_mean"]["blame"] == [
        "model.actions.a"
    ]
    assert found.results["a_mean"]["refined"] == approx(0.3, abs=0.002)
    assert found["causes"][-1]["results"]["fourth_mean"] == approx(3)
    changed = {part.split()[0] for text in tried(found) for part in text.split(", ")}
    assert changed == {"states.x.size", "actions.a.size", "shocks.z.size"}


def test_a_top_that_cuts_off_is_blamed():
    found = mdpcli.check(config("savings", **SMALL | {"wealth": {"max": 1, "size": 20}}), tol=0.05)
    (cause,) = (cause for cause in found["causes"] if cause["change"] == "a higher top")
    assert cause["write"] == {"model.wealth.max": 1.99, "model.wealth.size": 39}
    assert cause["results"]["wealth_mean"] > 1.3 * found.results["wealth_mean"]["value"]


def saver(assets, saving="a"):
    shocks = {"y": {"values": [0.5, 1.5], "matrix": [[0.9, 0.1], [0.1, 0.9]]}}
    keys = {"states": {"a": assets}, "actions": {"s": saving}, "next": {"a": "s"}}
    return config("custom", beta=0.96, shocks=shocks, reward="crra(1.02*a + y - s, 2)", **keys)


def test_what_was_left_alone_is_named():
    whole = {"min": 0, "max": 10, "size": 11}
    assert "states.a was taken for a count" in mdpcli.check(saver(whole))["answer"][0]
    refined = mdpcli.check(saver(whole, {"grid": "a", "refine": 2}), tol=0.2)
    assert tried(refined)[0] == "states.a.size 21"
    floored = mdpcli.check(saver({"min": 0.5, "max": 2, "size": 9}), budget=1e-9)
    assert "The bottom of states.a holds" in floored["answer"][-1]


def test_advice_can_be_followed_all_at_once():
    grid = {"min": 0, "max": 2, "size": 5}
    found = mdpcli.check(saver(grid, grid) | {"algorithm": {"initial": np.zeros((5, 2))}}, tol=0.1)
    finer, higher = (cause["write"] for cause in found["causes"])
    assert higher["model.actions.s.max"] == higher["model.states.a.max"] == 4
    assert all(found["write"][key] == 2 * size - 1 for key, size in finer.items())


def test_an_equilibriums_unknowns_are_covered():
    coarse = {"model.wealth.size": 25, "model.income.size": 3}
    found = mdpcli.check(CONFIGS / "aiyagari.yaml", tol=0.05, overrides=coarse).results["r"]
    rough, fine = (
        mdpcli.equilibrium(CONFIGS / "aiyagari.yaml", overrides=coarse | {"model.wealth.size": n})
        for n in (25, 800)
    )
    assert found["value"] == approx(rough.unknowns["r"])
    assert (
        abs(found["refined"] - fine.unknowns["r"]) < abs(found["value"] - fine.unknowns["r"]) / 10
    )


@pytest.mark.parametrize("timing", ["savings", "wealth"])
def test_euler_errors_against_the_equation(timing):
    target = config("savings", **SMALL, interest_on=timing)
    found, solution = mdpcli.check(target, budget=1e-9), mdpcli.solve(target)
    (w, y), saved = np.meshgrid(*solution.grids.values(), indexing="ij"), solution.action
    c = w + y - saved / 1.01 if timing == "savings" else 1.01 * w + y - saved
    later = (solution.mdp.transition_matrix(solution.policy) @ c.ravel() ** -2.5).reshape(c.shape)
    errors, free = np.abs(1 - (0.98 * 1.01 * later) ** -0.4 / c), (saved > 0.01) & (saved < 20)
    mass = mdpcli.simulate(solution).distribution.shaped
    assert found["euler_errors"]["max_anywhere"] == approx(errors[free].max())
    assert found["euler_errors"]["share_unconstrained"] == approx(mass[free].sum())
    assert not found["settled"] and found.results["wealth_mean"]["refined"] is None
    assert "budget" in found["warnings"][-1]


def test_euler_errors_vanish_as_the_grid_grows():
    def error(size, **keys):
        target = config("growth", capital={"min": 0.05, "max": 0.6, "size": size}, **keys)
        shock = {
            "model.productivity": {"rho": 0.5, "nu": 0.1, "size": 3},
            "model.choice": "continuous",
        }
        return mdpcli.check(target, budget=1e-9, overrides=shock)["euler_errors"]["mean"]

    assert error(2000) < error(50) / 10
    assert error(2000, horizon=4) < 1e-3


def test_a_model_of_whole_numbers_has_nothing_to_refine(mdp):
    ran = mdp("check", "inventory")
    assert ran.status == 0 and "nothing to refine" in ran.out


def test_the_help_groups_every_command_and_cuts_none_short(mdp):
    text = mdp("--help").out
    assert "Build on it:" in text and "..." not in text.partition("Options")[2]
    assert all(f"\n  {name} " in text for name in ("check", "estimate", "list", "report"))
