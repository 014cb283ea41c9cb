"""Portfolios sorted on forecasts. Membership never looks at the month's return."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopass.evaluation.metrics import CELL

LONG_SHORT = "long-short"
MONTHLY = ["excess_return", "traded", "n_assets", "n_missing"]


@dataclass(frozen=True)
class Holdings:
    """One month's quantile portfolios. Each asset is in one at most."""

    quantile: np.ndarray  # -1 outside
    weight: np.ndarray


def portfolio_names(n_quantiles: int) -> list[str]:
    return [*map(str, range(1, n_quantiles + 1)), LONG_SHORT]


def holdings(ranks: np.ndarray, size: np.ndarray, n_quantiles: int) -> Holdings:
    """From the forecasts' average ranks, so that ties stay together. NaN is outside."""
    ranked = ~np.isnan(ranks)
    held = ranked & (size > 0)
    quantile = np.full(len(ranks), -1)
    quantile[held] = ((ranks[held] - 0.5) * n_quantiles // ranked.sum()).astype(int)
    weight = np.zeros(len(ranks))
    weight[held] = size[held] / np.bincount(quantile[held], size[held])[quantile[held]]
    return Holdings(quantile, weight)


def drifted(before: Holdings, growth: np.ndarray) -> Holdings:
    """The weights at the month's end."""
    held = before.quantile >= 0
    value = np.where(held, before.weight * np.maximum(growth, 0.0), 0.0)
    total = np.bincount(before.quantile + 1, value)[before.quantile + 1]
    return Holdings(before.quantile, np.divide(value, total, out=value, where=total > 0))


def month_of_sorts(
    now: Holdings, before: Holdings | None, returns: np.ndarray, missing: np.ndarray, n: int
) -> np.ndarray:
    """(n + 1, 4): the `MONTHLY` figures of each quantile, then of the top less the bottom."""

    def by_quantile(holding: Holdings, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(holding.quantile + 1, values, minlength=n + 1)[1:].astype(float)

    count, traded = by_quantile(now, None), np.full(n, np.nan)
    if before is not None:
        stays = np.where(now.quantile == before.quantile, np.minimum(now.weight, before.weight), 0)
        bought = by_quantile(now, now.weight - stays)
        traded = bought + by_quantile(before, before.weight - stays)
    earned = np.where(count > 0, by_quantile(now, now.weight * returns), np.nan)
    table = np.column_stack(
        [earned, np.where(count > 0, traded, np.nan), count, by_quantile(now, missing)]
    )
    return np.vstack([table, table[-1] + table[0] * [-1, 1, 1, 1]])


def summarise_sorts(monthly: pd.DataFrame) -> pd.DataFrame:
    """One row for each portfolio that ever existed."""
    keys = [*CELL, "weighting", "portfolio"]
    rows = []
    for key, series in monthly.groupby(keys, sort=False):
        gross, net = series["excess_return"], series["net_return"]
        wealth = np.cumprod(np.maximum(1 + np.concatenate([[0.0], gross]), 0.0))
        drawdown = float((1 - wealth / np.maximum.accumulate(wealth)).max())
        turnover = series["traded"].mean() / 2
        figures = (gross.mean(), _sharpe(gross), turnover, drawdown, net.mean(), _sharpe(net))
        rows.append(
            (*key, len(series), *figures, series["n_assets"].mean(), series["n_missing"].sum())
        )
    figures_named = ["mean", "sharpe", "turnover", "drawdown", "net_mean", "net_sharpe"]
    return pd.DataFrame(rows, columns=[*keys, "n", *figures_named, "mean_assets", "n_missing"])


def _sharpe(returns: pd.Series) -> float:
    spread = returns.std()
    return float(np.sqrt(12) * returns.mean() / spread) if spread > 0 else np.nan
