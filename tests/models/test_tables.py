"""Any finite MDP: every layout gives one answer, and every fault is named."""

import csv
import tracemalloc

import brute_force
import numpy as np
import pytest
from random_models import random_table
from scipy import sparse
from support import config, write

import mdpcli

R, Q, BETA = random_table(0, states=7, actions=3, successors=3)
EXACT, POLICY = brute_force.solve(R, Q, BETA)
ORDER = np.random.default_rng(0).permutation(np.isfinite(R).sum())
S, A = (indices[ORDER] for indices in np.nonzero(np.isfinite(R)))
PAIRS = {"R": R[S, A], "Q": Q[S, A], "s_indices": S, "a_indices": A}
P = Q.transpose(1, 0, 2)
HEADER = "state,action,next_state,probability,reward\n"


def solve(**keys):
    return mdpcli.solve(config("table", **{"beta": BETA, **keys}), "hpi")


def assert_right(solution):
    np.testing.assert_allclose(solution.value, EXACT, atol=1e-11)
    assert np.array_equal(solution.policy, POLICY)


LAYOUTS = {
    "product": {"R": R, "Q": Q},
    "pairs": PAIRS,
    "toolbox": {"R": R, "P": P},
    "toolbox, rewards by transition": {
        "R": R.T[..., None] + np.arange(7) - (P @ np.arange(7))[..., None],
        "P": P,
    },
}


