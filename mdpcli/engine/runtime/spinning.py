"""Waiting for another thread without the GIL, and without going to sleep."""

from typing import Any

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, primitive


@primitive
def _read_afresh(_: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return counter.dtype(counter), emit


@kernel
def await_change(counter: Array, seen: int, patience: int, linger: int) -> None:
    """Return `linger` turns after `counter[0]` stops being `seen`, or after `patience` turns."""
    for _ in range(patience):
        if _read_afresh(counter) != seen:
            for _ in range(linger):
                _read_afresh(counter)
            return
