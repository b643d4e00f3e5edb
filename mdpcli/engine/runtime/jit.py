"""Decorators for compiled code, and a clock for the time spent compiling.

Compiled functions release the GIL and never allocate: callers pass in outputs and scratch
space. That keeps reference counting out of inner loops and makes compiling quick.
"""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

from mdpcli.engine.runtime.interrupts import uninterrupted
from mdpcli.engine.runtime.kernel_files import attach_cache
from mdpcli.errors import MDPError

try:
    from numba.core.cpu import CPUTargetOptions
except ImportError:
    CPUTargetOptions = None

F = TypeVar("F", bound=Callable[..., Any])

# Indexing with an unsigned integer spares a check for a negative one.
unsigned: Callable[[Any], int] = cast(Any, np.uint64)


def _cannot_run(*_: Any) -> None:
    raise MDPError("NUMBA_DISABLE_JIT is set, but mdp's solvers run only compiled; unset it")


def _compiled(function: Any, fastmath: set[str] | bool, **hints: bool) -> Any:
    """`hints` only save time, and numba does not promise to keep them."""
    if numba.config.DISABLE_JIT:
        return _cannot_run
    hints |= {"_nrt": False, "no_cfunc_wrapper": True}
    known = {name: hint for name, hint in hints.items() if hasattr(CPUTargetOptions, name)}
    return numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, **known)(function)


def _cached(function: F, fastmath: set[str] | bool) -> F:
    dispatcher = _compiled(function, fastmath)
    attach_cache(dispatcher)
    if hasattr(dispatcher, "compile"):
        # LLVM's callbacks and finalisers swallow a KeyboardInterrupt, or crash on it.
        dispatcher.compile = uninterrupted()(dispatcher.compile)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile on first use, with strict floating point, and keep the code on disk."""
    return _cached(function, False)


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, so that they vectorise. Infinities stay valid."""
    return _cached(function, {"reassoc", "contract", "nsz"})


def inlined(function: F, fused: bool = False) -> F:
    """A helper that kernels call. `fused` allows fused multiply-adds."""
    fastmath = {"contract"} if fused else False
    return cast(F, _compiled(function, fastmath, forceinline=True, no_cpython_wrapper=True))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels that is written in LLVM's terms."""
    return cast(Callable[..., Any], intrinsic(definition))


def variant(name: str, compiler: Callable[[Any], Any] = kernel) -> Callable[[F], F]:
    """Compile a closure. `name` must identify all that it closes over: the cache goes by it."""

    def decorate(function: F) -> F:
        function.__qualname__ = f"{function.__name__}_{name}"
        return cast(F, compiler(function))

    return decorate


class _CompileClock(event.Listener):  # type: ignore[misc]
    """Wall time during which any thread is compiling, or loading compiled code."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0
        self._since = 0.0
        self._lock = threading.Lock()

    @property
    def is_running(self) -> bool:
        return self._depth > 0

    def on_start(self, _: object) -> None:
        with self._lock:
            if self._depth == 0:
                self._since = time.perf_counter()
            self._depth += 1

    def on_end(self, _: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += time.perf_counter() - self._since


compile_clock = _CompileClock()
event.register("numba:compiler_lock", compile_clock)
