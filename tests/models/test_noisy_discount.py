"""A discount factor that uses noise changes values, but not where the process goes."""

import numpy as np
import pytest
from formula_reader import Reader
from pytest import approx

import mdpcli

# After a bad year the discount is 1.6, and the saver is also richer for each unit of income.
SAVER = {
    "name": "custom",
    "beta": "0.8/growth",
    "states": {"cash": {"min": 0.5, "max": 6, "size": 8}},
    "actions": {"saving": {"min": 0, "max": 2, "size": 5}},
    "noise": {
        "growth": {"values": [0.5, 1.3], "probs": [0.3, 0.7]},
        "pay": {"values": [0.5, 1.5]},
    },
    "define": {"c": "cash - saving", "grown": "growth"},
    "feasible": "c > 0",
    "reward": "crra(c, 2)",
    "next": {"cash": "1.2*saving/growth + pay"},
}


@pytest.fixture(scope="module")
def reader():
    return Reader(SAVER)


@pytest.mark.parametrize("algorithm", ["vfi", "opi", "hpi", "auto"])
def test_the_bound_holds_at_every_iteration(reader, algorithm):
    exact = reader.values()[0]
    mdp = mdpcli.build({"model": SAVER})
    for max_iter in (1, 2, 5, 20, 1000):
        solution = mdpcli.solve(mdp, {"name": algorithm, "max_iter": max_iter})
        assert np.abs(solution.value - exact).max() <= solution.error_bound
    assert solution.converged


def test_long_paths_match_the_exact_distribution(reader):
    solution = mdpcli.solve({"model": SAVER})
    mass, _ = reader.stationary(np.eye(5)[solution.policy], np.eye(8)[0])
    assert (mass > 0.01).sum() > 3
    simulation = mdpcli.simulate(solution, periods=200_000, paths=1, seed=0)
    assert simulation.distribution.shaped == approx(mass, abs=1e-12)
    visits = (simulation["cash"].reshape(-1, 1) == solution.grids["cash"]).mean(axis=0)
    assert visits == approx(mass, abs=0.005)
    assert (simulation["grown"] == 0.5).mean() == approx(0.3, abs=0.005)
    assert simulation.summary["stationary"]["grown"]["mean"] == approx(1.06)


def test_discounts_that_do_not_die_out_on_average_are_refused():
    model = SAVER | {"beta": "0.9/growth"}
    with pytest.raises(mdpcli.InputError, match="product of discounts must die out"):
        mdpcli.solve({"model": model})
    model["horizon"] = 4
    solution = mdpcli.solve({"model": model})
    assert np.abs(solution.value - Reader(model).values()).max() <= solution.error_bound


def test_feasible_cannot_use_it():
    with pytest.raises(mdpcli.InputError, match=r"`growth` \(through `beta`\) is noise"):
        mdpcli.solve({"model": SAVER | {"feasible": "c > beta"}})
