"""Continuous actions in formulas, against closed forms, the built-in models and fine grids."""

import numpy as np
import pytest
import yaml
from random_amounts import (
    FAMILIES,
    destinations,
    fine_actions,
    is_continuous,
    points_of,
    q_factors,
    random_model,
)
from support import CONFIGS, ROOT, config, write

import mdpcli
from mdpcli import InputError


def chosen_at(model, solution, index):
    """The solution's actions at one state, with a blank read as the action's first point."""
    actions = {name: solution[f"action_{name}"][index] for name in model["actions"]}
    for name, value in actions.items():
        if is_continuous(model, name) and np.isnan(value):
            actions[name] = points_of(model, name)[0]
    return {name: np.array([value]) for name, value in actions.items()}


def assert_bellman_equation_holds(model, solution, total=10_000):
    """The policy attains the value, and no action on a fine grid, or near the policy, beats it."""
    dates = (0,) if "horizon" in model else ()
    later_value = solution.value[1] if dates else solution.value
    tolerance = 1e-11 * (1 + np.abs(solution.value).max()) + 2 * solution.error_bound
    rng = np.random.default_rng(0)
    fine = fine_actions(model, total)
    for index in np.ndindex(later_value.shape):
        state = (later_value, solution.grids["a"][index[0]], index[1])
        value = solution.value[dates + index]
        chosen = chosen_at(model, solution, dates + index)
        assert abs(q_factors(model, *state, chosen, slack=1e-13) - value) <= tolerance, index
        assert q_factors(model, *state, fine).max() <= value + tolerance, index
        sizes = 10 ** rng.uniform(-7, -1, 400)
        nearby = {
            name: taken + sizes * rng.normal(size=400) * rng.integers(0, 2, 400)
            if is_continuous(model, name)
            else taken
            for name, taken in chosen.items()
        }
        assert q_factors(model, *state, nearby).max() <= value + tolerance, index


@pytest.mark.parametrize("family", FAMILIES)
def test_no_action_on_a_fine_grid_is_better(family):
    for seed, horizon in enumerate([None, 1, 1, 2]):
        model = random_model(family, seed, horizon)
        solution = mdpcli.solve({"model": model, "algorithm": {"tol": 1e-10}})
        assert solution.converged
        assert_bellman_equation_holds(model, solution)
        is_proved = FAMILIES[family].get("is_proved", True)
        assert solution.summary.get("assumes_concavity", False) is not is_proved
        assert any("not guaranteed" in warning for warning in solution.warnings) is not is_proved


def test_a_full_search_and_evaluating_the_policy_give_the_same_values():
    for family in ("limits", "hours", "labels", "noise"):
        target = {"model": random_model(family, 5, horizon=2)}
        solution = mdpcli.solve(target)
        in_full = mdpcli.solve(target | {"algorithm": {"search": "full"}})
        assert "every gap" in in_full.summary["structure"]
        assert np.allclose(in_full.value, solution.value, rtol=0, atol=1e-12)
        assert np.allclose(mdpcli.evaluate(target, solution).value, solution.value, atol=1e-12)


@pytest.mark.parametrize("family", ["hours", "one_for_each_label", "noise"])
def test_the_distribution_follows_the_lottery_between_grid_points(family):
    model = random_model(family, 1, horizon=2)
    target = {"model": model, "simulate": {"initial": {"a": 0, "z": "stationary"}}}
    solution = mdpcli.solve(target)
    grid = solution.grids["a"]
    matrix = np.array(model["shocks"]["z"]["matrix"])
    first = np.array([matrix[1, 0], matrix[0, 1]]) / (matrix[1, 0] + matrix[0, 1])
    mean = alive = 0
    for z, mass in enumerate(first):
        actions = chosen_at(model, solution, (0, 0, z))
        for next_a, weight in destinations(model, 0.0, solution.grids["z"][z], actions):
            mean += mass * weight * np.clip(next_a, grid[0], grid[-1])
            alive += mass * weight
    by_date = mdpcli.simulate(solution).summary["by_date"]
    assert by_date["a"]["mean"][1] == pytest.approx((mean / alive).item(), rel=1e-12)


# Closed forms, and the built-in models.


