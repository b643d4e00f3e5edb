"""Tables that end, and absorbing states."""

import gzip
from pathlib import Path

import brute_force
import numpy as np
import pytest
from support import INPUTS, config, stored, write

import mdpcli
from mdpcli.config.loading import load_config

HEADER = "state,action,next_state,probability,reward,done\n"
TRIP = HEADER + "0,wait,0,1,-1,{0}\n0,go,1,0.5,-1,{0}\n0,go,1,0.5,-3,{1}\n1,wait,1,1,-1,{1}\n"
TRIP_VALUE = [-2.45, -1]
WALK = "state,action,next_state,probability,reward\na,go,goal,1,1\ngoal,go,a,1,7\ngoal,hop,a,1,9\n"
FORMS = ["value", "expected_value", "q_factor"]
WAYS = [{"name": name, "form": form} for name in ("auto", "vfi", "hpi", "opi") for form in FORMS]


def table(text=None, **keys):
    file = {"file": write("t.csv", text).resolve()} if text else {}
    return config("table", **{"beta": 0.9, **file, **keys})


def episodic(states, actions, outcomes, shift=0.0, share=0.2):
    """A CSV's text, R, and Q without what ends. Some pairs end for sure."""
    rng, shape = np.random.default_rng(states), (states, actions, outcomes)
    targets, rewards = rng.integers(states, size=shape), rng.normal(shift, 1, shape)
    probs = rng.dirichlet(np.ones(outcomes), shape[:2])
    done = (rng.random(shape) < share) | (rng.random((*shape[:2], 1)) < 0.1)
    s, a, _ = np.indices(shape)
    rows = zip(*(x.ravel().tolist() for x in (s, a, targets, probs, rewards, done)), strict=True)
    Q = np.zeros((states, actions, states))
    np.add.at(Q, (s, a, targets), probs * ~done)
    text = HEADER + "".join(",".join(map(str, row)) + "\n" for row in rows)
    return text, (probs * rewards).sum(axis=2), Q


def values(R, Q, steps=400, last=0.0, taste=0.0, beta=0.9):
    found = [np.zeros(len(R)) + last]
    for _ in range(steps):
        found.insert(0, brute_force.bellman(R, Q, beta, found[0], taste))
    return np.array(found)


def assert_solves(model, exact, algorithm=None):
    solution = mdpcli.solve(model, algorithm)
    assert solution.converged
    # The brute force rounds too.
    np.testing.assert_allclose(solution.value, exact, rtol=0, atol=solution.error_bound + 1e-12)
    return solution


@pytest.mark.parametrize(("shift", "share"), [(3, 0.2), (-3, 0.2), (0, 1)])
def test_every_algorithm_and_form(shift, share):
    text, R, Q = episodic(9, 3, 3, shift, share)
    plain, smooth = mdpcli.build(table(text)), mdpcli.build(table(text, taste_shock=0.5))
    exact, soft = values(R, Q)[0], values(R, Q, taste=0.5)[0]
    assert_solves(plain, exact, "lp")
    for way in WAYS:
        assert_solves(plain, exact, way)
        assert_solves(smooth, soft, way)
    for form in FORMS:
        for taste in (0, 0.5):
            model = table(text, beta=1, horizon=4, terminal=2, taste_shock=taste)
            assert_solves(model, values(R, Q, 4, 2, taste, 1), {"form": form})


@pytest.mark.parametrize("shift", [5, -5])
def test_actions_are_skipped_safely(shift):
    text, R, Q = episodic(100, 40, 8, shift)
    R[7], Q[7] = 0.1 * 30, np.eye(100)[7]
    mdp, exact = mdpcli.build(table(text, absorbing={7: 30})), values(R, Q)[0]
    for name in ("auto", "vfi", "hpi", "opi"):
        assert "skipping" in assert_solves(mdp, exact, name).summary["structure"]


def test_simulate_evaluate_and_sweep():
    text, R, Q = episodic(9, 3, 3)
    solution, states = mdpcli.solve(model := table(text)), np.arange(9)
    visits = np.linalg.inv(np.eye(9) - Q[states, solution.policy])[0]
    np.testing.assert_allclose(mdpcli.stationary(solution), visits / visits.sum(), atol=1e-9)
    lives = np.isfinite(mdpcli.simulate(solution, 100, 2000)["state"]).sum(axis=1)
    assert abs(lives.mean() - visits.sum()) < 4 * lives.std() / 2000**0.5
    first = np.linalg.solve(np.eye(9) - 0.9 * Q[:, 0], R[:, 0])
    np.testing.assert_allclose(mdpcli.evaluate(model, 0 * states).value, first)
    rows = mdpcli.sweep(model, {"model.beta": [0.5, 0.9]})
    assert rows[1]["lifetime"] == pytest.approx(visits.sum())
    assert rows[0]["highest_value"] == pytest.approx(values(R, Q, beta=0.5)[0].max())


