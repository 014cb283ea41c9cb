"""What a panel is, and the checks that every panel passes on its way in."""

from dataclasses import astuple, dataclass
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.errors import DataError, suggest
from twopass.panel.categories import coded_categories, first_bad_code

# The variables that a panel may have, each with its dimensions in order.
VARIABLES: dict[str, tuple[str, ...]] = {
    "returns": ("time", "asset"),
    "factors": ("time", "factor"),
    "instruments": ("time", "instrument"),
    "characteristics": ("time", "asset", "characteristic"),
    "eligible": ("time", "asset"),
    "market_cap": ("time", "asset"),
    "category": ("time", "asset"),
    "cost": ("time", "asset"),
    "daily_volume": ("time", "asset"),
    "risk_free": ("time",),
}
ASSET_VARIABLES = tuple(name for name, dims in VARIABLES.items() if "asset" in dims)
TRADING_VARIABLES = ("cost", "daily_volume")
LABELLED_DIMENSIONS = ("asset", "factor", "instrument", "characteristic")

# Few monthly returns exceed 50% in size, and most exceed 0.5%. So where more than a third of the
# values exceed 0.5, they are in percent.
_LARGE_RETURN = 0.5
_PERCENT_SHARE = 1 / 3
_LARGE_RISK_FREE = 0.05
# Single stocks can cost more to trade, but the median of a market does not.
LARGE_COST = 0.05


def conform(panel: xr.Dataset) -> xr.Dataset:
    """Check all but the asset-level values, and return the panel in standard form.

    Dimensions come in the schema's order, labels as text and months as their first days.
    `category` becomes codes that count along its `attrs["labels"]`, with NaN for unknown.
    Asset-level variables stay lazy: `check_block` checks them a block at a time.
    """
    if not isinstance(panel, xr.Dataset):
        raise DataError(f"A panel is an xarray.Dataset, not {type(panel).__name__}.")
    for name in map(str, panel.data_vars):
        if name not in VARIABLES:
            raise DataError(f"A panel has no variable {name!r}. {suggest(name, VARIABLES)}")
    if "returns" not in panel:
        raise DataError("The panel lacks the variable 'returns'.")
    variables = {
        name: _standard_variable(panel, name) for name in VARIABLES if name in panel.variables
    }
    for name in ("factors", "instruments", "characteristics"):
        if name in variables and variables[name].shape[-1] == 0:
            del variables[name]
    coords: dict[str, Any] = {"time": _standard_months(panel)}
    for dimension in LABELLED_DIMENSIONS:
        if any(dimension in variable.dims for variable in variables.values()):
            coords[dimension] = (dimension, _standard_labels(panel, dimension))
    result = xr.Dataset(variables, coords=coords, attrs=dict(panel.attrs))
    _check_common_series(result)
    return result


def labels_of(panel: xr.Dataset, dimension: str) -> tuple[str, ...]:
    """Return a dimension's labels, or an empty tuple if the panel lacks the dimension."""
    return tuple(map(str, panel[dimension].values)) if dimension in panel.dims else ()


def months_of(panel: xr.Dataset) -> np.ndarray:
    """Return the panel's months, as `datetime64[M]`."""
    return panel["time"].values.astype("datetime64[M]")


def complete_months(panel: xr.Dataset) -> int:
    """Count the rows that are in the past: all, or all but a last row that awaits its forecast.

    That row lacks a factor. In a panel without factors it has no returns at all, which only the
    whole panel can show, and not a block of its assets.
    """
    n_months = panel.sizes["time"]
    if "factors" in panel:
        lacks_a_factor = np.isnan(panel["factors"].values[-1]).any()
        return n_months - 1 if lacks_a_factor else n_months
    last = panel["returns"].variable[-1]
    ends = np.cumsum(last.chunks[0] if last.chunks else last.size)
    # From the last block back, since assets that are alive at the end tend to be listed late.
    for first, stop in reversed(list(pairwise([0, *ends]))):
        if not np.isnan(last[first:stop].compute(scheduler="synchronous").values).all():
            return n_months
    return n_months - 1


@dataclass(frozen=True)
class UnitCounts:
    """The counts from which percent is told from decimals. They add up over blocks.

    Attributes:
        present: How many returns are not missing.
        large: How many of them exceed 0.5 in size.
        costs: How many costs are not missing.
        large_costs: How many of them exceed 0.05.
    """

    present: int = 0
    large: int = 0
    costs: int = 0
    large_costs: int = 0

    def __add__(self, other: "UnitCounts") -> "UnitCounts":
        return UnitCounts(*map(add, astuple(self), astuple(other)))

    def check(self) -> None:
        """Refuse a whole panel that has no returns, or whose returns or costs look like percent."""
        if self.present == 0:
            raise DataError("The panel holds no returns: all are missing.")
        if self.large > _PERCENT_SHARE * self.present:
            raise DataError(
                f"The returns look like percent: {self.large / self.present:.0%} of them exceed "
                f"{_LARGE_RETURN} in size. A panel holds decimals (0.01 is 1%): divide by 100."
            )
        if self.large_costs > self.costs / 2:
            raise DataError(
                f"cost looks like percent or basis points: {self.large_costs / self.costs:.0%} of "
                f"its values exceed {LARGE_COST}. A panel holds decimals (0.001 is 10 basis "
                "points): divide by 100 or by 10,000."
            )


