"""Results solved when `cost` was maximised, and labels that are not integers were words."""

import numpy as np
import pytest
from support import INPUTS, assert_within_bound, config, stored, write

import mdpcli
from mdpcli.config.loading import load_config

# By sorted state: always take 0.5, and so go round from 0.5 to 1 to 1.5.
LEVELS = np.linalg.solve(np.eye(3) - 0.9 * np.roll(np.eye(3), 1, axis=1), [0, 2, 3])
AS_THEY_APPEAR = [2, 0, 1]


@pytest.mark.parametrize(
    ("name", "objective", "key"),
    [
        ("machine", None, "760a1ae02dc6ba3e19ee935231894d4f"),
        ("patient", None, "d5c302c724f1e9d8380f994dc8fe1617"),
        ("costs", "max", "d4bf9c0d6ba81a136d25eee4ab62fd68"),
        ("costs", "min", "386eec1080267b4b0d79da6179c5bfbc"),
        ("costs", None, "386eec1080267b4b0d79da6179c5bfbc"),
    ],
)
def test_the_same_answer_keeps_its_fingerprint(name, objective, key):
    assert load_config(INPUTS / f"{name}.yaml", [("model.objective", objective)]).model_key == key


@pytest.mark.parametrize(
    ("name", "states", "value", "warning"),
    [
        ("costs", ["open"], [70], "`cost` is maximised"),
        ("halves", ["1.0", "0.5", "0.0"], [[5, 10, 10], [0, 5, 10]], "`labels: numbers`"),
        ("levels", ["1.5", "0.5", "1.0"], LEVELS[AS_THEY_APPEAR], "`labels: numbers`"),
    ],
)
def test_a_stored_result_means_what_it_meant(mdp, name, states, value, warning):
    solution = mdpcli.load(folder := stored(name))
    again = mdpcli.solve(folder)
    for each in (solution, again):
        assert each.grids["state"].tolist() == each.mdp.grids["state"].tolist() == states
        np.testing.assert_allclose(each.value, value)
    assert again.key == solution.key and warning in again.warnings[0]
    before = (folder / "solution.npz").read_bytes()
    ran = mdp("simulate", folder, "--no-plots")
    assert ran.status == 0 and warning in ran.err
    assert (folder / "solution.npz").read_bytes() == before
    assert mdpcli.load(again.save("copy")).mdp.grids["state"].tolist() == states


def test_paths_follow_the_stored_labels():
    paths = mdpcli.simulate(mdpcli.load(stored("levels")), 4, initial={"state": "0.5"})
    assert paths["state"].tolist() == [["0.5", "1.0", "1.5", "0.5"]]
    assert paths["reward"].tolist() == [[0, 2, 3, 0]]


@pytest.mark.parametrize(("name", "value"), [("costs", [20]), ("halves", [[0, 0, 5], [0, 5, 10]])])
def test_a_wrong_answer_is_not_reused(mdp, name, value):
    old = mdpcli.load(folder := stored(name))
    assert load_config(INPUTS / f"{name}.yaml").key != old.key  # as a sweep's points are matched
    ran = mdp("simulate", INPUTS / f"{name}.yaml", "--out", folder, "--no-plots")
    assert ran.status == 0 and "solving again" in ran.err
    np.testing.assert_allclose(mdpcli.load(folder).value, value)
    assert np.array_equal(mdpcli.load(folder / "previous").value, old.value)
    np.testing.assert_allclose(mdpcli.solve(folder).value, value)


def test_a_checkpoint_resumes_in_its_own_order(mdp):
    folder = stored("levels_stopped")
    ran = mdp("solve", INPUTS / "levels.yaml", "--out", folder, "--resume")
    assert ran.status == 2 and f"mdp solve {folder} --resume" in ran.err
    ran = mdp("solve", folder, "--resume", "--set", "algorithm.max_iter=999", "--json")
    assert ran.status == 0 and ran.json["resumed_from"] == 2
    assert_within_bound(mdpcli.load(folder), LEVELS[AS_THEY_APPEAR])


def test_values_and_policies_are_matched_by_label():
    target = INPUTS / "levels.yaml"
    warm = mdpcli.solve(target, {"name": "vfi", "initial": stored("levels").resolve()})
    assert warm.iterations == 1 and warm.grids["state"].tolist() == [0.5, 1, 1.5]
    assert_within_bound(warm, LEVELS)
    # This policy stays at 1.5, earning 1, and moves up from the other states.
    found = mdpcli.evaluate(target, stored("levels_stopped"))
    np.testing.assert_allclose(found.value, [9.9, 11, 10])
    # And the other way, from today's order to the stored one.
    assert mdpcli.evaluate("levels", warm).summary["is_optimal"]
    assert (
        mdpcli.solve("levels", {"name": "vfi", "initial": warm.save("w").resolve()}).iterations == 1
    )


def test_a_later_edit_does_not_change_what_was_solved():
    text = (INPUTS / "costs.csv").read_text()
    solution = mdpcli.solve(config("table", beta=0.9, file=write("t.csv", text)))
    write("t.csv", text.replace("cost", "reward"))
    assert "objective: min" in (solution.save("o") / "config.yaml").read_text()
