"""Whether forecasts that were made elsewhere fit another month's returns better than their own."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.scoring.months import Months, StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.ranks import monthly_ranks, rank_correlation, ratio
from twopass.scoring.statistics.significance import mean_test

OFFSETS = (-1, 0, 1)
_CONSTANT = 1e-13  # mean forecasts within this range differ by rounding alone

DATES = Table(
    name="forecast_dates",
    description="How well forecasts made elsewhere fit the returns `offset` months later.",
    columns={
        **CELL_COLUMNS,
        "offset": "count",
        "n_months": "count",
        "rank_correlation": "ratio",
        "statistic": "ratio",
        "timing_correlation": "ratio",
    },
)


class ForecastDates(Scorer):
    """How well outside forecasts fit the returns of the month before, their own, and the next.

    For each offset it gives the mean rank correlation across stocks, the t-statistic of its excess
    over that of the own month, and the correlation over time of the mean forecast and mean return.
    """

    tables = (DATES,)
    takes_signals = True

    def measure(self, months: StrategyMonths) -> Monthly:
        """The (month, offset) rank correlations, mean forecasts and mean returns."""
        if months.strategy not in months.shared.cells.outside:
            return {}
        realized = months.shared.once(_with_neighbouring_months)
        forecast = months.forecast
        figures: dict[str, list[np.ndarray]] = {"across": [], "forecast": [], "realized": []}
        for offset in OFFSETS:
            returns = realized[1 + offset :][: len(forecast)]
            both = ~np.isnan(forecast + returns)
            return_ranks = monthly_ranks(np.where(both, returns, np.nan))
            figures["across"].append(rank_correlation(months.ranks_among(both), return_ranks))
            figures["forecast"].append(ratio(forecast.sum(axis=1, where=both), both.sum(axis=1)))
            figures["realized"].append(ratio(returns.sum(axis=1, where=both), both.sum(axis=1)))
        return {name: np.column_stack(columns) for name, columns in figures.items()}

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        rows = [
            cells.label(strategy) | row
            for cells, strategy, figures in measured.each()
            if figures
            for row in _by_offset(figures)
        ]
        return {DATES.name: DATES.from_rows(rows)}


def _with_neighbouring_months(months: Months) -> np.ndarray:
    """The returns with one more month at each end, which is NaN beyond the test period."""
    stored = months.cells.stored
    rows = months.rows
    realized = stored.read("realized", slice(max(rows.start - 1, 0), rows.stop + 1))
    before = 1 if rows.start == 0 else 0
    after = 1 if rows.stop == len(stored.months) else 0
    return np.pad(realized[:, months.listed], ((before, after), (0, 0)), constant_values=np.nan)


def _by_offset(figures: Monthly) -> Iterator[dict[str, Any]]:
    for index, offset in enumerate(OFFSETS):
        across = figures["across"][:, index]
        excess = across - figures["across"][:, OFFSETS.index(0)]
        known = ~np.isnan(figures["forecast"][:, index])
        forecast = figures["forecast"][known, index]
        realized = figures["realized"][known, index]
        varies = known.sum() > 2 and np.ptp(forecast) > _CONSTANT and np.ptp(realized) > 0
        yield {
            "offset": offset,
            "n_months": int(known.sum()),
            "rank_correlation": pd.Series(across).mean(),
            "statistic": mean_test(excess[~np.isnan(excess)]).statistic,
            "timing_correlation": np.corrcoef(forecast, realized)[0, 1] if varies else np.nan,
        }
