"""Tests of equal accuracy, on series of losses.

With 120 months, the textbook forms reject true hypotheses far too often, above all when targets
overlap. So each comes with a fixed-b twin: the long-run variance is estimated from a few cosine
waves (Lazarus, Lewis, Stock and Watson, 2018), and the critical values allow for how few they are.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from twopass.scoring.statistics.rounding import is_rounding

_LEAST_ERROR = 1e-9  # as a share of a series' largest value; a smaller one is left by rounding


class TextbookTest(NamedTuple):
    """A test as most papers report it, with the kernel that estimated its variance."""

    statistic: float = np.nan
    p_value: float = np.nan
    kernel: str = ""


class MeanTest(NamedTuple):
    """The fixed-b test that a monthly series has a mean of zero. The p-value is two-sided."""

    mean: float = np.nan
    statistic: float = np.nan
    p_value: float = np.nan
    standard_error: float = np.nan


class ShareTest(NamedTuple):
    """The fixed-b test that a strategy wins half of the months."""

    share: float
    statistic: float
    p_value: float


class InterceptTest(NamedTuple):
    """The intercept of a regression, with its t-statistic."""

    intercept: float = np.nan
    statistic: float = np.nan


def degrees_of_freedom(n: int, horizon: int) -> int:
    """The number of cosines: few enough that their periods are long beside the overlap."""
    return int(min(0.4 * n ** (2 / 3), n / (2 * horizon)))


def fixed_b_statistic(differences: np.ndarray, horizon: int) -> float:
    """A mean over its standard error: Student's t with `degrees_of_freedom` if the mean is 0."""
    count = degrees_of_freedom(len(differences), horizon)
    if count < 1:
        return np.nan
    return _ratio(differences, np.mean(cosine_sums(differences, count) ** 2))


