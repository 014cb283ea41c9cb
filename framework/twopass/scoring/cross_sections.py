"""Monthly figures that need all assets at once, from a run's stored forecasts.

A task reads a few months of one strategy at a time, so no process holds a whole panel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from twopass.compute.runner import Runner
from twopass.run_folder.stored_split import ScoredCells, StoredSplit
from twopass.scoring import sorts
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics.ranks import (
    forecast_ranks,
    monthly_ranks,
    quantile_of,
    rank_correlation,
    ratio,
)
from twopass.scoring.stocks.groups import groupings
from twopass.scoring.stocks.losses import Grouping, unexplained_returns

DECILES = 10
_CACHED_VALUES = 2_000_000  # each forecast is needed twice; a large panel's is read twice


@dataclass(frozen=True)
class MonthlyFigures:
    """One strategy's figures. The first axis of each is the month.

    Attributes:
        own: (month, 4), the portfolio on the own universe: its forecast, its return, its assets
            with a return and those without.
        common: The same on the common universe.
        rank_correlation: Spearman's, between forecasts and returns.
        n_without: The assets that would be scored if this strategy were not listed.
        moments: (month, group, 6) for `Losses`: all stocks, and then the `group_labels`.
        deciles: (month, decile, 2), the mean forecast and return in each decile of the forecasts.
        sorts: (month, weighting, portfolio, 4), the figures `sorts.MONTHLY`.
    """

    own: np.ndarray
    common: np.ndarray
    rank_correlation: np.ndarray
    n_without: np.ndarray
    moments: np.ndarray
    deciles: np.ndarray
    sorts: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["MonthlyFigures"]) -> "MonthlyFigures":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def monthly_figures(
    sections: Sequence[ScoredCells], scoring: Scoring, runner: Runner
) -> list[dict[str, MonthlyFigures]]:
    """For each model and split, the figures of each of its strategies."""
    with runner.stage("Scoring", sum(len(cells.stored.batches()) for cells in sections)):
        handles = [
            [
                runner.submit(_score_months, cells, r, scoring, work=1)
                for r in cells.stored.batches()
            ]
            for cells in sections
        ]
        results = [[runner.result(handle) for handle in section] for section in handles]
    return [
        {name: MonthlyFigures.joined([part[name] for part in parts]) for name in parts[0]}
        for parts in results
    ]


def _score_months(cells: ScoredCells, rows: slice, scoring: Scoring) -> dict[str, MonthlyFigures]:
    stored, lead = cells.stored, min(rows.start, 1)  # the month before, for turnover
    wider = slice(rows.start - lead, rows.stop)
    realized = stored.read("realized", wider)

    @lru_cache(maxsize=max(1, _CACHED_VALUES // realized.size))
    def read(strategy: str) -> np.ndarray:
        return stored.forecast(cells.model, strategy, wider)

    n_absent = np.zeros(realized.shape, dtype=np.int16)
    for strategy in cells.strategies:
        n_absent += np.isnan(read(strategy))
    common, has_return = n_absent == 0, ~np.isnan(realized)
    # Most assets of a wide panel are not listed in any of these months.
    listed = np.flatnonzero(common.any(axis=0))
    held, scored = common[:, listed], (common & has_return)[lead:, listed]
    month, asset = (axis.astype(np.int32) for axis in np.nonzero((common & has_return)[lead:]))
    at = month, asset
    returns = realized[lead:][at]
    groups = [Grouping(month, 0, (len(scored), 1), returns)]
    groups += groupings(stored, scoring, rows, common[lead:], at, returns)
    return_ranks = monthly_ranks(np.where(scored, realized[lead:, listed], np.nan))
    market = _market(stored, wider, realized, listed, scoring)

    # A function, so that one strategy's arrays are gone before the next one's are read.
    def score(strategy: str) -> MonthlyFigures:
        forecast = read(strategy)
        absent, values = np.isnan(forecast), forecast[lead:][at]
        own, ranks = (
            _portfolio(forecast, realized, ~absent),
            forecast_ranks(forecast[:, listed], held),
        )
        shared = _portfolio(forecast, realized, common)
        del forecast
        unexplained = unexplained_returns(stored, cells.model, strategy, rows, at, returns)
        moments = np.hstack([group.moments(returns - values, unexplained) for group in groups])
        return MonthlyFigures(
            own=own[lead:],
            common=shared[lead:],
            rank_correlation=_rank_correlation(ranks[lead:], return_ranks),
            n_without=((n_absent == absent) & has_return)[lead:].sum(axis=1),
            moments=moments,
            deciles=_deciles(ranks[lead:], scored, month, values, returns),
            sorts=sorts.sorted_portfolios(ranks, market, scoring.quantiles)[lead:],
        )

    return {strategy: score(strategy) for strategy in cells.strategies}


def _rank_correlation(ranks: np.ndarray, return_ranks: np.ndarray) -> np.ndarray:
    """The forecasts are ranked again if some of them have no return."""
    if (np.isnan(ranks) != np.isnan(return_ranks)).any():
        ranks = monthly_ranks(np.where(np.isnan(return_ranks), np.nan, ranks))
    return rank_correlation(ranks, return_ranks)


def _deciles(
    ranks: np.ndarray,
    scored: np.ndarray,
    month: np.ndarray,
    values: np.ndarray,
    returns: np.ndarray,
) -> np.ndarray:
    decile = quantile_of(sorts.without_tied_months(ranks), DECILES)[scored]
    deciles = Grouping(month, decile, (len(scored), DECILES), returns)
    return np.stack([deciles.means(values), deciles.means(returns)], axis=-1)


def _market(
    stored: StoredSplit, rows: slice, realized: np.ndarray, listed: np.ndarray, scoring: Scoring
) -> sorts.Market:
    missing = np.isnan(realized[:, listed])
    returns = np.where(missing, scoring.missing_return, realized[:, listed])
    sizes = [np.broadcast_to(1.0, returns.shape)]
    if "market_cap" in stored.arrays:
        sizes.append(stored.read("market_cap", rows)[:, listed])
    growth = 1 + returns
    if "risk_free" in stored.arrays:
        growth += np.nan_to_num(stored.read("risk_free", rows))[:, None]
    return sorts.Market(returns, missing, growth, sizes, np.isnan(realized).all(axis=1))


def _portfolio(forecast: np.ndarray, realized: np.ndarray, held: np.ndarray) -> np.ndarray:
    scored = held & ~np.isnan(realized)
    count = scored.sum(axis=1)
    means = [ratio(v.sum(axis=1, where=scored), count) for v in (forecast, realized)]
    return np.column_stack([*means, count, held.sum(axis=1) - count])
