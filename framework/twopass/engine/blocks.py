"""How a block of assets reaches the task that needs it."""

import os
import sys
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from twopass.compute.runner import Handle, Runner
from twopass.contract.data import Variables
from twopass.engine.sample import Sample
from twopass.errors import StorageError
from twopass.panel.schema import ASSET_VARIABLES, complete_months, conform
from twopass.panel.store import (
    CHUNK_SIZE,
    asset_slices,
    locate_panel,
    open_dataset,
    open_without_dask,
)
from twopass.storage import Location, PathLike, reading

PanelLike = xr.Dataset | PathLike

_ALWAYS_KEPT = 2**27  # bytes
_MOST_KEPT = 2**30


@dataclass(frozen=True)
class StoredBlock:
    """A store's path and a slice: the task reads the block itself."""

    store: Location
    assets: slice
    checksum: int | None = None  # known once the panel has been checked


BlockSource = StoredBlock | xr.Dataset


@dataclass
class _KeptBlock:
    """A block that this process keeps between passes. Holding `source` keeps its id unique."""

    source: BlockSource
    sample: Sample
    n_bytes: int


_kept: dict[object, _KeptBlock] = {}


def load(block: BlockSource) -> xr.Dataset:
    """The block's values, in memory."""
    if (kept := _kept.get(_key(block))) is not None:
        return kept.sample.data
    if isinstance(block, xr.Dataset):
        with reading("The panel"):
            return block.compute(scheduler="synchronous")
    with reading(block.store):
        data = conform(_opened(block.store).isel(asset=block.assets).compute())
    if block.checksum not in (None, checksum(data)):
        raise StorageError(f"{block.store} changed during the run. Run the campaign again.")
    return data


def sample_of(block: BlockSource, variables: Variables) -> Sample:
    """The block under a model. This process keeps it for the next pass, if there is room."""
    if (kept := _kept.get(_key(block))) is not None:
        kept.sample = sample = kept.sample.under(variables)
        return sample
    sample = Sample(load(block), variables)
    size = sample.data.nbytes + sample.derived_bytes
    # The first blocks stay. Passes go round in order, and would always miss the latest ones.
    if _has_room(size):
        _kept[_key(block)] = _KeptBlock(block, sample, size)
    return sample


def _key(block: BlockSource) -> object:
    if isinstance(block, xr.Dataset):
        return id(block)
    return block.store, block.assets.start, block.assets.stop, block.checksum


def forget_blocks() -> None:
    """Free this process's blocks, at the end of a run."""
    _kept.clear()
    _opened.cache_clear()


def _has_room(size: int) -> bool:
    """Whether one more block may be kept: at most 1 GB, and an eighth of the process's memory."""
    total = size + sum(kept.n_bytes for kept in list(_kept.values()))
    with suppress(KeyError, ValueError):
        if limit := sys.modules["distributed"].get_worker().memory_manager.memory_limit:
            return bool(total <= min(_MOST_KEPT, limit // 8))
    if total <= _ALWAYS_KEPT:  # which spares a small run the import
        return True
    from distributed.system import MEMORY_LIMIT

    return bool(total <= min(_MOST_KEPT, MEMORY_LIMIT // 8))


@lru_cache(maxsize=2)
def _opened(store: Location) -> xr.Dataset:
    """The store, opened once: reading every asset's label costs more than reading a block."""
    return open_dataset(store, chunks=None)


def whole_sample(blocks: Sequence[BlockSource], variables: Variables) -> Sample:
    """The sample of all the blocks' assets together."""
    samples = [sample_of(block, variables) for block in blocks]
    if len(samples) == 1:
        return samples[0]
    options: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    return Sample(xr.concat([s.data for s in samples], "asset", join="exact", **options), variables)


def checksum(data: xr.Dataset) -> int:
    """A number that changes with the block's values."""
    total = 0
    for name in sorted(map(str, data.data_vars)):
        total = zlib.crc32(np.ascontiguousarray(data[name].values).data, total)
    return total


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
        if chunk_size is None:
            chunk_size = stored_size
        self.slices = asset_slices(self.panel.sizes["asset"], chunk_size)
        self.checksums: list[int] = []
        self._cut: dict[int, xr.Dataset] = {}
        self._sent: dict[int, Handle] = {}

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
        return _without_attrs(self.panel.drop_vars([*ASSET_VARIABLES, "asset"], errors="ignore"))

    def argument(self, index: int, runner: Runner) -> Handle:
        """What a task passes to `load`."""
        if self.store is not None:
            block = StoredBlock(self.store, self.slices[index])
            return replace(block, checksum=self.checksums[index]) if self.checksums else block
        if index in self._sent:
            return self._sent[index]
        if index not in self._cut:
            self._cut[index] = _without_attrs(self.panel.isel(asset=self.slices[index]))
        data = self._cut[index]
        if runner.client is None:
            return data
        future = _send(data, runner.client)
        # Lazy blocks are read again for each use, so that the cluster never holds them all.
        if not any(variable.chunks for variable in data.data_vars.values()):
            self._sent[index] = future
        return future


def _without_attrs(data: xr.Dataset) -> xr.Dataset:
    data.attrs = {}  # drop_attrs would copy the values too
    return data


def _send(data: xr.Dataset, client: Any) -> Handle:
    """Send a block to the cluster as a task, which the scheduler can repeat if a worker dies."""
    import dask

    # As bare arrays, which Dask computes; it would pass a Dataset's lazy parts on as they are.
    lazy = {name: data[name].data for name in ASSET_VARIABLES if name in data}
    dims = {name: data[name].dims for name in lazy}
    task = dask.delayed(_assemble, pure=False)(_Frame(data.drop_vars(list(lazy)), dims), lazy)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.compute(task)


class _Frame:
    """A block without its arrays by asset. It is no dataclass, since Dask would look inside one."""

    def __init__(self, common: xr.Dataset, dims: dict[str, Any]) -> None:
        self.common = common
        self.dims = dims


def _assemble(frame: _Frame, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return frame.common.assign({name: (frame.dims[name], v) for name, v in arrays.items()})
