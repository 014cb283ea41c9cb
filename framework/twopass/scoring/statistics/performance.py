"""Measures of a portfolio's monthly excess returns."""

import numpy as np


def sharpe_ratio(returns: np.ndarray) -> float:
    """The mean over the standard deviation, annualised; NaN if the returns do not vary."""
    spread = returns.std(ddof=1) if len(returns) > 1 else 0.0
    return float(np.sqrt(12) * returns.mean() / spread) if spread > 0 else np.nan


def drawdown(returns: np.ndarray) -> float:
    """The largest fall of the compounded returns from an earlier peak, as a share of that peak."""
    wealth = np.cumprod(np.maximum(1 + np.concatenate([[0.0], returns]), 0.0))
    return float((1 - wealth / np.maximum.accumulate(wealth)).max())
