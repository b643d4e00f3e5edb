"""Waiting for another thread by spinning: looping without the GIL, and without going to sleep."""

from typing import Any

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, primitive


@primitive
def _read_atomically(_typing_context: Any, counter_type: Any) -> Any:
    """`_read_atomically(counter)` returns `counter[0]`, for an array of 8-byte integers.

    The compiler would move a plain read out of a loop, and so never see another thread's write.
    As a `primitive`, this function sees only the argument's type. `emit` writes the instructions.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (counter,) = arguments
        data = context.make_array(counter_type)(context, builder, counter).data
        return builder.load_atomic(data, ordering="acquire", align=8)

    return counter_type.dtype(counter_type), emit


@kernel
def await_change(counter: Array, seen: int, max_turns: int, turns_after: int) -> None:
    """Spin until `counter[0]` differs from `seen`, and then for `turns_after` more turns.

    If it has not changed after `max_turns` turns of the loop, give up and return.
    """
    for _ in range(max_turns):
        if _read_atomically(counter) != seen:
            for _ in range(turns_after):
                _read_atomically(counter)  # the compiler would delete an empty loop
            return
