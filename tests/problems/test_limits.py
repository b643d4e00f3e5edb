"""What is too large is refused before it is allocated."""

import sys

import numpy as np
import pytest
from numpy.lib import format as npy
from support import COMMAND, config, finish, write

import mdpcli
from mdpcli.engine.runtime.memory import container_room

BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}, *a{k}]\n" for k in range(25)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param("#" * 4_000_001, "at most 4 MB", id="size"),
        pytest.param("model: " + "[" * 100_000, "30 levels deep|nesting depth", id="nesting"),
        ("model: " + "[" * 31 + "]" * 31, "30 levels deep"),
        pytest.param(BOMB, "aliases expand", id="aliases"),
        ("model: savings\nsweep: {model.gamma: 1..1e12}", "more than 100,000 values"),
        ("model: savings\nsweep: {model.gamma: 1..1000, model.R: 1..1000}", "1,000,000 points"),
        ("model: savings\nsimulate: {periods: 1e12}", "line 2: simulate: simulating.*needs about"),
        ("model: {name: savings, income: {size: 1e7}, wealth: {size: 2}}", "needs about"),
        (
            "model: {name: savings, wealth: {size: 1e6}}\nalgorithm: {form: q_factor}",
            "table of Q-factors",
        ),
        (
            "model: {name: inventory, K: 1e6}\nalgorithm: {form: expected_value}",
            "table of expected values",
        ),
        ("model: {name: savings, wealth: {size: 1e6}, taste_shock: 1}", "taste shocks keep"),
        ("model: {name: savings, horizon: 1e10}", "shorter `horizon`"),
    ],
)
def test_refused(text, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.validate(write("c.yaml", text))


def test_an_array_file_is_sized_by_its_header():
    with write("R.npy", "").open("wb") as stream:
        npy.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        )
    with pytest.raises(mdpcli.InputError, match="needs about 800 TB"):
        mdpcli.build(config("table", beta=0.5, R="R.npy", Q=np.ones((1, 1, 1))))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this cap")
def test_under_a_memory_cap():
    import resource

    def capped(size):
        flags = "--no-plots", "--set", f"model.wealth.size={size}"
        return finish(
            *COMMAND,
            "solve",
            "savings",
            *flags,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (15 * 10**8,) * 2),
        )

    refused = capped(4_000_000)
    assert refused.returncode == 2 and "needs about 2.2 GB" in refused.stderr
    assert capped(2000).returncode == 0


def test_container_limits_count(tmp_path):
    for name, text in {
        "self": "0::/job/step\n",
        "job/memory.max": "1000\n",
        "job/memory.current": "700\n",
        "job/memory.stat": "anon 500\ninactive_file 150\n",
        "job/step/memory.max": "max\n",
        "job/step/memory.current": "700\n",
        "memory/memory.limit_in_bytes": "900\n",
        "memory/memory.usage_in_bytes": "100\n",
    }.items():
        write(name, text)
    assert sorted(container_room(tmp_path, tmp_path / "self")) == [450, 800]
