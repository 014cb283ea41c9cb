"""A two-pass fit's estimates with their uncertainty, as tables.

Each row says what its interval is worth: `valid`, `conditional` on the selected model,
`approximate` where simulations found it too short, or `none`. Throughout, `months` is the length
of the training window.
"""

import numpy as np
import pandas as pd

from twopass.contract.data import Variables
from twopass.contract.strategies import Arrays
from twopass.two_pass.diagnostic_tables import HIGH_NOISE
from twopass.two_pass.model import premia
from twopass.two_pass.model.uncertainty import wald_test

_NORMAL_95 = 1.959963984540054
_ENOUGH_ASSETS = 90
_NEGLIGIBLE_VARIANCE = 0.2  # leaving out this share keeps a 95% interval above 92.5%
# White's and Newey and West's errors are too small in short windows, and joint tests suffer most.
_ENOUGH_MONTHS, _MONTHS_A_TERM, _MONTHS_A_RESTRICTION = 60, 15, 50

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
    """F, nu and Lambda, for the instruments as the fit scaled them."""
    means, terms = shared["F"], ("const", *variables.instruments)
    errors = np.sqrt(np.diag(_means_covariance(shared))).reshape(means.shape)
    errors = np.where(errors > 0, errors, np.nan)
    width = shared["nu"].size // len(means)
    identified = _identified(shared)
    no_errors = np.full(means.shape, np.nan)
    blocks = [
        ("F", means, errors, np.ones(means.shape, bool), _means_label(shared, months)),
        ("nu", premia.nu_matrix(shared)[:, :width], no_errors, identified, "none"),
    ]
    if "nu_unbiased" in shared:
        values = premia.nu_matrix(shared, "nu_unbiased")[:, :width]
        nu_errors = np.sqrt(np.diag(shared["nu_covariance"])).reshape(values.shape)
        nu_errors = np.where(identified[:, :width], nu_errors, np.nan)
        blocks.append(("nu_unbiased", values, nu_errors, identified, "approximate"))
    errors = np.where(identified, errors, np.nan)
    premium = means + premia.nu_matrix(shared)
    blocks.append(("Lambda", premium, errors, identified, _label(shared, months)))
    rows = [
        (
            name,
            variables.factors[k],
            terms[s],
            value,
            error[k, s],
            known[k, s],
            label if error[k, s] > 0 else "none",
        )
        for name, values, error, known, label in blocks
        for (k, s), value in np.ndenumerate(values)
    ]
    return pd.DataFrame(rows, columns=list(ESTIMATE_COLUMNS))


def corrected_estimates(shared: Arrays, variables: Variables, months: int) -> pd.DataFrame:
    """nu and Lambda, before and after the correction for noise; empty if there is none."""
    rows = []
    if "nu_corrected" in shared:
        means, terms = shared["F"], ("const", *variables.instruments)
        old, new = premia.nu_matrix(shared), premia.nu_matrix(shared, "nu_corrected")
        of_nu = np.diag(_corrected_covariance(shared)).reshape(means.shape)
        of_both = of_nu + np.diag(_means_covariance(shared)).reshape(means.shape)
        width = shared["nu"].size // len(means)
        for name, offset, variance, label, n_terms in (
            ("nu_corrected", 0 * means, of_nu, _nu_corrected_label(shared), width),
            ("Lambda_corrected", means, of_both, _corrected_label(shared, months), len(terms)),
        ):
            for k, s in np.ndindex(len(means), n_terms):
                values = old[k, s] + offset[k, s], new[k, s] + offset[k, s]
                error = (np.sqrt(variance[k, s]), label) if variance[k, s] > 0 else (np.nan, "none")
                rows.append((name, variables.factors[k], terms[s], *values, *error))
    return pd.DataFrame(rows, columns=list(CORRECTED_COLUMNS))


