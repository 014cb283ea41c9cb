"""A two-pass fit's estimates with their uncertainty, as tables.

Each row says what its interval is worth: `valid`, `conditional` on the selected model,
`approximate` where simulations found it too short, or `none`. Throughout, `months` is the length
of the training window.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.data import Variables
from twopass.contract.strategies import Arrays
from twopass.two_pass.diagnostic_tables import HIGH_NOISE
from twopass.two_pass.model import premia
from twopass.two_pass.model.uncertainty import wald_test

_NORMAL_95 = 1.959963984540054
_ENOUGH_ASSETS = 90  # with fewer, the error of nu cannot be left out of Lambda's
_NEGLIGIBLE_VARIANCE = 0.2  # leaving out this share keeps a 95% interval above 92.5%
# White's and Newey and West's errors are too small in short windows, and joint tests suffer most.
_ENOUGH_MONTHS = 60
_MONTHS_A_TERM = 15
_MONTHS_A_RESTRICTION = 50

ESTIMATE_COLUMNS = {
    "parameter": "text", "factor": "text", "term": "text", "estimate": "return",
    "std_error": "return", "identified": "flag", "interval": "text",
}  # fmt: skip
CORRECTED_COLUMNS = {
    "parameter": "text", "factor": "text", "term": "text", "uncorrected": "return",
    "estimate": "return", "std_error": "return", "interval": "text",
}  # fmt: skip
WALD_COLUMNS = {
    "factor": "text", "statistic": "ratio", "df": "count", "p_value": "ratio", "interval": "text",
}  # fmt: skip
PATH_COLUMNS = {
    "time": "text", "factor": "text", "factor_mean": "return", "premium": "return",
    "low": "return", "high": "return", "interval": "text",
}  # fmt: skip


def estimates(shared: Arrays, variables: Variables, months: int) -> pd.DataFrame:
    """Tabulate F, nu and Lambda, for the instruments as the fit scaled them."""
    means = shared["F"]
    terms = ("const", *variables.instruments)
    identified = _identified(shared)
    n_nu_terms = _count_nu_terms(shared)

    def rows_of(
        parameter: str, values: np.ndarray, errors: np.ndarray, known: np.ndarray, interval: str
    ) -> Iterator[dict[str, Any]]:
        for (k, s), value in np.ndenumerate(values):
            yield {
                "parameter": parameter,
                "factor": variables.factors[k],
                "term": terms[s],
                "estimate": value,
                "std_error": errors[k, s],
                "identified": known[k, s],
                "interval": interval if errors[k, s] > 0 else "none",
            }

    errors = np.sqrt(np.diag(_means_covariance(shared))).reshape(means.shape)
    errors = np.where(errors > 0, errors, np.nan)
    everywhere = np.ones(means.shape, dtype=bool)
    rows = list(rows_of("F", means, errors, everywhere, _means_label(shared, months)))

    nu = premia.nu_matrix(shared)
    rows += rows_of("nu", nu[:, :n_nu_terms], np.full(means.shape, np.nan), identified, "none")
    if "nu_unbiased" in shared:
        unbiased = premia.nu_matrix(shared, "nu_unbiased")[:, :n_nu_terms]
        nu_errors = np.sqrt(np.diag(shared["nu_covariance"])).reshape(unbiased.shape)
        nu_errors = np.where(identified[:, :n_nu_terms], nu_errors, np.nan)
        rows += rows_of("nu_unbiased", unbiased, nu_errors, identified, "approximate")

    # Lambda = F + N takes the errors of F, which dominate those of nu.
    errors = np.where(identified, errors, np.nan)
    rows += rows_of("Lambda", means + nu, errors, identified, _premia_label(shared, months))
    return pd.DataFrame(rows, columns=list(ESTIMATE_COLUMNS))


def corrected_estimates(shared: Arrays, variables: Variables, months: int) -> pd.DataFrame:
    """Tabulate nu and Lambda before and after the correction for noise, if the fit has one."""
    if "nu_corrected" not in shared:
        return pd.DataFrame([], columns=list(CORRECTED_COLUMNS))
    means = shared["F"]
    terms = ("const", *variables.instruments)

    def rows_of(
        parameter: str, before: np.ndarray, after: np.ndarray, variance: np.ndarray, interval: str
    ) -> Iterator[dict[str, Any]]:
        for (k, s), value in np.ndenumerate(after):
            has_error = variance[k, s] > 0
            yield {
                "parameter": parameter,
                "factor": variables.factors[k],
                "term": terms[s],
                "uncorrected": before[k, s],
                "estimate": value,
                "std_error": np.sqrt(variance[k, s]) if has_error else np.nan,
                "interval": interval if has_error else "none",
            }

    nu = premia.nu_matrix(shared)
    corrected = premia.nu_matrix(shared, "nu_corrected")
    estimated = corrected[:, : _count_nu_terms(shared)]
    variance = np.diag(_corrected_covariance(shared)).reshape(means.shape)
    rows = list(rows_of("nu_corrected", nu, estimated, variance, _nu_corrected_label(shared)))

    variance = variance + np.diag(_means_covariance(shared)).reshape(means.shape)
    label = _corrected_label(shared, months)
    rows += rows_of("Lambda_corrected", nu + means, corrected + means, variance, label)
    return pd.DataFrame(rows, columns=list(CORRECTED_COLUMNS))


def wald_tests(shared: Arrays, variables: Variables, months: int) -> pd.DataFrame:
    """Test that each factor's premium is constant, and that all are.

    The tests use OLS factor means on all instruments, whatever the strategy forecasts with: a test
    of the instruments that a lasso chose would reject far too often.
    """
    if "F_ols" not in shared or not variables.instruments:
        return pd.DataFrame(columns=list(WALD_COLUMNS))
    estimate = (shared["F_ols"] + premia.nu_matrix(shared)).ravel()
    slopes = np.arange(estimate.size).reshape(shared["F"].shape)[:, 1:]
    rows = []
    for name, entries in (*zip(variables.factors, slopes, strict=True), ("(all)", slopes.ravel())):
        statistic = p_value = np.nan
        if _identified(shared).ravel()[entries].all():
            covariance = shared["F_ols_covariance"][np.ix_(entries, entries)]
            statistic, p_value = wald_test(estimate[entries], covariance)
        label = "none" if np.isnan(p_value) else _wald_label(shared, months, entries.size)
        rows.append((name, statistic, entries.size, p_value, label))
    return pd.DataFrame(rows, columns=list(WALD_COLUMNS))


def premium_path(
    shared: Arrays,
    variables: Variables,
    months: int,
    time: np.ndarray,
    instruments: np.ndarray,
    *,
    corrected: bool = False,
) -> pd.DataFrame:
    """Tabulate E[f_t], and lambda_t with its pointwise 95% band, from raw instruments, (T, p)."""
    terms = premia.terms_of(instruments, shared)
    n_factors, n_terms = shared["F"].shape
    covariance = _means_covariance(shared)
    label = _premia_label(shared, months)
    if corrected:
        covariance = covariance + _corrected_covariance(shared)
        label = _corrected_label(shared, months)
        shared = {**shared, "nu": shared["nu_corrected"]}
    covariance = covariance.reshape(n_factors, n_terms, n_factors, n_terms)
    variance = np.einsum("tr,krkc,tc->tk", terms, covariance, terms)
    half_width = np.where(_identified(shared).all(axis=1), _NORMAL_95 * np.sqrt(variance), np.nan)
    premium = premia.risk_premia(terms, shared)
    return pd.DataFrame(
        {
            "time": np.repeat(time.astype(str), n_factors),
            "factor": np.tile(np.array(variables.factors, dtype=object), len(time)),
            "factor_mean": premia.expected_factors(terms, shared).ravel(),
            "premium": premium.ravel(),
            "low": (premium - half_width).ravel(),
            "high": (premium + half_width).ravel(),
            "interval": np.where(np.isnan(half_width).ravel(), "none", label),
        }
    )


def _count_nu_terms(shared: Arrays) -> int:
    """Count the columns of N that were estimated: P, or 1 for a constant nu."""
    return shared["nu"].size // len(shared["F"])


def _means_covariance(shared: Arrays) -> np.ndarray:
    """Return the covariance of F, (KP, KP), which is NaN if the fit has none."""
    return shared.get("F_covariance", np.full((shared["F"].size,) * 2, np.nan))


def _corrected_covariance(shared: Arrays) -> np.ndarray:
    """Return the corrected nu's covariance, (KP, KP), with zeros where a constant nu has them."""
    n_factors = len(shared["F"])
    size = shared["F"].size
    entries = np.arange(size).reshape(n_factors, -1)[:, : _count_nu_terms(shared)].ravel()
    covariance = np.zeros((size, size))
    covariance[np.ix_(entries, entries)] = shared["nu_corrected_covariance"]
    return covariance


