"""Every model, at seeded random parameters, against brute force and QuantEcon."""

import brute_force
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from random_models import NAMES, random_model
from support import assert_within_bound, config

import mdpcli
from mdpcli.engine.algorithms.registry import ALGORITHMS

FORMS = ["value", "expected_value", "q_factor"]
each_model = pytest.mark.parametrize("name", NAMES)


@each_model
@pytest.mark.parametrize("seed", range(5))
def test_every_algorithm_and_form(name, seed):
    model = random_model(name, seed)
    R, Q = brute_force.tables(model)
    exact, policy = brute_force.solve(R, Q, model["beta"])
    peer = DiscreteDP(R, Q, model["beta"]).solve("pi")
    mdp = mdpcli.build({"model": model})
    # Grids built by other arithmetic differ in the last digit, which the bound does not cover.
    slack = 1e-14 * np.abs(exact).max() / (1 - model["beta"])
    settings = [{"name": a, "form": f} for a in ("vfi", "hpi", "opi") for f in FORMS]
    for algorithm in [
        *settings,
        *({"name": name} for name in ALGORITHMS if name != "egm"),
        {"search": "full"},
    ]:
        solution = mdpcli.solve(mdp, algorithm)
        assert solution.converged
        assert np.abs(solution.value.ravel() - exact).max() <= solution.error_bound + slack
        assert (
            exact - mdp.evaluate(solution.policy).ravel()
        ).max() <= 2 * solution.error_bound + slack
        if algorithm.get("name") in (None, "auto", "hpi", "lp"):
            assert solution.policy.ravel().tolist() == policy.tolist() == peer.sigma.tolist()


@each_model
@pytest.mark.parametrize("seed", range(3))
def test_public_operators(name, seed):
    model = random_model(name, seed)
    (R, Q), beta, mdp = brute_force.tables(model), model["beta"], mdpcli.build({"model": model})
    v = np.random.default_rng(seed).normal(size=mdp.shape)
    untouched, q = v.copy(), R + beta * Q @ v.ravel()
    policy, states = mdp.greedy(v), np.arange(len(R))
    r, P = R[states, policy.ravel()], Q[states, policy.ravel()]
    close = {"rtol": 1e-11, "atol": 1e-11}
    np.testing.assert_allclose(mdp.q_factor(v).reshape(R.shape), q, **close)
    np.testing.assert_allclose(mdp.bellman(v).ravel(), q.max(axis=1), **close)
    np.testing.assert_allclose(
        mdp.apply_policy(policy, 2 * v).ravel(), r + 2 * beta * P @ v.ravel(), **close
    )
    np.testing.assert_allclose(mdp.transition_matrix(policy).toarray(), P, atol=1e-14)
    np.testing.assert_allclose(
        mdp.evaluate(policy).ravel(), np.linalg.solve(np.eye(len(R)) - beta * P, r), **close
    )
    assert np.array_equal(policy.ravel(), q.argmax(axis=1)) and np.array_equal(v, untouched)


@each_model
@pytest.mark.parametrize("seed", range(4))
def test_shortcuts_equal_full_search_for_any_v(name, seed):
    model, random = random_model(name, seed, points=90), np.random.default_rng(seed)
    for choice in ["grid", "continuous"] if "wealth" in model or "capital" in model else [None]:
        given = {"model": model | ({"choice": choice} if choice else {})}
        fast, full = mdpcli.build(given), mdpcli.build({**given, "algorithm": {"search": "full"}})
        noise = random.normal(size=fast.shape)
        for v in (
            noise,
            0.01 * noise,
            100 * noise,
            noise.cumsum(axis=0),
            np.round(noise),
            np.zeros(fast.shape),
        ):
            np.testing.assert_allclose(fast.bellman(v), full.bellman(v), rtol=1e-14, atol=1e-14)
            if choice != "continuous":
                assert np.array_equal(fast.greedy(v), full.greedy(v))


@each_model
@pytest.mark.parametrize("taste", [0.3, 1e-3])
def test_taste_shocks(name, taste):
    model = random_model(name, 7) | {"taste_shock": taste, "beta": 0.9}
    R, Q = brute_force.tables(model)
    exact = np.zeros(len(R))
    for _ in range(400):
        exact = brute_force.bellman(R, Q, 0.9, exact, taste)
    shares = np.exp((R + 0.9 * Q @ exact - exact[:, None]) / taste)
    for algorithm, form in (
        ("auto", "value"),
        ("hpi", "q_factor"),
        ("opi", "expected_value"),
        ("vfi", "value"),
    ):
        solution = mdpcli.solve({"model": model}, {"name": algorithm, "form": form, "tol": 1e-9})
        assert solution.converged
        np.testing.assert_allclose(solution.value.ravel(), exact, rtol=0, atol=1e-9)
        np.testing.assert_allclose(
            solution.choice_probabilities.reshape(R.shape), shares, atol=1e-5
        )
    assert np.array_equal(solution.policy, solution.choice_probabilities.argmax(axis=-1))


