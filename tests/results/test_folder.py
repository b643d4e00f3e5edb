"""The result folder: nothing is lost, mixed, or reused when stale."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import CONFIGS, DATA, assert_within_bound, config, reference, write

import mdpcli
from mdpcli.results import commit

pytestmark = pytest.mark.windows


def solve(mdp, *flags, command="solve"):
    return mdp(command, "inventory", "--no-plots", "--out", "o", *flags)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_another_config_moves_our_files_and_only_ours(mdp):
    solve(mdp, "--csv", command="simulate")
    write("o/notes.txt", "mine"), write("o/previous/also.txt", "mine")
    before = snapshot("o")
    for capacity in (30, 20, 20):
        assert solve(mdp, "--set", f"model.K={capacity}").status == 0
        if capacity == 30:
            assert all(
                snapshot("o/previous")[name] == before[name]
                for name in ("solution.npz", "simulation.csv")
            )
    assert (mdpcli.load("o").value.size, mdpcli.load("o/previous").value.size) == (21, 31)
    assert not list(Path("o").rglob("simulation*")) and not Path("o/previous/previous").exists()
    assert Path("o/notes.txt").read_text() == Path("o/previous/also.txt").read_text() == "mine"


def test_the_same_config_keeps_what_other_commands_wrote(mdp):
    (
        solve(mdp, command="simulate"),
        solve(mdp, "--m", "3", "--repeats", "1", command="bench"),
        solve(mdp),
    )
    assert {"simulation.npz", "timings.csv", "solution.npz"} <= snapshot("o").keys() and not Path(
        "o/previous"
    ).exists()


def test_the_same_answer_keeps_its_earlier_files(mdp):
    solve(mdp, "--csv"), solve(mdp)
    assert Path("o/solution.csv").exists()


def test_a_strangers_file_is_never_replaced(mdp):
    write("o/value.png", "mine")
    ran = mdp("solve", "inventory", "--out", "o")
    assert (
        ran.status == 0
        and "value.png is not mdp's" in ran.err
        and Path("o/value.png").read_text() == "mine"
    )
    ran = mdp("solve", write("p/config.yaml", "model: inventory"), "--out", "p")
    assert (
        ran.status == 2
        and "config.yaml" in ran.err
        and Path("p/config.yaml").read_text() == "model: inventory"
    )


def test_a_manifest_cannot_name_files_outside_its_folder(mdp):
    solve(mdp)
    manifest = json.loads(Path("o/manifest.json").read_text())
    write(
        "o/manifest.json",
        json.dumps(manifest | {"files": manifest["files"] | {"../mine.txt": "solve"}}),
    )
    write("mine.txt", "mine")
    assert solve(mdp, "--set", "model.K=5").status == 0 and Path("mine.txt").exists()


def test_an_unusable_folder_is_found_before_solving(mdp, monkeypatch):
    monkeypatch.setattr("mdpcli.cli.watching.solve_problem", lambda *_: pytest.fail("solved"))
    write("taken", "a file")
    for out in ("taken", "taken/below"):
        ran = mdp("solve", "inventory", "--out", out)
        assert ran.status == 2 and "output folder" in ran.err


@pytest.mark.parametrize("succeeding", range(6))
def test_a_full_disk_leaves_the_old_result_whole(mdp, monkeypatch, succeeding):
    solve(mdp)
    before, store, allowed = snapshot("o"), commit._write_durably, iter(range(succeeding))

    def filling(path, content):
        if next(allowed, None) is None:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        store(path, content)

    monkeypatch.setattr(commit, "_write_durably", filling)
    ran = solve(mdp, "--set", "model.K=5")
    assert ran.status == 1 and "No space left" in ran.err and snapshot("o") == before


def test_numbers_are_saved_before_figures(mdp, monkeypatch):
    def broken(*_):
        raise OSError("no fonts")

    monkeypatch.setattr("mdpcli.reporting.drawing.render", broken)
    assert mdp("simulate", "inventory", "--out", "o", "--csv").status == 1
    assert {
        "solution.npz",
        "solution.csv",
        "simulation.npz",
        "distribution.npz",
        "simulation.json",
    } <= snapshot("o").keys()


def test_simulate_reuses_only_what_is_current(mdp):
    shutil.copy(CONFIGS / "machine.yaml", "."), shutil.copy(CONFIGS / "machine.csv", ".")

    def simulate(target="machine.yaml", *flags):
        ran = mdp("simulate", target, "--no-plots", "--json", *flags)
        return "using the solution" in ran.err, ran.json["stationary"]["reward"]["mean"]

    mdp("solve", "machine.yaml", "--no-plots")
    reused, before = simulate("machine.yaml", "--seed", "4")
    assert reused and not simulate("machine.yaml", "--set", "model.beta=0.8")[0]
    for target, reward in (("machine.yaml", ",20\n"), ("outputs/machine", ",30\n")):
        write("machine.csv", (CONFIGS / "machine.csv").read_text().replace(",10\n", reward))
        reused, after = simulate(target)
        assert not reused and after > before + 5
        before = after
    write("machine.csv", "changed")
    assert mdpcli.load("outputs/machine").value.size == 3
    with pytest.raises(mdpcli.InputError, match="has changed since"):
        mdpcli.simulate(mdpcli.load("outputs/machine"))


def test_an_unconverged_solution_is_never_passed_off(mdp):
    cap = "--set", "algorithm.max_iter=1"
    solve(mdp, *cap)
    for ran in (solve(mdp, *cap, command="simulate"), mdp("simulate", "o", "--no-plots")):
        assert ran.status == 3 and "not converged" in ran.err
    assert solve(mdp, command="simulate").status == 0


def test_resume_goes_on_from_the_same_model_only(mdp):
    fresh = solve(mdp, "--algorithm", "vfi", "--json").json["iterations"]
    solve(mdp, "--algorithm", "vfi", "--set", "algorithm.max_iter=100")
    assert solve(mdp, "--resume", "--set", "model.kappa=1").status == 2
    resumed = solve(mdp, "--algorithm", "vfi", "--resume", "--json").json
    assert resumed["resumed_from"] == 100 and resumed["iterations"] == fresh - 100
    assert_within_bound(mdpcli.load("o"), reference("inventory")["value"])


def test_arrays_from_memory_travel_with_their_result(mdp):
    Q = np.random.default_rng(0).dirichlet(np.ones(80), (80, 2))
    solution = mdpcli.solve(mdpcli.from_arrays(Q[..., 0], Q, 0.9))
    solution.save("o").rename("moved")
    copy = mdpcli.load("moved").save("copy")
    assert np.array_equal(mdpcli.solve(copy / "config.yaml").value, solution.value)
    assert (
        mdp("solve", "moved", "--out", "moved", "--set", "model.beta=0.5", "--no-plots").status == 0
    )
    assert mdpcli.load("moved").mdp.beta == 0.5 and mdpcli.load("moved/previous").mdp.beta == 0.9


def test_a_newer_or_damaged_result_is_named(mdp):
    path = mdpcli.solve(config("storage")).save("o") / "solution.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"format_version": 99})
    for ran in (mdp("simulate", "o"), solve(mdp)):
        assert ran.status == 2 and "format version 99, from a newer mdp" in ran.err
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(mdpcli.InputError, match="damaged"):
        mdpcli.load("o")


@pytest.mark.parametrize("name", ["inventory", "custom"])
def test_results_of_format_1_open_whole(mdp, name):
    folder = Path(shutil.copytree(DATA / "format_1" / name, name))
    solution = mdpcli.load(folder)
    with np.load(folder / "solution.npz") as stored:
        assert all(np.array_equal(solution[entry], stored[entry]) for entry in stored)
    again = mdpcli.solve(folder / "config.yaml")
    assert np.abs(again.value - solution.value).max() <= again.error_bound + solution.error_bound
    assert np.array_equal(again.policy, solution.policy)
    with np.load(folder / "simulation.npz") as stored:
        np.testing.assert_allclose(mdpcli.simulate(solution)["reward"], stored["reward"])
    before = snapshot(folder)["solution.npz"]
    assert (
        mdp("simulate", folder, "--no-plots").status == 0
        and snapshot(folder)["solution.npz"] == before
    )


def test_other_commands_never_displace_a_solution(mdp):
    solve(mdp)
    solved = snapshot("o")["solution.npz"]
    for beta in (0.5, 0.6):
        ran = solve(mdp, "--set", f"model.beta={beta}", "--policy", "o", command="evaluate")
        solve(mdp, "--vary", f"model.beta={beta},0.9", command="sweep")
        assert ran.status == 0 and (str(Path("o/previous")) in ran.err) == (beta == 0.6)
    assert snapshot("o")["solution.npz"] == solved and "solution.npz" not in snapshot("o/previous")
    assert b"beta: 0.5" in snapshot("o/previous")["evaluation.json"]
    assert (
        b"\n0.5," in snapshot("o/previous")["sweep.csv"] and b"\n0.6," in snapshot("o")["sweep.csv"]
    )


def test_a_result_may_start_from_its_own_folder(mdp):
    solve(mdp)
    solve(mdp, "--set", "model.horizon=3", "--set", "model.terminal=o", "--set", "model.beta=0.5")
    first = mdpcli.load("o").value
    assert mdp("solve", "o", "--no-plots").status == mdp("simulate", "o", "--no-plots").status == 0
    assert np.array_equal(mdpcli.load("o").value, first)
    assert np.array_equal(mdpcli.load("o/previous").value, first[-1])


def test_an_edited_config_does_not_pass_for_the_old_solutions(mdp):
    solve(mdp)
    edited = write(
        "o/config.yaml", Path("o/config.yaml").read_text().replace("K: 40", "K: 9 # mine")
    )
    assert mdp("solve", edited).status == 0 and mdpcli.load("o").value.size == 10
    assert mdpcli.build("o/previous").shape == (41,)
    assert b"# mine" in snapshot("o/previous")["config.edited.yaml"]
