"""Labelled arrays in Zarr stores that plain xarray can open, and can write again."""

import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr

from twopass.errors import StorageError
from twopass.storage.chunks import COMPRESSOR, ZARR_FORMAT
from twopass.storage.faults import reading
from twopass.storage.location import Location
from twopass.storage.zarr_names import is_zarr_file

_LONGEST_PADDED_LABEL = 1000


@dataclass(frozen=True)
class MemoryGroup:
    """A Zarr group that is put together in memory, before its files are written to a store.

    Attributes:
        group: The `zarr.Group`, to which arrays and attributes may still be added.
        buffers: The dict in which Zarr keeps the group's files, by name.
    """

    group: Any
    buffers: dict[str, Any]

    def files(self) -> dict[str, bytes]:
        """Return the present content of each of the group's files, by name."""
        return {name: buffer.to_bytes() for name, buffer in self.buffers.items()}


def read_metadata(store: Location) -> dict[str, Any]:
    """Return the parsed metadata of a group and of the arrays directly in it, by file name."""
    folders = [name for name in store.names() if "." not in name]
    names = [f"{folder}/{file}" for folder in folders for file in (".zarray", ".zattrs")]
    with reading(store):
        files = store.read_files([".zgroup", ".zattrs", *names])
        if ".zgroup" not in files:
            raise StorageError(f"{store} is missing or damaged: it holds no Zarr group.")
        for folder in folders:
            if f"{folder}/.zarray" not in files:  # a subgroup, or a user's own folder
                files.pop(f"{folder}/.zattrs", None)
        return {name: json.loads(content) for name, content in files.items()}


def open_labelled(store: Location, *, chunks: Any, metadata: Mapping[str, Any]) -> xr.Dataset:
    """Open the arrays that `metadata` describes as a lazy dataset, which never invents a chunk.

    Args:
        store: The group's folder.
        chunks: As for `xarray.open_dataset`: None for no Dask, and `{}` for the store's chunks.
        metadata: The result of `read_metadata`, or a part of it.
    """
    # As one file, so that Zarr lists nothing and meets no file that a user saved in the store.
    files = {name: metadata[name] for name in metadata if "/" not in name}
    files[".zmetadata"] = _consolidated(metadata)
    return xr.open_dataset(
        store.strict_zarr_store({name: json.dumps(files[name]).encode() for name in files}),
        engine="zarr",
        cache=False,
        chunks=chunks,
        consolidated=True,
        zarr_format=ZARR_FORMAT,
    )


def in_memory(dataset: xr.Dataset) -> MemoryGroup:
    """Write a small dataset to a Zarr group in memory.

    The group gets a new attribute `twopass_id`, which tells it from every other version of a store.
    """
    text_labels = {
        name: _at_one_width(dataset[name].values)
        for name in dataset.indexes
        if _is_text(dataset[name].values)
    }
    dataset = dataset.assign_coords(text_labels).assign_attrs(twopass_id=uuid.uuid4().hex)
    buffers: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(buffers)
    dataset.to_zarr(
        store,
        mode="w",
        zarr_format=ZARR_FORMAT,
        consolidated=False,
        encoding={name: {"compressors": (COMPRESSOR,)} for name in dataset.variables},
        write_empty_chunks=True,
    )
    group = zarr.open_group(store, mode="r+", zarr_format=ZARR_FORMAT, use_consolidated=False)
    return MemoryGroup(group, buffers)


def write_labelled(dataset: xr.Dataset, location: Location) -> None:
    """Write a small dataset as a store, in place of any old one. A user's own files there stay."""
    files = in_memory(dataset).files()
    location.remove_files(name for name in location.files() if is_zarr_file(name))
    location.write_files(files)


def consolidate(store: Location) -> None:
    """Gather a group's metadata in one file, which plain xarray looks for first."""
    (store / ".zmetadata").write(json.dumps(_consolidated(read_metadata(store))))


def mark_as_group(location: Location) -> None:
    """Make a folder a Zarr group, and leave what it holds alone."""
    (location / ".zgroup").write(json.dumps({"zarr_format": ZARR_FORMAT}))


def create_array(
    group: Any, name: str, sizes: dict[str, int], chunks: dict[str, int], dtype: Any = np.float64
) -> Any:
    """Add an array that xarray can read to a Zarr group. `encode_chunk` makes its chunks.

    `sizes` and `chunks` give the lengths of the array and of a chunk, by dimension. A dimension
    that `chunks` leaves out is not divided.
    """
    return group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(chunks.get(dim, size) for dim, size in sizes.items()),
        dtype=dtype,
        fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
        compressors=COMPRESSOR,
        attributes={"_ARRAY_DIMENSIONS": list(sizes)},
        config={"write_empty_chunks": True},
    )


def _consolidated(metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_consolidated_format": 1, "metadata": metadata}


def _is_text(labels: np.ndarray) -> bool:
    """Tell whether these are text labels in a type that lets their widths vary."""
    return labels.dtype.kind in "OT" and all(isinstance(label, str) for label in labels)


def _at_one_width(labels: np.ndarray) -> np.ndarray:
    """Pad text labels to one width: xarray cannot write again what it read at varying widths."""
    if any(len(label) > _LONGEST_PADDED_LABEL or label.endswith("\0") for label in labels):
        return labels.astype(object)  # NumPy would pad all to the longest, and drop a last zero
    return np.array(labels.tolist(), dtype=str)
