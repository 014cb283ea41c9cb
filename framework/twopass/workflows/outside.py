"""Forecasts that were made elsewhere, read from a file."""

from collections.abc import Sequence
from typing import Any

from twopass.contract.strategies import OutsideForecasts
from twopass.sources.forecasts import read_forecast_table
from twopass.storage import PathLike


def read_forecasts(
    file: PathLike,
    *,
    assets: Sequence[str] | None = None,
    units: str | None = None,
    excess: bool = True,
    **dialect: Any,
) -> OutsideForecasts:
    """Read the columns `time`, `asset` and `forecast` of a table in any format that import reads.

    A table without a column `forecast` may have a column `signal` or `weight`.

    Args:
        file: The table. Its `time` is the month being forecast.
        assets: A panel's labels. Identifiers are matched to them as an import matches them, so
            that 10001.0 finds 10001. Rows that match none are counted in the notes, and left out
            unless they are weights.
        units: "decimal" or "percent" a month. By default decimal, but for cells such as "1.5%".
        excess: Whether the forecasts are in excess of the risk-free rate.
        **dialect: The keys of `Dialect`, such as `date_format` or `decimal`. Also `time`,
            `asset`, and one of `forecast`, `signal` and `weight`, for your own names of columns.

    Returns:
        One decimal forecast, signal or weight for each asset and month that has one, with `time`
        as the month's first day, and notes on how the file was read.

    Raises:
        DataError: For two different forecasts of one asset and month, for a file in which no
            identifier matches, and for values that look like the other unit.

    Examples:
        >>> read_forecasts("from_stata.dta", units="percent").rows  # doctest: +SKIP
    """
    rows, notes = read_forecast_table(file, assets, {"units": units} | dialect)
    return OutsideForecasts(rows=rows, excess=excess, notes=tuple(notes))
