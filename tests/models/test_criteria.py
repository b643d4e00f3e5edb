"""Moving discounts, episodes, the average reward and recursive preferences."""

import numpy as np
import pytest
from pytest import approx
from random_criteria import CRITERIA, check, random_case, recursive_step
from support import CONFIGS, config, reference, write

import mdpcli

EPSTEIN_ZIN = {"epstein_zin": {"ies": 1.5, "risk_aversion": 10}}
RISK, AVERAGE = {"risk_sensitivity": -0.5}, {"criterion": "average"}
SMALL = {"wealth": {"size": 30}, "income": {"size": 3}}


def shipped(name, algorithm=None, **overrides):
    solution = mdpcli.solve(CONFIGS / f"{name}.yaml", algorithm, overrides=overrides)
    assert solution.converged and solution.warnings == []
    return solution


def walk(**keys):
    return config(
        "custom",
        **{"states": {"x": "0..4"}, "actions": {"up": "0..1"}, "reward": "1 + x - up/2"}
        | {"noise": {"slip": {"dist": "bernoulli", "p": 0.25}}}
        | {"next": {"x": "max(0, min(4, x + up - slip))"}, **keys},
    )


@pytest.mark.parametrize("criterion", CRITERIA)
def test_no_true_value_lies_outside_its_bound(criterion):
    assert "solved" in [check(criterion, seed) for seed in range(14)]


@pytest.mark.parametrize("name", ["gambler", "moving_rates", "epstein_zin"])
def test_gallery_values(name):
    solution = shipped(name)
    assert np.abs(solution.value - reference("gallery")[name]).max() <= solution.error_bound + 1e-10


@pytest.mark.parametrize("algorithm", ["auto", "vfi", "opi", "lp"])
def test_the_gambler_never_stands_still(algorithm):
    solution = shipped("gambler", algorithm)
    assert solution.value[[24, 49, 74]] == approx([0.16, 0.4, 0.64], abs=solution.error_bound)
    assert solution.action.min() > 0


def test_a_fair_game_ties_everywhere():
    solution = shipped("gambler", **{"model.parameters.odds": 0.5})
    assert np.abs(solution.value - np.arange(1, 100) / 100).max() <= solution.error_bound < 1e-9
    assert mdpcli.simulate(solution).summary["lifetime"] < np.inf


def test_rounding_does_not_tip_ties_into_a_policy_that_all_but_never_ends():
    moves = {x: f"max(0, min(49, {x} + d{x}*(2*ok - 1)))" for x in "xy"}
    grid = {"states": dict.fromkeys("xy", "0..49"), "actions": {"dx": "-1..1", "dy": "-1..1"}}
    goal = dict.fromkeys(("ends", "reward"), "x + y == 98")
    noise = {"ok": {"dist": "bernoulli", "p": 0.8}}
    solution = mdpcli.solve(walk(beta=1, next=moves, noise=noise, **grid, **goal))
    assert np.abs(solution.value - 1).max() <= solution.error_bound < 1e-9
    assert mdpcli.simulate(solution).summary["lifetime"] < 100


def test_optimistic_steps_do_not_go_round_a_periodic_chain():
    assert check("average", 770) == "solved"


def test_the_queue():
    solution = shipped("queue", "hpi")
    assert solution.summary["gain"] == approx(4.111905, abs=5e-7) and solution.value[0] == 0
    assert solution.action.tolist() == ["slow", "steady", "steady", *["fast"] * 48]
    mean_cost = mdpcli.simulate(solution).summary["stationary"]["reward"]["mean"]
    assert mean_cost == approx(solution.summary["gain"], abs=1e-9)
    always_fast = mdpcli.evaluate(solution.mdp, np.full(51, 2))
    up, down = 0.35 * 0.3, 0.65 * 0.7  # a birth and death chain
    mass = np.append(1, 0.35 / down * (up / down) ** np.arange(50))
    assert always_fast.summary["gain"] == approx(9 + mass @ np.arange(51) / mass.sum())
    assert always_fast.loss == approx(always_fast.summary["gain"] - solution.summary["gain"])
    assert solution.mdp.evaluate(solution.policy) == approx(solution.value)


