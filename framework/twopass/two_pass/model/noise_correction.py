"""nu corrected for the noise in the estimated loadings, which pulls Lambda toward zero.

docs/diagnostics.md has the formulas.
"""

from collections.abc import Mapping

import numpy as np

from twopass.two_pass.model.batches import BatchRegressions
from twopass.two_pass.model.second_pass import inverse_root

LARGEST_SHARE = 0.8  # a larger noise share is corrected as this one, so at most fivefold


def blank_sums(n_nu: int, months: int) -> dict[str, np.ndarray]:
    """Return the zeros that `add_sums` adds to."""
    return {
        "noise_normal": np.zeros((n_nu, n_nu)),  # Q3
        "noise": np.zeros((n_nu, n_nu)),  # Omega
        "noise_bias": np.zeros(n_nu),  # b
        "noise_psi": np.zeros((n_nu, months)),
    }


def add_sums(sums: dict[str, np.ndarray], batch: BatchRegressions, nu: np.ndarray) -> None:
    """Add a batch, with the second pass's weights at `nu`."""
    d1 = batch.d1
    maps = batch.beta3_map
    errors = batch.residuals
    contrasts = batch.contrasts(nu)
    on_gaps = contrasts @ batch.influence  # C'A x_t
    variances = np.einsum("irt,irt,it->ir", on_gaps, on_gaps, errors**2)
    window = sums["noise_psi"].shape[1]
    weights = np.divide(1, window * variances, out=np.zeros(variances.shape), where=variances > 0)
    left_out = errors / np.where(batch.has_full_leverage, np.inf, 1 - batch.leverage)
    on_loadings = batch.influence[:, d1:] * (errors * left_out)[:, None]
    covariance = on_loadings @ batch.influence.transpose(0, 2, 1)  # the loadings' rows of V2
    by_row = np.tensordot(weights.T, covariance, 1)  # (d1, d2, d)
    flat_maps = maps.reshape(-1, nu.size)
    sums["noise"] += flat_maps.T @ (by_row[:, :, d1:] @ maps).reshape(-1, nu.size)
    sums["noise_bias"] += flat_maps.T @ (by_row @ contrasts[:, :, None]).ravel()
    beta3 = batch.beta3(batch.coefficients[:, d1:]).reshape(-1, nu.size)
    weighted = beta3.T * weights.ravel()
    sums["noise_normal"] += weighted @ beta3
    on_gaps *= left_out[:, None]
    sums["noise_psi"][:, batch.span] += weighted @ on_gaps.reshape(len(beta3), -1)


def corrected(nu: np.ndarray, totals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the corrected nu, its covariance, and the noise shares from the largest down."""
    root = inverse_root(totals["noise_normal"])
    shares, rotation = np.linalg.eigh(root.T @ totals["noise"] @ root)
    directions = root @ rotation
    inverse = (directions / (1 - np.minimum(shares, LARGEST_SHARE))) @ directions.T
    psi = inverse @ totals["noise_psi"]
    return {
        "nu_corrected": nu - inverse @ totals["noise_bias"],
        "nu_corrected_covariance": psi @ psi.T,
        "noise_shares": shares[::-1].copy(),
    }