def _nu_corrected_label(shared: Arrays) -> str:
    """Say what the intervals of the corrected nu are worth."""
    return "valid" if shared["noise_shares"].max() <= HIGH_NOISE else "approximate"


def _corrected_label(shared: Arrays, months: int) -> str:
    """Say what the intervals of the corrected premia are worth: the weaker of F's and nu's."""
    label = _means_label(shared, months)
    return _nu_corrected_label(shared) if label == "valid" else label


def _identified(shared: Arrays) -> np.ndarray:
    """Flag the identified entries of N, (K, P). Those that a constant nu fixes at zero count."""
    flags = np.ones(shared["F"].shape, dtype=bool)
    found = shared["nu_identified"].reshape(len(flags), -1)
    flags[:, : found.shape[1]] = found
    return flags


def _means_label(shared: Arrays, months: int) -> str:
    """Say what the intervals of F are worth."""
    if shared.get("F_selected", False):
        return "conditional"
    n_terms = 1 if "newey_west_lags" in shared else shared["F"].shape[1]
    return "valid" if months >= max(_ENOUGH_MONTHS, _MONTHS_A_TERM * n_terms) else "approximate"


def _has_constant_loadings(shared: Arrays) -> bool:
    """Tell whether the model's loadings are constant.

    The size of nu would not tell: without instruments, characteristics still move them.
    """
    return bool(shared["count_by_factor"].size == 0)


def _wald_label(shared: Arrays, months: int, df: int) -> str:
    """Say what a Wald test is worth.

    It leaves out the error of nu, and only with constant loadings does it not involve nu.
    """
    if _has_constant_loadings(shared):
        return (
            "valid" if months >= max(_ENOUGH_MONTHS, _MONTHS_A_RESTRICTION * df) else "approximate"
        )
    return "approximate" if "nu_unbiased" in shared else "conditional"


def _premia_label(shared: Arrays, months: int) -> str:
    """Say what the intervals of Lambda and lambda_t are worth. They leave out the error of nu."""
    if "nu_unbiased" not in shared:
        return "conditional"
    if (label := _means_label(shared, months)) != "valid":
        return label
    if not _has_constant_loadings(shared) or shared["count_assets"].sum() < _ENOUGH_ASSETS:
        return "approximate"
    of_means = np.diag(_means_covariance(shared)).reshape(shared["F"].shape)[:, 0]
    negligible = (np.diag(shared["nu_covariance"]) <= _NEGLIGIBLE_VARIANCE * of_means).all()
    return "valid" if negligible else "approximate"
