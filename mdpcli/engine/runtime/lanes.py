"""Explicit vector (SIMD) operations for kernels, which are functions that numba compiles.

*Lanes* are 64 bytes of floats that are held in registers and operated on together: 8 doubles or 16
singles. LLVM vectorises only innermost loops, so it cannot keep a block of a matrix product in
registers by itself. With these operations we can. LLVM maps them to whatever the processor has.

Each operation is a `primitive`, which kernels call without its first argument. Its outer function
sees the types of the arguments, and the inner `emit` writes the instructions for their values.
The outer function returns `emit` with a signature, which is written `result_type(argument_types)`.
In LLVM, `ir.Constant(type, None)` is all zeros.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from mdpcli.engine.runtime.jit import primitive

LANE_BYTES = 64  # the size of a whole vector

# A vector may start at any entry of an array, so it is aligned only as a single float is.
_ALIGNMENT = 4  # bytes

# The options of LLVM's prefetch instruction.
_FOR_READING = 0
_KEEP_IN_EVERY_CACHE = 3
_DATA_CACHE = 1


class _Lanes(types.Type):  # type: ignore[misc]
    """numba's type for a vector of `count` floats of the type `scalar`."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        scalar_bytes = scalar.bitwidth // 8
        self.count = LANE_BYTES // scalar_bytes
        super().__init__(f"Lanes({scalar})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to represent `_Lanes` as an LLVM vector."""

    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        scalar = manager.lookup(lanes.scalar).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, lanes.count))


register_model(_Lanes)(_LanesModel)


def _entry_address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to `array[index]`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index])  # LLVM's "get element pointer"


def _vector_address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to the vector that starts at `array[index]`."""
    entry = _entry_address(context, builder, array_type, array, index)
    vector_type = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(entry, vector_type.as_pointer())


@primitive
def zeros_like(_typing_context: Any, array_type: Any) -> Any:
    """`zeros_like(array)` returns a vector of zeros in the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    lanes_type = _Lanes(array_type.dtype)
    return lanes_type(array_type), emit


@primitive
def load(_typing_context: Any, array_type: Any, index_type: Any) -> Any:
    """`load(array, index)` returns the vector that starts at `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index = arguments
        address = _vector_address(context, builder, array_type, array, index)
        return builder.load(address, align=_ALIGNMENT)

    lanes_type = _Lanes(array_type.dtype)
    return lanes_type(array_type, types.intp), emit


@primitive
def store(_typing_context: Any, array_type: Any, index_type: Any, lanes_type: Any) -> Any:
    """`store(array, index, lanes)` writes a vector into the array, from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, lanes = arguments
        address = _vector_address(context, builder, array_type, array, index)
        builder.store(lanes, address, align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.none(array_type, types.intp, lanes_type), emit


@primitive
def add_multiple(_typing_context: Any, total_type: Any, factor_type: Any, lanes_type: Any) -> Any:
    """`add_multiple(total, factor, lanes)` returns `total + factor * lanes`, for a float factor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, lanes = arguments
        # Put the factor in lane 0, and copy it from there to every lane.
        zeros = ir.Constant(lanes.type, None)
        in_first_lane = builder.insert_element(zeros, factor, cgutils.int32_t(0))
        source_lanes = ir.Constant(ir.VectorType(cgutils.int32_t, lanes_type.count), None)
        in_every_lane = builder.shuffle_vector(in_first_lane, in_first_lane, source_lanes)
        # `contract` lets LLVM fuse these two into one instruction.
        product = builder.fmul(in_every_lane, lanes, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return lanes_type(total_type, lanes_type.scalar, lanes_type), emit


@primitive
def prefetch(_typing_context: Any, array_type: Any, index_type: Any) -> Any:
    """`prefetch(array, index)` starts to bring an entry into the processor's cache.

    It never faults, even beyond the array's end.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index = arguments
        entry = _entry_address(context, builder, array_type, array, index)
        address = builder.bitcast(entry, cgutils.voidptr_t)
        int32 = cgutils.int32_t
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        options = [int32(_FOR_READING), int32(_KEEP_IN_EVERY_CACHE), int32(_DATA_CACHE)]
        builder.call(function, [address, *options])
        return context.get_dummy_value()

    return types.none(array_type, types.intp), emit
