"""Under a horizon, the bound follows the errors that can arise, and stays a true bound."""

from fractions import Fraction

import numpy as np
import pytest
from random_criteria import random_case
from support import INPUTS, config

import mdpcli

SHOCK = {"d": {"values": [0.3, 3.3], "probs": [0.8, 0.2]}}
exactly = np.vectorize(Fraction, otypes=[object])


def assert_tight_and_true(solution, exact_by_date, limit=1e-9):
    """The exact values are fractions, so the comparison itself does not round."""
    value = exactly(solution.value.reshape(len(exact_by_date), -1))
    assert np.abs(value - np.array(exact_by_date)).max() <= solution.error_bound < limit


def geometric_values(horizon):
    """`v = 1 + d E v'`, by date and then by d."""
    discounts, probabilities = exactly(SHOCK["d"]["values"]), exactly(SHOCK["d"]["probs"])
    values = [0 * discounts]
    for _ in range(horizon):
        values.insert(0, 1 + discounts * (probabilities @ values[0]))
    return values


def test_a_discount_that_is_sometimes_far_above_one(mdp):
    ran = mdp("solve", INPUTS / "huge_bound.yaml", "--out", "result", "--no-plots")
    solution = mdpcli.load("result")
    assert ran.status == 0 and not solution.warnings
    assert solution.value[0] == pytest.approx([3.99401, 33.93411], abs=1e-5)
    assert_tight_and_true(solution, geometric_values(60))


def test_values_that_are_averaged_over_the_discount():
    model = config("custom", horizon=60, beta="d", shocks=SHOCK, actions={"x": [0, 1]}, reward="x")
    solution = mdpcli.solve(model | {"output": {"average_iid": True}})
    probabilities = exactly(SHOCK["d"]["probs"])
    assert_tight_and_true(solution, [[probabilities @ v] for v in geometric_values(60)])


@pytest.mark.parametrize("keys", [{}, {"taste_shock": 0.001}, {"dead_ends": "avoid"}])
def test_a_large_discount_that_is_never_chosen(keys):
    choice = {"actions": {"x": [0, 1]}, "beta": "3 if x else 0.5", "terminal": -1}
    model = config("custom", horizon=60, shocks={"z": [0, 1]}, reward="-1", **choice, **keys)
    exact = [[-2 + Fraction(1, 2 ** (60 - date))] for date in range(61)]
    assert_tight_and_true(mdpcli.solve(model), exact)


def test_a_large_discount_that_cancels_the_reward():
    """The value is near 0, but its rounding is that of a million times the terminal value."""
    keys = {"beta": "1e6 + z", "reward": "-1e5 - z/8", "terminal": 0.1}
    model = config("custom", horizon=1, shocks={"z": [0, 1]}, actions={"x": [0, 1]}, **keys)
    first = [-(10**5) - Fraction(z, 8) + (10**6 + z) * Fraction(0.1) for z in (0, 1)]
    assert_tight_and_true(mdpcli.solve(model), [first, [Fraction(0.1)] * 2], limit=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_random_models_against_exact_arithmetic(seed):
    case = random_case("moving", seed)
    solution = mdpcli.solve({"model": case.model | {"horizon": 25}})
    sign = -1 if "objective" in case.model else 1
    is_feasible = np.isfinite(case.R)
    R, P = exactly(np.where(is_feasible, case.R, 0)), exactly(case.P)
    values = [exactly(np.zeros(len(R)))]
    for _ in range(25):
        q = R + exactly(case.discount) * (P @ values[0])
        values.insert(0, np.where(is_feasible, q, -np.inf).max(axis=1))
    limit = 1e-10 * (1 + np.abs(solution.value).max())
    assert_tight_and_true(solution, sign * np.array(values), limit)
