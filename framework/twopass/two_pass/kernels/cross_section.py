"""Each asset's terms in the sums of the second pass.

No arbitrage says that an asset's intercept coefficients, beta1, equal `beta3 nu`, where the matrix
beta3 rearranges the coefficients of its loadings. The second pass estimates nu by least squares:
unweighted at the stage `POOLED`, weighted after it, and with its bias at `CORRECTED`. V is the
covariance of an asset's coefficients, C turns those into `beta1 - beta3 nu`, and psi_t is month t's
influence on nu. docs/method.md has the formulas.

Row `j` of beta3 has the entry `beta[sources[j, i]] / 2` in column `targets[j, i]`, summed over i.
With G = X'X on the selected columns, month t's influence on a row of `beta1 - beta3 nu` is
`g_t = e_t c' G^-1 x_t`, where c is that row's column of C. Then `(T / T_i) C'VC` has the diagonal
`T sum_t g_t^2`, and the bias and psi_t are sums of g too, so V is never formed.
"""

from math import inf

from twopass.two_pass.compiler.jit import entry, kernel
from twopass.two_pass.compiler.memory import Vector
from twopass.two_pass.compiler.simd import load, splat, store, times
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.sample import gather_asset
from twopass.two_pass.kernels.workspaces import CORRECTED, POOLED, CrossSection


@kernel
def _regress_again(work: CrossSection) -> bool:
    """Set the asset's columns, its residuals and the factor of G. False if G is singular."""
    sample = work.sample
    size = work.size
    x = work.x
    months = gather_asset(sample)
    dense.clear(work.factor, size, size)
    for j in range(size):
        common = work.common[work.selected[j]]
        scaler = work.scaler_of[work.selected[j]]
        # Zero the last eight entries first, so that the padding holds nothing of another asset.
        store(x, (j, max(dense.padded(months) - 8, 0)), splat(0.0))
        for t in range(months):
            x[j, t] = common[sample.rows[t]] * sample.scalers[t, scaler]
        for i in range(j + 1):
            work.factor[i, j] = dense.dot(x[i], x[j], months)
    # `solution` holds the asset's coefficients here, and later the result of each solve.
    dense.subtract_rows(work.residuals, sample.y, x, work.solution, size, months)
    return dense.cholesky(work.factor, work.pivots, size)


@kernel
def _weigh_row(work: CrossSection, j: int) -> float:
    """Return the weight of the j-th selected column's row, and set g and what the bias needs."""
    size = work.size
    months = work.sample.months
    rhs = work.rhs
    influence = work.influence
    for i in range(size):
        rhs[i] = 0.0
    rhs[j] = -1.0  # minus c, since subtract_rows turns the sign back
    first = work.selected[j] * work.n_sources
    for i in range(first, first + work.n_sources):
        if work.position[work.sources[i]] >= 0:
            rhs[work.position[work.sources[i]]] += 0.5 * work.nu[work.targets[i]]
    dense.solve(work.factor, work.pivots, size, rhs, work.solution)
    dense.subtract_rows(influence, work.zeros, work.x, work.solution, size, months)
    for t in range(0, months, 8):
        store(influence, t, times(load(influence, t), load(work.residuals, t)))
    if work.stage == CORRECTED:
        product = work.sample.y  # the returns are not needed again, so their buffer is reused
        for t in range(0, months, 8):
            store(product, t, times(load(influence, t), load(work.residuals, t)))
        for i in range(size):
            rhs[i] = dense.dot(work.x[i], product, months)
        dense.solve(work.factor, work.pivots, size, rhs, work.solution)
    return 1.0 / (work.sample.length * dense.dot(influence, influence, months))


@kernel
def _add_row(work: CrossSection, beta: Vector, row: int, weight: float) -> None:
    """Add one row of `beta1 = beta3 nu`, with its weight, to the block's sums."""
    first = row * work.n_sources
    stop = (row + 1) * work.n_sources
    for i in range(first, stop):
        source = work.sources[i]
        target = work.targets[i]
        if work.position[source] < 0:
            continue
        term = 0.5 * weight * beta[source]
        work.right[target] += term * beta[row]
        for k in range(first, stop):
            work.normal[target, work.targets[k]] += 0.5 * term * beta[work.sources[k]]
        if work.stage == CORRECTED:
            work.bias[target] += 0.5 * weight * work.solution[work.position[source]]
            for t in range(work.sample.months):
                work.psi[target, work.sample.rows[t]] += term * work.influence[t]


@entry
def add_assets(work: CrossSection) -> int:
    """Add `assets` to the normal matrix and its right side; at `CORRECTED`, to bias and psi too."""
    for index in range(work.n_assets):
        work.sample.asset = work.assets[index]
        beta = work.coefficients[work.assets[index]]
        size = 0
        for column in range(work.n_columns):
            work.position[column] = -1
            if work.is_free[column] or beta[column] != 0.0:
                work.selected[size] = column
                work.position[column] = size
                work.solution[size] = beta[column]
                size += 1
        work.size = size
        if work.stage != POOLED and not _regress_again(work):
            continue
        for j in range(size):
            if work.selected[j] >= work.n_intercept:
                break
            weight = 1.0 if work.stage == POOLED else _weigh_row(work, j)
            if weight != inf:  # an exact fit has no variance to weigh by
                _add_row(work, beta, work.selected[j], weight)
    return 0
