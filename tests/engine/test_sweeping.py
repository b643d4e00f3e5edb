"""Stationary distributions by sweeps, against state reduction of the dense matrix."""

from functools import reduce

import numpy as np
import pytest
import quantecon
from support import config

import mdpcli
from mdpcli.engine.markov import long_run as distributions
from mdpcli.engine.markov.long_run import long_run
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.stationary import chain, flows
from mdpcli.engine.markov.stationary.reach import prove_single_class
from mdpcli.engine.runtime import threads

POINTS = 40
GRID = np.arange(POINTS)
PERSISTENT = np.array([[0.9, 0.1], [0.2, 0.8]])


@pytest.fixture(autouse=True, params=["small", "large"])
def _always_sweep(request, monkeypatch):
    monkeypatch.setattr(chain, "_MIN_ENTRIES_TO_SWEEP", 0)
    monkeypatch.setattr(chain, "MAX_QUICK_REDUCTION_WORK", 0)
    max_small_size = 0 if request.param == "large" else np.inf
    monkeypatch.setattr(flows, "_MAX_SMALL_FLOW_SIZE", max_small_size)


@pytest.fixture
def _no_fallback(monkeypatch):
    sweeps_only = [method for method in distributions.METHODS if method.name == "sweeps"]
    monkeypatch.setattr(distributions, "METHODS", sweeps_only)


def moving_to(shocks, places, survival=1.0):
    """A lottery between the points beside each state's place, and the chain's dense matrix."""
    places = np.clip(places, 0, POINTS - 1).reshape(-1, 1)
    weights = np.reshape(survival, (-1, 1)) * np.maximum(1 - np.abs(places - GRID), 0)
    targets = shocks.row_start(np.arange(shocks.states))[:, None] + GRID
    moves = np.zeros((shocks.states, shocks.post_states))
    np.put_along_axis(moves, targets, weights, axis=1)
    onward = reduce(np.kron, [*shocks.matrices, shocks.draw_probabilities[None], np.eye(POINTS)])
    return Lottery.from_table(targets, weights), moves @ onward


def start_at(shocks, state=0):
    return 1.0 * (np.arange(shocks.states) == state)


def exactly(P):
    (mass,) = quantecon.MarkovChain(P).stationary_distributions
    return mass


def random_chain(seed, survival=1.0):
    random = np.random.default_rng(seed)
    sizes, draws = [([3], 1), ([2, 3], 1), ([], 4), ([17], 1), ([3], 2)][seed % 5]
    matrices = [random.dirichlet(np.ones(size), size) for size in sizes]
    shocks = Shocks(POINTS, matrices, [random.dirichlet(np.ones(draws))])
    places = 0.85 * GRID + np.linspace(0.5, 5, shocks.rows)[:, None]
    places += seed % 3 * random.normal(size=places.shape)  # no longer monotone
    return shocks, *moving_to(shocks, places if seed % 2 else places.round(), survival)


@pytest.mark.usefixtures("_no_fallback")
@pytest.mark.parametrize("seed", range(10))
def test_any_guess_leads_to_the_stationary_distribution(seed):
    shocks, lottery, P = random_chain(seed)
    exact, start = exactly(P), start_at(shocks)
    for guess in (None, exact, start, start[::-1], 0 * start):
        found = long_run(shocks, lottery, start, guess=guess)
        assert np.abs(found.mass - exact).sum() < 1e-11
        assert np.array_equal(found.classes == 0, exact > 0) and not found.mass[exact == 0].any()


@pytest.mark.usefixtures("_no_fallback")
@pytest.mark.parametrize("seed", [0, 1, 4])
def test_entrants_replace_those_who_end(seed):
    states = random_chain(seed)[0].states
    shocks, lottery, P = random_chain(seed, np.linspace(0.9, 1, states))
    start = start_at(shocks, 30)
    visits = np.linalg.solve(np.eye(states) - P.T, start)
    found = long_run(shocks, lottery, start, may_end=True)
    assert np.abs(found.mass - visits / visits.sum()).sum() < 1e-11
    assert found.lifetime == pytest.approx(visits.sum(), rel=1e-10)


@pytest.mark.usefixtures("_no_fallback")
@pytest.mark.parametrize("period", [2, 3, 5])
def test_a_periodic_shock(period):
    shocks = Shocks(POINTS, [np.roll(np.eye(period), 1, axis=1)])
    lottery, P = moving_to(shocks, 0.7 * GRID + np.linspace(0.3, 11, period)[:, None])
    assert np.abs(long_run(shocks, lottery, start_at(shocks)).mass - exactly(P)).sum() < 1e-11


