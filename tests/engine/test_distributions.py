"""Stationary distributions, inequality and simulated paths."""

import warnings

import brute_force
import numpy as np
import pytest
import quantecon
from random_models import NAMES, random_model
from scipy import sparse
from support import config

import mdpcli
from mdpcli.engine.markov.stationary import chain, irreducible
from mdpcli.engine.markov.weighted import describe, lorenz


def chain_solution(P):
    count = P.shape[0]
    return mdpcli.solve(
        mdpcli.from_arrays(np.zeros(count), P, 0.5, np.arange(count), np.zeros(count, int))
    )


def quietly_stationary(solution, **options):
    with warnings.catch_warnings(action="ignore"):
        return mdpcli.stationary(solution, **options)


@pytest.mark.parametrize("by_iteration", [False, True])
@pytest.mark.parametrize("taste", [0, 0.2])
@pytest.mark.parametrize("name", NAMES)
def test_long_run_against_powers_of_the_matrix(name, taste, by_iteration, monkeypatch):
    if by_iteration:
        monkeypatch.setattr(chain, "MAX_QUICK_REDUCTION_WORK", 0)
    model = random_model(name, 4) | {"taste_shock": taste}
    (R, Q), solution = brute_force.tables(model), mdpcli.solve({"model": model})
    shares = solution.choice_probabilities if taste else np.eye(R.shape[1])[solution.policy]
    lazy = (np.einsum("sa,sat->st", shares.reshape(R.shape), Q) + np.eye(len(R))) / 2
    for _ in range(300):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    last = {axis: grid[-1] for axis, grid in solution.grids.items()}
    np.testing.assert_allclose(
        quietly_stationary(solution, initial=last).ravel(), lazy[-1], atol=1e-10
    )


def test_a_large_model_is_stationary_without_a_matrix():
    solution = mdpcli.solve(config("savings", wealth={"size": 1500}, income={"size": 15}))
    mass = mdpcli.stationary(solution).ravel()
    assert mass.min() >= 0 and mass.sum() == pytest.approx(1, abs=1e-14)
    assert np.abs(mass @ solution.mdp.transition_matrix(solution.policy) - mass).sum() < 1e-12


@pytest.mark.parametrize("leak", [1e-6, 1e-13, 1e-100])
@pytest.mark.parametrize("size", [3, 4000])
def test_nearly_reducible(size, leak):
    random, states = np.random.default_rng(0), np.arange(size)

    def block():  # a mixture of permutations, so it is uniform in the long run
        return sum(
            sparse.csr_array((np.full(size, 0.25), (states, order)))
            for order in (np.roll(states, 1), *(random.permutation(size) for _ in range(3)))
        )

    across = sparse.eye_array(size)
    P = sparse.block_array(
        [[(1 - leak) * block(), leak * across], [3 * leak * across, (1 - 3 * leak) * block()]]
    )
    np.testing.assert_allclose(
        mdpcli.stationary(chain_solution(P)), np.repeat([0.75, 0.25], size) / size, rtol=1e-7
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_aggregation_serves_where_reduction_would_not_fit(monkeypatch, seed):
    monkeypatch.setattr(irreducible, "MAX_QUICK_REDUCTION_WORK", 0)
    monkeypatch.setattr(irreducible, "_MAX_SLOW_REDUCTION_WORK", 0)
    random = np.random.default_rng(seed)
    P = random.random((600, 600)) * (random.random((600, 600)) < 0.02)
    P *= np.where(
        np.arange(600)[:, None] // 200 == np.arange(600) // 200, 1, 1e-14 * np.arange(600)
    )
    P += 0.1 * np.eye(600)
    P /= P.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        quietly_stationary(chain_solution(P)), quantecon.gth_solve(P), atol=1e-11
    )


