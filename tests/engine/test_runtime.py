"""Compiling, the cache and helper threads, when something goes wrong."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.compiler import CompileResult
from support import config, finish, python, write

import mdpcli
from mdpcli.engine.operators import compiled_opi
from mdpcli.engine.runtime import cache, calls, jit, kernel_files, threads
from mdpcli.engine.runtime.interrupts import interruptibly


def triple(x):
    return 3 * x


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A kernel as a new process would have it, with a cache of its own."""
    monkeypatch.setattr(kernel_files, "cache_folder", lambda: tmp_path)
    return lambda: jit.kernel(triple)


def compiles(kernel, argument=2):
    with event.install_recorder("numba:compile") as log:
        assert repr(kernel(argument)) == repr(3 * argument)
    return bool(log.buffer)


def broken(*_, **__):
    raise TypeError("numba has changed")


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[:-100],
        lambda own, other: own.replace(b"ELF", b"ELG")[:-1] + b"\0",
        lambda own, other: other,
    ],
    ids=["empty", "short", "altered", "crossed"],
)
@pytest.mark.windows
def test_a_damaged_cache_is_mended(fresh, damage):
    assert compiles(fresh())
    (path,) = Path().iterdir()
    assert compiles(fresh(), 0.5)
    (other,) = set(Path().iterdir()) - {path}
    path.write_bytes(damage(path.read_bytes(), other.read_bytes()))
    assert [compiles(fresh()), compiles(fresh()), compiles(fresh(), 0.5)] == [True, False, False]


@pytest.mark.parametrize(
    "change",
    [
        (CompileResult, "_reduce", broken),
        (CompileResult, "_rebuild", broken),
        (kernel_files, "NullCache", object),
        (Path, "write_bytes", broken),
    ],
    ids=lambda change: change[1],
)
def test_a_cache_that_cannot_work_only_costs_time(fresh, monkeypatch, change):
    monkeypatch.setattr(*change)
    assert compiles(fresh()) and compiles(fresh())


def test_numba_is_refreshed_only_for_code_that_needs_it(fresh, monkeypatch):
    assert compiles(fresh())
    refreshes = []
    monkeypatch.setattr(fresh().targetctx, "refresh", lambda: refreshes.append(True))
    assert not compiles(fresh()) and not refreshes
    monkeypatch.setattr(kernel_files, "address_of_symbol", lambda name: None)
    assert not compiles(fresh()) and refreshes


def test_numbas_private_options_are_used_but_not_needed(fresh, monkeypatch):
    assert {"_nrt", "no_cfunc_wrapper", "forceinline"} <= jit.inlined(triple).targetoptions.keys()
    monkeypatch.setattr(jit, "CPUTargetOptions", None)
    assert "_nrt" not in fresh().targetoptions and compiles(fresh())


def test_a_null_address_is_refused(fresh, monkeypatch):
    kernel = fresh()
    assert calls.address_of(kernel, 2)
    (compiled,) = kernel.overloads.values()
    monkeypatch.setattr(compiled.library, "get_pointer_to_function", lambda _: 0)
    with pytest.raises(LookupError):
        calls.address_of(kernel, 2)


def test_calls_by_address_are_used_but_not_needed(monkeypatch):
    model = mdpcli.build(config("savings", wealth={"size": 50}))
    operator, quick = model._problem.operator, mdpcli.solve(model)
    assert len(operator.compiled_opi(1e-6, 3).rounds) == 3
    monkeypatch.setattr(compiled_opi, "address_of", broken)
    without = operator.searches._replace(compiled_opi=compiled_opi.compile_opi(broken))
    monkeypatch.setattr(operator, "searches", without)
    slow = mdpcli.solve(model)
    assert operator.compiled_opi(1e-6, 3) is None and slow.converged
    assert np.abs(slow.value - quick.value).max() <= slow.error_bound + quick.error_bound


def test_only_abandoned_caches_are_pruned(monkeypatch):
    long_ago, now = time.time() - 40 * 86_400, time.time()

    def folder(name, file="sub/a.py311.nbi", read=long_ago, marked=long_ago):
        os.utime(write(f"c/{name}/{file}", ""), (read, long_ago))
        Path("c", name).chmod(0o700)
        os.utime(f"c/{name}", (marked, marked))
        return name

    folder("0" * 16), folder("1" * 16, "a.kernel")
    if Path("c", "1" * 16, "a.kernel").stat().st_atime > now - 60:
        pytest.skip("here, as under Wine, asking for a file's times counts as reading it")
    kept = {
        folder("a" * 16, read=now),
        folder("b" * 16, marked=now),
        folder("c" * 16, "thesis.tex"),
        folder("not ours"),
    }
    monkeypatch.setenv("MDP_CACHE_DIR", "c")
    ours = cache.cache_folder.__wrapped__()
    assert {path.name for path in Path("c").iterdir()} == kept | {ours.name}
    os.utime(ours, (long_ago, long_ago))
    assert cache.cache_folder.__wrapped__().stat().st_mtime > now - 60


@pytest.mark.windows
def test_ctrl_c_waits_for_the_kernel_being_compiled(fresh):
    class Impatient(event.Listener):
        def on_start(self, _):
            signal.raise_signal(signal.SIGINT)

        on_end = on_start

    kernel, handler = fresh(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with (
            event.install_listener("numba:llvm_lock", Impatient()),
            pytest.raises(KeyboardInterrupt),
        ):
            kernel(2)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert kernel.signatures == [(numba.int64,)] and not jit.compile_clock.is_running
    assert not compiles(fresh())


def test_without_the_compiler_solving_says_why():
    script = "from mdpcli.cli.app import run; print(run(['list']), run(['solve', 'savings']))"
    ran = finish(*python(script), env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert ran.stdout.endswith("0 1\n") and "NUMBA_DISABLE_JIT is set" in ran.stderr


def test_work_goes_on_where_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(threads, "_helpers", [])
    monkeypatch.setattr(threads, "_DEFAULT_THREADS", 4)
    monkeypatch.setattr("mdpcli.engine.runtime.interrupts._idle", [])
    done = []
    threads.run_on_threads(lambda start, stop: done.extend(range(start, stop)), 100, 1e7)
    assert sorted(done) == list(range(100)) and interruptibly(lambda: 7) == 7


def test_a_long_call_keeps_its_thread_and_passes_on_any_failure():
    thread = interruptibly(threading.current_thread)
    with pytest.raises(SystemExit):
        interruptibly(sys.exit)
    assert interruptibly(threading.current_thread) is thread is not threading.current_thread()


def test_an_abandoned_call_does_not_hold_up_the_next(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    release = threading.Event()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mdpcli.engine.runtime.interrupts.wait", interrupt)
        interruptibly(release.wait)
    assert interruptibly(release.is_set) is False
    release.set()
