"""From one asset's rows to a scaled Gram matrix, a start and the groups' weights."""

import numpy as np

from twopass.model.kernels import dense
from twopass.model.kernels.jit import kernel
from twopass.model.kernels.simd import load, splat, store, times

Array = np.ndarray

NEGLIGIBLE = 1e-10  # share of its root mean square at which a column counts as explained


@kernel
def gather_asset(
    returns: Array, characteristics: Array, asset: int, rows: Array, y: Array, scalers: Array
) -> int:
    """Pack the asset's observed months, and return their number.

    `scalers` gets a 1 and then the characteristics, which are zeroed where they never move.
    """
    months, n_characteristics = 0, characteristics.shape[2]
    for t in range(returns.shape[0]):
        if not np.isnan(returns[t, asset]):
            rows[months], y[months], scalers[months, 0] = t, returns[t, asset], 1.0
            for m in range(n_characteristics):
                scalers[months, m + 1] = characteristics[t, asset, m]
            months += 1
    for m in range(1, n_characteristics + 1):
        first, constant = scalers[0, m], True
        for t in range(months):
            if abs(scalers[t, m] - first) > NEGLIGIBLE * abs(first):
                constant = False
                break
        if constant:
            for t in range(months):
                scalers[t, m] = 0.0
    return months


@kernel
def _orthonormalise(basis: Array, triangle: Array, months: int) -> bool:
    """Gram-Schmidt on the rows, twice over for accuracy. False if they are dependent."""
    for k in range(triangle.shape[0]):
        explained = 0.0
        for j in range(triangle.shape[0]):
            triangle[j, k] = 0.0
        for _ in range(2):
            for j in range(k):
                overlap = dense.dot(basis[j], basis[k], months)
                triangle[j, k] += overlap
                explained += overlap**2
                for t in range(months):
                    basis[k, t] -= overlap * basis[j, t]
        left = dense.dot(basis[k], basis[k], months)
        if not left > NEGLIGIBLE**2 * (left + explained):
            return False
        triangle[k, k] = np.sqrt(left)
        scale = 1.0 / triangle[k, k]
        for t in range(months):
            basis[k, t] *= scale
    return True


@kernel
def project_out_free(
    design: tuple[Array, Array, Array],
    asset: tuple[Array, Array, Array],
    months: int,
    x: Array,
    free_part: tuple[Array, Array, Array, Array],
) -> bool:
    """Fill `x` with the penalised columns and then y, each less its fit on the free columns.

    The free columns equal `basis.T @ triangle`, and `overlap` is `basis @` the raw columns.
    False if the free columns are singular.
    """
    free, common, scaler_of = design
    rows, y, scalers = asset
    basis, basis_by_month, triangle, overlap = free_part
    n_free, n_columns, width = free.shape[1], scaler_of.size, x.shape[1]
    for t in range(months, dense.padded(months)):
        for k in range(n_free):
            basis[k, t] = 0.0
    for t in range(months):
        for k in range(n_free):
            basis[k, t] = free[rows[t], k]
    if not _orthonormalise(basis, triangle, months):
        return False
    for t in range(months):
        source, own, target = common[rows[t]], scalers[t], x[t]
        for j in range(n_columns):
            target[j] = source[j] * own[scaler_of[j]]
        target[n_columns] = y[t]
        for k in range(n_free):
            basis_by_month[t, k] = -basis[k, t]
    for k in range(overlap.shape[0]):
        for j in range(0, width, 8):
            store(overlap, (k, j), splat(0.0))
    for k in range(0, n_free, 4):
        dense.subtract_products(overlap, k, 0, width, basis_by_month, x, months)
    for t in range(0, months, 4):
        dense.subtract_products(x, t, 0, width, basis, overlap, n_free)
    return True


