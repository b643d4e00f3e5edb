"""`auto` finishes whatever `hpi` does, however large the values."""

import numpy as np
import pytest
from support import config

import mdpcli
from mdpcli.engine.algorithms import auto
from mdpcli.engine.operators.vectors import refine


@pytest.mark.parametrize(("gamma", "least"), [(30, 1e-4), (60, 0.01)])
def test_a_very_patient_and_very_cautious_cake_eater(gamma, least):
    beta, wealth = 0.9999999, {"min": least, "max": 10, "size": 500}
    solution = mdpcli.solve(config("cake_eating", gamma=gamma, beta=beta, wealth=wealth))
    # The poorest can only eat the interest, for ever.
    poorest = (1.01 * least - least) ** (1 - gamma) / (1 - gamma) / (1 - beta)
    assert solution.summary["status"] == "rounding"
    assert abs(solution.value[0] - poorest) <= solution.error_bound < 1e-6 * abs(poorest)


def test_a_coarse_start_keeps_huge_values_finite():
    grid, kept = np.arange(13.0), np.arange(0, 13, 3)
    np.testing.assert_allclose(refine(-1e300 * grid[kept] ** 2, grid, kept), -1e300 * grid**2)


def test_a_shortcut_that_overflows_gives_way_to_hpi(monkeypatch):
    monkeypatch.setattr(auto, "refine", lambda *given: np.full_like(refine(*given), np.nan))
    solution = mdpcli.solve("cake_eating")
    assert solution.converged
    assert np.array_equal(solution.value, mdpcli.solve("cake_eating", "hpi").value)
