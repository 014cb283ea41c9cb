"""From the solution at one penalty to that at the next, without factoring on the columns.

In `newton`'s terms, the solution has r = D alpha - beta = 0 and |alpha_g| = delta w_g on the
active groups. A correction solves these equations in beta and eta together, linearised with
P = Q - Q (Q + D^-1)^-1 Q: moving beta by z - D P z moves alpha by -P z. P lags behind D, and takes
a rank-one update only for a column whose D has drifted. So a correction costs one product with P,
and they converge linearly. Rounding in P cannot reach the result, since a point is accepted only
once alpha has been computed afresh. There is no line search: where they stall, `newton` takes over.
"""

from math import inf, sqrt

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.simd import lane_sum, load, minus_product, splat, store, times
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.step import bounded_step, project
from twopass.two_pass.kernels.working_set import admit_breaches, measure_all, sum_eta_by_column
from twopass.two_pass.kernels.workspaces import LassoPath

_DRIFT = 0.11  # of D_jj, in units of 1 / P_jj, at which P is updated
_LEAD = 0.9  # D mostly grows along the path, so an update runs ahead by this share of the drift
_SETTLED = 0.02  # under this error, a correction reuses the last Hessian
_STRICTNESS = 2.0  # r, relative to beta, must be this many times below the tolerance
_MAX_CORRECTIONS = 40
_PENDING = 16  # rank-one updates of P that are applied together


@kernel
def _extend_response(work: LassoPath) -> None:
    """Give P a row and a column for each new working column, at D = 0."""
    response = work.response
    packed = work.packed
    scaled = work.scratch
    for new in range(work.n_tracked, work.size):
        if new & 7 == 0:
            store(work.response_eta_sums, new, splat(0.0))
            for k in range(new):
                store(response, (k, new), splat(0.0))
        row = response[new]
        for k in range(0, new + 1, 8):
            store(scaled, k, times(load(packed, (new, k)), load(work.response_eta_sums, k)))
        dense.subtract_rows(row, packed[new], response, scaled, new, new + 1)
        row[new] -= dense.dot(row, scaled, new)
        for k in range(new):
            response[k, new] = row[k]
    work.n_tracked = work.size


@kernel
def _flush(work: LassoPath, count: int) -> None:
    """Apply the first `count` pending rank-one updates to P."""
    for i in range(0, work.size, 4):
        dense.subtract_products(
            work.response, i, 0, work.size, work.pending_scaled, work.pending, count
        )


@kernel
def _update_response(work: LassoPath) -> None:
    """Bring P up to date in the columns that have drifted."""
    size = work.size
    count = 0
    for j in range(size):
        drift = work.eta_sums[j] - work.response_eta_sums[j]
        if abs(drift) * work.response[j, j] > _DRIFT:
            if drift > 0.0:
                drift += _LEAD * _DRIFT / work.response[j, j]
            row = work.pending[count]
            for k in range(count):
                work.scratch[k] = work.pending_scaled[k, j]
            dense.subtract_rows(row, work.response[j], work.pending, work.scratch, count, size)
            scale = splat(drift / (1.0 + drift * row[j]))
            for k in range(0, size, 8):
                store(work.pending_scaled, (count, k), times(load(row, k), scale))
            work.response_eta_sums[j] += drift
            count += 1
            if count == _PENDING:
                _flush(work, count)
                count = 0
    if count:
        _flush(work, count)


