"""The two-pass strategies' estimates of E[f_t], for any strategy that has loadings."""

from collections.abc import Sequence

import numpy as np

from twopass.contract.data import Month, Variables, Window
from twopass.contract.strategies import Arrays, Strategy
from twopass.errors import SettingsError
from twopass.two_pass.compiler.warm_up import compile_kernels
from twopass.two_pass.factor_mean_options import FactorMeansOption, ShrinkageOption, kernels_for
from twopass.two_pass.model import premia
from twopass.two_pass.model.criteria import CriterionOption
from twopass.two_pass.strategy import TwoPass

_NEEDED = (
    "F",
    "floor",
    "shrinkage",
    "instrument_mean",
    "instrument_sd",
    "instrument_low",
    "instrument_high",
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
    shrinkage: ShrinkageOption = 0.0
    floor: Sequence[str] = ()
    clip_instruments: bool = False

    def estimate_factor_means(self, window: Window) -> Arrays:
        """Return the arrays that `expected_factors` needs. Collinear factors raise `FitError`."""
        shared = self._two_pass().prepare(window)
        return {name: shared[name] for name in _NEEDED}

    def expected_factors(self, month: Month, shared: Arrays) -> np.ndarray:
        """Return the month's E[f_t], (K,), in decimals a month."""
        return premia.expected_factors(premia.terms_of(month.instruments, shared), shared)

    def check_against_model(self, model: Variables) -> None:
        if not model.factors:
            raise SettingsError("its loadings need factors, and the model has none.")
        self._two_pass().check_against_model(model)

    def before_fits(self) -> None:
        compile_kernels(kernels_for(self.factor_means))

    def _two_pass(self) -> TwoPass:
        """Make a two-pass strategy with the same options, whose `prepare` estimates E[f_t]."""
        options = {name: getattr(self, name) for name in ExpectedFactors.model_fields}
        return TwoPass(conditional=False, **options)
