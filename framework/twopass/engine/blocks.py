"""How a block of assets reaches the task that needs it."""

import os
import uuid
import warnings
import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from twopass.compute.memory import ANY_MACHINE_HAS, ProcessCache
from twopass.compute.runner import Handle, Runner
from twopass.contract.data import Variables
from twopass.engine.sample import Sample
from twopass.errors import StorageError
from twopass.panel.packed import SMALL_BYTES, ChunkReader, PackedCharacteristics
from twopass.panel.schema import ASSET_VARIABLES, complete_months, conform, labels_of
from twopass.panel.store import (
    CHUNK_SIZE,
    asset_slices,
    locate_panel,
    open_dataset,
    open_without_dask,
)
from twopass.storage import Location, PathLike, reading

PanelLike = xr.Dataset | PathLike

_MOST_DENSE_BYTES = 160_000_000  # of one block, unless the user chose its size
_NO_VARIABLES = Variables((), (), ())


@dataclass(frozen=True)
class StoredBlock:
    """A store's path and a slice: the task reads the block itself."""

    store: Location
    assets: slice
    checksum: int | None = None  # known once the panel has been checked

    @property
    def key(self) -> Hashable:
        return self.store, self.assets.start, self.assets.stop, self.checksum


@dataclass(frozen=True, eq=False)
class GivenBlock:
    """A block of a dataset that the user passed. `key` tells it from every other."""

    data: xr.Dataset
    key: Hashable


BlockSource = StoredBlock | GivenBlock


@dataclass(frozen=True)
class _OpenStore:
    """A store, opened once: reading every asset's label costs more than reading a block."""

    data: xr.Dataset
    reader: ChunkReader | None


_samples: ProcessCache[Sample] = ProcessCache(most_bytes=3 * 2**28)
_stores: ProcessCache[_OpenStore] = ProcessCache(most_bytes=1)


def sample_of(
    block: BlockSource, variables: Variables = _NO_VARIABLES, *, keep: bool = True
) -> Sample:
    """The block under a model. This process keeps it for the next pass, if there is room."""
    if (kept := _samples.get(block.key)) is not None:
        sample = kept.under(variables)
    elif isinstance(block, StoredBlock):
        sample = _read(block, variables)
    else:
        with reading("The panel"):
            sample = _sample(block.data.compute(scheduler="synchronous"), variables)
    if keep and sample is not kept:
        _samples.offer(block.key, sample, sample.n_bytes)
    return sample


def characteristic_of(sample: Sample, name: str) -> np.ndarray:
    """Any of the panel's characteristics for a block's assets, as (month, asset)."""
    assert sample.packed is not None
    return sample.packed.column(labels_of(sample.data, "characteristic").index(name))


def checksum(sample: Sample) -> int:
    """A number that changes with the block's values."""
    arrays = [sample.data[name].values for name in sorted(map(str, sample.data.data_vars))]
    if sample.packed is not None:
        arrays += [sample.packed.index, sample.packed.values]
    total = 0
    for values in arrays:
        total = zlib.crc32(np.ascontiguousarray(values).data, total)
    return total


def _read(block: StoredBlock, variables: Variables) -> Sample:
    with reading(block.store):
        if (store := _stores.get(block.store)) is None:
            store = _OpenStore(open_dataset(block.store, chunks=None), ChunkReader.of(block.store))
            _stores.offer(block.store, store, 0)
        data = conform(store.data.isel(asset=block.assets))
        if store.reader is None:
            sample = _sample(data.compute(), variables)
        else:
            rest = data.drop_vars("characteristics").compute()
            sample = _sample(rest, variables, store.reader.read(block.assets))
    if block.checksum not in (None, checksum(sample)):
        raise StorageError(f"{block.store} changed during the run. Run the campaign again.")
    return sample


def _sample(
    data: xr.Dataset, variables: Variables, packed: PackedCharacteristics | None = None
) -> Sample:
    if "characteristics" in data:
        packed = PackedCharacteristics.of(data["characteristics"].values)
        data = data.drop_vars("characteristics")
    return Sample(_with_category_names(data, data), variables, packed)


