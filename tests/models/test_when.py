"""Actions that apply only sometimes, against models pinned by `feasible` and sums in NumPy."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from support import config

import mdpcli
from mdpcli.errors import InputError

# A machine loses a point of quality each period, unless its owner pays to pick a new quality.
QUALITY = np.arange(6)
DEMAND = np.array([0.5, 1.0, 2.0])
CHANCES = np.array([0.3, 0.4, 0.3])
MACHINE = {
    "beta": 0.9,
    "parameters": {"fee": 1.5},
    "states": {"k": "0..5"},
    "shocks": {"z": {"values": DEMAND.tolist(), "probs": CHANCES.tolist()}},
    "actions": {"move": ["keep", "adjust"], "target": {"grid": "k", "when": "move == adjust"}},
    "define": {"level": "target if move == adjust else k", "seen": "target"},
    "reward": "2*z*sqrt(level) - (fee + 0.1*target^2)*(move == adjust)",
    "next": {"k": "max(level - 1, 0)"},
}
# A model with one action, which applies at only some states.
SHOP = {
    "beta": 0.9,
    "states": {"x": "0..3"},
    "actions": {"order": {"range": "1..4", "when": "x >= 2"}},
    "reward": "-(order - x)^2",
    "next": {"x": "(x + 1) % 4"},
}


def custom(base, **keys):
    return config("custom", **copy.deepcopy(base | keys))


def machine(target=None, **keys):
    if target is not None:
        keys["actions"] = {"move": ["keep", "adjust"], "target": target}
    return custom(MACHINE, **keys)


def by_hand():
    """Return the machine's value, its target, and the stationary mass on flat (k, z)."""
    k, z = np.meshgrid(QUALITY, DEMAND, indexing="ij")
    value = np.zeros(k.shape)
    for _ in range(400):
        later = 0.9 * (value @ CHANCES)[np.maximum(QUALITY - 1, 0)]
        keep = 2 * z * np.sqrt(k) + later[k]
        adjust = 2 * z[..., None] * np.sqrt(QUALITY) - 1.5 - 0.1 * QUALITY**2 + later
        value = np.maximum(keep, adjust.max(axis=-1))
    adjusts = adjust.max(axis=-1) > keep
    level = np.where(adjusts, adjust.argmax(axis=-1), k)
    transitions = np.kron(np.eye(6)[np.maximum(level - 1, 0).ravel()], CHANCES)
    mass = np.linalg.matrix_power(transitions, 512)[0]
    return value, np.where(adjusts, level, np.nan), mass


def mean_where_given(values, mass):
    is_given = ~np.isnan(values)
    return np.average(values[is_given], weights=mass[is_given])


def moments_of(model, **formulas):
    """Return some moments, from an equilibrium whose one unknown does not affect the model."""
    section = {"unknowns": {"u": 1}, "define": formulas, "conditions": {"c": "u == 1"}}
    section["set"] = {"model.beta": "0.9 + 0*u"}
    return mdpcli.equilibrium(model | {"equilibrium": section}).defined


def test_the_solution_matches_one_by_hand():
    value, target, _ = by_hand()
    solution = mdpcli.solve(machine())
    assert 0 < np.isnan(target).sum() < target.size
    np.testing.assert_allclose(solution.value, value, atol=1e-5)
    np.testing.assert_array_equal(solution["action_target"], target)
    frame = solution.to_pandas()
    np.testing.assert_array_equal(frame["action_target"], target.ravel())
    np.testing.assert_array_equal(frame["seen"], np.nan_to_num(target).ravel())


@pytest.mark.parametrize(
    ("grid", "first"),
    [
        ({"grid": "k"}, 0),
        ({"grid": "k", "refine": 3}, 0),
        ({"min": 0.3, "max": 5, "size": 7}, 0.3),
        ({"values": [1, 2.5, 4]}, 1),
        ({"range": "2..5"}, 2),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"taste_shock": 0.3}, {"horizon": 3}])
