"""A guard against extrapolation: constant loadings wherever an asset leaves its own history.

Instruments enter the intercept squared and in products. An asset that saw only calm months gets
large coefficients on them, and a crisis then multiplies those by hundreds. The training window's
range does not protect it, since the window holds crises that the asset never saw.
"""

from collections.abc import Mapping

import numpy as np

from twopass.two_pass.model.regression_data import FittedBlock
from twopass.two_pass.model.regressors import Regressors, with_constant


def own_history(data: FittedBlock) -> dict[str, np.ndarray]:
    """Find each asset's range of drivers, (n, p + q), and its OLS on the factors, (n, 1 + K).

    The drivers are what moves the loadings: the scaled instruments and the characteristics. One
    that the asset's model does not use has an infinite range.
    """
    seen = ~np.isnan(data.returns)
    instruments = np.broadcast_to(data.terms[:, None, 1:], (*seen.shape, data.terms.shape[1] - 1))
    parts = (instruments, data.characteristics)
    where = seen[:, :, None]
    low = np.hstack([part.min(axis=0, where=where, initial=np.inf) for part in parts])
    high = np.hstack([part.max(axis=0, where=where, initial=-np.inf) for part in parts])
    used = _drivers_used(data.regressors, data.coefficients != 0)
    x = with_constant(data.factors)
    gram = np.tensordot(seen.T, x[:, :, None] * x[:, None], 1)
    moments = np.where(seen, data.returns, 0.0).T @ x
    return {
        "history_low": np.where(used, low, -np.inf),
        "history_high": np.where(used, high, np.inf),
        "constant_coefficients": np.linalg.solve(gram, moments[:, :, None])[:, :, 0],
    }


def coefficients_in_use(
    regressors: Regressors,
    fitted: Mapping[str, np.ndarray],
    terms: np.ndarray,
    characteristics: np.ndarray,
) -> np.ndarray:
    """Choose the coefficients, (n, d), for a month's terms, (P,), and characteristics, (n, q).

    They are the first pass's, unless `fitted` holds `own_history` and an asset lies outside it.
    """
    if "history_low" not in fitted:
        return fitted["coefficients"]
    drivers = np.hstack([np.tile(terms[1:], (len(characteristics), 1)), characteristics])
    beyond = (drivers < fitted["history_low"]) | (drivers > fitted["history_high"])
    outside = np.asarray(beyond.any(axis=1))
    coefficients = np.where(outside[:, None], 0.0, fitted["coefficients"])
    coefficients[np.ix_(outside, regressors.free)] = fitted["constant_coefficients"][outside]
    return coefficients


def _drivers_used(regressors: Regressors, support: np.ndarray) -> np.ndarray:
    """Tell which drivers, (n, p + q), appear in some column of each asset's support."""
    mixed = regressors.term_characteristic
    by_instrument = np.hstack([regressors.term_term, mixed, regressors.factor_term.T])[1:]
    by_characteristic = np.hstack([mixed.T, regressors.factor_characteristic.T])
    return np.hstack(
        [support[:, table].any(axis=2) for table in (by_instrument, by_characteristic)]
    )
