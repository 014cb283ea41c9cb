"""The two-pass strategies' estimates of E[f_t], for any strategy that has loadings."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from twopass.contract.data import Month, Variables, Window
from twopass.contract.strategies import Arrays, Strategy
from twopass.errors import SettingsError
from twopass.two_pass.model import premia
from twopass.two_pass.strategy import CriterionOption, FactorMeansOption, TwoPass

_NEEDED = (
    "F",
    "floor",
    "shrinkage",
    *(f"instrument_{part}" for part in ("mean", "sd", "low", "high")),
)


class ExpectedFactors(Strategy):
    """A second base class, which gives a strategy the options and estimates of E[f_t].

    Return `estimate_factor_means(window)` from `prepare`, and call `expected_factors` in
    `forecast`. A model without factors is refused.

    Attributes:
        factor_means: How E[f_t] is estimated: "mean", "lasso" (adaptive), "ols",
            "one-instrument", or a function from factors (T, K) and terms (T, P) to F (K, P).
        factor_criterion: The criterion of that lasso.
        shrinkage: Weight of the training mean in E[f_t], from 0 to 1, or "tuned" to choose it
            inside the training window.
        floor: Factors whose expected return is floored at zero.
        clip_instruments: Clip later instruments to their range in the training window.

    Examples:
        >>> from twopass import PerAssetStrategy
        >>> class UnitLoadings(ExpectedFactors, PerAssetStrategy):
        ...     def prepare(self, window):
        ...         return self.estimate_factor_means(window)
        ...     def fit(self, block, shared):
        ...         return {}
        ...     def forecast(self, month, fitted, shared):
        ...         return np.full(len(month.assets), self.expected_factors(month, shared).sum())
        >>> UnitLoadings(factor_means="ols").factor_means
        'ols'
    """

    factor_means: FactorMeansOption = "mean"
    factor_criterion: CriterionOption = "aic"
    shrinkage: Annotated[float, Field(ge=0, le=1)] | Literal["tuned"] = 0.0
    floor: Sequence[str] = ()
    clip_instruments: bool = False

    def estimate_factor_means(self, window: Window) -> Arrays:
        """The shared arrays that `expected_factors` needs. Collinear factors raise `FitError`."""
        shared = self._two_pass().prepare(window)
        return {name: shared[name] for name in _NEEDED}

    def expected_factors(self, month: Month, shared: Arrays) -> np.ndarray:
        """(K,), E[f_t] in decimals a month."""
        return premia.expected_factors(premia.terms_of(month.instruments, shared), shared)

    def check_against_model(self, model: Variables) -> None:
        if not model.factors:
            raise SettingsError("its loadings need factors, and the model has none.")
        self._two_pass().check_against_model(model)

    def _two_pass(self) -> TwoPass:
        options = {name: getattr(self, name) for name in ExpectedFactors.model_fields}
        return TwoPass(conditional=False, **options)

    def before_fits(self) -> None:
        if self.factor_means == "lasso":
            self._two_pass().before_fits()
