"""One month's covariance of returns, which is never formed as a matrix of all stocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Risk:
    """The covariance L L' + diag(D) of n stocks' monthly returns.

    Attributes:
        loadings: (n, k), L: the loadings on factors that are uncorrelated and have a variance of 1.
        own_variances: (n,), D, all positive.
    """

    loadings: np.ndarray
    own_variances: np.ndarray

    def of(self, stocks: np.ndarray) -> "Risk":
        """The covariance of the stocks at these positions."""
        return Risk(self.loadings[stocks], self.own_variances[stocks])

    def variance(self, weights: np.ndarray) -> float:
        """The variance of a portfolio's return."""
        exposures = weights @ self.loadings
        return float(exposures @ exposures + self.own_variances @ weights**2)

    def minimum_variance_weights(self) -> np.ndarray:
        """The weights that add up to 1 and have the least variance. They may be negative."""
        precisions = 1 / self.own_variances
        scaled = self.loadings * precisions[:, None]
        inner = np.eye(scaled.shape[1]) + scaled.T @ self.loadings
        weights = precisions - scaled @ np.linalg.solve(inner, scaled.sum(axis=0))
        return np.asarray(weights / weights.sum())

    @cached_property
    def squared_loadings(self) -> np.ndarray:
        return np.square(self.loadings)
