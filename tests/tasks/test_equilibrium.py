"""Equilibria and transitions, against the gallery, accounting identities and brute force."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx
from support import CONFIGS, config, reference, write

import mdpcli
from mdpcli.solving import trials

COARSE = {"model.wealth.size": 60}
BRIEF = COARSE | {"equilibrium.transition.periods": 120}


def found(name, overrides=None):
    result = mdpcli.equilibrium(CONFIGS / f"{name}.yaml", overrides=overrides)
    assert result.converged, result.warnings
    return result


def means(result):
    summary = mdpcli.simulate(result.solution).summary
    return summary.get("stationary") or summary["all_dates"]


def small(**section):
    model = config(
        "savings",
        choice="continuous",
        wealth={"size": 40},
        income={"size": 3, "method": "rouwenhorst"},
    )
    return model | {"equilibrium": section}


def test_aiyagari():
    result = found("aiyagari")
    r, K, L = result.unknowns["r"], result.defined["K"], result.defined["L"]
    assert (r, result.defined["saving_rate"]) == approx((0.0212317, 0.284496), abs=5e-7)
    assert (K, means(result)["wealth"]["gini"]) == approx((7.86151, 0.4830), abs=5e-5)
    assert means(result)["consumption"]["mean"] + 0.08 * K == approx(K**0.36 * L**0.64, rel=1e-7)
    assert result.warnings == [] and result.transition is None and result.solves < 12


def test_boom():
    result = found("boom")
    assert result.unknowns["K"] == approx((0.11 * 0.881646 / 0.035) ** (1 / 0.89), abs=1e-7)
    assert result.unknowns["model.beta"] == approx(0.9819638, abs=1e-7)
    K, path = result.transition["K"], result.transition
    assert approx(reference("gallery")["boom"], abs=2e-6) == K and K.argmax() == 7
    output = path["Z"] * K**0.11
    goods = path["consumption_mean"][:-1] + K[1:] - 0.975 * K[:-1]
    assert goods == approx(output[:-1], abs=2e-6) and result.warnings == []


def test_entry_and_exit():
    result = found("entry_and_exit")
    assert result.unknowns["model.parameters.p"] == approx(0.996208, abs=5e-7)
    assert result.defined == approx({"firms": 0.641268, "exit_rate": 0.134120}, abs=5e-7)


def test_a_pension_balances_and_goods_clear_across_generations():
    result = found("generations", {"model.states.a.size": 30, "equilibrium.tol": 1e-3})
    assert result.unknowns["model.parameters.tax"] == approx(0.4 * 15 / 40, abs=1e-3)
    goods = means(result)["c"]["mean"] + 0.08 * result.defined["K"]
    assert goods == approx(result.defined["output"], rel=1e-3)


def test_lenders_and_borrowers_consume_their_income():
    population = means(found("huggett", COARSE))
    assert population["consumption"]["mean"] == approx(population["income"]["mean"], abs=1e-7)


def test_no_change_stays_put():
    result = found("boom", BRIEF | {"equilibrium.transition.paths.Z": "Z"})
    assert result.transition["K"] == approx(result.unknowns["K"], abs=1e-6)


def test_a_permanent_change_ends_at_the_new_equilibrium():
    result = found("boom", COARSE | {"equilibrium.transition.paths.Z": [0.881646, 0.93]})
    later = yaml.safe_load((CONFIGS / "boom.yaml").read_text())
    later["model"]["beta"], section = result.unknowns["model.beta"], later["equilibrium"]
    del section["transition"], section["unknowns"]["model.beta"], section["conditions"]["interest"]
    new = mdpcli.equilibrium(later, overrides=COARSE | {"equilibrium.parameters.Z": 0.93})
    ends = result.unknowns["K"], new.unknowns["K"]
    assert result.transition["K"][[0, -1]] == approx(ends, rel=1e-5) and result.warnings == []


def test_a_large_change_converges_and_moving_points_warn():
    passing = {"periods": 60, "paths": {"delta": [0.14, 0.08]}}
    result = found("aiyagari", COARSE | {"equilibrium.transition": passing})
    assert result.transition["r"][0] == approx(result.unknowns["r"] - 0.06, abs=1e-6)
    riskier = {"periods": 60, "paths": {"nu": [0.12, 0.1]}}
    section = {"parameters": {"nu": 0.1}, "set": {"model.income.nu": "nu"}, "transition": riskier}
    assert "the points of income move" in " ".join(mdpcli.equilibrium(small(**section)).warnings)


def test_a_short_transition_warns():
    (warning,) = found("boom", COARSE | {"equilibrium.transition.periods": 12}).warnings
    assert "has not settled" in warning


def test_formulas_with_a_refined_choice_agree():
    target = yaml.safe_load((CONFIGS / "boom.yaml").read_text())
    model, section = target["model"], target["equilibrium"]
    model["wealth"]["size"], section["transition"]["periods"] = 60, 15
    built_in = mdpcli.equilibrium(target)
    section["set"] = {"model.parameters.R": "1 + r", "model.parameters.w": "w/mean(income)"}
    section["tol"] = 2e-4
    own = config(
        "custom",
        **{"beta": 0.98, "parameters": {"R": 1, "w": 1}, "states": {"wealth": model["wealth"]}},
        **{"shocks": {"z": model["income"]}, "actions": {"s": {"grid": "wealth", "refine": 400}}},
        **{"define": {"income": "exp(z)", "c": "R*wealth + w*income - s"}, "feasible": "c > 0"},
        **{"reward": "log(c)", "next": {"wealth": "s"}},
    )
    result = mdpcli.equilibrium(own | {"equilibrium": section})
    assert result.converged and result.unknowns == approx(built_in.unknowns, rel=2e-5)
    assert result.transition["K"] == approx(built_in.transition["K"], rel=4e-4)


def test_every_moment_against_the_transition_matrix():
    texts = {
        "rich": "mean(consumption, wealth > mean(wealth))",
        "spread": "sd(log(consumption))",
        "gini_": "gini(wealth)",
        "median": "quantile(wealth, 0.5)",
        "together": "corr(wealth, income)",
        "lasting": "autocorr(action - wealth)",
        "worth": "mean(value)",
    }
    result = mdpcli.equilibrium(small(define=texts))
    solution, mass = result.solution, mdpcli.stationary(result.solution).ravel()
    w, y = (x.ravel() for x in np.meshgrid(*solution.grids.values(), indexing="ij"))
    saved = solution.action.ravel()
    c, x = w + y - saved / 1.01, saved - w - mass @ (saved - w)
    grid = solution.grids["wealth"]
    at_or_below = np.array([mass[w <= point].sum() for point in grid])
    covariance = np.cov(w, y, aweights=mass, bias=True)
    expected = [
        np.average(c, weights=mass * (w > mass @ w)),
        np.sqrt(np.cov(np.log(c), aweights=mass, bias=True)),
        mass @ np.abs(w[:, None] - w) @ mass / (2 * mass @ w),
        np.interp(0.5, at_or_below[:-1], (grid[:-1] + grid[1:]) / 2),  # the choice is continuous
        covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]),
        (mass * x) @ solution.mdp.transition_matrix(solution.action) @ x / (mass @ x**2),
        mass @ solution.value.ravel(),
    ]
    assert list(result.defined.values()) == approx(expected, rel=1e-7)


def test_moments_by_age_and_label():
    model = config(
        "custom",
        **{"beta": 1, "horizon": 3, "states": {"x": "0..3"}, "actions": {"do": ["rest", "work"]}},
        **{"reward": "(do == work)*(1.5 - t)", "next": {"x": "min(3, x + 1)"}, "ends": 0.5},
    )
    texts = {"a": "mean(do == work)", "b": "mean(x, t > 0)", "c": "autocorr(x^2)", "d": "lifetime"}
    result = mdpcli.equilibrium(model | {"equilibrium": {"define": texts}})
    assert list(result.defined.values()) == approx([6 / 7, 4 / 3, 1, 1.75])


@pytest.mark.parametrize("moment", ["gini(wealth)", "sd(wealth)", "corr(wealth, income)"])
def test_a_path_that_holds_any_moment_needs_few_passes(moment, monkeypatch):
    from mdpcli.equilibria import transition

    monkeypatch.setattr(transition, "_MAX_PASSES", 5)
    target = small(
        parameters={"push": 0},
        unknowns={"model.R": 1.01},
        define={"m": moment, "after": "lead(m)"},
        conditions={"rule": f"R == 1.01 + push - 0.3*({moment} - lag(m)) - 0.001*after"},
        transition={"periods": 60, "paths": {"push": "0.002*0.5^t"}},
    )
    result = mdpcli.equilibrium(target)
    path = result.transition
    assert result.converged and path["after"][:-1] == approx(path["m"][1:])
    rule = 1.01 + path["push"] - 0.3 * np.diff(path["m"], prepend=result.defined["m"])
    assert path["model.R"] == approx(rule - 0.001 * path["after"], abs=1e-6)


def test_entrants_along_a_transition():
    target = yaml.safe_load((CONFIGS / "entry_and_exit.yaml").read_text())
    target["equilibrium"]["transition"] = {"periods": 40, "paths": {"entry_cost": [41, 40.5, 40]}}
    result = mdpcli.equilibrium(target)
    p, steady = result.transition["p"], result.unknowns["model.parameters.p"]
    assert result.converged and p[0] > steady and p[2:] == approx(steady, abs=1e-6)
    assert result.transition["exit_rate"][2:] == approx(result.defined["exit_rate"])


def test_two_unknowns_together_and_a_step_too_far():
    conditions = {"level": "mean(wealth) == 2", "spread": "gini(wealth) == 0.55"}
    unknowns = {"model.beta": 0.999, "model.gamma": 2}
    result = mdpcli.equilibrium(small(unknowns=unknowns, conditions=conditions))
    wealth = means(result)["wealth"]
    assert result.converged and (wealth["mean"], wealth["gini"]) == approx((2, 0.55), abs=2e-6)
    del unknowns["model.gamma"], conditions["spread"]
    assert mdpcli.equilibrium(small(unknowns=unknowns, conditions=conditions)).converged


def test_a_jump_is_closed_in_on(mdp):
    coarse = "--set", "model.choice=grid", "--set", "model.wealth.size=30"
    ran = mdp("equilibrium", CONFIGS / "aiyagari.yaml", *coarse, "--no-plots")
    assert ran.status == 3 and "Not converged" in ran.out
    assert all(text in ran.err for text in ("jumps over zero", "above", "below", "continuous"))


def test_no_root_says_how_each_end_misses():
    overrides = COARSE | {"equilibrium.unknowns.r.max": 0}
    result = mdpcli.equilibrium(CONFIGS / "aiyagari.yaml", overrides=overrides)
    assert not result.converged and result.unknowns == {"r": 0}
    assert (
        "at r = -0.02, `capital` has" in result.warnings[0]
        and result.warnings[0].count("below") == 2
    )


def test_mistakes_are_listed_with_their_lines_before_solving(mdp, monkeypatch):
    monkeypatch.setattr(trials.Trials, "solve", None)
    text = """model: savings
