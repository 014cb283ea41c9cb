"""Where fits are kept: in a run folder's Zarr store, or in memory.

In Zarr, named arrays lie side by side as the columns of one array, whose attribute `layout` lists
them, so that a block of assets costs one file. `assets/<key>` has a row for each asset and a chunk
for each block. `shared/<key>` has the rest of a fit; it is written last, and so marks the fit as
finished. Every chunk is written in one step and carries a checksum.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twopass.contract.status import Status
from twopass.contract.strategies import Arrays
from twopass.errors import StorageError, StrategyError
from twopass.run_folder.chunks import read_chunk, write_chunk, write_metadata
from twopass.storage import AccessError, Location, reading
from twopass.storage.datasets import mark_as_group

Layout = list[list[Any]]  # as it is stored: each array's name, its type, and the shape of one row

_EXACT_BITS = 53  # of a float64


@dataclass(frozen=True)
class Record:
    """A fit, without its arrays by asset. It is stored last, and marks the fit as finished."""

    shared: Arrays
    status: np.ndarray  # (n,)
    months: np.ndarray  # (n,), observed in the window
    blocks: Sequence[int] = ()  # those that have arrays
    seconds: float = 0.0
    updated: Sequence[int] = ()  # the blocks whose arrays a round has changed
    iterations: int = 0
    converged: bool = True
    warnings: Sequence[str] = ()


class FitStore:
    """The operations that both kinds of store share. Blocks have a row for each of their assets."""

    def read_block(self, key: str, block: int) -> Arrays:
        raise NotImplementedError

    def read_fitted(self, key: str, assets_key: str, record: Record, block: int) -> Arrays:
        """A block's first pass, with the arrays that later rounds have changed."""
        fitted = dict(self.read_block(assets_key, block))
        if block in record.updated:
            fitted |= self.read_block(updates_key(key), block)
        return fitted

    def read_all(
        self, key: str, assets_key: str, record: Record, slices: Sequence[slice]
    ) -> dict[str, np.ndarray]:
        """A fit's arrays by asset, joined over all the blocks."""
        blocks = {i: self.read_fitted(key, assets_key, record, i) for i in record.blocks}
        like = next((blocks[i] for i in (*record.updated, *blocks)), {})
        arrays = blank_rows(like, slices[-1].stop)
        for index, block in blocks.items():
            for name, values in block.items():
                if values.shape[1:] == like[name].shape[1:]:
                    arrays[name][slices[index]] = values
        return arrays


@dataclass(frozen=True)
class MemoryFits(FitStore):
    """Fits without a folder. A task is handed its block's part, and hands it back."""

    blocks: dict[int, dict[str, Arrays]] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)

    def part(self, block: int) -> "MemoryFits":
        return MemoryFits({block: dict(self.blocks.get(block, {}))}, self.records)

    def begun(self) -> set[str]:
        return set()

    def write_block(self, key: str, block: int, arrays: Arrays) -> None:
        self.blocks.setdefault(block, {})[key] = arrays

    def find_block(self, key: str, block: int) -> Arrays | None:
        return self.blocks.get(block, {}).get(key)

    def read_block(self, key: str, block: int) -> Arrays:
        return self.blocks[block][key]

    def write_record(self, key: str, record: Record) -> None:
        self.records[key] = record

    def read_record(self, key: str) -> Record:
        return self.records[key]


