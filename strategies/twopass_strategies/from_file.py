"""Forecasts, signals or weights that were made elsewhere."""

from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, Literal

from twopass import Dialect, OutsideForecasts, OutsideStrategy, read_forecasts


class FromFile(OutsideStrategy, Dialect):  # type: ignore[metaclass]
    """Forecasts from a table with the columns `time`, `asset` and `forecast`.

    A column `signal` or `weight` in place of `forecast` gives that output. The table may have any
    format that import reads, and the keys of `twopass.Dialect` are options too. twopass cannot
    check these numbers for look-ahead.

    Attributes:
        file: The table. Its `time` is the month being forecast.
        units: "decimal" or "percent" a month. By default decimal, but for cells such as "1.5%".
        excess: Whether the forecasts are in excess of the risk-free rate. If not, the panel's
            rate is subtracted. Signals and weights ignore it.
        time: Your own name for that column.
        asset: Likewise.
        forecast: Your own name for the column of forecasts.
        signal: The column to read as a signal, which is a score on any scale.
        weight: The column to read as weights, which are shares of wealth.

    Examples:
        >>> FromFile(file="from_stata.dta", units="percent").excess
        True
    """

    name: ClassVar[str] = "from-file"
    file: Path
    units: Literal["decimal", "percent"] | None = None
    excess: bool = True
    time: str = "time"
    asset: str = "asset"
    forecast: str | None = None
    signal: str | None = None
    weight: str | None = None

    def read(self, assets: Sequence[str]) -> OutsideForecasts:
        options = {key: getattr(self, key) for key in FromFile.model_fields}
        return read_forecasts(assets=assets, **options)