def check_block(block: xr.Dataset) -> UnitCounts:
    """Check the values of a loaded block of assets, and count its returns and costs."""
    months = months_of(block)
    for name in ASSET_VARIABLES:
        if name in block and (infinite := np.isinf(block[name].values)).any():
            month, asset = np.argwhere(infinite)[0][:2]
            raise DataError(
                f"{name} is infinite for asset {labels_of(block, 'asset')[asset]!r} in "
                f"{months[month]}. Use NaN for a value that was not observed."
            )
    for name in TRADING_VARIABLES:
        if name in block and (negative := block[name].values < 0).any():
            month, asset = np.argwhere(negative)[0]
            raise DataError(
                f"{name} is negative, {block[name].values[month, asset]:g}, for asset "
                f"{labels_of(block, 'asset')[asset]!r} in {months[month]}. It takes no log or "
                "rank. Use NaN for a value that is not known."
            )
    if "category" in block and (place := first_bad_code(block["category"])):
        month, asset = place
        raise DataError(
            f"category is {block['category'].values[month, asset]:g} for asset "
            f"{labels_of(block, 'asset')[asset]!r} in {months[month]}, which is not the "
            'position of one of its attrs["labels"]. Use NaN for a category that is not known.'
        )
    returns = block["returns"].values
    present = ~np.isnan(returns)
    if "factors" in block and complete_months(block) < len(months) and present[-1].any():
        factor = labels_of(block, "factor")[np.isnan(block["factors"].values[-1]).argmax()]
        raise DataError(
            f"The factor {factor!r} is missing in {months[-1]}, a month that has returns. Only "
            "a last row without returns, which is there to be forecast, may lack factors."
        )
    costs = block["cost"].values if "cost" in block else np.empty(0)
    return UnitCounts(
        present=int(present.sum()),
        large=int((np.abs(returns) > _LARGE_RETURN).sum()),
        costs=int((~np.isnan(costs)).sum()),
        large_costs=int((costs > LARGE_COST).sum()),
    )


def _standard_variable(panel: xr.Dataset, name: str) -> xr.Variable:
    """Return a variable in the schema's type and order of dimensions, loaded unless by asset."""
    variable = panel[name].variable
    dims = VARIABLES[name]
    if name == "category":
        variable = coded_categories(variable, panel.sizes["time"])
    if sorted(map(str, variable.dims)) != sorted(dims):
        raise DataError(f"{name} must have the dimensions {dims}, not {variable.dims}.")
    if name == "eligible":
        if variable.dtype != bool:
            raise DataError(
                f"eligible must be boolean, not {variable.dtype}. If where or reindex made it "
                "float, use eligible.fillna(False).astype(bool)."
            )
    elif variable.dtype.kind not in "fiu":
        raise DataError(f"{name} must hold numbers, not {variable.dtype}.")
    elif variable.dtype != np.float64:
        variable = variable.astype(np.float64)
    variable = variable.transpose(*dims).copy(deep=False)
    variable.encoding = {}
    return variable if "asset" in dims else variable.compute(scheduler="synchronous")


def _standard_months(panel: xr.Dataset) -> np.ndarray:
    """Check that the months are consecutive, and return the first day of each."""
    if panel.sizes["time"] == 0:
        raise DataError("The panel has no months.")
    index = panel.indexes.get("time")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        raise DataError("The coordinate 'time' must hold dates, one for each month.")
    months = index.tz_localize(None).values.astype("datetime64[M]")
    repeated = pd.Index(months.astype(int)).duplicated()
    if repeated.any():
        raise DataError(f"The month {months[repeated][0]} is repeated. A panel is monthly.")
    breaks = np.flatnonzero(np.diff(months).astype(int) != 1)
    if breaks.size:
        before, after = months[breaks[0] : breaks[0] + 2]
        raise DataError(f"Months must be consecutive, but {before} is followed by {after}.")
    return months.astype("datetime64[ns]")


def _standard_labels(panel: xr.Dataset, dimension: str) -> np.ndarray:
    """Check that a dimension's labels are distinct, and return them as text."""
    if dimension not in panel.coords:
        raise DataError(f"The dimension {dimension!r} has no labels: give it a coordinate.")
    values = panel[dimension].values.tolist()
    if not values:
        raise DataError(f"The panel has no {dimension}s.")
    for value in values:
        if not isinstance(value, str | int):
            raise DataError(f"{dimension} labels must be text, not {value!r}.")
    labels = np.array([str(value) for value in values], dtype=object)
    repeated = pd.Index(labels).duplicated()
    if repeated.any():
        raise DataError(f"The {dimension} {labels[repeated][0]!r} is repeated.")
    return labels


def _check_common_series(panel: xr.Dataset) -> None:
    """Check the series that all assets share: factors, instruments and the risk-free rate."""
    months = months_of(panel)
    for name, dimension in (("factors", "factor"), ("instruments", "instrument")):
        if name not in panel:
            continue
        bad = ~np.isfinite(panel[name].values)
        if name == "factors":  # they may be missing in a last row that awaits its forecast
            bad[-1] = np.isinf(panel[name].values[-1])
        if bad.any():
            month, column = np.argwhere(bad)[0]
            raise DataError(
                f"The {dimension} {labels_of(panel, dimension)[column]!r} is missing or infinite "
                f"in {months[month]}. Supply the value, or keep only the months that have it."
            )
    for column, label in enumerate(labels_of(panel, "factor")):
        if (np.abs(panel["factors"].values[:, column]) > _LARGE_RETURN).mean() > _PERCENT_SHARE:
            raise DataError(
                f"The factor {label!r} looks like percent. "
                "A panel holds decimals (0.01 is 1%): divide by 100."
            )
    if "risk_free" in panel and (panel["risk_free"].values > _LARGE_RISK_FREE).mean() > 0.5:
        raise DataError("risk_free looks like percent. A panel holds decimals a month.")