def test_a_policy_with_two_gains_loses_by_state():
    stay_or_swap = {"R": [[1, 0], [3, 0]], "Q": [np.eye(2), np.eye(2)[::-1]]}
    found = mdpcli.evaluate(config("table", **stay_or_swap, **AVERAGE), [0, 0])
    assert found.loss == approx([2, 0], abs=1e-5) and "differs" in found.summary["warnings"][0]


def test_a_cautious_seeker_settles_for_less():
    solution = shipped("cautious_search")
    assert solution.summary["findings"]["reservation_wage"] == approx(1.42300, abs=5e-6)
    assert solution.value[0, 0] == approx(61.20534, abs=5e-6)


@pytest.mark.parametrize("choice", ["grid", "continuous"])
@pytest.mark.parametrize("gamma", [0.5, 1, 3])
def test_epstein_zin_nests_expected_utility(gamma, choice):
    utility = {"ies": 1 / gamma, "risk_aversion": gamma}
    plain = mdpcli.solve(config("savings", **SMALL, choice=choice, gamma=gamma), "hpi")
    same = mdpcli.solve(config("savings", **SMALL, choice=choice, epstein_zin=utility), "hpi")
    u = 0.02 * plain.value
    assert same.value == approx(np.exp(u) if gamma == 1 else ((1 - gamma) * u) ** (1 / (1 - gamma)))


@pytest.mark.parametrize("keys", [RISK, EPSTEIN_ZIN, AVERAGE], ids=["risk", "recursive", "average"])
def test_a_fine_grid_takes_the_shortcuts_and_gets_the_same(keys):
    target = config("savings", wealth={"size": 320}, income={"size": 3}, **keys)
    quick, full = mdpcli.solve(target), mdpcli.solve(target, {"name": "hpi", "search": "full"})
    assert "monotone" in quick.summary["structure"] and np.array_equal(quick.policy, full.policy)
    assert quick.value == approx(full.value, abs=1e-4)


@pytest.mark.parametrize("name", ["inventory", "storage", "labor_supply", "renewal"])
def test_risk_sensitivity_on_each_structure(name):
    mdp = mdpcli.build(config(name, beta=0.9, **RISK))
    solution, plain = mdpcli.solve(mdp, "hpi"), mdpcli.build(config(name, beta=0.9))
    rewards = plain.q_factor(0)
    later = plain.q_factor(np.exp(-0.5 * solution.value))
    with np.errstate(invalid="ignore"):
        q = np.nan_to_num(rewards + 0.9 * np.log((later - rewards) / 0.9) / -0.5, nan=-np.inf)
    best = np.logaddexp.reduce(q, axis=-1) if name == "renewal" else q.max(axis=-1)
    assert solution.converged and best == approx(solution.value, abs=1e-6)
    assert mdpcli.evaluate(mdp, solution).summary["is_optimal"]


@pytest.mark.parametrize("criterion", ["risk", "epstein_zin", "moving"])
def test_horizons_and_public_operators(criterion):
    case = random_case(criterion, 2)
    mdp = mdpcli.build({"model": case.model | {"horizon": 5, "terminal": 2}})
    solution, v = mdpcli.solve(mdp), np.full(len(case.R), 2, np.longdouble)
    for date in reversed(range(5)):
        later = solution.value[date + 1]
        q = (
            case.R + case.discount * (case.P @ v)
            if criterion == "moving"
            else recursive_step(case, v)
        )
        assert mdp.q_factor(later).reshape(q.shape) == approx(q.astype(float))
        assert mdp.apply_policy(mdp.greedy(later), later) == approx(mdp.bellman(later))
        v = q.max(axis=1)
        assert np.abs(solution.value[date].ravel() - v).max() <= solution.error_bound < 1e-8
    assert mdpcli.evaluate(mdp, solution).summary["is_optimal"]


def test_a_moving_discount_does_not_move_the_population():
    solution = shipped("moving_rates")
    matrix, mass = solution.mdp.transition_matrix(solution.policy), mdpcli.stationary(solution)
    assert matrix.sum(axis=1) == approx(1) and mass.ravel() @ matrix == approx(mass.ravel())
    assert solution.mdp.expected_value(1).max() == approx(1) and np.isnan(solution.mdp.beta)
    assert "lifetime" not in mdpcli.simulate(solution).summary


