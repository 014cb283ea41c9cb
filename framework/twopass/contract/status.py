"""What became of an asset in a fit."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """What became of an asset in one training window. `KEPT` and `EXACT_FIT` get forecasts.

    A strategy leaves assets out by returning an array of these, named `status`, from its `fit`.
    `Fit.status` gives their names in lower case. The numbers are stored, and never change.

    Examples:
        >>> variance = np.array([0.01, 0.0])
        >>> np.where(variance > 0, twopass.Status.KEPT, twopass.Status.REJECTED)
        array([0, 7])
    """

    KEPT = 0
    """The asset was fitted, and gets forecasts."""
    EXACT_FIT = 1
    """Its returns are constant or copy the factors. It is forecast, but not in the second pass."""
    TOO_SHORT = 2
    """It has fewer observed months than `min_months`."""
    ILL_CONDITIONED = 3
    """Its selected columns have a condition number above `max_condition`."""
    SINGULAR = 4
    """Its columns are collinear over its own months."""
    UNDERDETERMINED = 5
    """It has no more months than OLS has columns."""
    NOT_CONVERGED = 6
    """The solver needed more than `max_steps` for it."""
    REJECTED = 7
    """The strategy left it out for a reason of its own."""


STATUS_NAMES = tuple(status.name.lower() for status in Status)


def is_kept(status: np.ndarray) -> np.ndarray:
    """Whether each asset's status is one that gets forecasts."""
    return np.asarray(status <= Status.EXACT_FIT)


def describe_status(status: np.ndarray) -> str:
    """How many assets have each status, as in "950 kept, 50 too_short"."""
    counts = np.bincount(status, minlength=len(STATUS_NAMES))
    named = zip(STATUS_NAMES, counts, strict=True)
    return ", ".join(f"{count:,} {name}" for name, count in named if count)