@pytest.mark.parametrize(
    "truths", ["False True", "FALSE TRUE", "false true", "F T", "0 1", "0.0 1.0", "FALSCH WAHR"]
)
def test_truths_as_programs_write_them(truths):
    assert not assert_solves(table(TRIP.format(*truths.split())), TRIP_VALUE).warnings


def test_headings_and_formats():
    text = TRIP.format(0, 1)
    for heading in ("Terminated", "terminal"):
        assert_solves(table(text.replace("done", heading)), TRIP_VALUE)
    assert_solves(table(text.replace("done", "over"), columns={"done": "over"}), TRIP_VALUE)
    Path("t.csv.gz").write_bytes(gzip.compress(text.replace(",", ";").encode()))
    assert_solves(table(file="t.csv.gz"), TRIP_VALUE)
    write("r.csv", "state,action,cost\n0,wait,1\n0,go,2\n1,wait,1\n")
    assert_solves(table(text.replace("reward", "note"), rewards="r.csv"), [2.45, 1])


@pytest.mark.parametrize("after", ["end", "", "NA", "-1"])
def test_what_only_ending_rows_lead_to_is_no_state(after):
    solution = assert_solves(table(HEADER + f"2,go,{after},1,3,1\n1,go,2,1,1,0\n"), [3.7, 3])
    assert solution.grids["state"].tolist() == [1, 2] and not solution.warnings


