"""Promises of the Python interface as such."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import mdpcli


def test_overrides_reach_a_built_model_but_later_edits_do_not():
    rewards = np.ones((1, 1))
    mdp = mdpcli.from_arrays(rewards, [[[1]]], 0.9)
    rewards[:] = 5
    assert mdpcli.solve(mdp, overrides={"model.beta": 0.5}).value == pytest.approx(2)
    assert mdpcli.evaluate(mdp, [0], overrides={"model.r": 1}).value == pytest.approx(2)
    assert mdpcli.solve(mdp).value == pytest.approx(10) and not list(Path().iterdir())


@pytest.mark.parametrize("stored", [False, True])
def test_solutions_can_be_pickled(stored):
    solution = mdpcli.solve("savings")
    solution = mdpcli.load(solution.save("o")) if stored else solution
    mass, copy = mdpcli.stationary(solution), pickle.loads(pickle.dumps(solution))
    assert np.array_equal(copy.value, solution.value) and np.array_equal(
        mdpcli.stationary(copy), mass
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: mdpcli.solve(3),
        lambda: mdpcli.solve("storage", overrides=["model.beta=0.9"]),
        lambda: mdpcli.solve("storage", threads="2"),
        lambda: mdpcli.sweep("storage", "model.beta=0.5,0.6"),
        lambda: mdpcli.sweep("storage", {"model.beta": "0.9..0.99"}),
        lambda: mdpcli.simulate("storage"),
        lambda: mdpcli.load("nowhere"),
        lambda: mdpcli.build("storage").bellman(np.zeros(3)),
        lambda: mdpcli.build("storage").evaluate(np.full(16, 0.5)),
    ],
)
def test_errors_are_ours(call):
    with pytest.raises(mdpcli.InputError):
        call()
