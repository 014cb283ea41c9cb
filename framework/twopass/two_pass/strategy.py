"""The two-pass regression as a strategy, with each of its choices an option."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from twopass.contract.data import Block, Month, Variables, Window
from twopass.contract.status import Status
from twopass.contract.strategies import Arrays, ForecastParts, PerAssetStrategy, Round, Strategy
from twopass.contract.tables import FitTable
from twopass.errors import FitError, SettingsError, StrategyError, suggest
from twopass.two_pass import rounds as two_pass_rounds
from twopass.two_pass import tables as two_pass_tables
from twopass.two_pass.kernels.warm_up import compile_kernels
from twopass.two_pass.model import factor_means, history, premia, uncertainty, window_memo
from twopass.two_pass.model.batches import Regressions
from twopass.two_pass.model.criteria import CRITERIA
from twopass.two_pass.model.first_pass import first_pass
from twopass.two_pass.model.groups import Groups, no_arbitrage_groups, single_columns
from twopass.two_pass.model.regressors import Regressors, intercepts_and_loadings, with_constant
from twopass.two_pass.model.solver import Penalty, ols_start

CriterionOption = Literal["aic", "bic", "aicc"] | Callable[..., Any]
FactorMeansOption = Literal["lasso", "ols", "mean", "one-instrument"] | Callable[..., Any]
GroupsOption = Literal["no-arbitrage", "single"] | Callable[..., Any]
# TOML has no null, so false removes a rule too.
_Removable = BeforeValidator(lambda value: None if value is False else value)
_regressors_of = lru_cache(maxsize=32)(Regressors)

_MOST_REGRESSORS = 5000  # the Gram matrix alone then takes 200 MB
_BY_TERM = ("factor", "term")
_AFTER_FIRST_PASS = {
    "factor_means", "factor_criterion", "shrinkage", "floor", "forecast_from", "clip_instruments",
    "extrapolate",
}  # fmt: skip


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
    shrinkage: Annotated[float, Field(ge=0, le=1)] | Literal["tuned"] = 0.0
    floor: Sequence[str] = ()
    forecast_from: Literal["intercept", "premia"] = "intercept"
    extrapolate: bool = True

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "coefficients": ("asset", "regressor"),
        "history_low": ("asset", "driver"),
        "history_high": ("asset", "driver"),
        "F": _BY_TERM,
        "F_ols": _BY_TERM,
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
        shared = {**scaling, **self._factor_means(window.factors, terms)}
        shared["floor"] = np.array(
            [0.0 if f in self.floor else -np.inf for f in window.factor_names]
        )
        if uses_instruments:
            shared["F_ols"] = means = factor_means.ols(window.factors, terms)
            everything = np.ones(means.shape, dtype=bool)
            shared["F_ols_covariance"] = uncertainty.white_covariance(
                window.factors, terms, everything
            )
        return shared

    def fit(self, block: Block, shared: Arrays) -> Arrays:
        regressors = self._regressors(block)
        return first_pass(
            *self._regression_inputs(block, shared),
            groups=self._groups(regressors),
            penalty=self._penalty(),
            max_condition=self.max_condition,
            unit_length=self.scale_condition,
        )

    def rounds(self) -> Sequence[Round]:
        return two_pass_rounds.second_pass_rounds(
            self._regressions,
            after_ols=self._penalty() is None,
            guarded=self.conditional and not self.extrapolate,
        )

    def diagnostic_rounds(self) -> Sequence[Round]:
        after_ols = self._penalty() is None
        return two_pass_rounds.diagnostic_rounds(self._regressions) if after_ols else ()

    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> ForecastParts:
        terms = premia.terms_of(month.instruments, shared)
        intercept, loadings = intercepts_and_loadings(*self._month_inputs(month, fitted, terms))
        if self.forecast_from == "premia":
            if np.isnan(shared["nu"]).any():
                raise FitError("No asset entered the second pass, so there are no premia.")
            intercept = loadings @ (premia.nu_matrix(shared) @ terms)
        factor_part = loadings @ premia.expected_factors(terms, shared)
        return ForecastParts(intercept=intercept, factor_part=factor_part, loadings=loadings)

    def forecast_terms(self, month: Month, fitted: Arrays, shared: Arrays) -> Arrays:
        if type(self).forecast is not TwoPass.forecast:
            return {}  # the terms would not add up to a subclass's forecast
        terms, from_premia = (
            premia.terms_of(month.instruments, shared),
            self.forecast_from == "premia",
        )
        regressors, coefficients, *drivers = self._month_inputs(month, fitted, terms)
        factors = (premia.risk_premia if from_premia else premia.expected_factors)(terms, shared)
        common = regressors._common(factors[None], drivers[0][None])
        parts = coefficients * common * with_constant(drivers[1])[:, regressors._scaler_of]
        named: dict[str, np.ndarray] = {}
        for column in range(regressors.n_intercept if from_premia else 0, regressors.size):
            # An instrument and a characteristic may have the same name.
            name = regressors.names[column]
            named[name] = named.get(name, 0.0) + parts[:, column]
        return named

    def check_against_model(self, model: Variables) -> None:
        if not model.factors:
            raise SettingsError("a two-pass regression needs factors, and the model has none.")
        if self.conditional and (size := Regressors(**vars(model)).size) > _MOST_REGRESSORS:
            raise SettingsError(
                f"it would have {size:,} regressors, and the limit is {_MOST_REGRESSORS:,}. List "
                "fewer instruments or characteristics in the model."
            )
        for factor in self.floor:
            if factor not in model.factors:
                raise SettingsError(
                    f"floor names {factor!r}, which is no factor of the model. "
                    f"{suggest(factor, model.factors)}"
                )

    def offered_tables(self) -> Sequence[FitTable]:
        return two_pass_tables.SELECTION, *two_pass_tables.TABLES

    def nests(self, other: Strategy) -> bool:
        if not isinstance(other, TwoPass) or not (self._is_standard() and other._is_standard()):
            return False
        moving = other._moving_parts()
        # If both move the factor means, they must aim at the same ones.
        if "means" in moving and other._kind_of_means() != self._kind_of_means():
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
        compile_kernels(self._penalty() is not None or self.factor_means == "lasso")

    def after_run(self) -> None:
        window_memo.forget()

    def _is_standard(self) -> bool:
        """Whether it forecasts a_t + b_t' E[f_t], which is the form in which models nest."""
        return type(self).forecast is TwoPass.forecast and self.forecast_from == "intercept"

    def _moving_parts(self) -> set[str]:
        parts = {"loadings": self.conditional, "means": self.factor_means != "mean"}
        return {part for part, moves in parts.items() if moves}

    def _kind_of_means(self) -> tuple[object, ...]:
        estimator = "ols" if self.factor_means == "lasso" else self.factor_means
        return estimator, self.shrinkage, set(self.floor), self.clip_instruments

    def _penalty(self) -> Penalty | None:
        return None

    def _groups(self, regressors: Regressors) -> Groups:
        return ()

    def first_pass_identity(self) -> object:
        owner = PenalisedTwoPass if isinstance(self, PenalisedTwoPass) else TwoPass
        steps = (
            "prepare",
            "fit",
            "_penalty",
            "_groups",
            "_regressors",
            "_regression_inputs",
            "_drivers",
        )
        if any(getattr(type(self), step) is not getattr(owner, step) for step in steps):
            return self
        return {k: getattr(self, k) for k in owner.model_fields if k not in _AFTER_FIRST_PASS}

    def _regressors(self, data: Window | Month) -> Regressors:
        return _regressors_of(
            factors=data.factor_names,
            instruments=data.instrument_names if self.conditional else (),
            characteristics=data.characteristic_names if self.conditional else (),
        )

    def _drivers(
        self, terms: np.ndarray, characteristics: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.conditional:
            return terms, characteristics
        return terms[..., :1], characteristics[..., :0]

    def _regression_inputs(
        self, block: Block, shared: Arrays
    ) -> tuple[Regressors, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        drivers = self._drivers(premia.terms_of(block.instruments, shared), block.characteristics)
        return self._regressors(block), block.returns, block.factors, *drivers

    def _regressions(self, block: Block, fitted: Arrays, shared: Arrays) -> Regressions:
        included = fitted["status"] == Status.KEPT
        return Regressions(
            *self._regression_inputs(block, shared), fitted["coefficients"], included
        )

    def _month_inputs(
        self, month: Month, fitted: Arrays, terms: np.ndarray
    ) -> tuple[Regressors, np.ndarray, np.ndarray, np.ndarray]:
        regressors, drivers = self._regressors(month), self._drivers(terms, month.characteristics)
        return regressors, history.coefficients_in_use(regressors, fitted, *drivers), *drivers

    def _factor_means(self, factors: np.ndarray, terms: np.ndarray) -> dict[str, np.ndarray]:
        named: dict[str, factor_means.FactorMeans] = {
            "lasso": partial(
                factor_means.adaptive_lasso, criterion=_criterion(self.factor_criterion)
            ),
            "ols": factor_means.ols,
            "mean": factor_means.training_mean,
            "one-instrument": factor_means.one_instrument,
        }
        estimate = self.factor_means if callable(self.factor_means) else named[self.factor_means]
        means = np.asarray(estimate(factors, terms), dtype=float)
        plain = factor_means.training_mean(factors, terms)
        if means.shape != plain.shape or not np.isfinite(means).all():
            raise StrategyError(
                f"factor_means must return finite numbers of shape {plain.shape}, not "
                f"{means.shape}."
            )
        weight = self.shrinkage
        if isinstance(weight, str):
            weight = factor_means.tuned_shrinkage(estimate, factors, terms)
        result = {"F": (1 - weight) * means + weight * plain, "shrinkage": np.asarray(weight)}
        # Shrunk, averaged and floored means are biased on purpose: no interval would cover.
        if self.factor_means == "mean" and not self.floor:
            result["F_covariance"] = uncertainty.mean_covariance(factors, terms.shape[1])
            result["newey_west_lags"] = np.asarray(uncertainty.newey_west_lags(len(factors)))
        elif self.factor_means in ("lasso", "ols") and self.shrinkage == 0 and not self.floor:
            support = (means != 0) | (np.arange(terms.shape[1]) == 0)
            result["F_covariance"] = uncertainty.white_covariance(factors, terms, support)
            result["F_selected"] = np.asarray(self.factor_means == "lasso" and terms.shape[1] > 1)
        return result


class PenalisedTwoPass(TwoPass):
    """The two-pass regression whose first pass selects each asset's regressors.

    It selects them in groups, by the adaptive overlap group lasso of Bakalli, Guerrier and Scaillet
    (2022); docs/method.md has its formulas. It has the options of `TwoPass`, and those below. An
    option that takes a function replaces one part of the method.

    Attributes:
        groups: The columns that enter together: "no-arbitrage", "single" (one column each), or a
            function from `Regressors` to lists of columns. A column in no group never enters.
        scale_columns: Whether the returns and the penalised columns are scaled to a root mean
            square of 1, after regressing them on the free columns.
        start: The estimate behind the adaptive weights: "ridge", "ols" (of minimum norm), or a
            function from X'X/T, (m, m), X'y/T, (m,), and each column's number of groups, (m,), to
            the m coefficients.
        ridge: The penalty of the ridge start.
        gamma: A group's weight is `size ** size_exponent / |start| ** gamma`.
        size_exponent: See `gamma`. The paper's formula has 0.
        n_deltas: The number of points on the grid of penalties.
        delta_ratio: The grid's smallest penalty over its largest.
        criterion: What chooses the penalty: "aic", "bic", "aicc", or a function from an array of
            degrees of freedom and the number of months to what is added to `T log(RSS / T)`.
        df: What the degrees of freedom count: the selected "columns", or with "duplicated" each
            column once for every active group that holds it.
        max_df_share: The search stops at the first point with more degrees of freedom than this
            share of the months. None or false removes the rule.
        patience: The search stops after this many points in a row whose criterion lies more than
            `margin` above the best. None or false removes the rule.
        margin: See `patience`.
        tolerance: The relative tolerance of the optimality conditions.
        max_steps: The most Newton steps at one point. Beyond it the asset is `not_converged`.

    Examples:
        >>> panel, _ = twopass.simulate_panel(n_assets=50)
        >>> fit = twopass.fit(panel, twopass.PenalisedTwoPass(criterion="bic", extrapolate=False))
        >>> fit.coefficients.dims
        ('asset', 'regressor')
    """

    groups: GroupsOption = "no-arbitrage"
    scale_columns: bool = Penalty.scale_columns
    start: Literal["ridge", "ols"] | Callable[..., Any] = "ridge"
    ridge: float = Field(default=Penalty.ridge, gt=0, allow_inf_nan=False)
    gamma: float = Field(default=Penalty.gamma, ge=0, allow_inf_nan=False)
    size_exponent: float = Field(default=Penalty.size_exponent, allow_inf_nan=False)
    n_deltas: int = Field(default=Penalty.n_deltas, ge=2)
    delta_ratio: float = Field(default=Penalty.delta_ratio, gt=0, lt=1)
    criterion: CriterionOption = "aic"
    df: Literal["columns", "duplicated"] = "columns"
    max_df_share: Annotated[Annotated[float, Field(gt=0)] | None, _Removable] = Penalty.max_df_share
    patience: Annotated[Annotated[int, Field(ge=1)] | None, _Removable] = Penalty.patience
    margin: float = Field(default=Penalty.margin, ge=0)
    tolerance: float = Field(default=Penalty.tolerance, gt=0, lt=1)
    max_steps: int = Field(default=Penalty.max_steps, ge=1)

    def _penalty(self) -> Penalty:
        named = {"ridge": None, "ols": ols_start}
        return Penalty(
            scale_columns=self.scale_columns,
            start=self.start if callable(self.start) else named[self.start],
            ridge=float(self.ridge),
            gamma=float(self.gamma),
            size_exponent=float(self.size_exponent),
            n_deltas=self.n_deltas,
            delta_ratio=self.delta_ratio,
            criterion=_criterion(self.criterion),
            count_duplicates=self.df == "duplicated",
            max_df_share=self.max_df_share,
            patience=self.patience,
            margin=float(self.margin),
            tolerance=self.tolerance,
            max_steps=self.max_steps,
        )

    def _groups(self, regressors: Regressors) -> Groups:
        named = {"no-arbitrage": no_arbitrage_groups, "single": single_columns}
        make = self.groups if callable(self.groups) else named[self.groups]
        return [list(group) for group in make(regressors)]


def _criterion(option: CriterionOption) -> Callable[..., Any]:
    return option if callable(option) else CRITERIA[option]
