"""Counts of what the first pass selected. They add up over blocks of assets."""

import numpy as np

from twopass.two_pass.model.regressors import Regressors

HISTORY_EDGES = (72, 120, 240, 360, 480, 600)  # months; a bin includes its upper edge


def selection_counts(
    regressors: Regressors, coefficients: np.ndarray, arbitrage: np.ndarray, months: np.ndarray
) -> dict[str, np.ndarray]:
    """Count what a block's assets selected, by the length of their history and by factor.

    An axis of variables lists the instruments, and then the characteristics.
    """
    support = coefficients != 0
    n_selected = support[:, regressors.penalised].sum(axis=1)
    loading = np.hstack([regressors.factor_term[:, 1:], regressors.factor_characteristic])
    by_factor = support[:, loading]
    in_bin = np.searchsorted(HISTORY_EDGES, months) == np.arange(len(HISTORY_EDGES) + 1)[:, None]
    in_bin = in_bin.astype(np.int64)
    return {
        "count_assets": in_bin.sum(axis=1),
        "count_time_invariant": in_bin @ (n_selected == 0),
        "count_arbitrage": in_bin @ arbitrage,
        "count_regressors": in_bin @ (n_selected + regressors.free.size),
        "count_by_variable": in_bin @ by_factor.any(axis=1),
        "count_by_factor": by_factor.sum(axis=0),
        "count_moving_loadings": np.asarray(by_factor.any(axis=(1, 2)).sum()),
    }
