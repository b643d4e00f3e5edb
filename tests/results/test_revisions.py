"""A stored result records the solver's revision, and is trusted, checked or solved again by it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import CONFIGS, DATA, config, write

import mdpcli
from mdpcli.results import verification
from mdpcli.version import SOLVER_REVISION

INVENTORY = config("inventory", K=6)
AVERAGED = {"output": {"average_iid": True}}
MODELS = {
    "discounted": INVENTORY,
    "horizon": config("inventory", K=6, horizon=3, terminal=2),
    "average": config("inventory", K=6, criterion="average"),
    "risk_sensitive": config("inventory", K=6, risk_sensitivity=-0.5),
    "taste_shocks": config("renewal", size=10),
    "dead_ends": config("cake_eating", wealth={"size": 8}, gamma=2, dead_ends="avoid", horizon=3),
    "averaged": config("transient_persistent", wealth={"size": 5}) | AVERAGED,
    "averaged_horizon": config("transient_persistent", wealth={"size": 5}, horizon=2) | AVERAGED,
}


def rewrite(folder, revision, change_value=lambda value: value):
    """Make a stored solution state another revision, or none, and perhaps spoil its values."""
    path = Path(folder, "solution.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    summary = json.loads(str(arrays["summary"]))
    summary.pop("solver_revision", None)
    if revision is not None:
        summary["solver_revision"] = revision
    changes = {"summary": json.dumps(summary), "value": change_value(arrays["value"])}
    np.savez(path, **arrays | changes)


def raise_last_entry(value):
    value.flat[-1] += 1
    return value


def simulate(mdp, target, *flags):
    ran = mdp("simulate", target, "--out", "o", "--no-plots", "--periods", "2", *flags)
    assert ran.status == 0
    return ran.err


@pytest.mark.parametrize("name", MODELS)
def test_a_result_without_the_record_is_reused_only_if_it_solves_the_model(mdp, name):
    solution = mdpcli.solve(MODELS[name])
    solution.save("o")
    target = write("model.json", json.dumps(MODELS[name]))
    rewrite("o", None)
    assert "using the solution" in simulate(mdp, target)
    assert "solver_revision" not in mdpcli.load("o").summary

    rewrite("o", None, raise_last_entry)
    assert "does not solve this model" in simulate(mdp, target)
    again = mdpcli.load("o")
    assert np.array_equal(again.value, solution.value)
    assert again.summary["solver_revision"] == SOLVER_REVISION


@pytest.mark.parametrize("name", ["inventory", "custom"])
def test_results_of_the_oldest_revision_pass_and_a_copy_stays_as_old(mdp, name):
    shutil.copytree(DATA / "format_1" / name, "o")
    assert "using the solution" in simulate(mdp, "o/config.yaml")
    assert "solver_revision" not in mdpcli.load(mdpcli.load("o").save("copy")).summary


def test_a_current_result_is_trusted_without_a_check(mdp, monkeypatch):
    mdpcli.solve(INVENTORY).save("o")
    monkeypatch.setattr(verification, "_bellman_step", lambda *_: pytest.fail("checked"))
    assert "solving again" not in simulate(mdp, "o")
    assert "using the solution" in simulate(mdp, "o/config.yaml")


def test_nan_does_not_pass_for_a_dead_end():
    value = np.array([1.0, -np.inf])
    assert verification._agree(value, value, error_bound=0.0)
    for spoilt in (np.array([1.0, np.nan]), np.array([1.0, np.inf])):
        assert not verification._agree(spoilt, value, error_bound=0.0)
    assert not verification._agree(np.array([np.nan]), np.array([np.nan]), error_bound=0.0)


def test_a_result_of_a_newer_revision_is_checked(mdp):
    mdpcli.solve(INVENTORY).save("o")
    rewrite("o", SOLVER_REVISION + 1)
    assert "solving again" not in simulate(mdp, "o")
    rewrite("o", SOLVER_REVISION + 1, raise_last_entry)
    assert "from a newer release" in simulate(mdp, "o")


def test_an_old_result_with_other_states_is_neither_reused_nor_resumed(mdp):
    mdpcli.solve(INVENTORY).save("o")
    rewrite("o", None, lambda value: value[1:])
    assert "starts afresh" in mdp("solve", "o", "--resume", "--no-plots").err
    rewrite("o", None, lambda value: value[1:])
    assert "does not solve this model" in simulate(mdp, "o")


def test_resuming_keeps_an_old_results_dates_only_if_they_are_right(mdp):
    solution = mdpcli.solve(MODELS["horizon"])
    solution.save("o")
    resume = "solve", "o", "--resume", "--no-plots", "--json"
    rewrite("o", None)
    assert mdp(*resume).json["resumed_from"] == 3
    rewrite("o", None, lambda value: value + np.array([[0], [1], [0], [0]]))
    assert "resumed_from" not in mdp(*resume).json
    assert np.array_equal(mdpcli.load("o").value, solution.value)


def test_a_saved_simulation_brings_its_solution_in_place_of_an_older_one():
    solution = mdpcli.solve(INVENTORY)
    solution.save("o")
    rewrite("o", None, raise_last_entry)
    mdpcli.simulate(solution, 2).save("o")
    assert np.array_equal(mdpcli.load("o").value, solution.value)


def test_no_file_of_an_older_simulation_stays_beside_a_new_one(mdp):
    shutil.copytree(DATA / "format_1" / "inventory", "o")
    manifest = json.loads(Path("o/manifest.json").read_text())
    manifest["files"]["simulation.csv"] = "simulate"
    write("o/manifest.json", json.dumps(manifest))
    write("o/simulation.csv", "old")
    assert mdp("simulate", "o", "--no-plots").status == 0
    assert not Path("o/simulation.csv").exists()


@pytest.mark.parametrize(
    ("assignment", "stands"),
    [
        ("output.labels.average_stock=Stock", True),
        ("model.K=6", True),
        ("Algorithm.tol=1e-5", True),
        ("model.K=7", False),
        ("algorithm.tol=1e-6", False),
        ("Output.Average-IID=true", False),
    ],
)
def test_a_solution_stands_unless_an_override_changes_its_fingerprint(mdp, assignment, stands):
    key = mdpcli.load(mdpcli.solve(INVENTORY).save("o")).key
    notes = simulate(mdp, "o", "--set", assignment)
    assert (mdpcli.load("o").key == key) == stands
    assert ("stored" not in notes) == stands


def test_a_mistake_in_an_override_is_reported_in_the_folders_config(mdp):
    mdpcli.solve(CONFIGS / "machine.yaml", "lp").save("o")
    ran = mdp("simulate", "o", "--set", "model.horizon=2")
    assert ran.status == 2 and "config.yaml, line" in ran.err


def test_rows_of_an_earlier_revision_are_not_reused_beside_new_ones(mdp):
    def sweep(folder):
        flags = "--out", folder, "--no-plots", "--no-arrays", "--json"
        return mdp("sweep", "o/coin.yaml", "--vary", "model.beta=0.5,0.7,0.9", *flags)

    for folder in ("o", "relabelled"):
        shutil.copytree(DATA / "format_1" / "sweep_with_noise", folder)
    ran = sweep("o")
    assert ran.json["reused"] == 0 and "stored 2 of the points" in ran.err
    assert ran.json["rows"] == sweep("fresh").json["rows"]
    assert sweep("o").json["reused"] == 3

    # The record alone kept them out: their fingerprints are those of today.
    for path in Path("relabelled").rglob("point.json"):
        receipt = json.loads(path.read_text()) | {"solver_revision": SOLVER_REVISION}
        path.write_text(json.dumps(receipt))
    assert sweep("relabelled").json["reused"] == 2
