"""Tests of equal accuracy, on series of losses.

With 120 months, the textbook forms reject true hypotheses far too often, above all when targets
overlap. So each comes with a fixed-b twin: the long-run variance is estimated from a few cosine
waves (Lazarus, Lewis, Stock and Watson, 2018), and the critical values allow for how few they are.
"""

from functools import lru_cache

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


def mean_test(values: np.ndarray) -> tuple[float, float, float, float]:
    """A monthly series' mean, its fixed-b t-statistic, two-sided p-value and standard error."""
    if len(values) == 0:
        return np.nan, np.nan, np.nan, np.nan
    mean, count = float(values.mean()), degrees_of_freedom(len(values), 1)
    size = np.abs(values).max()  # wild losses overflow when squared
    if count < 1 or size == 0:
        return mean, np.nan, np.nan, np.nan
    error = float(size * np.sqrt(np.mean(_cosine_sums(values / size, count) ** 2)))
    if error == 0:
        return mean, np.nan, np.nan, np.nan
    return mean, mean / error, 2 * float(special.stdtr(count, -abs(mean / error))), error


def share_test(won: np.ndarray) -> tuple[float, float, float]:
    """The share of months won, its fixed-b t-statistic against one half, and the p-value.

    Where all months agree, the variance is zero. The test is then that of the least significant
    series in which one month disagrees, which bounds the p-value from above.
    """
    share, series = float(won.mean()), won - 0.5
    if share in (0, 1):
        series[0] = -series[0]  # the cosines weigh the ends most
    return share, *mean_test(series)[1:3]


@lru_cache(maxsize=64)
def detectable_t(n: int, level: float, power: float) -> float:
    """The mean, in standard errors, that `mean_test` on n months finds with that power."""
    count = degrees_of_freedom(n, 1)
    if count < 1:
        return np.nan
    return float(special.nctdtrinc(count, 1 - power, special.stdtrit(count, 1 - level / 2)))


def intercept_test(values: np.ndarray, regressors: np.ndarray) -> tuple[float, float]:
    """The OLS intercept of a monthly series, and its Newey-West (1987) t-statistic.

    The lags are 4 (n / 100)^(2/9), rounded down. With no regressors, the intercept is the mean.
    """
    n = len(values)
    design = np.column_stack([np.ones(n), regressors])
    weights = np.linalg.pinv(design)
    if n <= design.shape[1] or abs(weights[0].sum() - 1) > 1e-8:  # the intercept is not identified
        return np.nan, np.nan
    coefficients = weights @ values
    influence = weights[0] * (values - design @ coefficients)
    lags = int(4 * (n / 100) ** (2 / 9))
    variance = influence @ influence + 2 * sum(
        (1 - lag / (lags + 1)) * (influence[lag:] @ influence[:-lag]) for lag in range(1, lags + 1)
    )
    return float(coefficients[0]), _ratio(coefficients[0], variance)


def block_length(n: int, horizon: int) -> int:
    return max(horizon, int(np.sqrt(n)))


def confidence_set_bootstrap(losses: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """Hansen, Lunde and Nason's (2011) p-value for each of the distinct columns.

    It makes the draws of `arch.bootstrap.MCS`, whose import would outlast a small run's scoring.
    """
    n, k = losses.shape
    means = losses.mean(axis=0)
    resampled = _stationary_counts(n, block_length(n, horizon), seed) @ losses / n - means
    gaps = resampled[:, :, None] - resampled[:, None, :]
    spread = np.sqrt((gaps**2).mean(axis=0) + np.eye(k))
    if not (spread > 0).all():  # losses a constant apart
        return np.full(k, np.nan)
    return _eliminate((means[:, None] - means) / spread, gaps / spread, count_observed=False)


@lru_cache(maxsize=4)
def _stationary_counts(n: int, length: int, seed: int) -> np.ndarray:
    """(draw, month): how often Politis and Romano's (1994) bootstrap draws each month."""
    rng = np.random.default_rng(seed)
    draws = [(rng.integers(n, size=n), rng.random(n)) for _ in range(_BOOTSTRAPS)]
    starts, uniform = (np.array(values) for values in zip(*draws, strict=True))
    position = np.arange(n)
    begun = np.maximum.accumulate(np.where(uniform <= 1 / length, position, 0), axis=1)
    months = (np.take_along_axis(starts, begun, axis=1) + position - begun) % n
    bins = months + n * np.arange(_BOOTSTRAPS)[:, None]
    return np.bincount(bins.ravel(), minlength=bins.size).reshape(bins.shape).astype(float)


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
    batches = np.array_split(mixing @ waves, 20)  # a sweep has many pairs
    simulated = np.concatenate([_pairwise(batch) for batch in batches])
    return _eliminate(observed, simulated, count_observed=True)


def _eliminate(observed: np.ndarray, simulated: np.ndarray, *, count_observed: bool) -> np.ndarray:
    """Drop the column with the largest pairwise t until one is left, and give each a p-value."""
    p_values, left, largest = np.ones(len(observed)), list(range(len(observed))), 0.0
    while len(left) > 1:
        among = observed[np.ix_(left, left)]
        extremes = simulated[:, left][:, :, left].max(axis=(1, 2))
        beyond = (extremes > among.max()).sum()
        largest = max(largest, (count_observed + beyond) / (count_observed + len(simulated)))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = largest
    return p_values


def _pairwise(sums: np.ndarray) -> np.ndarray:
    """t of each column less each other, from their means in row 0 and their cosine sums below."""
    differences = sums[..., :, None] - sums[..., None, :]
    spread = np.sqrt((differences[..., 1:, :, :] ** 2).mean(axis=-3))
    return np.asarray(differences[..., 0, :, :] / np.maximum(spread, 1e-150))


def _cosine_sums(values: np.ndarray, count: int) -> np.ndarray:
    """Each has about the variance of the mean, and they are about independent."""
    return np.asarray(_cosines(len(values), count) @ (values - values.mean(axis=0)))


@lru_cache(maxsize=32)
def _cosines(n: int, count: int) -> np.ndarray:
    angles = np.pi * np.outer(np.arange(1, count + 1), np.arange(n) + 0.5) / n
    return np.asarray(np.sqrt(2) / n * np.cos(angles))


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
