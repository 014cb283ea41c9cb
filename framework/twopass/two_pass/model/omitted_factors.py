"""The count of factors left in the residuals, after Gagliardini, Ossola and Scaillet (2019)."""

from collections.abc import Mapping

import numpy as np

from twopass.two_pass.model.batches import BatchRegressions

_SHOWN = 10  # eigenvalues that are kept, unless more lie above the threshold


def blank_sums(months: int) -> dict[str, np.ndarray]:
    """Return the zeros that `add_sums` adds to."""
    return {"residual_products": np.zeros((months, months))}


def add_sums(sums: dict[str, np.ndarray], batch: BatchRegressions) -> None:
    """Add the products of a batch's residuals, each asset's scaled to a root mean square of 1."""
    scaled = batch.residuals / np.sqrt(batch.squares / batch.months)[:, None]
    sums["residual_products"][batch.span, batch.span] += scaled.T @ scaled


def threshold(n_assets: int, months: int) -> float:
    """Return g, which an omitted factor's eigenvalue must exceed; NaN if noise would exceed it."""
    noise = (np.sqrt(n_assets) + np.sqrt(months)) ** 2 / (n_assets * months)
    return float(-noise * np.log(noise)) if noise < 1 / np.e else np.nan


def first_eigenvalues(totals: Mapping[str, np.ndarray], limit: float) -> np.ndarray:
    """Return the first principal components' shares of the residual variance.

    They include all that lie above `limit`, and at least one below it.
    """
    products = totals["residual_products"]
    # The trace counts the observed asset-months. With n T, gaps would shrink every eigenvalue.
    values = np.maximum(np.linalg.eigvalsh(products)[::-1] / np.trace(products), 0.0)
    return np.asarray(values[: max(_SHOWN, (values > limit).sum() + 1)])
