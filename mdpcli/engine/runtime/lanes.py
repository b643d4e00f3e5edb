"""A 64-byte vector of floats for kernels.

LLVM vectorises only innermost loops, so it cannot keep a block of a matrix product in registers.
With these operations we can. LLVM maps them to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from mdpcli.engine.runtime.jit import primitive

LANE_BYTES = 64


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        self.count = 8 * LANE_BYTES // scalar.bitwidth
        super().__init__(f"Lanes({scalar})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        scalar = manager.lookup(lanes.scalar).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, lanes.count))


register_model(_Lanes)(_LanesModel)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@primitive
def zeros_like(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(array.dtype)(array), emit


@primitive
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _Lanes(array.dtype)(array, types.intp), emit


@primitive
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), emit


@primitive
def add_multiple(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """`total + factor * lanes`, for a scalar `factor`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addend, scalar, vector = arguments
        first = builder.insert_element(ir.Constant(vector.type, None), scalar, cgutils.int32_t(0))
        everywhere = ir.Constant(ir.VectorType(cgutils.int32_t, lanes.count), None)
        repeated = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(repeated, vector, flags=["contract"])
        return builder.fadd(addend, product, flags=["contract"])

    return lanes(total, lanes.scalar, lanes), emit


@primitive
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing an entry into cache. It never faults, even beyond the array's end."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
        return context.get_dummy_value()

    return types.none(array, types.intp), emit
