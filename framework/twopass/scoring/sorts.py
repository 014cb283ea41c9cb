"""Portfolios sorted on forecasts. Membership never looks at the month's return."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twopass.scoring.portfolio.metrics import CELL
from twopass.scoring.statistics.ranks import quantile_of
from twopass.scoring.statistics.significance import intercept_test

LONG_SHORT = "long-short"
WEIGHTINGS = ("equal", "value")
MONTHLY = ["excess_return", "traded", "n_assets", "n_missing"]
INFERENCE = ["t_statistic", "alpha", "alpha_t_statistic"]
_VALUES_AT_ONCE = 100_000  # a sort needs a dozen arrays of this size
_SUMMARY = [
    "n", "mean", "sharpe", "turnover", "drawdown", "net_mean", "net_sharpe", "mean_assets",
    "n_missing", *INFERENCE,
]  # fmt: skip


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
        returns, missing, growth = (a[rows] for a in (self.returns, self.missing, self.growth))
        return Market(returns, missing, growth, [s[rows] for s in self.sizes], self.pending[rows])


def without_tied_months(ranks: np.ndarray) -> np.ndarray:
    """The ranks, with NaN throughout a month whose forecasts are all the same."""
    middle = ((~np.isnan(ranks)).sum(axis=1, keepdims=True) + 1) / 2
    return np.where((ranks > middle).any(axis=1, keepdims=True), ranks, np.nan)


def sorted_portfolios(ranks: np.ndarray, market: Market, n: int) -> np.ndarray:
    """(month, weighting, n + 1, 4): the `MONTHLY` figures of each quantile, and of long-short.

    Long-short holds the highest and the lowest quantile that have stocks. `traded` is NaN unless
    a portfolio was also held the month before.
    """
    step, parts = max(4, _VALUES_AT_ONCE // max(ranks.shape[1], 1)), []
    for start in range(0, len(ranks), step):
        rows = slice(max(start - 1, 0), start + step)
        parts.append(_sorted_months(ranks[rows], market.during(rows), n)[start - rows.start :])
    return np.concatenate(parts)


def _sorted_months(ranks: np.ndarray, market: Market, n: int) -> np.ndarray:
    quantiles, tables = quantile_of(without_tied_months(ranks), n), []
    for size in market.sizes:
        quantile = np.where(size > 0, quantiles, -1)
        table = _figures(quantile, size, market, n)
        filled = table[:, :, 2] > 0
        low, high = filled.argmax(axis=1)[:, None], n - 1 - filled[:, ::-1].argmax(axis=1)[:, None]
        legs = table[:, [0, -1]]
        if (filled.any(axis=1) & ~(filled[:, 0] & filled[:, -1])).any():
            leg = np.select([low == high, quantile == low, quantile == high], [-1, 0, 1], -1)
            legs = _figures(leg, size, market, 2)
        tables.append(np.hstack([table, legs[:, 1:] + legs[:, :1] * [-1, 1, 1, 1]]))
    figures = np.stack(tables, axis=1)
    figures[market.pending, :, :, 0] = np.nan
    return figures


def _figures(member: np.ndarray, size: np.ndarray, market: Market, n: int) -> np.ndarray:
    """(month, n, 4) for the n portfolios of which `member` is each asset's, or -1."""
    months = len(member)
    bins = np.arange(months)[:, None] * (n + 1) + member + 1

    def totals(values: np.ndarray | None) -> np.ndarray:
        weights = None if values is None else values.ravel()
        return np.bincount(bins.ravel(), weights, minlength=months * (n + 1)).astype(float)

    def shares(values: np.ndarray) -> np.ndarray:
        total = totals(values)
        return np.asarray(values / np.where(total > 0, total, 1.0)[bins])

    weight = shares(np.where(member >= 0, size, 0.0))
    drifted = shares(weight * np.maximum(market.growth, 0.0))
    stays = np.zeros(weight.shape)
    stays[1:] = np.where(member[1:] == member[:-1], np.minimum(weight[1:], drifted[:-1]), 0.0)
    count, earned, missing, kept, at_end = (
        totals(values).reshape(months, n + 1)[:, 1:]
        for values in (None, weight * market.returns, market.missing, stays, drifted)
    )
    traded = np.full(count.shape, np.nan)
    bought_and_sold = np.maximum(1 + at_end[:-1] - 2 * kept[1:], 0.0)
    traded[1:] = np.where((count[1:] > 0) & (count[:-1] > 0), bought_and_sold, np.nan)
    return np.stack([np.where(count > 0, earned, np.nan), traded, count, missing], axis=-1)


