"""Each asset's terms in the sums of the second pass.

Row `j` of beta3 has the entry `beta[sources[j, i]] / 2` in column `targets[j, i]`, summed over i.
With G = X'X on the selected columns, month t's influence on a row of `beta1 - beta3 nu` is
`g_t = e_t c' G^-1 x_t`, where c is that row's column of C. Then `(T / T_i) C'VC` has the diagonal
`T sum_t g_t^2`, and the bias and psi_t are sums of g too, so V is never formed.
"""

import numpy as np

from twopass.model.kernels import dense
from twopass.model.kernels.jit import kernel
from twopass.model.kernels.prepare import gather_asset

Array = np.ndarray

POOLED, WEIGHTED, CORRECTED = range(3)


@kernel
def add_assets(
    stage: int,
    data: tuple[Array, Array, Array, Array],
    structure: tuple[Array, Array, Array, Array],
    assets: Array,
    nu: Array,
    sums: tuple[Array, Array, Array, Array],
    indices: tuple[Array, Array, Array],
    buffers: tuple[Array, Array, Array, Array],
) -> None:
    """Add `assets` to the normal matrix and its right side; at `CORRECTED`, to bias and psi too."""
    returns, characteristics, common, coefficients = data
    is_free, scaler_of, sources, targets = structure
    normal, right, bias, psi = sums
    rows, selected, position = indices
    x, factor, scalers, v = buffers
    y, residuals, influence, zeros, pivots, rhs, solution = v[0], v[1], v[2], v[3], v[4], v[5], v[6]
    for asset in assets:
        beta, size, months = coefficients[asset], 0, 0
        for column in range(beta.size):
            position[column] = -1
            if is_free[column] or beta[column] != 0.0:
                selected[size], position[column], solution[size] = column, size, beta[column]
                size += 1
        if stage != POOLED:
            months = gather_asset(returns, characteristics, asset, rows, y, scalers)
            for t in range(months, dense.padded(months)):
                y[t] = 0.0
            for j in range(size):
                column = selected[j]
                for t in range(months):
                    x[j, t] = common[column, rows[t]] * scalers[t, scaler_of[column]]
                for t in range(months, dense.padded(months)):
                    x[j, t] = 0.0
                for i in range(dense.padded(size)):
                    factor[j, i] = 0.0
                for i in range(j + 1):
                    factor[i, j] = dense.dot(x[i], x[j], months)
            dense.subtract_rows(residuals, y, x, solution, size, months)
            if not dense.cholesky(factor, pivots, size):
                continue
        for j in range(size):
            row = selected[j]
            if row >= sources.shape[0]:
                break
            weight = 1.0
            if stage != POOLED:
                for i in range(size):
                    rhs[i] = 0.0
                rhs[j] = -1.0  # minus c, since subtract_rows turns the sign back
                for i in range(sources.shape[1]):
                    if position[sources[row, i]] >= 0:
                        rhs[position[sources[row, i]]] += 0.5 * nu[targets[row, i]]
                dense.solve(factor, pivots, size, rhs, solution)
                dense.subtract_rows(influence, zeros, x, solution, size, months)
                for t in range(months):
                    influence[t] *= residuals[t]
                weight = 1.0 / (returns.shape[0] * dense.dot(influence, influence, months))
                if weight == np.inf:
                    continue
            if stage == CORRECTED:
                for t in range(months):
                    y[t] = influence[t] * residuals[t]
                for i in range(size):
                    rhs[i] = dense.dot(x[i], y, months)
                dense.solve(factor, pivots, size, rhs, solution)
            for i in range(sources.shape[1]):
                source, target = sources[row, i], targets[row, i]
                if position[source] < 0:
                    continue
                entry = 0.5 * weight * beta[source]
                right[target] += entry * beta[row]
                for k in range(sources.shape[1]):
                    normal[target, targets[row, k]] += 0.5 * entry * beta[sources[row, k]]
                if stage == CORRECTED:
                    bias[target] += 0.5 * weight * solution[position[source]]
                    for t in range(months):
                        psi[target, rows[t]] += entry * influence[t]