@pytest.mark.parametrize(("period", "width"), [(2, 1), (7, 1), (2, 3000), (8, 1000)])
def test_periodic(period, width):
    random, count = np.random.default_rng(0), period * width
    states = np.arange(count)
    moves = [
        (states // width + 1) % period * width + np.tile(random.permutation(width), period)
        for _ in range(4)
    ]
    P = sum(sparse.csr_array((np.full(count, 0.25), (states, targets))) for targets in moves)
    np.testing.assert_allclose(mdpcli.stationary(chain_solution(P)), 1 / count, rtol=1e-8)


def test_masses_beyond_the_range_of_floats():
    P = sparse.diags([0.1, 0.9], [-1, 1], (2000, 2000), "lil")
    P[0, 0], P[-1, -1] = 0.1, 0.9
    np.testing.assert_allclose(
        mdpcli.stationary(chain_solution(P.tocsr()))[-3:], np.array([1 / 81, 1 / 9, 1]) * 8 / 9
    )


def test_gamblers_ruin_weights_its_classes():
    P = sparse.diags([0.5, 0.5], [-1, 1], (11, 11), "lil")
    P[0, :2], P[-1, -2:] = [1, 0], [0, 1]
    simulation = mdpcli.simulate(chain_solution(P.tocsr()), initial={"state": 3})
    with np.load(simulation.save("out") / "distribution.npz") as stored:
        np.testing.assert_allclose(stored["stationary"], [0.7, *[0] * 9, 0.3])
        assert stored["recurrent_class"].tolist() == [0, *[-1] * 9, 1]
        assert stored["class_distribution"].tolist() == [1, *[0] * 9, 1]
    assert simulation.summary["recurrent_classes"] == 2


def test_moments_by_their_definitions():
    random = np.random.default_rng(0)
    values, weights = random.exponential(size=60), random.dirichlet(np.ones(60))
    found, mean = describe(values, weights), values @ weights
    gini = weights @ np.abs(values[:, None] - values) @ weights / (2 * mean)
    assert (found["mean"], found["sd"], found["gini"]) == pytest.approx(
        (mean, np.sqrt(weights @ (values - mean) ** 2), gini)
    )
    for level, quantile in found["quantiles"].items():
        assert quantile == np.quantile(values, float(level), weights=weights, method="inverted_cdf")
    people, holdings = lorenz(values, weights)
    assert 1 - 2 * np.trapezoid(holdings, people) == pytest.approx(gini)
    assert "gini" not in describe(values - 1, weights)


@pytest.mark.parametrize("taste", [0, 0.5])
@pytest.mark.parametrize("name", ["inventory", "transient_persistent", "storage", "job_search"])
def test_paths_follow_the_transition_probabilities(name, taste):
    model = random_model(name, 1, points=6) | {"taste_shock": taste}
    (R, Q), solution = brute_force.tables(model), mdpcli.solve({"model": model})
    paths = mdpcli.simulate(solution, periods=200, paths=1000, seed=3)

    def index(values, grid):
        return np.abs(values[..., None] - grid).argmin(axis=-1)

    states = np.ravel_multi_index(
        [index(paths[axis], grid) for axis, grid in solution.grids.items()], solution.value.shape
    )
    actions = index(paths["action"], solution.action_grid)
    np.testing.assert_allclose(paths["reward"], R[states, actions], atol=1e-12)
    shares = solution.choice_probabilities if taste else np.eye(R.shape[1])[solution.policy]
    counts = np.zeros(Q.shape)
    np.add.at(counts, (states[:, :-1], actions[:, :-1], states[:, 1:]), 1)
    expected = counts.sum(axis=(1, 2), keepdims=True) * shares.reshape(R.shape)[..., None] * Q
    assert not counts[expected == 0].any()
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 3).all()


def test_seeds_and_burn_in():
    solution = mdpcli.solve("savings")
    first, again, other = (
        mdpcli.simulate(solution, 50, 3, seed, threads=n) for seed, n in ((1, 1), (1, 2), (2, 1))
    )
    assert first["wealth"].shape == (3, 50) and np.array_equal(first["wealth"], again["wealth"])
    assert not np.array_equal(first["income"], other["income"])
    assert np.array_equal(
        mdpcli.simulate(solution, 40, 3, 1, burn_in=10)["wealth"], first["wealth"][:, 10:]
    )
    assert np.array_equal(first["wealth"][:, 1:], first["action"][:, :-1])
    np.testing.assert_allclose(
        first["consumption"], first["wealth"] + first["income"] - first["action"] / 1.01
    )
    impatient = mdpcli.simulate(mdpcli.solve(config("savings", beta=0.9)), 50, 3, 1)
    assert np.array_equal(impatient["income"], first["income"])


def test_paths_can_start_from_the_stationary_distribution():
    wealth = mdpcli.simulate(mdpcli.solve("savings"), 1, 40_000, initial="stationary")["wealth"]
    assert wealth.mean() == pytest.approx(3.9483, abs=4 * 4.13 / 200)


def test_paths_under_a_horizon_follow_the_dated_policies():
    solution = mdpcli.solve(config("inventory", horizon=30, beta=1))
    paths = mdpcli.simulate(solution, paths=4000, initial={"stock": 3})
    assert np.array_equal(paths["action"], solution.action[np.arange(30), paths["stock"]])
    assert paths["reward"].sum(axis=1).mean() == pytest.approx(solution.value[0, 3], abs=0.15)
    assert sum(paths.summary["by_date"]["reward"]["mean"]) == pytest.approx(solution.value[0, 3])


def test_an_unconverged_solution_is_not_simulated_unawares():
    with pytest.warns(UserWarning, match="not converged"):
        mdpcli.simulate(mdpcli.solve("savings", {"max_iter": 1}))


@pytest.mark.parametrize("leak", [1e-260, 1e-305])
def test_the_faintest_links_still_count(leak):
    assert mdpcli.stationary(chain_solution(np.array([[1, leak], [3 * leak, 1]]))) == pytest.approx(
        [0.75, 0.25]
    )


@pytest.mark.parametrize("count", [201, 1001])
def test_very_slow_absorption_is_right_or_refused(count):
    inward = np.where(np.arange(count) < count // 2, 0.9, 0.1)
    inward[count // 2] = 0.5
    P = sparse.diags([inward[:-1], 1 - inward[1:]], [1, -1], format="lil")
    P[0, :2], P[-1, -2:] = [1, 0], [0, 1]
    try:
        mass = quietly_stationary(chain_solution(P.tocsr()), initial={"state": count // 2})
    except mdpcli.MDPError as error:
        assert count == 1001 and "beyond floating point" in str(error)
    else:
        assert mass[[0, -1]] == pytest.approx([0.5, 0.5])
