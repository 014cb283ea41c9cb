"""Mean returns beside mean forecasts, in each decile of the forecasts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.scoring.exhibit import Topic
from twopass.scoring.months import StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.grouping import Grouping
from twopass.scoring.statistics.ranks import quantile_of, without_tied_months

EVIDENCE = Topic(
    key="evidence",
    heading="The evidence",
    introduction="A strategy times the market if it forecasts the mean return of all stocks, and "
    "tells stocks apart if it forecasts their differences from that mean. Its loadings are right "
    "if they explain returns once the factors are known.",
    has_time_axis=True,
)
DECILES = Table(
    name="forecast_deciles",
    description="The mean forecast and the mean return in one decile of the forecasts.",
    columns={
        **CELL_COLUMNS,
        "decile": "count",
        "n_months": "count",
        "forecast": "return",
        "realized": "return",
        "forecast_less_mean": "return",
        "realized_less_mean": "return",
    },
)


class ForecastDeciles(Scorer):
    """Whether higher forecasts are followed by returns that are higher by as much."""

    tables = (DECILES,)
    topic = EVIDENCE

    def measure(self, months: StrategyMonths) -> Monthly:
        shared = months.shared
        decile = quantile_of(without_tied_months(months.ranks), 10)[shared.at]
        deciles = Grouping(shared.at[0], decile, (len(shared), 10), shared.returns)
        figures = {}
        for name, values in (
            ("forecast", months.forecast[shared.at]),
            ("realized", shared.returns),
        ):
            figures[name] = deciles.means(values)
            figures[f"{name}_less_mean"] = figures[name] - shared.all_stocks.means(values)
        return figures

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        rows = [
            cells.label(strategy) | row
            for cells, strategy, figures in measured.each()
            for row in _means_over_months(figures)
        ]
        return {DECILES.name: DECILES.from_rows(rows)}


def _means_over_months(figures: Monthly) -> Iterator[dict[str, Any]]:
    for index, filled in enumerate(~np.isnan(figures["forecast"]).T):
        if filled.any():
            means = {name: values[filled, index].mean() for name, values in figures.items()}
            yield {"decile": index + 1, "n_months": int(filled.sum()), **means}