@dataclass(frozen=True)
class ZarrFits(FitStore):
    """The fits of a run folder, which every worker reads and writes for itself."""

    location: Location
    n_assets: int
    chunk_size: int

    def create(self) -> None:
        for group in (self.location, self.location / "assets", self.location / "shared"):
            mark_as_group(group)

    def part(self, block: int) -> "ZarrFits":
        return self

    def begun(self) -> set[str]:
        """The keys of the fits whose record is there, whole or not."""
        return set((self.location / "shared").names())

    def write_block(self, key: str, block: int, arrays: Arrays) -> None:
        rows = _pack(arrays)
        place = self.location / "assets" / key
        chunks = (self.chunk_size, rows.shape[1])
        try:
            layout = _metadata(place)[0]["layout"]
        except AccessError:
            raise
        except StorageError:  # absent or damaged; every writer would write the same
            layout = layout_of(arrays)
            write_metadata(place, (self.n_assets, chunks[1]), chunks, {"layout": layout})
        check_same_layout(layout, layout_of(arrays))
        write_chunk(place, (block, 0), rows, chunks)

    def read_block(self, key: str, block: int) -> Arrays:
        place = self.location / "assets" / key
        attributes, chunks = _metadata(place)
        with reading(place):
            rows = read_chunk(place, (block, 0), chunks)[: self.n_assets - block * self.chunk_size]
            return _unpack(rows, attributes["layout"])

    def find_block(self, key: str, block: int) -> Arrays | None:
        """The block, if it is there and sound."""
        try:
            return self.read_block(key, block)
        except AccessError:
            raise
        except StorageError:
            return None

    def write_record(self, key: str, record: Record) -> None:
        arrays = {f"shared/{name}": values for name, values in record.shared.items()}
        arrays |= {"status": record.status, "months": record.months}
        one_row = {name: np.asarray(values)[None] for name, values in arrays.items()}
        row = _pack(one_row)
        place = self.location / "shared" / key
        rest = {k: v for k, v in vars(record).items() if k not in ("shared", "status", "months")}
        write_metadata(place, row.shape, row.shape, {"layout": layout_of(one_row), **rest})
        write_chunk(place, (0, 0), row, row.shape)

    def read_record(self, key: str) -> Record:
        place = self.location / "shared" / key
        attributes, chunks = _metadata(place)
        with reading(place):
            row = _unpack(read_chunk(place, (0, 0), chunks), attributes.pop("layout"))
            arrays = {name: values[0, ...] for name, values in row.items()}
            status = arrays.pop("status")
            months = arrays.pop("months")
            shared = {name.removeprefix("shared/"): values for name, values in arrays.items()}
            return Record(shared, status, months, **attributes)

    def is_sound(self, key: str, assets_key: str | None) -> bool:
        """Whether a fit's record is there and whole; with `assets_key`, its blocks too."""
        try:
            record = self.read_record(key)
            if assets_key is not None:
                for block in record.blocks:
                    self.read_fitted(key, assets_key, record, block)
        except AccessError:
            raise
        except StorageError:
            return False
        return True


Fits = MemoryFits | ZarrFits


def updates_key(key: str) -> str:
    """The key of the arrays by asset that a fit's rounds have changed."""
    return f"{key}-updated"


def layout_of(arrays: Arrays) -> Layout:
    """What must be the same for the arrays of every block: names, types and trailing shapes."""
    return [
        [name, arrays[name].dtype.name, list(arrays[name].shape[1:])] for name in sorted(arrays)
    ]


def check_same_layout(first: Layout, second: Layout) -> None:
    if first != second:
        raise StrategyError(
            "fit and update must return the same names, types and trailing shapes for every block "
            f"of assets, but they returned {first} and {second}."
        )


def blank_rows(like: Arrays, n_assets: int) -> dict[str, np.ndarray]:
    """The rows of assets that have no fit: NaN, or zero where the type has no NaN."""
    arrays = {}
    for name, values in like.items():
        fill = np.nan if values.dtype.kind == "f" else 0
        if name == "status":
            fill = Status.TOO_SHORT
        arrays[name] = np.full((n_assets, *values.shape[1:]), fill, dtype=values.dtype)
    return arrays


def _metadata(place: Location) -> tuple[dict[str, Any], tuple[int, ...]]:
    """An array's attributes, and the shape of its chunks."""
    with reading(place):
        attributes = json.loads((place / ".zattrs").read())
        return attributes, tuple(json.loads((place / ".zarray").read())["chunks"])


def _is_wider_than_float64(dtype: np.dtype) -> bool:
    return dtype.itemsize > 8 or (dtype.itemsize == 8 and dtype.kind in "iu")


def _pack(arrays: Arrays) -> np.ndarray:
    """The arrays side by side, as the float64 columns of one.

    What a float64 would round off goes into further columns, after those of the layout.
    """
    columns = []
    remainders = []
    for name in sorted(arrays):
        values = arrays[name].reshape(len(arrays[name]), -1)
        if _is_wider_than_float64(values.dtype):
            if values.dtype.kind == "f":
                with np.errstate(invalid="ignore", over="ignore"):
                    remainder = np.nan_to_num(values - values.astype(float), posinf=0, neginf=0)
            else:
                is_exact = np.abs(values.astype(float)) < 2.0**_EXACT_BITS
                remainder = np.where(is_exact, 0, values % 2 ** (64 - _EXACT_BITS))
            values = values - remainder
            remainders.append(remainder)
        columns.append(values)
    return np.hstack(columns + remainders, dtype=np.float64, casting="unsafe")


def _unpack(rows: np.ndarray, layout: Layout) -> Mapping[str, np.ndarray]:
    """The read-only arrays that `_pack` put side by side."""
    arrays: dict[str, np.ndarray] = {}
    start = 0
    wide = [
        [n, dtype, shape] for n, dtype, shape in layout if _is_wider_than_float64(np.dtype(dtype))
    ]
    for name, dtype, shape in (*layout, *wide):
        stop = start + int(np.prod(shape))
        if stop > rows.shape[1] and name in arrays:  # release 1.0 stored no remainders
            break
        values = rows[:, start:stop].astype(dtype).reshape(len(rows), *shape)
        arrays[name] = arrays[name] + values if name in arrays else values
        arrays[name].flags.writeable = False
        start = stop
    return arrays
