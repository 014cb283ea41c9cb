"""Loadings that all assets share through their characteristics, and each one's own part.

The fit starts from pooled OLS, and then repeats a step in Gamma, tau and the error variance until
they settle. `random_loadings.py` computes a block's part in a step, and docs/estimators.md has the
formulas.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from twopass import (
    Arrays,
    Block,
    ExpectedFactors,
    FitError,
    FitSize,
    FitTable,
    ForecastParts,
    Month,
    PerAssetStrategy,
    Repeat,
    Round,
    SettingsError,
    Variables,
    Window,
)
from twopass_strategies import hierarchical_tables, moments
from twopass_strategies.random_loadings import RandomLoadings, newton_step
from twopass_strategies.smooth_terms import SmoothTerms

_MOST_TERMS = 300  # a block of them then takes about 400 MB
_SMALL_TAU = 0.01  # own loadings that add this share to the error variance count as small


class Hierarchical(ExpectedFactors, PerAssetStrategy):
    """Common effects of the characteristics, with each asset's own loadings shrunk toward them.

    The model is `R = (1, f)' Gamma (1, C) + f' u + e`, where each asset draws its u from
    N(0, diag(tau)), and its errors have a variance of their own. An asset without a history has
    u = 0, so new listings get forecasts too. It has the options of `twopass.ExpectedFactors`, and
    these.

    Attributes:
        degree: Add each characteristic's powers up to this one, so that its effects can bend.
        interactions: Add the product of each pair of characteristics.
        variance_prior: The weight, in months, of the pooled error variance in each asset's own.
            With `inf`, all assets have the same.
        forecast_from: "intercept" forecasts a + b' E[f]. "premia" imposes no arbitrage, and
            forecasts b' (nu + E[f]), with nu from regressing a on b.
        tolerance: Stop when an iteration moves the fitted returns by less than this share of the
            errors' standard deviation, and the variances by less than this share of theirs.
        max_iterations: A fit that needs more is marked as not converged.

    Examples:
        >>> Hierarchical(variance_prior=float("inf")).factor_means
        'mean'
    """

    name: ClassVar[str] = "hierarchical"
    degree: int = Field(default=1, ge=1, le=5)
    interactions: bool = False
    variance_prior: float = Field(default=12.0, gt=0)
    forecast_from: Literal["intercept", "premia"] = "intercept"
    tolerance: float = Field(default=0.005, gt=0, lt=1)
    max_iterations: int = Field(default=100, ge=1)
    min_months: int = Field(default=0, ge=0)

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "Gamma": ("const_and_factor", "const_and_characteristic"),
        "error_sd": ("asset",),
        "tau": ("factor",),
        "nu": ("factor",),
        "own_loadings": ("asset", "factor"),
        "own_loadings_sd": ("asset", "factor"),
        "F": ("factor", "term"),
    }

    def check_against_model(self, model: Variables) -> None:
        super().check_against_model(model)
        count = len(self._terms.names(model.characteristics))
        if count > max(_MOST_TERMS, len(model.characteristics)):
            raise SettingsError(
                f"degree and interactions would make {count:,} terms, and the limit is "
                f"{_MOST_TERMS}. List fewer characteristics in the model."
            )

    def working_memory(self, size: FitSize) -> int:
        """Four copies of the months' cross products, and the normal equations of Gamma."""
        n_columns = len(self._terms.names(size.model.characteristics)) + 2
        n_series = len(size.model.factors) + 1
        return 8 * n_columns**2 * (4 * size.n_months + 6 * n_series**2)

    def prepare(self, window: Window) -> Arrays:
        series = np.column_stack([np.ones(len(window.time)), window.factors])
        return {**self.estimate_factor_means(window), "series": series}

    def fit(self, block: Block, shared: Arrays) -> Arrays:
        return {}

    def rounds(self) -> Sequence[Round | Repeat]:
        rounds: list[Round | Repeat] = [
            *self._terms.rounds(),
            Round(sums=self._pooled_sums, finish=_pooled_ols),
            Repeat(
                rounds=[Round(sums=self._step_sums, finish=_step)],
                until=lambda before, after: after["change"] <= self.tolerance,
                limit=self.max_iterations,
            ),
            Round(sums=None, finish=lambda totals, shared: {}, update=self._own_parts),
        ]
        if self.forecast_from == "premia":
            rounds.append(Round(sums=self._premia_sums, finish=_nu))
        return rounds

    def diagnostic_rounds(self) -> Sequence[Round]:
        def sums(block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
            return self._posterior(block, shared).score_sums()

        return [Round(sums=sums, finish=hierarchical_tables.standard_errors)]

    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> ForecastParts:
        terms = self._terms.of(month, shared).characteristics
        common = shared["Gamma"][:, 0] + terms @ shared["Gamma"][:, 1:].T
        loadings = common[:, 1:] + fitted["own_loadings"]
        return ForecastParts(
            intercept=loadings @ shared["nu"] if self.forecast_from == "premia" else common[:, 0],
            factor_part=loadings @ self.expected_factors(month, shared),
            loadings=loadings,
        )

    def forecast_terms(self, month: Month, fitted: Arrays, shared: Arrays) -> Arrays:
        # What the intercept and each loading are multiplied by.
        expected = self.expected_factors(month, shared)
        if self.forecast_from == "premia":
            prices = np.r_[0.0, expected + shared["nu"]]
        else:
            prices = np.r_[1.0, expected]
        own = {"own loadings": fitted["own_loadings"] @ prices[1:]}
        return {
            **moments.linear_terms(self._terms.of(month, shared), prices @ shared["Gamma"]),
            **own,
        }

    def offered_tables(self) -> Sequence[FitTable]:
        return *hierarchical_tables.tables(self._terms), moments.NOTES

    @property
    def _terms(self) -> SmoothTerms:
        return SmoothTerms(self.degree, self.interactions)

    def _posterior(self, block: Block, shared: Arrays) -> RandomLoadings:
        return RandomLoadings(self._terms.of(block, shared), shared, self.variance_prior)

    def _pooled_sums(self, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
        terms = self._terms.of(block, shared).characteristics
        return {"moments": moments.monthly_moments(block.returns, terms)}

    def _step_sums(self, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
        return self._posterior(block, shared).step_sums()

    def _own_parts(self, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
        """Return each asset's own loadings and error variance, at the final estimates."""
        posterior = self._posterior(block, shared)
        return {
            "own_loadings": posterior.mean,
            "own_loadings_sd": np.sqrt(np.diagonal(posterior.covariance, axis1=1, axis2=2)),
            "error_sd": np.sqrt(posterior.noise),
        }

    def _premia_sums(self, block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
        """Sum the cross products of the intercept and the loadings, (1 + K, 1 + K)."""
        terms = self._terms.of(block, shared).characteristics
        gamma = shared["Gamma"]
        products = np.zeros((len(gamma), len(gamma)))
        for cohort in moments.cohorts(block.returns, terms):
            parts = cohort.regressors @ gamma.T
            parts[..., 1:] += cohort.observed[..., None] * fitted["own_loadings"][cohort.assets]
            products += np.tensordot(parts, parts, axes=([0, 1], [0, 1]))
        return {"products": products}


def _pooled_ols(totals: Arrays, shared: Arrays) -> Arrays:
    """Find the start by pooled OLS, and a basis of Gamma's directions that the data identify."""
    monthly = moments.MonthlyMoments(totals["moments"])
    series = shared["series"]
    if not (count := monthly.counts.sum()):
        raise FitError("No asset is observed.")
    of_columns = moments.orthonormal_basis(monthly.gram.sum(axis=0))
    of_series = moments.orthonormal_basis(series.T @ (monthly.counts[:, None] * series))
    gram = of_columns.T @ monthly.gram @ of_columns
    within = moments.orthonormal_basis(moments.kronecker_sum(series @ of_series, gram))
    basis = np.kron(of_series, of_columns) @ within
    if count <= basis.shape[1]:
        raise FitError(f"{count:.0f} returns are too few for the common coefficients.")
    explained = basis.T @ (series.T @ monthly.with_returns).ravel()
    squares = monthly.squared_returns.sum()
    least = 1e-10 * squares / count or 1e-30  # returns that the model fits exactly
    noise = max((squares - explained @ explained) / count, least)
    return {
        "Gamma": (basis @ explained).reshape(series.shape[1], -1),
        "tau": _SMALL_TAU * noise / series[:, 1:].var(axis=0),
        "noise": np.asarray(noise),
        "least_noise": np.asarray(least),
        "basis": basis,
        "used": of_columns[1:].any(axis=1),
        "n_unidentified": np.asarray(series.shape[1] * of_columns.shape[1] - basis.shape[1]),
    }


def _step(totals: Arrays, shared: Arrays) -> Mapping[str, Any]:
    """Update Gamma by GLS, tau by a Newton step, and the pooled error variance."""
    basis = shared["basis"]
    step, tau = newton_step(totals, shared)
    noise = max(totals["squares"] / totals["freedom"], shared["least_noise"])
    floor = _SMALL_TAU * noise / shared["series"][:, 1:].var(axis=0)
    changes = [
        np.sqrt(step @ step / totals["freedom"] / noise),
        *np.abs(tau - shared["tau"]) / (tau + floor),
        abs(noise / shared["noise"] - 1),
    ]
    gamma = shared["Gamma"] + (basis @ step).reshape(shared["Gamma"].shape)
    return {"Gamma": gamma, "tau": tau, "noise": noise, "change": max(changes)}


def _nu(totals: Arrays, shared: Arrays) -> Arrays:
    """Regress the intercepts on the loadings, over all observed months of all assets."""
    return {"nu": moments.solve(totals["products"][1:, 1:], totals["products"][1:, 0])}
