"""A run folder's forecasts, written by the workers.

Each split has a Zarr group that xarray can open. It holds `forecast` and `explained` (model,
strategy, time, asset), the loadings on any latent factors, and the panel's variables that scoring
needs. `explained` is b_t'f_t with the month's realised factors.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from twopass.engine.driver import Driver
from twopass.engine.forecasting.stage import WILD, BlockResult
from twopass.engine.planning.jobs import CellName
from twopass.plugins.calls import STRATEGY_FAULTS, Failure
from twopass.run_folder.chunks import write_chunk, write_metadata
from twopass.storage import Location, writing
from twopass.storage.datasets import consolidate, mark_as_group, write_labelled

# Scoring reads whole cross-sections, so many months at a time.
MONTHS_IN_CHUNK = 24
_WILD_LISTED = 10  # for each cell


@dataclass(frozen=True)
class CellSums:
    """What the client learns of one cell's forecasts. It adds up over blocks."""

    intercepts: np.ndarray  # (month,), over the assets that are scored
    n_forecasts: int
    n_wild: int
    wildest: list[tuple[str, str, float, str, float]]  # month, asset, forecast, term, its value

    def __add__(self, other: "CellSums") -> "CellSums":
        wildest = sorted(self.wildest + other.wildest, key=lambda row: (-abs(row[2]), row[:2]))
        return CellSums(
            self.intercepts + other.intercepts,
            self.n_forecasts + other.n_forecasts,
            self.n_wild + other.n_wild,
            wildest[:_WILD_LISTED],
        )


def split_location(forecasts: Location, index: int) -> Location:
    """By number, so that no name can steer a path."""
    return forecasts / f"split-{index + 1}"


def write_forecasts(
    driver: Driver, location: Location, characteristics: Sequence[str]
) -> tuple[dict[CellName, CellSums], dict[CellName, Failure]]:
    """Every cell is in one of the two. `characteristics` are copied too, for scores by group."""
    plan, groups = driver.plan, []
    mark_as_group(location)
    for index, split in enumerate(plan.splits):
        place, rows = split_location(location, index), plan.test_rows(split)
        n_latent = {name: max(entry.n_latent.values()) for name, entry in plan.entries.items()}
        _create(place, driver, rows, n_latent, characteristics)
        for number, model in enumerate(plan.models):
            cells = [cell for cell in driver.cells if cell.name[:2] == (model, split)]
            writer = _Writer(
                place, number, rows, driver.panel.chunk_size, n_latent, characteristics
            )
            groups.append((cells, writer))
    sums, failures = {}, {}
    for (cells, _), answer in zip(groups, driver.forecast(groups), strict=True):
        for cell, total in zip(cells, answer.total, strict=True):
            if failure := answer.failures.get(cell.name[2]):
                failures[cell.name] = failure
            elif not total.n_forecasts:  # it would empty the common universe
                failures[cell.name] = Failure(
                    "None of its assets has a forecast in the test period."
                )
            else:
                sums[cell.name] = total
    return sums, failures


def summarise(block: BlockResult, name: str, rows: range) -> CellSums:
    pieces, sample = block.pieces.get(name), block.sample
    if pieces is None:
        return CellSums(np.zeros(len(rows)), 0, 0, [])
    forecast = np.vstack([piece.forecast for piece in pieces])
    scored = ~np.isnan(forecast + sample.returns[rows])
    intercepts = np.where(scored, np.vstack([piece.intercept for piece in pieces]), 0.0).sum(axis=1)
    wild, wildest = np.abs(forecast) > WILD, []
    # Each asset's largest, so that one asset's run of months does not fill the list.
    sizes = np.where(wild, np.abs(forecast), 0.0)
    for asset in np.argsort(-sizes.max(axis=0), kind="stable")[
        : min(_WILD_LISTED, wild.any(axis=0).sum())
    ]:
        row, term = rows[sizes[:, asset].argmax()], ("", np.nan)
        forecaster = next(f for f, tested in block.series[name] if row in tested)
        with suppress(*STRATEGY_FAULTS):
            term = block.forecaster.largest_term(forecaster, row, asset)
        value = float(forecast[row - rows.start, asset])
        wildest.append((str(sample.time[row]), sample.assets[asset], value, *term))
    return CellSums(intercepts, int((~np.isnan(forecast)).sum()), int(wild.sum()), wildest)