@kernel
def _measure(work: LassoPath, delta: float) -> float:
    """Set r, the working groups' norms and the moving groups. Returns the worst relative error."""
    alpha = work.packed_alpha
    worst = 0.0
    count = 0
    same = True
    for k in range(work.n_working):
        group = work.working[k]
        total = 0.0
        for member in range(work.starts[group], work.starts[group + 1]):
            total += alpha[work.places[member]] * alpha[work.places[member]]
        norm = work.norms[group] = sqrt(total)
        breach = norm / (delta * work.weights[group]) - 1.0
        if work.eta[group] > 0.0 or breach > work.tolerance:
            worst = max(worst, abs(breach))
            if work.moving[count] != group:
                same = False
            work.moving[count] = group
            count += 1
    if not same or count != work.n_moving:
        work.is_stale = 1
    work.n_moving = count
    error = length = splat(0.0)
    for k in range(0, work.size, 8):
        beta = load(work.beta, k)
        residual = minus_product(beta, load(work.eta_sums, k), load(alpha, k))
        store(work.residual, k, residual)
        error = minus_product(error, residual, residual)
        length = minus_product(length, beta, beta)
    mismatch = _STRICTNESS * sqrt(lane_sum(error) / (lane_sum(length) - 1e-300))
    return max(worst, mismatch) if mismatch < inf else inf


@kernel
def _correct(work: LassoPath, delta: float) -> bool:
    """Move beta, eta and alpha by one linearised correction. False on a breakdown."""
    size = work.size
    count = work.n_moving
    moving = work.moving
    residual = work.residual
    if work.is_stale:
        project(work, work.response)
    for h in range(count):
        limit = delta * work.weights[moving[h]]
        work.scaled_eta[h] = limit * work.eta[moving[h]]
        gap = work.norms[moving[h]] - limit - dense.dot(work.reach[h], residual, size)
        work.scratch[h] = work.gap[h] = gap
    if not work.is_stale:
        dense.solve(work.hessian_factor, work.hessian_pivots, count, work.scratch, work.step)
        for h in range(count):
            if work.step[h] < -work.scaled_eta[h]:  # the step would make eta negative
                work.is_stale = 1
    if work.is_stale:
        n_held = bounded_step(work)
        if n_held < 0:
            return False
        # With a group held at zero, the factor is no longer that of the whole Hessian.
        work.is_stale = 1 if n_held else 0
    for h in range(count):
        group = moving[h]
        work.eta[group] = max(work.scaled_eta[h] + work.step[h], 0.0) / (
            delta * work.weights[group]
        )
        length = work.step[h] / work.norms[group]
        for member in range(work.starts[group], work.starts[group + 1]):
            residual[work.places[member]] -= length * work.packed_alpha[work.places[member]]
    sum_eta_by_column(work)
    # `residual` is now -z, and `change` becomes P z.
    dense.subtract_rows(work.change, work.zeros, work.response, residual, size, size)
    one = splat(1.0)
    for k in range(0, size, 8):
        change = load(work.change, k)
        store(work.packed_alpha, k, minus_product(load(work.packed_alpha, k), one, change))
        beta = minus_product(load(work.beta, k), one, load(residual, k))
        store(work.beta, k, minus_product(beta, load(work.response_eta_sums, k), change))
    return True


@kernel
def track(work: LassoPath, delta: float) -> bool:
    """Move from the solution at the last penalty to that at `delta`. False if this stalled."""
    is_checked = True
    corrections = 0
    most = min(_MAX_CORRECTIONS, work.max_steps)
    admit_breaches(work, delta * (1 + work.tolerance))
    while True:
        error = _measure(work, delta)
        if error <= work.tolerance:
            if is_checked:
                return True
            for k in range(work.size):
                if work.eta_sums[k] == 0.0:
                    work.beta[k] = 0.0
            measure_all(work)
            admit_breaches(work, delta * (1 + work.tolerance))
            is_checked = True
            continue
        if error == inf or not work.n_moving or corrections == most:
            return False
        if work.n_tracked < work.size:
            _extend_response(work)
            work.is_stale = 1
        # The first correction predicts the new point, and P is then updated to that.
        if corrections == 1 or (corrections and error > _SETTLED):
            _update_response(work)
            work.is_stale = 1
        if not _correct(work, delta):
            return False
        is_checked = False
        corrections += 1
        work.n_corrections += 1