def saver(**keys):
    """The built-in savings model at its defaults, but with fewer points."""
    model = {
        "beta": 0.96,
        "parameters": {"R": 1.01, "gamma": 2.5},
        "states": {"w": {"min": 0.01, "max": 20, "size": 60}},
        "shocks": {"z": {"rho": 0.9, "nu": 0.1, "size": 5}},
        "actions": {"s": {"grid": "w", "continuous": True}},
        "define": {"c": "w + exp(z) - s/R"},
        "reward": "crra(c, gamma)",
        "next": {"w": "s"},
    }
    return config("custom", **(model | keys)) | {"algorithm": {"tol": 1e-9}}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"horizon": 4},
        {"risk_sensitivity": -0.5},
        {"criterion": "average", "beta": None},
        {"epstein_zin": {"ies": 0.5, "risk_aversion": 4}},
    ],
    ids=lambda keys: next(iter(keys), "plain"),
)
def test_the_twin_of_the_built_in_model_agrees_with_it(keys):
    built_in = config(
        "savings", choice="continuous", wealth={"size": 60}, **({"beta": 0.96} | keys)
    )
    built_in = mdpcli.solve(built_in | {"algorithm": {"tol": 1e-9}})
    reward = {"reward": "c", "feasible": "c > 0"} if "epstein_zin" in keys else {}
    twin = mdpcli.solve(saver(**keys, **reward))
    assert twin.converged
    assert "verified" in twin.summary["structure"]
    assert np.abs(twin.value - built_in.value).max() < 1e-7
    assert np.abs(twin.action - built_in.action).max() < 1e-6
    assert np.array_equal(twin.action, twin["action_s"])
    if keys.keys().isdisjoint({"horizon", "criterion"}):
        assert np.abs(mdpcli.stationary(twin) - mdpcli.stationary(built_in)).max() < 1e-6


@pytest.mark.parametrize("algorithm", ["auto", "egm"])
def test_cake_eating_matches_its_closed_form(algorithm):
    beta, gamma = 0.9, 0.5
    cake = {"min": 0, "max": 1, "size": 800, "power": 3}
    target = saver(beta=beta, states={"w": cake}, shocks={}, define={"c": "w - s"})
    target["model"]["parameters"] = {"gamma": gamma}
    solution = mdpcli.solve(target, algorithm=algorithm)
    cake = solution.grids["w"]
    share_eaten = 1 - beta ** (1 / gamma)
    exact = share_eaten**-gamma * cake ** (1 - gamma) / (1 - gamma)
    assert np.abs(solution.value - exact).max() < 3e-4
    assert np.abs(solution.action - (1 - share_eaten) * cake).max() < 2e-3


@pytest.mark.parametrize(("algorithm", "error"), [("auto", 2e-3), ("egm", 1e-7)])
def test_log_utility_with_full_depreciation_matches_its_closed_form(algorithm, error):
    target = saver(
        beta=0.95,
        parameters={"alpha": 0.36},
        states={"w": {"min": 0.05, "max": 0.6, "size": 400}},
        define={"c": "exp(z)*w^alpha - s"},
        reward="log(c)",
    )
    solution = mdpcli.solve(target, algorithm=algorithm)
    output = np.exp(solution.grids["z"]) * solution.grids["w"][:, None] ** 0.36
    # Saving is linear in output, so `egm` interpolates it exactly.
    assert np.abs(solution.action - 0.36 * 0.95 * output).max() < error


def test_cobb_douglas_hours_match_their_closed_form_and_bind_at_zero():
    target = config(
        "custom",
        beta=0.9,
        shocks={"wealth": {"values": np.linspace(0, 3, 31)}, "wage": [0.5, 2.0]},
        actions={"hours": {"min": 0, "max": 1, "continuous": True}},
        reward="crra((wage*hours + wealth)^0.4*(1 - hours)^0.6, 2)",
    )
    solution = mdpcli.solve(target)
    exact = np.maximum(0.4 - 0.6 * solution.grids["wealth"][:, None] / solution.grids["wage"], 0)
    assert np.abs(solution.action - exact).max() < 1e-11
    assert (solution.action[exact == 0] == 0).all()
    assert (exact == 0).sum() > 20


def test_a_limit_between_grid_points_binds_exactly():
    solution = mdpcli.solve(saver(beta=0.9, feasible="s >= 0.2345"))
    assert solution.action.min() == 0.2345
    assert (solution.policy[solution.action == 0.2345] == 0).all()


