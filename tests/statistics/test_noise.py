"""Statistics of series that use noise are over its outcomes, in the distribution and in paths."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
from support import INPUTS

import mdpcli
from mdpcli.engine.formulas import budget
from mdpcli.statistics import population, series_statistics
from mdpcli.statistics.moment_formulas import MomentFormulas, moment_series
from mdpcli.statistics.moments import Undefined, moment_value

# Demand is censored by the stock, theft matters only after an order, the stock lands between grid
# points, a fire ends the firm, and the tip moves no state.
SHOP = {
    "name": "custom",
    "beta": 0.9,
    "states": {"stock": "0..3"},
    "shocks": {"price": {"values": [1, 2], "matrix": [[0.8, 0.2], [0.4, 0.6]]}},
    "actions": {"order": [0, 2]},
    "noise": {
        "demand": {"dist": "binomial", "n": 3, "p": "0.2 + 0.2*price"},
        "theft": {"values": [0, 0.5], "probs": [0.7, 0.3]},
        "fire": {"dist": "bernoulli", "p": 0.1},
        "tip": {"values": [0, 1], "probs": [0.75, 0.25]},
    },
    "define": {
        "wanted": "demand",
        "sold": "min(stock, demand)",
        "stolen": "theft",
        "burnt": "fire",
    },
    "reward": "price*sold + tip - 0.7*order",
    "ends": "fire*(0.5 + 0.1*sold)",
    "next": {"stock": "min(stock - sold + order - theft, 3) if order > 0 else stock - sold"},
}


def shop_outcomes(stock, price, order):
    """Yield each outcome's probability, its series, and the probability of each next stock."""
    p = 0.2 + 0.2 * price
    for demand, theft, fire, tip in itertools.product(range(4), (0, 0.5), (0, 1), (0, 1)):
        probability = math.comb(3, demand) * p**demand * (1 - p) ** (3 - demand)
        probability *= (0.3 if theft else 0.7) * (0.1 if fire else 0.9) * (0.25 if tip else 0.75)
        sold = min(stock, demand)
        series = {"stock": stock, "wanted": demand, "sold": sold, "stolen": theft, "burnt": fire}
        series["reward"] = price * sold + tip - 0.7 * order
        left = min(stock - sold + order - theft, 3) if order else stock - sold
        survival = 1 - fire * (0.5 + 0.1 * sold)
        later = np.maximum(0, 1 - np.abs(np.arange(4) - left)) * survival
        yield probability, series, later


def choices(solution, date, stock, price_index):
    at = (stock, price_index) if date is None else (date, stock, price_index)
    if solution.choice_probabilities is not None:
        return zip((0, 2), solution.choice_probabilities[at], strict=True)
    return [(solution.action[at], 1.0)]


def listed(solution, mass, date=None):
    """Every state, action and outcome: its weight, its series, and where it leads."""
    rows = []
    for (stock, z), share in np.ndenumerate(mass):
        for order, chosen in choices(solution, date, stock, z):
            for probability, series, later in shop_outcomes(stock, z + 1, order):
                onward = np.outer(later, SHOP["shocks"]["price"]["matrix"][z])
                rows.append((share * chosen * probability, series | {"z": z}, onward))
    return rows


def mean_and_sd(rows, function):
    weights = np.array([weight for weight, _, _ in rows])
    x = np.array([function(series) for _, series, _ in rows], float)
    mean = np.average(x, weights=weights)
    return mean, math.sqrt(np.average((x - mean) ** 2, weights=weights))


def moment(solution, text):
    reader = MomentFormulas(moment_series(solution.problem))
    reader.read(text)
    (only,) = reader.moments.values()
    sample = population.Population(solution, mdpcli.simulate(solution, 1).distribution)
    return moment_value(only, sample, {})


