"""Models written in formulas."""

from itertools import product

import brute_force
import numpy as np
import pytest
from support import CONFIGS, assert_within_bound, config, reference

import mdpcli
from mdpcli.engine.formulas import budget
from mdpcli.engine.planner import costs, monotone_search

AR1 = {"rho": 0.9, "nu": 0.1}
SAVINGS = {
    "beta": 0.98,
    "parameters": {"R": 1.01, "γ": 2.5},
    "states": {"w": {"min": 0.01, "max": 20, "size": 200}},
    "shocks": {"z": {**AR1, "size": 5}},
    "actions": {"s": "w"},
    "define": {"c": "w + y - s/R", "y": "exp(z)"},
    "feasible": "c > 0",
    "reward": "crra(c, γ)",
    "next": {"w": "s"},
}
REWRITTEN = {
    "savings": SAVINGS,
    "inventory": {
        "beta": 0.98,
        "states": {"x": {"min": 0, "max": 40, "size": 41}},
        "actions": {"order": "x"},
        "noise": {"d": {"dist": "geometric", "p": 0.6}},
        "define": {"sales": "min(x, d)"},
        "feasible": "x + order <= 40",
        "reward": "sales - 0.2*order - 2*(order > 0)",
        "next": {"x": "max(x - d, 0) + order"},
    },
    "transient_persistent": SAVINGS
    | {
        "states": {"w": {"min": 0.01, "max": 10, "size": 100}},
        "shocks": {"z": {**AR1, "size": 20}, "e": {"min": -0.25, "max": 0.25, "size": 30}},
        "define": {"c": "R*w + (exp(z) + e) - s"},
    },
    "investment": {
        "r": 0.04,
        "states": {"y": {"min": 0, "max": 20, "size": 100}},
        "shocks": {"z": {"rho": 0.9, "nu": 1, "size": 25}},
        "actions": {"new": "y"},
        "reward": "(10 - y + z - 1)*y - 25*(new - y)^2",
        "next": {"y": "new"},
    },
    "hiring": {
        "r": 0.04,
        "states": {"l": {"min": 0, "max": 30, "size": 100}},
        "shocks": {"z": {"rho": 0.9, "nu": 0.4, "intercept": 1, "n_std": 6, "size": 100}},
        "actions": {"new": "l"},
        "reward": "z*l^0.4 - l - (new != l)",
        "next": {"l": "new"},
    },
}


def custom(keys, **changes):
    return config("custom", **keys | changes)


@pytest.mark.parametrize("name", REWRITTEN)
def test_core_models_as_formulas(name):
    exact = reference(name)
    for algorithm in ({"name": "auto"}, {"name": "hpi"}, {"search": "full"}):
        solution = mdpcli.solve(custom(REWRITTEN[name]), algorithm)
        assert_within_bound(solution, exact["value"])
        assert np.array_equal(solution.policy, exact["policy"]) and solution.warnings == []
    structure = mdpcli.validate(custom(REWRITTEN[name]))["structure"]
    assert ("monotone search, verified" in structure) == (name not in ("inventory", "hiring"))


def test_vouching_skips_the_check_and_says_so():
    states = {"w": {"min": 0.01, "max": 20, "size": 1700}}
    unprovable = "crra(c, γ) + 0*floor(w*s)"
    solution = mdpcli.solve(custom(SAVINGS, monotone=True, states=states, reward=unprovable))
    assert "the bound rests on it" in solution.summary["structure"]
    assert np.array_equal(
        solution.policy, mdpcli.solve(config("savings", wealth={"size": 1700})).policy
    )