def test_hours_may_be_nothing_or_at_least_some_amount():
    target = config(
        "custom",
        beta=0.9,
        shocks={"wage": {"values": np.linspace(0.1, 1, 10)}},
        actions={"hours": {"min": 0, "max": 2, "continuous": True}},
        feasible="hours == 0 or hours >= 0.7",
        reward="wage*hours - hours^2/2",
    )
    wage = np.linspace(0.1, 1, 10)
    exact = np.where(wage > 0.35, np.maximum(wage, 0.7), 0)
    assert np.allclose(mdpcli.solve(target).action, exact, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("reward", "feasible", "best"),
    [
        ("sqrt(z*h) + h - x", [], [1, 2]),
        ("sqrt(z*h - x) - h^2", [], [0, 0.75 * 4 ** (-1 / 3)]),
        ("sqrt(h*x) - 0.6*h - 0.6*x + 0.2*z*(h + x)", [], [0, 0.2]),
        ("sqrt(min(h - x, x, 1 - h))", [], [3**-0.5] * 2),
        ("log(1 - x + h)", "h + z*x <= z", [0, np.log(2)]),
        ("log(1 + min(z, h)^0.5 - x)", [], [0, np.log(2)]),
        ("0.9*h - h^1.8/2 - x", "h > 0", [0.4, 0.4]),
        ("-h^2 - x", "z == 1 or sqrt(h - 0.5) >= 0.1", [-(0.51**2), 0]),
        ("0.2*(h != 0) - h - x", [], [0.2, 0.2]),
    ],
)
def test_the_best_is_found_at_the_edges_of_a_domain(reward, feasible, best):
    model = {"name": "custom", "beta": 0.5, "horizon": 1, "shocks": {"z": [0, 1]}}
    for order in ("hx", "xh"):
        actions = dict.fromkeys(order, HOURS)
        target = {"model": model | {"actions": actions, "reward": reward, "feasible": feasible}}
        solution = mdpcli.solve(target)
        assert not solution.warnings
        assert solution.value[0] == pytest.approx(best, abs=1e-12)
        assert mdpcli.evaluate(target, solution).value[0] == pytest.approx(best, abs=1e-12)


@pytest.mark.parametrize("order", ["hx", "xh"])
def test_no_point_of_a_grid_is_better_where_round_numbers_make_edges_meet(order):
    p, q, r, u = np.random.default_rng(0).choice([0, 0, 0.5, 1, 2], (4, 200))
    numbers = {"p": p, "q": q, "r": r, "u": u}
    model = {
        "name": "custom",
        "beta": 0.5,
        "horizon": 1,
        "states": {"i": "0..199"},
        "parameters": {name: {"over": "i", "values": list(x)} for name, x in numbers.items()},
        "actions": dict.fromkeys(order, HOURS),
        "feasible": "h + p*x <= q",
        "reward": "log(1 - x + p*h) + q*sqrt(h*x) - r*h + u*x",
        "next": {"i": "i"},
    }
    h, x = (grid[..., None] for grid in np.meshgrid(*[np.linspace(0, 0.999, 60)] * 2))
    rewards = np.log(1 - x + p * h) + q * np.sqrt(h * x) - r * h + u * x
    best = np.where(h + p * x <= q, rewards, -np.inf).max(axis=(0, 1))
    solution = mdpcli.solve({"model": model})
    assert (solution.value[0] >= best - 1e-12).all()
    assert mdpcli.evaluate({"model": model}, solution).value == pytest.approx(solution.value)


@pytest.mark.parametrize(
    "keys",
    [
        {"reward": "-(h + 0.5)^2", "feasible": "h^2 - 1 >= least", "parameters": {"least": 0}},
        {"reward": "0.5*h - (h/sqrt(z - 0.5))^3 if z > 0 else 0"},
    ],
)
def test_what_only_seems_concave_is_not_proved(keys):
    model = {"name": "custom", "beta": 0.5, "horizon": 1, "shocks": {"z": [0, 1]}}
    actions = {"h": {"min": -2, "max": 3, "continuous": True}}
    assert mdpcli.solve({"model": model | keys | {"actions": actions}}).summary["assumes_concavity"]


def test_dead_ends_are_avoided_up_to_their_edge():
    """Debts must be repaid by the horizon, out of an income of 1 a period."""
    target = saver(
        beta=0.5,
        horizon=3,
        parameters={},
        states={"w": {"min": -3, "max": 1, "size": 17}},
        shocks={},
        define={"c": "w + 1 - s"},
        reward="sqrt(c)",
        terminal={"formula": "0 if w >= 0 else -inf"},
        dead_ends="avoid",
    )
    solution = mdpcli.solve(target)
    wealth = solution.grids["w"]
    for date in range(3):
        assert np.array_equal(np.isfinite(solution.value[date]), wealth >= date - 3)
    assert np.array_equal(solution.action[2], np.where(wealth >= -1, 0, np.nan), equal_nan=True)
    assert solution.action[0, 0] == -2
    assert mdpcli.simulate(solution, initial={"w": 0}).summary["by_date"]["w"]["mean"][1] < 0