@each_model
@pytest.mark.parametrize(
    ("taste", "form"), [(0, "value"), (0, "q_factor"), (0.2, "expected_value")]
)
def test_horizon(name, taste, form):
    model = random_model(name, 8) | {"horizon": 4, "beta": 1, "taste_shock": taste}
    (R, Q), shape = brute_force.tables(model), mdpcli.build({"model": model}).shape
    values = [np.random.default_rng(0).normal(size=len(R))]
    solution = mdpcli.solve(
        {"model": model | {"terminal": values[0].reshape(shape)}}, {"form": form}
    )
    for _ in range(4):
        values.insert(0, brute_force.bellman(R, Q, 1, values[0], taste))
    np.testing.assert_allclose(solution.value.reshape(5, -1), values, rtol=1e-12, atol=1e-12)
    assert solution.policy.shape == (4, *shape) and solution[form].shape[0] == 4 + (form == "value")

    masses = mdpcli.simulate(solution).distribution.shaped.reshape(5, -1)
    for date in range(4):
        shares = (
            solution.choice_probabilities[date]
            if taste
            else np.eye(R.shape[1])[solution.policy[date]]
        )
        moved = np.einsum("s,sa,sat->t", masses[date], shares.reshape(R.shape), Q)
        np.testing.assert_allclose(masses[date + 1], moved, atol=1e-13)


@pytest.mark.parametrize(
    "name", ["savings", "stochastic_returns", "transient_persistent", "growth", "cake_eating"]
)
def test_continuous_choice_is_the_limit_of_a_fine_one(name):
    model = random_model(name, 3)
    axis = "capital" if name == "growth" else "wealth"
    mdp = mdpcli.build({"model": model | {"choice": "continuous"}})
    coarse, v = mdp.grids[axis], np.random.default_rng(1).normal(size=mdp.shape)
    fine = np.union1d(coarse, np.linspace(coarse[0], coarse[-1], 20_001))
    spread_out = np.apply_along_axis(lambda column: np.interp(fine, coarse, column), 0, v)
    on_fine_grid = mdpcli.build({"model": model | {axis: {"values": fine}}}).bellman(spread_out)
    gain = mdp.bellman(v) - on_fine_grid[np.searchsorted(fine, coarse)]
    assert gain.min() > -1e-12 and gain.max() < 1e-4
    solution = mdpcli.solve(mdp)
    np.testing.assert_allclose(mdp.evaluate(solution.action), solution.value, atol=2e-5)


@pytest.mark.parametrize("name", ["savings", "investment", "growth", "stochastic_returns"])
def test_coarse_start_reaches_howards_policy(name):
    given = {"model": random_model(name, 2, points=2000)}
    fast, howard = mdpcli.solve(given), mdpcli.solve(given, "hpi")
    assert np.abs(fast.value - howard.value).max() <= fast.error_bound + howard.error_bound
    assert np.array_equal(fast.policy, howard.policy)


@pytest.mark.parametrize("risk", [{"size": 1}, {"nu": 0}])
def test_no_risk_is_one_point_at_the_mean(risk):
    assert mdpcli.build(config("hiring", productivity=risk)).grids["productivity"] == pytest.approx(
        [10]
    )


def test_a_mean_replaces_the_default_intercept():
    grids = mdpcli.build(
        config("hiring", productivity={"mean": 3, "method": "rouwenhorst", "size": 5})
    ).grids
    assert grids["productivity"].mean() == pytest.approx(3)


def test_rouwenhorst_matches_its_process():
    chain = mdpcli.validate(config("savings", income={"method": "rouwenhorst", "rho": 0.99}))[
        "chains"
    ]["income"]
    assert (chain["sd"], chain["autocorrelation"]) == pytest.approx(
        (0.1 / np.sqrt(1 - 0.99**2), 0.99)
    )


def test_a_chain_far_from_its_process_warns():
    (warning,) = mdpcli.solve(config("savings", income={"n_std": 0.5})).warnings
    assert "standard deviation" in warning and "rouwenhorst" in warning


def test_a_dead_end_away_from_zero_is_named():
    with pytest.raises(mdpcli.InputError, match=r"no action is feasible at capital 3"):
        mdpcli.build(config("growth", capital={"min": 3, "max": 4}))


def test_job_search_reservation_wage_has_its_closed_form():
    wages, odds = np.linspace(1, 10, 10), np.full((10, 10), 0.1)
    solution = mdpcli.solve(
        config("job_search", beta=0.9, c=2, wage={"values": wages, "matrix": odds})
    )
    indifferent = 0.0
    for _ in range(1000):
        indifferent = 0.1 * 2 + 0.9 * np.maximum(wages, indifferent).mean()
    assert solution.summary["findings"]["reservation_wage"] == np.ceil(indifferent)
    assert_within_bound(solution, np.array([np.maximum(wages, indifferent), wages]) / 0.1)
