"""Information criteria, each as what it adds to `T log(RSS / T)`."""

from collections.abc import Callable

import numpy as np

Criterion = Callable[[np.ndarray, int], np.ndarray]


def aic(df: np.ndarray, months: int) -> np.ndarray:
    return 2.0 * df


def bic(df: np.ndarray, months: int) -> np.ndarray:
    return np.asarray(np.log(months) * df)


def aicc(df: np.ndarray, months: int) -> np.ndarray:
    spare = months - df - 1
    return np.where(spare > 0, 2.0 * df + 2.0 * df * (df + 1) / np.maximum(spare, 1), np.inf)


CRITERIA: dict[str, Criterion] = {"aic": aic, "bic": bic, "aicc": aicc}
