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
