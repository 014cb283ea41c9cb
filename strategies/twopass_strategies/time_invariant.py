"""The classic two-pass regression."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from twopass import TwoPass


class TimeInvariant(TwoPass):
    """Constant loadings and constant premia."""

    name: ClassVar[str] = "time-invariant"
    conditional: bool = False
    factor_means: Literal["lasso", "ols", "mean", "one-instrument"] | Callable[..., Any] = "mean"
