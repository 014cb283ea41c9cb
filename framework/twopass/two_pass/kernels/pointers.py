"""numba's side of `memory`: vectors, matrices and workspaces as bare pointers."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing import templates
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from twopass.two_pass.kernels.memory import Indices, Matrix, Offsets, Vector

_INT64 = ir.IntType(64)


class _MatrixType(types.Type):
    pass


class _WorkspaceType(types.Type):
    def __init__(self, workspace: Any) -> None:
        super().__init__(f"{workspace.__module__}.{workspace.__name__}")
        self.layout = workspace.layout


VECTOR, MATRIX = types.CPointer(types.float64), _MatrixType("twopass.matrix")
OFFSETS, CELL = types.CPointer(types.int32), types.UniTuple(types.int64, 2)
_TYPES = {
    None: types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    Vector: VECTOR,
    Matrix: MATRIX,
    Indices: types.CPointer(types.int64),
    Offsets: OFFSETS,
}


@cache
def numba_type(annotation: Any) -> Any:
    return _TYPES[annotation] if annotation in _TYPES else _WorkspaceType(annotation)


def declare(function: Callable[..., Any], signature: Any, build: Callable[..., Any]) -> None:
    """Have `build` emit the code for a call of `function` with this signature."""
    fields = {"key": function, "cases": [signature]}
    template = type("Template", (templates.ConcreteTemplate,), fields)
    templates.infer_global(function, types.Function(template))
    lower_builtin(function, *signature.args)(build)


@register_model(_MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, matrix: Any) -> None:
        super().__init__(manager, matrix, [("first", VECTOR), ("stride", types.int64)])


@register_model(_WorkspaceType)
class _WorkspaceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, workspace: Any) -> None:
        super().__init__(manager, workspace, _INT64.as_pointer())


def _row(builder: Any, matrix: Any, row: Any) -> Any:
    first, stride = (builder.extract_value(matrix, field) for field in range(2))
    return builder.gep(first, [builder.mul(row, stride)], inbounds=True)


def address(builder: Any, array: Any, index: Any) -> Any:
    """The pointer to an entry of a vector, or with a pair of indices to one of a matrix."""
    if index.type != _INT64:
        array = _row(builder, array, builder.extract_value(index, 0))
        index = builder.extract_value(index, 1)
    return builder.gep(array, [index], inbounds=True)


def corner(matrix: Matrix, index: tuple[int, int]) -> Any:
    """`matrix[i:, j:]`."""


def as_matrix(vector: Vector, first: int, width: int) -> Any:
    """`vector[first:].reshape(-1, width)`."""


def _as_matrix(context: Any, builder: Any, _: Any, args: Any) -> Any:
    matrix = ir.Constant(context.get_value_type(MATRIX), None)
    matrix = builder.insert_value(matrix, address(builder, *args[:2]), 0)
    return builder.insert_value(matrix, args[2], 1)


def call_entry(entry: int, workspace: int) -> Any:
    """Run an entry of another unit, given its address and that of its workspace."""


def _call_entry(context: Any, builder: Any, _: Any, args: Any) -> Any:
    kind = ir.FunctionType(_INT64, [_INT64.as_pointer()])
    entry = builder.inttoptr(args[0], kind.as_pointer())
    return builder.call(entry, [builder.inttoptr(args[1], _INT64.as_pointer())])


def _set_entry(context: Any, builder: Any, _: Any, args: Any) -> Any:
    builder.store(args[2], address(builder, *args[:2]))
    return context.get_dummy_value()


declare(as_matrix, MATRIX(VECTOR, types.int64, types.int64), _as_matrix)
declare(call_entry, types.int64(types.int64, types.int64), _call_entry)
declare(operator.setitem, types.none(MATRIX, CELL, types.float64), _set_entry)
declare(operator.getitem, VECTOR(MATRIX, types.int64), lambda _, b, __, args: _row(b, *args))
declare(
    operator.getitem, types.float64(MATRIX, CELL), lambda _, b, __, args: b.load(address(b, *args))
)
declare(
    corner,
    MATRIX(MATRIX, CELL),
    lambda _, b, __, args: b.insert_value(args[0], address(b, *args), 0),
)


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = _WorkspaceType

    def generic_resolve(self, workspace: Any, name: str) -> Any:
        return numba_type(workspace.layout[name][1]) if name in workspace.layout else None


def _field(context: Any, builder: Any, workspace: Any, table: Any, name: str) -> tuple[Any, Any]:
    slot, annotation = workspace.layout[name]
    kind, place = numba_type(annotation), builder.gep(table, [_INT64(slot)], inbounds=True)
    return kind, builder.bitcast(place, context.get_value_type(kind).as_pointer())


@lower_getattr_generic(_WorkspaceType)
def _get_field(context: Any, builder: Any, workspace: Any, table: Any, name: str) -> Any:
    kind, place = _field(context, builder, workspace, table, name)
    value = builder.load(place)
    if not isinstance(kind, types.Number):  # no kernel moves an array, so loops need not reload it
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(_WorkspaceType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, place = _field(context, builder, signature.args[0], args[0], name)
    builder.store(context.cast(builder, args[1], signature.args[1], kind), place)
