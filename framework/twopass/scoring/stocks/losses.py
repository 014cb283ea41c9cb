"""Each month's losses over single stocks, and the scores that follow from them.

With e the return less the forecast, mean(e²) = mean(e)² + var(e): the total loss is the loss in
timing the market plus the loss in telling stocks apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from twopass.run_folder.stored_split import StoredSplit
from twopass.scoring.statistics.ranks import ratio

TIMING, CROSS_SECTION, TOTAL, LOADINGS = "timing", "cross-section", "total", "loadings"
SCORE_OF = {
    TIMING: "r2_timing",
    CROSS_SECTION: "r2_cross_section",
    TOTAL: "r2_mean",
    LOADINGS: "r2_loadings",
}
SCORES = ["n", "r2", "r2_mean", "r2_timing", "r2_cross_section", "r2_loadings"]


class Grouping:
    """Stock-months that have a return, in groups within each month.

    Args:
        month: (k,), each stock-month's row, in a batch of `shape[0]` months.
        group: (k,), its group, from 0; -1 leaves it out.
        shape: The numbers of months and of groups.
        returns: (k,), its excess return.
        weights: (k,), or None for equal weights.
    """

    def __init__(
        self,
        month: np.ndarray,
        group: np.ndarray | int,
        shape: tuple[int, int],
        returns: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        self._shape, self._size = shape, shape[0] * shape[1]
        self._bin = np.where(np.asarray(group) < 0, self._size, month * shape[1] + group)
        self._weights = weights
        self._count = np.bincount(self._bin, minlength=self._size + 1).astype(float)
        self._total = self._count if weights is None else self._sum(weights)
        self._returns = self._mean_and_variance(returns)

    def means(self, values: np.ndarray) -> np.ndarray:
        """(month, group) means of a value of each stock-month; NaN for an empty group."""
        return self._mean(values)[:-1].reshape(self._shape)

    def moments(self, errors: np.ndarray, unexplained: np.ndarray | None) -> np.ndarray:
        """(month, group, 6): the first six fields of `Losses`."""
        loadings = self._count * np.nan if unexplained is None else self._mean(unexplained**2)
        fields = [self._count, *self._mean_and_variance(errors), loadings, *self._returns]
        return np.stack(fields, axis=-1)[:-1].reshape(*self._shape, len(fields))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._bin, values, minlength=self._size + 1)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        weighted = values if self._weights is None else values * self._weights
        return ratio(self._sum(weighted), self._total)

    def _mean_and_variance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._mean(values)
        return mean, self._mean((values - mean[self._bin]) ** 2)


def unexplained_returns(
    stored: StoredSplit,
    model: str,
    strategy: str,
    rows: slice,
    at: tuple[np.ndarray, np.ndarray],
    returns: np.ndarray,
) -> np.ndarray | None:
    """R - b'f for the stock-months `at` (month, asset), in the order of their months.

    Latent factors are each month's least-squares fit of these returns on the loadings, as in
    Kelly, Pruitt and Su (2019).
    """
    if not stored.is_latent(strategy):
        explained = stored.explained(model, strategy, rows)
        return None if explained is None else returns - explained[at]
    loadings = stored.latent_loadings(model, strategy, rows)[at]
    left = np.full(len(returns), np.nan)
    edges = np.searchsorted(at[0], np.arange(rows.stop - rows.start + 1))
    for month in map(slice, edges[:-1], edges[1:]):
        if loadings[month].size and np.isfinite(loadings[month]).all():
            factors = np.linalg.lstsq(loadings[month], returns[month])[0]
            left[month] = returns[month] - loadings[month] @ factors
    return left


@dataclass(frozen=True)
class Losses:
    """One strategy's monthly figures on one set of stocks. Each field is (month,).

    A month without stocks has `n` of 0, and NaN for the moments. Variances have the divisor n.
    """

    n: np.ndarray
    mean_error: np.ndarray
    error_variance: np.ndarray
    unexplained: np.ndarray
    mean_return: np.ndarray
    return_variance: np.ndarray
    historical_mean: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray, historical_mean: np.ndarray) -> "Losses":
        """From (month, 6) moments of a `Grouping`."""
        return cls(*[*moments.T, historical_mean])

    def during(self, months: np.ndarray) -> "Losses":
        return Losses(*(values[months] for values in vars(self).values()))

    def of_historical_mean(self) -> "Losses":
        """The benchmark's figures on the same stocks."""
        return replace(
            self,
            mean_error=self.mean_return - self.historical_mean,
            error_variance=self.return_variance,
            unexplained=np.full(len(self.n), np.nan),
        )

    def loss(self, kind: str) -> np.ndarray:
        """(month,) losses of one kind, in squared decimal returns."""
        if kind == LOADINGS:
            return self.unexplained
        timing = 0.0 if kind == CROSS_SECTION else self.mean_error**2
        return np.asarray(timing + (0.0 if kind == TIMING else self.error_variance))

    def baseline(self, kind: str) -> np.ndarray:
        """The loss that gives an R² of zero: the historical mean's, or for loadings, zero's."""
        if kind == LOADINGS:
            return np.asarray(self.mean_return**2 + self.return_variance)
        return self.of_historical_mean().loss(kind)

    def scores(self) -> tuple[float, ...]:
        """The `SCORES`. A month counts by its stocks, but for timing each counts once."""
        against_zero = _r_squared(self.loss(TOTAL), self.baseline(LOADINGS), self.n)
        others = (
            _r_squared(self.loss(kind), self.baseline(kind), self.n ** (kind != TIMING))
            for kind in (TOTAL, TIMING, CROSS_SECTION, LOADINGS)
        )
        return int(self.n.sum()), against_zero, *others


def _r_squared(loss: np.ndarray, baseline: np.ndarray, weight: np.ndarray) -> float:
    known = ~np.isnan(loss + baseline)
    total = weight[known] @ baseline[known]
    return float(1 - weight[known] @ loss[known] / total) if total > 0 else np.nan