@pytest.mark.parametrize("arrays", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_inline_in_files_and_in_an_archive(arrays):
    copies = {name: array.copy() for name, array in arrays.items()}
    assert_right(solve(**arrays))
    assert all(np.array_equal(copies[name], arrays[name]) for name in arrays)
    assert_right(solve(**{name: array.tolist() for name, array in arrays.items()}))
    for name, array in arrays.items():
        np.save(f"{name}_.npy", array)
    assert_right(solve(**{name: f"{name}_.npy" for name in arrays}))
    np.savez("all.npz", **arrays)
    assert_right(solve(file="all.npz"))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_pairs(layout):
    sparse.save_npz("Q.npz", sparse.coo_array(PAIRS["Q"]).asformat(layout))
    assert_right(solve(**PAIRS | {"Q": "Q.npz"}))


def test_toolbox_with_sparse_matrices_or_rewards_by_state():
    assert_right(solve(R=R, P=[sparse.csr_array(matrix) for matrix in P]))
    by_state = np.arange(7.0)
    exact, _ = brute_force.solve(np.tile(by_state[:, None], 3), Q, BETA)
    np.testing.assert_allclose(solve(R=by_state, P=P).value, exact)


def test_the_stated_differences_from_quantecon():
    from quantecon.markov import DiscreteDP

    start = np.zeros(len(R))
    theirs = DiscreteDP(R, Q, BETA).solve("pi", v_init=start)
    ours = mdpcli.solve(mdpcli.from_arrays(R, Q, BETA), {"name": "hpi", "initial": start})
    assert ours.iterations == theirs.num_iter + 1
    np.testing.assert_allclose(mdpcli.stationary(ours) @ theirs.mc.P, mdpcli.stationary(ours))
    assert mdpcli.stationary(ours).shape == (len(R),)
    assert mdpcli.simulate(ours, 5, initial={"state": 0})["state"].shape == (1, 5)


def test_costs():
    solution = solve(R=-R, Q=Q, objective="min")
    np.testing.assert_allclose(solution.value, -EXACT)
    np.testing.assert_allclose(solution.mdp.bellman(solution.value), solution.value)
    assert np.array_equal(solution.policy, POLICY)
    worst = np.where(np.isfinite(R), R, np.inf).argmin(axis=1)
    loss = EXACT - mdpcli.from_arrays(R, Q, BETA).evaluate(worst)
    np.testing.assert_allclose(mdpcli.evaluate(solution.mdp, worst).loss, loss, atol=1e-5)


def test_sparse_input_stays_sparse():
    count = 100_000
    states = np.arange(count)
    moves = sparse.csr_array((np.ones(count), (states, states // 2)), (count, count))
    mdpcli.simulate(solve(R=R, Q=Q)).summary  # noqa: B018 - compile outside the measurement
    tracemalloc.start()
    solution = mdpcli.solve(mdpcli.from_arrays(np.ones(count), moves, 0.9, states, states))
    assert mdpcli.stationary(solution)[0] == 1
    assert mdpcli.load(solution.save("out")).mdp.shape == (count,)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * count


@pytest.mark.parametrize(
    "header",
    ["state,action,next_state", "idstatefrom,idaction,idstateto", "stateFrom,action,stateTo"],
)
@pytest.mark.parametrize("apart", [False, True])
def test_csv_with_numbers_from_any_base(header, apart):
    # Each transition is split in two rows, whose rewards average to the pair's.
    rows = [
        f"{s + 1},{10 * a},{t + 1},{Q[s, a, t] / 2}" + ("" if apart else f",{R[s, a] + half}")
        for half in (-1, 1)
        for s, a in zip(S, A, strict=True)
        for t in np.flatnonzero(Q[s, a])
    ]
    write("t.csv", "\n".join([header + ",probability" + ",reward" * (not apart), *rows]))
    write(
        "r.csv",
        "\n".join(
            [
                "state,action,reward",
                *(f"{s + 1},{10 * a},{R[s, a]}" for s, a in zip(S, A, strict=True)),
            ]
        ),
    )
    solution = solve(file="t.csv", rewards="r.csv" if apart else None)
    assert_right(solution)
    assert solution.grids["state"].tolist() == list(range(1, 8)) and np.array_equal(
        solution.action, 10 * POLICY
    )


def test_words_keep_their_order_and_absorbing_states_pay_nothing():
    write("t.csv", HEADER + "z,go,end,0.5,4\nz,go,a,0.5,2\na,wait,a,1,1\n")
    with pytest.raises(
        mdpcli.InputError, match=r"line 2: state end is only ever a next state.*absorbing"
    ):
        solve(file="t.csv")
    solution = solve(file="t.csv", absorbing="end", beta=0.5)
    assert solution.grids["state"].tolist() == ["z", "end", "a"]
    np.testing.assert_allclose(solution.value, [3.5, 0, 2], atol=1e-12)


def changed(name, index, value):
    array = PAIRS[name].astype(float)
    array[index] = value
    return PAIRS | {name: array}


PAIR = f"state {S[2]}, action {A[2]}"


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (changed("R", 2, np.nan), f"{PAIR} is NaN"),
        (changed("R", 2, np.inf), rf"{PAIR} is \+inf"),
        (changed("Q", (2, 0), np.nan), f"{PAIR} is NaN"),
        (changed("Q", 2, [1.5, -0.5, 0, 0, 0, 0, 0]), f"{PAIR} is negative"),
        (changed("Q", 2, 0.1), f"{PAIR} sum to 0.7"),
        (changed("Q", 2, 0), f"{PAIR} sum to 0"),
        (
            {name: array[[*range(len(S)), 2]] for name, array in PAIRS.items()},
            f"{PAIR} is listed twice",
        ),
        (changed("s_indices", 2, 7), rf"state 7, action {A[2]}\) is out of range"),
        (changed("a_indices", 2, -1), rf"state {S[2]}, action -1\) is out of range"),
        (changed("R", S == 4, -np.inf), "no action is feasible at state 4"),
        ({"R": R, "Q": P}, "toolbox layout.*name it `P`"),
        ({"R": R, "P": Q}, "product layout.*name it `Q`"),
        ({"R": R.T, "Q": Q}, "transpose"),
        ({"R": PAIRS["R"], "Q": PAIRS["Q"]}, "state-action pairs, which needs s_indices"),
        ({"R": R}, "does not make a table"),
        ({"R": [[1, 2], [3]], "Q": Q}, "rows differ in length"),
        ({"r": [[1]], "Q": [[[1]]]}, "capital `R`"),
        ({"R": R, "Q": Q, "beta": None}, "needs a discount"),
    ],
)
def test_faults_are_named(arrays, message):
    with pytest.raises(mdpcli.InputError, match=message):
        solve(**arrays)


@pytest.mark.parametrize(
    ("rewards", "message"),
    [
        ("a,x,1\nb,x,1\nb,y,1", "line 4: state b, action y has no transitions"),
        ("a,x,1", "state b, action x has no reward"),
        ("a,x,1\nb,x,1\na,x,2", "line 4.*twice"),
    ],
)
def test_faults_in_separate_rewards(rewards, message):
    write("t.csv", "state,action,next_state,probability\na,x,b,1\nb,x,a,1")
    with pytest.raises(mdpcli.InputError, match=message):
        solve(file="t.csv", rewards=write("r.csv", f"state,action,reward\n{rewards}"))


@pytest.mark.laid_out
def test_labels_stay_text_everywhere(mdp):
    labels = ["=1+1", "[bold]$x^{$", "../up", "@\x1b[2J"]
    write(
        "t.csv",
        HEADER
        + "".join(
            f"{s},-{s},{t},1,1\n" for s, t in zip(labels, labels[1:] + labels[:1], strict=True)
        ),
    )
    write("t.yaml", "model: {name: table, beta: 0.5, file: t.csv}")
    ran = mdp("simulate", "t.yaml", "--csv", "--set", "output.plots=svg")
    assert ran.status == 0 and "[bold]$x^{$" in ran.out and "\x1b" not in ran.out
    assert mdpcli.load("outputs/t").grids["state"].tolist() == labels
    for name in ("solution", "simulation", "distribution"):
        with open(f"outputs/t/{name}.csv", newline="", encoding="utf-8") as stream:  # noqa: PTH123
            cells = {cell for row in csv.reader(stream) for cell in row}
        assert "'=1+1" in cells and not any(cell.startswith(("=", "@", "-")) for cell in cells)
    assert mdpcli.evaluate("t.yaml", "outputs/t/solution.csv").summary["is_optimal"]
