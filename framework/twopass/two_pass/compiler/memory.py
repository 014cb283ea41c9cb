"""How Python and the kernels share memory: as a table of named numbers and pointers."""

import inspect
import math
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

# Inside a kernel these are bare pointers: no length, no bounds and no negative indices.
Vector = Annotated[np.ndarray, np.float64, 1]
Matrix = Annotated[np.ndarray, np.float64, 2]
Indices = Annotated[np.ndarray, np.int64, 1]
Offsets = Annotated[np.ndarray, np.int32, 1]


_CACHE_LINE = 64  # bytes, which is eight doubles


def aligned_zeros(*shape: int) -> np.ndarray:
    """Allocate zeros that start on a cache line, so that no vector of eight straddles two."""
    size = math.prod(int(length) for length in shape)
    raw = np.zeros(size + 8)
    offset = (-raw.ctypes.data % _CACHE_LINE) // raw.itemsize
    return raw[offset : offset + size].reshape(shape)


def padded(size: int) -> int:
    """Round up to whole vectors of eight."""
    return (size + 7) & ~7


def staggered(size: int) -> int:
    """Round a row's length up to an odd number of cache lines.

    Rows of an even number would compete for the same few places in the processor's cache.
    """
    return padded(size) | 8


class Field(NamedTuple):
    """The place of a field in a workspace's table, and its type."""

    slot: int
    annotation: Any


class Workspace:
    """A table of named fields, which a kernel receives as one pointer.

    A subclass annotates each field as an `int`, a `float`, one of the arrays above or another
    workspace. Both sides read and write the numbers; only Python replaces an array. Each field
    takes one slot of eight bytes, and a matrix a second one for the length of its rows.
    """

    layout: ClassVar[dict[str, Field]]
    address: int

    def __init_subclass__(cls) -> None:
        cls.layout = {}
        slot = 0
        for name, kind in inspect.get_annotations(cls).items():
            cls.layout[name] = Field(slot, kind)
            slot += 2 if kind == Matrix else 1

    def __init__(self, **fields: Any) -> None:
        slots = np.zeros(2 * len(self.layout), dtype=np.int64)
        views = {int: slots.data, float: slots.view(np.float64).data}
        vars(self).update(address=slots.ctypes.data, _views=views)
        for name, value in fields.items():
            setattr(self, name, value)

    def allocate_rest(self, side: int) -> None:
        """Give each array that is not yet set `side` zeros, or that many rows of them."""
        for name, (_, kind) in self.layout.items():
            if name not in vars(self) and kind in (Vector, Matrix, Indices):
                dtype, ndim = kind.__metadata__
                setattr(self, name, aligned_zeros(*[side] * ndim).view(dtype))

    def __getattr__(self, name: str) -> Any:
        field = self.layout.get(name)
        if field is None or field.annotation not in (int, float):
            raise AttributeError(name)
        return self._views[field.annotation][field.slot]

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self.layout[name]
        if kind is int or kind is float:
            self._views[kind][slot] = kind(value)
            return
        if isinstance(value, Workspace):
            self._views[int][slot] = value.address
        else:
            if (value.dtype, value.ndim) != kind.__metadata__ or not value.flags.c_contiguous:
                raise TypeError(f"{name} must be in C order, with {kind.__metadata__}.")
            self._views[int][slot] = value.ctypes.data
            if value.ndim == 2:
                self._views[int][slot + 1] = value.shape[1]
        vars(self)[name] = value  # keeps the memory alive
