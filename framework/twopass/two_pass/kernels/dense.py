"""Small dense linear algebra on padded, row-major arrays.

Rows go in blocks of four and columns in vectors of eight. Callers keep the padding at zero.
"""

from math import sqrt

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.memory import Matrix, Vector
from twopass.two_pass.compiler.processor import processor
from twopass.two_pass.compiler.simd import (
    lane_sum,
    load,
    minus_product,
    splat,
    store,
    times,
    zero_before,
)

# Sixteen columns at a time need eight registers of eight doubles, or they spill.
_WIDE = "+avx512f" in processor().features


@kernel
def padded(size: int) -> int:
    """Round up to whole vectors of eight."""
    return (size + 7) & ~7


@kernel
def subtract_products(
    out: Matrix, i: int, j: int, stop: int, a: Matrix, b: Matrix, depth: int
) -> None:
    """Do `out[i:i+4, j:stop] -= a[:depth, i:i+4].T @ b[:depth, j:stop]`."""
    while _WIDE and j + 8 < stop:
        u0, v0 = load(out, (i, j)), load(out, (i, j + 8))
        u1, v1 = load(out, (i + 1, j)), load(out, (i + 1, j + 8))
        u2, v2 = load(out, (i + 2, j)), load(out, (i + 2, j + 8))
        u3, v3 = load(out, (i + 3, j)), load(out, (i + 3, j + 8))
        for k in range(depth):
            left, right = load(b, (k, j)), load(b, (k, j + 8))
            s = splat(a[k, i])
            u0, v0 = minus_product(u0, s, left), minus_product(v0, s, right)
            s = splat(a[k, i + 1])
            u1, v1 = minus_product(u1, s, left), minus_product(v1, s, right)
            s = splat(a[k, i + 2])
            u2, v2 = minus_product(u2, s, left), minus_product(v2, s, right)
            s = splat(a[k, i + 3])
            u3, v3 = minus_product(u3, s, left), minus_product(v3, s, right)
        store(out, (i, j), u0)
        store(out, (i + 1, j), u1)
        store(out, (i + 2, j), u2)
        store(out, (i + 3, j), u3)
        store(out, (i, j + 8), v0)
        store(out, (i + 1, j + 8), v1)
        store(out, (i + 2, j + 8), v2)
        store(out, (i + 3, j + 8), v3)
        j += 16
    while j < stop:
        u0, u1 = load(out, (i, j)), load(out, (i + 1, j))
        u2, u3 = load(out, (i + 2, j)), load(out, (i + 3, j))
        for k in range(depth):
            left = load(b, (k, j))
            u0 = minus_product(u0, splat(a[k, i]), left)
            u1 = minus_product(u1, splat(a[k, i + 1]), left)
            u2 = minus_product(u2, splat(a[k, i + 2]), left)
            u3 = minus_product(u3, splat(a[k, i + 3]), left)
        store(out, (i, j), u0)
        store(out, (i + 1, j), u1)
        store(out, (i + 2, j), u2)
        store(out, (i + 3, j), u3)
        j += 8


@kernel
def _divide_rows(out: Matrix, i: int, start: int, stop: int, r: Matrix, inverse: Vector) -> None:
    """Solve `r[i:i+4, i:i+4].T @ x = out[i:i+4, start:stop]` in place."""
    r01, r02, r03 = splat(r[i, i + 1]), splat(r[i, i + 2]), splat(r[i, i + 3])
    r12, r13, r23 = splat(r[i + 1, i + 2]), splat(r[i + 1, i + 3]), splat(r[i + 2, i + 3])
    d0, d1 = splat(inverse[i]), splat(inverse[i + 1])
    d2, d3 = splat(inverse[i + 2]), splat(inverse[i + 3])
    for j in range(start, stop, 8):
        x0 = times(load(out, (i, j)), d0)
        x1 = times(minus_product(load(out, (i + 1, j)), r01, x0), d1)
        x2 = times(minus_product(minus_product(load(out, (i + 2, j)), r02, x0), r12, x1), d2)
        x3 = minus_product(minus_product(load(out, (i + 3, j)), r03, x0), r13, x1)
        store(out, (i, j), x0)
        store(out, (i + 1, j), x1)
        store(out, (i + 2, j), x2)
        store(out, (i + 3, j), times(minus_product(x3, r23, x2), d3))


@kernel
def cholesky(r: Matrix, inverse: Vector, size: int) -> bool:
    """Overwrite an upper triangle with R, where R'R is the matrix; False if it is not definite.

    `inverse` gets the reciprocals of R's diagonal. Rows that pad the last block are set here.
    """
    stop = padded(size)
    for i in range(size, (size + 3) & ~3):
        store(r, (i, stop - 8), splat(0.0))
        r[i, i] = 1.0
    for i in range(0, size, 4):
        start = i & ~7
        subtract_products(r, i, start, stop, r, r, i)
        for row in range(i, i + 4):
            pivot = r[row, row]
            if not pivot > 0.0:
                return False
            inverse[row] = scale = 1.0 / sqrt(pivot)
            vector = zero_before(times(load(r, (row, start)), splat(scale)), row - start)
            store(r, (row, start), vector)
            for below in range(row + 1, i + 4):
                rest = minus_product(load(r, (below, start)), splat(r[row, below]), vector)
                store(r, (below, start), rest)
        _divide_rows(r, i, start + 8, stop, r, inverse)
    return True


