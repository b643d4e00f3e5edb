"""`expect`: closed forms, the shipped models, stored results, and what is refused."""

import pickle

import numpy as np
import pytest
import yaml
from pytest import approx
from support import CONFIGS, config, reference, write

import mdpcli
from mdpcli.engine.algorithms import linear_totals

CHAIN = np.array([[0.8, 0.2], [0.3, 0.7]])
DIVIDENDS = np.array([1.0, 3.0])
TINY_DEFAULT = {"model.states.assets.size": 21, "model.shocks.z.size": 5}
TINY_BONDS = {"model.states.debt.size": 12, "model.shocks.z.size": 5}


def tree(**keys):
    """An asset that pays a Markov dividend. Nothing is decided."""
    model = {
        "beta": 0.9,
        "shocks": {"dividend": {"values": DIVIDENDS.tolist(), "matrix": CHAIN.tolist()}},
        "actions": {"hold": [1]},
        "define": {"q": "expect(dividend + q)/1.05"},
        "reward": "dividend",
    }
    return config("custom", **model | keys)


def shipped(name, overrides=None):
    return mdpcli.solve(CONFIGS / f"{name}.yaml", overrides=overrides)


def refusal(call, *arguments, **keywords):
    with pytest.raises(mdpcli.InputError) as caught:
        call(*arguments, **keywords)
    return str(caught.value)


# Closed forms.


@pytest.mark.parametrize("reward", ["dividend", "q"])
def test_an_assets_price(reward):
    solution = mdpcli.solve(tree(reward=reward), overrides={"algorithm.tol": 1e-10})
    price = np.linalg.solve(1.05 * np.eye(2) - CHAIN, CHAIN @ DIVIDENDS)
    assert solution.converged and solution.summary["expectation_residual"] <= 1e-10
    assert solution["q"] == approx(price, abs=1e-9)
    rewards = price if reward == "q" else DIVIDENDS
    assert solution.value == approx(np.linalg.solve(np.eye(2) - 0.9 * CHAIN, rewards), abs=1e-8)
    assert (solution.summary["algorithm"] == "markov_equilibrium") == (reward == "q")


@pytest.mark.parametrize("horizon", [None, 7])
def test_an_expected_lifetime(horizon):
    define = {"years": "1 + expect(years)", "in_two": "expect(expect(1))"}
    solution = mdpcli.solve(tree(define=define, ends=0.04, horizon=horizon))
    left = np.inf if horizon is None else np.arange(horizon, 0, -1)[:, None] * np.ones(2)
    assert solution["years"] == approx(np.ones(2) * (1 - 0.96**left) / 0.04, rel=1e-13)
    assert solution["in_two"] == approx(np.ones(2) * 0.96**2 * (left > 2))


@pytest.mark.parametrize("most_to_factorise", [0, 1000])
def test_a_state_may_last_for_ever_if_it_adds_nothing(most_to_factorise, monkeypatch):
    monkeypatch.setattr(linear_totals, "_MAX_UNKNOWNS_TO_FACTORISE_FIRST", most_to_factorise)
    health = {"values": ["well", "dead"], "matrix": [[0.99, 0.01], [0, 1]]}
    define = {
        "years": "(health == well) + expect(years)",
        "odd": "(health == well)*(1 + expect(even))",
        "even": "(health == well)*expect(odd)",
    }
    solution = mdpcli.solve(tree(shocks={"health": health}, define=define, reward=1))
    assert solution["years"] == approx([100, 0], rel=1e-12)
    assert solution["odd"] == approx([1 / (1 - 0.99**2), 0], rel=1e-12)


def test_totals_that_are_not_linear_or_change_sign():
    define = {"option": "max(dividend - 2, 0.9*expect(option))", "swing": "1 - 0.5*expect(swing)"}
    solution = mdpcli.solve(tree(define=define))
    assert solution["option"] == approx([0.18 / 0.28, 1], abs=1e-5)
    assert solution["swing"] == approx([2 / 3, 2 / 3], abs=1e-5)


def test_totals_follow_the_true_moves_of_a_continuous_action():
    define = {"model.define.later": "expect(cash)", "model.define.certain": "expect(1)"}
    solution = shipped("buffer_stock", define | {"model.define.wanted": "next_cash"})
    is_below_cap = solution.action < 10
    assert solution["later"][is_below_cap] == approx(solution["wanted"][is_below_cap], rel=1e-12)
    assert solution["certain"] == approx(1)


