"""Eight doubles as one value. LLVM maps them to whatever registers the processor has.

The solver's matrices have some thirty columns. At that size BLAS spends its time on calls, and
automatically vectorised loops spend theirs in scalar remainders.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="twopass.vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    indices = [args[1]]
    if isinstance(index_type, types.BaseTuple):
        indices = cgutils.unpack_tuple(builder, args[1])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index]` and the seven entries after it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _vector(array, index), build


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _vector), build


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """One number in every lane."""
    return _vector(types.float64), lambda context, builder, _, args: _broadcast(builder, args[0])


@intrinsic
def times(typing_context: Any, a: Any, b: Any) -> Any:
    return _vector(_vector, _vector), lambda context, builder, _, args: builder.fmul(*args)


@intrinsic
def minus_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """`total - a * b`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[1], args[2], flags=["contract"])
        return builder.fsub(args[0], product, flags=["contract"])

    return _vector(_vector, _vector, _vector), build


@intrinsic
def lane_sum(typing_context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for step in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INT32, LANES), [i ^ step for i in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, order))
        return builder.extract_element(total, _INT32(0))

    return types.float64(_vector), build


@intrinsic
def zero_before(typing_context: Any, value: Any, lane: Any) -> Any:
    """Zeros in the lanes before `lane`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(64), LANES), list(range(LANES)))
        kept = builder.icmp_signed(">=", lanes, _broadcast(builder, args[1]))
        return builder.select(kept, args[0], ir.Constant(_VECTOR, None))

    return _vector(_vector, types.int64), build
