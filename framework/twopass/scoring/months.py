"""Some months of finished forecasts, as a scorer's `measure` sees them.

A task reads a few months of one strategy at a time, so that no process holds a whole panel. What
several scorers need, such as the ranks, is computed once.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from twopass.run_folder.forecasts import ScoredCells
from twopass.scoring.statistics.grouping import Grouping
from twopass.scoring.statistics.ranks import (
    forecast_ranks,
    monthly_ranks,
    rank_correlation,
    signal_ranks,
)

UNLISTED_MEAN = ""  # stands for the historical mean where no strategy is; no strategy has this name
_CACHED_VALUES = 2_000_000  # each forecast is needed twice; a large panel's is read twice

T = TypeVar("T")


class Unexplained(NamedTuple):
    """The returns that a strategy's loadings leave, or None, and each month's latent factors."""

    returns: np.ndarray | None
    n_latent: np.ndarray


class Months:
    """Some months of one model and split, and what all its strategies share in them.

    Arrays are (month, asset). They leave out the assets that have neither a forecast nor a return
    in any of these months, which on a wide panel is most. A signal has its own stocks, so it is
    the only strategy of its `universe`; by default, that has all those that give forecasts.

    Attributes:
        rows: The months, as rows of the split.
        n_before: 1 if the first month is the last of the batch before, and 0 if there is none.
            Turnover needs that month, and whatever is measured of it is dropped.
        listed: The positions of the assets, among all the panel's.
        realized: The returns, with NaN where there is none.
        n_absent: The number of strategies without a forecast.
        common: Where every strategy has a forecast.
        scored: Where there is a return too.
        at: The month and the asset of each scored stock-month, in the order of the months.
        returns: The return of each scored stock-month.
    """

    def __init__(self, cells: ScoredCells, rows: slice, universe: Sequence[str] = ()) -> None:
        self.cells = cells
        universe = universe or cells.strategies
        self.n_before = min(rows.start, 1)
        self.rows = slice(rows.start - self.n_before, rows.stop)
        realized = cells.stored.read("realized", self.rows)
        n_absent = np.zeros(realized.shape, dtype=np.int16)
        self._forecasts: dict[str, np.ndarray] = {}
        for strategy in universe:
            forecast = cells.forecast(strategy, self.rows)
            n_absent += np.isnan(forecast)
            if len(self._forecasts) * forecast.size < _CACHED_VALUES:
                self._forecasts[strategy] = forecast
        is_listed = (n_absent < len(universe)) | ~np.isnan(realized)
        self.listed = np.flatnonzero(is_listed.any(axis=0))
        self.realized = realized[:, self.listed]
        self.n_absent = n_absent[:, self.listed]
        self.common = self.n_absent == 0
        self.scored = self.common & ~np.isnan(self.realized)
        self.at = np.nonzero(self.scored)
        self.returns = self.realized[self.at]
        self._built: dict[object, Any] = {}

    def __len__(self) -> int:
        return len(self.realized)

    def read(self, name: str) -> np.ndarray | None:
        """One of the panel's variables, such as `market_cap`; None if the run has none."""
        if name not in self.cells.stored.arrays:
            return None
        return self.cells.stored.read(name, self.rows)[:, self.listed]

    def characteristic(self, name: str) -> np.ndarray:
        """One of the characteristics that some scorer asked for."""
        return self.cells.stored.characteristic(name, self.rows)[:, self.listed]

    def forecast(self, strategy: str) -> np.ndarray:
        """A strategy's forecasts, with NaN where there is none."""
        if strategy == UNLISTED_MEAN:
            return np.where(self.common, self.cells.historical_mean[self.rows, None], np.nan)
        forecast = self._forecasts.get(strategy)
        if forecast is None:
            forecast = self.cells.forecast(strategy, self.rows)
        return forecast[:, self.listed]

    def once(self, build: Callable[["Months"], T]) -> T:
        """What `build` makes of these months, which is built once for all strategies."""
        if build not in self._built:
            self._built[build] = build(self)
        return cast(T, self._built[build])

    @cached_property
    def all_stocks(self) -> Grouping:
        """The scored stock-months, as one group in each month."""
        return Grouping(self.at[0], 0, (len(self), 1), self.returns)

    @cached_property
    def return_ranks(self) -> np.ndarray:
        """The ranks of the returns among each month's scored stocks."""
        return monthly_ranks(np.where(self.scored, self.realized, np.nan))


class StrategyMonths:
    """One strategy's forecasts in some `Months`, which are its attribute `shared`."""

    def __init__(self, shared: Months, strategy: str) -> None:
        self.shared = shared
        self.strategy = strategy
        self.is_signal = strategy in shared.cells.signals
        self.forecast = shared.forecast(strategy)

    @cached_property
    def errors(self) -> np.ndarray:
        """The return less the forecast, for each scored stock-month."""
        return np.asarray(self.shared.returns - self.forecast[self.shared.at])

    @cached_property
    def unexplained(self) -> Unexplained:
        """What the loadings leave of the scored stock-months' returns."""
        shared = self.shared
        month, asset = shared.at
        at = month, shared.listed[asset]
        return unexplained_returns(shared.cells, self.strategy, shared.rows, at, shared.returns)

    @cached_property
    def moments(self) -> dict[str, np.ndarray]:
        """The (month,) moments of all scored stocks, from which `Losses` are made."""
        by_group = self.shared.all_stocks.moments(self.errors, self.unexplained.returns)
        return {name: values[:, 0] for name, values in by_group.items()}

    @cached_property
    def ranks(self) -> np.ndarray:
        """The ranks of the forecasts on the common universe, whether or not a return follows."""
        return self.ranks_among(self.shared.common)

    def ranks_among(self, stocks: np.ndarray) -> np.ndarray:
        """The ranks of the forecasts where `stocks` holds, and NaN elsewhere."""
        return (signal_ranks if self.is_signal else forecast_ranks)(self.forecast, stocks)

    @cached_property
    def rank_correlation(self) -> np.ndarray:
        """Spearman's (month,) correlation between the forecasts and the returns."""
        ranks = self.ranks
        if (self.shared.common != self.shared.scored).any():
            ranks = monthly_ranks(np.where(self.shared.scored, ranks, np.nan))
        return rank_correlation(ranks, self.shared.return_ranks)


def unexplained_returns(
    cells: ScoredCells,
    strategy: str,
    rows: slice,
    at: tuple[np.ndarray, ...],
    returns: np.ndarray,
) -> Unexplained:
    """R - b'f for the stock-months `at` (month, asset), which are in the order of their months.

    Latent factors are each month's least-squares fit of these returns on the loadings, as in
    Kelly, Pruitt and Su (2019).
    """
    stored = cells.stored
    n_latent = np.zeros(rows.stop - rows.start, dtype=int)
    if not stored.is_latent(strategy):
        explained = stored.explained(cells.model, strategy, rows)
        return Unexplained(None if explained is None else returns - explained[at], n_latent)
    loadings = stored.latent_loadings(cells.model, strategy, rows)[at]
    left = np.full(len(returns), np.nan)
    edges = np.searchsorted(at[0], np.arange(rows.stop - rows.start + 1))
    for row, month in enumerate(map(slice, edges[:-1], edges[1:])):
        if loadings[month].size and np.isfinite(loadings[month]).all():
            factors = np.linalg.lstsq(loadings[month], returns[month])[0]
            left[month] = returns[month] - loadings[month] @ factors
            n_latent[row] = np.count_nonzero(loadings[month].any(axis=0))
    return Unexplained(left, n_latent)
