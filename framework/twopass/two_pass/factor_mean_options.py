"""From a strategy's options on E[f_t] to the estimate of F, with its covariance."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from twopass.errors import StrategyError
from twopass.two_pass.compiler.native import Entry
from twopass.two_pass.kernels import entries
from twopass.two_pass.model import factor_means, uncertainty
from twopass.two_pass.model.criteria import CriterionOption, criterion_of

FactorMeansOption = Literal["lasso", "ols", "mean", "one-instrument"] | Callable[..., Any]
ShrinkageOption = Annotated[float, Field(ge=0, le=1)] | Literal["tuned"]


def estimate_factor_means(
    factors: np.ndarray,
    terms: np.ndarray,
    *,
    method: FactorMeansOption,
    criterion: CriterionOption,
    shrinkage: ShrinkageOption,
    is_floored: bool,
) -> dict[str, np.ndarray]:
    """Estimate F, (K, P), in E[f_t] = F Z from the factors, (T, K), and the terms Z, (T, P).

    The result holds `F`, the `shrinkage` that was applied, and `F_covariance` where there is one.
    """
    estimator = _estimator(method, criterion)
    means = np.asarray(estimator(factors, terms), dtype=float)
    constant = factor_means.training_mean(factors, terms)
    if means.shape != constant.shape or not np.isfinite(means).all():
        raise StrategyError(
            f"factor_means must return finite numbers of shape {constant.shape}, not {means.shape}."
        )
    if isinstance(shrinkage, str):
        weight = factor_means.tuned_shrinkage(estimator, factors, terms)
    else:
        weight = shrinkage
    result = {"F": (1 - weight) * means + weight * constant, "shrinkage": np.asarray(weight)}

    # Shrunk, averaged and floored means are biased on purpose: no interval would cover.
    n_terms = terms.shape[1]
    if method == "mean" and not is_floored:
        result["F_covariance"] = uncertainty.mean_covariance(factors, n_terms)
        result["newey_west_lags"] = np.asarray(uncertainty.newey_west_lags(len(factors)))
    elif method in ("lasso", "ols") and shrinkage == 0 and not is_floored:
        support = means != 0
        support[:, 0] = True
        result["F_covariance"] = uncertainty.white_covariance(factors, terms, support)
        result["F_selected"] = np.asarray(method == "lasso" and n_terms > 1)
    return result


def kernels_for(method: FactorMeansOption) -> list[Entry]:
    """List the kernels that this estimate of F calls. Only the lasso calls any."""
    return [entries.choose_penalty, entries.fit_assets] if method == "lasso" else []


def _estimator(method: FactorMeansOption, criterion: CriterionOption) -> factor_means.FactorMeans:
    if callable(method):
        return method
    named: dict[str, factor_means.FactorMeans] = {
        "lasso": partial(factor_means.adaptive_lasso, criterion=criterion_of(criterion)),
        "ols": factor_means.ols,
        "mean": factor_means.training_mean,
        "one-instrument": factor_means.one_instrument,
    }
    return named[method]
