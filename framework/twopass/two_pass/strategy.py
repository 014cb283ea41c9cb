"""The two-pass regression as a strategy, with each of its choices an option.

The engine calls its steps in this order. docs/method.md has their formulas.

    prepare    scales the instruments, and estimates E[f_t]      factor_mean_options
    fit        runs the first pass on a block of assets          model/first_pass
    rounds     run the second pass over all blocks               rounds, model/second_pass
    forecast   computes a_t + b_t' E[f_t] for one month          model/regressors, model/premia
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from twopass.contract.data import Block, FitSize, Month, Variables, Window
from twopass.contract.status import Status
from twopass.contract.strategies import Arrays, ForecastParts, PerAssetStrategy, Round, Strategy
from twopass.contract.tables import FitTable
from twopass.errors import FitError, SettingsError, TooLargeError, suggest
from twopass.two_pass import factor_mean_options, first_pass_sharing
from twopass.two_pass import rounds as two_pass_rounds
from twopass.two_pass import tables as two_pass_tables
from twopass.two_pass.compiler.native import Entry
from twopass.two_pass.compiler.warm_up import compile_kernels
from twopass.two_pass.factor_mean_options import FactorMeansOption, ShrinkageOption
from twopass.two_pass.kernels import entries
from twopass.two_pass.model import factor_means, history, premia, uncertainty, window_memo
from twopass.two_pass.model.criteria import CriterionOption
from twopass.two_pass.model.first_pass import first_pass
from twopass.two_pass.model.groups import Groups
from twopass.two_pass.model.regression_data import FittedBlock, RegressionData
from twopass.two_pass.model.regressors import Regressors, intercepts_and_loadings, with_constant
from twopass.two_pass.model.solver import Penalty

_MOST_REGRESSORS = 5000  # the Gram matrix alone then takes 200 MB
_MANY_REGRESSORS = 1000  # with fewer, a pass is quick, and says why each asset is left out
_regressors_of = lru_cache(maxsize=32)(Regressors)  # so that its tables are computed once


class TwoPass(PerAssetStrategy):
    """The two-pass regression: OLS for each asset, then a regression across the assets.

    The first pass finds each asset's intercept a_t and loadings b_t, which may move with the
    instruments and characteristics. The second finds nu, the gap between the factors' risk premia
    and their expected returns. The method is that of Gagliardini, Ossola and Scaillet (2016);
    docs/method.md has its formulas. Returns and premia are decimals a month.

    Attributes:
        conditional: Whether the intercept and the loadings move. If false, the regressors are a
            constant and the factors alone.
        min_months: The fewest observed months for which an asset is fitted.
        max_condition: The largest condition number that a kept asset's selected columns may have.
        scale_condition: Whether those columns are scaled to unit length first.
        standardise: Whether instruments are centred and scaled by the training window's moments.
        clip_instruments: Whether later instruments are clipped to their range in that window.
        factor_means: How the factors' expected returns E[f_t] are estimated: "lasso" (adaptive),
            "ols", "mean", "one-instrument", or a function from the factors, (T, K), and a constant
            with the instruments, (T, P), to the slopes F, (K, P).
        factor_criterion: The information criterion of that lasso.
        shrinkage: The weight of the training mean in E[f_t], from 0 to 1, or "tuned" to choose it
            inside the training window.
        floor: The factors whose expected return is floored at zero.
        forecast_from: "intercept" forecasts a_t + b_t' E[f_t], and "premia" b_t' lambda_t.
        extrapolate: If false, an asset is forecast with a constant intercept and constant loadings
            in any month in which an instrument or a characteristic of its model lies outside the
            range of the asset's own training months. This guards against wild forecasts.

    Examples:
        >>> panel, _ = twopass.simulate_panel(n_assets=50)
        >>> fit = twopass.fit(panel, twopass.TwoPass(conditional=False, factor_means="mean"))
        >>> fit.Lambda.shape
        (3, 3)
    """

    conditional: bool = True
    min_months: int = Field(default=60, ge=1)
    max_condition: float = Field(default=15.0, ge=1)
    scale_condition: bool = True
    standardise: bool = True
    clip_instruments: bool = False
    factor_means: FactorMeansOption = "lasso"
    factor_criterion: CriterionOption = "aic"
    shrinkage: ShrinkageOption = 0.0
    floor: Sequence[str] = ()
    forecast_from: Literal["intercept", "premia"] = "intercept"
    extrapolate: bool = True

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "coefficients": ("asset", "regressor"),
        "history_low": ("asset", "driver"),
        "history_high": ("asset", "driver"),
        "F": ("factor", "term"),
        "F_ols": ("factor", "term"),
        "floor": ("factor",),
        **{f"instrument_{part}": ("instrument",) for part in ("mean", "sd", "low", "high")},
    }

    def prepare(self, window: Window) -> Arrays:
        premia.check_independent(window.factors, window.factor_names, "factor")
        uses_instruments = self.conditional or self.factor_means != "mean"
        if uses_instruments:
            premia.check_independent(window.instruments, window.instrument_names, "instrument")
        scaling = premia.instrument_scaling(
            window.instruments,
            standardise=self.standardise and uses_instruments,
            clip=self.clip_instruments,
        )
        terms = premia.terms_of(window.instruments, scaling)
        means = factor_mean_options.estimate_factor_means(
            window.factors,
            terms,
            method=self.factor_means,
            criterion=self.factor_criterion,
            shrinkage=self.shrinkage,
            is_floored=bool(self.floor),
        )
        floor = [0.0 if factor in self.floor else -np.inf for factor in window.factor_names]
        shared = {**scaling, **means, "floor": np.array(floor)}
        if uses_instruments:  # the Wald tests use OLS, whatever the forecasts use
            shared["F_ols"] = factor_means.ols(window.factors, terms)
            all_terms = np.ones(shared["F_ols"].shape, dtype=bool)
            shared["F_ols_covariance"] = uncertainty.white_covariance(
                window.factors, terms, all_terms
            )
        return shared

    def fit(self, block: Block, shared: Arrays) -> Arrays:
        data = self._regression_data(block, shared)
        return first_pass(
            data,
            groups=self._groups(data.regressors),
            penalty=self._penalty(),
            max_condition=self.max_condition,
            unit_length=self.scale_condition,
        )

    def rounds(self) -> Sequence[Round]:
        return two_pass_rounds.second_pass_rounds(
            self._fitted_block,
            after_ols=self._penalty() is None,
            keep_own_history=self.conditional and not self.extrapolate,
        )

    def diagnostic_rounds(self) -> Sequence[Round]:
        if self._penalty() is not None:
            return ()  # the diagnostics hold after OLS only
        return two_pass_rounds.diagnostic_rounds(self._fitted_block)

    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> ForecastParts:
        terms = premia.terms_of(month.instruments, shared)
        regressors = self._regressors(month)
        own_terms, characteristics = self._drivers(terms, month.characteristics)
        coefficients = history.coefficients_in_use(regressors, fitted, own_terms, characteristics)
        intercept, loadings = intercepts_and_loadings(
            regressors, coefficients, own_terms, characteristics
        )
        if self.forecast_from == "premia":
            if np.isnan(shared["nu"]).any():
                raise FitError("No asset entered the second pass, so there are no premia.")
            intercept = loadings @ (premia.nu_matrix(shared) @ terms)
        factor_part = loadings @ premia.expected_factors(terms, shared)
        return ForecastParts(intercept=intercept, factor_part=factor_part, loadings=loadings)

    def forecast_terms(self, month: Month, fitted: Arrays, shared: Arrays) -> Arrays:
        if type(self).forecast is not TwoPass.forecast:
            return {}  # the terms would not add up to a subclass's forecast
        terms = premia.terms_of(month.instruments, shared)
        regressors = self._regressors(month)
        own_terms, characteristics = self._drivers(terms, month.characteristics)
        coefficients = history.coefficients_in_use(regressors, fitted, own_terms, characteristics)
        if self.forecast_from == "premia":
            factors = premia.risk_premia(terms, shared)
            columns = range(regressors.n_intercept, regressors.size)
        else:
            factors = premia.expected_factors(terms, shared)
            columns = range(regressors.size)
        common = regressors._common(factors[None], own_terms[None])
        parts = coefficients * common * with_constant(characteristics)[:, regressors._scaler_of]
        named: dict[str, np.ndarray] = {}
        for column in columns:
            # An instrument and a characteristic may have the same name.
            name = regressors.names[column]
            named[name] = named.get(name, 0.0) + parts[:, column]
        return named

    def working_memory(self, size: FitSize) -> int:
        """A few Gram matrices, and each asset's coefficients."""
        if not self.conditional:
            return 0
        n_regressors = Regressors(**vars(size.model)).size
        is_ols = type(self).fit is TwoPass.fit and self._penalty() is None
        obstacle = ""
        if n_regressors > _MOST_REGRESSORS:
            obstacle = f"the limit is {_MOST_REGRESSORS:,}"
        elif is_ols and n_regressors > max(size.n_months, _MANY_REGRESSORS):
            obstacle = f"OLS needs more months than that, while the window has {size.n_months}"
        if obstacle:
            raise TooLargeError(
                f"{self.name} would have {n_regressors:,} regressors, and {obstacle}. List fewer "
                "instruments or characteristics in the model."
            )
        return 8 * n_regressors * (3 * n_regressors + size.n_months + 2 * size.n_assets)

    def check_against_model(self, model: Variables) -> None:
        if not model.factors:
            raise SettingsError("a two-pass regression needs factors, and the model has none.")
        for factor in self.floor:
            if factor not in model.factors:
                raise SettingsError(
                    f"floor names {factor!r}, which is no factor of the model. "
                    f"{suggest(factor, model.factors)}"
                )

    def offered_tables(self) -> Sequence[FitTable]:
        return two_pass_tables.SELECTION, *two_pass_tables.TABLES

    def nests(self, other: Strategy) -> bool:
        if not isinstance(other, TwoPass) or not (
            self._forecasts_from_intercept() and other._forecasts_from_intercept()
        ):
            return False
        moving = other._moving_parts()
        if "means" in moving and not self._aims_at_same_means(other):
            return False
        return moving < self._moving_parts()

    def advice_on_wild_forecasts(self) -> str:
        if not (self.conditional and self.extrapolate):
            return ""
        return (
            "Try the option extrapolate = false, which gives a stock constant loadings in months "
            "when an instrument or characteristic leaves the range of its own history."
        )

    def relative_effort(self) -> float:
        if self.conditional or self._penalty() is not None:
            return 1.0
        return super().relative_effort()

    def before_fits(self) -> None:
        compile_kernels(self._kernels())

    def after_run(self) -> None:
        window_memo.forget()

    def first_pass_identity(self) -> object:
        return first_pass_sharing.first_pass_identity(self, self._first_pass_class())

    def _first_pass_class(self) -> type["TwoPass"]:
        """Return the class of twopass that declares all the options of its first pass."""
        return TwoPass

    def _kernels(self) -> list[Entry]:
        """List the kernels that its fits call, with the slowest to compile first."""
        for_means = factor_mean_options.kernels_for(self.factor_means)
        return [*for_means, entries.fit_assets, entries.add_assets]

    def _forecasts_from_intercept(self) -> bool:
        """Tell whether it forecasts a_t + b_t' E[f_t], which is the form in which models nest."""
        return type(self).forecast is TwoPass.forecast and self.forecast_from == "intercept"

    def _moving_parts(self) -> set[str]:
        """Name the parts of the forecast that vary over time."""
        parts = {"loadings": self.conditional, "means": self.factor_means != "mean"}
        return {part for part, moves in parts.items() if moves}

    def _aims_at_same_means(self, other: "TwoPass") -> bool:
        """Tell whether both estimates of E[f_t] have one limit, as the lasso and OLS do."""
        methods = (self.factor_means, other.factor_means)
        both_regress = all(method in ("lasso", "ols") for method in methods)
        return (
            (both_regress or self.factor_means == other.factor_means)
            and self.shrinkage == other.shrinkage
            and set(self.floor) == set(other.floor)
            and self.clip_instruments == other.clip_instruments
        )

    def _penalty(self) -> Penalty | None:
        """Return the first pass's penalty, or None for OLS."""
        return None

    def _groups(self, regressors: Regressors) -> Groups:
        """List the groups of columns that the penalty selects together."""
        return ()

    def _regressors(self, data: Window | Month) -> Regressors:
        return _regressors_of(
            factors=data.factor_names,
            instruments=data.instrument_names if self.conditional else (),
            characteristics=data.characteristic_names if self.conditional else (),
        )

    def _drivers(
        self, terms: np.ndarray, characteristics: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Keep the terms and the characteristics that the intercept and the loadings move with."""
        if self.conditional:
            return terms, characteristics
        return terms[..., :1], characteristics[..., :0]

    def _regression_data(self, block: Block, shared: Arrays) -> RegressionData:
        all_terms = premia.terms_of(block.instruments, shared)
        terms, characteristics = self._drivers(all_terms, block.characteristics)
        return RegressionData(
            regressors=self._regressors(block),
            returns=block.returns,
            factors=block.factors,
            terms=terms,
            characteristics=characteristics,
        )

    def _fitted_block(self, block: Block, fitted: Arrays, shared: Arrays) -> FittedBlock:
        return FittedBlock(
            **vars(self._regression_data(block, shared)),
            coefficients=fitted["coefficients"],
            included=fitted["status"] == Status.KEPT,
        )