def test_every_form_is_the_model_that_feasible_pins(grid, first, keys):
    solution = mdpcli.solve(machine(grid | {"when": "move == adjust"}, **keys))
    pinned = mdpcli.solve(machine(grid, feasible=f"move == adjust or target == {first}", **keys))
    np.testing.assert_array_equal(solution.value, pinned.value)
    np.testing.assert_array_equal(solution.policy, pinned.policy)
    expected = np.where(pinned["action_move"] == "adjust", pinned["action_target"], np.nan)
    np.testing.assert_array_equal(solution["action_target"], expected)


@pytest.mark.parametrize("grid", [{"grid": "town"}, {"values": ["north", "south"]}])
def test_labels_and_a_condition_on_an_action_that_does_not_apply(grid):
    model = config(
        "custom",
        beta=0.9,
        states={"town": ["north", "south"]},
        shocks={"free": [0, 1]},
        actions={
            "to": grid | {"when": "free == 1"},
            "coats": {"range": "0..2", "when": "to == north"},
        },
        reward="5*(to == south) + coats",
        next={"town": "to"},
    )
    solution = mdpcli.solve(model)
    assert solution["action_to"].tolist() == [["", "south"]] * 2
    np.testing.assert_array_equal(solution["action_coats"], [[2, np.nan]] * 2)  # it sees `north`
    assert "The best to is always south, where it applies." in solution.summary["answer"]
    summary = mdpcli.simulate(solution, periods=50).summary
    assert summary["stationary"]["to"] == summary["paths"]["to"] == {"shares": {"south": 1}}
    folder = solution.save("out", csv=True)
    assert mdpcli.evaluate(model, folder / "solution.csv").summary["is_optimal"]


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ("target > 0", "`target` is this action itself"),
        ("level > 0", r"`target` \(through `level`\) is this action itself"),
        ("later > 0", "`later` is written after `target`"),
        ("price > 0", "`price` varies over `later`, which is written after `target`"),
        ("coin > 0", "`coin` is noise"),
        ("move", "this is a label"),
        ("mvoe == keep", "unknown name `mvoe`"),
    ],
)
def test_a_condition_may_use_only_what_is_known(when, message):
    model = machine({"grid": "k", "when": when}, noise={"coin": [0, 1]})
    model["model"]["actions"]["later"] = [0, 1]
    model["model"]["parameters"]["price"] = {"over": "later", "values": [1, 2]}
    with pytest.raises(InputError, match=f"actions.target.when.*{message}"):
        mdpcli.solve(model)


@pytest.mark.parametrize("group", ["states", "shocks", "noise"])
def test_only_an_action_has_a_condition(group):
    model = machine()
    model["model"].setdefault(group, {})["w"] = {"values": [0, 1], "when": "k > 1"}
    with pytest.raises(InputError, match="only an action can have `when`"):
        mdpcli.solve(model)


def test_the_schema_overrides_and_parameters(mdp):
    definitions = json.loads(mdp("schema").out)["$defs"]
    having_when = {name for name, part in definitions.items() if "when" in part["properties"]}
    assert having_when == {"OwnGrid", "Refined"}
    overrides = {
        "model.parameters.low": 3,
        "model.actions.order.when": "x >= low",
        "model.actions.order.values": [1, 3],  # another form of grid, which keeps the condition
    }
    solution = mdpcli.solve(custom(SHOP), overrides=overrides)
    np.testing.assert_array_equal(solution.action, [np.nan, np.nan, np.nan, 3])
    assert solution.warnings == []
    assert "when" not in mdpcli.solve(machine({"grid": "k"})).config_text


@pytest.mark.parametrize("average_iid", [False, True])
def test_statistics_are_of_those_to_whom_it_applies(average_iid):
    _, target, mass = by_hand()
    target = target.ravel()
    solution = mdpcli.solve(machine() | {"output": {"average_iid": average_iid}})
    simulation = mdpcli.simulate(mdpcli.load(solution.save("out")), periods=200)
    exact = simulation.summary["stationary"]["target"]
    mean = mean_where_given(target, mass)
    assert exact["mean"] == pytest.approx(mean)
    assert exact["sd"] ** 2 == pytest.approx(mean_where_given((target - mean) ** 2, mass))
    assert exact["quantiles"]["0.01"] == np.nanmin(target[mass > 0])
    path = simulation["target"]
    np.testing.assert_array_equal(np.isnan(path), simulation["move"] == "keep")
    assert simulation.summary["paths"]["target"]["mean"] == pytest.approx(np.nanmean(path))


