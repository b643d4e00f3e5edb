"""Sweeps and estimates on a real Dask scheduler and workers, on loopback."""

import json
import os
import shutil
import socket
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from subprocess import DEVNULL

import pytest
from support import CONFIGS, config, python, started, wait_until

import mdpcli
from mdpcli.parallel import cluster

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture
def dask(tmp_path):
    """The scheduler's address, and its two workers."""
    from distributed import Client

    elsewhere, file = tmp_path / "elsewhere", tmp_path / "scheduler.json"
    elsewhere.mkdir()
    quiet = {
        "stdout": DEVNULL,
        "stderr": DEVNULL,
        "cwd": elsewhere,
        "env": os.environ | {"DASK_TEMPORARY_DIRECTORY": str(elsewhere)},
    }
    with ExitStack() as stack:
        command = python("import runpy; runpy.run_module('dask', run_name='__main__')")
        scheduler = stack.enter_context(
            started(
                *command, "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, **quiet
            )
        )
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        workers = [
            stack.enter_context(
                started(
                    *command, "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny", **quiet
                )
            )
            for _ in range(2)
        ]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers


def test_a_worker_killed_mid_sweep_changes_nothing(dask, monkeypatch):
    address, workers = dask
    arguments = config("savings", wealth={"size": 2000}), {"model.gamma": "1..4:0.1"}
    mdpcli.sweep(*arguments, out="serial", arrays=False)
    stored_at_the_kill = []

    def kill_one():
        wait_until(lambda: len(list(Path("dask").glob("points/g*"))) >= 4)
        workers[0].kill()
        stored_at_the_kill.append(len(list(Path("dask").glob("points/g*"))))

    killer = threading.Thread(target=kill_one, daemon=True)
    killer.start()
    mdpcli.sweep(*arguments, out="dask", scheduler=address)
    killer.join()
    assert stored_at_the_kill[0] < 31 and workers[0].wait(30) != 0
    assert Path("dask/sweep.csv").read_text() == Path("serial/sweep.csv").read_text()

    # Data files travel: here the file is gone by the time that a worker could look for it.
    shutil.copy(CONFIGS / "machine.yaml", "."), shutil.copy(CONFIGS / "machine.csv", ".")
    arguments, read = ("machine.yaml", {"model.beta": [0.5, 0.9]}), cluster.open_bytes
    serial = mdpcli.sweep(*arguments)
    monkeypatch.setattr(cluster, "open_bytes", lambda path: read(path.rename("moved.csv")))
    assert mdpcli.sweep(*arguments, scheduler=address) == serial

    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    with pytest.raises(mdpcli.MDPError, match=r"mdpcli is \S+ on the scheduler, but 0.0.0 here"):
        mdpcli.sweep("storage", {"model.beta": [0.5]}, scheduler=address)


def test_an_unreachable_scheduler(mdp, monkeypatch):
    monkeypatch.setattr(cluster, "_MAX_SECONDS_TO_CONNECT", 1)
    with socket.socket() as ours:  # bound, so that nobody else has the port, but not listening
        ours.bind(("127.0.0.1", 0))
        ran = mdp(
            "sweep",
            CONFIGS / "sweep_storage.yaml",
            "--scheduler",
            f"tcp://127.0.0.1:{ours.getsockname()[1]}",
        )
    assert ran.status == 1 and "no Dask scheduler answered" in ran.err


def test_without_dask_it_says_how_to_install_it(mdp, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    ran = mdp("sweep", CONFIGS / "sweep_storage.yaml", "--scheduler", "unused")
    assert ran.status == 2 and ".[cluster]" in ran.err


def test_equilibria_and_bootstrap_draws_run_on_workers(dask):
    address, coarse = dask[0], {"model.wealth.size": 60}
    table = CONFIGS / "aiyagari.yaml", {"model.gamma": [2, 3]}
    far, near = (mdpcli.sweep(*table, overrides=coarse, scheduler=s) for s in (address, None))
    assert [row["r"] for row in far] == [row["r"] for row in near] and far[0]["r"] > far[1]["r"]
    engines, draws = CONFIGS / "engines.yaml", {"estimate.standard_errors": {"bootstrap": 10}}
    data = mdpcli.simulate(mdpcli.solve(engines), paths=40)
    far, near = (
        mdpcli.estimate(engines, data, overrides=draws, scheduler=s) for s in (address, None)
    )
    assert far.standard_errors == near.standard_errors and all(far.standard_errors.values())
