"""Float arrays in Zarr's format 2, a chunk at a time.

A run reads and writes thousands of small chunks, each of them whole. Going through Zarr's
asynchronous arrays would cost several times as much as the files themselves.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twopass.storage import Location
from twopass.storage.datasets import COMPRESSOR, ZARR_FORMAT, encode_chunk


def write_metadata(
    array: Location, shape: Sequence[int], chunks: Sequence[int], attributes: Mapping[str, Any]
) -> None:
    """It touches no chunk: other workers may be writing theirs."""
    description = {
        "zarr_format": ZARR_FORMAT,
        "shape": list(shape),
        "chunks": list(chunks),
        "dtype": "<f8",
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
    content = encode_chunk(values.astype("<f8", copy=False), tuple(chunks))
    (array / ".".join(map(str, index))).write(content)


def read_chunk(array: Location, index: Sequence[int], chunks: Sequence[int]) -> np.ndarray:
    content = COMPRESSOR.decode((array / ".".join(map(str, index))).read())
    return np.frombuffer(content, dtype="<f8").reshape(chunks)
