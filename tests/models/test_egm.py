"""The endogenous grid method, against sequence-jacobian and against the finite model's optimum."""

import numpy as np
import pytest
import yaml
from random_amounts import random_model
from support import CONFIGS, config, reference

import mdpcli
from mdpcli import InputError

EGM = {"algorithm": {"name": "egm", "tol": 1e-9}}
SAVING = {"grid": "a", "continuous": True}


def household(stored, **keys):
    model = {
        "beta": 0.98,
        "states": {"a": {"values": stored["a_grid"]}},
        "shocks": {"y": {"values": stored["y"], "matrix": stored["Pi"]}},
        "actions": {"s": SAVING},
        "define": {"c": "1.01*a + y - s"},
        "reward": "crra(c, 2)",
        "next": {"a": "s"},
    }
    return config("custom", **(model | keys)) | EGM


def test_the_policy_is_that_of_sequence_jacobian():
    stored = reference("sequence_jacobian_egm")
    built_in = config(
        "savings",
        beta=0.98,
        R=1.01,
        gamma=2,
        interest_on="wealth",
        choice="continuous",
        wealth={"values": stored["a_grid"]},
        income={"values": stored["y"], "matrix": stored["Pi"]},
    )
    targets = {
        "built in": built_in | EGM,
        "in closed form": household(stored),
        "by hand": household(stored, reward="-1/c", feasible="c > 0"),
        "by Newton's method": household(stored, reward="crra(sqrt(c)^2, 2)"),
    }
    for name, target in targets.items():
        solution = mdpcli.solve(target)
        assert solution.converged
        assert np.abs(solution.action - stored["saving"]).max() < 1e-7, name


def test_saving_and_hours_are_those_of_sequence_jacobian():
    stored = reference("sequence_jacobian_egm")
    keys = {
        "actions": {"s": SAVING, "h": {"min": 0, "max": 10, "continuous": True}},
        "define": {"c": "1.01*a + y*h + 0.1 - s"},
    }
    solution = mdpcli.solve(household(stored, reward="crra(c, 2) - 0.8*h^3/3", **keys))
    assert np.abs(solution["action_s"] - stored["saving_with_hours"]).max() < 1e-7
    # They interpolate hours too, whereas we choose them exactly, given saving.
    assert np.abs(solution["action_h"] - stored["hours"]).max() < 2e-3
    by_newton = mdpcli.solve(household(stored, reward="crra(c, 2) - 0.8*h^2*h/3", **keys))
    assert np.abs(by_newton["action_s"] - solution["action_s"]).max() < 5e-3


def on_fine_grid(model):
    model["states"]["a"] = {"min": 0, "max": 3, "size": 150}
    return model


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("family", ["limits", "hours", "cobb_douglas", "ces_and_production"])
def test_its_value_is_its_policys_and_is_within_its_bound_of_the_best(family, horizon):
    model = on_fine_grid(random_model(family, 2)) | {"horizon": horizon}
    if horizon:
        model["terminal"] = {"formula": "log(1 + a)"}
    assert_near_the_best({"model": model}, 2e-3)


def assert_near_the_best(target, most):
    solution = mdpcli.solve(target | EGM)
    best = mdpcli.solve(target | {"algorithm": {"tol": 1e-10}})
    assert solution.converged
    assert solution.summary["algorithm"] == "egm"
    assert np.allclose(mdpcli.evaluate(target, solution).value, solution.value, atol=1e-9)
    shortfall = best.value - solution.value
    assert -1e-9 < shortfall.min() <= shortfall.max() <= solution.error_bound + 1e-10
    assert shortfall.max() < most


