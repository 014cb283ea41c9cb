"""Covariances of the factor means, and Wald tests."""

import numpy as np
from scipy import special


def white_covariance(factors: np.ndarray, terms: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return White's (1980) covariance of F, (KP, KP), with the entries of F taken row by row.

    F is OLS of each factor on its own terms, which `support`, (K, P), marks.
    """
    influence = np.zeros((len(factors), *support.shape))
    for k, chosen in enumerate(support):
        projector = np.linalg.pinv(terms[:, chosen])
        residuals = factors[:, k] - terms[:, chosen] @ (projector @ factors[:, k])
        influence[:, k, chosen] = (projector * residuals).T
    influence = influence.reshape(len(factors), -1)
    return np.asarray(influence.T @ influence)


def newey_west_lags(months: int) -> int:
    """Return the number of lags by the rule of Newey and West (1994)."""
    return int(4 * (months / 100) ** (2 / 9))


def mean_covariance(factors: np.ndarray, n_terms: int) -> np.ndarray:
    """Return Newey and West's (1987) covariance of F, (KP, KP), when F is the training mean.

    It uses Bartlett's kernel, without prewhitening.
    """
    months = len(factors)
    lags = newey_west_lags(len(factors))
    centred = factors - factors.mean(axis=0)
    total = centred.T @ centred
    for lag in range(1, lags + 1):
        product = centred[lag:].T @ centred[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    constant_only = np.zeros((n_terms, n_terms))
    constant_only[0, 0] = 1.0
    return np.kron(total / months**2, constant_only)


def wald_test(estimate: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
    """Test that the estimate's true value is zero, and return the statistic and its p-value.

    Both are NaN unless the covariance is definite.
    """
    spread = np.sqrt(np.diag(covariance))
    if not (np.isfinite(covariance).all() and (spread > 0).all()):
        return np.nan, np.nan
    correlation = covariance / np.outer(spread, spread)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        return np.nan, np.nan
    statistic = float((estimate / spread) @ np.linalg.solve(correlation, estimate / spread))
    return statistic, float(special.chdtrc(estimate.size, statistic))
