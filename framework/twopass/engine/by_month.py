"""The panel by months, for the tasks that need all assets at once.

A panel is stored by blocks of assets. Here its forecastable cells are regrouped into slabs, each a
few whole calendar years of all assets. A panel that is too large for one slab is regrouped once,
through scratch files. A small one is put together from its blocks by each process that needs it.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from twopass.compute.memory import ProcessCache, process_limit, require_room
from twopass.compute.runner import Handle, Runner
from twopass.contract.data import Block, Month, Rows, Variables
from twopass.contract.sums import spans_of
from twopass.engine.blocks import BlockedPanel, BlockSource, sample_of
from twopass.engine.panel_check import ModelCoverage
from twopass.engine.sample import Sample, block_of
from twopass.panel.schema import labels_of, months_of
from twopass.plugins.calls import reading_on_demand
from twopass.run_folder.scratch import Scratch

SLAB_BYTES = 2**27

# Named arrays with a row for each cell, ordered by month and then by asset: `month` and `asset`,
# which are positions in the panel, and those of `Sample.cells`.
Cells = dict[str, np.ndarray]

_last_slab: ProcessCache[tuple[str, Cells]] = ProcessCache(most_bytes=1)


def bytes_in_row(variables: Variables) -> int:
    """The memory that one asset-month takes in the long form."""
    return 8 * (len(variables.characteristics) + 5)


@dataclass(frozen=True, eq=False)
class MonthlyPanel:
    """What a task needs, besides the blocks, to read any months of one model's cells.

    Attributes:
        common: The series that all assets share, with the assets' labels.
        slices: The positions of each block's assets.
        slabs: The months of each slab, as rows of the panel.
        name: The start of the names of its scratch files.
    """

    variables: Variables
    common: xr.Dataset
    coverage: ModelCoverage
    slices: Sequence[slice]
    slabs: Sequence[range]
    scratch: Scratch
    name: str

    @classmethod
    def of(
        cls, panel: BlockedPanel, variables: Variables, coverage: ModelCoverage, scratch: Scratch
    ) -> "MonthlyPanel":
        time = months_of(panel.common)
        sizes = coverage.n_forecastable * bytes_in_row(variables)
        slabs: list[range] = []
        for year in spans_of(time, range(len(time)), "year"):
            if slabs and sizes[slabs[-1].start : year.stop].sum() <= SLAB_BYTES:
                slabs[-1] = range(slabs[-1].start, year.stop)
            else:
                slabs.append(year)
        common = panel.common.assign_coords(asset=panel.panel["asset"])
        name = hashlib.sha256(repr((scratch, variables)).encode()).hexdigest()[:16]
        return cls(variables, common, coverage, panel.slices, slabs, scratch, f"cells-{name}")

    def regroup(self, panel: BlockedPanel, runner: Runner) -> None:
        """Write each block's part of each slab, unless there is only one slab."""
        if len(self.slabs) == 1:
            return
        with runner.stage("Regrouping by month", len(panel)):
            sent = runner.share(self)
            handles = [
                runner.submit(_write_parts, sent, i, panel.argument(i, runner), work=1)
                for i in range(len(panel))
            ]
            for handle in handles:
                runner.result(handle)


class RegroupedPanel:
    """A panel whose cells are regrouped for each model that asks, and sent to the workers once."""

    def __init__(
        self,
        panel: BlockedPanel,
        coverage: Mapping[Variables, ModelCoverage],
        scratch: Scratch,
        runner: Runner,
    ) -> None:
        self._panel = panel
        self._coverage = coverage
        self._scratch = scratch
        self._runner = runner
        self._regrouped: dict[Variables, MonthlyPanel] = {}
        self._sent: dict[Variables, Handle] = {}

    def of(self, variables: Variables) -> MonthlyPanel:
        """One model's panel by months. The first call shows a progress bar of its own."""
        if variables not in self._regrouped:
            coverage = self._coverage[variables]
            monthly = MonthlyPanel.of(self._panel, variables, coverage, self._scratch)
            monthly.regroup(self._panel, self._runner)
            self._regrouped[variables] = monthly
        return self._regrouped[variables]

    def arguments(self, variables: Variables) -> list[Handle]:
        """What a task makes a `MonthReader` from: the panel by months, and then the blocks."""
        runner = self._runner
        monthly = self.of(variables)
        if variables not in self._sent and runner.client is not None:
            self._sent[variables] = runner.share(monthly)
        blocks = [self._panel.argument(index, runner) for index in range(len(self._panel))]
        return [self._sent.get(variables, monthly), *blocks]


