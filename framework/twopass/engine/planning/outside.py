"""Forecasts that were made elsewhere, placed on the panel's months and assets."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.strategies import OutsideForecasts
from twopass.errors import DataError, StrategyError, TwopassError
from twopass.panel.schema import labels_of, months_of
from twopass.plugins.calls import DIVERGED, call
from twopass.plugins.plugin import Plugin


@dataclass(frozen=True)
class PlacedForecasts:
    """Excess-return forecasts, each with its row and its asset's position in the panel."""

    rows: np.ndarray
    assets: np.ndarray
    values: np.ndarray
    notes: list[str]

    @property
    def digest(self) -> str:
        return hashlib.sha256(np.array([self.rows, self.assets, self.values]).data).hexdigest()

    def for_months(self, rows: range, n_assets: int) -> np.ndarray:
        """The forecasts for these rows, (month, asset), with NaN where there is none."""
        forecasts = np.full((len(rows), n_assets), np.nan)
        inside = (self.rows >= rows.start) & (self.rows < rows.stop)
        forecasts[self.rows[inside] - rows.start, self.assets[inside]] = self.values[inside]
        return forecasts


def place_forecasts(
    name: str, plugin: Plugin, panel: xr.Dataset, tested: Sequence[int]
) -> PlacedForecasts:
    """Read an outside strategy's forecasts. `tested` are the rows that the campaign forecasts."""
    labels = labels_of(panel, "asset")
    months = months_of(panel)
    with plugin.running() as strategy:
        try:
            found = call(strategy, "read", strategy.read, labels)
        except StrategyError as error:  # a fault of the file is no fault of the strategy
            raise error.__cause__ if isinstance(error.__cause__, TwopassError) else error from None
    time, asset, values = _columns(found, plugin.label)
    rows = (time - months[0]).astype(int)
    assets = pd.Index(labels).get_indexer(asset)
    if (repeated := pd.MultiIndex.from_arrays([rows, asset]).duplicated()).any():
        where = f"{asset[repeated][0]!r} in {time[repeated][0]}"
        raise DataError(f"Strategy {name!r} gives more than one forecast for {where}.")
    known = assets >= 0
    given = ~np.isnan(values)
    in_test = np.isin(rows, tested)
    if not known.any():
        raise DataError(
            f"Strategy {name!r}: none of its identifiers, such as {asset[:1].tolist()}, is an "
            f"asset of the panel, whose labels look like {labels[0]!r}."
        )
    if len(tested) and not (known & given & in_test).any():
        raise DataError(
            f"Strategy {name!r} forecasts {time.min()} to {time.max()}, but no asset of the panel "
            f"in the test months, {months[tested[0]]} to {months[tested[-1]]}."
        )
    matched = (
        f"{(known & given & in_test).sum():,} of its {len(rows):,} rows match an asset of the "
        f"panel and a test month ({(~known).sum():,} name other assets, "
        f"{(known & ~in_test).sum():,} other months, and {(known & in_test & ~given).sum():,} are "
        "empty)."
    )
    used = known & given & (rows >= 0) & (rows < len(months))
    rows, assets, values = rows[used], assets[used], values[used]
    if not found.excess:
        values = values - _risk_free(name, panel, np.intersect1d(rows, tested))[rows]
    return PlacedForecasts(
        rows, assets, values, [f"{name}: {note}" for note in (*found.notes, matched)]
    )


def _columns(found: object, label: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The month, the asset's label and the forecast of each row that `read` returned."""
    if not isinstance(found, OutsideForecasts):
        raise StrategyError(f"{label}.read must return twopass.OutsideForecasts.")
    try:
        time = found.rows["time"]
        if isinstance(time.dtype, pd.PeriodDtype):
            time = time.dt.to_timestamp()
        if time.dtype.kind in "iuf":
            raise ValueError("time holds numbers, and not dates")
        months = pd.DatetimeIndex(pd.to_datetime(time, format="ISO8601")).tz_localize(None)
        values = found.rows["forecast"].to_numpy(dtype=float, na_value=np.nan)
        if months.hasnans or (np.abs(values) > DIVERGED).any():
            raise ValueError("a month is missing, or a forecast is infinite")
        assets = found.rows["asset"].astype(str).to_numpy(dtype=object)
    except (KeyError, TypeError, ValueError) as error:
        raise StrategyError(
            f"{label}.read must give rows with the columns time, asset and forecast: {error}"
        ) from None
    return months.to_numpy().astype("datetime64[M]"), assets, values


def _risk_free(name: str, panel: xr.Dataset, needed: np.ndarray) -> np.ndarray:
    """The panel's risk-free rate in every month. It must be known in the `needed` rows."""
    rates = (
        panel["risk_free"].values if "risk_free" in panel else np.full(panel.sizes["time"], np.nan)
    )
    if (missing := needed[np.isnan(rates[needed])]).size:
        raise DataError(
            f"Strategy {name!r} forecasts total returns, but the panel has no risk-free rate for "
            f"{months_of(panel)[missing[0]]} to subtract. Import one, or give excess returns."
        )
    return np.asarray(rates)
