"""Forecasts that were made elsewhere, placed on the panel's months and assets."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.outputs import FORECAST, OUTPUTS, WEIGHT, Output, declared_output
from twopass.contract.strategies import OutsideForecasts
from twopass.errors import DataError, StrategyError, TwopassError
from twopass.panel.schema import labels_of, months_of
from twopass.plugins.calls import DIVERGED, call
from twopass.plugins.plugin import Plugin
from twopass.text import counted, listed, percent


@dataclass(frozen=True)
class PlacedForecasts:
    """Excess-return forecasts or another output, each with its row and its asset's position."""

    output: Output
    rows: np.ndarray
    assets: np.ndarray
    values: np.ndarray
    notes: list[str]
    warnings: list[str]

    @property
    def digest(self) -> str:
        cells = np.array([self.rows, self.assets, self.values])
        return f"{self.output} {hashlib.sha256(cells.data).hexdigest()}"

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
    if not isinstance(found, OutsideForecasts):
        raise StrategyError(f"{plugin.label}.read must return twopass.OutsideForecasts.")
    output = _output_of(found, plugin)
    time, asset, values = _columns(found, output, plugin.label)
    rows = (time - months[0]).astype(int)
    assets = pd.Index(labels).get_indexer(asset)
    if (repeated := pd.MultiIndex.from_arrays([rows, asset]).duplicated()).any():
        where = f"{asset[repeated][0]!r} in {time[repeated][0]}"
        raise DataError(f"Strategy {name!r} gives more than one {output} for {where}.")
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
    warnings: list[str] = []
    if output == WEIGHT:
        held = given & in_test & (values != 0)
        warnings += _lost_weights(name, time[held], asset[held], values[held], known[held])
    used = known & given & (rows >= 0) & (rows < len(months))
    rows, assets, values = rows[used], assets[used], values[used]
    if output == FORECAST and not found.excess:
        values = values - _risk_free(name, panel, np.intersect1d(rows, tested))[rows]
    notes = [f"{name}: {note}" for note in (*found.notes, matched)]
    return PlacedForecasts(output, rows, assets, values, notes, warnings)


def _output_of(found: OutsideForecasts, plugin: Plugin) -> Output:
    """The output that the strategy declares, or else the one that its rows have a column for."""
    declared = declared_output(plugin.strategy)
    present = [output for output in OUTPUTS if output in getattr(found.rows, "columns", ())]
    if declared != FORECAST or FORECAST in present or not present:
        return declared
    if len(present) > 1:
        raise StrategyError(f"{plugin.label}.read gives both a signal and weights. Give one.")
    return present[0]


def _lost_weights(
    name: str, time: np.ndarray, asset: np.ndarray, weights: np.ndarray, known: np.ndarray
) -> Iterator[str]:
    """A warning on the positions in assets that the panel lacks, if there are any."""
    if known.all():
        return
    lost = pd.Series(np.abs(weights[~known]))
    by_asset = lost.groupby(asset[~known]).sum().sort_values(ascending=False)
    by_month = lost.groupby(time[~known].astype(str)).sum()
    yield (
        f"{name} puts weight on {counted(len(by_asset), 'identifier')} that the panel lacks "
        f"({listed(list(map(repr, by_asset.index)))}): "
        f"{percent(lost.sum() / np.abs(weights).sum(), 1)} of the size of all its positions, and "
        f"at most {percent(by_month.max(), 1)} of wealth, in {by_month.idxmax()}. Those positions "
        "are left out, and the others are not scaled up."
    )


def _columns(
    found: OutsideForecasts, output: Output, label: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The month, the asset's label and the number of each row that `read` returned."""
    try:
        time = found.rows["time"]
        if isinstance(time.dtype, pd.PeriodDtype):
            time = time.dt.to_timestamp()
        if time.dtype.kind in "iuf":
            raise ValueError("time holds numbers, and not dates")
        months = pd.DatetimeIndex(pd.to_datetime(time, format="ISO8601")).tz_localize(None)
        values = found.rows[output].to_numpy(dtype=float, na_value=np.nan)
        if months.hasnans or (np.abs(values) > DIVERGED).any():
            raise ValueError(f"a month is missing, or a {output} is infinite")
        assets = found.rows["asset"].astype(str).to_numpy(dtype=object)
    except (KeyError, TypeError, ValueError) as error:
        raise StrategyError(
            f"{label}.read must give rows with the columns time, asset and {output}: {error}"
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
