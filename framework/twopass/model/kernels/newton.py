"""The overlap group lasso at one penalty, by Newton steps on one variable for each group.

With eta_g >= 0 and D_jj the sum of eta over the groups that hold column j,
beta = (Q + D^-1)^-1 c and alpha = c - Q beta. The solution has |alpha_g| = delta w_g where
eta_g > 0 and |alpha_g| <= delta w_g elsewhere. It minimises the smooth convex function
(sum_g (delta w_g)^2 eta_g - c'beta) / 2, which the line search watches.

Only working groups, those that have broken their condition at some point of the path, take part.
Their columns are packed in the order in which they came, so that every loop is dense.
"""

from typing import NamedTuple

import numpy as np

from twopass.model.kernels import dense
from twopass.model.kernels.jit import kernel
from twopass.model.kernels.simd import load, minus_product, splat, store

Array = np.ndarray

N_MATRICES, N_VECTORS, N_INDEX_VECTORS = 7, 13, 7
# Slots of Work.counts.
COLUMNS, GROUPS, FACTORED, MOVING = range(4)
_ABSENT = 1e100  # D^-1 of a working column that no active group holds
_DAMPING = 1e-13  # keeps the Hessian definite when groups outnumber the rank
_MAX_HALVINGS = 40


class Problem(NamedTuple):
    gram: Array  # upper triangle of Q, padded
    moments: Array  # c, padded
    n_columns: int
    starts: Array  # group g holds members[starts[g]:starts[g + 1]]
    members: Array
    weights: Array  # infinite for a group that never enters


class Work(NamedTuple):
    rows: Array  # Q's rows for the working columns
    packed: Array  # Q among the working columns
    factor: Array  # of packed + D^-1
    reach: Array  # (moving group, working column): minus Q times the group's direction
    solved: Array  # its transpose, after one triangular solve
    hessian: Array
    hessian_factor: Array
    # By working column.
    packed_moments: Array
    spread: Array  # D
    beta: Array
    pivots: Array
    # By column, and by group.
    alpha: Array
    norms: Array
    eta: Array
    # By moving group.
    base: Array
    gap: Array
    step: Array
    target: Array
    hessian_pivots: Array
    scratch: Array
    # Indices.
    columns: Array
    position: Array  # of a column among the working ones, or -1
    groups: Array
    is_working: Array
    moving: Array
    is_held: Array  # at zero, within one step
    counts: Array


@kernel
def new_work(problem: Problem, matrices: Array, v: Array, i: Array) -> Work:
    """The state at eta = 0, laid over the caller's buffers."""
    m = matrices
    work = Work(
        m[0], m[1], m[2], m[3], m[4], m[5], m[6],
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11], v[12],
        i[0], i[1], i[2], i[3], i[4], i[5], i[6],
    )  # fmt: skip
    for j in range(v.shape[1]):
        work.eta[j] = 0.0
        work.position[j] = -1
        work.is_working[j] = work.counts[j] = 0
    _evaluate(problem, work)
    return work


@kernel
def _add_group(problem: Problem, work: Work, group: int) -> None:
    counts, gram, packed = work.counts, problem.gram, work.packed
    work.is_working[group] = 1
    work.groups[counts[GROUPS]] = group
    counts[GROUPS] += 1
    for member in range(problem.starts[group], problem.starts[group + 1]):
        column = np.intp(problem.members[member])
        if work.position[column] >= 0:
            continue
        new = counts[COLUMNS]
        counts[COLUMNS] += 1
        work.position[column], work.columns[new] = new, column
        work.packed_moments[new] = problem.moments[column]
        row = work.rows[new]
        for j in range(column & ~7, problem.n_columns, 8):
            store(row, j, load(gram, (column, j)))
        for j in range(column):
            row[j] = gram[j, column]
        if new % 8 == 0:
            for k in range(new):
                store(packed, (k, new), splat(0.0))
        store(packed, (new, new & ~7), splat(0.0))
        for k in range(new + 1):
            packed[new, k] = packed[k, new] = row[work.columns[k]]