@pytest.mark.parametrize(
    ("feasible", "is_monotone"),
    [
        ("s >= 0.8*w and c > 0", True),
        ("c > 0 and (s < 3 or s > 5)", True),
        ("c > 0 and (s < w - 1 or s >= w)", False),
        ("c > 0 and s <= 21 - w", False),
    ],
)
def test_monotone_search_is_used_only_where_it_is_exact(feasible, is_monotone):
    given = custom(SAVINGS, feasible=feasible)
    assert ("verified" in mdpcli.validate(given)["structure"]) == is_monotone
    fast, full = mdpcli.build(given), mdpcli.build({**given, "algorithm": {"search": "full"}})
    for v in np.random.default_rng(0).normal(size=(5, *fast.shape)):
        assert np.array_equal(fast.greedy(v), full.greedy(v))


GRIDS = {"k": np.array([0, 0.4, 1.5, 2]), "n": np.array([1.0, 2, 3])}
CHAINS = [
    np.array([[0.9, 0.1], [0.3, 0.7]]),
    np.array([[0.2, 0.8, 0], [0, 0.5, 0.5], [0.6, 0, 0.4]]),
]
ACTIONS = list(product([0, 0.5, 1], [0.3, 1.1, 1.9], [1, 3]))
MOVES = {
    "by state and noise": (
        {"k": "0.5*k + 0.4*i + e*u", "n": "m"},
        lambda k, e, i, m, u: (0.5 * k + 0.4 * i + e * u, m),
    ),
    "by actions and noise": ({"k": "i + u", "n": "m"}, lambda k, e, i, m, u: (i + u, m)),
    "by actions, off the grid": (
        {"k": "2 - i", "n": "m/2 + 1"},
        lambda k, e, i, m, u: (2 - i, m / 2 + 1),
    ),
    "by actions, on the grid": (
        {"k": "2 if i > 1 else 0", "n": "m"},
        lambda k, e, i, m, u: (2 * (i > 1), m),
    ),
}


def _everything(moves, **keys):
    """Two states; two Markov shocks around an IID one; three actions, one static; and noise."""
    return config(
        "custom",
        beta=0.9,
        states={name: {"values": grid} for name, grid in GRIDS.items()},
        shocks={
            "y": {"values": [1, 2], "matrix": CHAINS[0]},
            "e": {"values": [0.5, 1], "probs": [0.3, 0.7]},
            "z": {"values": [-1, 0, 1], "matrix": CHAINS[1]},
        },
        actions={
            "h": {"min": 0, "max": 1, "size": 3},
            "i": {"values": [0.3, 1.1, 1.9]},
            "m": {"values": [1, 3]},
        },
        noise={"u": {"values": [-0.2, 0.6], "probs": [0.6, 0.4]}},
        feasible=["i <= k + 1.2", "h > 0 or z >= 0"],
        reward="y*sqrt(k + h)*n - 1.3*h^2*e - (i + u)^2 + 0.3*z*m - abs(m - n)",
        next=moves,
        **keys,
    )


def _tables(move):
    states = list(product(*GRIDS.values(), [1, 2], [0.5, 1], [-1, 0, 1]))
    shocks = np.kron(np.kron(CHAINS[0], [[0.3, 0.7]] * 2), CHAINS[1])
    R, Q = np.zeros((len(states), len(ACTIONS))), np.zeros((len(states), len(ACTIONS), len(states)))
    for (s, (k, n, y, e, z)), (a, (h, i, m)) in product(enumerate(states), enumerate(ACTIONS)):
        for u, odds in ((-0.2, 0.6), (0.6, 0.4)):
            R[s, a] += odds * (
                y * np.sqrt(k + h) * n - 1.3 * h**2 * e - (i + u) ** 2 + 0.3 * z * m - abs(m - n)
            )
            splits = [
                [np.interp(x, grid, unit) for unit in np.eye(len(grid))]
                for x, grid in zip(move(k, e, i, m, u), GRIDS.values(), strict=True)
            ]
            Q[s, a] += odds * np.kron(np.kron(*splits), shocks[s % 12])
        R[s, a] = R[s, a] if i <= k + 1.2 and (h > 0 or z >= 0) else -np.inf
    return R, Q


