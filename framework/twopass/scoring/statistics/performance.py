"""Measures of a portfolio's monthly excess returns."""

import numpy as np

from twopass.scoring.statistics.rounding import is_rounding


def sharpe_ratio(returns: np.ndarray) -> float:
    """The mean over the standard deviation, annualised; NaN if the returns do not vary."""
    if len(returns) < 2 or is_rounding(returns - returns.mean(), returns):
        return np.nan
    return float(np.sqrt(12) * returns.mean() / returns.std(ddof=1))


def drawdown(returns: np.ndarray) -> float:
    """The largest fall of the compounded returns from an earlier peak, as a share of that peak."""
    wealth = np.cumprod(np.maximum(1 + np.concatenate([[0.0], returns]), 0.0))
    return float((1 - wealth / np.maximum.accumulate(wealth)).max())


def bias_statistic(returns: np.ndarray, variances: np.ndarray) -> float:
    """The root mean square of the returns over their predicted volatilities, which must be > 0."""
    return float(np.sqrt(np.mean(returns**2 / variances)))
