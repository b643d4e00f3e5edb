"""What each algorithm, form and stopping rule promises."""

import brute_force
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction
from random_models import random_table
from scipy import sparse
from support import CONFIGS, assert_within_bound, config, reference

import mdpcli
from mdpcli.engine.operators.utility import crra_utility, utility
from mdpcli.engine.runtime.jit import variant

SMALL = config("savings", wealth={"size": 40})


@pytest.mark.parametrize("successors", [None, 3, 1])
@pytest.mark.parametrize("seed", range(4))
def test_random_tables_against_quantecon(seed, successors):
    R, Q, beta = random_table(seed, successors=successors)
    states, actions = np.nonzero(-np.inf < R)
    arguments = (
        (R[states, actions], sparse.csr_matrix(Q[states, actions]), beta, states, actions)
        if successors
        else (R, Q, beta)
    )
    mdp, peer, (exact, _) = (
        mdpcli.from_arrays(*arguments),
        DiscreteDP(*arguments).solve("pi"),
        brute_force.solve(R, Q, beta),
    )
    np.testing.assert_allclose(peer.v, exact, atol=1e-10)
    for name in ("auto", "vfi", "hpi", "opi", "lp"):
        for form in ("value", "expected_value", "q_factor"):
            for stop in ("bound", "change"):
                solution = mdpcli.solve(
                    mdp, {"name": name, "form": form, "stop": stop, "tol": 1e-8}
                )
                assert_within_bound(solution, exact)
                assert np.array_equal(solution.policy, peer.sigma)
        assert np.allclose(solution.q_factor, R + beta * Q @ exact, atol=1e-6)
    expected = mdpcli.solve(mdp, {"form": "expected_value", "tol": 1e-9}).expected_value
    np.testing.assert_allclose(expected[states, actions], (Q @ exact)[states, actions], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_stopping_rules_are_quantecons(seed):
    R, Q, beta = random_table(seed, successors=2)
    mdp, peer = mdpcli.from_arrays(R, Q, beta), DiscreteDP(R, Q, beta)
    start = {"v_init": np.zeros(len(R)), "max_iter": 10**5}
    for ours, theirs in (
        ({"name": "opi", "m": 4, "tol": 1e-6}, peer.solve("mpi", epsilon=2e-6, k=3, **start)),
        (
            {"name": "vfi", "stop": "change", "tol": 1e-4 * (1 - beta) / (2 * beta)},
            peer.solve("vi", epsilon=1e-4, **start),
        ),
    ):
        solution = mdpcli.solve(mdp, ours)
        assert solution.iterations == theirs.num_iter
        np.testing.assert_allclose(solution.value, theirs.v, rtol=0, atol=1e-11)


def test_backward_induction_is_quantecons():
    R, Q, beta = random_table(0)
    values, policies = backward_induction(DiscreteDP(R, Q, beta), 6, np.full(len(R), 2.0))
    solution = mdpcli.solve(config("table", R=R, Q=Q, beta=beta, horizon=6, terminal=2))
    assert_within_bound(solution, values)
    assert np.array_equal(solution.policy, policies)


def _iterates(given, **algorithm):
    return mdpcli.solve(given, {"keep_iterates": 6, "max_iter": 6, "tol": 1e-300, **algorithm})[
        "iterates"
    ]


def test_opi_with_one_step_is_vfi():
    assert np.array_equal(_iterates(SMALL, name="opi", m=1), _iterates(SMALL, name="vfi"))


@pytest.mark.parametrize("form", ["value", "expected_value", "q_factor"])
@pytest.mark.parametrize("given", [SMALL, "inventory", "labor_supply"])
def test_every_form_follows_textbook_opi_step_for_step(given, form):
    mdp, schedule = mdpcli.build(given), [1, 2, 5, 3]
    v = start = np.random.default_rng(0).normal(size=mdp.shape) + 50
    for found, m in zip(
        _iterates(mdp, name="opi", m=schedule, form=form, initial=start),
        [*schedule, 3, 3],
        strict=True,
    ):
        np.testing.assert_allclose(found, v, rtol=0, atol=1e-11)
        policy = mdp.greedy(v)
        for _ in range(m):
            v = mdp.apply_policy(policy, v)


def test_expected_value_is_stored_by_destination_and_markov_shock():
    solution = mdpcli.solve("stochastic_returns", {"form": "expected_value"})
    _, chain = brute_force.chain(
        {"rho": 0.9, "nu": 0.1, "size": 20, "method": "tauchen", "n_std": 3, "intercept": 0}
    )
    np.testing.assert_allclose(
        solution.expected_value, solution.value.mean(axis=2) @ chain.T, rtol=1e-13
    )


@pytest.mark.parametrize("stop", ["bound", "change"])
@pytest.mark.parametrize("name", ["auto", "vfi", "hpi", "opi"])
@pytest.mark.parametrize("steps", [1, 2, 5])
def test_the_bound_holds_before_convergence(name, steps, stop):
    solution = mdpcli.solve("savings", {"name": name, "max_iter": steps, "stop": stop})
    assert not solution.converged and solution.iterations == steps
    assert_within_bound(solution, reference("savings")["value"])


@pytest.mark.parametrize("name", ["auto", "vfi", "hpi", "opi"])
def test_rounding_stops_a_solve_and_is_named(name):
    solution = mdpcli.solve("savings", {"name": name, "tol": 1e-18})
    assert solution.summary["status"] == "rounding" and "rounding" in solution.warnings[0]
    assert solution.iterations < 2000 and solution.error_bound < 1e-10
    assert_within_bound(solution, reference("savings")["value"])


@pytest.mark.parametrize("name", ["savings", "hiring", "investment", "inventory", "cake_eating"])
def test_patient_problems_converge_in_few_steps(name):
    given = config(name, beta=0.9999)
    fast, howard = mdpcli.solve(given), mdpcli.solve(given, "hpi")
    assert fast.converged and howard.converged and fast.summary["policy_steps"] < 20_000
    assert np.abs(fast.value - howard.value).max() <= fast.error_bound + howard.error_bound


@pytest.mark.parametrize("algorithm", ["auto", "hpi"])
def test_a_long_cycle_has_its_closed_form(algorithm):
    count, beta = 5000, 0.9999
    states = np.arange(count)
    ring = sparse.csr_array((np.ones(count), (states, (states + 1) % count)))
    solution = mdpcli.solve(
        mdpcli.from_arrays(states == 0, ring, beta, states, 0 * states), algorithm
    )
    assert solution.converged
    assert_within_bound(solution, beta ** (-states % count) / (1 - beta**count))


def test_a_slow_random_walk_is_evaluated():
    count, beta = 3000, 0.999999
    walk = sparse.diags([0.5, 0.5], [-1, 1], (count, count), "lil")
    walk[0, 0] = walk[-1, -1] = 0.5
    wave = np.cos(np.pi * (np.arange(count) + 0.5) / count)  # an eigenvector of the walk
    mdp = mdpcli.from_arrays(wave, walk.tocsr(), beta, np.arange(count), np.zeros(count, int))
    exact = wave / (1 - beta * np.cos(np.pi / count))
    np.testing.assert_allclose(mdp.evaluate(np.zeros(count, int)), exact, atol=1e-8 * exact.max())


def test_skipping_ruled_out_actions_changes_nothing():
    R, Q, _ = random_table(1, states=400, actions=8, successors=12)
    mdp = mdpcli.from_arrays(R, Q, 0.97)
    fast, full = (
        mdpcli.solve(mdp, {"name": "vfi", "search": search}) for search in ("auto", "full")
    )
    assert "skipping" in fast.summary["structure"] and "skipping" not in full.summary["structure"]
    assert np.array_equal(fast.value, full.value) and np.array_equal(fast.policy, full.policy)


def test_threads_do_not_change_a_single_bit():
    given = config("savings", wealth={"size": 9000}, income={"size": 25})
    one, two = (mdpcli.solve(given, threads=count) for count in (1, 2))
    assert np.array_equal(one.value, two.value) and one.error_bound == two.error_bound


def test_a_start_from_a_result_is_interpolated():
    mdpcli.solve(config("savings", wealth={"size": 101})).save("coarse")
    first = _iterates(config("savings", wealth={"size": 201}), name="vfi", initial="coarse")[0]
    coarse = mdpcli.load("coarse").value
    np.testing.assert_allclose(first[::2], coarse)
    np.testing.assert_allclose(first[1::2], (coarse[1:] + coarse[:-1]) / 2)


def test_a_start_from_a_file_or_a_formula():
    np.save("start.npy", reference("inventory")["value"])
    assert mdpcli.solve("inventory", {"name": "vfi", "initial": "start.npy"}).iterations == 1
    with pytest.raises(mdpcli.InputError, match=r"algorithm.initial: its shape is \(41,\)"):
        mdpcli.solve("savings", {"initial": "start.npy"})
    solution = mdpcli.solve(CONFIGS / "growth_iterates.yaml")
    np.testing.assert_allclose(solution["iterates"][0], 5 * np.log(solution.grids["capital"]) - 25)
    assert np.array_equal(
        solution["iterate_policies"][3], solution.mdp.greedy(solution["iterates"][3])
    )


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (config("inventory", horizon=3), "a horizon"),
        (config("renewal"), "taste shocks"),
        (config("growth", choice="continuous"), "a continuous choice"),
        (config("transient_persistent"), "at most 2,000,000 feasible pairs"),
    ],
)
def test_lp_refuses_what_it_cannot_do(given, cause):
    with pytest.raises(mdpcli.InputError, match=cause):
        mdpcli.solve(given, "lp")


