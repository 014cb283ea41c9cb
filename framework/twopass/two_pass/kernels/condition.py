"""The condition number of an asset's selected columns, from their cross products."""

from math import inf, sqrt

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.memory import Matrix, Vector
from twopass.two_pass.compiler.simd import load, minus_product, splat, store, zero_before
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.workspaces import BlockFit

_SINGULAR = 1e-14  # ratio of a Gram matrix's extreme eigenvalues at which rounding takes over
_BISECTIONS = 60


@kernel
def _selected_products(fit: BlockFit, size: int, out: Matrix) -> None:
    """Set `out` to X'X of the raw free and selected columns, of unit length if so asked."""
    n_free = fit.n_free
    lengths = fit.scratch
    dense.clear(out, size, size)
    # Columns i and j are the penalised columns a and b, where -1 stands for a free column.
    for j in range(size):
        b = fit.selected[j - n_free] if j >= n_free else -1
        for i in range(j, -1, -1):
            a = fit.selected[i - n_free] if i >= n_free else -1
            total = 0.0
            if a >= 0:
                total = fit.gram[a, b] * fit.sample.months / (fit.scales[a] * fit.scales[b])
            for k in range(n_free):
                left = fit.triangle[k, i] if a < 0 else fit.overlap[k, a]
                total += left * (fit.triangle[k, j] if b < 0 else fit.overlap[k, b])
            if i == j:
                lengths[j] = 1.0 / sqrt(total) if fit.unit_length else 1.0
            out[i, j] = out[j, i] = total * lengths[i] * lengths[j]


@kernel
def _tridiagonalise(a: Matrix, size: int, v: Vector, w: Vector) -> None:
    """Make the matrix tridiagonal by Householder reflections, which keep its eigenvalues.

    `a[k, k + 1]` gets the square of the off-diagonal entry. `v` and `w` are scratch space.
    """
    for k in range(size - 1):
        for j in range(0, size, 8):
            store(v, j, zero_before(load(a, (k, j)), k + 1 - j))
            store(w, j, splat(0.0))
        square = dense.dot(v, v, size)
        if square > 0.0:
            v[k + 1] += sqrt(square) if v[k + 1] > 0.0 else -sqrt(square)
            scale = 2.0 / dense.dot(v, v, size)
            dense.subtract_rows(w, w, a, v, size, size)  # minus A v
            half = splat(0.5 * scale * dense.dot(v, w, size))
            for j in range(0, size, 8):
                store(w, j, minus_product(load(w, j), half, load(v, j)))
            for i in range(k + 1, size):
                along_w = splat(-scale * v[i])
                along_v = splat(-scale * w[i])
                for j in range((k + 1) & ~7, size, 8):
                    rest = minus_product(load(a, (i, j)), along_w, load(w, j))
                    store(a, (i, j), minus_product(rest, along_v, load(v, j)))
        a[k, k + 1] = square


@kernel
def condition_number(fit: BlockFit, size: int) -> float:
    """Return the condition number of the `size` free and selected columns, or inf if singular.

    An extreme eigenvalue is the shift at which the matrix stops being definite, which the signs of
    the tridiagonal form's pivots tell (a Sturm sequence). Both are found by bisection.
    """
    a = fit.factor
    trace = 0.0
    _selected_products(fit, size, a)
    for k in range(size):
        trace += a[k, k]
    _tridiagonalise(a, size, fit.scratch, fit.pivots)
    smallest = largest = 0.0
    width = trace
    for _ in range(_BISECTIONS):
        width *= 0.5
        low = smallest + width
        high = largest + width
        under = a[0, 0] - low
        over = high - a[0, 0]
        is_under = under > 0.0
        is_over = over > 0.0
        for k in range(1, size):
            under = a[k, k] - low - a[k - 1, k] / under
            over = high - a[k, k] - a[k - 1, k] / over
            is_under &= under > 0.0
            is_over &= over > 0.0
        smallest = low if is_under else smallest
        largest = largest if is_over else high
    return sqrt(largest / smallest) if smallest > _SINGULAR * largest else inf
