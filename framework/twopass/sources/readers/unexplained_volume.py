"""Standardised unexplained volume, from each month's sums over its days."""

import numpy as np

from twopass.sources.files.fields import Batch
from twopass.sources.readers.rows import look_up

# Sums of v (volume), u (the size of a gain) and d (the size of a loss), and of their products.
_SUV_SUMS = ("n", "u", "d", "v", "uu", "dd", "vv", "uv", "dv")
_ROUNDING = 1e-10


def volume_terms(returns: np.ndarray, volume: np.ndarray) -> Batch:
    """What each day adds to its month's sums; nothing if it lacks its return or its volume."""
    known = ~np.isnan(returns) & (volume >= 0) & (volume < np.inf)
    sizes = (np.maximum(returns, 0), np.maximum(-returns, 0), volume)
    u, d, v = (np.where(known, size, 0.0) for size in sizes)
    products = (known.astype(np.int32), u, d, v, u * u, d * d, v * v, u * v, d * v)
    return dict(zip(_SUV_SUMS, products, strict=True))


def unexplained_volume(sums: Batch, fit_months: int, min_days: int) -> np.ndarray:
    """The month's mean volume less its prediction, over the residuals' standard deviation.

    The regression of volume on a constant, gains and losses is fitted on the months before.
    """
    keys = sums["key"]
    n, u, d, v, uu, dd, vv, uv, dv = (
        sum(np.nan_to_num(look_up(keys, sums[name], keys - k)) for k in range(1, fit_months + 1))
        for name in _SUV_SUMS
    )
    # A day is a gain or a loss, so the sum of their products is zero.
    suu, sdd, sud = uu - u * u / n, dd - d * d / n, -u * d / n
    suv, sdv = uv - u * v / n, dv - d * v / n
    determinant = suu * sdd - sud**2
    on_gain, on_loss = (suv * sdd - sdv * sud) / determinant, (sdv * suu - suv * sud) / determinant
    squares = vv - v * v / n - on_gain * suv - on_loss * sdv
    days = sums["n"]
    predicted = v / n + on_gain * (sums["u"] / days - u / n) + on_loss * (sums["d"] / days - d / n)
    enough = (n >= min_days * fit_months) & (days >= min_days)
    fitted = (determinant > _ROUNDING * uu * dd) & (squares > _ROUNDING * vv)
    surprise = (sums["v"] / days - predicted) / np.sqrt(squares / (n - 3))
    return np.where(enough & fitted, surprise, np.nan)