@kernel
def _evaluate(problem: Problem, work: Work) -> float:
    """Set beta, alpha and the groups' norms from eta. Returns c'beta, or NaN on a breakdown."""
    size = work.counts[FACTORED] = work.counts[COLUMNS]
    starts, members, spread, alpha = problem.starts, problem.members, work.spread, work.alpha
    for k in range(size):
        spread[k] = 0.0
        work.scratch[k] = work.packed_moments[k]
    for k in range(work.counts[GROUPS]):
        group = work.groups[k]
        for member in range(starts[group], starts[group + 1]):
            spread[np.uintp(work.position[members[member]])] += work.eta[group]
    dense.copy_upper(work.packed, work.factor, size)
    for k in range(size):
        work.factor[k, k] += 1.0 / spread[k] if spread[k] > 0.0 else _ABSENT
    if not dense.cholesky(work.factor, work.pivots, size):
        return np.nan
    dense.solve(work.factor, work.pivots, size, work.scratch, work.beta)
    fitted = 0.0
    for k in range(size):
        if spread[k] == 0.0:
            work.beta[k] = 0.0
        fitted += work.beta[k] * work.packed_moments[k]
    dense.subtract_rows(alpha, problem.moments, work.rows, work.beta, size, problem.n_columns)
    for group in range(problem.weights.size):
        total = 0.0
        for member in range(starts[group], starts[group + 1]):
            total += alpha[members[member]] ** 2
        work.norms[group] = np.sqrt(total)
    return fitted


@kernel
def _choose_moving(problem: Problem, work: Work, delta: float, tolerance: float) -> float:
    """List the groups that a step may move. Returns the worst relative breach of optimality."""
    weights, norms = problem.weights, work.norms
    for group in range(weights.size):
        if norms[group] > delta * weights[group] * (1 + tolerance) and not work.is_working[group]:
            _add_group(problem, work, group)
    worst, count = 0.0, 0
    for k in range(work.counts[GROUPS]):
        group = work.groups[k]
        breach = norms[group] / (delta * weights[group]) - 1.0
        if work.eta[group] > 0.0 or breach > tolerance:
            worst = max(worst, abs(breach))
            work.moving[count] = group
            count += 1
    work.counts[MOVING] = count
    return worst


@kernel
def _build_hessian(problem: Problem, work: Work) -> None:
    """U'(Q - Q (Q + D^-1)^-1 Q)U, where U's columns are the unit vectors along each alpha_g.

    Unit vectors, in place of alpha_g itself, make one step exact for groups of one column.
    """
    starts, members, alpha = problem.starts, problem.members, work.alpha
    count, size, factored = work.counts[MOVING], work.counts[COLUMNS], work.counts[FACTORED]
    reach, solved, hessian = work.reach, work.solved, work.hessian
    for h in range(count):
        group = work.moving[h]
        scale = 1.0 / max(work.norms[group], 1e-300)
        for j in range(0, size, 8):
            total = splat(0.0)
            for member in range(starts[group], starts[group + 1]):
                column = members[member]
                row = load(work.packed, (work.position[column], j))
                total = minus_product(total, splat(alpha[column] * scale), row)
            store(reach, (h, j), total)
    last = dense.padded(count) - 8
    for k in range(dense.padded(size)):
        store(solved, (k, last), splat(0.0))
        for h in range(count):
            solved[k, h] = reach[h, k]
    for h in range(count):
        group = work.moving[h]
        scale = 1.0 / max(work.norms[group], 1e-300)
        for j in range(h & ~7, count, 8):
            total = splat(0.0)
            for member in range(starts[group], starts[group + 1]):
                column = members[member]
                row = load(solved, (work.position[column], j))
                total = minus_product(total, splat(alpha[column] * scale), row)
            store(hessian, (h, j), total)
        hessian[h, h] *= 1.0 + _DAMPING
    for h in range(count, (count + 3) & ~3):
        store(hessian, (h, last), splat(0.0))
    dense.solve_lower_many(work.factor, work.pivots, factored, solved, count)
    for h in range(0, count, 4):
        dense.subtract_products(hessian, h, h & ~7, count, solved, solved, factored)


