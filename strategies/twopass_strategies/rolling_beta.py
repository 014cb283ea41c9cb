"""The textbook two-pass regression of Fama and MacBeth (1973), on rolling windows."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from twopass import (
    Arrays,
    Block,
    FitError,
    FitTable,
    FitView,
    ForecastParts,
    Month,
    PerAssetStrategy,
    Round,
    SettingsError,
    Variables,
    Window,
)
from twopass_strategies import moments


class RollingBeta(PerAssetStrategy):
    """OLS loadings on each asset's latest months, priced by monthly cross-sectional regressions.

    Each training month's returns are regressed on loadings from the months before it. The
    forecast is `gamma_0 + b' lambda`, with those regressions' mean intercept and slopes.

    Attributes:
        window: The number of calendar months behind each loading.
        min_months: An asset needs this many returns among them to have loadings.
        vasicek: Shrink each loading toward the month's mean over the assets, the more so the
            larger its standard error (Vasicek, 1973).
        min_assets: A month with fewer assets is left out of the premia. By default, twice the
            number of the regression's coefficients.

    Examples:
        >>> RollingBeta(window=36, vasicek=True).min_months
        24
    """

    name: ClassVar[str] = "rolling-beta"
    window: int = Field(default=60, ge=3)
    min_months: int = Field(default=24, ge=3)
    vasicek: bool = False
    min_assets: int | None = Field(default=None, ge=2)

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "loadings": ("asset", "factor"),
        "loadings_se": ("asset", "factor"),
        "factor_mean": ("factor",),
        "premia": ("const_and_factor",),
        "monthly_premia": ("month", "const_and_factor"),
        "thin": ("month",),
    }

    @model_validator(mode="after")
    def _window_suffices(self) -> Self:
        if self.min_months > self.window:
            raise ValueError(
                f"a window of {self.window} months never holds {self.min_months}: lower min_months."
            )
        return self

    def check_against_model(self, model: Variables) -> None:
        if not (count := len(model.factors)):
            raise SettingsError("its loadings need factors, and the model has none.")
        if self.min_months < count + 2:
            raise SettingsError(
                f"min_months is {self.min_months}, but {count} factors need at least {count + 2}."
            )

    def prepare(self, window: Window) -> Arrays:
        return {"factor_mean": window.factors.mean(axis=0)}

    def fit(self, block: Block, shared: Arrays) -> Arrays:
        loadings, variances = self._rolling(block, np.array([len(block.time)]))
        return {"loadings": loadings[0], "loadings_se": np.sqrt(variances[0])}

    def rounds(self) -> Sequence[Round]:
        premia = Round(sums=self._cross_sections, finish=self._premia)
        return [Round(sums=self._prior_sums, finish=_prior), premia] if self.vasicek else [premia]

    def can_forecast(self, fitted: Arrays) -> np.ndarray:
        # The others stay in the rounds: without those that died, the premia would be survivors'.
        return np.asarray(~np.isnan(fitted["loadings"][:, 0]))

    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> ForecastParts:
        loadings = fitted["loadings"]
        premia = shared["premia"]
        mean = shared["factor_mean"]
        if self.vasicek:
            prior_mean, prior_variance = shared["prior"]
            variances = fitted["loadings_se"] ** 2
            loadings = _shrunk(loadings, variances, prior_mean[-1], prior_variance[-1])
        return ForecastParts(
            intercept=premia[0] + loadings @ (premia[1:] - mean),
            factor_part=loadings @ mean,
            loadings=loadings,
        )

    def offered_tables(self) -> Sequence[FitTable]:
        return _PREMIA, moments.NOTES

    def _rolling(self, block: Block, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the loadings and their sampling variances from the months before each stop.

        Both are (stop, asset, K), and NaN where an asset has too few months.
        """
        first = max(0, stops[0] - self.window)
        stops = stops - first
        returns = block.returns[first:]
        factors = block.factors[first:]
        starts = np.maximum(stops - self.window, 0)
        observed = ~np.isnan(returns)

        def in_windows(values: np.ndarray) -> np.ndarray:
            running = np.zeros((len(values) + 1, values.shape[1]))
            np.cumsum(values, axis=0, out=running[1:])
            return np.asarray(running[stops] - running[starts])

        counts = in_windows(observed)
        enough = counts >= self.min_months
        size = factors.shape[1] + 2
        columns = [
            observed,
            *(np.where(observed, f[:, None], 0.0) for f in factors.T),
            np.nan_to_num(returns),
        ]
        table = np.empty((size, size, enough.sum()))
        for j, k in combinations_with_replacement(range(size), 2):
            table[j, k] = table[k, j] = in_windows(columns[j] * columns[k])[enough]
        # Gauss-Jordan sweeps solve all the regressions at once. A singular one becomes NaN.
        for k, least in enumerate([0.0, *(1e-10 * np.sum(factors**2, axis=0))]):
            pivot = np.where(table[k, k] > least, table[k, k], np.nan)
            row = table[k] / pivot
            for other in (j for j in range(size) if j != k):
                table[other] -= table[other, k] * row
            table[k] = row
            table[:, k] = row
            table[k, k] = -1 / pivot
        loadings, variances = np.full((2, *counts.shape, size - 2), np.nan)
        loadings[enough] = table[-1, 1:-1].T
        noise = np.maximum(table[-1, -1], 0) / (counts[enough] - size + 1)
        variances[enough] = -np.diagonal(table)[:, 1:-1] * noise[:, None]
        return loadings, variances

    def _prior_sums(self, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
        loadings, _ = self._rolling(block, np.arange(len(block.time) + 1))
        return {
            "count": (~np.isnan(loadings)).sum(axis=1, dtype=float),
            "sum": np.nansum(loadings, axis=1),
            "squares": np.nansum(loadings**2, axis=1),
        }

    def _cross_sections(self, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
        """Sum each month's cross products of the returns and the loadings from before it."""
        loadings, variances = self._rolling(block, np.arange(len(block.time)))
        if self.vasicek:
            prior_mean, prior_variance = shared["prior"]
            loadings = _shrunk(
                loadings, variances, prior_mean[:-1, None], prior_variance[:-1, None]
            )
        returns = np.where(np.isnan(loadings[..., 0]), np.nan, block.returns)
        return {"moments": moments.monthly_moments(returns, loadings)}

    def _premia(self, totals: Arrays, shared: Arrays) -> Arrays:
        """Run each month's cross-sectional regression, and average the coefficients."""
        sums = moments.MonthlyMoments(totals["moments"])
        gram = sums.gram
        right = sums.with_returns[..., None]
        counts = sums.counts
        fewest = self.min_assets or 2 * gram.shape[1]
        usable = (counts >= fewest) & moments.full_rank(gram)
        if not usable.any():
            raise FitError(
                f"No month has {fewest} assets (min_assets) with distinct loadings from "
                f"{self.min_months} earlier months (min_months). The window may be too short, or "
                "the factors constant or collinear."
            )
        monthly = np.full(gram.shape[:2], np.nan)
        monthly[usable] = np.linalg.solve(gram[usable], right[usable])[..., 0]
        premia = monthly[usable].mean(axis=0)
        thin = (counts > 0) & ~usable
        return {"premia": premia, "monthly_premia": monthly, "thin": thin}


def _prior(totals: Arrays, shared: Arrays) -> Arrays:
    """Stack the mean and the variance of the loadings over the assets, before each month."""
    count = totals["count"]
    mean = totals["sum"] / np.maximum(count, 1)
    variance = np.maximum(totals["squares"] - count * mean**2, 0) / np.maximum(count - 1, 1)
    return {"prior": np.stack([mean, variance])}


def _shrunk(
    loadings: np.ndarray, variances: np.ndarray, prior_mean: np.ndarray, prior_variance: np.ndarray
) -> np.ndarray:
    """Shrink the loadings toward the prior mean by Vasicek's (1973) weights."""
    weight = variances / np.maximum(variances + prior_variance, np.finfo(float).tiny)
    return np.asarray(loadings + weight * (prior_mean - loadings))


def _premia_rows(fit: FitView) -> Mapping[str, Any]:
    premia = fit.shared["premia"]
    monthly = fit.shared["monthly_premia"]
    usable = ~np.isnan(monthly[:, 0])
    plain = corrected = np.full(len(premia), np.nan)
    if (count := int(usable.sum())) > 1:
        plain = monthly[usable].var(axis=0, ddof=1) / count
        covariance = np.atleast_2d(np.cov(fit.window.factors[usable].T))
        sharpe_squared = premia[1:] @ np.linalg.pinv(covariance) @ premia[1:]
        # Shanken (1992), Theorem 2: only the part that is not the factors' own noise grows.
        of_factors = np.r_[0, np.diag(covariance)] / count
        corrected = plain + sharpe_squared * np.maximum(plain - of_factors, 0)
    return {
        "factor": ["const", *fit.window.factor_names],
        "premium": premia,
        "se_fama_macbeth": np.sqrt(plain),
        "se_shanken": np.sqrt(corrected),
        "n_months": count,
    }


_PREMIA = FitTable(
    name="rolling_premia",
    description="The mean of the monthly cross-sectional slopes on one factor's loadings.",
    columns={
        "factor": "text", "premium": "return", "se_fama_macbeth": "return", "se_shanken": "return",
        "n_months": "count",
    },
    rows=_premia_rows,
)  # fmt: skip