@pytest.mark.parametrize(
    ("kind", "tabulated"),
    [*((kind, True) for kind in MOVES), *((kind, False) for kind in list(MOVES)[:2])],
)
def test_everything_at_once_against_brute_force(kind, tabulated, monkeypatch):
    monkeypatch.setattr(costs, "PLANNING", 0)  # or so small a model would get a full search
    for limit in () if tabulated else ("ENTRIES", "MAX_INTERPRETED_ENTRIES"):
        monkeypatch.setattr(budget, limit, 0)
    moves, (R, Q) = MOVES[kind][0], _tables(MOVES[kind][1])
    (exact, policy), mdp = brute_force.solve(R, Q, 0.9), mdpcli.build(_everything(moves))
    for algorithm in (
        {"name": "lp"},
        {"name": "opi", "form": "q_factor"},
        {"name": "hpi", "form": "expected_value"},
        {},
    ):
        solution = mdpcli.solve(mdp, {"tol": 1e-9, **algorithm})
        np.testing.assert_allclose(solution.value.ravel(), exact, rtol=0, atol=1e-9)
        assert np.array_equal(solution.policy.ravel(), policy)
    assert np.array_equal(solution["action_i"].ravel(), np.array(ACTIONS)[policy, 1])
    assert ("static actions maximised out" in solution.summary["structure"]) == tabulated
    mass = mdpcli.simulate(solution).distribution.shaped.ravel()
    np.testing.assert_allclose(mass @ Q[np.arange(len(R)), policy], mass, atol=1e-13)
    smooth = mdpcli.solve(_everything(moves, taste_shock=0.3), {"tol": 1e-10}).value.ravel()
    np.testing.assert_allclose(
        brute_force.bellman(R, Q, 0.9, smooth, 0.3), smooth, rtol=0, atol=1e-9
    )


def test_formulas_see_the_date():
    define = {"c": "w + y - s/R", "y": "exp(z) * (2 - t/3)"}
    keys = {
        "horizon": 4,
        "define": define,
        "states": {"w": {"min": 0, "max": 3, "size": 15}},
        "terminal": {"formula": "R*w"},
    }
    solution = mdpcli.solve(custom(SAVINGS, **keys))
    grid, shock = (
        solution.grids["w"],
        brute_force.chain(
            {**AR1, "size": 5, "method": "tauchen", "n_std": 3, "intercept": 0}, np.exp
        ),
    )
    v = np.repeat(1.01 * grid, 5)
    for t in (3, 2, 1, 0):
        R, Q = brute_force.tabulate(
            grid,
            [shock],
            grid,
            lambda w, s, y, t=t: brute_force.utility(w + y * (2 - t / 3) - s / 1.01, 2.5),
            lambda i, j: [(j, 1)],
        )
        v = brute_force.bellman(R, Q, 0.98, v)
        np.testing.assert_allclose(solution.value[t].ravel(), v, rtol=1e-12)
    paths = mdpcli.simulate(solution, paths=5)
    np.testing.assert_allclose(paths["y"], np.exp(paths["z"]) * (2 - np.arange(4) / 3))
    np.testing.assert_allclose(paths["reward"], paths["c"] ** -1.5 / -1.5)
    assert mdpcli.evaluate(solution.mdp, solution).summary["is_optimal"]


def test_definitions_are_reported_and_averaged_over_noise():
    simulation = mdpcli.simulate(mdpcli.solve(custom(REWRITTEN["inventory"])))
    moments = simulation.summary["stationary"]
    assert moments["sales"]["mean"] == pytest.approx(moments["order"]["mean"])
    folder = simulation.save("out", csv=True, plots="png")
    assert (folder / "defined.png").exists()
    assert all(
        "sales" in (folder / name).read_text().partition("\n")[0]
        for name in ("solution.csv", "simulation.csv")
    )


def test_leaving_the_grid_warns():
    (warning,) = mdpcli.solve(custom(SAVINGS, next={"w": "s + w"})).warnings
    assert "sends w beyond its grid" in warning


