"""Means and variances over stocks, for many months and groups at once."""

import numpy as np

from twopass.scoring.statistics.ranks import ratio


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
        self._shape = shape
        self._n_bins = shape[0] * shape[1]  # one more bin collects what is left out
        self._bin = np.where(np.asarray(group) < 0, self._n_bins, month * shape[1] + group)
        self._weights = weights
        self._count = np.bincount(self._bin, minlength=self._n_bins + 1).astype(float)
        self._total = self._count if weights is None else self._sum(weights)
        self._mean_return, self._return_variance = self._mean_and_variance(returns)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The (month, group) means of a value of each stock-month; NaN for an empty group."""
        return self._by_group(self._mean(values))

    def moments(self, errors: np.ndarray, unexplained: np.ndarray | None) -> dict[str, np.ndarray]:
        """The (month, group) moments of the errors and the returns, named as in `Losses`."""
        mean_error, error_variance = self._mean_and_variance(errors)
        left = self._count * np.nan if unexplained is None else self._mean(unexplained**2)
        moments = {
            "n": self._count,
            "mean_error": mean_error,
            "error_variance": error_variance,
            "unexplained": left,
            "mean_return": self._mean_return,
            "return_variance": self._return_variance,
        }
        return {name: self._by_group(values) for name, values in moments.items()}

    def _by_group(self, by_bin: np.ndarray) -> np.ndarray:
        return by_bin[:-1].reshape(self._shape)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._bin, values, minlength=self._n_bins + 1)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        weighted = values if self._weights is None else values * self._weights
        return ratio(self._sum(weighted), self._total)

    def _mean_and_variance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._mean(values)
        return mean, self._mean((values - mean[self._bin]) ** 2)