def test_a_moment_counts_those_to_whom_all_its_actions_apply():
    _, target, mass = by_hand()
    target = target.ravel()
    k = np.repeat(QUALITY, 3)
    moments = moments_of(
        machine(),
        plain="mean(target)",
        mixed="mean(target - k)",
        in_condition="mean(k, target < 100)",
        defined="mean(seen)",
    )
    assert moments["plain"] == pytest.approx(mean_where_given(target, mass))
    assert moments["mixed"] == pytest.approx(mean_where_given(target - k, mass))
    assert moments["in_condition"] == pytest.approx(mean_where_given(k + 0 * target, mass))
    assert moments["defined"] == pytest.approx(np.nan_to_num(target) @ mass)


def test_an_autocorrelation_needs_it_to_apply_in_both_periods():
    model = custom(
        SHOP,
        states={"x": "0..5"},
        actions={"order": {"range": "1..25", "when": "x >= 2"}},
        reward="-(order - x^2)^2",
        next={"x": "(x + 1) % 6"},
    )
    expected = np.corrcoef([4, 9, 16], [9, 16, 25])[0, 1]
    assert moments_of(model, rho="autocorr(order)")["rho"] == pytest.approx(expected)


def test_taste_shocks_mix_over_the_actions_in_which_it_applies():
    solution = mdpcli.solve(machine(taste_shock=0.5))
    simulation = mdpcli.simulate(solution, periods=20)
    by_target = np.einsum(
        "kz,kza->a", simulation.distribution.shaped, solution.choice_probabilities
    )
    mean = np.average(QUALITY, weights=by_target[6:])  # the last six actions are those that adjust
    assert simulation.summary["stationary"]["target"]["mean"] == pytest.approx(mean)


def test_a_condition_on_the_date():
    model = custom(SHOP, horizon=4, actions={"order": {"range": "1..4", "when": "t >= 2"}})
    solution = mdpcli.solve(model)
    expected = np.array([[np.nan] * 4] * 2 + [[1, 1, 2, 3]] * 2)
    np.testing.assert_array_equal(solution["action_order"], expected)
    np.testing.assert_array_equal(solution.action, expected)
    simulation = mdpcli.simulate(solution, initial={"x": 0})
    np.testing.assert_array_equal(simulation["order"], [[np.nan, np.nan, 2, 3]])
    assert simulation.summary["by_date"]["order"]["mean"] == [None, None, 2, 3]
    assert simulation.summary["all_dates"]["order"]["mean"] == 2.5
    folder = simulation.save("out", csv=True, plots="png")
    np.testing.assert_array_equal(mdpcli.load(folder)["action_order"], expected)
    assert mdpcli.evaluate(model, folder / "solution.csv").summary["is_optimal"]


def test_the_shares_of_numbered_options():
    actions = {"job": {"range": "1..3", "when": "t >= 1"}}
    model = custom(SHOP, horizon=3, actions=actions, reward="(job == 3) if t == 1 else (job == 2)")
    summary = mdpcli.simulate(mdpcli.solve(model)).summary
    assert summary["all_dates"]["job"]["shares"] == {"2": 0.5, "3": 0.5}
    assert summary["by_date"]["job"]["shares"] == {"2": [None, 0, 1], "3": [None, 1, 0]}


