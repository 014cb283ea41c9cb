"""Instrumented principal components, as in Kelly, Pruitt and Su (2019).

Each month's cross products are summed once for all refits. Alternating least squares then runs on
those sums alone, with the characteristics made orthonormal. Until it ends, the shared array `span`
holds Gamma in that basis, and `alpha` holds Gamma_alpha. docs/estimators.md has the formulas.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from twopass import (
    Arrays,
    Block,
    FitError,
    FitSize,
    FitTable,
    FitView,
    ForecastParts,
    Month,
    PerAssetStrategy,
    Repeat,
    Round,
    SettingsError,
    SharedSums,
    Spans,
    Variables,
    Window,
)
from twopass_strategies import moments

_DEFAULT_FACTORS = 4
# The shared arrays that only the iterations need. A round removes one by returning None for it.
_TEMPORARY = (
    "basis",
    "gram",
    "managed",
    "is_regular",
    "span",
    "alpha",
    "change",
    "enough",
    "mean_square",
)


class IPCA(PerAssetStrategy):
    """Latent factors whose loadings are linear in the characteristics: `R = c' Gamma f + e`.

    Here c is a constant and the characteristics. The forecast uses the training mean of f. The
    model's own factors are not used, and assets that list after the window get forecasts too.

    Attributes:
        n_factors: The number of latent factors. By default four, or as many as c allows.
        intercept: Add a term `c' Gamma_alpha`, which no factor explains.
        min_assets: A month with fewer assets is left out. By default, twice `n_factors`.
        tolerance: Stop when an iteration moves no coefficient by more than this, with c made
            orthonormal.
        max_iterations: A fit that needs more is marked as not converged.

    Examples:
        >>> IPCA().count_latent_factors(Variables((), (), ("size", "value")))
        3
    """

    name: ClassVar[str] = "ipca"
    n_factors: int | None = Field(default=None, ge=1)
    intercept: bool = False
    min_assets: int | None = Field(default=None, ge=1)
    tolerance: float = Field(default=1e-6, gt=0, lt=1)
    max_iterations: int = Field(default=5000, ge=1)
    min_months: int = Field(default=0, ge=0)

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "Gamma": ("const_and_characteristic", "latent_factor"),
        "Gamma_alpha": ("const_and_characteristic",),
        "factor_returns": ("month", "latent_factor"),
        "factor_mean": ("latent_factor",),
        "thin": ("month",),
        "used": ("characteristic",),
    }

    def check_against_model(self, model: Variables) -> None:
        n_characteristics = len(model.characteristics)
        asked = self.count_latent_factors(model)
        most = self._most_factors(n_characteristics)
        if asked > most:
            beside = " beside an intercept" if self.intercept else ""
            raise SettingsError(
                f"n_factors is {asked}, but a constant and the model's {n_characteristics} "
                f"characteristics allow at most {most} latent factors{beside}."
            )

    def count_latent_factors(self, model: Variables) -> int:
        return self._count_factors(len(model.characteristics))

    def fit(self, block: Block, shared: Arrays) -> Arrays:
        return {}

    def shared_sums(self) -> SharedSums:
        return SharedSums(sums=_month_sums, finish=self._start_from_months)

    def rounds(self) -> Sequence[Round | Repeat]:
        return [
            Round(sums=_sums, finish=self._start),
            Repeat(
                rounds=[Round(sums=None, finish=self._alternate)],
                until=lambda before, after: after["change"] <= self.tolerance,
                limit=self.max_iterations,
            ),
            Round(sums=None, finish=self._normalise),
        ]

    def working_memory(self, size: FitSize) -> int:
        """Five copies of the months' cross products."""
        return 5 * 8 * size.n_months * (len(size.model.characteristics) + 2) ** 2

    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> ForecastParts:
        gamma = shared["Gamma"]
        alpha = shared["Gamma_alpha"]
        loadings = gamma[0] + month.characteristics @ gamma[1:]
        return ForecastParts(
            intercept=alpha[0] + month.characteristics @ alpha[1:],
            factor_part=loadings @ shared["factor_mean"],
            loadings=loadings,
        )

    def forecast_terms(self, month: Month, fitted: Arrays, shared: Arrays) -> Arrays:
        slopes = shared["Gamma_alpha"] + shared["Gamma"] @ shared["factor_mean"]
        return moments.linear_terms(month, slopes)

    def offered_tables(self) -> Sequence[FitTable]:
        return *_TABLES, moments.NOTES

    def _count_factors(self, n_characteristics: int) -> int:
        if self.n_factors is not None:
            return self.n_factors
        return max(1, min(_DEFAULT_FACTORS, self._most_factors(n_characteristics)))

    def _most_factors(self, n_characteristics: int) -> int:
        """Each entry of c allows one latent factor, and an intercept takes the place of one."""
        return n_characteristics if self.intercept else n_characteristics + 1

    def _start_from_months(self, window: Window, spans: Spans) -> Arrays:
        observed = spans.stacked()["moments"]
        monthly = np.zeros((len(window.time), *observed.shape[1:]))
        monthly[np.searchsorted(window.time, spans.time)] = observed
        del observed
        return self._start({"moments": monthly}, {})

    def _start(self, totals: Arrays, shared: Arrays) -> Arrays:
        """Start from the principal components of the portfolios that the characteristics manage."""
        monthly = moments.MonthlyMoments(totals["moments"])
        asked = self._count_factors(monthly.gram.shape[1] - 1)
        counts = monthly.counts
        fewest = self.min_assets or 2 * asked
        enough = counts >= fewest
        if enough.sum() <= asked:
            raise FitError(
                f"{asked} latent factors need more than {asked} months with at least {fewest} "
                f"assets (min_assets), and the window has {enough.sum()}."
            )
        monthly = moments.MonthlyMoments(monthly.products[enough] / counts[enough].sum())
        basis = moments.orthonormal_basis(monthly.gram.sum(axis=0))
        gram = basis.T @ monthly.gram @ basis
        managed = monthly.with_returns @ basis
        _, sizes, directions = np.linalg.svd(managed / monthly.counts[:, None], full_matrices=False)
        count = min(asked, int((sizes > 1e-7 * sizes[0]).sum()))
        if count == 0:
            raise FitError("All returns are zero.")
        eigenvalues = np.linalg.eigvalsh(gram)  # each month's, in rising order
        return {
            "basis": basis,
            "gram": moments.upper_triangles(gram),  # the iterations are bound by reading it
            "managed": managed,
            "is_regular": eigenvalues[:, 0] > 1e-10 * eigenvalues[:, -1],
            "span": directions[:count].T,
            "alpha": np.zeros(basis.shape[1]),
            "enough": enough,
            "thin": (counts > 0) & ~enough,
            "used": basis[1:].any(axis=1),
            "n_idle_factors": np.asarray(asked - count),
            "mean_square": monthly.squared_returns.sum(),
        }

    def _alternate(self, totals: Arrays, shared: Arrays) -> Arrays:
        """Take one step of alternating least squares: the factors given Gamma, and the reverse."""
        old = shared["span"]
        series = _factor_returns(shared)
        size, count = old.shape
        scale = np.sqrt(np.mean(series**2))
        if self.intercept and count < size:
            series = np.column_stack([series, np.full(len(series), scale)])
        normal = moments.kronecker_sum(series, shared["gram"])
        gamma = moments.solve(normal, (series.T @ shared["managed"]).ravel()).reshape(-1, size).T
        # Of all orthonormal bases of the new span, the one nearest to the old.
        left, _, right = np.linalg.svd(gamma[:, :count], full_matrices=False)
        span = left @ right
        alpha = scale * gamma[:, count:].sum(axis=1)
        alpha -= span @ (span.T @ alpha)
        change = max(np.abs(span - old).max(), np.abs(alpha - shared["alpha"]).max() / scale)
        return {"span": span, "alpha": alpha, "change": np.asarray(change)}

    def _normalise(self, totals: Arrays, shared: Arrays) -> Mapping[str, Any]:
        """Rotate to orthogonal factors, the largest first and each with a positive mean."""
        series = _factor_returns(shared)
        basis = shared["basis"]
        enough = shared["enough"]
        fitted = series @ shared["span"].T + shared["alpha"]
        explained = np.einsum("tl,tl", fitted, 2 * shared["managed"])
        forms = moments.quadratic_forms(shared["gram"], np.c_[shared["span"], shared["alpha"]])
        weights = np.column_stack([series, np.ones(len(series))])
        explained -= np.einsum("tk,tkl,tl", weights, forms, weights)
        rotation = np.linalg.svd(series, full_matrices=False).Vh.T
        rotation *= np.where(series.mean(axis=0) @ rotation < 0, -1, 1)
        rotation = np.pad(rotation, [(0, 0), (0, int(shared["n_idle_factors"]))])
        returns = np.full((len(enough), rotation.shape[1]), np.nan)
        returns[enough] = series @ rotation
        return dict.fromkeys(_TEMPORARY) | {
            "Gamma": basis @ shared["span"] @ rotation,
            "Gamma_alpha": basis @ shared["alpha"],
            "factor_returns": returns,
            "factor_mean": returns[enough].mean(axis=0),
            "total_r2": explained / shared["mean_square"],
        }


