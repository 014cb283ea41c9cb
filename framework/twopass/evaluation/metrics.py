"""Errors of an equally weighted portfolio's forecasts."""

import numpy as np
import pandas as pd

CELL = ["model", "split", "strategy"]
SERIES = [*CELL, "universe"]
METRICS = ["n", "rmspe", "mape", "std_ape", "r2", "r2_mean"]


def prediction_errors(portfolio: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """The rows whose target fits in the test period, with `target` and `error` added.

    Both are NaN if the target spans a month without assets.
    """
    parts = []
    for _, series in portfolio.groupby(SERIES, sort=False):
        realized = series["realized"].to_numpy()
        if len(realized) >= horizon:
            target = np.lib.stride_tricks.sliding_window_view(realized, horizon).mean(axis=1)
            rows = series.iloc[: len(target)]
            parts.append(rows.assign(target=target, error=target - rows["forecast"]))
    return pd.concat(parts) if parts else portfolio.iloc[:0].assign(target=0.0, error=0.0)


def metric_tables(
    portfolio: pd.DataFrame, horizons: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The metrics over each whole test period, and for each calendar year."""
    overall, yearly = [], []
    for key, series in portfolio.groupby(SERIES, sort=False):
        for horizon in horizons:
            errors = prediction_errors(series, horizon)
            values = errors[["error", "target", "historical_mean"]].to_numpy().T
            years = errors["time"].str[:4].to_numpy(dtype=int)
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
