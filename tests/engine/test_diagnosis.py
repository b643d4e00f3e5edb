"""Warnings about a discretised shock name the real cause."""

import math

import pytest

from mdpcli.engine.markov.diagnosis import diagnose
from mdpcli.engine.markov.discretise import rouwenhorst
from mdpcli.engine.markov.space import Axis, Process


@pytest.mark.parametrize(("nu", "mean"), [(1e-20, 1.0), (1e-200, 0.0)])
def test_points_that_rounding_merges_are_not_blamed_on_tauchen(nu, mean):
    rho = 0.5
    points, matrix = rouwenhorst(5, rho, nu, mean)
    process = Process(nu / math.sqrt(1 - rho**2), rho, points)
    _, (warning,) = diagnose(Axis("z", points, matrix, process=process))
    assert "too close together" in warning and "Tauchen" not in warning