def test_a_fair_coin(mdp):
    summary = mdp("simulate", INPUTS / "fair_coin.yaml", "--json", "--no-plots").json
    for name in ("coin", "reward"):
        exact = summary["stationary"][name]
        assert (exact["mean"], exact["sd"]) == pytest.approx((0.5, 0.5), abs=1e-14)
        assert (exact["quantiles"]["0.1"], exact["quantiles"]["0.9"]) == (0, 1)
    with np.load("outputs/fair_coin/simulation.npz") as paths:
        assert set(paths["coin"][0]) == {0, 1}
        assert np.array_equal(paths["coin"][0, :-1], paths["x"][0, 1:])


@pytest.mark.parametrize("keys", [{}, {"taste_shock": 0.5}])
def test_exact_statistics_against_a_list_of_every_outcome(keys):
    solution = mdpcli.solve({"model": SHOP | keys})
    rows = listed(solution, mdpcli.stationary(solution))
    summary = mdpcli.simulate(solution, 1).summary["stationary"]
    for name in ("reward", "wanted", "sold", "stolen"):
        mean, sd = mean_and_sd(rows, lambda series, name=name: series[name])
        assert (summary[name]["mean"], summary[name]["sd"]) == pytest.approx((mean, sd), abs=1e-12)
        assert moment(solution, f"sd({name})") == pytest.approx(sd, abs=1e-12)
        median = summary[name]["quantiles"]["0.5"]
        assert sum(w for w, series, _ in rows if series[name] < median - 1e-9) < 0.5
        assert sum(w for w, series, _ in rows if series[name] < median + 1e-9) >= 0.5
        assert moment(solution, f"quantile({name}, 0.5)") == pytest.approx(median, abs=1e-12)

    product, _ = mean_and_sd(rows, lambda series: series["sold"] * series["reward"])
    assert moment(solution, "mean(sold*reward)") == pytest.approx(product, abs=1e-12)
    linear, _ = mean_and_sd(rows, lambda series: series["stock"] * series["sold"] / 2 - 1)
    assert moment(solution, "mean(stock*sold/2 - 1)") == pytest.approx(linear, abs=1e-12)
    sold_out = [row for row in rows if row[1]["wanted"] > row[1]["sold"]]
    stock, _ = mean_and_sd(sold_out, lambda series: series["stock"])
    assert moment(solution, "mean(stock, wanted > sold)") == pytest.approx(stock, abs=1e-12)


def test_autocorrelation_knows_that_the_noise_moves_the_state():
    solution = mdpcli.solve({"model": SHOP | {"taste_shock": 0.5}})
    rows = listed(solution, mdpcli.stationary(solution))
    joint = np.zeros((4, 4))  # this period's sales by the next period's
    for state in np.ndindex(4, 2):
        alone = np.zeros((4, 2))
        alone[state] = 1
        later = np.zeros(4)
        for weight, series, _ in listed(solution, alone):
            later[series["sold"]] += weight
        for weight, series, onward in rows:
            joint[series["sold"]] += weight * onward[state] * later
    covariance = np.cov(np.indices((4, 4)).reshape(2, -1), aweights=joint.ravel())
    exact = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    assert moment(solution, "autocorr(sold)") == pytest.approx(exact, abs=1e-12)


def test_statistics_by_date():
    model = SHOP | {"horizon": 3, "reward": "price*sold + tip - 0.7*order + t"}
    solution = mdpcli.solve({"model": model})
    by_date = mdpcli.simulate(solution).summary["by_date"]["reward"]
    for date, mass in enumerate(mdpcli.stationary(solution)[:3]):
        mean, sd = mean_and_sd(listed(solution, mass, date), lambda series: series["reward"])
        assert by_date["mean"][date] == pytest.approx(mean + date, abs=1e-12)
        assert by_date["sd"][date] == pytest.approx(sd, abs=1e-12)


