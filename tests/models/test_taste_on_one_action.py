"""A taste shock on one action, in every command. Random models are in `test_random_formulas.py`."""

import numpy as np
import pytest
from formula_reader import Reader
from pytest import approx
from support import CONFIGS, config, reference

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.engine.formulas import budget
from mdpcli.engine.operators import taste
from mdpcli.engine.planner import branches

MIXED_ARRAYS = ("choice_probabilities", "conditional_policy")
WORKER = {
    "beta": 0.9,
    "taste_shock": {"scale": 0.3, "action": "labor"},
    "parameters": {"wage": 1.5, "disutility": 0.8},
    "states": {"a": {"min": 0, "max": 3, "size": 7, "bounded": True}},
    "shocks": {"z": {"values": [0.6, 1.2], "matrix": [[0.8, 0.2], [0.3, 0.7]]}},
    "actions": {"saving": "a", "labor": ["rest", "work"]},
    "define": {"c": "0.2 + 1.05*a + wage*z*(labor == work) - saving"},
    "feasible": "c > 0",
    "reward": "log(c) - disutility*(labor == work)",
    "next": {"a": "saving"},
}


def worker(**keys):
    return config("custom", **WORKER | keys)


def test_retirement_gives_the_hand_written_values_and_chances():
    solution, exact = mdpcli.solve(CONFIGS / "retirement.yaml"), reference("retirement")
    assert solution.converged and solution.warnings == []
    assert "monotone search" in solution.summary["structure"]
    assert solution.value[0, 0, 0] == approx(29.216132, abs=5e-7)
    assert np.abs(solution.value[0, ::13] - exact["value"]).max() <= solution.error_bound
    chances = solution.choice_probabilities
    assert chances.shape == solution["conditional_policy"].shape == (20, 2000, 2, 2)
    np.testing.assert_allclose(chances[:, ::53, 0, 0], exact["chance_of_working"], 0, 1e-11)
    assert (chances[:, :, 1, 0] == 0).all() and (
        solution["conditional_policy"][:, :, 1, 0] < 0
    ).all()
    assert ((solution["action_labor"] == "work") == (chances[..., 0] >= chances[..., 1])).all()


@pytest.mark.parametrize("way", ["pair by pair", "table", "unlisted"])
def test_every_way_to_solve_it_agrees_with_the_reader(way, monkeypatch):
    given = worker(next={"a": "min(0.9*saving + 0.1*a*z, 3)"})
    if way == "pair by pair":
        monkeypatch.setattr(budget, "ENTRIES", 0)
    elif way == "table":
        monkeypatch.setattr(branches, "_MAX_BRANCHES", 1)
    else:
        monkeypatch.setattr(taste, "MOST_ENTRIES_TO_LIST", 0)
    solution, reader = mdpcli.solve(given, {"tol": 1e-10}), Reader(given["model"])
    assert ("pair by pair" in solution.summary["structure"]) == (way == "pair by pair")
    assert solution.value.ravel() == approx(reader.values()[0], abs=1e-9)
    taken = solution["conditional_policy"][..., None] == np.arange(14)
    choice = (solution.choice_probabilities[..., None] * taken).sum(axis=2).reshape(14, 14)
    mass, _ = reader.stationary(choice, reader.start({}))
    assert mdpcli.stationary(solution).ravel() == approx(mass, abs=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {"risk_sensitivity": -0.5, "next": {"a": "0.9*saving"}},
        {"risk_sensitivity": -0.5, "dead_ends": "avoid", "feasible": "c > 0 and a + z > 1.3"},
        {"beta": None, "criterion": "average"},
        {"beta": "0.85 + 0.1*z"},
        {"beta": 1, "ends": "0.1 + 0.1*(labor == work)"},
    ],
)
def test_other_criteria_take_the_log_sum_of_the_best_q_factors(keys):
    mdp = mdpcli.build(worker(**keys))
    solution = mdpcli.solve(mdp, {"tol": 1e-9})
    best = mdp.q_factor(solution.value).reshape(7, 2, 7, 2).max(axis=2)
    wanted = 0.3 * np.logaddexp.reduce(best / 0.3, axis=-1) - solution.summary.get("gain", 0)
    assert solution.converged and solution.value == approx(wanted, abs=1e-7)
    assert mdp.evaluate(solution.arrays) == approx(solution.value, abs=1e-7)


def test_a_fault_is_found_under_a_value_that_is_not_the_best():
    with pytest.raises(mdpcli.InputError, match=r"is NaN or \+inf at a 0.*labor work"):
        mdpcli.solve(worker(reward="log(c) + (sqrt(a - 1) - 9 if labor == work else 0)"))


def test_a_number_sets_the_scale_and_keeps_the_action():
    def key(given, *overrides):
        return load_config(given, overrides).key

    wider = worker(taste_shock={"scale": 0.5, "action": "labor"})
    on_all = worker(taste_shock=0.3)
    assert key(worker(), ("model.taste_shock", "0.5")) == key(wider) != key(worker())
    assert key(on_all, ("model.taste_shock.action", "labor")) == key(worker())
    assert key(worker(), ("model.taste_shock.action", None)) == key(on_all)
    off = mdpcli.solve(worker(), overrides={"model.taste_shock": 0})
    assert off.choice_probabilities is None and "conditional_policy" not in off