@pytest.mark.parametrize(("risk", "ends", "payout"), [(5e-6, 0.002, 1000), (0.001, 0.002, 10)])
def test_a_rare_event_is_neither_overlooked_nor_taken_for_a_cycle(risk, ends, payout):
    model = config(
        "custom",
        beta=0.95,
        states={"sick": "0..1"},
        actions={"insure": [0, 1]},
        noise={"hit": {"dist": "bernoulli", "p": risk}},
        next={"sick": "max(sick, hit)"},
        ends=str(ends),
        define={"ever": "max(sick, expect(ever))"},
        reward=f"insure*(1 - sick)*({payout}*ever - 1)",
    )
    solution = mdpcli.solve(model)
    ever = (1 - ends) * risk / (1 - (1 - ends) * (1 - risk))
    assert solution.converged and solution["action_insure"][0] == 1
    assert solution["ever"][0] == approx(ever, abs=2e-5)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_units_of_an_expectation_do_not_matter(unit):
    model = config(
        "custom",
        beta=0.9,
        parameters={"unit": unit},
        states={"x": "0..2"},
        actions={"u": "x"},
        next={"x": "u"},
        define={"w": "unit*x + 0.9*expect(w)"},
        reward="expect(w)/unit - 0.5*u",
    )
    # An expectation below 1 is found to within `tol` of its size, and it adds 200 to the value.
    assert mdpcli.solve(model).value == approx(190, abs=200 * 1e-5)


def test_a_total_whose_gains_and_losses_cancel_is_finite():
    shocks = {"dividend": {"values": [-1, 1], "matrix": [[0.9, 0.1], [0.1, 0.9]]}}
    solution = mdpcli.solve(tree(shocks=shocks, define={"w": "dividend + expect(w)"}))
    assert solution["w"] == approx([-5, 5], abs=1e-4)


def test_a_total_is_left_blank_if_it_diverges_under_an_unfinished_policy(mdp):
    model = config(
        "custom",
        beta=0.9,
        states={"x": "0..3"},
        actions={"u": [0, 1]},
        next={"x": "min(x + u, 3)"},
        ends="x == 3",
        define={"w": "1 + expect(w)"},
        reward="10*(x == 3) - u + 0.001*expect(x)",
    )
    assert mdpcli.solve(model)["w"] == approx([4, 3, 2, 1])
    path = write("walk.yaml", yaml.safe_dump(model))
    assert mdp("solve", path, "--set", "algorithm.max_iter=2").status == 3
    assert np.isnan(mdpcli.load("outputs/walk")["w"][0])


def test_a_long_drift_is_neither_a_cycle_nor_a_divergence():
    solution = mdpcli.solve(tree(define={"q": "min(1 + expect(q), 400)"}, reward="q"))
    assert solution.converged and solution["q"] == approx(400)


@pytest.mark.parametrize(
    ("total", "reward"),
    [
        ("1 + expect(q)", "dividend"),
        ("1 + 3*expect(q)", "dividend"),
        ("1 + 3*abs(expect(q))", "dividend"),
        ("1 + expect(q)", "q"),
    ],
)
def test_a_total_that_diverges_is_refused_by_name(total, reward):
    message = refusal(mdpcli.solve, tree(define={"q": total}, reward=reward))
    assert "define.q" in message and "diverges" in message


def test_growth_in_one_state_is_refused_only_if_it_outweighs_the_others():
    def solve(growth):
        return mdpcli.solve(
            tree(define={"q": f"1 + ({growth} if dividend > 2 else 0.5)*expect(q)"})
        )

    wanted = np.linalg.solve(np.eye(2) - np.diag([0.5, 1.2]) @ CHAIN, np.ones(2))
    assert solve(1.2)["q"] == approx(wanted, rel=1e-12)
    assert "diverges" in refusal(solve, 1.5)


def test_feasible_may_use_an_expectation():
    model = {
        "beta": 0.5,
        "states": {"x": "0..3"},
        "actions": {"to": "x"},
        "feasible": "to == 0 or expect(x < 3) == 1",
        "reward": "to",
        "next": {"x": "to"},
    }
    solution = mdpcli.solve(tree(**model, define={}))
    assert (solution.action == 2).all() and solution.value == approx(4, abs=1e-5)


