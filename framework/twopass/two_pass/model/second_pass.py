"""The second pass: sums over blocks of assets, and nu from their totals."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Literal

import numpy as np

from twopass.two_pass.kernels import native
from twopass.two_pass.kernels.memory import aligned_zeros, padded
from twopass.two_pass.kernels.workspaces import CrossSection
from twopass.two_pass.model.first_pass import for_kernels
from twopass.two_pass.model.regression import sample_of
from twopass.two_pass.model.regressors import Regressors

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
    length, size, n_nu = len(returns), regressors.size, regressors.factor_term.size
    assets = np.flatnonzero(included)
    widest = padded(int((coefficients[assets] != 0).sum(axis=1).max(initial=0)) + n_nu)
    sources, targets = _restrictions(regressors)
    work = CrossSection(
        sample=sample_of(returns, characteristics),
        stage=("pooled", "weighted", "corrected").index(stage),
        n_assets=assets.size,
        assets=assets.astype(np.int64),
        n_columns=size,
        common=for_kernels(regressors._common(factors, terms).T),
        coefficients=for_kernels(coefficients),
        is_free=np.isin(np.arange(size), regressors.free).astype(np.int64),
        scaler_of=regressors._scaler_of.astype(np.int64),
        n_intercept=regressors.n_intercept,
        n_sources=sources.shape[1],
        sources=sources.ravel(),
        targets=targets.ravel(),
        nu=np.zeros(n_nu) if nu is None else for_kernels(nu).ravel(),
        normal=np.zeros((n_nu, n_nu)),
        right=np.zeros(n_nu),
        bias=np.zeros(n_nu),
        psi=np.zeros((n_nu, length)),
        x=aligned_zeros(widest, padded(length)),
        factor=aligned_zeros(widest, widest),
    )
    work.allocate_rest(max(widest, padded(length), size))
    native.load("cross_section").call("add_assets", work)
    names = ("normal", "right", "bias", "psi") if stage == "corrected" else ("normal", "right")
    return {name: getattr(work, name) for name in names}


def estimate_nu(totals: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The minimum-norm nu, and which of its entries the selected rows identify."""
    inverse, identified = pseudo_inverse(totals["normal"])
    return inverse @ totals["right"], identified


def correct_bias(nu: np.ndarray, totals: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The bias-corrected nu and its covariance, from the totals of the corrected stage."""
    inverse, _ = pseudo_inverse(totals["normal"])
    psi = inverse @ totals["psi"]
    return nu.ravel() - inverse @ totals["bias"], psi @ psi.T


def pseudo_inverse(normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse of a normal matrix, and which entries lie outside its null space."""
    values, vectors = np.linalg.eigh(normal)
    kept = values > _RANK_TOLERANCE * values[-1]
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return inverse, (vectors[:, ~kept] ** 2).sum(axis=1) < _NULL_WEIGHT


def inverse_root(normal: np.ndarray) -> np.ndarray:
    """R with `R' normal R = I`, with a column for each direction outside the null space."""
    values, vectors = np.linalg.eigh(normal)
    kept = values > _RANK_TOLERANCE * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def beta3_map(regressors: Regressors) -> np.ndarray:
    """D, (d1, d2, len(nu)), such that row r of an asset's beta3 is `beta2 @ D[r]`."""
    sources, targets = _restrictions(regressors)
    d1 = regressors.n_intercept
    result = np.zeros((d1, regressors.size - d1, regressors.factor_term.size))
    np.add.at(result, (np.arange(d1)[:, None], sources - d1, targets), 0.5)
    return result


@lru_cache(maxsize=32)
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
