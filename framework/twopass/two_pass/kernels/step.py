"""A step in the variables delta w_g eta_g: its Hessian, and its solution under eta >= 0."""

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.memory import Matrix
from twopass.two_pass.compiler.simd import load, minus_product, splat, store
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.workspaces import LassoPath

_DAMPING = 1e-13  # keeps the Hessian definite when groups outnumber the rank


@kernel
def _along_directions(work: LassoPath, rows: Matrix, width: int, upper: bool, out: Matrix) -> None:
    """Set `out = -U' rows`, or only its upper triangle."""
    alpha = work.packed_alpha
    places = work.places
    for h in range(work.n_moving):
        group = work.moving[h]
        scale = 1.0 / max(work.norms[group], 1e-300)
        for j in range(h & ~7 if upper else 0, width, 8):
            total = splat(0.0)
            for member in range(work.starts[group], work.starts[group + 1]):
                place = places[member]
                total = minus_product(total, splat(alpha[place] * scale), load(rows, (place, j)))
            store(out, (h, j), total)


@kernel
def project(work: LassoPath, matrix: Matrix) -> None:
    """Set `hessian` to U' matrix U, where U's columns are the unit vectors along each alpha_g.

    Unit vectors, in place of alpha_g itself, make one step exact for groups of one column.
    """
    count = work.n_moving
    solved = work.solved
    _along_directions(work, matrix, work.size, False, work.reach)
    last = dense.padded(count) - 8
    for k in range(dense.padded(work.size)):
        store(solved, (k, last), splat(0.0))
        for h in range(count):
            solved[k, h] = work.reach[h, k]
    _along_directions(work, solved, count, True, work.hessian)
    for h in range(count):
        work.hessian[h, h] *= 1.0 + _DAMPING
    for h in range(count, (count + 3) & ~3):
        store(work.hessian, (h, last), splat(0.0))


@kernel
def _solve_unheld(work: LassoPath) -> bool:
    """Set `target` to the quadratic model's minimum, with the held groups at zero.

    A Hessian that is not definite is damped until it is. Returns False if that never helps.
    """
    count = work.n_moving
    hessian = work.hessian
    factor = work.hessian_factor
    damping = 0.0
    while damping < 1e6:
        dense.copy_upper(hessian, factor, count)
        for h in range(count):
            work.scratch[h] = work.gap[h]
            factor[h, h] += damping
        for h in range(count):
            if work.is_held[h]:
                for k in range(count):
                    low = min(h, k)
                    high = max(h, k)
                    work.scratch[k] += hessian[low, high] * work.scaled_eta[h]
                    factor[low, high] = 0.0
                factor[h, h] = 1.0
        if dense.cholesky(factor, work.hessian_pivots, count):
            dense.solve(factor, work.hessian_pivots, count, work.scratch, work.target)
            return True
        damping = max(100 * damping, _DAMPING)
    return False


@kernel
def bounded_step(work: LassoPath) -> int:
    """Walk toward the quadratic model's minimum, holding each group that reaches zero.

    Returns the number of held groups, or -1 on a breakdown.
    """
    count = work.n_moving
    scaled_eta = work.scaled_eta
    step = work.step
    target = work.target
    held = 0
    for h in range(count):
        step[h] = 0.0
        work.is_held[h] = 0
    while _solve_unheld(work):
        share = 1.0
        held_before = held
        for h in range(count):
            if work.is_held[h]:
                target[h] = -scaled_eta[h]
            elif target[h] < -scaled_eta[h]:
                share = min(share, max(scaled_eta[h] + step[h], 0.0) / (step[h] - target[h]))
        for h in range(count):
            if (
                target[h] < -scaled_eta[h]
                and (scaled_eta[h] + step[h]) / (step[h] - target[h]) <= share
            ):
                work.is_held[h] = 1
                step[h] = -scaled_eta[h]
                held += 1
            elif not work.is_held[h]:
                step[h] += share * (target[h] - step[h])
        if held == held_before:
            return held
    return -1