# The shipped models, against `benchmarks/hand_written.py`.


@pytest.mark.parametrize(("name", "r"), [("sovereign_default", 0.017), ("long_bonds", 0.01)])
def test_values_and_bond_prices(name, r):
    solution = shipped(name)
    exact = reference("expectations")
    assert solution.converged and solution.warnings == []
    assert np.abs(solution.value[::3, :, ::5] - exact[name]).max() <= 2e-5
    (repaid,) = solution["expectations"]
    assert np.abs(repaid[::3, 0, ::5] / (1 + r) - exact[f"{name}_q"]).max() <= 2e-5
    assert ("monotone search" in solution.summary["structure"]) == (name == "sovereign_default")


def test_present_bias():
    solution = shipped("present_bias")
    assert solution.value[0] == approx(reference("expectations")["present_bias"], rel=1e-13)
    assert solution["lifetime_utility"].shape == solution.policy.shape


def test_the_equilibrium_is_the_limit_of_long_horizons():
    settings = TINY_BONDS | {"model.taste_shock": 0.3, "model.parameters.matures": 0.9}
    settings |= {"model.beta": 0.5, "model.parameters.r": 0.6}
    limit = shipped("long_bonds", settings | {"algorithm.tol": 1e-10})
    long = shipped("long_bonds", settings | {"model.horizon": 60})
    assert limit.value == approx(long.value[0], abs=1e-9)
    assert limit.choice_probabilities == approx(long.choice_probabilities[0], abs=1e-8)


# Commands and stored results.


def test_a_cycle_stops_soon_and_is_kept(mdp):
    # Each self wants to do the opposite of the next.
    model = tree(actions={"go": [0, 1]}, define={}, reward="go*(0.5 - expect(go))")
    ran = mdp("solve", write("cycle.yaml", yaml.safe_dump(model)), "--no-plots", "--json")
    assert ran.status == 3 and ran.json["status"] == "cycling" and ran.json["iterations"] <= 250
    assert ran.json["expectation_residual"] == approx(1)
    assert "small `taste_shock`" in ran.json["warnings"][-1]
    assert not mdpcli.load("outputs/cycle").converged
    assert mdpcli.solve(model, overrides={"model.taste_shock": 1}).converged


def test_a_stored_result_opens_with_its_expectations(mdp):
    solution = shipped("sovereign_default", TINY_DEFAULT)
    moments = mdpcli.simulate(solution).summary["moments"]
    for copy in (mdpcli.load(solution.save("kept")), pickle.loads(pickle.dumps(solution))):
        assert (copy["q"] == solution["q"]).all() and "q" in copy and copy["q"].max() > 0.9
        assert copy.mdp.bellman(copy.value) == approx(copy.value, abs=2e-5)
    ran = mdp("simulate", "kept", "--no-plots", "--json")
    assert ran.status == 0 and ran.json["moments"] == approx(moments)

    mass = mdpcli.simulate(solution).distribution.shaped
    repays = solution["action_choice"] == "repay"
    assert moments["default_frequency"] == approx(
        mass[:, 0][~repays[:, 0]].sum() / mass[:, 0].sum()
    )
    spread = np.average(solution["spread"][repays], weights=mass[repays])
    assert moments["mean_spread"] == approx(spread)


@pytest.mark.parametrize("horizon", [None, 6])
def test_an_interrupted_solve_goes_on(horizon):
    from mdpcli.problems.mdp import problem_from
    from mdpcli.solving.running import solve_problem

    def interrupt(steps, *_):
        if steps == 3:
            raise KeyboardInterrupt

    problem = problem_from(tree(reward="q", horizon=horizon))
    stopped = mdpcli.load(solve_problem(problem, interrupt).save("stopped"))
    resumed = solve_problem(problem, resume=stopped)
    whole = solve_problem(problem)
    assert resumed.converged and resumed["q"] == approx(whole["q"], abs=1e-9)
    assert resumed.value == approx(whole.value, abs=1e-5)