def test_leaving_the_grid_from_one_state_is_in_the_singular():
    model = {"name": "custom", "beta": 0, "states": {"x": "0..2"}, "actions": {"a": [0]}}
    model |= {"reward": "x", "next": {"x": "x + 1"}}
    (warning,) = mdpcli.solve({"model": model}).warnings
    assert "as far as 3, from 1 state;" in warning


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"reward": "crra(c, γγ)"},
            r"model.reward: unknown name `γγ`; did you mean `γ`\?\n.*\n {12}\^",
        ),
        ({"define": {"c": "y + 1", "y": "2*c"}}, "cycle, (c -> y -> c|y -> c -> y)"),
        ({"parameters": {"R": 1, "γ": 2, "w": 3}}, "states.w: `w` is used twice"),
        (
            {"noise": {"d": {"probs": [1]}}, "define": {"c": "w - d"}},
            r"feasible: `d` \(through `c`\) is noise",
        ),
        ({"reward": "t"}, "only in a model with a `horizon`"),
        ({"actions": {"s": "ww"}}, "did you mean `w`"),
        ({"next": {"v": "s"}}, "`v` is not a state(.|\n)*`w` has no formula"),
        ({"shocks": {"z": {"rho": 0.9}}}, "shocks.z: `nu`, `size` must be given"),
        ({"shocks": {"z": {**AR1, "sise": 3}}}, "shocks.z.sise: unknown key; did you mean `size`"),
        ({"define": {"c": "w", "a/b": "1"}}, "cannot be a name"),
        (
            {"feasible": [], "reward": "log(c)"},
            "reward: is NaN.* at w 0.01, z -0.688247, with the action s 0.612",
        ),
        ({"feasible": [], "reward": "log(c)", "monotone": True}, "reward: is NaN.* at w 0.01"),
        (
            {"next": {"w": "sqrt(s - 1)"}},
            "next: is NaN at w 0.01, z -0.688247, with the action s 0.01",
        ),
        (
            {"next": {"w": "sqrt(w - 1)"}},
            "next: is NaN at w 0.01, z -0.688247, with the action s 0.01",
        ),
        ({"feasible": [], "reward": "log(c)", "monotone": True, "taste_shock": 1}, "is NaN"),
        ({"feasible": "c > 1"}, "no action is feasible at w 0.01, z -0.688247"),
    ],
)
def test_errors(changes, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.solve(custom(SAVINGS, **changes))


def test_a_reward_of_minus_infinity_means_infeasible():
    assert np.array_equal(
        mdpcli.solve(custom(SAVINGS, feasible=[])).policy, reference("savings")["policy"]
    )


def test_new_parameters_and_grids_never_recompile():
    def kernels(changes):
        mdp = mdpcli.solve(CONFIGS / "custom_hours.yaml", overrides=changes).mdp
        (step,) = mdp._problem.operator.plan.steps
        kernel = monotone_search._compile(step.rewards.source)
        return kernel, len(kernel.signatures)

    first = kernels({"model.states.a.size": 70})
    changes = {"model.parameters.gamma": 1, "model.parameters.R": 1, "model.shocks.z.size": 3}
    assert kernels({**changes, "model.actions.hours": {"values": np.arange(30) / 20}}) == first


def test_a_parameter_that_nothing_uses_warns():
    (warning,) = mdpcli.validate(custom(SAVINGS), overrides={"model.parameters.RR": 1})["warnings"]
    assert "`RR`" in warning


@pytest.mark.parametrize("key", ["values", "probs"])
@pytest.mark.parametrize("text", ["K", "low", "K+1", "x+1"])
def test_one_formula_in_place_of_a_list_is_quoted_as_written(key, text):
    noise = {"values": [0, 1], "probs": [0.5, 0.5], key: text}
    keys = {"parameters": {"K": 2}, "actions": {"x": "0..1"}, "noise": {"e": noise}}
    with pytest.raises(mdpcli.InputError, match=f"noise.e.{key}: a list") as caught:
        mdpcli.validate(config("custom", beta=0.9, reward="K*x + e", **keys))
    assert f"not `{text}`" in str(caught.value)
