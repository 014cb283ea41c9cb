"""The second pass: sums over blocks of assets, and nu from their totals.

Without arbitrage, each asset's intercept coefficients are `beta1 = beta3 nu`, where beta3 is linear
in its loadings' coefficients. nu is the weighted least-squares fit of these equations over all
assets, as in Gagliardini, Ossola and Scaillet (2016). See "Second pass" in docs/method.md.
"""

from collections.abc import Mapping
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twopass.two_pass.compiler.memory import aligned_zeros, padded
from twopass.two_pass.kernels import entries, workspaces
from twopass.two_pass.kernels.workspaces import CrossSection
from twopass.two_pass.model.regression import sample_of
from twopass.two_pass.model.regression_data import FittedBlock
from twopass.two_pass.model.regressors import Regressors

_RANK_TOLERANCE = 1e-10
_NULL_WEIGHT = 1e-8


class Stage(IntEnum):
    """The three sums over the assets that the second pass takes, in order."""

    POOLED = workspaces.POOLED  # with unit weights
    WEIGHTED = workspaces.WEIGHTED  # with the inverse variances at the pooled nu
    CORRECTED = workspaces.CORRECTED  # with those at nu, and with the sums for the bias and psi_t


class PseudoInverse(NamedTuple):
    """The pseudo-inverse of a normal matrix, and which unknowns lie outside its null space."""

    matrix: np.ndarray
    identified: np.ndarray


def cross_section_sums(
    stage: Stage, data: FittedBlock, nu: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Sum `beta3' w beta3` and `beta3' w beta1` over a block, with the weights w taken at `nu`."""
    regressors = data.regressors
    coefficients = data.coefficients
    length = len(data.returns)
    size = regressors.size
    n_nu = regressors.factor_term.size
    assets = np.flatnonzero(data.included)
    widest = padded(int((coefficients[assets] != 0).sum(axis=1).max(initial=0)) + n_nu)
    sources, targets = _restrictions(regressors)
    work = CrossSection(
        sample=sample_of(data.returns, data.characteristics),
        stage=stage,
        n_assets=assets.size,
        assets=assets.astype(np.int64),
        n_columns=size,
        common=_contiguous(regressors._common(data.factors, data.terms).T),
        coefficients=_contiguous(coefficients),
        is_free=np.isin(np.arange(size), regressors.free).astype(np.int64),
        scaler_of=regressors._scaler_of.astype(np.int64),
        n_intercept=regressors.n_intercept,
        n_sources=sources.shape[1],
        sources=sources.ravel(),
        targets=targets.ravel(),
        nu=np.zeros(n_nu) if nu is None else _contiguous(nu).ravel(),
        normal=np.zeros((n_nu, n_nu)),
        right=np.zeros(n_nu),
        bias=np.zeros(n_nu),
        psi=np.zeros((n_nu, length)),
        x=aligned_zeros(widest, padded(length)),
        factor=aligned_zeros(widest, widest),
    )
    work.allocate_rest(max(widest, padded(length), size))
    entries.add_assets(work)
    sums = {"normal": work.normal, "right": work.right}
    if stage == Stage.CORRECTED:
        sums |= {"bias": work.bias, "psi": work.psi}
    return sums


def estimate_nu(totals: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Solve for the nu of minimum norm, and flag the entries that the selected rows identify."""
    inverse, identified = pseudo_inverse(totals["normal"])
    return inverse @ totals["right"], identified


def correct_bias(nu: np.ndarray, totals: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return nu less its bias (Gagliardini, Ossola and Scaillet, 2016), and its covariance.

    The covariance is `sum_t psi_t psi_t'`, which allows any dependence across the assets.
    """
    inverse = pseudo_inverse(totals["normal"]).matrix
    psi = inverse @ totals["psi"]
    return nu.ravel() - inverse @ totals["bias"], psi @ psi.T


def pseudo_inverse(normal: np.ndarray) -> PseudoInverse:
    """Invert a normal matrix outside its null space."""
    values, vectors = np.linalg.eigh(normal)
    kept = values > _RANK_TOLERANCE * values[-1]
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return PseudoInverse(inverse, (vectors[:, ~kept] ** 2).sum(axis=1) < _NULL_WEIGHT)


def inverse_root(normal: np.ndarray) -> np.ndarray:
    """Return R with `R' normal R = I`, with a column for each direction outside the null space."""
    values, vectors = np.linalg.eigh(normal)
    kept = values > _RANK_TOLERANCE * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def beta3_map(regressors: Regressors) -> np.ndarray:
    """Return D, (d1, d2, len(nu)), such that row r of an asset's beta3 is `beta2 @ D[r]`."""
    sources, targets = _restrictions(regressors)
    d1 = regressors.n_intercept
    result = np.zeros((d1, regressors.size - d1, regressors.factor_term.size))
    np.add.at(result, (np.arange(d1)[:, None], sources - d1, targets), 0.5)
    return result


@lru_cache(maxsize=32)
def _restrictions(regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
    """List the 2K products of a loading and an entry of nu that each intercept column sums.

    Both results are (d1, 2K): `sources` holds the loadings' columns, and `targets` the entries of
    nu. Each product counts half.
    """
    on_terms = regressors.factor_term
    on_characteristics = regressors.factor_characteristic
    entry = np.arange(on_terms.size).reshape(on_terms.shape)
    sources, targets = np.zeros((2, regressors.n_intercept, 2 * len(entry)), dtype=np.int64)
    for (r, c), column in np.ndenumerate(regressors.term_term):
        sources[column] = np.concatenate([on_terms[:, r], on_terms[:, c]])
        targets[column] = np.concatenate([entry[:, c], entry[:, r]])
    for (s, m), column in np.ndenumerate(regressors.term_characteristic):
        sources[column] = np.tile(on_characteristics[:, m], 2)
        targets[column] = np.tile(entry[:, s], 2)
    return sources, targets


def _contiguous(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.float64)
