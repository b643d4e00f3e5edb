"""Transitions among overlapping generations, population growth, and `before`."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import fsolve
from scipy.special import logsumexp, softmax
from support import CONFIGS, config

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.equilibria import cohorts, finding
from mdpcli.equilibria.jacobians import MomentResponses
from mdpcli.equilibria.passes import DatedEconomy
from mdpcli.equilibria.result import build_economy
from mdpcli.problems.problem import Problem

HORIZON = 3
PERIODS = 7
GROWTH = 0.1
BETA = 0.9
TASTE = 0.3
ASSETS = np.array([0.0, 0.5, 1.0])
INCOMES = np.array([1.5, 2.5])
MATRIX = np.array([[0.8, 0.2], [0.3, 0.7]])
BONUS = [0.3, -0.1, 0.1]


def economy(define=None, model=None, **section):
    """Three ages, with taste shocks, a death rate that saving lowers, and a bequest."""
    household = {
        "name": "custom",
        "beta": BETA,
        "horizon": HORIZON,
        "taste_shock": TASTE,
        "parameters": {"R": 1.0, "gift": 0.0},
        "states": {"a": {"values": ASSETS.tolist(), "bounded": True}},
        "shocks": {"y": {"values": INCOMES.tolist(), "matrix": MATRIX.tolist()}},
        "actions": {"s": {"grid": "a"}},
        "define": {"c": "R*a + y*(1 - 0.1*t) + gift*(t - 0.7) - s"},
        "reward": "log(c)",
        "next": {"a": "s"},
        "ends": "0.1*(t + 1) - 0.05*s",
        "terminal": {"formula": "0.2*R*a"},
    }
    return {
        "model": household | (model or {}),
        "simulate": {"initial": {"a": 0, "y": "stationary"}, "population_growth": GROWTH},
        "equilibrium": {
            "parameters": {"bonus": 0},
            "unknowns": {"R": 1},
            "define": define or {},
            "set": {"model.parameters.R": "R", "model.parameters.gift": "bonus"},
            "conditions": {"market": "mean(a) == 0.3/R"},
            "tol": 1e-9,
            "transition": {"periods": PERIODS, "paths": {"bonus": BONUS}},
        }
        | section,
    }


class Life:
    """One cohort's whole life by brute force, given (R, gift) at each age. Arrays are (y, a)."""

    def __init__(self, prices):
        self.values, self.choices, self.consumption = {}, {}, {}
        value = 0.2 * prices[-1][0] * ASSETS + np.zeros((2, 1))
        for age in reversed(range(HORIZON)):
            R, gift = prices[age]
            cash = R * ASSETS + INCOMES[:, None] * (1 - 0.1 * age) + gift * (age - 0.7)
            c = cash[:, :, None] - ASSETS
            q = np.log(c) + BETA * (self.survival(age) * (MATRIX @ value))[:, None, :]
            value = TASTE * logsumexp(q / TASTE, axis=2)
            self.values[age] = value
            self.choices[age] = softmax(q / TASTE, axis=2)
            self.consumption[age] = (self.choices[age] * c).sum(axis=2)

    @staticmethod
    def survival(age):
        return 1 - 0.1 * (age + 1) + 0.05 * ASSETS

    def masses(self, first_age=0, mass=None):
        masses = {first_age: np.outer([0.6, 0.4], [1, 0, 0]) if mass is None else mass}
        for age in range(first_age, HORIZON - 1):
            saved = np.einsum("ya,yas->ys", masses[age], self.choices[age]) * self.survival(age)
            masses[age + 1] = MATRIX.T @ saved
        return masses


def population_mean(masses, values):
    weights = np.array([masses[age] / (1 + GROWTH) ** age for age in range(HORIZON)])
    return (weights * np.array(values)).sum() / weights.sum()


def steady_rate(gift):
    def gap(R):
        return population_mean(Life([(R[0], gift)] * HORIZON).masses(), ASSETS) - 0.3 / R[0]

    return fsolve(gap, [1.0], xtol=1e-12)[0]


