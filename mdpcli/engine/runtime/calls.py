"""Calling one kernel from another by its address in memory.

A *kernel* is a function that numba compiles. An ordinary call makes numba optimise and compile the
callee all over again, inside the caller. For large kernels that adds seconds to the first run.
Instead, Python finds the compiled callee with `address_of`, and passes that integer to the caller,
which jumps to it with `call_at`.
"""

from typing import Any

from numba import typeof, types
from numba.core import cgutils

from mdpcli.engine.runtime.jit import primitive


def address_of(kernel: Any, *arguments: Any) -> int:
    """Compile a kernel for the types of these arguments, and return its address.

    The kernel must return nothing.
    """
    argument_types = tuple(typeof(argument) for argument in arguments)
    kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    symbol = compiled.fndesc.llvm_func_name
    address = int(compiled.library.get_pointer_to_function(symbol))
    if not address:
        raise LookupError(f"numba has no address for {kernel}")
    return address


@primitive
def call_at(_typing_context: Any, address: Any, arguments: Any) -> Any:
    """Within a kernel, `call_at(address, arguments)` calls another with a tuple of arguments.

    The arguments must have the same types as those given to `address_of`, and nothing checks that.
    As a `primitive`, this function sees only types. The inner `emit` writes the instructions.
    """
    # numba gives a constant such as 3 a type of its own. `unliteral` makes that a plain integer.
    argument_types = tuple(types.unliteral(argument_type) for argument_type in arguments)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address_value, tuple_value = values
        function_type = context.call_conv.get_function_type(types.none, argument_types)
        callee = builder.inttoptr(address_value, function_type.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, tuple_value)
        context.call_conv.call_function(builder, callee, types.none, argument_types, unpacked)
        return context.get_dummy_value()  # numba's way to return None

    signature = types.none(address, types.Tuple(argument_types))
    return signature, emit