def test_a_shock_on_the_only_action_is_a_shock_on_all():
    keys = {"actions": {"saving": "a"}, "define": {"c": "z + a - saving"}, "reward": "log(c)"}
    named = mdpcli.solve(worker(**keys, taste_shock={"scale": 0.3, "action": "saving"}))
    plain = mdpcli.solve(worker(**keys, taste_shock=0.3))
    np.testing.assert_array_equal(named.choice_probabilities, plain.choice_probabilities)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            worker(taste_shock={"scale": 1, "action": "labour"}),
            "not an action; did you mean `labor`",
        ),
        (worker(taste_shock={"action": "labor"}), "taste_shock.scale: is missing"),
        (worker(taste_shock={"scale": -1, "action": "labor"}), "taste_shock.scale: .*at least 0"),
        (config("renewal", taste_shock={"scale": 1, "action": "replace"}), "only a `custom` model"),
        (worker() | {"algorithm": "lp"}, "taste shocks"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.solve(given)


def test_a_mixed_policy_is_evaluated_only_where_it_means_the_same():
    solution = mdpcli.solve(worker(horizon=3))
    arrays = {name: solution[name] for name in MIXED_ARRAYS}
    np.savez("policy.npz", **arrays)
    for policy in (arrays, "policy.npz", solution.save("result")):
        assert mdpcli.evaluate(worker(horizon=3), policy).value == approx(solution.value)
    swapped = arrays | {"conditional_policy": arrays["conditional_policy"][..., ::-1]}
    for given, policy, message in [
        (worker(horizon=3), arrays["choice_probabilities"], "`conditional_policy` together"),
        (worker(horizon=3), swapped, "must follow the values of labor"),
        (worker(horizon=3, taste_shock=0.3), solution, "this model's is on all"),
        (worker(horizon=3, taste_shock=0), arrays, "needs a `taste_shock` on one action"),
    ]:
        with pytest.raises(mdpcli.InputError, match=message):
            mdpcli.evaluate(given, policy)


def test_figures_and_frames_show_each_value_with_its_own_saving():
    solution = mdpcli.solve(worker(horizon=2))
    (chart,) = (chart for chart in solution.charts() if chart.name == "policy")
    saving = solution.grids["a"][solution["conditional_policy"][0, :, 1] // 2]
    np.testing.assert_array_equal([line.y for line in chart.panels[-1].lines], saving.T)
    chances = solution.to_xarray()["choice_probabilities"].sel(labor="work", date=1)
    np.testing.assert_array_equal(chances, solution.choice_probabilities[1, ..., 1])


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_likelihood_on_that_action_recovers_the_parameters(horizon):
    given = worker(horizon=horizon)
    data = mdpcli.simulate(mdpcli.solve(given), 6, 1500, 1).to_pandas()
    unknowns = {"model.parameters.disutility": 0.5, "model.taste_shock": 0.5}
    fitting = given | {"estimate": {"unknowns": unknowns}}
    fit = mdpcli.estimate(fitting, data.drop(columns=["saving", "action"]))
    assert fit.converged
    for name, truth in zip(unknowns, (0.8, 0.3), strict=True):
        assert abs(fit.estimates[name] - truth) < 3 * fit.standard_errors[name] < 0.1

    dates = (data["period"],) if horizon else ()
    places = (
        *dates,
        (2 * data["a"]).astype(int),
        1 * (data["z"] > 1),
        1 * (data["labor"] == "work"),
    )
    by_hand = np.log(fit.solution.choice_probabilities[places]).sum()
    assert fit.summary["log_likelihood"] == approx(by_hand, abs=1e-3)
    assert fit.save("fit", plots="png").joinpath("fit.png").exists()


def test_a_full_likelihood_takes_the_other_actions_from_the_data():
    noise = {"loss": {"dist": "bernoulli", "p": "risk"}}
    parameters = WORKER["parameters"] | {"risk": 0.2}
    given = worker(parameters=parameters, noise=noise, next={"a": "saving*(1 - loss)"})
    data = mdpcli.simulate(mdpcli.solve(given), 40, 100, 1).to_pandas()
    given["estimate"] = {"unknowns": {"model.parameters.risk": 0.4}, "likelihood": "full"}
    fit = mdpcli.estimate(given, data)
    (estimate,), (error,) = fit.estimates.values(), fit.standard_errors.values()
    assert abs(estimate - 0.2) < 3 * error < 0.05
    with pytest.raises(mdpcli.InputError, match="saving"):
        mdpcli.estimate(given, data.drop(columns="saving"))


def test_a_transition_mixes_over_the_values():
    section = {
        "parameters": {"w": 1.5},
        "set": {"model.parameters.wage": "w"},
        "define": {"saved": "mean(saving)"},
        "transition": {"periods": 8, "paths": {"w": [2.5, 2, 1.5]}},
    }
    found = mdpcli.equilibrium(worker() | {"equilibrium": section, "output": {"first_date": 1990}})
    assert "date 1990" in str(found.summary["tables"])

    # The same agents, with a horizon that ends in the steady state's values.
    parameters = WORKER["parameters"] | {"wage": found.transition["w"]}
    dated = mdpcli.solve(worker(parameters=parameters, horizon=8, terminal=found.solution.value))
    mass = mdpcli.stationary(found.solution).ravel()
    for date in range(4):
        policy = {name: dated[name][date] for name in MIXED_ARRAYS}
        mass = mass @ dated.mdp.transition_matrix(policy, date=date)
        saved = mass @ dated.grids["a"].repeat(2)
        assert found.transition["saved"][date] == approx(saved, abs=1e-6)


def test_moments_are_not_taken_to_be_smooth_in_the_other_actions():
    assert not load_config(worker()).model.has_smooth_policy
    assert load_config(worker(taste_shock=0.3)).model.has_smooth_policy
