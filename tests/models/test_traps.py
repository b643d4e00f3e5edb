"""With a beta of 1 and `dead_ends: avoid`, states that cannot be sure to end are dead ends."""

from itertools import product

import numpy as np
import pytest
from support import INPUTS, config, write

import mdpcli

TRAP = INPUTS / "avoidable_trap.yaml"
ROWS = (INPUTS / "avoidable_trap.csv").read_text()
IN_FORMULAS = """
model:
  name: custom
  beta: 1
  objective: min
  dead_ends: avoid
  states: {pit: [0, 1]}
  actions: {safe: [0, 1]}
  reward: 5 if safe and not pit else 1
  ends: 0 if pit else (1 if safe else 0.9)
  next: {pit: 1}
"""


def table(pit_rows, **keys):
    file = write("t.csv", ROWS.replace("pit,sit,pit,1,1", pit_rows))
    return config("table", **{"beta": 1, "dead_ends": "avoid", **keys}, file=file, absorbing="end")


def by_state(solution):
    return dict(zip(solution.grids["state"].tolist(), solution.value.tolist(), strict=True))


def test_a_table_from_the_command_line(mdp):
    assert mdp("solve", TRAP, "--out", "result", "--no-plots").status == 0
    solution = mdpcli.load("result")
    assert by_state(solution) == pytest.approx({"a": 5, "end": 0, "pit": np.inf})
    assert solution.summary["dead_ends"] == 1 and not solution.warnings
    assert mdp("simulate", "result", "--no-plots").status == 0
    assert "pit" not in mdpcli.simulate(solution, 5, 50)["state"]
    assert mdpcli.evaluate(TRAP, solution.policy).summary["is_optimal"]


def test_formulas_from_the_command_line(mdp):
    assert mdp("solve", write("m.yaml", IN_FORMULAS), "--out", "result", "--no-plots").status == 0
    solution = mdpcli.load("result")
    assert solution.value == pytest.approx([5, np.inf]) and solution.policy.tolist() == [1, -1]
    assert not (mdpcli.simulate(solution, 5, 50)["pit"] == 1).any()
    assert mdpcli.evaluate("m.yaml", [1, 0]).value == pytest.approx([5, np.inf])
    with pytest.raises(mdpcli.InputError, match="may lead to a dead end"):
        mdpcli.evaluate("m.yaml", [0, 0])


@pytest.mark.parametrize("in_formulas", [False, True])
def test_the_csv_of_a_solution_with_dead_ends_can_be_evaluated(mdp, in_formulas):
    target = write("m.yaml", IN_FORMULAS) if in_formulas else TRAP
    assert mdp("solve", target, "--out", "result", "--no-plots", "--csv").status == 0
    ran = mdp("evaluate", target, "--policy", "result/solution.csv", "--out", "e", "--no-plots")
    assert ran.status == 0, ran.err
    summary = mdpcli.evaluate(target, "result/solution.csv").summary
    assert summary["is_optimal"] and not summary["warnings"]


def test_a_policy_table_needs_an_action_only_at_living_states():
    end_action = mdpcli.solve(TRAP).action[mdpcli.build(TRAP).grids["state"] == "end"].item()
    rows = f"state,action\na,safe\nend,{end_action}\n"
    assert mdpcli.evaluate(TRAP, write("p.csv", rows)).summary["is_optimal"]
    with pytest.raises(mdpcli.InputError, match="line 2: action: the value is empty"):
        mdpcli.evaluate(TRAP, write("p.csv", rows.replace("safe", "")))


def test_taste_shocks_choose_among_the_safe_actions():
    solution = mdpcli.solve(table("pit,sit,pit,1,1\na,slow,end,1,5", taste_shock=1))
    assert by_state(solution) == pytest.approx({"a": 5 - np.log(2), "end": 0, "pit": np.inf})


@pytest.mark.parametrize(
    ("rows", "is_free"),
    [
        ("pit,sit,pit,1,0", True),
        ("pit,sit,well,1,2\nwell,sit,pit,1,-2", True),
        ("pit,sit,well,1,0\nwell,sit,pit,1,1", False),
    ],
)
def test_a_trap_that_costs_nothing_is_a_dead_end_with_a_warning(rows, is_free):
    solution = mdpcli.solve(table(rows))
    assert by_state(solution)["a"] == pytest.approx(5) and by_state(solution)["pit"] == np.inf
    warned = ["state pit the process can go on for ever at no cost" in w for w in solution.warnings]
    assert warned == ([True] if is_free else [])


