"""`dead_ends: avoid`, in tables and in the built-in models."""

import brute_force
import numpy as np
import pytest
from support import config, write

import mdpcli
from mdpcli.errors import DEAD_END_REMEDY
from mdpcli.figures.standard import solution_charts
from mdpcli.reporting.drawing import render

FORMS = ["value", "expected_value", "q_factor"]
WAYS = [{"name": name, "form": form} for name in ("auto", "vfi", "hpi", "opi") for form in FORMS]
CLIFF = (
    "state,action,next_state,probability,cost,done\n"
    "path,walk,path,0.5,2,0\npath,walk,home,0.5,2,1\npath,run,edge,1,0,0\n"
    "edge,walk,pit,0.1,0,0\nedge,walk,home,0.9,0,1\n"
)
INCOME = {"values": [0.2, 1.0], "matrix": [[0.7, 0.3], [0.4, 0.6]]}
DEBT = {"wealth": {"min": -30, "max": 3, "size": 12}, "gamma": 2}
RETURN = {"R": 1.05, "interest_on": "wealth"}
MODELS = {
    "cake_eating": {"wealth": {"min": 0, "max": 5, "size": 8}, "gamma": 2, **RETURN},
    "growth": {
        **{
            "capital": {"min": 0, "max": 1, "size": 12},
            "productivity": INCOME | {"values": [1, 2]},
        },
        **{"gamma": 1, "alpha": 0.3, "delta": 1},
    },
    "savings": {"income": INCOME, **DEBT, **RETURN},
    "stochastic_returns": {"income": INCOME, "returns": {"values": [1.02, 1.1]}, **DEBT},
    "transient_persistent": {
        **{"persistent": INCOME, "transient": {"values": [-0.1, 0.1]}, **DEBT, **RETURN}
    },
}


def avoiding(name="table", **keys):
    return config(name, **{"beta": 0.8, "dead_ends": "avoid", **keys})


def values(R, Q, steps=200, taste=0.0):
    found = [np.zeros(len(R))]
    for _ in range(steps):
        dead = np.isinf(found[0])
        safe = np.where(Q @ dead > 0, -np.inf, R)
        living, v = np.isfinite(safe).any(axis=1), np.full(len(R), -np.inf)
        v[living] = brute_force.bellman(
            safe[living], Q[living], 0.8, np.where(dead, 0, found[0]), taste
        )
        found.insert(0, v)
    return np.array(found)


def assert_solves(model, exact, algorithm=None):
    solution = mdpcli.solve(model, algorithm)
    exact = np.reshape(exact, solution.value.shape)
    assert solution.converged
    # The brute force rounds too.
    np.testing.assert_allclose(solution.value, exact, rtol=0, atol=solution.error_bound + 1e-12)
    assert np.array_equal(solution.policy < 0, np.isinf(exact[: len(solution.policy)]))
    return solution


def arrays(states, actions, outcomes):
    """State 0 has no action, state 1 cannot be sure to avoid it, and nor can 2 avoid 1."""
    rng = np.random.default_rng(states)
    R, Q = rng.normal(size=(states, actions)), np.zeros((states, actions, states))
    s, a, _ = np.indices(shape := (states, actions, outcomes))
    np.add.at(Q, (s, a, rng.integers(states, size=shape)), 1 / outcomes)
    R[0], R[rng.random(R.shape) < 0.1] = -np.inf, -np.inf
    Q[1:3] = (Q[1:3] + np.eye(states)[:2, None]) / 2
    return R, Q


@pytest.mark.parametrize("size", [(14, 5, 2), (100, 40, 8)])
def test_every_algorithm_and_form(size):
    R, Q = arrays(*size)
    for taste in (0, 0.5):
        mdp, exact = mdpcli.build(avoiding(R=R, Q=Q, taste_shock=taste)), values(R, Q, taste=taste)
        assert 3 <= np.isinf(exact[0]).sum() < len(R) / 2
        for way in WAYS + ["lp"] * (not taste):
            assert_solves(mdp, exact[0], way)
        dated = mdpcli.build(avoiding(R=R, Q=Q, taste_shock=taste, horizon=4))
        for form in FORMS:
            assert_solves(dated, exact[-5:], {"form": form})