def diebold_mariano(differences: np.ndarray, horizon: int) -> TextbookTest:
    """Diebold and Mariano's two-sided test, as Harvey, Leybourne and Newbold correct it."""
    n = len(differences)
    if n <= horizon:
        return TextbookTest()
    variance, kernel = _variance_of_mean(differences, horizon)
    correction = np.sqrt((n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n)
    statistic = correction * _ratio(differences, variance)
    return TextbookTest(statistic, 2 * float(special.stdtr(n - 1, -abs(statistic))), kernel)


def clark_west_differences(target: np.ndarray, small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """The small model's loss less the large one's, without the noise of the extra parameters."""
    return np.asarray((target - small) ** 2 - (target - large) ** 2 + (small - large) ** 2)


def clark_west(differences: np.ndarray, horizon: int) -> TextbookTest:
    """Clark and West's one-sided test, with a normal p-value."""
    if len(differences) <= horizon:
        return TextbookTest()
    variance, kernel = _variance_of_mean(differences, horizon)
    statistic = _ratio(differences, variance)
    return TextbookTest(statistic, float(special.ndtr(-statistic)), kernel)


def fixed_b_p_value(differences: np.ndarray, horizon: int, *, one_sided: bool) -> float:
    """The p-value of `fixed_b_statistic`. One-sided, the alternative is a positive mean."""
    statistic = fixed_b_statistic(differences, horizon)
    count = degrees_of_freedom(len(differences), horizon)
    if one_sided:
        return float(special.stdtr(count, -statistic))
    return 2 * float(special.stdtr(count, -abs(statistic)))


def mean_test(values: np.ndarray) -> MeanTest:
    """A monthly series' mean, its fixed-b t-statistic, two-sided p-value and standard error."""
    if len(values) == 0:
        return MeanTest()
    mean = float(values.mean())
    count = degrees_of_freedom(len(values), 1)
    size = np.abs(values).max()  # wild losses overflow when squared
    if count < 1 or size == 0:
        return MeanTest(mean)
    error = float(size * np.sqrt(np.mean(cosine_sums(values / size, count) ** 2)))
    if error <= _LEAST_ERROR * size:
        return MeanTest(mean)
    return MeanTest(mean, mean / error, 2 * float(special.stdtr(count, -abs(mean / error))), error)


def share_test(won: np.ndarray) -> ShareTest:
    """The share of months won, its fixed-b t-statistic against one half, and the p-value.

    Where all months agree, the variance is zero. The test is then that of the least significant
    series in which one month disagrees, which bounds the p-value from above. The p-value is never
    below that of the exact sign test, since the estimate of the variance can be tiny by chance.
    """
    share = float(won.mean())
    series = won - 0.5
    if share in (0, 1):
        series[0] = -series[0]  # the cosines weigh the ends most
    test = mean_test(series)
    if degrees_of_freedom(len(won), 1) < 1:
        return ShareTest(share, np.nan, np.nan)
    fewer = min(np.count_nonzero(won), np.count_nonzero(~won))
    of_signs = min(2 * float(special.bdtr(fewer, len(won), 0.5)), 1.0)
    return ShareTest(share, test.statistic, float(np.fmax(test.p_value, of_signs)))


def critical_t(n: int, level: float) -> float:
    """The statistic beyond which `mean_test` on n months is significant at that level."""
    return float(special.stdtrit(degrees_of_freedom(n, 1), 1 - level / 2))


@lru_cache(maxsize=64)
def detectable_t(n: int, level: float, power: float) -> float:
    """The mean, in standard errors, that `mean_test` on n months finds with that power."""
    count = degrees_of_freedom(n, 1)
    if count < 1:
        return np.nan
    return float(special.nctdtrinc(count, 1 - power, critical_t(n, level)))


def intercept_test(values: np.ndarray, regressors: np.ndarray) -> InterceptTest:
    """The OLS intercept of a monthly series, and its Newey-West (1987) t-statistic.

    The lags are 4 (n / 100)^(2/9), rounded down. With no regressors, the intercept is the mean.
    """
    n = len(values)
    design = np.column_stack([np.ones(n), regressors])
    weights = np.linalg.pinv(design)
    if n <= design.shape[1] or abs(weights[0].sum() - 1) > 1e-8:  # the intercept is not identified
        return InterceptTest()
    coefficients = weights @ values
    residuals = values - design @ coefficients
    if is_rounding(residuals, values):
        return InterceptTest(float(coefficients[0]))
    influence = weights[0] * residuals
    lags = int(4 * (n / 100) ** (2 / 9))
    variance = influence @ influence + 2 * sum(
        (1 - lag / (lags + 1)) * (influence[lag:] @ influence[:-lag]) for lag in range(1, lags + 1)
    )
    return InterceptTest(float(coefficients[0]), _ratio(coefficients[:1], variance))


def cosine_sums(values: np.ndarray, count: int) -> np.ndarray:
    """The sums of a series weighted by each of the slowest cosines.

    Each has about the variance of the series' mean, and they are about independent.
    """
    return np.asarray(_cosines(len(values), count) @ (values - values.mean(axis=0)))


@lru_cache(maxsize=32)
def _cosines(n: int, count: int) -> np.ndarray:
    angles = np.pi * np.outer(np.arange(1, count + 1), np.arange(n) + 0.5) / n
    return np.asarray(np.sqrt(2) / n * np.cos(angles))


def _variance_of_mean(values: np.ndarray, horizon: int) -> tuple[float, str]:
    """The variance of a mean from h - 1 lags, and its kernel: Bartlett's if need be."""
    n = len(values)
    centred = values - values.mean()
    covariances = np.array([centred[lag:] @ centred[: n - lag] / n for lag in range(horizon)])
    variance = (2 * covariances.sum() - covariances[0]) / n
    if variance > 0:
        return variance, "rectangular"
    weights = 1 - np.arange(horizon) / horizon
    return (2 * weights @ covariances - covariances[0]) / n, "bartlett"


def _ratio(values: np.ndarray, variance: float) -> float:
    """The values' mean over the root of its variance; NaN if that is only rounding."""
    has_variance = variance > (_LEAST_ERROR * np.abs(values).max()) ** 2
    return float(values.mean() / np.sqrt(variance)) if has_variance else np.nan