@pytest.mark.parametrize("keys", [{"taste_shock": 0.5}, {"horizon": 2}])
def test_paths_have_the_joint_distribution_of_noise_and_next_state(keys):
    solution = mdpcli.solve({"model": SHOP | keys})
    start = np.zeros((4, 2))
    start[1, 1] = 1
    exact = defaultdict(float)
    for weight, series, onward in listed(solution, start, 0 if "horizon" in keys else None):
        noise = series["wanted"], series["stolen"], series["burnt"], round(series["reward"], 6)
        later = onward.sum(axis=1)
        for stock, probability in enumerate([*later, 1 - later.sum()]):
            exact[*noise, stock] += weight * probability

    count = 40_000
    paths = mdpcli.simulate(solution, 2, count, seed=1, initial={"stock": 1, "price": 2})
    columns = [paths[name][:, 0].round(6) for name in ("wanted", "stolen", "burnt", "reward")]
    columns.append(np.nan_to_num(paths["stock"][:, 1], nan=4))
    cells, counts = np.unique(np.column_stack(columns), axis=0, return_counts=True)
    seen = dict(zip(map(tuple, cells.tolist()), counts, strict=True))
    assert all(exact[cell] > 1e-12 for cell in seen)
    for cell, probability in exact.items():
        expected = count * max(probability, 0)
        assert abs(seen.get(cell, 0) - expected) <= 4.5 * math.sqrt(expected) + 1
    assert np.array_equal(np.isnan(paths["sold"]), np.isnan(paths["stock"]))


def test_labels_and_costs_that_use_noise():
    model = {
        "name": "custom",
        "beta": 0.9,
        "objective": "min",
        "states": {"x": "0..1"},
        "actions": {"a": [0]},
        "noise": {"sky": {"values": ["sun", "rain"], "probs": [0.7, 0.3]}},
        "define": {"weather": "sky"},
        "reward": "5*(sky == rain)",
        "next": {"x": "sky == rain"},
    }
    solution = mdpcli.solve({"model": model})
    simulation = mdpcli.simulate(solution, 50)
    shares = simulation.summary["stationary"]["weather"]["shares"]
    assert shares == pytest.approx({"sun": 0.7, "rain": 0.3})
    assert np.array_equal(simulation["reward"], 5 * (simulation["weather"] == "rain"))
    assert moment(solution, "mean(reward, weather == rain)") == pytest.approx(5)


def test_too_many_outcomes_are_sampled_with_a_warning_or_refused(monkeypatch):
    monkeypatch.setattr(series_statistics, "_MAX_OUTCOMES_AT_A_DATE", 20_000)
    monkeypatch.setattr(population, "MAX_OUTCOMES", 20_000)
    model = {
        "name": "custom",
        "beta": 0,
        "shocks": {"x": [0]},
        "actions": {"a": [0]},
        "noise": {f"e{k}": {"dist": "normal", "sd": math.sqrt(k), "size": 9} for k in range(2, 8)},
        "reward": "3 + " + " + ".join(f"e{k}" for k in range(2, 8)),
    }
    solution = mdpcli.solve({"model": model})
    summary = mdpcli.simulate(solution, 1).summary
    assert summary["stationary"]["reward"]["mean"] == pytest.approx(3, abs=1e-12)
    assert summary["stationary"]["reward"]["sd"] == pytest.approx(math.sqrt(27), rel=0.02)
    assert any("only its mean is exact" in warning for warning in summary["warnings"])
    assert moment(solution, "mean(2*reward)") == pytest.approx(6, abs=1e-12)
    with pytest.raises(Undefined, match="too many outcomes"):
        moment(solution, "sd(reward)")


def test_drawing_in_pieces_changes_nothing(monkeypatch):
    whole = mdpcli.solve({"model": SHOP})
    paths = mdpcli.simulate(whole, 20, 5).paths
    monkeypatch.setattr(budget, "BYTES_FOR_A_PIECE", 1000)
    monkeypatch.setattr(budget, "AT_ONCE", 20)
    monkeypatch.setattr("mdpcli.engine.formulas.sampling._STEPS_AT_ONCE", 7)
    in_pieces = mdpcli.solve({"model": SHOP})
    assert np.array_equal(in_pieces.value, whole.value)
    for name, path in mdpcli.simulate(in_pieces, 20, 5).paths.items():
        assert np.array_equal(path, paths[name], equal_nan=True)


