"""Information criteria, each as what it adds to `T log(RSS / T)`."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

Criterion = Callable[[np.ndarray, int], np.ndarray]
CriterionOption = Literal["aic", "bic", "aicc"] | Callable[..., Any]


def aic(df: np.ndarray, months: int) -> np.ndarray:
    """Return the penalty of Akaike's criterion."""
    return 2.0 * df


def bic(df: np.ndarray, months: int) -> np.ndarray:
    """Return the penalty of Schwarz's Bayesian criterion."""
    return np.asarray(np.log(months) * df)


def aicc(df: np.ndarray, months: int) -> np.ndarray:
    """Return Akaike's penalty, corrected for small samples (Hurvich and Tsai, 1989)."""
    spare = months - df - 1
    return np.where(spare > 0, 2.0 * df + 2.0 * df * (df + 1) / np.maximum(spare, 1), np.inf)


def criterion_of(option: CriterionOption) -> Criterion:
    """Return the criterion that an option names, or the user's own function."""
    if callable(option):
        return option
    return {"aic": aic, "bic": bic, "aicc": aicc}[option]