def _sums(block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    return {"moments": moments.monthly_moments(block.returns, block.characteristics)}


def _month_sums(month: Block) -> Arrays:
    """The cross products of a constant, the characteristics and the return, in one month."""
    rows = month.rows
    columns = np.column_stack([np.ones(len(rows)), rows.characteristics, rows.returns])
    return {"moments": columns.T @ columns}


def _factor_returns(shared: Arrays) -> np.ndarray:
    """Regress each month's returns on the loadings, which gives the factors, (month, factor)."""
    span = shared["span"]
    regular = shared["is_regular"]
    forms = moments.quadratic_forms(shared["gram"], np.c_[span, shared["alpha"]])
    normal = forms[:, :-1, :-1]
    right = shared["managed"] @ span - forms[:, -1, :-1]
    series = np.empty_like(right)
    series[regular] = np.linalg.solve(normal[regular], right[regular, :, None])[..., 0]
    if not regular.all():  # such as months before a characteristic was recorded
        inverses = np.linalg.pinv(normal[~regular], rcond=1e-10, hermitian=True)
        series[~regular] = (inverses @ right[~regular, :, None])[..., 0]
    return series


def _names(fit: FitView) -> list[str]:
    return [f"latent {k + 1}" for k in range(len(fit.shared["factor_mean"]))]


def _loadings(fit: FitView) -> Iterator[tuple[Any, ...]]:
    columns = dict(zip(_names(fit), fit.shared["Gamma"].T, strict=True))
    if fit.shared["Gamma_alpha"].any():
        columns["intercept"] = fit.shared["Gamma_alpha"]
    for factor, column in columns.items():
        for name, value in zip(("const", *fit.window.characteristic_names), column, strict=True):
            yield factor, name, value


def _summary(fit: FitView) -> Mapping[str, Any]:
    returns = fit.shared["factor_returns"]
    returns = returns[~np.isnan(returns[:, 0])]
    sd = returns.std(axis=0, ddof=1)
    mean = fit.shared["factor_mean"]
    se = sd / np.sqrt(len(returns))
    return {"factor": _names(fit), "mean": mean, "se": se, "sd": sd, "n_months": len(returns)}


def _returns(fit: FitView) -> Mapping[str, Any]:
    returns = fit.shared["factor_returns"]
    names = _names(fit)
    used = ~np.isnan(returns[:, 0])
    return {
        "time": np.repeat(np.datetime_as_string(fit.window.time[used]), len(names)),
        "factor": np.tile(names, used.sum()),
        "value": returns[used].ravel(),
    }


_TABLES = (
    FitTable(
        name="latent_loadings",
        description="What a characteristic adds to the loading on a latent factor.",
        columns={"factor": "text", "characteristic": "text", "estimate": "ratio"},
        rows=_loadings,
    ),
    FitTable(
        name="latent_factors",
        description="A latent factor's mean, with a standard error that takes Gamma as known.",
        columns={
            "factor": "text", "mean": "return", "se": "return", "sd": "return", "n_months": "count"
        },
        rows=_summary,
    ),
    FitTable(
        name="latent_factor_returns",
        description="A latent factor's return in one training month.",
        columns={"time": "text", "factor": "text", "value": "return"},
        rows=_returns,
    ),
)  # fmt: skip
