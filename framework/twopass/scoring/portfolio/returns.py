"""The equally weighted portfolio of all stocks: its forecast and its return in each month."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.scoring.exhibit import Topic
from twopass.scoring.months import StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.ranks import ratio

TOPIC = Topic(
    key="portfolio",
    heading="The paper's scores: an equally weighted portfolio",
    introduction="The target is the portfolio's mean return over the horizon, on the assets that "
    "all strategies kept. These scores test market timing alone. Strategies in the 90% model "
    "confidence set cannot be told from the best. In the tests, read the first p-value: the "
    "textbook ones reject true hypotheses too often, above all when targets overlap.",
    has_time_axis=True,
)
PORTFOLIO = Table(
    name="portfolio",
    description="One month of the equally weighted portfolio: its forecast and its return.",
    columns={
        **CELL_COLUMNS,
        "universe": "text",
        "time": "text",
        "forecast": "return",
        "realized": "return",
        "n_assets": "count",
        "n_missing": "count",
        "rank_correlation": "ratio",
        "intercept": "return",
        "factor_part": "return",
        "historical_mean": "return",
    },
)
_FIGURES = ("forecast", "realized", "n_assets", "n_missing")


class PortfolioReturns(Scorer):
    """The portfolio on each strategy's own universe, and on the common one."""

    tables = (PORTFOLIO,)
    topic = TOPIC

    def measure(self, months: StrategyMonths) -> Monthly:
        realized = months.shared.realized
        figures = {"rank_correlation": months.rank_correlation}
        universes = {"own": ~np.isnan(months.forecast), "common": months.shared.common}
        for universe, held in universes.items():
            scored = held & ~np.isnan(realized)
            count = scored.sum(axis=1)
            figures |= {
                f"{universe} forecast": ratio(months.forecast.sum(axis=1, where=scored), count),
                f"{universe} realized": ratio(realized.sum(axis=1, where=scored), count),
                f"{universe} n_assets": count,
                f"{universe} n_missing": held.sum(axis=1) - count,
            }
        return figures

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        return {PORTFOLIO.name: PORTFOLIO.from_parts(_parts(measured))}


def _parts(measured: Measured) -> Iterator[dict[str, Any]]:
    for cells, strategy, figures in measured.each():
        for universe in ("own", "common"):
            is_own = universe == "own"
            intercept = cells.mean_intercepts[strategy] if is_own else np.nan
            yield {
                **cells.label(strategy),
                "universe": universe,
                "time": cells.stored.months,
                **{name: figures[f"{universe} {name}"] for name in _FIGURES},
                "rank_correlation": np.nan if is_own else figures["rank_correlation"],
                "intercept": intercept,
                "factor_part": figures[f"{universe} forecast"] - intercept,
                "historical_mean": cells.historical_mean,
            }
