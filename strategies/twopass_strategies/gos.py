"""The estimator of Gagliardini, Ossola and Scaillet (2016).

It has the model and the steps that `aogl.py` describes, but selects nothing: each asset needs more
months than there are regressors. Its nu can be corrected for bias, and it has diagnostics.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from twopass import TwoPass


class GOS(TwoPass):
    """OLS on all columns, with OLS factor means. For small models only.

    Examples:
        >>> fit = twopass.fit(panel, GOS())
    """

    name: ClassVar[str] = "gos"
    factor_means: Literal["lasso", "ols", "mean", "one-instrument"] | Callable[..., Any] = "ols"
