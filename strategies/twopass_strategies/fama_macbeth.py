"""Expected returns from characteristics, as in Fama and MacBeth (1973)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from twopass import (
    Arrays,
    Block,
    FitError,
    FitTable,
    FitView,
    Month,
    PooledStrategy,
    SharedSums,
    Spans,
    Window,
)
from twopass_strategies import moments

_CONSTANT = 1e-13  # a spread that is this share of the mean is only rounding
_ROUNDING = 1e-9
_MOST_NAMES = 3  # in a note


class FamaMacBeth(PooledStrategy):
    """The mean over the months of cross-sectional regressions on the characteristics.

    A characteristic that is constant in a month, or a combination of those before it, has no slope
    there, and its mean is over the other months. The table `fama_macbeth_slopes` has the means,
    with the standard errors of Newey and West (1987).

    Attributes:
        newey_west_lags: The lags of those errors, which change no forecast. By default, the whole
            part of 4 (T / 100)^(2/9) for a slope with T months. With 0, the errors are Fama and
            MacBeth's own.

    Examples:
        >>> table = twopass.fit(panel, FamaMacBeth(newey_west_lags=6)).tables["fama_macbeth_slopes"]
    """

    name: ClassVar[str] = "fama-macbeth"
    newey_west_lags: int | None = Field(default=None, ge=0)

    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "slopes": ("characteristic",),
        "coefficients": ("coefficient",),
        "coefficient_errors": ("coefficient",),
        "coefficient_lags": ("coefficient",),
        "coefficient_months": ("coefficient",),
        "thin": ("month",),
    }

    def shared_sums(self) -> SharedSums:
        return SharedSums(sums=_regress_month, finish=self._mean_slopes)

    def fit(self, block: Block) -> Arrays:
        return self.shared_sums().fit(block)

    def forecast(self, month: Month, fitted: Arrays) -> np.ndarray:
        return np.asarray(fitted["intercept"] + month.characteristics @ fitted["slopes"])

    def offered_tables(self) -> Sequence[FitTable]:
        return _SLOPES, replace(moments.NOTES, rows=_notes)

    def _mean_slopes(self, window: Window, spans: Spans) -> Arrays:
        stacked = spans.stacked()
        is_thin = stacked["is_thin"]
        if is_thin.all():
            raise FitError(
                f"In no month do the observed assets identify the {stacked['slopes'].shape[1]} "
                "slopes. That takes more assets than characteristics, by two or more."
            )
        monthly = {name: values[~is_thin] for name, values in stacked.items()}
        is_missing = np.isnan(monthly["slopes"])
        slope_months = (~is_missing).sum(axis=0)
        slopes = np.nansum(monthly["slopes"], axis=0) / np.maximum(slope_months, 1)
        # A month's intercept holds the effect of a characteristic that has no slope there. The mean
        # slope takes that effect out again, or the forecasts would count it twice.
        filled = np.where(is_missing, slopes, monthly["slopes"])
        intercepts = monthly["mean_return"] - np.einsum("tj,tj->t", filled, monthly["means"])

        n_months = np.r_[len(intercepts), slope_months]
        coefficients = np.where(n_months > 0, np.r_[intercepts.mean(), slopes], np.nan)
        deviations = np.column_stack([intercepts, monthly["slopes"]]) - coefficients
        lags = self._lags_for(n_months)
        r2 = monthly["r2"][~np.isnan(monthly["r2"])]
        return {
            "intercept": coefficients[0],
            "slopes": slopes,
            "n_months": n_months[0],
            "coefficients": coefficients,
            "coefficient_errors": _newey_west_errors(deviations, lags),
            "coefficient_lags": lags,
            "coefficient_months": n_months,
            "mean_r2": np.asarray(r2.mean() if r2.size else np.nan),
            "mean_n_stocks": monthly["n_stocks"].mean(),
            "thin": np.isin(window.time, spans.time[is_thin]),
        }

    def _lags_for(self, n_months: np.ndarray) -> np.ndarray:
        lags = self.newey_west_lags
        wanted = 4 * (n_months / 100) ** (2 / 9) if lags is None else lags
        return np.asarray(np.minimum(wanted, np.maximum(n_months - 1, 0)), dtype=int)


def _regress_month(month: Block) -> Arrays:
    """Regress one month's returns on its characteristics. A slope that is not identified is NaN."""
    from scipy.linalg import cho_solve

    n_stocks = len(month.rows)
    x, means = _centred(month.rows.characteristics)
    y, mean_return = _centred(month.rows.returns)
    gram = x.T @ x
    is_varying = np.sqrt(np.diag(gram) / n_stocks) > _CONSTANT * np.abs(means)
    kept, root = moments.independent_columns(gram, np.flatnonzero(is_varying))
    slopes = np.zeros(len(means))
    residuals = y
    if kept.size:
        for _ in range(2):  # the second time recovers the digits that normal equations lose
            slopes[kept] += cho_solve((root, True), (residuals @ x)[kept], check_finite=False)
            residuals = y - x @ slopes
    return {
        "slopes": np.where(np.isin(np.arange(len(slopes)), kept), slopes, np.nan),
        "means": means,
        "mean_return": mean_return,
        "r2": np.asarray(1 - (residuals @ residuals) / (y @ y) if y.any() else np.nan),
        "n_stocks": np.asarray(n_stocks),
        "is_thin": np.asarray(n_stocks <= len(kept) + 1),
    }