@pytest.mark.parametrize("leak", [1e-5, 1e-9, 1e-14, 1e-100])
def test_parts_that_hardly_communicate_get_their_due(leak):
    """Two wells, which only a rare shock leads between; and guesses that know of just one."""
    matrix = np.array([[0.7, 0.3, leak], [0.3, 0.7, 3 * leak], [0.5, 0.5, 0]])
    shocks, wells = Shocks(POINTS, [matrix / matrix.sum(axis=1, keepdims=True)]), GRID // 34 * 34
    drawn = wells + 0.4 * (np.minimum(GRID - wells, 5) + np.array([[0.5], [6.5]]))
    lottery, P = moving_to(shocks, np.vstack([drawn, 36.0 - wells]))
    exact, start = exactly(P), start_at(shocks)
    for guess in (None, *(exact * np.tile(wells == well, 3) for well in (0, 34))):
        assert np.abs(long_run(shocks, lottery, start, guess=guess).mass - exact).sum() < 1e-8


@pytest.mark.parametrize("trap", [[39], [38, 39]])
def test_a_small_second_class_is_found(trap):
    shocks, places = Shocks(POINTS, [PERSISTENT]), 0.5 * GRID + np.array([[0.0], [9]])
    places[:, trap] = trap[::-1]
    lottery, _ = moving_to(shocks, places)
    found = long_run(shocks, lottery, start_at(shocks, 39), guess=start_at(shocks))
    assert found.weights.tolist() == [0, 1]
    assert found.mass.reshape(2, -1)[:, trap].sum(axis=1) == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize(("matrices", "draws"), [([PERSISTENT], []), ([], PERSISTENT[:1])])
def test_mass_that_comes_to_rest_at_one_point(matrices, draws):
    shocks = Shocks(POINTS, matrices, draws)
    lottery, P = moving_to(shocks, GRID - np.array([[2.5], [0.5]]))
    assert long_run(shocks, lottery, start_at(shocks, 20)).mass == pytest.approx(exactly(P))


@pytest.mark.parametrize("state", [POINTS - 1, 5])
def test_a_state_that_moves_as_one_with_another_shock(state):
    """As a dead end does. The first is transient, and the second is not."""
    shocks = Shocks(POINTS, [PERSISTENT])
    lottery, P = moving_to(shocks, 0.5 * GRID + np.array([[0.0], [9]]))
    rows = np.where(np.arange(shocks.states) == state, POINTS + 3, np.arange(shocks.states))
    found = long_run(shocks, lottery.take(rows), start_at(shocks))
    assert np.abs(found.mass - exactly(P[rows])).sum() < 1e-11


def test_one_class_is_proved_only_where_there_is_one():
    outcomes = set()
    for seed in range(40):
        random = np.random.default_rng(seed)
        matrix = np.eye(3)[random.integers(3, size=(2, 3))].mean(axis=0)
        shocks = Shocks(POINTS, [matrix])
        lottery, P = moving_to(shocks, GRID + random.integers(-6, 3, (3, POINTS)))
        classes = quantecon.MarkovChain(P).recurrent_classes_indices
        support = prove_single_class(matrix, shocks.draw_probabilities, lottery, seed)
        outcomes.add((support is not None, len(classes) == 1))
        assert support is None or np.array_equal(np.flatnonzero(support), classes[0])
    assert {(True, True), (False, False)} <= outcomes and (True, False) not in outcomes


@pytest.mark.usefixtures("_no_fallback")
def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(threads, "_HANDOVER", 1.0)
    shocks, lottery, _ = random_chain(3)
    found = []
    for count in (1, 2):
        with threads.using_threads(count):
            found.append(long_run(shocks, lottery, start_at(shocks)).mass)
    assert np.array_equal(*found)


def test_interleaved_parts_that_only_rare_moves_join():
    model = config(
        "custom",
        beta=0.5,
        states={"x": {"min": 0, "max": 1, "size": 1618}, "k": [0, 1]},
        shocks={"z": {"rho": 0.9, "nu": 0.1, "size": 5, "method": "rouwenhorst"}},
        actions={"a": [0, 1]},
        noise={"switch": {"dist": "bernoulli", "p": "1e-20*(1 + 8*k)"}},
        reward="-a",
        next={"x": "0.9*x + 0.05 + 0.1*z", "k": "1 - k if switch else k"},
    )
    assert abs(mdpcli.stationary(mdpcli.solve(model))[:, 1].sum() - 0.1) < 1e-9
