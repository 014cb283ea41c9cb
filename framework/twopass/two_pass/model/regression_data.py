"""What the regressions of a block of assets are run on, before and after the first pass."""

from dataclasses import dataclass

import numpy as np

from twopass.two_pass.model.regressors import Regressors


@dataclass(frozen=True, kw_only=True)
class RegressionData:
    """The training data of n assets over T months, with only the variables that the model uses.

    Attributes:
        regressors: The layout of the d columns that are made from these variables.
        returns: (T, n), NaN where an asset is not observed.
        factors: (T, K).
        terms: (T, P), a constant and the scaled instruments.
        characteristics: (T, n, q).
    """

    regressors: Regressors
    returns: np.ndarray
    factors: np.ndarray
    terms: np.ndarray
    characteristics: np.ndarray


@dataclass(frozen=True, kw_only=True)
class FittedBlock(RegressionData):
    """Those data with the result of their first pass.

    Attributes:
        coefficients: (n, d), zero for a column that was dropped or not selected.
        included: (n,), whether the asset enters the second pass.
    """

    coefficients: np.ndarray
    included: np.ndarray
