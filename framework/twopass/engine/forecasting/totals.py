"""What the client learns of a strategy's forecasts, which stay on the workers."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from twopass.contract.outputs import FORECAST, WEIGHT
from twopass.engine.forecasting.forecasts import Term
from twopass.engine.forecasting.hindsight import count_listed
from twopass.engine.forecasting.stage import BlockForecasts
from twopass.plugins.calls import STRATEGY_FAULTS
from twopass.run_folder.forecasts import WILD

WILD_LISTED = 10  # for each cell


@dataclass(frozen=True)
class WildForecast:
    """One forecast beyond `WILD` in size, with the term that weighs most in it."""

    time: str
    asset: str
    forecast: float
    term: str
    term_value: float


@dataclass(frozen=True)
class ForecastTotals:
    """Counts and sums of one cell's forecasts. They add up over the blocks.

    Attributes:
        n_scored: (month,), the assets that have a forecast and a return.
        intercepts: (month,), the sum of those assets' intercepts.
        wildest: The largest wild forecasts, at most one for an asset.
        listed: What `count_listed` gives.
    """

    n_scored: np.ndarray
    intercepts: np.ndarray
    n_forecasts: int
    n_wild: int
    wildest: list[WildForecast]
    listed: np.ndarray

    def __add__(self, other: "ForecastTotals") -> "ForecastTotals":
        wildest = sorted(
            self.wildest + other.wildest,
            key=lambda wild: (-abs(wild.forecast), wild.time, wild.asset),
        )
        return ForecastTotals(
            n_scored=self.n_scored + other.n_scored,
            intercepts=self.intercepts + other.intercepts,
            n_forecasts=self.n_forecasts + other.n_forecasts,
            n_wild=self.n_wild + other.n_wild,
            wildest=wildest[:WILD_LISTED],
            listed=self.listed + other.listed,
        )

    @property
    def mean_intercepts(self) -> np.ndarray:
        """The (month,) mean intercept; NaN for a month in which no asset is scored."""
        return np.asarray(self.intercepts / np.where(self.n_scored > 0, self.n_scored, np.nan))


def totals_of(block: BlockForecasts, name: str, rows: range) -> ForecastTotals:
    """One block's totals for one strategy. They are zero if the strategy failed."""
    if name not in block.pieces:
        return ForecastTotals(np.zeros(len(rows)), np.zeros(len(rows)), 0, 0, [], np.zeros(0))
    forecast = block.stacked(name, "forecast")
    scored = ~np.isnan(forecast + block.sample.returns[rows])
    output = block.stints[name][0].forecaster.output
    is_wild = (np.abs(forecast) > WILD) & (output == FORECAST)
    # A weight of zero leaves a stock out, as an empty cell does.
    is_listed = np.abs(forecast) > 0 if output == WEIGHT else ~np.isnan(forecast)
    return ForecastTotals(
        n_scored=scored.sum(axis=1),
        intercepts=np.where(scored, block.stacked(name, "intercept"), 0.0).sum(axis=1),
        n_forecasts=int((~np.isnan(forecast)).sum()),
        n_wild=int(is_wild.sum()),
        wildest=_wildest(block, name, rows, np.where(is_wild, forecast, 0.0)),
        listed=count_listed(block.sample, rows, is_listed),
    )


def _wildest(block: BlockForecasts, name: str, rows: range, wild: np.ndarray) -> list[WildForecast]:
    """Each asset's largest wild forecast, so that no one asset fills the list."""
    sizes = np.abs(wild)
    n_listed = min(WILD_LISTED, np.count_nonzero(sizes.any(axis=0)))
    found = []
    for asset in np.argsort(-sizes.max(axis=0), kind="stable")[:n_listed]:
        month = sizes[:, asset].argmax()
        row = rows[month]
        forecaster = next(stint.forecaster for stint in block.stints[name] if row in stint.rows)
        term = Term()
        with suppress(*STRATEGY_FAULTS):
            term = block.forecaster.largest_term(forecaster, row, asset)
        found.append(
            WildForecast(
                time=str(block.sample.time[row]),
                asset=block.sample.assets[asset],
                forecast=float(wild[month, asset]),
                term=term.name,
                term_value=term.value,
            )
        )
    return found
