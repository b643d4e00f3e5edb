"""Real processes: killed, interrupted, racing, and without a cache."""

import json
import os
import shutil
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import COMMAND, CONFIGS, config, finish, python, started, wait_until, write

import mdpcli
from mdpcli.engine.runtime.cache import cache_folder

ON_WINDOWS = sys.platform == "win32"

OFTEN = {"MDP_CHECKPOINT_SECONDS": "0.05"}
SLOW = {
    "vfi": "model: {name: savings, wealth: {size: 3000}}\nalgorithm: {name: vfi, search: full}",
    "horizon": (
        "model: {name: savings, wealth: {size: 3000}, horizon: 150}\nalgorithm: {search: full}"
    ),
}

# Windows cannot send Ctrl-C to a process with no console, so this one sends it to itself.
SELF_INTERRUPTING = """
import os, signal, threading, time, mdpcli.cli
def interrupt():
    while not os.path.exists("o/summary.json"):
        time.sleep(0.01)
    signal.raise_signal(signal.SIGINT)
threading.Thread(target=interrupt, daemon=True).start()
mdpcli.cli.main()
"""

# Forks a child for each n, which saves a result and is killed at its nth operation on a file.
KILLER = """
import os, shutil, signal, sys, mdpcli
new = mdpcli.simulate(mdpcli.solve({"model": {"name": "inventory", "K": 9}}))
new.save("warm", csv=True)
for n in range(1000):
    shutil.copytree("old", f"run/{n}")
    if not os.fork():
        left = iter(range(n))
        def hook(event, arguments):
            writes = event == "open" and arguments[1] == "w"
            changes = writes or event in ("os.rename", "os.remove", "os.link")
            if changes and next(left, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(hook)
        new.save(f"run/{n}", csv=True)
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


def size_of_whole_result(folder):
    """Fails unless every file in the folder is whole, and belongs to its solution."""
    size = mdpcli.load(folder).value.size
    readers = {
        "summary.json": lambda path: json.loads(path.read_text())["states"],
        "config.yaml": lambda path: yaml.safe_load(path.read_text())["model"]["K"] + 1,
        "distribution.npz": lambda path: dict(np.load(path))["stationary"].size,
        "solution.csv": lambda path: len(path.read_text().splitlines()) - 1,
    }
    for name, read in readers.items():
        assert not (folder / name).exists() or read(folder / name) == size, (folder, name)
    if (folder / "summary.json").exists():
        assert all(
            (folder / name).exists()
            for name in json.loads((folder / "summary.json").read_text())["files"]
        )
    return size


@pytest.mark.skipif(ON_WINDOWS, reason="needs fork")
def test_a_kill_at_every_step_of_a_write():
    for capacity in (3, 5):
        mdpcli.simulate(mdpcli.solve(config("inventory", K=capacity))).save("old", csv=True)
    assert finish(*python(KILLER)).returncode == 0
    sizes, later = [], mdpcli.solve(config("inventory", K=11))
    for folder in Path("run").iterdir():
        sizes.append(size_of_whole_result(folder))
        assert sizes[-1] == 6 or size_of_whole_result(folder / "previous") == 6
        assert size_of_whole_result(later.save(folder)) == 12
        assert size_of_whole_result(folder / "previous") == sizes[-1]
    assert sizes.count(6) > 10 and sizes.count(10) > 10


@pytest.mark.windows
def test_runs_racing_into_one_folder():
    script = (
        "import sys, mdpcli; s = mdpcli.simulate(mdpcli.solve({'model': {'name': 'inventory', "
        "'K': sys.argv[1]}}))\nfor _ in range(25): s.save('o', csv=True)"
    )
    with (
        started(*python(script), 4) as one,
        started(*python(script), 7) as other,
    ):
        assert (one.wait(200), other.wait(200)) == (0, 0)
    assert {size_of_whole_result(Path("o")), size_of_whole_result(Path("o/previous"))} == {5, 8}


@pytest.mark.windows
@pytest.mark.parametrize(
    ("kind", "ending"),
    [
        ("vfi", "SIGINT"),
        ("vfi", "SIGKILL"),
        pytest.param(
            "horizon", "SIGTERM", marks=pytest.mark.skipif(ON_WINDOWS, reason="needs POSIX signals")
        ),
    ],
)
def test_a_stopped_solve_is_saved_and_resumed(mdp, kind, ending):
    path = write("slow.yaml", SLOW[kind])
    interrupts_itself = ON_WINDOWS and ending == "SIGINT"
    command = python(SELF_INTERRUPTING) if interrupts_itself else COMMAND
    with started(
        *command, "solve", path, "--out", "o", "--json", env=os.environ | OFTEN
    ) as process:
        wait_until(Path("o/summary.json").exists, process)
        if ending == "SIGKILL":
            process.kill()
        elif not interrupts_itself:
            process.send_signal(signal.Signals[ending])
        out, err = process.communicate(timeout=60)
    if ending != "SIGKILL":
        assert (
            process.returncode == 130
            and json.loads(out)["status"] == "interrupted"
            and "--resume" in err
        )
    stopped, fast = mdpcli.load("o"), ("--set", "algorithm.search=auto")
    exact = mdpcli.solve(path, {"search": "auto"})
    assert not stopped.converged
    assert kind == "horizon" or np.abs(stopped.value - exact.value).max() <= stopped.error_bound
    ran = mdp("solve", path, "--out", "o", "--resume", "--json", "--no-plots", *fast)
    assert ran.status == 0 and ran.json["resumed_from"] == stopped.iterations > 0
    np.testing.assert_allclose(mdpcli.load("o").value, exact.value, atol=2e-5)


def _compiled(environment, *target):
    """Whether a fresh process had to compile its search, and the answer that it found."""
    script = (
        "import sys, mdpcli; from numba.core import event\n"
        "with event.install_recorder('numba:compile') as log: s = mdpcli.solve(sys.argv[1], "
        "'vfi')\n"
        "print(bool(log.buffer), round(float(s.value.max()), 3))"
    )
    return started(*python(script), *target, env=os.environ | environment)


def _outputs(environment, *targets):
    with ExitStack() as stack:
        processes = [stack.enter_context(_compiled(environment, target)) for target in targets]
        return [process.communicate(timeout=200)[0].split() for process in processes]


def test_the_cache_is_private_shared_safely_and_survives_damage(tmp_path, monkeypatch):
    text = (
        "model: {name: custom, beta: 0.5, states: {x: {values: [0, 1]}}, actions: {y: x}, "
        "reward: K*x*y, next: {x: y}}"
    )
    paths, cache = (
        [write(f"{k}.yaml", text.replace("K", str(k))) for k in (1, 2, 3)],
        {"MDP_CACHE_DIR": str(tmp_path / "cache")},
    )
    # Large kernels come from our own cache, which leaves the small ones to be raced for.
    mdpcli.solve(paths[0], "vfi")
    ours = cache_folder()
    monkeypatch.setenv("MDP_CACHE_DIR", cache["MDP_CACHE_DIR"])
    theirs = cache_folder.__wrapped__()
    for file in ours.glob("*.kernel") if ours else ():
        if not file.name.startswith(("extremes-", "_blend-")):
            shutil.copy(file, theirs)
    first = _outputs(cache, *paths[:2])
    assert [answer for _, answer in first] == ["2.0", "4.0"] and "True" in (
        first[0][0],
        first[1][0],
    )
    assert _outputs(cache, paths[2]) == [["False", "6.0"]]
    # On Windows, a folder's mode says nothing of who may write to it.
    assert ON_WINDOWS or not (tmp_path / "cache").stat().st_mode & 0o077
    for file in (tmp_path / "cache").rglob("extremes-*.kernel"):
        file.write_bytes(b"damaged")
    assert _outputs(cache, paths[2]) == [["True", "6.0"]]


def test_runs_with_nowhere_to_cache(tmp_path):
    nowhere = str(write("a file", "").resolve() / "below")
    installed = shutil.copytree(
        Path(mdpcli.__file__).parent, "site/mdpcli", ignore=shutil.ignore_patterns("__pycache__")
    )
    places = dict.fromkeys(
        (
            "HOME",
            "XDG_CACHE_HOME",
            "XDG_CONFIG_HOME",
            "NUMBA_CACHE_DIR",
            "MDP_CACHE_DIR",
            "MPLCONFIGDIR",
        ),
        nowhere,
    )
    environment = (
        os.environ | places | {"PYTHONPATH": str(tmp_path / "site"), "PYTHONDONTWRITEBYTECODE": "1"}
    )
    ran = finish(*COMMAND, "solve", CONFIGS / "inventory.yaml", env=environment)
    assert (ran.returncode, ran.stderr) == (0, "") and "Order 25" in ran.stdout
    assert not list(Path(installed).rglob("__pycache__"))
