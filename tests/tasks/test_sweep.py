"""Sweeps on this machine."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import CONFIGS, config, python, started, wait_until, write

import mdpcli
from mdpcli.parallel import local

IN_PROCESSES = (
    "from mdpcli.cli import main; from mdpcli.parallel import local; "
    "local._STATES_A_SECOND = 1; main()"
)
# Run by a worker's Python as it starts, so that it never gets through its third point.
STALLING = """
import os, sys, time
points = iter(range(2))
def stall(event, arguments):
    if event == "pickle.find_class" and arguments[1] == "PointTask" and next(points, None) is None:
        open(f"stalled-{os.getpid()}", "w").close()
        time.sleep(600)
sys.addaudithook(stall)
"""


def table(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))


@pytest.mark.laid_out
def test_the_product_of_two_keys(mdp):
    ran = mdp(
        "sweep",
        "savings",
        "--vary",
        "model.beta=0.96,0.98",
        "--vary",
        "model.gamma=2..3:0.5",
        "--out",
        "o",
    )
    rows = table("o")
    assert ran.status == 0 and "wealth_gini" in ran.out
    assert [(row["model.beta"], row["model.gamma"]) for row in rows] == [
        (b, g) for b in ("0.96", "0.98") for g in ("2", "2.5", "3")
    ]
    assert [round(float(rows[4][name]), 4) for name in ("wealth_mean", "wealth_gini")] == [
        3.9483,
        0.5447,
    ]
    assert np.array_equal(
        mdpcli.load(Path("o", rows[1]["folder"])).value,
        mdpcli.solve(config("savings", beta=0.96)).value,
    )
    assert all(
        Path(f"o/sweep_{name}.png").exists()
        for name in ("policies", "distributions", "paths", "moments", "heatmap")
    )
    incomes = [dict(np.load(Path("o", row["folder"], "simulation.npz")))["income"] for row in rows]
    assert all(np.array_equal(incomes[0], other) for other in incomes)


def test_the_classic_comparisons():
    for name, column, direction in (
        ("investment", "output_sd", -1),
        ("growth", "capital_mean", 1),
        ("storage", "stock_mean", 1),
    ):
        values = [row[column] for row in mdpcli.sweep(CONFIGS / f"sweep_{name}.yaml")]
        assert (direction * np.diff(values) > 0).all()
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("given", "vary"),
    [
        (
            config("inventory", horizon=4),
            {"model.demand": [{"p": 0.5}, {"dist": "poisson", "mean": 2}]},
        ),
        (config("renewal"), {"model.after_replacement": ["driven", "new"], "model.size": [20, 30]}),
        (CONFIGS / "machine.yaml", {"model.r": "0.1..0.2:0.1"}),
        (CONFIGS / "custom_firm.yaml", {"model.parameters.phi": [0.2, 2]}),
    ],
)
def test_any_model_and_any_key(given, vary):
    rows = mdpcli.sweep(given, vary, out="o", plots="svg", arrays=False)
    assert all(row["status"] == "converged" for row in rows) and len(rows) > 1
    assert Path("o/sweep_policies.svg").exists() and not list(Path("o").rglob("solution.npz"))
    assert {
        len(path.relative_to("o/points").parts) for path in Path("o").rglob("summary.json")
    } == {2}


def test_every_point_is_validated_first(mdp):
    ran = mdp("sweep", "savings", "--vary", "model.beta=0.9,1.5,2", "--vary", "model.gamma=2,3")
    assert ran.status == 2 and ran.err.count("model.beta") == 2 and not Path("outputs").exists()


def test_failures_are_recorded_and_the_rest_go_on(mdp):
    flags = "sweep", "cake_eating", "--no-plots", "--out", "o", "--vary", "algorithm.max_iter=1,100"
    assert mdp(*flags).status == 3
    ran = mdp(*flags, "--vary", "model.gamma=2,0.5")
    assert ran.status == 1 and "no action is feasible" in ran.err
    assert [row["status"] for row in table("o")] == [
        "failed",
        "not_converged",
        "failed",
        "converged",
    ]


def test_only_what_is_missing_or_changed_is_solved_again(mdp):
    shutil.copy(CONFIGS / "machine.yaml", "."), shutil.copy(CONFIGS / "machine.csv", ".")

    def solved(values, *flags):
        return mdp(
            "sweep",
            "machine.yaml",
            "--vary",
            f"model.beta={values}",
            "--no-plots",
            "--json",
            *flags,
        ).json["solved"]

    assert [
        solved("0.5,0.6", "--no-arrays"),
        solved("0.5,0.6"),
        solved("0.5,0.6", "--no-arrays"),
    ] == [2, 2, 0]
    assert solved("0.50..0.7:0.1") == 1
    Path("outputs/machine/points/beta=0.6/solution.npz").unlink()
    assert solved("0.5..0.7:0.1") == 1
    write("machine.csv", Path("machine.csv").read_text().replace(",10", ",11"))
    assert solved("0.5..0.7:0.1") == 3


def test_a_small_sweep_starts_no_process(monkeypatch):
    mdpcli.sweep("storage", {"model.beta": [0.5]})
    monkeypatch.setattr(local, "_in_processes", lambda *_: pytest.fail("started processes"))
    assert len(mdpcli.sweep("storage", {"model.beta": [0.5, 0.6, 0.7]}, jobs=2)) == 3


def test_results_do_not_depend_on_the_workers(monkeypatch):
    arguments = config("savings", wealth={"size": 600}), {"model.gamma": "1..6"}
    serial = mdpcli.sweep(*arguments)
    monkeypatch.setattr(local, "_STATES_A_SECOND", 1)
    monkeypatch.setattr(local, "perform", lambda _: pytest.fail("solved here"))
    assert mdpcli.sweep(*arguments, jobs=2, out="o") == serial
    assert len(list(Path("o").rglob("solution.npz"))) == 6


@pytest.mark.windows
def test_a_killed_sweep_resumes_and_leaves_no_worker_behind(mdp):
    flags = (
        "sweep",
        "savings",
        "--set",
        "model.wealth.size=300",
        "--vary",
        "model.gamma=1..4:0.2",
        "--no-plots",
        "--no-arrays",
        "--out",
        "o",
    )

    def receipts():
        return {path: path.stat().st_mtime_ns for path in Path("o").glob("points/g*/point.json")}

    site = write("site/sitecustomize.py", STALLING).resolve().parent
    script = f"import sys; sys.path.insert(0, {str(site)!r}); {IN_PROCESSES}"
    with started(*python(script), *flags, "--jobs", "2") as process:
        wait_until(lambda: len(receipts()) == 4 and len([*Path().glob("stalled-*")]) == 2, process)
        workers = psutil.Process(process.pid).children()
    finished = receipts()
    assert len(workers) == 2 and len(finished) == 4
    wait_until(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers)
    )
    summary = mdp(*flags, "--json").json
    assert (summary["reused"], summary["solved"]) == (len(finished), 16 - len(finished))
    assert (
        finished.items() <= receipts().items()
        and json.loads(Path("o/sweep.json").read_text())["points"] == 16
    )