def test_taste_shocks_do_not_overflow():
    solution = mdpcli.solve(
        config("table", beta=0.5, R=[[1e6, 1e6, -1e6]], Q=[[[1]] * 3], taste_shock=1e-3)
    )
    assert_within_bound(solution, 2 * (1e6 + 1e-3 * np.log(2)))
    assert solution.choice_probabilities.tolist() == [[0.5, 0.5, 0]]


def test_overflowing_values_are_refused():
    with pytest.raises(mdpcli.InputError, match="overflow"):
        mdpcli.solve(config("table", beta=0.99, R=[[1e308], [-1e308]], Q=[[[1, 0]], [[0, 1]]]))


@pytest.mark.parametrize("gamma", [0, 0.5, 1, 1.0001, 2, 2.5, 3.7, 12, 26, 40])
def test_fast_utility_is_within_rounding_of_pow(gamma):
    def apply(consumption, table, out):
        for k in range(len(out)):
            out[k] = utility(consumption[k], table)

    consumption = np.append(
        np.exp(np.random.default_rng(0).uniform(-15, 15, 5000)), [0, -1, 1, 1e-300]
    )
    found = np.empty_like(consumption)
    variant("test")(apply)(consumption, crra_utility(gamma), found)
    exact = [brute_force.utility(c, gamma) for c in consumption[:-1]]
    np.testing.assert_allclose(found[:-1], exact, rtol=1e-15, atol=4e-16 * (gamma == 1))
    assert not np.isnan(found[-1])


