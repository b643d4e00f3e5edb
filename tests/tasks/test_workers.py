"""A sweep's workers, when they fail or run on another kind of system."""

import io
import pickle
import shutil
import subprocess
import sys
from collections import deque
from pathlib import Path, PurePath, PureWindowsPath
from types import SimpleNamespace

import pytest
from support import CONFIGS, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.parallel import cluster, local
from mdpcli.parallel.task import Outcome, perform, perform_remotely
from mdpcli.sweeps.work import PointTask

pytestmark = pytest.mark.windows

# Run by a worker's Python as it starts. It prints, and it ends the worker if standard input is
# ever read but by the main thread.
MEDDLING = """
import os, sys, threading
os.write(1, b"Bienvenue")
class Watched:
    def __getattr__(self, name, stream=sys.stdin):
        if threading.current_thread() is not threading.main_thread():
            os._exit(1)
        return getattr(stream, name)
sys.stdin = Watched()
sys.addaudithook(lambda event, _: event == "pickle.find_class" and os.write(1, b"Bonjour"))
"""


def tasks(count):
    configs = (config("inventory", K=capacity) for capacity in range(1, count + 1))
    return [PointTask(load_config(given), frozenset()) for given in configs]


def in_processes(given, jobs=2):
    finished = dict(local._in_processes(deque(enumerate(given)), jobs))
    return [finished[index].row for index in range(len(given))]


def test_a_worker_in_an_odd_python(monkeypatch):
    site = write("site/sitecustomize.py", MEDDLING).resolve().parent
    monkeypatch.setattr(sys, "path", [str(site), *sys.path, Path("elsewhere")])
    expected = [perform(task).row for task in tasks(2)]
    assert in_processes(tasks(2), jobs=1) == expected and expected[0]["converged"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script")
@pytest.mark.parametrize("script", [None, "exit 1", "exec sleep 600"])
def test_a_worker_that_does_not_start_fails_its_points(monkeypatch, script):
    path = write("python", f"#!/bin/sh\n{script}\n").resolve()
    path.chmod(0o700)
    monkeypatch.setattr(sys, "executable", script and str(path))
    monkeypatch.setattr(local, "_MAX_SECONDS_TO_START", 0.05)
    assert all("try without --jobs" in row["error"] for row in in_processes(tasks(3)))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_lost_feeding_threads_end_the_sweep(monkeypatch):
    monkeypatch.setattr(local._Worker, "perform", lambda *_: sys.exit())
    with pytest.raises(mdpcli.MDPError, match="workers were lost"):
        in_processes(tasks(3))


def test_ctrl_c_does_not_reach_workers_on_windows(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **options: options)
    assert local._launch()["creationflags"] == 0x200


def test_a_task_from_windows_runs_on_any_worker():
    class AsFromWindows(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if isinstance(found, type) and issubclass(found, PurePath):
                assert not issubclass(found, Path)
                return PureWindowsPath
            return found

    shutil.copy(CONFIGS / "machine.yaml", "."), shutil.copy(CONFIGS / "machine.csv", ".")
    task = PointTask(load_config("machine.yaml"), frozenset({"arrays", "curves", "csv"}))
    sent = AsFromWindows(io.BytesIO(cluster._pickle_task(task))).load()
    (name,) = map(str, sent.config.files)
    files = {name: Path("machine.csv").read_bytes()}
    done = pickle.loads(perform_remotely(mdpcli.__version__, pickle.dumps(sent), files))
    assert done.row == perform(task).row and done.row["converged"] and "\\" in name


def test_only_the_point_that_kills_workers_is_blamed(monkeypatch):
    class KilledWorker(Exception):
        pass

    class Future:
        def __init__(self, function, *arguments, pure):
            is_point = function is perform_remotely
            self.capacity = pickle.loads(arguments[1]).config.model.K if is_point else None
            self.needs, self.is_blamed = arguments[2] if is_point else self, False

        def result(self):
            if self.is_blamed or self.needs.is_blamed:
                raise KilledWorker
            return pickle.dumps(Outcome({"status": self.capacity}))

        def release(self):
            pass

    def wait(futures, **_):  # one worker, whose death takes all that it holds
        if any(future.capacity == 2 for future in futures):
            for future in futures:
                future.is_blamed = future.needs.is_blamed = True
        return SimpleNamespace(done=futures)

    dask = SimpleNamespace(wait=wait, KilledWorker=KilledWorker)
    monkeypatch.setitem(sys.modules, "distributed", dask)
    client = SimpleNamespace(submit=Future, nthreads=lambda: {"worker": 2})
    finished = sorted(cluster._Dispatcher(client, tasks(6), print).run(), key=lambda pair: pair[0])
    assert [done.row["status"] for _, done in finished] == [1, "failed", 3, 4, 5, 6]
