"""The second pass: sums over blocks of assets, and nu from their totals."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from twopass.model.first_pass import for_kernels
from twopass.model.regressors import Regressors
from twopass.model.solver import aligned_zeros, padded

Stage = Literal["pooled", "weighted", "corrected"]

_RANK_TOLERANCE = 1e-10
_NULL_WEIGHT = 1e-8


def cross_section_sums(
    stage: Stage,
    regressors: Regressors,
    returns: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    characteristics: np.ndarray,
    coefficients: np.ndarray,
    *,
    included: np.ndarray,
    nu: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """A block's share of `beta3' w beta3` and `beta3' w beta1`, with the weights at `nu`.

    The pooled stage has unit weights. The corrected one adds the sums for the bias and for psi_t.
    """
    from twopass.model.kernels import cross_section

    length, size, n_nu = len(returns), regressors.size, regressors.factor_term.size
    assets = np.flatnonzero(included)
    widest = padded(int((coefficients[assets] != 0).sum(axis=1).max(initial=0)) + n_nu)
    sums = (np.zeros((n_nu, n_nu)), np.zeros(n_nu), np.zeros(n_nu), np.zeros((n_nu, length)))
    data = (returns, characteristics, regressors._common(factors, terms).T, coefficients)
    is_free = np.isin(np.arange(size), regressors.free)
    cross_section.add_assets(
        ("pooled", "weighted", "corrected").index(stage),
        tuple(map(for_kernels, data)),
        (is_free, np.array(regressors._scaler_of), *_restrictions(regressors)),
        assets,
        np.zeros(n_nu) if nu is None else np.array(nu).ravel(),
        sums,
        tuple(np.zeros(count, dtype=np.int64) for count in (length, size, size)),
        (
            aligned_zeros(widest, padded(length)),
            aligned_zeros(widest, widest),
            np.zeros((length, characteristics.shape[2] + 1)),
            aligned_zeros(7, max(widest, padded(length))),
        ),
    )
    names = ("normal", "right", "bias", "psi") if stage == "corrected" else ("normal", "right")
    return dict(zip(names, sums, strict=False))


def estimate_nu(totals: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The minimum-norm nu, and which of its entries the selected rows identify."""
    inverse, identified = _pseudo_inverse(totals["normal"])
    return inverse @ totals["right"], identified


def correct_bias(nu: np.ndarray, totals: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The bias-corrected nu and its covariance, from the totals of the corrected stage."""
    inverse, _ = _pseudo_inverse(totals["normal"])
    psi = inverse @ totals["psi"]
    return nu.ravel() - inverse @ totals["bias"], psi @ psi.T


def _pseudo_inverse(normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(normal)
    kept = values > _RANK_TOLERANCE * values[-1]
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return inverse, (vectors[:, ~kept] ** 2).sum(axis=1) < _NULL_WEIGHT


def _restrictions(regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """For each intercept column, the 2K loadings and entries of nu whose products it averages."""
    on_terms, on_characteristics = regressors.factor_term, regressors.factor_characteristic
    entry = np.arange(on_terms.size).reshape(on_terms.shape)
    sources, targets = np.zeros((2, regressors.n_intercept, 2 * len(entry)), dtype=np.int64)
    for (r, c), column in np.ndenumerate(regressors.term_term):
        sources[column] = np.concatenate([on_terms[:, r], on_terms[:, c]])
        targets[column] = np.concatenate([entry[:, c], entry[:, r]])
    for (s, m), column in np.ndenumerate(regressors.term_characteristic):
        sources[column] = np.tile(on_characteristics[:, m], 2)
        targets[column] = np.tile(entry[:, s], 2)
    return sources, targets
