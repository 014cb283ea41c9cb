"""The bytes of a chunk's file, which are the same in panel stores and in run folders.

Chunks are always read and written whole, and without Zarr's asynchronous arrays, which would cost
several times as much as the files themselves.
"""

from collections.abc import Sequence

import numpy as np
from numcodecs import Zstd
from numpy.typing import DTypeLike

# Zarr's format 2 stores text labels and consolidated metadata without warnings, in every release.
ZARR_FORMAT = 2
COMPRESSOR = Zstd(level=1, checksum=True)


def encode_chunk(values: np.ndarray, shape: Sequence[int]) -> bytes:
    """Return the content of the file of a chunk with this shape.

    At the array's edge `values` may be smaller than the chunk. Zarr stores every chunk at its full
    size, so the rest is filled with NaN, or with zero in a type that has no NaN.
    """
    if values.shape != tuple(shape):
        fill_value = np.nan if values.dtype.kind == "f" else 0
        padded = np.full(shape, fill_value, values.dtype)
        padded[tuple(slice(size) for size in values.shape)] = values
        values = padded
    return bytes(COMPRESSOR.encode(np.ascontiguousarray(values)))


def decode_chunk(content: bytes, shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Return the values in a chunk's file, with any padding. A damaged file raises."""
    return np.frombuffer(COMPRESSOR.decode(content), dtype=dtype).reshape(shape)
