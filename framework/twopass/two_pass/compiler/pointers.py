"""The types of `memory` as kernels see them: vectors, matrices and workspaces as pointers."""

import operator
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from twopass.two_pass.compiler.memory import Indices, Matrix, Offsets, Vector
from twopass.two_pass.compiler.numba_internals import declare, declare_attributes

_INT64 = ir.IntType(64)


class _MatrixType(types.Type):
    """A matrix: the pointer to its first entry, and the length of its rows."""


class _WorkspaceType(types.Type):
    """A workspace: the pointer to its table of slots."""

    def __init__(self, workspace: Any) -> None:
        super().__init__(f"{workspace.__module__}.{workspace.__name__}")
        self.layout = workspace.layout


VECTOR = types.CPointer(types.float64)
MATRIX = _MatrixType("twopass.matrix")
OFFSETS = types.CPointer(types.int32)
CELL = types.UniTuple(types.int64, 2)  # the row and the column of a matrix's entry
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
    """Return the type that numba gives to an argument or a field with this annotation."""
    return _TYPES[annotation] if annotation in _TYPES else _WorkspaceType(annotation)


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
    """Emit the pointer to an entry of a vector or, given a pair of indices, of a matrix."""
    if index.type != _INT64:
        array = _row(builder, array, builder.extract_value(index, 0))
        index = builder.extract_value(index, 1)
    return builder.gep(array, [index], inbounds=True)


def corner(matrix: Matrix, index: tuple[int, int]) -> Any:
    """In a kernel, this is the view `matrix[i:, j:]` for the index `(i, j)`."""


def as_matrix(vector: Vector, first: int, width: int) -> Any:
    """In a kernel, this is the view `vector[first:].reshape(-1, width)`."""


def _as_matrix(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, first, width = arguments
    matrix = ir.Constant(context.get_value_type(MATRIX), None)
    matrix = builder.insert_value(matrix, address(builder, vector, first), 0)
    return builder.insert_value(matrix, width, 1)


def _corner(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, cell = arguments
    return builder.insert_value(matrix, address(builder, matrix, cell), 0)


def call_entry(entry: int, workspace: int) -> Any:
    """In a kernel, this runs another module's entry, given its address and its workspace's."""


def _call_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    entry_address, workspace_address = arguments
    function_type = ir.FunctionType(_INT64, [_INT64.as_pointer()])
    entry = builder.inttoptr(entry_address, function_type.as_pointer())
    return builder.call(entry, [builder.inttoptr(workspace_address, _INT64.as_pointer())])


def _get_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, row = arguments
    return _row(builder, matrix, row)


def _get_cell(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, cell = arguments
    return builder.load(address(builder, matrix, cell))


def _set_cell(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, cell, value = arguments
    builder.store(value, address(builder, matrix, cell))
    return context.get_dummy_value()


def _type_of_field(workspace: Any, name: str) -> Any:
    if name not in workspace.layout:
        return None
    return numba_type(workspace.layout[name].annotation)


declare(as_matrix, MATRIX(VECTOR, types.int64, types.int64), _as_matrix)
declare(corner, MATRIX(MATRIX, CELL), _corner)
declare(call_entry, types.int64(types.int64, types.int64), _call_entry)
declare(operator.getitem, VECTOR(MATRIX, types.int64), _get_row)
declare(operator.getitem, types.float64(MATRIX, CELL), _get_cell)
declare(operator.setitem, types.none(MATRIX, CELL, types.float64), _set_cell)
declare_attributes(_WorkspaceType, _type_of_field)


def _field_address(context: Any, builder: Any, workspace: Any, table: Any, name: str) -> Any:
    slot = builder.gep(table, [_INT64(workspace.layout[name].slot)], inbounds=True)
    value_type = context.get_value_type(_type_of_field(workspace, name))
    return builder.bitcast(slot, value_type.as_pointer())


@lower_getattr_generic(_WorkspaceType)
def _get_field(context: Any, builder: Any, workspace: Any, table: Any, name: str) -> Any:
    value = builder.load(_field_address(context, builder, workspace, table, name))
    if not isinstance(_type_of_field(workspace, name), types.Number):
        # No kernel moves an array, so loops need not load its address again.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(_WorkspaceType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    workspace, given_type = signature.args
    table, value = arguments
    place = _field_address(context, builder, workspace, table, name)
    builder.store(context.cast(builder, value, given_type, _type_of_field(workspace, name)), place)
