"""Each kind of chain goes to the method that is meant for it, and gets the exact distribution."""

from dataclasses import replace

import numpy as np
import pytest
import quantecon

from mdpcli.engine.markov import long_run
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.stationary import chain

POINTS = 30
GRID = np.arange(POINTS)
PERSISTENT = np.array([[0.9, 0.1], [0.2, 0.8]])

# For each of the two Markov states, the grid point that is chosen at each point.
UP_OR_DOWN = np.clip(GRID + np.array([[-1], [1]]), 0, POINTS - 1)
TO_THE_BOTTOM = np.tile(GRID // 2, (2, 1))
TO_THE_NEARER_END = np.tile(np.where(GRID < POINTS // 2, 0, POINTS - 1), (2, 1))

WORTH_SWEEPING = {"_MIN_ENTRIES_TO_SWEEP": 0}
COSTLY_TO_LIST = {"_MAX_ENTRIES_TO_LIST_AT_ONCE": 0}
TOO_MANY_MARKOV_STATES = {"_MAX_MARKOV_STATES_TO_SWEEP": 1}


@pytest.fixture
def methods_tried(monkeypatch):
    """The names of the methods that `long_run` tries, in order."""
    names = []

    def record(method):
        def solve(policy_chain):
            names.append(method.name)
            return method.solve(policy_chain)

        return replace(method, solve=solve)

    monkeypatch.setattr(long_run, "METHODS", [record(method) for method in long_run.METHODS])
    return names


@pytest.mark.parametrize(
    ("policy", "limits", "expected"),
    [
        (UP_OR_DOWN, {}, ["listing"]),
        (UP_OR_DOWN, WORTH_SWEEPING, ["sweeps"]),
        (UP_OR_DOWN, COSTLY_TO_LIST, ["sweeps"]),
        (UP_OR_DOWN, COSTLY_TO_LIST | TOO_MANY_MARKOV_STATES, ["iteration"]),
        (TO_THE_BOTTOM, WORTH_SWEEPING, ["shocks alone"]),
        (TO_THE_NEARER_END, WORTH_SWEEPING | COSTLY_TO_LIST, ["listing"]),
    ],
)
def test_the_method_suits_the_chain(policy, limits, expected, methods_tried, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(chain, name, limit)
    shocks = Shocks(POINTS, [PERSISTENT])
    states = np.arange(shocks.states)
    post_states = shocks.row_start(states) + policy.ravel()
    start = np.where(states == 0, 1.0, 0.0)

    result = long_run.long_run(shocks, Lottery.certain(post_states), start)

    matrix = np.kron(PERSISTENT, np.eye(POINTS))[post_states]
    distributions = quantecon.MarkovChain(matrix).stationary_distributions
    (exact,) = [mass for mass in distributions if mass[0] > 0]
    assert methods_tried == expected
    assert len(result.weights) == len(distributions)
    assert np.abs(result.mass - exact).sum() < 1e-11
