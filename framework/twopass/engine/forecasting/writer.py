"""Writing a campaign's forecasts into its run folder. Each worker writes its own blocks.

`run_folder/forecasts.py` describes the arrays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.engine.driver import Driver
from twopass.engine.forecasting.panel_copy import write_months
from twopass.engine.forecasting.stage import BlockForecasts
from twopass.engine.forecasting.totals import ForecastTotals, totals_of
from twopass.engine.planning.plan import Cell
from twopass.plugins.calls import Failure
from twopass.run_folder.chunks import write_chunk, write_metadata
from twopass.run_folder.forecasts import MONTHS_IN_CHUNK, latent_array, split_location
from twopass.run_folder.manifest import CellName
from twopass.storage import Location, writing
from twopass.storage.datasets import consolidate, mark_as_group, write_labelled

_COPIED = ("market_cap", "category", "cost", "daily_volume")  # where the panel has them


@dataclass(frozen=True)
class WrittenForecasts:
    """The outcome of each cell: either the totals of its forecasts, or why it has none."""

    totals: dict[CellName, ForecastTotals]
    failures: dict[CellName, Failure]


def write_forecasts(driver: Driver, location: Location) -> WrittenForecasts:
    """Make and store the forecasts of every cell."""
    plan = driver.plan
    n_latent = {name: max(entry.n_latent.values()) for name, entry in plan.entries.items()}
    mark_as_group(location)
    groups = []
    for index, split in enumerate(plan.splits):
        place = split_location(location, index)
        rows = plan.test_rows(split)
        _create_group(place, driver, rows, n_latent)
        for number, model in enumerate(plan.models):
            cells = [cell for cell in driver.cells if (cell.model, cell.split) == (model, split)]
            groups.append((cells, _Writer(place, number, rows, driver.panel.chunk_size, n_latent)))
    written = WrittenForecasts({}, {})
    for (cells, writer), outcome in zip(groups, driver.forecast(groups), strict=True):
        for cell, totals in zip(cells, outcome.total, strict=True):
            if failure := outcome.failures.get(cell.strategy):
                written.failures[cell.name] = failure
            elif not totals.n_forecasts:  # it would empty the common universe
                message = "None of its assets has a forecast in the test period."
                written.failures[cell.name] = Failure(message)
            else:
                written.totals[cell.name] = totals
        writer.write_monthly_means(_historical_mean(driver, cells[0]), outcome.total)
    return written


def _historical_mean(driver: Driver, cell: Cell) -> np.ndarray:
    """The benchmark's forecast for each test month: the training mean of the monthly means."""
    monthly = pd.Series(driver.checked.coverage[cell.variables].mean_returns)
    means = [monthly.iloc[refit.train.start : refit.train.stop].mean() for refit in cell.refits]
    return np.repeat(means, [len(refit.test) for refit in cell.refits])


def _create_group(
    place: Location, driver: Driver, rows: range, n_latent: Mapping[str, int]
) -> None:
    """Write one split's labels, and the metadata of the arrays that are still to be filled."""
    panel = driver.panel.panel.isel(time=slice(rows.start, rows.stop))
    labelled = xr.Dataset(
        coords={
            "model": np.array(list(driver.plan.models), dtype=object),
            "strategy": np.array(list(driver.plan.entries), dtype=object),
            "time": panel["time"].values,
            "asset": panel["asset"].values,
        }
    )
    if "risk_free" in panel:
        labelled["risk_free"] = ("time", panel["risk_free"].values)
    arrays: dict[str, tuple[str, ...]] = {
        "forecast": ("model", "strategy", "time", "asset"),
        "explained": ("model", "strategy", "time", "asset"),
        "historical_mean": ("model", "time"),
        "mean_intercept": ("model", "strategy", "time"),
        "realized": ("time", "asset"),
        **{name: ("time", "asset") for name in _COPIED if name in panel},
    }
    sizes: dict[Any, int] = dict(labelled.sizes)
    for index, count in enumerate(n_latent.values()):
        if count:
            arrays[latent_array(index)] = ("model", "time", "asset", f"latent_{index}")
            sizes[f"latent_{index}"] = count
    with writing(place):
        write_labelled(labelled, place)
        for name, dims in arrays.items():
            chunks = sizes | {"model": 1}
            if "asset" in dims:
                chunks |= {"strategy": 1, "time": MONTHS_IN_CHUNK, "asset": driver.panel.chunk_size}
            attributes: dict[str, Any] = {"_ARRAY_DIMENSIONS": list(dims)}
            if name == "category":
                attributes["labels"] = panel[name].attrs["labels"]
            shape = [sizes[dim] for dim in dims]
            write_metadata(place / name, shape, [chunks[dim] for dim in dims], attributes)
        consolidate(place)


@dataclass(frozen=True)
class _Writer:
    """Writes the blocks of one model and split, with NaN for the strategies that failed.

    Attributes:
        model: The model's position.
        rows: The split's test months, as rows of the panel.
        n_latent: For every strategy, in order, the width of its array of latent loadings.
    """

    location: Location
    model: int
    rows: range
    chunk_size: int
    n_latent: Mapping[str, int]

    def __call__(self, block: BlockForecasts) -> np.ndarray:
        """Write a block, and return an array of each strategy's `ForecastTotals`."""
        for index, name in enumerate(self.n_latent):
            self._write_strategy(block, index, name)
        if self.model == 0:
            data = block.sample.data
            self._write("realized", (), block.index, data["returns"].values[self.rows])
            for name in filter(data.__contains__, _COPIED):
                self._write(name, (), block.index, data[name].values[self.rows])
        totals = np.empty(len(self.n_latent), dtype=object)
        totals[:] = [totals_of(block, name, self.rows) for name in self.n_latent]
        return totals

    def write_monthly_means(
        self, historical_mean: np.ndarray, totals: Sequence[ForecastTotals]
    ) -> None:
        """Write the series that are known only once all blocks are done."""
        intercepts = np.array([total.mean_intercepts for total in totals])
        for name, values in (("historical_mean", historical_mean), ("mean_intercept", intercepts)):
            index = (self.model, *[0] * values.ndim)
            write_chunk(self.location / name, index, values, values.shape)

    def _write_strategy(self, block: BlockForecasts, index: int, name: str) -> None:
        count = self.n_latent[name]
        shape = len(self.rows), len(block.sample.assets)
        forecast = np.full(shape, np.nan)
        explained = np.full(shape, np.nan)
        latent = np.full((*shape, count), np.nan)
        for piece, stint in zip(
            block.pieces.get(name, ()), block.stints.get(name, ()), strict=True
        ):
            months = slice(piece.rows.start - self.rows.start, piece.rows.stop - self.rows.start)
            forecast[months] = piece.get("forecast")
            if not count:
                explained[months] = piece.explained(block.sample.factors)
            elif stint.forecaster.n_latent and "loadings" in piece.outputs:
                # A candidate with fewer factors than the widest has zero loadings on the others.
                padding = np.eye(stint.forecaster.n_latent, count)
                latent[months] = piece.outputs["loadings"] @ padding
        self._write("forecast", (self.model, index), block.index, forecast)
        self._write("explained", (self.model, index), block.index, explained)
        if count:
            self._write(latent_array(index), (self.model,), block.index, latent)

    def _write(self, name: str, leading: tuple[int, ...], block: int, values: np.ndarray) -> None:
        write_months(self.location / name, leading, block, values, self.chunk_size)