def _deterministic(seed, beta):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 40))
    rewards, moves = random.integers(3, size=(count, 3)), random.integers(count, size=(count, 3))
    return mdpcli.from_arrays(rewards, np.eye(count)[moves], beta)


@pytest.mark.parametrize("beta", [0.9999, 0.9999999])
def test_periodic_policies_and_exact_ties_cause_no_stall(beta):
    for seed in range(250):
        mdp = _deterministic(seed, beta)
        fast, howard = (
            mdpcli.solve(mdp, {"name": name, "max_iter": 150}) for name in ("auto", "hpi")
        )
        assert max(fast.iterations, howard.iterations) < 150, seed
        assert beta > 0.9999 or (fast.converged and howard.converged), seed
        assert np.abs(fast.value - howard.value).max() <= fast.error_bound + howard.error_bound


@pytest.mark.parametrize("name", ["auto", "vfi", "hpi", "opi"])
@pytest.mark.parametrize(
    "given",
    [config("growth", gamma=10), config("cake_eating", gamma=3, wealth={"min": 1e-6, "size": 200})],
)
def test_one_huge_value_does_not_swamp_the_others(given, name):
    solution = mdpcli.solve(given, name)
    plain = np.zeros(solution.value.shape)
    for _ in range(2500):
        plain = solution.mdp.bellman(plain)
    assert solution.summary["status"] == "rounding"
    np.testing.assert_allclose(solution.value, plain, rtol=1e-11)
    np.testing.assert_allclose(solution.mdp.evaluate(solution.policy), plain, rtol=1e-11)