def wald_tests(shared: Arrays, variables: Variables, months: int) -> pd.DataFrame:
    """That each factor's premium is constant, and that all are.

    They use OLS factor means on all instruments, whatever the strategy forecasts with: a test of
    the instruments that a lasso chose would reject far too often.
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
    """E[f_t] and lambda_t with its pointwise 95% band, from raw instruments of (T, p)."""
    terms = premia.terms_of(instruments, shared)
    n_factors, n_terms = shared["F"].shape
    covariance, label = _means_covariance(shared), _label(shared, months)
    if corrected:
        covariance = covariance + _corrected_covariance(shared)
        shared, label = {**shared, "nu": shared["nu_corrected"]}, _corrected_label(shared, months)
    covariance = covariance.reshape(n_factors, n_terms, n_factors, n_terms)
    variance = np.einsum("tr,krkc,tc->tk", terms, covariance, terms)
    half_width = np.where(_identified(shared).all(axis=1), _NORMAL_95 * np.sqrt(variance), np.nan)
    premium = premia.risk_premia(terms, shared)
    columns = [
        np.repeat(time.astype(str), n_factors),
        np.tile(np.array(variables.factors, dtype=object), len(time)),
        *(v.ravel() for v in (premia.expected_factors(terms, shared), premium)),
        *((premium + sign * half_width).ravel() for sign in (-1, 1)),
        np.where(np.isnan(half_width).ravel(), "none", label),
    ]
    return pd.DataFrame(dict(zip(PATH_COLUMNS, columns, strict=True)))


def _means_covariance(shared: Arrays) -> np.ndarray:
    return shared.get("F_covariance", np.full((shared["F"].size,) * 2, np.nan))


def _corrected_covariance(shared: Arrays) -> np.ndarray:
    """(KP, KP), with zeros for the entries that a constant nu fixes at zero."""
    n_factors, size = len(shared["F"]), shared["F"].size
    entries = np.arange(size).reshape(n_factors, -1)[:, : shared["nu"].size // n_factors].ravel()
    covariance = np.zeros((size, size))
    covariance[np.ix_(entries, entries)] = shared["nu_corrected_covariance"]
    return covariance


def _nu_corrected_label(shared: Arrays) -> str:
    return "valid" if shared["noise_shares"][0] <= HIGH_NOISE else "approximate"


def _corrected_label(shared: Arrays, months: int) -> str:
    """Of the corrected Lambda and lambda_t: the weaker of F's and nu's."""
    label = _means_label(shared, months)
    return _nu_corrected_label(shared) if label == "valid" else label


def _identified(shared: Arrays) -> np.ndarray:
    """(K, P). Entries that a constant nu fixes at zero count as identified."""
    flags = np.ones(shared["F"].shape, dtype=bool)
    found = shared["nu_identified"].reshape(len(flags), -1)
    flags[:, : found.shape[1]] = found
    return flags


def _means_label(shared: Arrays, months: int) -> str:
    if shared.get("F_selected", False):
        return "conditional"
    n_terms = 1 if "newey_west_lags" in shared else shared["F"].shape[1]
    return "valid" if months >= max(_ENOUGH_MONTHS, _MONTHS_A_TERM * n_terms) else "approximate"


def _has_constant_loadings(shared: Arrays) -> bool:
    """The size of nu would not tell: without instruments, characteristics still move them."""
    return bool(shared["count_by_factor"].size == 0)


def _wald_label(shared: Arrays, months: int, df: int) -> str:
    """With constant loadings the test does not involve nu, whose error it leaves out."""
    if _has_constant_loadings(shared):
        return (
            "valid" if months >= max(_ENOUGH_MONTHS, _MONTHS_A_RESTRICTION * df) else "approximate"
        )
    return "approximate" if "nu_unbiased" in shared else "conditional"


def _label(shared: Arrays, months: int) -> str:
    """Of Lambda and lambda_t, whose uncertainty leaves out that of nu."""
    if "nu_unbiased" not in shared:
        return "conditional"
    if (label := _means_label(shared, months)) != "valid":
        return label
    if not _has_constant_loadings(shared) or shared["count_assets"].sum() < _ENOUGH_ASSETS:
        return "approximate"
    of_means = np.diag(_means_covariance(shared)).reshape(shared["F"].shape)[:, 0]
    negligible = (np.diag(shared["nu_covariance"]) <= _NEGLIGIBLE_VARIANCE * of_means).all()
    return "valid" if negligible else "approximate"
