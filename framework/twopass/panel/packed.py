"""A block's characteristics without its empty cells, which on a real panel are most."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from twopass.errors import StorageError
from twopass.storage import Location
from twopass.storage.zarr_names import chunk_name

SMALL_BYTES = 2**25  # a dense array up to this size is not worth packing
_BYTES_AT_ONCE = 2**20  # of a chunk that is being unpacked; they stay in the processor's cache


@dataclass(frozen=True)
class PackedCharacteristics:
    """The characteristics of T months and n assets.

    Attributes:
        values: (m, q), with a row for each cell that has some value. Empty cells share one row of
            NaN, unless the block is small.
        index: (T, n), each cell's row in `values`.
    """

    values: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, dense: np.ndarray) -> "PackedCharacteristics":
        """From a (T, n, q) array, whose memory a small block shares."""
        n_months, n_assets, width = dense.shape
        if dense.nbytes > SMALL_BYTES:
            return _packed(dense[month : month + 1] for month in range(n_months))
        index = np.arange(n_months * n_assets, dtype=np.int32).reshape(n_months, n_assets)
        return cls(np.ascontiguousarray(dense).reshape(index.size, width), index)

    def column(self, position: int) -> np.ndarray:
        """One characteristic, as a (T, n) array."""
        return np.asarray(self.values[:, position][self.index])


class ChunkReader:
    """Reads the characteristics of a store that twopass wrote, and never holds them dense."""

    def __init__(self, array: Location, shape: list[int], assets_in_chunk: int) -> None:
        self._array = array
        self._n_months, _, self._width = shape
        self._assets_in_chunk = assets_in_chunk

    @classmethod
    def of(cls, store: Location) -> "ChunkReader | None":
        """The store's reader; None if its chunks are small, or if another tool has recoded them."""
        array = store / "characteristics"
        if (content := (array / ".zarray").read_if_present()) is None:
            return None
        meta = json.loads(content)
        shape, chunks = meta["shape"], meta["chunks"]
        attributes = json.loads((array / ".zattrs").read())
        is_ours = (
            (meta["dtype"], meta["order"], meta["fill_value"]) == ("<f8", "C", "NaN")
            and (meta["compressor"] or {}).get("id") == "zstd"
            and not meta["filters"]
            and attributes.get("_ARRAY_DIMENSIONS") == ["time", "asset", "characteristic"]
            and not attributes.keys() & {"scale_factor", "add_offset", "missing_value"}
            and (chunks[0], chunks[2]) == (shape[0], shape[2])
        )
        is_large = 8 * np.prod(chunks) > SMALL_BYTES
        return cls(array, shape, chunks[1]) if is_ours and is_large else None

    def read(self, assets: slice) -> PackedCharacteristics:
        """The characteristics of these assets."""
        size = self._assets_in_chunk
        parts = []
        for number in range(assets.start // size, (assets.stop - 1) // size + 1):
            inside = slice(max(assets.start - number * size, 0), assets.stop - number * size)
            parts.append(_packed(months[:, inside] for months in self._months_of(number)))
        return parts[0] if len(parts) == 1 else _side_by_side(parts)

    def _months_of(self, number: int) -> Iterator[np.ndarray]:
        """One chunk, a few months at a time, in a buffer that the next months overwrite."""
        file = self._array / chunk_name([0, number, 0])
        stream = pa.CompressedInputStream(pa.BufferReader(file.read()), "zstd")
        month = (self._assets_in_chunk, self._width)
        buffer = np.empty((max(1, _BYTES_AT_ONCE // (8 * month[0] * month[1])), *month))
        try:
            for start in range(0, self._n_months, len(buffer)):
                months = buffer[: self._n_months - start]
                if stream.readinto(months.data.cast("B")) != months.nbytes:
                    raise OSError("it ends early")
                yield months
            if stream.read(1):  # reaching the end also checks the checksum
                raise OSError("it is too long")
        except OSError as error:
            raise StorageError(f"{file} is damaged: {error}. Write or copy it again.") from None


def _packed(slabs: Iterable[np.ndarray]) -> PackedCharacteristics:
    """The cells of consecutive (months, n, q) slabs that have some value."""
    values = []
    masks = []
    for slab in slabs:
        masks.append(~np.isnan(np.fmax.reduce(slab, axis=2)))  # fmax passes over NaN
        values.append(slab[masks[-1]])
    present = np.concatenate(masks)
    n_present = np.count_nonzero(present)
    index = np.full(present.shape, n_present, dtype=np.int32)
    index[present] = np.arange(n_present)
    empty = np.full((1, values[0].shape[1]), np.nan)
    return PackedCharacteristics(np.concatenate([*values, empty]), index)


def _side_by_side(parts: list[PackedCharacteristics]) -> PackedCharacteristics:
    offsets = np.cumsum([0, *(len(part.values) for part in parts[:-1])], dtype=np.int32)
    index = np.hstack([part.index + offset for part, offset in zip(parts, offsets, strict=True)])
    return PackedCharacteristics(np.concatenate([part.values for part in parts]), index)