def _with_category_names(data: xr.Dataset, panel: xr.Dataset) -> xr.Dataset:
    """The data with no attribute but the labels of the panel's categories."""
    labels = panel["category"].attrs["labels"] if "category" in panel else ()
    data = data.copy(deep=False)  # drop_attrs would copy the values too
    data.attrs = {"category_names": list(labels)}
    return data


class BlockedPanel:
    """A panel, cut into blocks. A store's path is used only if the caller gave that path."""

    def __init__(self, panel: PanelLike, chunk_size: int | None = None) -> None:
        if isinstance(panel, str | os.PathLike):
            self.store: Location | None = locate_panel(panel)
            self.panel, stored_size = open_without_dask(self.store)
        else:
            self.store = None
            self.panel = conform(panel)
            stored_size = CHUNK_SIZE
        self._size_is_chosen = chunk_size is not None
        size = stored_size if chunk_size is None else chunk_size
        self.slices = asset_slices(self.panel.sizes["asset"], size)
        self.checksums: list[int] = []
        self._token = uuid.uuid4().hex
        self._sent: dict[int, Handle] = {}
        self._given: dict[int, GivenBlock] = {}

    def __len__(self) -> int:
        return len(self.slices)

    @property
    def chunk_size(self) -> int:
        return int(self.slices[0].stop)

    @cached_property
    def n_complete(self) -> int:
        """The number of months but for a last one that awaits its forecast."""
        return complete_months(self.panel)

    @cached_property
    def common(self) -> xr.Dataset:
        """The series that all assets share."""
        common = self.panel.drop_vars([*ASSET_VARIABLES, "asset"], errors="ignore")
        return _with_category_names(common, self.panel)

    def size_blocks_for(self, runner: Runner) -> None:
        """Halve the blocks until a dense one is small beside a worker's memory. Call this first."""
        sizes = self.panel.sizes
        asset_bytes = 8 * sizes["time"] * sizes.get("characteristic", 1)
        size = self.chunk_size
        if self._size_is_chosen or size * asset_bytes <= SMALL_BYTES:
            return
        most_bytes = min(_MOST_DENSE_BYTES, max(runner.memory_limit(), ANY_MACHINE_HAS) // 8)
        while size > 1 and size * asset_bytes > most_bytes:
            size = (size + 1) // 2
        self.slices = asset_slices(sizes["asset"], size)

    def argument(self, index: int, runner: Runner) -> Handle:
        """What a task passes to `sample_of`."""
        if self.store is not None:
            block = StoredBlock(self.store, self.slices[index])
            return replace(block, checksum=self.checksums[index]) if self.checksums else block
        if index in self._sent and runner.client is not None:
            return self._sent[index]
        if index not in self._given:
            data = self.panel.isel(asset=self.slices[index])
            data.attrs = {}
            self._given[index] = GivenBlock(data, (self._token, index))
        given = self._given[index]
        if runner.client is None:
            return given
        future = _send(given, runner.client)
        # Lazy blocks are read again for each use, so that the cluster never holds them all.
        if not any(variable.chunks for variable in given.data.data_vars.values()):
            self._sent[index] = future
        return future


def _send(block: GivenBlock, client: Any) -> Handle:
    """Send a block to the cluster as a task, which the scheduler can repeat if a worker dies."""
    import dask

    # As bare arrays, which Dask computes; it would pass a Dataset's lazy parts on as they are.
    arrays = {name: block.data[name].data for name in ASSET_VARIABLES if name in block.data}
    task = dask.delayed(_assemble, pure=False)(_Frame(block), arrays)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.compute(task)


class _Frame:
    """A block without its arrays by asset. It is no dataclass, since Dask would look inside one."""

    def __init__(self, block: GivenBlock) -> None:
        by_asset = {name: block.data[name] for name in ASSET_VARIABLES if name in block.data}
        self.key = block.key
        self.common = block.data.drop_vars(list(by_asset))
        self.dims = {name: variable.dims for name, variable in by_asset.items()}
        self.attrs = {name: variable.attrs for name, variable in by_asset.items()}


def _assemble(frame: _Frame, arrays: dict[str, np.ndarray]) -> GivenBlock:
    variables = {name: (frame.dims[name], own, frame.attrs[name]) for name, own in arrays.items()}
    return GivenBlock(frame.common.assign(variables), frame.key)