def test_an_action_that_applies_to_nobody():
    model = machine(parameters={"fee": 1000})
    solution = mdpcli.solve(model)
    assert "Under the policy, target applies at no state." in solution.summary["answer"]
    assert solution.summary["findings"]["target_at_middle"] is None
    simulation = mdpcli.simulate(solution, periods=20)
    assert simulation.summary["stationary"]["target"] == {}
    assert solution.plot("target").axes[0].get_title() == "does not apply"
    rows = mdpcli.sweep(model, {"model.parameters.fee": [1.5, 1000]})
    _, target, mass = by_hand()
    assert rows[0]["target_mean"] == pytest.approx(mean_where_given(target.ravel(), mass))
    assert rows[1].get("target_mean") is None
    section = {
        "unknowns": {"model.beta": {"start": 0.9, "min": 0.8, "max": 0.95}},
        "moments": {"mean(target)": 3},
    }
    with pytest.raises(mdpcli.MDPError, match="nobody has a choice of target"):
        mdpcli.estimate(model | {"estimate": section})


def test_the_ends_of_its_grid():
    grid = {"min": 1, "max": 2, "size": 4, "when": "x == 3"}
    solution = mdpcli.solve(custom(SHOP, actions={"order": grid}))
    (warning,) = mdpcli.simulate(solution, periods=5).summary["warnings"]
    assert "100.0% of those who have the choice choose the top" in warning
    # The top binds, and is moved out. The bottom is only where the action is held.
    model = custom(SHOP, actions={"order": {"range": "2..4", "when": "x == 3"}})
    model["model"]["reward"] = "-(order - 2*x)^2"
    (variant,) = mdpcli.check(model)._study.variants
    assert variant.settings == {"model.actions.order.range": "2..6"}
    assert variant.results["order_mean"] == 6


def test_evaluating_a_table_with_blanks():
    def evaluate(*orders):
        pd.DataFrame({"x": range(4), "action": orders}).to_csv("policy.csv", index=False)
        return mdpcli.evaluate(custom(SHOP), "policy.csv")

    assert evaluate(None, 1, 2, 3).summary["is_optimal"]
    with pytest.raises(InputError, match="blank, but its `when` holds here"):
        evaluate(None, None, None, 3)
    with pytest.raises(InputError, match="at x 1, where `order` does not apply"):
        evaluate(None, 2, 2, 3)


def test_a_likelihood_reads_blanks_only_where_it_does_not_apply():
    section = {"estimate": {"unknowns": {"model.parameters.fee": 1}}}
    model = machine(taste_shock=0.5)
    data = mdpcli.simulate(mdpcli.solve(model), periods=300).to_pandas()
    pinned = machine({"grid": "k"}, taste_shock=0.5, feasible="move == adjust or target == 0")
    first_adjustment = data.index[data["move"] == "adjust"][0]
    complete = data.drop(first_adjustment).fillna({"target": 0})
    expected = mdpcli.estimate(pinned | section, complete).summary

    data.loc[first_adjustment, "target"] = np.nan
    fit = mdpcli.estimate(model | section, data)
    assert fit.summary["log_likelihood"] == pytest.approx(expected["log_likelihood"])
    assert fit.summary["warnings"] == ["dropped 1 row with missing values"]
    fit.save("out", plots="png")
    with pytest.raises(InputError, match="`target` does not apply, and should be blank"):
        mdpcli.estimate(model | section, data.fillna({"target": 3}))
    moving = machine({"grid": "k", "when": "move == adjust and fee > 0"}, taste_shock=0.5)
    with pytest.raises(InputError, match="a `when` uses `fee`"):
        mdpcli.estimate(moving | section, data)


def test_moments_of_data_with_blanks():
    model = machine(taste_shock=0.5)
    data = mdpcli.simulate(mdpcli.solve(model), periods=20, paths=30).to_pandas()
    section = {"unknowns": {"model.parameters.fee": 1}, "moments": ["mean(target)"]}
    fit = mdpcli.estimate(model | {"estimate": section}, data)
    assert not any("missing" in warning for warning in fit.summary["warnings"])
    fitted = mdpcli.simulate(fit.solution, periods=5).summary["stationary"]["target"]
    assert fitted["mean"] == pytest.approx(data["target"].mean(), abs=1e-3)