def test_recursive_preferences_see_the_risk_in_noise_but_not_in_the_amount():
    """Noise in next wealth is the same model as an IID shock that is seen a period later."""
    keys = {"horizon": 3, "risk_sensitivity": -2.0, "parameters": {}, "reward": "log(c)"}
    grid = {"min": 1, "max": 9, "size": 9}
    saving = {"s": {"min": 0, "max": 7, "size": 8, "continuous": True}}
    with_noise = saver(states={"w": grid}, shocks={}, noise={"y": [1, 2]}, actions=saving, **keys)
    with_noise["model"] |= {"define": {"c": "w - s"}, "next": {"w": "s + y"}}
    with_shock = saver(states={"w": "0..7"}, shocks={"y": [1, 2]}, **keys)
    with_shock["model"] |= {"define": {"c": "w + y - s"}}
    noisy = mdpcli.solve(with_noise)
    assert np.allclose(noisy.value[0, :8], mdpcli.solve(with_shock).value[0, :, 0], atol=1e-12)
    assert np.allclose(mdpcli.evaluate(with_noise, noisy).value, noisy.value, atol=1e-12)


# With a taste shock on a discrete action.


def test_a_taste_shock_mixes_options_that_each_have_their_own_amounts():
    model = random_model("labels", 1, horizon=1) | {"taste_shock": {"scale": 0.3, "action": "job"}}
    solution = mdpcli.solve({"model": model})
    alone = [
        mdpcli.solve({"model": model | {"taste_shock": 0, "feasible": f"job == {job}"}})
        for job in ("work", "rest")
    ]
    values = np.stack([each.value[0] for each in alone], axis=-1)
    total = 0.3 * np.log(np.exp(values / 0.3).sum(axis=-1))
    assert np.allclose(solution.value[0], total, rtol=0, atol=1e-12)
    chances = np.exp((values - total[..., None]) / 0.3)
    assert np.allclose(solution.choice_probabilities[0], chances, rtol=0, atol=1e-11)
    amounts = np.stack([each["action_s"][0] for each in alone], axis=-1)
    assert np.allclose(solution["conditional_s"][0], amounts, rtol=0, atol=1e-10)

    stored = mdpcli.load(solution.save("stored"))
    assert np.allclose(mdpcli.evaluate({"model": model}, stored).value, solution.value, atol=1e-12)
    start = {"a": 0, "z": solution.grids["z"][0]}
    mean = mdpcli.simulate(stored, initial=start).summary["by_date"]["s"]["mean"][0]
    assert mean == pytest.approx(chances[0, 0] @ amounts[0, 0], rel=1e-10)


def test_a_likelihood_on_the_discrete_action_recovers_its_cost():
    model = random_model("labels", 0) | {"taste_shock": {"scale": 0.3, "action": "job"}}
    model["reward"] = model["reward"].replace("0.2*(job", "cost*(job")
    model["parameters"]["cost"] = 0.2
    data = mdpcli.simulate(mdpcli.solve({"model": model}), 100, 200, 0, initial="stationary")
    settings = {"unknowns": {"model.parameters.cost": 0.4}, "likelihood": "choices"}
    fit = mdpcli.estimate({"model": model, "estimate": settings}, data)
    error = fit.standard_errors["model.parameters.cost"]
    assert fit.converged
    assert abs(fit.estimates["model.parameters.cost"] - 0.2) < 3 * error < 0.03


# The other commands.


def test_paths_match_the_exact_distribution_when_the_discount_holds_noise():
    simulation = mdpcli.simulate(mdpcli.solve(CONFIGS / "buffer_stock.yaml"), 2000, 50, 0)
    paths = simulation.to_pandas().query("period >= 200")
    exact = simulation.summary["stationary"]
    for name in ("cash", "saving", "c", "growth", "income"):
        assert paths[name].mean() == pytest.approx(exact[name]["mean"], rel=0.005), name
        assert paths[name].std() == pytest.approx(exact[name]["sd"], rel=0.02), name
    assert np.allclose(paths["c"], paths["cash"] - paths["saving"])
    # The noise of each period is that which led to the next state, but for the two lotteries.
    first = paths[paths["path"] == paths["path"].iloc[0]]
    implied = 1.03 * first["saving"] / first["growth"] + first["income"]
    assert np.abs(implied.to_numpy()[:-1] - first["cash"].to_numpy()[1:]).max() < 0.2