class MonthReader:
    """Cuts the blocks and months that strategies see from a `MonthlyPanel`, inside a task."""

    def __init__(self, panel: MonthlyPanel, blocks: Sequence[BlockSource]) -> None:
        self.panel = panel
        self.series = Sample(panel.common, panel.variables)
        self._blocks = blocks

    @cached_property
    def labels(self) -> np.ndarray:
        return np.array(labels_of(self.panel.common, "asset"), dtype=object)

    def span(self, rows: range) -> Block:
        """The block of all assets that are observed in some months of one calendar year."""
        (cells,) = self._cells(rows)
        cells = _where(cells, ~np.isnan(cells["returns"]))
        assets, cells["asset"] = np.unique(cells["asset"], return_inverse=True)
        cells["month"] -= rows.start
        fields = self.series.window_fields(rows) | {"assets": self.labels[assets]}
        return Block._of_rows(fields, Rows(n_months=len(rows), **cells))

    def window(self, rows: range, assets: np.ndarray) -> Block:
        """The block of a whole training window. `assets` are all that are observed in it."""
        fields = self.series.window_fields(rows) | {"assets": self.labels[assets]}
        dense = partial(self._dense, rows, assets)
        return block_of(fields, dense, partial(self._observed, rows, assets))

    def months(self, rows: range) -> Iterator[tuple[int, np.ndarray, Month]]:
        """For each row with assets to forecast: the row, their positions, and the month."""
        for row in rows:
            cells = self.cells_in(row)
            if len(cells["asset"]):
                month = Month(
                    **self.series.names,
                    time=self.series.time[row],
                    assets=self.labels[cells["asset"]],
                    instruments=self.series.instruments[row].copy(),
                    characteristics=cells["characteristics"].copy(),
                    market_cap=cells["market_cap"].copy() if "market_cap" in cells else None,
                    category=cells["category"].copy() if "category" in cells else None,
                )
                yield row, cells["asset"], month

    def cells_in(self, row: int) -> Cells:
        """Views of one month's cells, with the returns that followed, which no strategy may see."""
        (cells,) = self._cells(range(row, row + 1))
        return cells

    def _cells(self, rows: range) -> Iterator[Cells]:
        """Views of the cells of these months, one slab's at a time."""
        for number, slab in enumerate(self.panel.slabs):
            if slab.start < rows.stop and rows.start < slab.stop:
                cells = self._slab(number)
                edges = np.array([rows.start, rows.stop], np.int32)  # or the months are converted
                first, stop = np.searchsorted(cells["month"], edges)
                yield _where(cells, slice(first, stop))

    def _slab(self, number: int) -> Cells:
        panel = self.panel
        name = f"{panel.name}-{number}"
        if (last := _last_slab.get("slab")) is not None and last[0] == name:
            return last[1]
        del last
        _last_slab.clear()
        if len(panel.slabs) == 1:
            parts = [
                _part(sample_of(block, panel.variables), panel.slabs[0], assets.start)
                for block, assets in zip(self._blocks, panel.slices, strict=True)
            ]
        else:
            parts = [panel.scratch.read(f"{name}-{i}") for i in range(len(panel.slices))]
        cells = _by_month(parts)
        _last_slab.offer("slab", (name, cells), 0)
        return cells

    @reading_on_demand()
    def _observed(self, rows: range, assets: np.ndarray) -> Rows:
        """The window's observed cells, copied once into arrays of their final size."""
        n_rows = int(self.panel.coverage.n_observed[rows].sum())
        arrays: Cells = {}
        start = 0
        for cells in self._cells(rows):
            observed = np.flatnonzero(~np.isnan(cells["returns"]))
            for name, values in cells.items():
                if name not in arrays:
                    arrays[name] = np.empty((n_rows, *values.shape[1:]), values.dtype)
                place = arrays[name][start : start + len(observed)]
                values.take(observed, axis=0, out=place, mode="clip")  # "raise" would buffer
            start += len(observed)
        arrays["month"] = arrays["month"].astype(np.intp) - rows.start
        arrays["asset"] = np.searchsorted(assets, arrays["asset"])
        return Rows(n_months=len(rows), **arrays)

    @reading_on_demand()
    def _dense(self, rows: range, assets: np.ndarray, name: str) -> np.ndarray | None:
        """One of the window's dense arrays, filled in block by block."""
        if name == "characteristics":
            require_room(
                8 * len(rows) * len(assets) * len(self.panel.variables.characteristics),
                process_limit,
                "Its dense array `block.characteristics`",
                "Most of that is empty cells. Use `block.rows`, which has only the observed ones.",
            )
        whole = None
        for block, positions in zip(self._blocks, self.panel.slices, strict=True):
            first, stop = np.searchsorted(assets, [positions.start, positions.stop])
            if first == stop:
                continue
            sample = sample_of(block, self.panel.variables)
            if (part := sample.dense(rows, assets[first:stop] - positions.start, name)) is None:
                return None
            if whole is None:
                whole = np.empty((len(rows), len(assets), *part.shape[2:]), part.dtype)
            whole[:, first:stop] = part
        return whole


def _write_parts(panel: MonthlyPanel, index: int, block: BlockSource) -> None:
    sample = sample_of(block, panel.variables)
    for number, slab in enumerate(panel.slabs):
        part = _part(sample, slab, panel.slices[index].start)
        panel.scratch.write(f"{panel.name}-{number}-{index}", part)


def _part(sample: Sample, months: range, first_asset: int) -> Cells:
    """One block's forecastable cells in these months."""
    month, asset = np.nonzero(sample.forecastable[months.start : months.stop])
    month += months.start
    positions: Cells = {"month": month.astype(np.int32), "asset": asset + first_asset}
    return positions | sample.cells(month, asset)


def _by_month(parts: list[Cells]) -> Cells:
    """The blocks' cells as one slab. The parts are emptied as they are copied."""
    order = np.argsort(np.concatenate([part["month"] for part in parts]), kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    cells: Cells = {
        name: np.empty((len(order), *values.shape[1:]), values.dtype)
        for name, values in parts[0].items()
    }
    start = 0
    for part in parts:
        stop = start + len(part["month"])
        for name in cells:
            cells[name][places[start:stop]] = part.pop(name)
        start = stop
    return cells


def _where(cells: Cells, chosen: slice | np.ndarray) -> Cells:
    return {name: values[chosen] for name, values in cells.items()}