@kernel
def scale_gram(
    gram: Array, overlap: Array, n: int, months: int, unit: bool, scales: Array, moments: Array
) -> None:
    """Turn cross products of the n columns and y into Q and c, in place.

    `scales` gets what each column and y were multiplied by: zero for one that is dropped.
    """
    for j in range(n + 1):
        raw = gram[j, j]
        for k in range(overlap.shape[0]):
            raw += overlap[k, j] ** 2
        if gram[j, j] <= NEGLIGIBLE**2 * raw:
            scales[j] = 0.0
        else:
            scales[j] = np.sqrt(months / gram[j, j]) if unit else 1.0
    for i in range(n + 1):
        row_scale = splat(scales[i] / months)
        for j in range(i & ~7, n + 1, 8):
            store(gram, (i, j), times(times(load(gram, (i, j)), load(scales, j)), row_scale))
    for i in range(n):
        moments[i], gram[i, n] = gram[i, n], 0.0


@kernel
def ridge_start(
    gram: Array, moments: Array, shares: Array, ridge: float, buffers: tuple[Array, Array, Array]
) -> bool:
    """Solve `(Q + ridge diag(1/m)) b = c` into the first work vector; `shares` is 1/m."""
    factor, vectors, n = buffers[0][2], buffers[1], shares.size
    dense.copy_upper(gram, factor, n)
    for j in range(n):
        factor[j, j] += ridge * shares[j]
        vectors[1, j] = moments[j]
    if not dense.cholesky(factor, vectors[2], n):
        return False
    dense.solve(factor, vectors[2], n, vectors[1], vectors[0])
    return True


@kernel
def group_weights(
    groups: tuple[Array, Array, Array],
    scales: Array,
    start: Array,
    gamma: float,
    size_exponent: float,
    weights: Array,
) -> None:
    starts, members, shares = groups
    for group in range(weights.size):
        size, square = 0.0, 0.0
        for member in range(starts[group], starts[group + 1]):
            column = members[member]
            if scales[column] > 0.0:
                size += 1.0
                square += (start[column] * shares[column]) ** 2
        if size == 0.0 or (gamma > 0.0 and square == 0.0):
            weights[group] = np.inf
        elif gamma == 1.0 and size_exponent == 1.0:
            weights[group] = size / np.sqrt(square)
        else:
            weights[group] = size**size_exponent / square ** (gamma / 2)


@kernel
def unscale(
    beta: Array, scales: Array, triangle: Array, overlap: Array, penalised: Array, free: Array
) -> None:
    """The coefficients of the raw columns; the free ones are OLS on what the others leave."""
    n, n_free = penalised.size, free.size
    for j in range(n):
        penalised[j] = beta[j] * scales[j] / scales[n] if beta[j] != 0.0 else 0.0
    for k in range(n_free - 1, -1, -1):
        rest = overlap[k, n]
        for j in range(n):
            rest -= overlap[k, j] * penalised[j]
        for j in range(k + 1, n_free):
            rest -= triangle[k, j] * free[j]
        free[k] = rest / triangle[k, k]


@kernel
def selected_products(
    gram: Array,
    scales: Array,
    triangle: Array,
    overlap: Array,
    months: int,
    selected: Array,
    unit: bool,
    out: Array,
) -> None:
    """Cross products of the raw free and selected columns, of unit length if `unit`."""
    n_free, size = triangle.shape[0], out.shape[0]
    for i in range(size):
        for j in range(i, size):
            total = 0.0
            if i >= n_free:
                a, b = selected[i - n_free], selected[j - n_free]
                total = gram[a, b] * months / (scales[a] * scales[b])
            for k in range(n_free):
                left = triangle[k, i] if i < n_free else overlap[k, selected[i - n_free]]
                right = triangle[k, j] if j < n_free else overlap[k, selected[j - n_free]]
                total += left * right
            out[i, j] = out[j, i] = total
    if unit:
        for i in range(size):
            scale = 1.0 / np.sqrt(out[i, i])
            for j in range(size):
                out[i, j] *= scale
                out[j, i] *= scale