equilibrium:
  unknowns:
    r: 0.01
    model.betta: 0.9
  define:
    a: b + 1
    b: a
    c: mean(welth)
    d: wealth
  set:
    model.R: mean(wealth)
  conditions:
    one: r > 0
  transition: {periods: 5, paths: {Z: 1}}
"""
    errors = mdp("equilibrium", write("bad.yaml", text), "--json").json["errors"]
    expected = {5: "`beta`", 7: "cycle", 9: "`wealth`", 10: "mean(wealth)", 13: "each unknown"}
    expected |= {14: "left == right", 15: "`Z` is not in"}
    assert [error["line"] for error in errors] == list(expected)
    assert all(words in e["message"] for e, words in zip(errors, expected.values(), strict=True))


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (small(set={"model.R": "mean(wealth)"}), "circular"),
        (small(set={"model.income.nu": "mean(income)/5"}), "moves with the keys"),
        (small(unknowns={"x": 1}, conditions={"a": "mean(wealth) == 1"}), "no condition is left"),
        (
            small(
                unknowns={"model.beta": {"min": 2, "max": 3}}, conditions={"a": "mean(wealth) == 1"}
            ),
            "no start",
        ),
        (config("savings"), "no such section"),
    ],
)
def test_refusals(target, words):
    with pytest.raises(mdpcli.InputError, match=words):
        mdpcli.equilibrium(target)


def test_ctrl_c_keeps_the_best_point(mdp, monkeypatch):
    solve = trials.Trials.solve

    def interrupted(self, values):
        if self.solves == 4:
            raise KeyboardInterrupt
        return solve(self, values)

    monkeypatch.setattr(trials.Trials, "solve", interrupted)
    ran = mdp("equilibrium", CONFIGS / "aiyagari.yaml", "--set", "model.wealth.size=60", "--json")
    assert ran.status == 130 and not ran.json["converged"]
    stored = mdpcli.load("outputs/aiyagari").problem.config.model
    assert approx(1 + ran.json["unknowns"]["r"]) == stored.R


def test_the_folder_is_an_ordinary_result(mdp):
    sets = [part for key, x in BRIEF.items() for part in ("--set", f"{key}={x}")]
    ran, folder = mdp("equilibrium", CONFIGS / "boom.yaml", *sets, "--json"), Path("outputs/boom")
    assert ran.status == 0 and ran.json == json.loads((folder / "equilibrium.json").read_text())
    assert {"transition.png", "distribution.png"} <= set(ran.json["files"])
    rows = list(csv.DictReader((folder / "transition.csv").read_text().splitlines()))
    assert [float(row["K"]) for row in rows] == np.load(folder / "transition.npz")["K"].tolist()
    simulated = mdp("simulate", folder, "--no-plots", "--json").json
    assert simulated["stationary"]["wealth"]["mean"] == approx(ran.json["unknowns"]["K"])
    assert (folder / "equilibrium.json").exists()
    again = mdpcli.equilibrium(folder, overrides={"equilibrium.transition": None})
    assert again.unknowns == approx(ran.json["unknowns"])
    assert "leaves `equilibrium` aside" in mdp("solve", CONFIGS / "boom.yaml", "--no-plots").err


def test_a_sweep_finds_each_equilibrium_and_resumes(mdp):
    given = CONFIGS / "aiyagari.yaml", "--set", "model.wealth.size=60", "--no-plots", "--json"
    vary = "--vary", "equilibrium.parameters.alpha=0.3,0.36"
    rows = mdp("sweep", *given, *vary).json["rows"]
    assert rows[1]["r"] == approx(found("aiyagari", COARSE).unknowns["r"])
    assert [row["wealth_mean"] for row in rows] == approx([row["K"] for row in rows], rel=1e-6)
    assert mdp("sweep", *given, *vary).json["reused"] == 2
    assert (
        mdp("sweep", *given, *vary, "--set", "equilibrium.parameters.delta=0.1").json["solved"] == 2
    )
    assert "sets it" in mdp("sweep", *given, "--vary", "model.R=1,1.01").json["error"]


def test_a_transition_must_select_a_condition_for_each_of_its_unknowns():
    target = small(
        parameters={"Z": 1},
        unknowns={"u": 0.5, "v": 0.5},
        conditions={"first": "u == Z", "second": "v == Z"},
        transition={"periods": 3, "paths": {"Z": [2]}, "unknowns": ["u"], "conditions": ["second"]},
    )
    with pytest.raises(
        mdpcli.InputError, match=r"equilibrium\.transition: .* no condition is left"
    ):
        mdpcli.equilibrium(target)
