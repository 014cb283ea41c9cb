"""Tests of equal accuracy, on series of losses.

With 120 months, the textbook forms reject true hypotheses far too often, above all when targets
overlap. So each comes with a fixed-b twin: the long-run variance is estimated from a few cosine
waves (Lazarus, Lewis, Stock and Watson, 2018), and the critical values allow for how few they are.
"""

import warnings

import numpy as np
from scipy import special

_DRAWS = 2000
_BOOTSTRAPS = 1000


def degrees_of_freedom(n: int, horizon: int) -> int:
    """The number of cosines: few enough that their periods are long beside the overlap."""
    return int(min(0.4 * n ** (2 / 3), n / (2 * horizon)))


def fixed_b_statistic(differences: np.ndarray, horizon: int) -> float:
    """A mean over its standard error: Student's t with `degrees_of_freedom` if the mean is 0."""
    count = degrees_of_freedom(len(differences), horizon)
    if count < 1:
        return np.nan
    return _ratio(differences.mean(), np.mean(_cosine_sums(differences, count) ** 2))


def diebold_mariano(differences: np.ndarray, horizon: int) -> tuple[float, float, str]:
    """The statistic as Harvey, Leybourne and Newbold correct it, its two-sided p, its kernel."""
    n = len(differences)
    if n <= horizon:
        return np.nan, np.nan, ""
    variance, kernel = _variance_of_mean(differences, horizon)
    correction = np.sqrt((n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n)
    statistic = correction * _ratio(differences.mean(), variance)
    return statistic, 2 * float(special.stdtr(n - 1, -abs(statistic))), kernel


def clark_west_differences(target: np.ndarray, small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """The small model's loss less the large one's, without the noise of the extra parameters."""
    return np.asarray((target - small) ** 2 - (target - large) ** 2 + (small - large) ** 2)


def clark_west(differences: np.ndarray, horizon: int) -> tuple[float, float, str]:
    """The statistic, its one-sided normal p-value, and its kernel."""
    if len(differences) <= horizon:
        return np.nan, np.nan, ""
    variance, kernel = _variance_of_mean(differences, horizon)
    statistic = _ratio(differences.mean(), variance)
    return statistic, float(special.ndtr(-statistic)), kernel


def fixed_b_p_value(differences: np.ndarray, horizon: int, *, one_sided: bool) -> float:
    """One-sided, the alternative is a positive mean."""
    statistic = fixed_b_statistic(differences, horizon)
    count = degrees_of_freedom(len(differences), horizon)
    if one_sided:
        return float(special.stdtr(count, -statistic))
    return 2 * float(special.stdtr(count, -abs(statistic)))


def block_length(n: int, horizon: int) -> int:
    return max(horizon, int(np.sqrt(n)))


def confidence_set_bootstrap(losses: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """Hansen, Lunde and Nason's p-value for each of the distinct columns, from `arch`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from arch.bootstrap import MCS

        length = block_length(len(losses), horizon)
        procedure = MCS(losses, size=0.1, reps=_BOOTSTRAPS, block_size=length, seed=seed)
        try:
            procedure.compute()
        except (ArithmeticError, IndexError, RuntimeError, ValueError):  # losses a constant apart
            return np.full(losses.shape[1], np.nan)
    return np.asarray(procedure.pvalues.sort_index().to_numpy()[:, 0])


def confidence_set_fixed_b(losses: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """The same elimination by the largest pairwise t, with fixed-b statistics.

    Their joint distribution is simulated, with the covariance that the losses show.
    """
    n, k = losses.shape
    count = degrees_of_freedom(n, horizon)
    if count < 1:
        return np.full(k, np.nan)
    observed = _pairwise(np.vstack([losses.mean(axis=0), _cosine_sums(losses, count)]))
    # The shape of the covariance, from more cosines than its scale: few would make it singular.
    waves = _cosine_sums(losses, min(n - 1, max(4 * count, 2 * k)))
    mixing = np.random.default_rng(seed).standard_normal((_DRAWS, count + 1, len(waves)))
    simulated = _pairwise(mixing @ waves)
    p_values, left, largest = np.ones(k), list(range(k)), 0.0
    while len(left) > 1:
        among = observed[np.ix_(left, left)]
        extremes = simulated[:, left][:, :, left].max(axis=(1, 2))
        largest = max(largest, (1 + (extremes >= among.max()).sum()) / (1 + _DRAWS))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = largest
    return p_values


def _pairwise(sums: np.ndarray) -> np.ndarray:
    """t of each column less each other, from their means in row 0 and their cosine sums below."""
    differences = sums[..., :, None] - sums[..., None, :]
    spread = np.sqrt((differences[..., 1:, :, :] ** 2).mean(axis=-3))
    return np.asarray(differences[..., 0, :, :] / np.maximum(spread, 1e-150))


def _cosine_sums(values: np.ndarray, count: int) -> np.ndarray:
    """Each has about the variance of the mean, and they are about independent."""
    n = len(values)
    waves = np.cos(np.pi * np.outer(np.arange(1, count + 1), np.arange(n) + 0.5) / n)
    return np.asarray(np.sqrt(2) / n * waves @ (values - values.mean(axis=0)))


def _variance_of_mean(values: np.ndarray, horizon: int) -> tuple[float, str]:
    """With h - 1 lags: unweighted, or Bartlett's where that would not be positive."""
    n, centred = len(values), values - values.mean()
    covariances = np.array([centred[lag:] @ centred[: n - lag] / n for lag in range(horizon)])
    variance = (2 * covariances.sum() - covariances[0]) / n
    if variance > 0:
        return variance, "rectangular"
    weights = 1 - np.arange(horizon) / horizon
    return (2 * weights @ covariances - covariances[0]) / n, "bartlett"


def _ratio(mean: float, variance: float) -> float:
    return float(mean / np.sqrt(variance)) if variance > 0 else np.nan