def test_a_discount_in_parameters_is_a_constant_and_one_in_dates_is_not():
    named = mdpcli.solve(walk(beta="1/(1 + rate)", parameters={"rate": 0.25}))
    assert named.mdp.beta == 0.8 and np.array_equal(named.value, mdpcli.solve(walk(beta=0.8)).value)
    dated = mdpcli.solve(walk(beta="1 + t", horizon=3, reward="beta"))
    assert dated.value[:, 0] == approx([9, 8, 3, 0])


def test_absorbing_states_end_an_episode():
    rows = "state,action,next_state,probability,cost\na,go,b,1,1\na,wait,a,1,0\nb,go,goal,1,2\n"
    table = config("table", beta=1, file=str(write("t.csv", rows)), absorbing={"goal": 5})
    solution = mdpcli.solve(table)
    assert solution.value == approx([8, 7, 5]) and solution.action[0] == "go"
    with pytest.raises(mdpcli.InputError, match="from state a it never ends"):
        solution.mdp.evaluate([1, 0, 0])


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (walk(beta=1), "needs a `horizon`, or a way to end"),
        (walk(beta=1, ends="x == 0"), "from x \\d a loop that never ends gains"),
        (walk(beta=1, ends="x == 4", next={"x": "x"}), "from x 0 the process can never end"),
        (walk(beta=1, ends="up", taste_shock=1), "needs every policy to end"),
        (walk(beta="0.9 + x/10"), "must die out"),
        (walk(beta="x/10 - 0.1"), "beta: is -0.1 at x 0"),
        (walk(beta="0.5 - slip"), "can be -0.5 at"),
        (walk(**AVERAGE, next={"x": "x"}), "from x 0 it is worse than from x"),
        (walk(**AVERAGE, beta=0.9), "discounts nothing"),
        (walk(**AVERAGE, horizon=3), "with a `horizon`"),
        (walk(**AVERAGE, ends=0.1), "with `ends`"),
        (walk(**AVERAGE, **RISK), "with `criterion: average`"),
        (walk(beta=1, ends=0.1, **RISK), "beta of 1"),
        (walk(beta="0.5 + x/10", **EPSTEIN_ZIN), "that moves"),
        (walk(beta=0.9, ends=0.1, **EPSTEIN_ZIN), "with `ends`"),
        (walk(beta=0.9, reward="x", **EPSTEIN_ZIN), "is 0 at x 0, with the action up 0"),
        (walk(beta=0.9, horizon=2, **EPSTEIN_ZIN), "`terminal` above 0"),
        (walk(beta=0.9, horizon=2, terminal={"formula": "x"}, **EPSTEIN_ZIN), "not at x 0"),
        (walk(beta=0.9, **RISK) | {"algorithm": "lp"}, "`lp` cannot"),
        (walk(beta=0.9, **RISK) | {"output": {"average_iid": True}}, "plain mean"),
        (config("savings", gamma=2, **EPSTEIN_ZIN), "takes the place"),
        (config("inventory", **EPSTEIN_ZIN), "this model does not have"),
        (config("cake_eating", choice="continuous", **AVERAGE), "differs between states"),
    ],
)
def test_refusals_name_their_cause(target, words):
    with pytest.raises(mdpcli.InputError, match=words):
        mdpcli.solve(target, overrides={"algorithm.max_iter": 200})


@pytest.mark.parametrize("name", ["gambler", "queue", "epstein_zin"])
def test_a_solve_cut_short_is_stored_and_resumed(name, mdp):
    fair = ["--set", "model.parameters.odds=0.45", "--set", "model.actions.stake=0..9"]
    given = CONFIGS / f"{name}.yaml", "--no-plots", "--json", *fair * (name == "gambler")
    short = mdp("solve", *given, "--algorithm", "vfi", "--set", "algorithm.max_iter=2")
    assert short.status == 3 and short.json["answer"]
    assert mdpcli.load(f"outputs/{name}").error_bound > 1e-5
    assert mdp("solve", *given, "--resume").json["converged"]