@pytest.mark.parametrize(
    "keys",
    [
        {"feasible": "s >= 0.9*a"},
        {"feasible": "s >= 0.5 - 0.3*a", "define": {"c": "a + 1 + z - s"}},
        {"reward": "log(c) + 0.2*sqrt(a + 1)", "ends": "0.1*z"},
        {"define": {"c": "a + z - (s if s >= 0 else 0.9*s)"}},
        {"define": {"c": "1 + (1.05 + 0.1*(a < 1))*(a - 1) + z + 0.2 - s"}},
        {"feasible": "c >= 0.3", "define": {"c": "1.05*a + 0.3 + z*(z > 0.9) - s"}},
        {"define": {"c": "3.5 - a + z + s"}, "beta": 0.99, "feasible": "s <= 2.5"},
        {
            "states": {"a": {"min": 0, "max": 3, "size": 150}, "job": [0, 1]},
            "noise": {"kept": {"dist": "bernoulli", "p": "0.3 + 0.6*job"}},
            "define": {"c": "a + z*job + 0.3 - s"},
            "next": {"a": "s", "job": "kept"},
        },
    ],
    ids=[
        "irreversible",
        "falling limit",
        "wealth in utility",
        "kink",
        "wedge",
        "floor",
        "debt",
        "second state",
    ],
)
def test_the_envelope_condition_covers(keys):
    model = on_fine_grid(random_model("limits", 0))
    model |= {"beta": 0.9, "parameters": {}, "feasible": [], "reward": "log(c)"}
    model |= {"define": {"c": "1.05*a + z - s"}}
    assert_near_the_best({"model": model | keys}, 2e-3)


def test_it_solves_a_model_with_noise_in_the_discount_and_in_the_next_state():
    assert_near_the_best(yaml.safe_load((CONFIGS / "buffer_stock.yaml").read_text()), 1e-3)


@pytest.mark.parametrize(
    "name", ["savings", "growth", "cake_eating", "stochastic_returns", "transient_persistent"]
)
def test_each_built_in_consumer_nears_the_best_as_its_grid_is_refined(name):
    asset = {"growth": "capital"}.get(name, "wealth")
    shortfalls = []
    for size in (100, 400):
        target = config(name, choice="continuous", **{asset: {"size": size}})
        solution = mdpcli.solve(target | EGM)
        shortfall = mdpcli.solve(target | {"algorithm": {"tol": 1e-9}}).value - solution.value
        assert solution.converged
        assert -1e-8 < shortfall.min() <= shortfall.max() <= solution.error_bound + 1e-9
        shortfalls.append(np.median(shortfall))
    assert shortfalls[1] < shortfalls[0] / 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actions": {"s": "a"}}, "continuous: true"),
        ({"actions": {"s": SAVING, "x": [0, 1]}}, "unlike `x`"),
        ({"next": {"a": "0.5*a + 0.5*s"}}, "make the amount that is saved the action"),
        ({"next": {"a": "3 - s"}}, "does not rise with `s`"),
        ({"ends": "0.1*s/3"}, "chance of ending"),
        ({"risk_sensitivity": -1}, "risk_sensitivity"),
        ({"reward": "log(c) - 0.2*(s > a)"}, "from being concave"),
        ({"reward": "log(c) + 3*max(a - 2, 0)"}, "not to be concave"),
        ({"reward": "log(c) + 0.5*(a > 2)"}, "makes it jump"),
        ({"next": {"a": "s + (s > 1)"}}, "makes it jump"),
        ({"feasible": "s <= 1 or a > 2"}, "makes it jump"),
        ({"next": {"a": "1.05*s - 0.3"}}, "below its grid"),
        ({"feasible": "sqrt(s) >= 0.3*sqrt(a)"}, "not linear in `s`"),
    ],
)
def test_it_refuses_what_it_cannot_solve(keys, message):
    model = on_fine_grid(random_model("limits", 0)) | {"feasible": [], "reward": "log(c)"}
    with pytest.raises(InputError, match=message):
        mdpcli.solve({"model": model | keys} | EGM)


def test_the_output_says_that_the_policy_has_settled(mdp):
    arguments = ("solve", "savings", "--set", "model.choice=continuous", "--algorithm", "egm")
    ran = mdp(*arguments, "--no-plots")
    assert ran.status == 0
    assert "the policy has settled" in " ".join(ran.out.split())
    stopped = mdp(*arguments, "--no-plots", "--set", "algorithm.max_iter=10")
    assert stopped.status == 3
    assert "choice: continuous" in mdp("solve", "savings", "--algorithm", "egm").err
