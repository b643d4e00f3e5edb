"""Decorators that compile functions with numba, and a clock for the time spent compiling.

A *kernel* is a compiled function that Python calls. Kernels release the GIL and never allocate:
callers pass in outputs and scratch space. That keeps reference counting out of inner loops and
makes compiling quick.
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

# This class lists the options that numba accepts. It is not public, so a release may move it.
try:
    from numba.core.cpu import CPUTargetOptions
except ImportError:
    CPUTargetOptions = None

F = TypeVar("F", bound=Callable[..., Any])

# The liberties that LLVM may take with floating point, or False for none.
_FastMath = set[str] | bool

# In a kernel, `array[unsigned(i)]` skips numba's check for a negative index.
unsigned: Callable[[Any], int] = cast(Any, np.uint64)


def kernel(function: F) -> F:
    """Compile a function on first use, with strict floating point, and keep the code on disk."""
    return _compile_with_cache(function, fastmath=False)


def summing_kernel(function: F) -> F:
    """Compile a kernel whose sums may be reordered, to vectorise them. Infinities stay valid."""
    # LLVM's flags allow reordering, fused multiply-adds, and ignoring the sign of zero.
    return _compile_with_cache(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: F, fused: bool = False) -> F:
    """Compile a helper that only kernels call. `fused` allows fused multiply-adds."""
    fastmath = {"contract"} if fused else False
    return cast(F, _compile(function, fastmath, forceinline=True, no_cpython_wrapper=True))


def expanded(function: F) -> F:
    """Make a helper whose body numba copies into each kernel that calls it, before compiling.

    An `inlined` helper is compiled by itself, and then again within each caller. This one is
    compiled only within the kernel, which is much quicker for a large helper that is called from
    one place. It follows that kernel's rules for floating point, so keep it out of a
    `summing_kernel`.
    """
    return cast(F, numba.njit(inline="always")(function))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation for kernels in LLVM's terms; numba calls this an intrinsic.

    `definition` takes a typing context and the *types* of the operation's arguments. It returns the
    operation's signature, and a function that emits its instructions.
    """
    return cast(Callable[..., Any], intrinsic(definition))


def variant(name: str, compiler: Callable[[Any], Any] = kernel) -> Callable[[F], F]:
    """Return a decorator that compiles a closure.

    The cache on disk tells closures apart only by `name`. So two closures of one function that
    capture different values must be given different names.
    """

    def decorate(function: F) -> F:
        function.__qualname__ = f"{function.__name__}_{name}"
        return cast(F, compiler(function))

    return decorate


def _compile_with_cache(function: F, fastmath: _FastMath) -> F:
    dispatcher = _compile(function, fastmath)
    attach_cache(dispatcher)
    if hasattr(dispatcher, "compile"):  # `_refuse_to_run` has no such method
        # LLVM's callbacks and finalisers swallow a KeyboardInterrupt, or crash on it.
        hold_back_ctrl_c = uninterrupted()
        dispatcher.compile = hold_back_ctrl_c(dispatcher.compile)
    return cast(F, dispatcher)


def _compile(function: Any, fastmath: _FastMath, **hints: bool) -> Any:
    """Return numba's dispatcher for a function, which compiles it when it is first called.

    `hints` are options of numba's that only save time. A later release may drop them, so any that
    the installed numba does not know are left out.
    """
    if numba.config.DISABLE_JIT:
        return _refuse_to_run
    hints["_nrt"] = False  # no allocation, and so no reference counts
    hints["no_cfunc_wrapper"] = True  # no entry point for C
    known_hints = {name: hint for name, hint in hints.items() if hasattr(CPUTargetOptions, name)}
    # With NumPy's error model, a division by zero gives inf or NaN instead of raising.
    decorator = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, **known_hints)
    return decorator(function)


def _refuse_to_run(*_: Any) -> None:
    raise MDPError("NUMBA_DISABLE_JIT is set, but mdp's solvers run only compiled; unset it")


class _CompileClock(event.Listener):  # type: ignore[misc]
    """Adds up the wall time during which any thread is compiling, or loading compiled code.

    numba calls `on_start` and `on_end` around each use of its compiler's lock. Those uses nest.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0
        self._started_at = 0.0
        self._lock = threading.Lock()

    @property
    def is_running(self) -> bool:
        return self._depth > 0

    def on_start(self, _: object) -> None:
        with self._lock:
            if self._depth == 0:
                self._started_at = time.perf_counter()
            self._depth += 1

    def on_end(self, _: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += time.perf_counter() - self._started_at


compile_clock = _CompileClock()
event.register("numba:compiler_lock", compile_clock)