def test_unless_it_is_absorbing():
    text = HEADER + "1,go,2.0,1,3,1\n"
    assert not assert_solves(table(text, absorbing=2), [3, 0]).warnings
    (warning,) = assert_solves(table(text, absorbing={2: 5}), [3, 5]).warnings
    assert "line 2 ends the process, and so does not earn" in warning


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (TRIP.format(0, 0.5), {}, r"line 4.*0.5. is not true or false.*endings: ignore"),
        (TRIP.format("", 1), {}, r"line 2.*empty"),
        (HEADER + "0,go,0,0.5,1,0\n0,go,0,0.3,1,1\n", {}, r"sum to 0.8"),
        (HEADER + "0,go,0,1.5,1,0\n0,go,0,-0.5,1,1\n", {}, r"negative"),
        (HEADER + "0,go,,0.5,1,1\n0,go,,0.5,1,0\n", {}, r"line 3.*empty"),
        (HEADER + "0,go,1,0.5,1,1\n0,go,1,0.5,1,0\n", {}, r"state 1 is only ever a next state"),
        (TRIP.format(0, 1), {"columns": {"done": "over"}}, r"no column is headed over"),
        (HEADER + "0,go,0,1,1,0\n", {"beta": 1}, r"horizon"),
        (HEADER[:-1] + ",terminated\n0,go,0,1,1,1,0\n", {}, r"two columns mean `done`"),
        (TRIP.format(0, 1), {"absorbing": {"1": 2, "1.0": 3}}, r"two values"),
        (WALK, {"absorbing": {"gaol": 1}}, r"gaol. is not a state"),
        (WALK, {"absorbing": {"goal": "inf"}}, r"goal.*finite"),
        (WALK, {"absorbing": ["a", {"goal": 5}]}, r"a value for each"),
    ],
)
def test_refusals(text, keys, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.solve(table(text, **keys))


def test_endings_do_not_belong_with_separate_rewards():
    write("r.csv", "state,action,reward,done\n0,go,1,1\n")
    with pytest.raises(mdpcli.InputError, match=r"say that in t\.csv"):
        mdpcli.solve(table("state,action,next_state,probability\n0,go,0,1\n", rewards="r.csv"))


def test_a_column_that_is_all_false_changes_nothing():
    text = TRIP.format(0, 0)
    read, ignored = (mdpcli.solve(table(text, endings=way)) for way in (None, "ignore"))
    assert read.key == ignored.key and read.error_bound == ignored.error_bound
    assert np.array_equal(read.value, ignored.value)
    assert "lifetime" not in mdpcli.simulate(read).summary


def test_a_result_that_ignored_endings_opens_and_is_not_reused(mdp):
    folder = stored("trip")
    old, again = mdpcli.load(folder), assert_solves(folder, [-10, -10])
    np.testing.assert_allclose(old.mdp.bellman(old.value), [-10, -10])
    assert again.key == old.key
    assert "`endings: read`" in mdp("simulate", folder, "--no-plots").err
    write("now.yaml", f"model: {{name: table, beta: 0.9, file: {INPUTS / 'trip.csv'}}}")
    assert load_config("now.yaml").key != old.key
    assert "solving again" in mdp("simulate", "now.yaml", "--out", folder, "--no-plots").err
    np.testing.assert_allclose(mdpcli.load(folder).value, [-2, -1])
    assert_solves(folder, [-2, -1])


@pytest.mark.parametrize("objective", ["max", "min"])
@pytest.mark.parametrize("taste", [0, 0.5])
def test_an_absorbing_state_has_its_value(objective, taste):
    keys = {"absorbing": {"goal": 5}, "objective": objective, "taste_shock": taste}
    for way in WAYS + ["lp"] * (not taste):
        assert_solves(table(WALK, **keys), [5.5, 5], way)
    for beta in (0, 0.9, 1):
        model = table(WALK, beta=beta, horizon=2, terminal=[3, 4], **keys)
        exact = [[1 + 5 * beta, 5], [1 + 5 * beta, 5], [3, 5]]
        solution = assert_solves(model, exact)
        np.testing.assert_allclose(mdpcli.evaluate(model, [0, 0]).value, exact)
    assert_solves(solution.save("o"), exact)


def test_absorbing_without_a_value_pays_nothing_and_then_the_terminal_value():
    assert_solves(table(WALK, absorbing="goal"), [1, 0])
    assert_solves(table(WALK, absorbing="goal", horizon=1, terminal=10), [[10, 9], [10, 10]])


def test_absorbing_in_arrays_and_sweeps():
    model = table(R=[[1], [np.nan]], Q=[[[0, 1]], [[0, 0]]], absorbing={1: 5})
    assert_solves(model, [5.5, 5])
    rows = mdpcli.sweep(table(WALK, absorbing={"goal": 5}), {"model.absorbing.goal": [0, 20]})
    assert [row["highest_value"] for row in rows] == pytest.approx([1, 20])


def test_setting_one_value_keeps_the_other_absorbing_states():
    model = table(WALK, absorbing=["a", "goal"])
    (row,) = mdpcli.sweep(model, {"model.absorbing.goal": [5]})
    assert (row["lowest_value"], row["highest_value"]) == pytest.approx(
        (0, 5), abs=row["error_bound"]
    )


def test_a_built_model_whose_end_can_be_put_off_refuses_average_iid():
    model = {
        "name": "custom",
        "beta": 1,
        "shocks": {"offer": {"values": [1, 2], "probs": [0.5, 0.5]}},
        "actions": {"accept": [0, 1]},
        "reward": "offer if accept else -0.1",
        "ends": "accept",
    }
    for target in ({"model": model}, mdpcli.build({"model": model})):
        with pytest.raises(mdpcli.InputError, match="average_iid: where the end can be put off"):
            mdpcli.solve(target, overrides={"output.average_iid": True})


@pytest.mark.parametrize(
    "keys",
    [
        {"reward": "-1 - a - z", "ends": "x == 0 or lane == 1"},
        {"reward": "1 if x > 0 and lane == 0 else -1 - z", "ends": "a == 1"},
    ],
    ids=["costs", "rewards on a loop"],
)
@pytest.mark.parametrize(("top", "down"), [(12, 0.05), (15, 0.1)])
def test_an_end_that_takes_too_long_is_blamed_on_a_slow_state(keys, top, down):
    """In lane 0, x drifts away from the end at 0. In lane 1, the process can end at once."""
    model = config(
        "custom",
        beta=1,
        states={"x": f"0..{top}", "lane": "0..1"},
        shocks={"z": {"values": [0, 1], "probs": [0.5, 0.5]}},
        actions={"a": "0..1"},
        noise={"up": {"values": [0, 1], "probs": [down, 1 - down]}},
        next={"x": f"min(max(x + 2*up - 1, 0), {top})", "lane": "lane"},
        **keys,
    )
    with pytest.raises(mdpcli.InputError, match=r"from x [1-9]\d*, lane 0, .* takes too long"):
        mdpcli.solve(model)
