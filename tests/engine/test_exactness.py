"""What is equal on paper is equal here, and what is merely tiny stays tiny."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from support import INPUTS, config

import mdpcli
from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import parse
from mdpcli.engine.markov.spacing import make_grid, refine_grid


@pytest.mark.parametrize("seed", range(40))
def test_grids_hold_the_floats_nearest_their_points(seed):
    rng = random.Random(seed)
    unit = rng.choice([10, 100, 3, 10**6, 10**14])
    low, size, power = (
        Fraction(rng.randint(-99, 9), unit),
        rng.randint(2, 400),
        rng.choice([1, 1, 2]),
    )
    high = low + Fraction(rng.randint(1, 999), rng.choice([1, unit]))
    low, high = (Fraction(repr(float(end))) if unit > 10**9 else end for end in (low, high))
    exact = [low + (high - low) * Fraction(k, size - 1) ** power for k in range(size)]
    assert make_grid(float(low), float(high), size, power).tolist() == [float(x) for x in exact]


def test_refining_keeps_the_points_and_finds_zero():
    assert refine_grid(make_grid(-0.1, 0.5, 3), 3).tolist() == [-0.1, 0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert refine_grid(np.array([-0.1, 0.2, 1]), 3)[[0, 1, 3, 6]].tolist() == [-0.1, 0, 0.2, 1]


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "0.1 + 0.2 == 0.3": 1,
        "0.1 + 0.2 > 0.3": 0,
        "0.1*3 <= 0.3": 1,
        "0.7 - 0.4 >= 0.3": 1,
        "1000.1 - 1000 != 0.1": 0,
        "floor(0.3/0.1) + ceil(2.1/0.3) + floor(4.35*100)": 445,
        "round(0.35/0.1) + round(2.5)": 6,
        "0.3 % 0.1": 0,
        "-7 % 3 + 7 % -3": 0,
        "sqrt(1 - 0.9 - 0.1)": 0,
        "crra(0.3 - 0.1 - 0.2, 0.5)": 0,
        "crra(0.1 + 0.2 - 0.3, 2)": -math.inf,
        "crra(1, 0.1*3/0.3)": 0,
        "1 if 0.1 + 0.2 - 0.3 else 2": 2,
        "sqrt(2)^2 == 2 and exp(log(0.1)) == 0.1": 1,
        "1e-300 > 0 and 1e-20 < 2e-20 and 1 + 1e-14 > 1": 1,
        "0.1 + 0.2 - 0.3 + 1e-30": 1e-30,
        "max(0.1 + 0.2 - 0.3, 1e-30)": 1e-30,
        "ceil(1e-30) + floor(-1e-30) + floor(1 - 1e-13)": 0,
        "1e15 + 1 > 1e15": 1,
        "inf == inf and -inf < inf and 1 < inf": 1,
    }.items(),
)
def test_meaning(text, expected):
    assert evaluate([parse(text)], {})[0] == expected


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_model_on_tenths_is_the_same_as_in_fractions(is_compiled, monkeypatch):
    if is_compiled:
        monkeypatch.setattr(budget, "MAX_INTERPRETED_ENTRIES", 0)
    tenths = {"min": -1, "max": 2, "size": 31}
    given = config(
        "custom",
        beta=0.5,
        states={"x": tenths},
        actions={"y": "x"},
        define={"room": "0.7 - x - y"},
        feasible="room >= 0 or y == -1",
        reward="floor(10*room) + 100*ceil((x + y)/0.3) + 1e4*(3*x == y)"
        " + crra(abs(room), 0.5) + (x - y) % 0.3",
        next={"x": "x + y"},
    )
    mdp, grid = mdpcli.build(given), [Fraction(k, 10) for k in range(-10, 21)]

    def reward(x, y):
        room = Fraction(7, 10) - x - y
        steps = math.floor(10 * room) + 100 * math.ceil((x + y) * 10 / 3) + 1e4 * (3 * x == y)
        return (
            steps + 2 * abs(room) ** 0.5 + (x - y) % Fraction(3, 10)
            if room >= 0 or y == -1
            else -np.inf
        )

    np.testing.assert_allclose(
        mdp.q_factor(0), [[reward(x, y) for y in grid] for x in grid], rtol=0, atol=1e-11
    )
    assert set(mdp.transition_matrix(mdp.greedy(0)).data) == {1}


def test_zero_is_on_the_grid():
    solution = mdpcli.solve(INPUTS / "zero_on_the_grid.yaml")
    assert not solution.action.any() and not solution.value.any()


def test_an_order_can_fill_to_the_brim():
    solution = mdpcli.solve(INPUTS / "fill_to_the_brim.yaml")
    assert solution.action[0].tolist() == solution.grids["x"][::-1].tolist()
    assert solution.warnings == [] and mdpcli.simulate(solution)["room"] == 0


def test_a_tiny_move_is_not_put_on_zero():
    given = config(
        "custom",
        beta=0.5,
        states={"x": [0, 1]},
        actions={"y": [0]},
        reward="x",
        next={"x": "1e-20"},
    )
    assert mdpcli.build(given).transition_matrix([0, 0]).toarray()[0, 1] == 1e-20


@pytest.mark.parametrize(("gamma", "at_zero"), [(0.5, 0), (2, -np.inf)])
def test_a_built_in_model_knows_when_consumption_is_zero(gamma, at_zero):
    keys = {
        "wealth": {"min": -0.5, "max": 1, "size": 16},
        "income": {"values": [0.7], "matrix": [[1]]},
    }
    rewards = mdpcli.build(config("savings", R=1, gamma=gamma, **keys)).q_factor(0)[:, 0]
    assert np.diagonal(rewards, 7).tolist() == [at_zero] * 9