def test_overrides_drop_what_they_replace_and_sweeps_report_the_gain():
    target = config("savings", beta=0.9, gamma=2, **SMALL)
    assert mdpcli.solve(
        target, overrides={"model.epstein_zin": EPSTEIN_ZIN["epstein_zin"]}
    ).converged
    (row,) = mdpcli.sweep(target, {"model.R": [1.0]}, overrides={"model.criterion": "average"})
    assert row["gain"] == approx(row["reward_mean"], abs=1e-5)
    assert all(row["converged"] for row in mdpcli.bench(walk(**AVERAGE), 5, 1))


def test_taste_shocks_under_the_average_are_the_limit_of_patience():
    gain = mdpcli.solve(config("renewal", **AVERAGE)).summary["gain"]
    assert gain == approx(1e-8 * mdpcli.solve(config("renewal", beta=1 - 1e-8)).value[0], abs=1e-5)


def two_states(**keys):
    plain = {"states": {"s": "0..1"}, "actions": {"a": "0..1"}, "reward": 1, "next": {"s": "s"}}
    return config("custom", **plain | keys)


@pytest.mark.parametrize("form", ["expected_value", "q_factor"])
def test_the_bound_holds_in_forms_that_hold_the_discount(form):
    solution = mdpcli.solve(two_states(beta=1, ends=0.5), "vfi", overrides={"algorithm.form": form})
    assert np.abs(solution.value - 2).max() <= solution.error_bound


@pytest.mark.parametrize("chance", [1e-3, 1e-8, 1e-10, 1e-15])
def test_the_bound_allows_for_a_rare_and_dreaded_end(chance):
    v = 0.0
    for _ in range(5000):
        v = 1 - 0.99 * np.log(chance + (1 - chance) * np.exp(-v))
    solution = mdpcli.solve(two_states(beta=0.99, risk_sensitivity=-1, ends=chance), "hpi")
    assert np.abs(solution.value - v).max() <= solution.error_bound
    assert solution.converged or chance < 1e-6


LOW_IES = {"beta": 0.9, "epstein_zin": {"ies": 0.01, "risk_aversion": 5}}
SLOW_BESIDE = {"beta": 1, "ends": "a if s == 0 else 1e-8"}


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (two_states(**LOW_IES, reward=1500), "beyond floating point"),
        (two_states(**LOW_IES, reward="1 if s else 1e-4", dead_ends="avoid"), "beyond floating"),
        (two_states(**SLOW_BESIDE, reward="1e-9*(1 - a) if s == 0 else -1"), "a loop that never"),
        (
            two_states(beta=1, shocks={"e": [0, 1]}, ends="a", reward="a")
            | {"output": {"average_iid": True}},
            "a policy that ends",
        ),
    ],
)
def test_what_floating_point_or_a_mean_would_hide_is_refused(target, words):
    with pytest.raises(mdpcli.InputError, match=words):
        mdpcli.solve(target)


def test_a_discount_of_zero_hides_no_dead_end():
    keys = {"states": {"s": "0..2"}, "actions": {"a": "0..2"}, "next": {"s": "a"}, "reward": "a"}
    beta = "0 if s == 0 else 0.9"
    solution = mdpcli.solve(two_states(**keys, beta=beta, feasible="s < 2", dead_ends="avoid"))
    assert solution.value[:2] == approx([1, 10], abs=1e-5) and solution.policy[0] == 1


def test_a_passing_penalty_does_not_blur_a_gain():
    moves = [[[1 - 1e-7, 1e-7, 0]], [[0, 1, 0]], [[0, 1, 0]]]
    target = config("table", **AVERAGE, R=[[0], [1], [-1e9]], Q=moves)
    assert mdpcli.evaluate(target, np.zeros(3, int)).summary["gain"] == approx(1, abs=1e-6)


@pytest.mark.parametrize("n", [45, 60])
def test_an_episode_whose_shortest_way_all_but_never_ends(n):
    moves = {"s": f"min({n}, (s + 1)*w if a == 0 else s + k)", "k": "0 if a == 0 else 1 - k"}
    target = two_states(
        **{"beta": 1, "objective": "min", "ends": f"s == {n}", "next": moves},
        states={"s": f"0..{n}", "k": "0..1"},
        noise={"w": {"dist": "bernoulli", "p": 0.5}},
    )
    solution = mdpcli.solve(target, overrides={"algorithm.max_iter": 500})
    assert solution.converged and solution.value[0, 0] == approx(2 * n + 1)