@kernel
def _solve_unheld(work: Work) -> bool:
    """The quadratic model's minimum, in `target`, with the held groups at zero."""
    count, hessian, factor = work.counts[MOVING], work.hessian, work.hessian_factor
    damping = 0.0
    while damping < 1e6:
        dense.copy_upper(hessian, factor, count)
        for h in range(count):
            work.scratch[h] = work.gap[h]
            factor[h, h] += damping
        for h in range(count):
            if work.is_held[h]:
                for k in range(count):
                    low, high = min(h, k), max(h, k)
                    work.scratch[k] += hessian[low, high] * work.base[h]
                    factor[low, high] = 0.0
                factor[h, h] = 1.0
        if dense.cholesky(factor, work.hessian_pivots, count):
            dense.solve(factor, work.hessian_pivots, count, work.scratch, work.target)
            return True
        damping = max(100 * damping, _DAMPING)
    return False


@kernel
def _bounded_step(work: Work) -> bool:
    """Walk toward the quadratic model's minimum, holding each group that reaches zero."""
    count, base, step, target = work.counts[MOVING], work.base, work.step, work.target
    for h in range(count):
        step[h] = 0.0
        work.is_held[h] = 0
    while _solve_unheld(work):
        share = 1.0
        for h in range(count):
            if work.is_held[h]:
                target[h] = -base[h]
            elif target[h] < -base[h]:
                share = min(share, max(base[h] + step[h], 0.0) / (step[h] - target[h]))
        blocked = False
        for h in range(count):
            if target[h] < -base[h] and (base[h] + step[h]) / (step[h] - target[h]) <= share:
                work.is_held[h], step[h], blocked = 1, -base[h], True
            elif not work.is_held[h]:
                step[h] += share * (target[h] - step[h])
        if not blocked:
            return True
    return False


@kernel
def _descend(problem: Problem, work: Work, delta: float) -> bool:
    """One step, in the variables delta w_g eta_g. False if none lowers the objective."""
    count, weights, moving = work.counts[MOVING], problem.weights, work.moving
    _build_hessian(problem, work)
    fitted = penalty = slope = 0.0
    for k in range(work.counts[FACTORED]):
        fitted += work.beta[k] * work.packed_moments[k]
    # |alpha_g| - delta w_g converges faster than the true gradient, but need not point downhill.
    for use_gradient in range(2):
        for h in range(count):
            limit, norm = delta * weights[moving[h]], work.norms[moving[h]]
            work.base[h] = limit * work.eta[moving[h]]
            work.gap[h] = (norm - limit) * ((norm + limit) / (2 * limit) if use_gradient else 1.0)
        if not _bounded_step(work):
            return False
        penalty = slope = 0.0
        for h in range(count):
            limit, norm = delta * weights[moving[h]], work.norms[moving[h]]
            penalty += limit * work.base[h]
            slope += work.step[h] * (limit - norm) * (limit + norm) / limit
        if slope < 0.0:
            break
    before, rounding, length = penalty - fitted, 1e-12 * (penalty + fitted), 1.0
    for _ in range(_MAX_HALVINGS):
        penalty = 0.0
        for h in range(count):
            limit = delta * weights[moving[h]]
            moved = max(work.base[h] + length * work.step[h], 0.0)
            work.eta[moving[h]] = moved / limit
            penalty += limit * moved
        if penalty - _evaluate(problem, work) <= before + 1e-4 * length * slope + rounding:
            return True
        length *= 0.5
    return False


@kernel
def minimise(problem: Problem, work: Work, delta: float, tolerance: float, max_steps: int) -> bool:
    """Move from the present eta to the solution at `delta`. False if it was not reached."""
    for _ in range(max_steps):
        if _choose_moving(problem, work, delta, tolerance) <= tolerance:
            return True
        if not _descend(problem, work, delta):
            return False
    return _choose_moving(problem, work, delta, tolerance) <= tolerance
