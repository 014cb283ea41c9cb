"""The overlap group lasso at one penalty, by Newton steps on one variable for each group.

With eta_g >= 0 and D_jj the sum of eta over the groups that hold column j,
beta = (Q + D^-1)^-1 c and alpha = c - Q beta. The solution has |alpha_g| = delta w_g where
eta_g > 0 and |alpha_g| <= delta w_g elsewhere. It minimises the smooth convex function
(sum_g (delta w_g)^2 eta_g - c'beta) / 2, which the line search watches.
"""

from math import nan

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.step import bounded_step, project
from twopass.two_pass.kernels.working_set import admit_breaches, measure_all, sum_eta_by_column
from twopass.two_pass.kernels.workspaces import LassoPath

_ABSENT = 1e100  # D^-1 of a working column that no active group holds
_MAX_HALVINGS = 40
_ARMIJO = 1e-4  # the share of the promised decrease that a step must deliver
_ROUNDING = 1e-12  # of the objective, relative


@kernel
def _evaluate(work: LassoPath) -> float:
    """Set beta, alpha and the groups' norms from eta. Returns c'beta, or NaN on a breakdown."""
    size = work.n_factored = work.size
    sum_eta_by_column(work)
    dense.copy_upper(work.packed, work.factor, size)
    for k in range(size):
        work.scratch[k] = work.packed_moments[k]
        work.factor[k, k] += 1.0 / work.eta_sums[k] if work.eta_sums[k] > 0.0 else _ABSENT
    if not dense.cholesky(work.factor, work.pivots, size):
        return nan
    dense.solve(work.factor, work.pivots, size, work.scratch, work.beta)
    for k in range(size):
        if work.eta_sums[k] == 0.0:
            work.beta[k] = 0.0
    measure_all(work)
    return dense.dot(work.beta, work.packed_moments, size)


@kernel
def _choose_moving(work: LassoPath, delta: float) -> float:
    """List the groups that a step may move. Returns the worst relative breach of optimality."""
    admit_breaches(work, delta * (1 + work.tolerance))
    worst = 0.0
    count = 0
    for k in range(work.n_working):
        group = work.working[k]
        breach = work.norms[group] / (delta * work.weights[group]) - 1.0
        if work.eta[group] > 0.0 or breach > work.tolerance:
            worst = max(worst, abs(breach))
            work.moving[count] = group
            count += 1
    work.n_moving = count
    return worst


@kernel
def _descend(work: LassoPath, delta: float) -> bool:
    """Take one Newton step, and halve it until the objective falls. False if it never does.

    The Hessian is U'(Q - Q (Q + D^-1)^-1 Q)U, with U as in `step.project`.
    """
    count = work.n_moving
    weights = work.weights
    moving = work.moving
    solved = work.solved
    project(work, work.packed)
    dense.solve_lower_many(work.factor, work.pivots, work.n_factored, solved, count)
    for h in range(0, count, 4):
        dense.subtract_products(work.hessian, h, h & ~7, count, solved, solved, work.n_factored)
    fitted = dense.dot(work.beta, work.packed_moments, work.size)
    penalty = 0.0
    slope = 0.0
    # |alpha_g| - delta w_g converges faster than the true gradient, but need not point downhill.
    for use_gradient in range(2):
        for h in range(count):
            limit = delta * weights[moving[h]]
            norm = work.norms[moving[h]]
            work.scaled_eta[h] = limit * work.eta[moving[h]]
            if use_gradient:
                work.gap[h] = (norm - limit) * ((norm + limit) / (2 * limit))
            else:
                work.gap[h] = norm - limit
        if bounded_step(work) < 0:
            return False
        penalty = slope = 0.0
        for h in range(count):
            limit = delta * weights[moving[h]]
            norm = work.norms[moving[h]]
            penalty += limit * work.scaled_eta[h]
            slope += work.step[h] * (limit - norm) * (limit + norm) / limit
        if slope < 0.0:
            break
    before = penalty - fitted
    rounding = _ROUNDING * (penalty + fitted)
    length = 1.0
    for _ in range(_MAX_HALVINGS):
        penalty = 0.0
        for h in range(count):
            limit = delta * weights[moving[h]]
            moved = max(work.scaled_eta[h] + length * work.step[h], 0.0)
            work.eta[moving[h]] = moved / limit
            penalty += limit * moved
        if penalty - _evaluate(work) <= before + _ARMIJO * length * slope + rounding:
            return True
        length *= 0.5
    return False


@kernel
def minimise(work: LassoPath, delta: float) -> bool:
    """Move from the present eta to the solution at `delta`. False if it was not reached."""
    if not _evaluate(work) >= 0.0:
        return False
    steps = 0
    while not _choose_moving(work, delta) <= work.tolerance:
        if steps == work.max_steps or not _descend(work, delta):
            return False
        steps += 1
        work.n_newton_steps += 1
    return True