def test_a_policy_can_be_given_as_a_folder_a_table_or_arrays(mdp):
    model = random_model("labels", 3, horizon=2)
    solution = mdpcli.solve({"model": model})
    assert np.isnan(solution["action_h"]).any()
    solution.save("stored", csv=True)
    arrays = {name: solution[f"action_{name}"] for name in model["actions"]}
    for policy in ("stored", "stored/solution.csv", arrays):
        value = mdpcli.evaluate({"model": model}, policy).value
        assert np.allclose(value, solution.value, rtol=0, atol=1e-12)
    reordered = model | {"actions": model["actions"] | {"job": ["rest", "work"]}}
    assert np.allclose(mdpcli.evaluate({"model": reordered}, "stored").value, solution.value)
    with pytest.raises(InputError, match=r"s 99, h .* is infeasible at a 0"):
        mdpcli.evaluate({"model": model}, arrays | {"s": 99.0})


def test_sweeps_checks_and_moments_use_the_amounts():
    target = saver()
    sweep = mdpcli.sweep(target, vary={"model.parameters.R": [1.0, 1.02]})
    low, high = (row["s_mean"] for row in sweep)
    assert low < high
    assert mdpcli.check(target, tol=0.05)["settled"]

    settings = {"unknowns": {"model.parameters.R": 1.01}, "moments": {"mean(s)": high}}
    fit = mdpcli.estimate(target | {"estimate": settings})
    assert fit.estimates["model.parameters.R"] == pytest.approx(1.02, abs=1e-6)


HOURS = {"min": 0, "max": 1, "continuous": True}
BOTH = {"s": {"grid": "w", "continuous": True}, "h": HOURS}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actions": {"s": HOURS}}, r"affects the future.*add `size`"),
        ({"actions": {"s": {"values": ["x", "y"], "continuous": True}}}, "nothing between"),
        ({"states": {"w": {"min": 0, "max": 1, "size": 3, "continuous": True}}}, "only an action"),
        ({"parameters": {"R": {"over": "s", "values": [1] * 60}, "gamma": 2}}, "write a formula"),
        ({"taste_shock": 0.1}, "add a discrete action"),
        ({"taste_shock": 0.1, "actions": BOTH | {"h": [0, 1]}}, "scale: 0.1, action: h"),
        ({"actions": BOTH | {"h": HOURS | {"when": "s > 1"}}}, "`when` cannot use it"),
        ({"actions": BOTH | {"h": HOURS | {"size": 3}}, "next": {"w": "s + h"}}, "only one"),
        ({"actions": BOTH, "feasible": "s + h == 1"}, "solve it for one action"),
        ({"feasible": "floor(s)"}, "does not describe a range"),
        ({"feasible": "s > 30"}, "no action is feasible at w 0.01"),
        ({"next": {"w": "sqrt(s - 1)"}}, "next: is NaN"),
        ({"reward": "log(c) + log(w - 5)"}, "is NaN or .inf at w 0.01"),
        (
            {"noise": {"x": {"dist": "bernoulli", "p": "s/20"}}, "reward": "log(c + x)"},
            "write the mean yourself",
        ),
    ],
)
def test_what_has_no_sound_meaning_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        mdpcli.solve(saver(**keys))


def test_the_manuals_household_borrows_up_to_its_limit():
    page = (ROOT / "docs" / "continuous.md").read_text("utf-8")
    example = yaml.safe_load(page.split("\n\n")[2])
    for algorithm in ("auto", "egm"):
        solution = mdpcli.solve(example, algorithm=algorithm)
        assert solution["action_saving"].min() == -0.35
        assert not solution.warnings


def test_the_command_draws_the_amounts_and_shows_the_plan(mdp):
    text = """
model:
  name: custom
  beta: 0.9
  states: {a: {min: 0, max: 5, size: 20}}
  shocks: {z: [0.5, 1.5]}
  actions:
    job: [work, rest]
    s: {grid: a, continuous: yes}
    h: {min: 0, max: 1, continuous: true, when: job == work}
  reward: log(a + z*h + 0.2 - s) - 0.5*h^2 - 0.2*(job == work)
  next: {a: s}
"""
    path = write("hours.yaml", text)
    assert "If job is work, find the best s and h by Newton's" in mdp("validate", path).out
    ran = mdp("simulate", path, "--json")
    assert ran.status == 0
    assert 0 < ran.json["stationary"]["h"]["mean"] <= 1