def test_simulate_evaluate_and_sweep():
    R, Q = arrays(14, 5, 2)
    model, exact = avoiding(R=R, Q=Q), values(R, Q)[0]
    solution, living = mdpcli.solve(model), np.isfinite(exact)
    assert living[mdpcli.simulate(solution, 50, 20)["state"]].all()
    assert not mdpcli.stationary(solution)[~living].any()
    np.testing.assert_allclose(mdpcli.evaluate(model, solution.policy).value, exact)
    (row,) = mdpcli.sweep(model, {"model.beta": [0.8]})
    assert row["lowest_value"] == pytest.approx(exact[living].min())
    assert solution.summary["answer"][0] == "State 0 is a dead end."
    assert "14 states but the dead ends" in solution.summary["answer"][-1]


def test_a_sheet_with_costs_and_endings():
    model = avoiding(file=write("t.csv", CLIFF))
    solution = assert_solves(model, [2 / 0.6, np.inf, np.inf])
    assert solution.summary["answer"] == [
        "At state path, take action walk: cost 3.333333.",
        "State edge is a dead end.",
        "State pit is a dead end.",
    ]
    assert solution.warnings == ["t.csv: state pit is only ever a next state, and so is a dead end"]
    assert_solves(avoiding(file="t.csv", absorbing={"pit": 10}), [0.64, 0.8, 10])


def test_refusals_name_the_remedy():
    R, Q = arrays(14, 5, 2)
    for keys in ({"R": R, "Q": Q}, {"file": write("t.csv", CLIFF)}):
        with pytest.raises(mdpcli.InputError, match=DEAD_END_REMEDY):
            mdpcli.solve(avoiding(dead_ends="refuse", **keys))
    with pytest.raises(mdpcli.InputError, match="no state can be sure"):
        mdpcli.solve(avoiding(R=[[-np.inf]], Q=[[[1]]]))


@pytest.mark.parametrize("name", MODELS)
def test_built_in_models(name):
    R, Q = brute_force.tables({"name": name, **MODELS[name]})
    for taste in (0, 0.5):
        exact, keys = values(R, Q, taste=taste), {"taste_shock": taste, **MODELS[name]}
        assert np.isinf(exact[0]).any()
        assert_solves(avoiding(name, horizon=3, **keys), exact[-4:])
        for algorithm in ("auto", "vfi", "hpi", "opi"):
            solution = assert_solves(avoiding(name, **keys), exact[0], algorithm)
        assert "nan" not in " ".join(solution.summary["answer"])
    (row,) = mdpcli.sweep(avoiding(name, **MODELS[name]), {"model.beta": [0.8]})
    assert row["status"] == "converged"
    assert np.isfinite([x for x in row.values() if isinstance(x, float)]).all()


def test_findings_keep_to_living_states():
    answer = mdpcli.solve(avoiding("savings", **MODELS["savings"])).summary["answer"]
    assert "at wealth -3, consume" in answer[0] and "below -3 is a dead end" in answer[0]
    income = {"values": [0, 1], "matrix": [[1, 0], [0, 1]]}
    wealth = {"min": 0, "max": 1, "size": 5}
    summary = mdpcli.solve(avoiding("savings", income=income, wealth=wealth, R=1)).summary
    assert summary["answer"][0] == "With income 0: every level of wealth is a dead end."
    assert summary["findings"]["target_wealth_low"] is None
    cake = mdpcli.solve(avoiding("cake_eating", **MODELS["cake_eating"] | {"R": 1}, horizon=6))
    assert cake.summary["answer"] == ["At wealth 4.29, consume 0.714."]


@pytest.mark.filterwarnings("error")
def test_growth_from_nothing_meets_its_closed_form():
    solution = mdpcli.solve(avoiding("growth", capital={"min": 0, "max": 1, "size": 101}))
    assert solution.summary["findings"]["policy_gap"] < 0.01
    chart = solution_charts(solution.problem, solution.arrays, True)[0]
    assert "blank at dead ends" in chart.title and render(chart, "svg").startswith(b"<?xml")