def brute_force():
    first, last = steady_rate(0), steady_rate(BONUS[-1])
    old = Life([(first, 0)] * HORIZON)

    def follow(rates):
        prices = [(first, 0)] * HORIZON  # at the dates before 0, which are reached from the end
        gifts = BONUS + [BONUS[-1]] * (PERIODS - len(BONUS))
        prices = [*zip(rates, gifts, strict=True), *[(last, BONUS[-1])] * HORIZON, *prices]
        lives, masses = {}, {}
        for birth in range(1 - HORIZON, PERIODS):
            lives[birth] = Life([prices[birth + age] for age in range(HORIZON)])
            first_age = max(0, -birth)
            masses[birth] = lives[birth].masses(first_age, old.masses()[first_age])
        paths = {name: [] for name in ("a_mean", "c_mean", "winners", "gain", "newborn", "life")}
        for date in range(PERIODS):
            ages = range(HORIZON)
            alive = [masses[date - age][age] for age in ages]
            gains = np.array([lives[date - age].values[age] - old.values[age] for age in ages])
            consumption = [lives[date - age].consumption[age] for age in ages]
            paths["a_mean"].append(population_mean(alive, ASSETS))
            paths["c_mean"].append(population_mean(alive, consumption))
            paths["winners"].append(population_mean(alive, gains > 0))
            paths["gain"].append((alive[1] * gains[1]).sum() / alive[1].sum())
            paths["newborn"].append((alive[0] * lives[date].values[0]).sum())
            paths["life"].append(sum(mass.sum() for mass in masses[date].values()))
        return paths

    rates = fsolve(lambda R: follow(R)["a_mean"] - 0.3 / R, np.full(PERIODS, last), xtol=1e-12)
    return follow(rates) | {"R": rates}


def test_a_small_economy_against_brute_force():
    define = {
        "winners": "mean(value > before(value))",
        "gain": "mean(value - before(value), t == 1)",
        "newborn": "entrant_value",
        "life": "lifetime",
    }
    result = mdpcli.equilibrium(economy(define))
    assert result.converged and result.unknowns["R"] == approx(steady_rate(0), abs=1e-8)
    assert result.defined["winners"] == 0 < result.transition["winners"][0] < 1
    for name, path in brute_force().items():
        assert result.transition[name] == approx(path, abs=1e-8), name


EVERY_KIND = {
    "spread": "sd(c)",
    "inequality": "gini(c, t > 0)",
    "median": "quantile(c, 0.5)",
    "together": "corr(a, y)",
    "persistence": "autocorr(c)",
    "newborn": "entrant_value",
    "life": "lifetime",
    "change": "mean(value - before(value))",
}


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"beta": "0.9 - 0.1*a + 0.01*t"},
        {"risk_sensitivity": 0.5, "taste_shock": 0},
        {"objective": "min", "reward": "-log(c)"},
        {
            "noise": {"luck": {"values": [0, 0.4], "probs": [0.5, 0.5]}},
            "define": {"c": "R*a + y + gift - s + luck"},
            "next": {"a": "s*(1 - luck)"},
        },
    ],
    ids=["plain", "moving discount", "risk-sensitive", "costs", "noise"],
)
def test_without_a_shock_every_moment_stays_put(model):
    target = economy(EVERY_KIND, model, conditions={"fixed": "R == 1.1"}, transition={"periods": 4})
    result = mdpcli.equilibrium(target)
    assert result.converged
    for name, value in result.defined.items():
        assert result.transition[name] == approx(np.full(4, value), abs=1e-8), name


