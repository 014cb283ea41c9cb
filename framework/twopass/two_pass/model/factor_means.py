"""Estimates of F in E[f_t] = F Z, each from factors of (T, K) and terms of (T, P)."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from twopass.contract.status import Status
from twopass.errors import FitError
from twopass.two_pass.model.criteria import Criterion, aic
from twopass.two_pass.model.regression import Design, Regression
from twopass.two_pass.model.solver import Penalty, ols_start

FactorMeans = Callable[[np.ndarray, np.ndarray], np.ndarray]

_VALIDATION_FOLDS = 10


def training_mean(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Estimate constant means, whatever the instruments are."""
    means = np.zeros((factors.shape[1], terms.shape[1]))
    means[:, 0] = factors.mean(axis=0)
    return means


def ols(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Regress each factor on all terms."""
    return np.linalg.lstsq(terms, factors, rcond=None)[0].T


def one_instrument(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Average the regressions on one instrument each (Rapach, Strauss and Zhou, 2010)."""
    n_instruments = terms.shape[1] - 1
    if n_instruments == 0:
        return training_mean(factors, terms)
    means = np.zeros((factors.shape[1], terms.shape[1]))
    for term in range(1, n_instruments + 1):
        means[:, [0, term]] += ols(factors, terms[:, [0, term]]) / n_instruments
    return means


def adaptive_lasso(
    factors: np.ndarray, terms: np.ndarray, criterion: Criterion = aic
) -> np.ndarray:
    """Select each factor's instruments by the adaptive lasso (Zou, 2006), started from OLS."""
    n_instruments = terms.shape[1] - 1
    regression = Regression(
        Design(terms[:, :1], terms[:, 1:], np.zeros(n_instruments, dtype=np.uint32)),
        returns=factors,
        characteristics=np.zeros((*factors.shape, 0)),
        groups=[[term] for term in range(n_instruments)],
        penalty=Penalty(start=ols_start, criterion=criterion),
    )
    fits = regression.fit()
    for k, status in enumerate(map(Status, fits.status)):
        if status > Status.EXACT_FIT:
            raise FitError(f"The lasso for the mean of factor {k + 1} is {status.name.lower()}.")
    return np.column_stack([fits.free, fits.penalised])


def tuned_shrinkage(estimate: FactorMeans, factors: np.ndarray, terms: np.ndarray) -> float:
    """Find the weight on the training mean that forecast best over the window's second half.

    That half is cut into ten parts, each forecast from the months before it. The weight minimises
    the squared error, summed over the factors in units of their variance.
    """
    spread = factors.std(axis=0)
    edges = np.unique(
        np.linspace(len(factors) // 2, len(factors), _VALIDATION_FOLDS + 1, dtype=int)
    )
    gain = size = 0.0
    for start, stop in pairwise(edges):
        mean = factors[:start].mean(axis=0)
        tilt = (terms[start:stop] @ estimate(factors[:start], terms[:start]).T - mean) / spread
        gain += float((tilt * (factors[start:stop] - mean) / spread).sum())
        size += float((tilt**2).sum())
    return float(np.clip(1 - gain / size, 0, 1)) if size > 1e-20 else 1.0