def _centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values less their mean over the rows, and that mean."""
    # With the first row taken off, a constant is exactly zero and a large offset costs no digits.
    centred = np.subtract(values, values[0], dtype=float)
    shift = np.ones(len(values)) @ centred / len(values)
    centred -= shift
    return centred, values[0] + shift


def _newey_west_errors(deviations: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Find the standard error of each column's mean, from the (T, m) deviations from that mean.

    The months in which a column is NaN are left out, and the others are taken as consecutive.
    """
    is_missing = np.isnan(deviations)
    counts = (~is_missing).sum(axis=0)
    series = np.zeros(deviations.shape[::-1])
    series[np.arange(len(deviations)) < counts[:, None]] = deviations.T[~is_missing.T]
    total = np.vecdot(series, series)
    for lag in range(1, lags.max() + 1):
        bartlett = np.maximum(1 - lag / (lags + 1), 0)
        total += 2 * bartlett * np.vecdot(series[:, lag:], series[:, :-lag])
    return np.asarray(np.sqrt(total / np.where(counts > 1, counts * (counts - 1), np.nan)))


def _describes_window(fit: FitView) -> bool:
    """False where a subclass has fitted in its own way, or on other months or characteristics."""
    thin = fit.shared.get("thin", np.zeros(0))
    n_slopes = len(fit.shared.get("coefficients", ())) - 1
    has_all_months = thin.dtype == bool and len(thin) == len(fit.window.time)
    return has_all_months and n_slopes == len(fit.window.characteristic_names)


def _notes(fit: FitView) -> Iterator[tuple[str]]:
    """Yield a sentence each on thin months, on slopes that no month has, and on those some lack."""
    if not _describes_window(fit):
        return
    yield from moments.NOTES.rows(fit)
    names = fit.window.characteristic_names
    n_months, *slope_months = fit.shared["coefficient_months"].tolist()
    gaps = {name: n_months - count for name, count in zip(names, slope_months, strict=True)}
    why = "A characteristic has none where it is constant, or a combination of those before it."
    if never := [name for name in names if gaps[name] == n_months]:
        yield (f"No month gives a slope for {_some_of(never)}. {why}",)
    if partly := [name for name in names if 0 < gaps[name] < n_months]:
        partly.sort(key=lambda name: -gaps[name])
        most = gaps[partly[0]]
        months = "1 month gives" if most == 1 else f"{most} months give"
        at_most = "Up to " if gaps[partly[-1]] < most else ""
        yield (f"{at_most}{months} no slope for {_some_of(partly)}. {why}",)


def _some_of(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:_MOST_NAMES]))
    return shown if len(names) <= _MOST_NAMES else f"{shown} and {len(names) - _MOST_NAMES} more"


def _slope_rows(fit: FitView) -> Mapping[str, Any] | list[Any]:
    from scipy.special import stdtr

    if not _describes_window(fit):
        return []
    shared = fit.shared
    errors = shared["coefficient_errors"]
    # Where every month's fit is exact, a slope that never changes has only rounding for an error.
    least = _ROUNDING * np.abs(shared["coefficients"])
    if shared["mean_r2"] > 1 - _ROUNDING:
        least = np.nanmax(least)
    statistics = shared["coefficients"] / np.where(errors > least, errors, np.nan)
    return {
        "characteristic": ["const", *fit.window.characteristic_names],
        "slope": shared["coefficients"],
        "se": errors,
        "t_statistic": statistics,
        "p_value": 2 * stdtr(shared["coefficient_months"] - 1, -np.abs(statistics)),
        "lags": shared["coefficient_lags"],
        "n_months": shared["coefficient_months"],
        "mean_r2": float(shared["mean_r2"]),
        "mean_n_stocks": float(shared["mean_n_stocks"]),
    }


_SLOPES = FitTable(
    name="fama_macbeth_slopes",
    description="The mean of the monthly slopes on one characteristic, with its Newey-West error.",
    columns={
        "characteristic": "text", "slope": "return", "se": "return", "t_statistic": "ratio",
        "p_value": "ratio", "lags": "count", "n_months": "count", "mean_r2": "ratio",
        "mean_n_stocks": "stocks",
    },
    rows=_slope_rows,
)  # fmt: skip