def _create(
    place: Location,
    driver: Driver,
    rows: range,
    n_latent: Mapping[str, int],
    characteristics: Sequence[str],
) -> None:
    plan, panel = driver.plan, driver.panel.panel.isel(time=slice(rows.start, rows.stop))
    labels = {"model": list(plan.models), "strategy": list(plan.entries)}
    labels |= {"characteristic": list(characteristics)} if characteristics else {}
    coords = {dim: np.array(names, dtype=object) for dim, names in labels.items()}
    frame = xr.Dataset(coords=coords | {dim: panel[dim].values for dim in ("time", "asset")})
    if "risk_free" in panel:
        frame["risk_free"] = ("time", panel["risk_free"].values)
    by_asset = ("time", "asset")
    arrays: dict[str, tuple[str, ...]] = dict.fromkeys(
        ("forecast", "explained"), ("model", "strategy", *by_asset)
    )
    arrays |= {
        name: by_asset
        for name in ("realized", "market_cap", "category")
        if name in (*panel, "realized")
    }
    arrays |= {"characteristics": (*by_asset, "characteristic")} if characteristics else {}
    sizes: dict[Any, int] = dict(frame.sizes)
    for index, count in enumerate(n_latent.values()):
        if count:
            arrays[f"latent_loadings_{index}"] = ("model", *by_asset, f"latent_{index}")
            sizes[f"latent_{index}"] = count
    chunks = {"model": 1, "strategy": 1, "time": MONTHS_IN_CHUNK, "asset": driver.panel.chunk_size}
    with writing(place):
        write_labelled(frame, place)
        for name, dims in arrays.items():
            attributes = {"_ARRAY_DIMENSIONS": list(dims)}
            attributes |= {"labels": panel[name].attrs["labels"]} if name == "category" else {}
            shape = [sizes[dim] for dim in dims]
            write_metadata(place / name, shape, [chunks.get(d, sizes[d]) for d in dims], attributes)
        consolidate(place)


@dataclass(frozen=True)
class _Writer:
    """Writes one block of one model and split, with NaN for the strategies that failed."""

    location: Location
    model: int
    rows: range
    chunk_size: int
    n_latent: Mapping[str, int]  # for every strategy, in order
    characteristics: Sequence[str]

    def __call__(self, block: BlockResult) -> np.ndarray:
        sample = block.sample
        shape = len(self.rows), len(sample.assets)
        for index, (name, count) in enumerate(self.n_latent.items()):
            forecast, explained = np.full((2, *shape), np.nan)
            latent = np.full((*shape, count), np.nan)
            for piece, (source, _) in zip(
                block.pieces.get(name, ()), block.series.get(name, ()), strict=True
            ):
                months = slice(
                    piece.rows.start - self.rows.start, piece.rows.stop - self.rows.start
                )
                forecast[months] = piece.forecast
                if not count:
                    explained[months] = piece.explained(sample.factors)
                elif source.n_latent and piece.loadings is not None:
                    latent[months] = piece.loadings @ np.eye(source.n_latent, count)
            self._write("forecast", (self.model, index), block.index, forecast)
            self._write("explained", (self.model, index), block.index, explained)
            if count:
                self._write(f"latent_loadings_{index}", (self.model,), block.index, latent)
        if self.model == 0:
            self._copy_panel(block)
        totals = np.empty(len(self.n_latent), dtype=object)
        totals[:] = [summarise(block, name, self.rows) for name in self.n_latent]
        return totals

    def _copy_panel(self, block: BlockResult) -> None:
        data = block.sample.data
        copied = {"realized": data["returns"]}
        copied |= {name: data[name] for name in ("market_cap", "category") if name in data}
        if self.characteristics:
            copied["characteristics"] = data["characteristics"].sel(
                characteristic=list(self.characteristics)
            )
        for name, variable in copied.items():
            self._write(name, (), block.index, variable.values[self.rows])

    def _write(self, name: str, leading: tuple[int, ...], block: int, values: np.ndarray) -> None:
        chunks = (MONTHS_IN_CHUNK, self.chunk_size, *values.shape[2:])
        for number, start in enumerate(range(0, len(values), MONTHS_IN_CHUNK)):
            index = (*leading, number, block, *[0] * (values.ndim - 2))
            write_chunk(
                self.location / name, index, values[start : start + MONTHS_IN_CHUNK], chunks
            )
