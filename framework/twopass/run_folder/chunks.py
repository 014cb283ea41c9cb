"""A run folder's Zarr arrays, which all hold doubles and are read and written a chunk at a time.

In each function `array` is the array's folder, `chunks` is the shape of one chunk, and `index` is
a chunk's position along each dimension.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twopass.storage import Location
from twopass.storage.chunks import COMPRESSOR, ZARR_FORMAT, decode_chunk, encode_chunk
from twopass.storage.zarr_names import chunk_name

_DTYPE = "<f8"


def write_metadata(
    array: Location, shape: Sequence[int], chunks: Sequence[int], attributes: Mapping[str, Any]
) -> None:
    """Write the files that describe an array.

    Unlike Zarr's own `create_array`, this touches no chunk, since other workers may be writing
    theirs.
    """
    description = {
        "zarr_format": ZARR_FORMAT,
        "shape": list(shape),
        "chunks": list(chunks),
        "dtype": _DTYPE,
        "fill_value": "NaN",
        "order": "C",
        "filters": None,
        "compressor": COMPRESSOR.get_config(),
    }
    (array / ".zattrs").write(json.dumps(attributes))
    (array / ".zarray").write(json.dumps(description))


def write_chunk(
    array: Location, index: Sequence[int], values: np.ndarray, chunks: Sequence[int]
) -> None:
    """Write one chunk. At the array's edge, `values` may be smaller than `chunks`."""
    content = encode_chunk(values.astype(_DTYPE, copy=False), chunks)
    (array / chunk_name(index)).write(content)


def read_chunk(array: Location, index: Sequence[int], chunks: Sequence[int]) -> np.ndarray:
    """Read one chunk at its full shape, with NaN beyond the array's edge."""
    return decode_chunk((array / chunk_name(index)).read(), chunks, _DTYPE)
