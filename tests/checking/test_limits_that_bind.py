"""`mdp check` moves the caps on states and the ends of actions' grids, where they bind."""

import numpy as np
import pytest
from pytest import approx
from support import INPUTS, config

import mdpcli


def queue(states, next_value, **keys):
    """One server. Without a cap, the length is geometric with the ratio 0.8, and has the mean 4."""
    return config(
        "custom",
        criterion="average",
        objective="min",
        states={"q": states},
        actions={"serve": ["always"]},
        noise={"step": {"values": [-1, 1], "probs": [5 / 9, 4 / 9]}},
        reward="q",
        next={"q": next_value},
        **keys,
    )


def mean_length(cap):
    weights = 0.8 ** np.arange(cap + 1)
    return weights @ np.arange(cap + 1) / weights.sum()


def chooser(grid, best, **keys):
    return config("custom", beta=0, shocks={"z": [0, 1]}, actions={"x": grid}, reward=best, **keys)


def tried(found):
    return [row[0] for table in found["tables"][-1:] for row in table["rows"]]


def test_capped_queues(mdp):
    path = INPUTS / "capped_queues.yaml"
    unaffordable = mdp("check", path, "--budget", "1e-9", "--no-plots", "--json").json
    assert unaffordable["results"]["gain"]["value"] == approx(7.96, abs=0.005)
    assert "model.parameters.N = 40 would pass the budget" in unaffordable["warnings"][0]

    small = "--set", "model.parameters.N=2", "--set", "model.parameters.lam=0.3"
    ran = mdp("check", path, *small, "--tol", "5%", "--no-plots", "--json")
    (cause,) = ran.json["causes"]
    assert ran.status == 0 and cause["write"] == {"model.parameters.N": 4}
    assert "moves the average cost (gain) from" in ran.json["answer"][0]
    roomy = mdpcli.solve(path, overrides={"model.parameters.N": 8, "model.parameters.lam": 0.3})
    assert cause["results"]["gain"] == approx(roomy.summary["gain"])


@pytest.mark.parametrize(
    "model",
    [
        queue("0..N", "min(max(q + step, 0), N)", parameters={"N": 8}),
        queue("0..N - 1", "max(q + step*(step < 0 or q < N - 1), 0)", parameters={"N": 9}),
        queue({"min": 0, "max": "N", "size": 9}, "min(max(q + step, 0), N)", parameters={"N": 8}),
        queue("0..8", "min(max(q + step, 0), N)", parameters={"N": 8}),
        queue("0..8", "later", define={"later": "max(0, min(8.0, q + step*(step < 0 or q < 8)))"}),
    ],
)
def test_a_cap_is_raised_however_it_is_written(model):
    found = mdpcli.check(model)
    (cause,) = found["causes"]
    assert found.results["gain"]["value"] == approx(mean_length(8)) and found["settled"]
    _, states, _ = found["tables"][-1]["rows"][-1]
    assert cause["change"] == "a higher cap" and int(states) > 32
    assert cause["results"]["gain"] == approx(mean_length(int(states) - 1))
    advised = mdpcli.solve(model, overrides=found["write"])
    assert advised.summary["gain"] == approx(4, rel=0.01)


def test_a_cap_in_next_does_not_hide_a_short_grid():
    model = config(
        "custom",
        beta=0.5,
        states={"x": {"min": 0, "max": 1, "size": 3}},
        actions={"wait": ["always"]},
        reward="x",
        next={"x": "min(0.5*x + 0.75, 1)"},
    )
    (cause,) = mdpcli.check(model, tol=0.2)["causes"]
    assert cause["write"]["model.next.x"] == "min(0.5*x + 0.75, 2)"
    assert cause["results"]["x_mean"] == approx(1.5)


def test_action_cap(mdp):
    ran = mdp("check", INPUTS / "action_cap.yaml", "--tol", "30%", "--no-plots", "--json")
    cause = ran.json["causes"][-1]
    assert ran.status == 0 and cause["settings"] == ["model.actions.saving"]
    assert ran.json["results"]["saving_mean"]["value"] == approx(0.69, abs=0.005)
    # Wide grids give from about 11 to 11.6, depending on their spacing.
    assert cause["results"]["saving_mean"] == approx(11.3, abs=0.4)
    assert any("top of the grid of saving binds" in text for text in ran.json["answer"])


@pytest.mark.parametrize(
    ("grid", "best", "end"),
    [
        ("0..4", 11, "top"),
        ({"min": 2, "max": 3, "size": 3}, 0.5, "bottom"),
        ("-2..2", -7, "bottom"),
    ],
)
def test_an_end_of_an_action_is_moved_until_it_is_slack(grid, best, end):
    found = mdpcli.check(chooser(grid, f"-(x - ({best}))^2"))
    (cause,) = found["causes"]
    assert cause["results"]["x_mean"] == approx(best) and found["settled"]
    assert found["answer"][0].startswith(f"The {end} of the grid of x binds.")


def test_a_limit_that_binds_for_ever_is_not_settled():
    found = mdpcli.check(chooser("0..2", "2*x"))
    assert not found["settled"] and "from 2 towards 128" in found["answer"][0]


@pytest.mark.parametrize(
    "model",
    [
        queue("0..N", "min(max(q + step, 0), N)", parameters={"N": 60}),
        queue({"min": 0, "max": 8, "size": 9, "bounded": True}, "min(max(q + step, 0), 8)"),
        chooser({"min": 0, "max": 2, "size": 3, "bounded": True}, "x"),
        chooser("0..4", "-x"),
        chooser("2..6", "z + 0*x"),
    ],
    ids=["not reached", "a real cap", "a real top", "zero", "a tie"],
)
def test_limits_that_are_slack_or_real_are_left_alone(model):
    assert tried(mdpcli.check(model)) == []