def test_the_jacobian_is_that_of_whole_passes_and_takes_few_steps(monkeypatch):
    built = build_economy(Problem.build(load_config(economy({"spread": "sd(c)"}, transition=None))))
    steady = finding.find_equilibrium(built).steady
    dated = DatedEconomy(built, steady, steady, {}, PERIODS)
    ages_solved = []

    class Counted(cohorts.Decisions):
        def __init__(self, problem, age, *others):
            ages_solved.append(age)
            super().__init__(problem, age, *others)

    responses = MomentResponses(dated, ["mean(a)", "sd(c)"])
    monkeypatch.setattr(cohorts, "Decisions", Counted)
    jacobians = responses.to_inputs(["model.parameters.R"], PERIODS)
    assert ages_solved == [2, 1, 0, 1, 0, 0]
    for date in range(PERIODS):
        rates = steady.values["R"] + 1e-6 * (np.arange(PERIODS) == date)
        numbers = dated.run_pass(rates[None]).numbers
        for name, by_input in jacobians.items():
            slopes = (numbers[name] - steady.numbers[name]) / 1e-6
            assert by_input["model.parameters.R"][:, date] == approx(slopes, abs=1e-5)


def pension_reform(overrides):
    small = {
        "model.horizon": 3,
        "model.parameters.retirement": 2,
        "model.states.a": {"min": 0, "max": 3, "size": 15, "power": 2},
        "model.shocks.z.size": 2,
        "equilibrium.parameters.delta": 0.5,
        "equilibrium.unknowns.r": {"min": 0.01, "max": 3},
        "equilibrium.transition.periods": 7,
    }
    return mdpcli.equilibrium(CONFIGS / "pension_reform.yaml", overrides=small | overrides)


@pytest.mark.parametrize("algorithm", ["auto", "egm"])
def test_goods_clear_by_walras_law(algorithm):
    result = pension_reform({"algorithm.name": algorithm})
    path = result.transition
    assert result.converged
    K = path["K"]
    investment = 1.01 * K[1:] - 0.5 * K[:-1]
    output = K**0.36 * path["L"] ** 0.64
    assert path["c_mean"][:-1] + investment == approx(output[:-1], rel=1e-6)
    assert K[0] == approx(result.defined["K"], rel=1e-6) and K[-1] > 1.05 * K[0]


def test_without_a_reform_prices_stay_put_and_nobody_wins():
    result = pension_reform(
        {"equilibrium.transition": {"periods": 3, "paths": {"replacement": [0.4]}}}
    )
    assert result.converged and not result.warnings
    assert result.transition["r"] == approx(result.unknowns["r"], rel=1e-6)
    assert not result.transition["winners"].any()


def test_egm_refuses_a_date_at_which_someone_cannot_consume():
    transition = {"periods": 3, "paths": {"replacement": [0.4, 0, 0.4]}}
    result = pension_reform({"algorithm.name": "egm", "equilibrium.transition": transition})
    assert not result.converged and "at date 1 of the path" in result.warnings[0]


def test_an_unsettled_path_and_a_cohort_at_the_edge_get_warnings():
    model = {"states": {"a": {"min": 0, "max": 1, "size": 3}}}
    transition = {"periods": 2, "paths": {"bonus": [0.3, 0.3]}}
    warnings = "\n".join(mdpcli.equilibrium(economy(model=model, transition=transition)).warnings)
    assert "has not settled" in warnings
    assert "of the mass of age 2 at date" in warnings


def test_a_date_that_cannot_be_solved_is_named_and_the_steady_state_is_kept():
    transition = {"periods": 4, "paths": {"bonus": [0, 0, 5, 0]}}
    result = mdpcli.equilibrium(economy(model={"feasible": "c > 0"}, transition=transition))
    assert not result.converged and result.unknowns["R"] == approx(steady_rate(0))
    assert "at date 2" in result.warnings[0] and "try a smaller" in result.warnings[0]


def test_dead_ends_that_appear_along_the_path_are_refused():
    model = {"feasible": "a < 1 or t < 2 or gift <= 0", "dead_ends": "avoid"}
    fixed = {"fixed": "R == 1"}
    with pytest.raises(mdpcli.InputError, match="dead ends"):
        mdpcli.equilibrium(economy(model=model, conditions=fixed))
    brief = {"periods": 2, "paths": {"bonus": [0.1, 0]}}
    result = mdpcli.equilibrium(economy(model=model, conditions=fixed, transition=brief))
    assert not result.converged and "dead ends" in result.warnings[0]


