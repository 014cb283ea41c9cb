"""One asset's observed months, and its free columns as an orthonormal basis."""

from math import sqrt

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.simd import load, minus_product, splat, store, times
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.workspaces import AssetSample, BlockFit

NEGLIGIBLE = 1e-10  # share of its root mean square at which a column counts as explained


@kernel
def gather_asset(sample: AssetSample) -> int:
    """Pack the asset's observed months, and return their number.

    `scalers` gets a 1, the characteristics, which are zeroed where they never move, and y.
    """
    months = 0
    count = sample.n_characteristics
    asset = sample.asset
    scalers = sample.scalers
    for t in range(sample.length):
        value = sample.returns[t, asset]
        if value == value:  # not NaN
            sample.rows[months] = t
            sample.y[months] = value
            scalers[months, 0] = 1.0
            for m in range(count):
                scalers[months, m + 1] = sample.characteristics[t, asset * count + m]
            scalers[months, count + 1] = value
            months += 1
    for t in range(months, dense.padded(months)):
        sample.y[t] = 0.0
    for m in range(1, count + 1):
        first = scalers[0, m]
        t = 0
        while t < months and not abs(scalers[t, m] - first) > NEGLIGIBLE * abs(first):
            t += 1
        if t == months:
            for t in range(months):
                scalers[t, m] = 0.0
    sample.months = months
    return months


@kernel
def find_basis(fit: BlockFit) -> bool:
    """Orthonormalise the free columns by Gram-Schmidt, twice over. False if they are dependent."""
    months = fit.sample.months
    basis = fit.basis
    triangle = fit.triangle
    fit.independence = 1.0
    for k in range(fit.n_free):
        row = basis[k]
        explained = 0.0
        store(row, dense.padded(months) - 8, splat(0.0))
        for t in range(months):
            row[t] = fit.free_columns[fit.sample.rows[t], k]
        for j in range(k):
            triangle[j, k] = 0.0
        for _ in range(2):
            for j in range(k):
                overlap = dense.dot(basis[j], row, months)
                triangle[j, k] += overlap
                explained += overlap * overlap
                for t in range(0, months, 8):
                    store(row, t, minus_product(load(row, t), splat(overlap), load(basis, (j, t))))
        left = dense.dot(row, row, months)
        if not left > NEGLIGIBLE * NEGLIGIBLE * (left + explained):
            return False
        fit.independence = min(fit.independence, left / (left + explained))
        triangle[k, k] = sqrt(left)
        for t in range(0, months, 8):
            store(row, t, times(load(row, t), splat(1.0 / sqrt(left))))
    return True