def monthly_columns(figures: np.ndarray, months: Sequence[str], cost: float) -> dict[str, Any]:
    """One strategy's rows of `sort_returns`, from the `sorted_portfolios` of its test period.

    A portfolio that empties is sold, at the cost of its last month, and pays again when it is
    bought back. Only the first purchase, and what is held at the very end, are free.
    """
    earned, traded, count, missing = figures.transpose(3, 1, 2, 0)
    names = [*map(str, range(1, earned.shape[1])), LONG_SHORT]
    legs = np.array([1.0 + (name == LONG_SHORT) for name in names])[:, None]
    held = count > 0
    traded = np.where(held & np.isnan(traded) & (held.cumsum(axis=2) > 1), legs, traded)
    sold = held & ~np.concatenate([held[:, :, 1:], held[:, :, -1:]], axis=2)
    traded = np.where(sold, np.nan_to_num(traded) + legs, traded)
    at = weighting, portfolio, month = np.nonzero(~np.isnan(earned))
    return {
        "weighting": np.array(WEIGHTINGS, dtype=object)[weighting],
        "portfolio": np.array(names, dtype=object)[portfolio],
        "time": np.array(months, dtype=object)[month],
        "excess_return": earned[at],
        "traded": traded[at],
        "n_assets": count[at].astype(int),
        "n_missing": missing[at].astype(int),
        "net_return": earned[at] - cost * np.nan_to_num(traded[at]),
    }


def summarise_sorts(monthly: pd.DataFrame, factors: pd.DataFrame) -> pd.DataFrame:
    """One row for each portfolio that ever existed. `factors` is indexed by "YYYY-MM"."""
    keys = [*CELL, "weighting", "portfolio"]
    values = monthly[[*MONTHLY, "net_return"]].to_numpy(dtype=float)
    regressors = factors.reindex(monthly["time"]).to_numpy(dtype=float)
    series = sorted(monthly.groupby(keys, sort=False).indices.items(), key=lambda item: item[1][0])
    rows = [(*key, *_summary(values[at], regressors[at])) for key, at in series]
    return pd.DataFrame(rows, columns=[*keys, *_SUMMARY])


def _summary(monthly: np.ndarray, factors: np.ndarray) -> Iterator[float]:
    gross, traded, count, missing, net = monthly.T
    wealth = np.cumprod(np.maximum(1 + np.concatenate([[0.0], gross]), 0.0))
    traded = traded[~np.isnan(traded)]
    yield from (len(gross), gross.mean(), _sharpe(gross))
    yield traded.mean() / 2 if len(traded) else np.nan
    yield float((1 - wealth / np.maximum.accumulate(wealth)).max())
    yield from (net.mean(), _sharpe(net), count.mean(), int(missing.sum()))
    yield intercept_test(gross, factors[:, :0])[1]
    complete = factors[:, ~np.isnan(factors).any(axis=0)]
    yield from intercept_test(gross, complete) if complete.size else (np.nan, np.nan)


def _sharpe(returns: np.ndarray) -> float:
    spread = returns.std(ddof=1) if len(returns) > 1 else 0.0
    return float(np.sqrt(12) * returns.mean() / spread) if spread > 0 else np.nan
