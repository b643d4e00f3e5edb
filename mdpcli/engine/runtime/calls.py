"""Calling one kernel from another by its address.

An ordinary call makes numba optimise and compile the callee all over again, inside the caller.
For large kernels that adds seconds to the first run.
"""

from typing import Any

from numba import typeof, types
from numba.core import cgutils

from mdpcli.engine.runtime.jit import primitive


def address_of(kernel: Any, *arguments: Any) -> int:
    """Of a kernel that returns nothing, compiled for the types of these arguments."""
    kinds = tuple(typeof(argument) for argument in arguments)
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    address = int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    if not address:
        raise LookupError(f"numba has no address for {kernel}")
    return address


@primitive
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Nothing checks that the tuple of arguments has the types that `address_of` was shown."""
    kinds = tuple(types.unliteral(kind) for kind in arguments)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = context.call_conv.get_function_type(types.none, kinds)
        callee = builder.inttoptr(values[0], function.as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        context.call_conv.call_function(builder, callee, types.none, kinds, given)
        return context.get_dummy_value()

    return types.none(address, types.Tuple(kinds)), emit