def test_refusals():
    with pytest.raises(mdpcli.InputError, match=r"state pit .* never end.*`dead_ends: avoid`"):
        mdpcli.solve(table("pit,sit,pit,1,1", dead_ends="refuse"))
    with pytest.raises(mdpcli.InputError, match="state pit a loop that never ends gains"):
        mdpcli.solve(table("pit,sit,pit,1,-1"))
    with pytest.raises(mdpcli.InputError, match="every state is a dead end"):
        mdpcli.solve(write("m.yaml", IN_FORMULAS.replace("1 if safe else 0.9", "0.9")))


def random_model(seed):
    """A config, with R (state, action) and P (state, action, state), whose rows lack the ending.

    Odd seeds are tables. Even seeds are formulas, with a Markov shock. Some pairs are infeasible,
    some cost nothing, and the last grid point is seldom left.
    """
    rng = np.random.default_rng(seed)
    points, chain = (6, 1) if seed % 2 else (3, 2)
    shape = (points, chain, 2)
    draws = rng.choice([1, 1, 2], shape)
    moves = rng.multinomial(draws, np.full(points, 1 / points)) / draws[..., None]
    ends = rng.choice([0, 0, 0.5, 1], shape)
    moves[-1], ends[-1] = np.eye(points)[-1], 0
    ends[0, 0, 0] = 1
    rewards = np.where(ends > 0, rng.integers(-3, 4, shape), rng.integers(-2, 1, shape))
    allowed = rng.random(shape) < 0.85
    allowed[0, 0, 0] = True
    shock = np.array([[0.5, 0.5], [0, 1]]) if chain == 2 else np.ones((1, 1))
    P = np.einsum("szat,zy,sza->szaty", moves, shock, 1 - ends).reshape(6, 2, 6)
    R = np.where(allowed, rewards, -np.inf).reshape(6, 2)
    if seed % 2:
        Q = np.zeros((7, 2, 7))
        Q[:6], Q[6, :, 6] = np.dstack([P, 1 - P.sum(axis=2)]), 1
        keys = {"name": "table", "R": np.vstack([R, [0, 0]]), "Q": Q, "absorbing": [6]}
    else:
        arrays = {"pay": rewards, "allowed": allowed, "stop": ends}
        arrays |= {f"p{k}": moves[..., k] for k in range(points)}
        keys = {
            "name": "custom",
            "parameters": {
                name: {"over": ["s", "z", "a"], "values": 1.0 * x} for name, x in arrays.items()
            },
            "states": {"s": "0..2"},
            "shocks": {"z": {"values": [0, 1], "matrix": shock}},
            "actions": {"a": [0, 1]},
            "noise": {"to": {"values": [0, 1, 2], "probs": ["p0", "p1", "p2"]}},
            **{"feasible": "allowed > 0", "reward": "pay", "next": {"s": "to"}, "ends": "stop"},
        }
    return {"model": keys | {"beta": 1, "dead_ends": "avoid"}}, R, P


def best_over_all_policies(R, P):
    """From each state, the best total among the policies that surely end from it."""
    states, best = np.arange(len(R)), np.full(len(R), -np.inf)
    for policy in product(range(R.shape[1]), repeat=len(R)):
        r, moves = R[states, policy], P[states, policy]
        moves = np.where(np.isinf(r)[:, None], np.eye(len(R)), moves)  # it goes no further
        ends = np.linalg.matrix_power(moves, 2**14).sum(axis=1) < 1e-12
        total = np.linalg.solve(np.eye(ends.sum()) - moves[ends][:, ends], r[ends])
        best[ends] = np.maximum(best[ends], total)
    return best


@pytest.mark.parametrize("seed", range(12))
def test_random_models_against_every_policy(seed):
    model, R, P = random_model(seed)
    exact, mdp = best_over_all_policies(R, P), mdpcli.build(model)
    for algorithm in ("auto", "vfi", "opi", "lp"):
        solution = mdpcli.solve(mdp, algorithm)
        assert solution.converged
        # The brute force rounds too.
        slack = solution.error_bound + 1e-12
        np.testing.assert_allclose(solution.value.ravel()[:6], exact, rtol=0, atol=slack)
    value = mdpcli.evaluate(mdp, solution.policy).value
    np.testing.assert_allclose(value.ravel()[:6], exact, rtol=0, atol=1e-9)
    first_living = np.unravel_index(np.isfinite(solution.value).argmax(), solution.value.shape)
    initial = dict(zip(solution.grids, map(int, first_living), strict=True))
    mass = mdpcli.stationary(solution, initial=initial)
    assert not mass.ravel()[:6][np.isinf(exact)].any()
