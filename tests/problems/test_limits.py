"""What is too large is refused before it is allocated."""

import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib import format as npy
from support import COMMAND, config, finish, write

import mdpcli
from mdpcli.engine.runtime import threads
from mdpcli.engine.runtime.cgroups import container_cores, container_room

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


def test_processor_quotas_count(tmp_path, monkeypatch):
    for name, text in {
        "self": "0::/job/step\n1:cpu,cpuacct:/old\n",
        "job/cpu.max": "250000 100000\n",
        "job/step/cpu.max": "max 100000\n",
        "cpu/cpu.cfs_quota_us": "-1\n",
        "cpu/cpu.cfs_period_us": "100000\n",
        "cpu/old/cpu.cfs_quota_us": "50000\n",
        "cpu/old/cpu.cfs_period_us": "100000\n",
    }.items():
        write(name, text)
    quotas = sorted(container_cores(tmp_path, tmp_path / "self"))
    monkeypatch.setattr(threads, "container_cores", lambda: quotas)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert quotas == [1, 3] and threads.core_count() == 1


def test_the_available_memory_can_be_stated(monkeypatch):
    given = config("savings", wealth={"size": 200_000})
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**6))
    for stated, message in (
        ("", r"1 MB is available \(MDP_MEMORY_GB"),
        ("0.05", "50 MB is available"),
        ("lots", "MDP_MEMORY_GB: must be a number"),
        ("nan", "MDP_MEMORY_GB: must be a number"),
    ):
        monkeypatch.setenv("MDP_MEMORY_GB", stated)
        with pytest.raises(mdpcli.InputError, match=message):
            mdpcli.build(given)
    for stated in ("12", "inf"):
        monkeypatch.setenv("MDP_MEMORY_GB", stated)
        assert mdpcli.build(given).shape[0] == 200_000
