"""What counts as rounding, and so as no difference and no variance.

Numbers reach twopass in single precision too, which keeps about seven digits.
"""

import numpy as np

ROUNDING = 1e-6  # as a share of the numbers' size
_LEAST_RETURN = 1e-14  # what is left where sums of returns should cancel


def ties(first: np.ndarray, second: np.ndarray, scale: float | None = None) -> np.ndarray:
    """Where two series differ by rounding alone.

    A value near zero is what is left of larger ones, of the size `scale`. By default that is the
    median size of the smaller series.
    """
    sizes = np.abs([first, second])
    if scale is None:
        scale = typical_size(sizes.min(axis=0))
    return np.asarray(np.abs(first - second) <= ROUNDING * np.maximum(sizes.max(axis=0), scale))


def typical_size(values: np.ndarray) -> float:
    """The median size of the values that are known; 0 without any."""
    known = values[np.isfinite(values)]
    return float(np.median(np.abs(known))) if known.size else 0.0


def is_rounding(deviations: np.ndarray, returns: np.ndarray) -> bool:
    """Whether some returns' deviations, from their mean or from a fit, are only rounding."""
    return bool(np.abs(deviations).max() <= ROUNDING * np.abs(returns).max() + _LEAST_RETURN)
