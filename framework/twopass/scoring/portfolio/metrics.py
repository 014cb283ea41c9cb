"""Errors of an equally weighted portfolio's forecasts."""

import numpy as np
import pandas as pd

CELL = ["model", "split", "strategy"]
SERIES = [*CELL, "universe"]
METRICS = ["n", "rmspe", "mape", "std_ape", "r2", "r2_mean"]


def each_series(portfolio: pd.DataFrame) -> list[tuple[tuple[str, ...], np.ndarray]]:
    """The name and the row positions of each cell's series on each universe, in their order."""
    return sorted(portfolio.groupby(SERIES, sort=False).indices.items(), key=lambda s: s[1][0])


def targets(realized: np.ndarray, horizon: int) -> np.ndarray:
    """The mean return over each run of `horizon` months; NaN if one of them has no assets."""
    if len(realized) < horizon:
        return realized[:0]
    return np.asarray(np.lib.stride_tricks.sliding_window_view(realized, horizon).mean(axis=1))


def prediction_errors(portfolio: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """The rows whose target fits in the test period, with `target` and `error` added."""
    realized = portfolio["realized"].to_numpy(dtype=float)
    target, fits = np.full(len(portfolio), np.nan), np.zeros(len(portfolio), dtype=bool)
    for _, rows in each_series(portfolio):
        found = targets(realized[rows], horizon)
        target[rows[: len(found)]], fits[rows[: len(found)]] = found, True
    return portfolio.assign(target=target, error=target - portfolio["forecast"])[fits]


def metric_tables(
    portfolio: pd.DataFrame, horizons: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The metrics over each whole test period, and for each calendar year."""
    overall, yearly = [], []
    columns = portfolio[["realized", "forecast", "historical_mean"]].to_numpy(dtype=float)
    all_years = np.array([int(month[:4]) for month in portfolio["time"]])
    for key, rows in each_series(portfolio):
        for horizon in horizons:
            target = targets(columns[rows, 0], horizon)
            at = rows[: len(target)]
            values, years = (
                np.array([target - columns[at, 1], target, columns[at, 2]]),
                all_years[at],
            )
            scored = ~np.isnan(values[0])
            overall.append((*key, horizon, *_metrics(*values[:, scored]), int((~scored).sum())))
            for year in np.unique(years):
                this = _metrics(*values[:, scored & (years == year)])
                so_far = _metrics(*values[:, scored & (years <= year)])
                yearly.append((*key, horizon, int(year), *this, *so_far[-2:], this[0] < 12))
    cumulated = ["r2_cumulative", "r2_mean_cumulative", "partial"]
    return (
        pd.DataFrame(overall, columns=[*SERIES, "horizon", *METRICS, "n_unscored"]),
        pd.DataFrame(yearly, columns=[*SERIES, "horizon", "year", *METRICS, *cumulated]),
    )


def _metrics(
    error: np.ndarray, target: np.ndarray, benchmark: np.ndarray
) -> tuple[int, float, float, float, float, float]:
    n, size = len(error), np.abs(error)
    if n == 0:
        return 0, np.nan, np.nan, np.nan, np.nan, np.nan
    squares = float(error @ error)
    if n == 1:
        return 1, size[0], size[0], np.nan, np.nan, np.nan
    r2, r2_mean = (r_squared(squares, float(e @ e)) for e in (target, target - benchmark))
    return n, np.sqrt(squares / n), size.mean(), size.std(ddof=1), r2, r2_mean


def r_squared(squared_errors: float, squared_benchmark_errors: float) -> float:
    return 1 - squared_errors / squared_benchmark_errors if squared_benchmark_errors > 0 else np.nan
