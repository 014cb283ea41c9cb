"""What `hierarchical` estimated, with standard errors."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from twopass import Arrays, FitTable, FitView
from twopass_strategies import moments
from twopass_strategies.smooth_terms import SmoothTerms


def standard_errors(totals: Arrays, shared: Arrays) -> Arrays:
    """Compute the standard errors of Gamma and tau.

    `Gamma_se_model` takes the model as true. `Gamma_se` is a sandwich that also allows for errors
    that a month's assets share.
    """
    basis = shared["basis"]
    shape = shared["Gamma"].shape
    inverse = basis @ moments.solve(basis.T @ totals["normal"] @ basis, basis.T)
    scores = totals["monthly_scores"]
    robust = inverse @ (scores.T @ scores + totals["from_assets"]) @ inverse
    of_tau = np.diag(moments.solve(totals["tau_expected"], np.eye(len(shared["tau"]))))
    known = np.where(basis.any(axis=1), 1.0, np.nan)
    return {
        "Gamma_se_model": (known * np.sqrt(np.abs(np.diag(inverse)))).reshape(shape),
        "Gamma_se": (known * np.sqrt(np.abs(np.diag(robust)))).reshape(shape),
        # At zero, the edge of what it can be, a variance is not normally distributed.
        "tau_se": np.where(shared["tau"] > 0, np.sqrt(np.abs(of_tau)), np.nan),
    }


def _common_loadings(terms: SmoothTerms, fit: FitView) -> Mapping[str, Any]:
    rows = ["intercept", *fit.window.factor_names]
    columns = ["const", *terms.names(fit.window.characteristic_names)]
    return {
        "factor": np.repeat(rows, len(columns)),
        "characteristic": np.tile(columns, len(rows)),
        "estimate": fit.shared["Gamma"].ravel(),
        "se": fit.shared["Gamma_se"].ravel(),
        "se_model": fit.shared["Gamma_se_model"].ravel(),
    }


def _own_loadings_spread(fit: FitView) -> Mapping[str, Any]:
    tau = fit.shared["tau"]
    se = fit.shared["tau_se"]
    return {"factor": fit.window.factor_names, "tau": tau, "se": se, "sd": np.sqrt(tau)}


def tables(terms: SmoothTerms) -> tuple[FitTable, ...]:
    """Declare the tables of the common loadings, and of the own loadings' spread about them."""
    common = FitTable(
        name="common_loadings",
        description="What a characteristic adds to the intercept, or to the loading on a factor.",
        columns={
            "factor": "text", "characteristic": "text", "estimate": "ratio", "se": "ratio",
            "se_model": "ratio",
        },
        rows=partial(_common_loadings, terms),
    )  # fmt: skip
    spread = FitTable(
        name="own_loadings_spread",
        description="The variance of the assets' own loadings on a factor, about the common ones.",
        columns={"factor": "text", "tau": "ratio", "se": "ratio", "sd": "ratio"},
        rows=_own_loadings_spread,
    )
    return common, spread