def test_a_transition_follows_the_noise():
    model = {
        "name": "custom",
        "beta": 0.5,
        "parameters": {"p": 0.5},
        "states": {"x": "0..1"},
        "actions": {"a": [0]},
        "noise": {"flip": {"dist": "bernoulli", "p": "p*(1 - x) + 0.9*x"}},
        "define": {"coin": "flip"},
        "reward": "coin",
        "next": {"x": "coin"},
    }
    section = {
        "unknowns": {"spread": 0.3, "persistence": 0.1},
        "conditions": {"sd": "spread == sd(coin)", "rho": "persistence == autocorr(coin)"},
        "parameters": {"odds": 0.5},
        "set": {"model.parameters.p": "odds"},
        "transition": {"periods": 30, "paths": {"odds": [0.2]}},
    }
    result = mdpcli.equilibrium({"model": model, "equilibrium": section})
    assert result.converged
    share = 0.5 / 0.6  # the stationary share of ones
    assert result.unknowns["spread"] == pytest.approx(math.sqrt(share * (1 - share)), abs=1e-6)
    assert result.unknowns["persistence"] == pytest.approx(0.4, abs=1e-6)
    heads = 0.2 * (1 - share) + 0.9 * share
    assert result.transition["spread"][0] == pytest.approx(math.sqrt(heads * (1 - heads)), abs=1e-6)


@pytest.mark.parametrize("search", ["auto", "full"])
def test_epstein_zin_consumes_the_mean_of_a_noisy_reward(search):
    model = {
        "name": "custom",
        "beta": 0.9,
        "epstein_zin": {"ies": 0.5, "risk_aversion": 3},
        "states": {"s": "0..1"},
        "actions": {"a": [0, 1]},
        "noise": {"c": {"dist": "bernoulli", "p": 0.3}},
        "reward": "1 + a*max(c, s)",
        "next": {"s": "c"},
    }
    noisy = mdpcli.solve({"model": model}, {"search": search})
    by_hand = mdpcli.solve({"model": model | {"reward": "1 + a*(0.3 + 0.7*s)"}})
    assert noisy.value == pytest.approx(by_hand.value, abs=noisy.error_bound + by_hand.error_bound)


def test_sampled_labels_are_not_said_to_have_a_mean(monkeypatch):
    monkeypatch.setattr(series_statistics, "_MAX_OUTCOMES_AT_A_DATE", 10)
    model = {
        "name": "custom",
        "beta": 0,
        "shocks": {"x": [0]},
        "actions": {"a": ["low", "high"]},
        "noise": {name: {"dist": "normal", "sd": 1, "size": 5} for name in ("e", "f")},
        "define": {"luck": "high if e + f > 0 else low"},
        "reward": "0",
    }
    (warning,) = mdpcli.simulate(mdpcli.solve({"model": model}), 1).summary["warnings"]
    assert "luck too many outcomes to list, so its shares are estimated" in warning


def test_a_definition_may_give_the_labels_of_a_noise_that_it_does_not_use():
    model = {
        "name": "custom",
        "beta": 0.9,
        "shocks": {"cloudy": {"values": [0, 1], "probs": [0.6, 0.4]}},
        "actions": {"a": [0]},
        "noise": {"sky": {"values": ["sun", "rain"], "probs": [0.7, 0.3]}},
        "define": {"forecast": "rain if cloudy == 1 else sun"},
        "reward": "sky == forecast",
    }
    solution = mdpcli.solve({"model": model})
    assert moment(solution, "mean(forecast == rain)") == pytest.approx(0.4)
    with pytest.raises(ValueError, match="this is a label"):
        moment(solution, "mean(forecast)")