@kernel
def solve_lower_many(r: Matrix, inverse: Vector, size: int, b: Matrix, width: int) -> None:
    """Overwrite `b[:size, :width]` with the solution of R'x = b."""
    for i in range(0, size, 4):
        subtract_products(b, i, 0, width, r, b, i)
        _divide_rows(b, i, 0, width, r, inverse)


@kernel
def solve(r: Matrix, inverse: Vector, size: int, b: Vector, x: Vector) -> None:
    """Solve R'R x = b. The right-hand side is overwritten."""
    stop = padded(size)
    for i in range(size, stop):
        b[i] = 0.0
    for i in range(0, size, 4):
        z0 = b[i] * inverse[i]
        z1 = (b[i + 1] - r[i, i + 1] * z0) * inverse[i + 1]
        z2 = (b[i + 2] - r[i, i + 2] * z0 - r[i + 1, i + 2] * z1) * inverse[i + 2]
        z3 = b[i + 3] - r[i, i + 3] * z0 - r[i + 1, i + 3] * z1 - r[i + 2, i + 3] * z2
        z3 *= inverse[i + 3]
        for j in range((i + 4) & ~7, stop, 8):
            rest = minus_product(load(b, j), splat(z0), load(r, (i, j)))
            rest = minus_product(rest, splat(z1), load(r, (i + 1, j)))
            rest = minus_product(rest, splat(z2), load(r, (i + 2, j)))
            store(b, j, minus_product(rest, splat(z3), load(r, (i + 3, j))))
        b[i], b[i + 1], b[i + 2], b[i + 3] = z0, z1, z2, z3
    for j in range(0, stop, 8):
        store(x, j, splat(0.0))
    for i in range((size - 1) & ~3, -1, -4):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(stop - 8, ((i + 4) & ~7) - 1, -8):
            known = load(x, j)
            s0 = minus_product(s0, known, load(r, (i, j)))
            s1 = minus_product(s1, known, load(r, (i + 1, j)))
            s2 = minus_product(s2, known, load(r, (i + 2, j)))
            s3 = minus_product(s3, known, load(r, (i + 3, j)))
        x3 = (b[i + 3] + lane_sum(s3)) * inverse[i + 3]
        x2 = (b[i + 2] + lane_sum(s2) - r[i + 2, i + 3] * x3) * inverse[i + 2]
        x1 = b[i + 1] + lane_sum(s1) - r[i + 1, i + 3] * x3 - r[i + 1, i + 2] * x2
        x1 *= inverse[i + 1]
        x0 = b[i] + lane_sum(s0) - r[i, i + 3] * x3 - r[i, i + 2] * x2 - r[i, i + 1] * x1
        x0 *= inverse[i]
        x[i], x[i + 1], x[i + 2], x[i + 3] = x0, x1, x2, x3


@kernel
def copy_upper(source: Matrix, target: Matrix, size: int) -> None:
    """Copy the upper triangle of a square matrix, in whole vectors of eight."""
    for i in range(size):
        for j in range(i & ~7, size, 8):
            store(target, (i, j), load(source, (i, j)))


@kernel
def subtract_rows(
    out: Vector, start: Vector, rows: Matrix, x: Vector, count: int, width: int
) -> None:
    """Set `out = start - x[:count] @ rows[:count, :width]`."""
    last = padded(width) - 8
    for j0 in range(0, width, 32):
        # Four sums take no longer than one, so the last vector is repeated to fill them.
        j1, j2, j3 = min(j0 + 8, last), min(j0 + 16, last), min(j0 + 24, last)
        u0, u1, u2, u3 = load(start, j0), load(start, j1), load(start, j2), load(start, j3)
        for k in range(count):
            s = splat(x[k])
            row = rows[k]
            u0, u1 = minus_product(u0, s, load(row, j0)), minus_product(u1, s, load(row, j1))
            u2, u3 = minus_product(u2, s, load(row, j2)), minus_product(u3, s, load(row, j3))
        store(out, j0, u0)
        store(out, j1, u1)
        store(out, j2, u2)
        store(out, j3, u3)


@kernel
def dot(a: Vector, b: Vector, size: int) -> float:
    """Return `a[:size] @ b[:size]`."""
    total = splat(0.0)
    for j in range(0, size, 8):
        total = minus_product(total, load(a, j), load(b, j))
    return -lane_sum(total)


@kernel
def clear(matrix: Matrix, rows: int, width: int) -> None:
    """Set `matrix[:rows, :width]` to zero."""
    for i in range(rows):
        for j in range(0, width, 8):
            store(matrix, (i, j), splat(0.0))