def test_paths_under_a_horizon_use_each_dates_expectation():
    model = tree(
        horizon=4,
        noise={"coin": {"dist": "bernoulli", "p": 0.5}},
        define={"left": "1 + expect(left)", "bet": "left*(1 + coin)"},
    )
    paths = mdpcli.simulate(mdpcli.solve(model), paths=20).paths
    assert paths["left"] == approx(np.tile([4, 3, 2, 1], (20, 1)))
    assert set((paths["bet"] / paths["left"]).round(12).ravel()) == {1, 2}


def test_a_figure_runs_along_an_action():
    solution = shipped("sovereign_default", TINY_DEFAULT)
    (line,) = solution.plot("q", x="bonds", at={"z": 0}).axes[0].lines
    assert line.get_xdata() == approx(solution.grids["assets"])
    assert line.get_ydata() == approx(solution["expectations"][0, :, 0, 2] / 1.017)
    assert "not under `define`" in refusal(solution.plot, "value", x="bonds")


def test_estimates_and_equilibria():
    model = tree(parameters={"r": 1.5}, define={"q": "expect(1 + q/4)/r"}, reward="q", beta=0)
    start = {"start": 1.5, "min": 1, "max": 4}
    estimate = {"unknowns": {"model.parameters.r": start}, "moments": {"mean(q)": 0.5}}
    (r,) = mdpcli.estimate(model | {"estimate": estimate}).solution["q"][:1]
    assert r == approx(0.5, abs=1e-5)
    market = {"unknowns": {"model.parameters.r": start}, "conditions": {"p": "mean(q) == 0.5"}}
    assert mdpcli.equilibrium(model | {"equilibrium": market}).solution["q"] == approx(
        0.5, abs=1e-4
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"define": {"q": "1 + q"}}, "q -> q; break it, or write `expect(q)`"),
        ({"define": {"q": "expect(divided)"}}, "define.q"),
        ({"define": {"q": "expect(1/expect(1))"}, "horizon": 3}, "is inf at"),
        ({"ends": "expect(1)"}, "only in a model's `define`, `reward` and `feasible`"),
        ({"ends": "q > 1"}, "through `define.q`"),
        ({"reward": "q", "beta": "0.9 + 0.01*dividend"}, "a `beta` that moves"),
        ({"reward": "q", "risk_sensitivity": 1}, "`risk_sensitivity`"),
        ({"reward": "q", "dead_ends": "avoid"}, "`dead_ends: avoid`"),
        ({"reward": "q", "beta": 1, "ends": 0.1}, "a beta of 1"),
        (
            {"reward": "q - x^2", "actions": {"x": {"min": 0, "max": 1, "continuous": True}}},
            "a continuous action",
        ),
    ],
)
def test_models_that_are_refused(keys, words):
    assert words in refusal(mdpcli.solve, tree(**keys))


def test_tasks_that_are_refused():
    model = tree(reward="q")
    assert "decisions depend on `expect(dividend + q)`" in refusal(mdpcli.evaluate, model, [0, 0])
    assert "once it is solved" in refusal(mdpcli.build(model).bellman, 0)
    assert "average_iid" in refusal(
        mdpcli.solve,
        tree(shocks={"dividend": [1, 3]}) | {"output": {"average_iid": True}},
    )
    transition = {"periods": 3, "paths": {"x": [2]}}
    market = {"parameters": {"x": 1}, "unknowns": {"model.beta": 0.5}, "transition": transition}
    market["conditions"] = {"p": "mean(value) == x"}
    assert "with `expect` cannot" in refusal(mdpcli.equilibrium, tree() | {"equilibrium": market})
    assert mdpcli.evaluate(tree(), [0, 0]).loss == approx(0, abs=1e-5)


def test_expect_is_still_free_as_a_name():
    model = tree(parameters={"expect": 2}, define={"q": "expect*expect(expect)"})
    assert mdpcli.solve(model)["q"] == approx(4)


def test_moments_that_are_undefined_or_wrong():
    def simulate(**moments):
        return mdpcli.simulate(mdpcli.solve(tree() | {"simulate": {"moments": moments}})).summary

    summary = simulate(nobody="mean(q, dividend > 5)", high="mean(dividend > 2)")
    assert summary["moments"] == {"nobody": None, "high": approx(0.4)}
    assert "`nobody` is undefined" in summary["warnings"][-1]
    assert "simulate.moments.typo" in refusal(simulate, typo="mean(qq)")
    assert "choose another" in refusal(simulate, status="mean(q)")
