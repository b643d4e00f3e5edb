"""Corners of the formula language that random models seldom reach."""

import numpy as np
import pytest
from support import config

import mdpcli
from mdpcli.engine.formulas import budget


def custom(**keys):
    plain = {"states": {"x": "0..1"}, "actions": {"a": "0..1"}, "next": {"x": "a"}}
    return config("custom", beta=0.5, **plain | keys)


def best_rewards(**keys):
    return mdpcli.build(custom(**keys)).bellman(0)


def test_policy_iteration_settles_pair_by_pair(monkeypatch):
    monkeypatch.setattr(budget, "ENTRIES", 0)
    solution = mdpcli.solve(custom(reward="x - a/4"), "hpi")
    assert "pair by pair" in solution.summary["structure"]
    assert solution.value == pytest.approx([0.5, 1.5])


def test_overshoots_are_found_among_too_many_outcomes_to_list(monkeypatch):
    noise = {"u": {"dist": "bernoulli", "p": 0.5}}
    model = custom(noise=noise, reward="0", next={"x": "x + u"})
    solution = mdpcli.solve(model)
    monkeypatch.setattr(budget, "ENTRIES", 0)
    assert "as far as 2, from 1 state;" in solution.warnings[0]


def test_everyone_may_end_at_once():
    shocks = {"z": {"rho": 0.5, "nu": 1, "size": 3}}
    solution = mdpcli.solve(custom(shocks=shocks, reward="a + z", ends=1))
    assert mdpcli.simulate(solution).summary["lifetime"] == pytest.approx(1)
    assert mdpcli.stationary(solution)[0, 1] == pytest.approx(1)


def test_averages_that_all_take_in_a_dead_end_are_not_compared():
    model = custom(shocks={"e": [0, 1]}, feasible="e", reward="1", ends=1, dead_ends="avoid")
    with pytest.raises(mdpcli.InputError, match="average_iid"):
        mdpcli.evaluate(model | {"output": {"average_iid": True}}, np.zeros((2, 2), int))


def test_an_overflow_does_not_mislead_monotone_search():
    model = custom(states={"x": "0..11"}, actions={"a": "x"}, reward="-exp(100*(x^2 - a^2)) - a")
    full, v = (
        mdpcli.build(model | {"algorithm": {"search": "full"}}),
        18.0 * (np.arange(12) % 4 == 0),
    )
    np.testing.assert_array_equal(mdpcli.build(model).bellman(v), full.bellman(v))


def test_a_tiny_negative_number_is_no_multiple():
    assert best_rewards(reward="-1e-20 % 1 + -0.3 % 0.1").tolist() == [1, 1]


@pytest.mark.parametrize(
    ("law", "reward", "mean"),
    [
        ({"dist": "normal", "mean": "0.1*x + 0.2", "sd": 0.3, "size": 2}, "u == 0", [0, 0.5]),
        ({"min": "-0.1 - 0*x", "max": 0.2, "size": 4}, "u == 0", [0.25, 0.25]),
        ({"dist": "uniform", "min": -9.9, "max": 10.1, "size": 3}, "u == 0.1", [4 / 9, 4 / 9]),
        ({"dist": "uniform", "min": "0.1 + 0.2*x", "max": 0.3, "size": 1}, "u", [0.2, 0.3]),
        ({"values": ["x + 100.1 - 100", "x + 2"]}, "u == 0.1", [0.5, 0]),
        ({"dist": "bernoulli", "p": "0.7 + 0.2 + 0.1 + 0*x"}, "1 if u else -inf", [1, 1]),
        ({"dist": "bernoulli", "p": "1e-30*x"}, "1e30*u", [0, 1]),
        ({"dist": "normal", "sd": 1e-30, "size": 2}, "u > 0", [0.5, 0.5]),
    ],
)
def test_laws_are_as_on_paper(law, reward, mean):
    assert best_rewards(noise={"u": law}, reward=reward) == pytest.approx(mean)


@pytest.mark.parametrize(("low", "high", "size"), [("-3*0.1", 0.6, 10), ("-1/3", "1 - 1/3", 4)])
def test_a_grid_between_formulas_passes_through_zero(low, high, size):
    grid = {"min": low, "max": high, "size": size}
    assert best_rewards(states={"x": grid}, reward="x == 0").sum() == 1
