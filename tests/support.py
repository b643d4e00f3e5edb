import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
DATA = ROOT / "tests" / "data"
INPUTS = DATA / "inputs"
COMMAND = [sys.executable, "-m", "mdpcli"]
CORE_MODELS = [
    "inventory",
    "savings",
    "stochastic_returns",
    "transient_persistent",
    "investment",
    "hiring",
]


def reference(name):
    with np.load(DATA / "reference" / f"{name}.npz") as stored:
        return dict(stored)


def config(name, /, **keys):
    return {"model": {"name": name, **keys}}


def write(name, text, encoding="utf-8"):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def stored(name):
    """A copy of a stored table's result, which names its data where the data is on this machine."""
    folder = Path(shutil.copytree(DATA / "format_1" / "tables" / name, name))
    with np.load(folder / "solution.npz") as stream:
        arrays = dict(stream)
    for entry in ("config", "summary"):
        arrays[entry] = str(arrays[entry]).replace("INPUTS", INPUTS.resolve().as_posix())
    np.savez(folder / "solution.npz", **arrays)
    write(folder / "config.yaml", arrays["config"])
    return folder


def assert_within_bound(solution, exact):
    assert np.abs(solution.value - exact).max() <= solution.error_bound


def python(script):
    """The command that runs it. Collecting garbage would make each start half as long again."""
    quick = "import atexit, gc; gc.set_threshold(50_000); atexit.register(gc.freeze)"
    return sys.executable, "-c", f"{quick}\n{script}"


def finish(*command, **options):
    """Run a command to its end. mdp writes UTF-8 to a pipe, whatever the system's encoding."""
    arguments = [str(part) for part in command]
    return subprocess.run(arguments, capture_output=True, encoding="utf-8", timeout=300, **options)


@contextmanager
def started(*command, **options):
    """Yield a running process, which is killed at the end of the block."""
    pipe = subprocess.PIPE
    options = {"stdout": pipe, "stderr": pipe, "encoding": "utf-8", **options}
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process=None, pause=0.01):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        assert process is None or process.poll() is None, process.communicate()
        time.sleep(pause)


def mutated(text, rng):
    tokens = re.findall(r"[\w.]+|.", text, re.DOTALL)
    junk = [
        *"{}[],:\n\t-&*!'\"#~%",
        "",
        "no",
        "-1",
        "0",
        "1e999",
        "nan",
        "1e-320",
        "[]",
        "{}",
        "<<",
        "é",
        "name",
        "null",
        "[1]",
        "x.npy",
    ]
    for _ in range(rng.randint(1, 2)):
        tokens[rng.randrange(len(tokens))] = rng.choice(junk + tokens[:20])
    return "".join(tokens)
