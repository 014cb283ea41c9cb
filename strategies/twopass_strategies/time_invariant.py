"""The classic two-pass regression.

The first pass is OLS on a constant and the factors. An asset's forecast is its intercept plus its
loadings times the factors' training means.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from twopass import TwoPass


class TimeInvariant(TwoPass):
    """Constant loadings and constant premia.

    Examples:
        >>> fit = twopass.fit(panel, TimeInvariant(min_months=36))
    """

    name: ClassVar[str] = "time-invariant"
    benchmark_for: ClassVar[Literal["loadings"] | None] = "loadings"
    conditional: bool = False
    factor_means: Literal["lasso", "ols", "mean", "one-instrument"] | Callable[..., Any] = "mean"