def test_growth_weights_what_simulate_pools_and_nothing_by_date():
    target = economy()
    growing = mdpcli.simulate(mdpcli.solve(target))
    expected = population_mean(Life([(1, 0)] * HORIZON).masses(), ASSETS)
    assert growing.summary["all_dates"]["a"]["mean"] == approx(expected)
    assert growing.distribution.marginals["a"] @ ASSETS == approx(expected)
    target["simulate"]["population_growth"] = 0
    constant = mdpcli.simulate(mdpcli.solve(target)).summary
    assert constant["by_date"] == growing.summary["by_date"]
    assert constant["lifetime"] == growing.summary["lifetime"]
    # Results that were stored before the key existed keep their fingerprints.
    assert list(constant["settings"]) == ["periods", "paths", "seed", "burn_in", "initial"]


def without_horizon(define, **section):
    model = {
        "horizon": None,
        "terminal": None,
        "ends": "0.2",
        "define": {"c": "R*a + y + gift - s"},
    }
    target = economy(define, model, **section)
    target["model"] = {key: value for key, value in target["model"].items() if value is not None}
    del target["simulate"]["population_growth"]
    return target


def test_before_without_a_horizon_and_of_numbers():
    define = {
        "gain": "mean(value - before(value))",
        "level": "mean(value)",
        "income": "mean(before(R*y))",
        "first": "before(2*R + mean(a))",
        "before": "3",  # a user's own name
        "own": "mean(before*before(y))/mean(y)",
    }
    result = mdpcli.equilibrium(without_horizon(define))
    path, R = result.transition, result.unknowns["R"]
    assert result.converged and result.defined["gain"] == 0
    assert path["gain"][0] == approx(path["level"][0] - result.defined["level"])
    assert path["income"] == approx(R * path["y_mean"]) and path["own"] == approx(3)
    assert path["first"] == approx(2 * R + 0.3 / R)


def test_before_in_the_final_steady_state_means_the_first():
    rule = "R == 1 + bonus + 0.1*(R - before(R)) - 0.05*mean(value - before(value), t == 0)"
    define = {"gain": "mean(value - before(value), t == 0)"}
    result = mdpcli.equilibrium(economy(define, conditions={"rule": rule}))
    final = result.summary["transition"]["final_unknowns"]["R"]
    gains = Life([(final, BONUS[-1])] * HORIZON).values[0] - Life([(1, 0)] * HORIZON).values[0]
    assert result.converged and result.unknowns["R"] == approx(1)
    assert final == approx(1.1 + 0.1 * (final - 1) - 0.05 * gains[:, 0] @ [0.6, 0.4])
    assert result.transition["R"][-1] == approx(final)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (economy({"x": "mean(c > before(c))"}), "one value at each state"),
        (economy({"x": "before(a)"}), "take a moment"),
        (economy({"x": "mean(before(nothing))"}), "nothing"),
        (economy() | {"simulate": {"population_growth": -1}}, "population_growth"),
        (economy() | {"simulate": {"population_growth": 1e40}}, "too far from 0"),
        (without_horizon({}) | {"simulate": {"population_growth": 0.1}}, "`horizon`"),
    ],
)
def test_refusals(target, words):
    with pytest.raises(mdpcli.InputError, match=words):
        mdpcli.equilibrium(target)


def test_a_built_in_model_with_a_horizon():
    target = config("savings", horizon=3, wealth={"size": 20}, income={"size": 3})
    target["equilibrium"] = {
        "parameters": {"R": 1.01},
        "set": {"model.R": "R"},
        "define": {"old": "mean(value > before(value), t == 2)", "all": "mean(wealth)"},
        "transition": {"periods": 8, "paths": {"R": [1.01, 1.5, 1.01]}},
    }
    result = mdpcli.equilibrium(target)
    assert result.converged and result.transition["old"][[0, 2]] == approx(0)
    assert result.transition["all"][[0, -1]] == approx(result.defined["all"])
