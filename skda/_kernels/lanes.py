"""A SIMD register as a numba value, for loops whose sums must stay in registers.

The compiler's own vectoriser works along one loop, and so cannot hold a tile of a matrix product.
These are LLVM's generic vectors, which it splits to suit any processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANE_BYTES = 64


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = 8 * LANE_BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, checked: bool) -> Any:
    """Point at `array[i, j]`, or at the start of it if the array has a third axis."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    indices = [*arguments[1:3], context.get_constant(types.intp, 0)][: kind.ndim]
    return cgutils.get_item_pointer(
        context, builder, kind, array, indices, boundscheck=checked and context.enable_boundscheck
    )


def _lanes_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(_Lanes(signature.args[0].dtype))
    address = _address(context, builder, signature, arguments, checked=True)
    return builder.bitcast(address, vector.as_pointer())


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Return lanes of zeros, of the array's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(array.dtype)(array), generate


@intrinsic
def load(_: Any, array: Any, i: Any, j: Any) -> Any:
    """Return `array[i, j, :]`. The last axis must be contiguous and `LANE_BYTES` long."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_lanes_address(context, builder, signature, arguments), align=4)

    return _Lanes(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def add_into(_: Any, array: Any, i: Any, j: Any, lanes: Any) -> Any:
    """Do `array[i, j, :] += lanes`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _lanes_address(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(address, align=4), arguments[3]), address, align=4)

    return types.void(array, types.intp, types.intp, lanes), generate


@intrinsic
def multiply_add(_: Any, factor: Any, lanes: Any, total: Any) -> Any:
    """Return `factor * lanes + total`, for a scalar factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar, vector, addend = arguments
        first = builder.insert_element(vector, scalar, ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None)
        spread = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(spread, vector, flags=["contract"])
        return builder.fadd(product, addend, flags=["contract"])

    return lanes(lanes.dtype, lanes, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, i: Any, j: Any) -> Any:
    """Ask for `array[i, j]` to be brought into cache. It is a hint, and never faults."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, checked=False)
        pointer, word = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        read, keep, data = word(0), word(2), word(1)
        builder.call(hint, [builder.bitcast(address, pointer), read, keep, data])

    return types.void(array, types.intp, types.intp), generate
