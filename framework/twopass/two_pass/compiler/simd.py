"""Eight doubles as one value. LLVM maps them to whatever registers the processor has.

The solver's matrices have some thirty columns. At that size BLAS spends its time on calls, and
automatically vectorised loops spend theirs in scalar remainders. Each function here emits the
instructions that a kernel's call of it stands for; the kernel leaves out the builder.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from twopass.two_pass.compiler.numba_internals import declare
from twopass.two_pass.compiler.pointers import CELL, MATRIX, OFFSETS, VECTOR, address

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("twopass.lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _instruction(*signatures: Any) -> Callable[[Any], Any]:
    """Let kernels call the decorated function, with any of these signatures."""

    def register(emit: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            value = emit(builder, *args)
            return context.get_dummy_value() if value is None else value

        for signature in signatures:
            declare(emit, signature, build)
        return emit

    return register


def _address(builder: Any, array: Any, index: Any) -> Any:
    return builder.bitcast(address(builder, array, index), _DOUBLES.as_pointer())


@_instruction(_lanes(VECTOR, types.int64), _lanes(MATRIX, CELL))
def load(builder: Any, array: Any, index: Any) -> Any:
    """Read `array[index]` and the seven entries after it."""
    return builder.load(_address(builder, array, index), align=8)


@_instruction(types.none(VECTOR, types.int64, _lanes), types.none(MATRIX, CELL, _lanes))
def store(builder: Any, array: Any, index: Any, value: Any) -> None:
    """Write `array[index]` and the seven entries after it."""
    builder.store(value, _address(builder, array, index), align=8)


@_instruction(_lanes(VECTOR, OFFSETS, types.int64))
def gather(builder: Any, values: Any, offsets: Any, first: Any) -> Any:
    """Read `values[offsets[first : first + 8]]`."""
    result = ir.Constant(_DOUBLES, None)
    for lane in range(LANES):
        offset = builder.load(address(builder, offsets, builder.add(first, first.type(lane))))
        value = builder.load(address(builder, values, builder.sext(offset, first.type)))
        result = builder.insert_element(result, value, _INT32(lane))
    return result


@_instruction(_lanes(types.float64))
def splat(builder: Any, value: Any) -> Any:
    """Put one number in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


@_instruction(_lanes(_lanes, _lanes))
def times(builder: Any, a: Any, b: Any) -> Any:
    """Multiply lane by lane."""
    return builder.fmul(a, b)


@_instruction(_lanes(_lanes, _lanes, _lanes))
def minus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """Compute `total - a * b`, lane by lane."""
    return builder.fsub(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@_instruction(_lanes(_lanes))
def square_root(builder: Any, value: Any) -> Any:
    """Take the square root of each lane."""
    name = f"llvm.sqrt.v{LANES}f64"
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, [value])


@_instruction(types.float64(_lanes))
def lane_sum(builder: Any, total: Any) -> Any:
    """Add the eight lanes up to one number."""
    for step in (4, 2, 1):
        order = ir.Constant(ir.VectorType(_INT32, LANES), [i ^ step for i in range(LANES)])
        total = builder.fadd(total, builder.shuffle_vector(total, total, order))
    return builder.extract_element(total, _INT32(0))


@_instruction(_lanes(_lanes, types.int64))
def zero_before(builder: Any, value: Any, lane: Any) -> Any:
    """Set the lanes before `lane` to zero."""
    lanes = ir.Constant(ir.VectorType(lane.type, LANES), list(range(LANES)))
    kept = builder.icmp_signed(">=", lanes, splat(builder, lane))
    return builder.select(kept, value, ir.Constant(_DOUBLES, None))
