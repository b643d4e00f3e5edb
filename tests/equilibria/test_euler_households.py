"""Economies whose households are solved by `egm`, against sequence-jacobian and Walras's law."""

import numpy as np
from pytest import approx
from support import CONFIGS

import mdpcli

SMALLER = {"model.states.a.size": 150, "equilibrium.transition.periods": 100}


def test_hank_has_the_published_response_and_its_goods_market_clears():
    result = mdpcli.equilibrium(CONFIGS / "hank.yaml", overrides=SMALLER)
    assert result.converged
    # These are from sequence-jacobian, on 2,000 points.
    assert result.unknowns["model.beta"] == approx(0.982246, rel=1e-4)
    assert result.unknowns["model.parameters.disutility"] == approx(0.786423, rel=1e-3)
    path = result.transition
    assert path["Y"][:3] - 1 == approx([0.0019855, 0.0011767, 0.0007128], rel=5e-3)
    assert path["inflation"][0] == approx(0.0017424, rel=5e-3)
    cost_of_changing_prices = 30 * np.log1p(path["inflation"]) ** 2 * path["Y"]
    assert path["c_mean"] + cost_of_changing_prices == approx(path["Y"], abs=1e-5)


def test_hank_stays_at_its_steady_state_without_a_shock():
    calm = {"equilibrium.transition.paths.rate": "rate", "equilibrium.transition.periods": 10}
    result = mdpcli.equilibrium(CONFIGS / "hank.yaml", overrides=SMALLER | calm)
    assert result.converged
    assert result.transition["Y"] == approx(1, abs=1e-6)
    assert result.transition["inflation"] == approx(0, abs=1e-6)


def crunch(model, path, **keys):
    """Borrowers at a fixed interest rate, whose limit follows a path."""
    household = {
        "name": "custom",
        "beta": 0.93,
        "parameters": {"limit": 1, "last_limit": 1},
        "shocks": {"y": {"values": [0.5, 1.5], "matrix": [[0.8, 0.2], [0.2, 0.8]]}},
        "actions": {"s": {"grid": "a", "continuous": True}},
        "reward": "log(1.02*bonds + y - saving)",
        "next": {"a": "s"},
    }
    section = {
        "parameters": {"phi": 1},
        "set": {"model.parameters.limit": "phi", "model.parameters.last_limit": "lag(phi)"},
        "define": {"B": "mean(saving)"},
        "transition": {"periods": 40, "paths": {"phi": path}},
    }
    return mdpcli.equilibrium({"model": household | model, "equilibrium": section} | keys)


FIXED_GRID = {
    "states": {"a": {"min": -1, "max": 12, "size": 300, "power": 1.5}},
    "define": {"bonds": "a", "saving": "s"},
    "feasible": "s >= -limit",
}


def test_a_limit_that_crosses_grid_points_agrees_with_a_grid_that_follows_it():
    moving_grid = {
        "states": {"a": {"min": 0, "max": 13, "size": 300, "power": 1.5}},
        "define": {"bonds": "a - last_limit", "saving": "s - limit"},
    }
    path = [0.93, 0.81, 0.72]
    fixed, moving = (crunch(model, path, algorithm="egm") for model in (FIXED_GRID, moving_grid))
    assert fixed.converged and moving.converged
    assert np.ptp(fixed.transition["B"]) > 0.1
    assert fixed.transition["B"] == approx(moving.transition["B"], abs=5e-4)


def test_dead_ends_along_a_path_must_last_and_be_empty():
    model = FIXED_GRID | {"dead_ends": "avoid"}
    assert crunch(model, [0.8, 0.6, 0.4, 0.2]).converged
    for path, reason in [([0.2], "no feasible plan"), ([0.8, 0.6, 0.4, 0.2, 1], "for a time")]:
        result = crunch(model, path)
        assert not result.converged and reason in result.warnings[0]
