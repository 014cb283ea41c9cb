"""From one asset's rows to a scaled Gram matrix, and from a solution back to its coefficients."""

from math import sqrt

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.pointers import corner
from twopass.two_pass.compiler.simd import load, splat, store, times
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.sample import NEGLIGIBLE
from twopass.two_pass.kernels.workspaces import MONTHS_AT_ONCE, BlockFit


@kernel
def direct_products(fit: BlockFit) -> None:
    """Set `gram` to minus the cross products of the penalised columns and y.

    Each is first regressed on the free columns, and replaced by its residuals.
    """
    sample = fit.sample
    n = fit.n_columns
    x = fit.x
    months = sample.months
    for t in range(months):
        source = fit.common[sample.rows[t]]
        own = sample.scalers[t]
        for j in range(n):
            x[t, j] = source[j] * own[fit.scaler_of[j]]
        x[t, n] = sample.y[t]
        for k in range(fit.n_free):
            fit.basis_by_month[t, k] = -fit.basis[k, t]
    dense.clear(fit.overlap, dense.padded(fit.n_free), n + 1)
    for k in range(0, fit.n_free, 4):
        dense.subtract_products(fit.overlap, k, 0, n + 1, fit.basis_by_month, x, months)
    for t in range(0, months, 4):
        dense.subtract_products(x, t, 0, n + 1, fit.basis, fit.overlap, fit.n_free)
    dense.clear(fit.gram, dense.padded(n + 1), n + 1)
    for t in range(0, months, MONTHS_AT_ONCE):
        part = corner(x, (t, 0))
        depth = min(MONTHS_AT_ONCE, months - t)
        for i in range(0, n + 1, 4):
            dense.subtract_products(fit.gram, i, i & ~7, n + 1, part, part, depth)


@kernel
def scale_gram(fit: BlockFit) -> int:
    """Turn the negated cross products into Q and c, in place, and count the usable columns.

    A column that the free ones explain is not usable, and gets a scale of zero.
    """
    n = fit.n_columns
    gram = fit.gram
    scales = fit.scales
    months = fit.sample.months
    usable = 0
    for j in range(n + 1):
        raw = left = -gram[j, j]
        for k in range(fit.n_free):
            raw += fit.overlap[k, j] * fit.overlap[k, j]
        scales[j] = 0.0
        if not left <= NEGLIGIBLE * NEGLIGIBLE * raw:
            scales[j] = sqrt(months / left) if fit.unit_scale else 1.0
            if j < n:  # the last column is y
                usable += 1
    for i in range(n + 1):
        row_scale = splat(-scales[i] / months)
        for j in range(i & ~7, n + 1, 8):
            store(gram, (i, j), times(times(load(gram, (i, j)), load(scales, j)), row_scale))
    for i in range(n):
        fit.moments[i] = gram[i, n]
        gram[i, n] = 0.0
    return usable


@kernel
def solve_ridge(fit: BlockFit) -> bool:
    """Solve `(Q + ridge diag(1/m)) start = c`. False if that is singular."""
    n = fit.n_columns
    factor = fit.factor
    dense.copy_upper(fit.gram, factor, n)
    for j in range(n):
        factor[j, j] += fit.ridge * fit.shares[j] if fit.scales[j] > 0.0 else 1.0
        fit.scratch[j] = fit.moments[j]
    if not dense.cholesky(factor, fit.pivots, n):
        return False
    dense.solve(factor, fit.pivots, n, fit.scratch, fit.start)
    return True


@kernel
def unscale(fit: BlockFit) -> int:
    """Set the coefficients of the raw columns, list the selected ones, and return their number.

    The free coefficients are OLS on what the selected columns leave.
    """
    n = fit.n_columns
    count = 0
    asset = fit.sample.asset
    free = fit.free[asset]
    penalised = fit.penalised[asset]
    for j in range(n):
        fit.usable[asset, j] = 1.0 if fit.scales[j] > 0.0 else 0.0
        if fit.beta[j] != 0.0 and fit.scales[j] > 0.0:
            penalised[j] = fit.beta[j] * fit.scales[j] / fit.scales[n]
            fit.selected[count] = j
            count += 1
    for k in range(fit.n_free - 1, -1, -1):
        rest = fit.overlap[k, n]
        for j in range(count):
            rest -= fit.overlap[k, fit.selected[j]] * penalised[fit.selected[j]]
        for j in range(k + 1, fit.n_free):
            rest -= fit.triangle[k, j] * free[j]
        free[k] = rest / fit.triangle[k, k]
    return count
