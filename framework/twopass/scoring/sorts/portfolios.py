"""The returns and trades of portfolios sorted on forecasts, month by month.

Membership never looks at the month's return.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twopass.scoring.statistics.ranks import quantile_of, without_tied_months

_VALUES_AT_ONCE = 100_000  # a sort needs a dozen arrays of this size

# The names are `excess_return`, `traded`, `n_assets` and `n_missing`.
Figures = dict[str, np.ndarray]


@dataclass(frozen=True)
class Market:
    """What the sorts of all strategies share. Arrays are (month, asset).

    Attributes:
        returns: Excess returns, with the stand-in for those that are `missing`.
        growth: One plus the whole return, by which weights drift.
        sizes: What each weighting weighs by.
        pending: (month,), true where no asset has a return, as in a month that awaits them.
    """

    returns: np.ndarray
    missing: np.ndarray
    growth: np.ndarray
    sizes: Sequence[np.ndarray]
    pending: np.ndarray

    def during(self, rows: slice) -> "Market":
        return Market(
            returns=self.returns[rows],
            missing=self.missing[rows],
            growth=self.growth[rows],
            sizes=[size[rows] for size in self.sizes],
            pending=self.pending[rows],
        )


def sorted_portfolios(ranks: np.ndarray, market: Market, n: int) -> Figures:
    """The figures of each of n quantiles and of long-short, as (month, weighting, n + 1) arrays.

    Long-short holds the highest and the lowest quantile that have stocks. `traded` is NaN unless
    a portfolio was also held the month before.
    """
    step = max(4, _VALUES_AT_ONCE // max(ranks.shape[1], 1))
    parts = []
    for start in range(0, len(ranks), step):
        rows = slice(max(start - 1, 0), start + step)  # with the month before, for the trades
        figures = _sorted_months(ranks[rows], market.during(rows), n)
        parts.append({name: values[start - rows.start :] for name, values in figures.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _sorted_months(ranks: np.ndarray, market: Market, n: int) -> Figures:
    quantiles = quantile_of(without_tied_months(ranks), n)
    by_weighting = [
        _with_long_short(np.where(size > 0, quantiles, -1), size, market, n)
        for size in market.sizes
    ]
    figures = {
        name: np.stack([own[name] for own in by_weighting], axis=1) for name in by_weighting[0]
    }
    figures["excess_return"][market.pending] = np.nan
    return figures


def _with_long_short(quantile: np.ndarray, size: np.ndarray, market: Market, n: int) -> Figures:
    """The (month, n + 1) figures under one weighting."""
    legs = figures = _figures(quantile, size, market, n)
    filled = figures["n_assets"] > 0
    if (filled.any(axis=1) & ~(filled[:, 0] & filled[:, -1])).any():
        # In some month an outer quantile is empty, and the next one stands in for it.
        low = filled.argmax(axis=1)[:, None]
        high = n - 1 - filled[:, ::-1].argmax(axis=1)[:, None]
        leg = np.select([low == high, quantile == low, quantile == high], [-1, 0, 1], -1)
        legs = _figures(leg, size, market, 2)
    long_short = {name: values[:, -1] + values[:, 0] for name, values in legs.items()}
    long_short["excess_return"] = legs["excess_return"][:, -1] - legs["excess_return"][:, 0]
    return {name: np.column_stack([figures[name], long_short[name]]) for name in figures}


def _figures(member: np.ndarray, size: np.ndarray, market: Market, n: int) -> Figures:
    """The (month, n) figures of n portfolios. `member` is each asset's portfolio, or -1."""
    months = len(member)
    bins = np.arange(months)[:, None] * (n + 1) + member + 1

    def by_bin(values: np.ndarray | None) -> np.ndarray:
        weights = None if values is None else values.ravel()
        return np.bincount(bins.ravel(), weights, minlength=months * (n + 1)).astype(float)

    def totals(values: np.ndarray | None) -> np.ndarray:
        return by_bin(values).reshape(months, n + 1)[:, 1:]

    def shares(values: np.ndarray) -> np.ndarray:
        total = by_bin(values)
        return np.asarray(values / np.where(total > 0, total, 1.0)[bins])

    weight = shares(np.where(member >= 0, size, 0.0))
    drifted = shares(weight * np.maximum(market.growth, 0.0))
    stays = np.zeros(weight.shape)
    stays[1:] = np.where(member[1:] == member[:-1], np.minimum(weight[1:], drifted[:-1]), 0.0)
    count = totals(None)
    bought_and_sold = np.maximum(1 + totals(drifted)[:-1] - 2 * totals(stays)[1:], 0.0)
    traded = np.full(count.shape, np.nan)
    traded[1:] = np.where((count[1:] > 0) & (count[:-1] > 0), bought_and_sold, np.nan)
    return {
        "excess_return": np.where(count > 0, totals(weight * market.returns), np.nan),
        "traded": traded,
        "n_assets": count,
        "n_missing": totals(market.missing),
    }
