"""The groups' weights, the walk down the grid of penalties, and the choice of one point on it.

The problem at each penalty delta is that of Bakalli, Guerrier and Scaillet (2022): minimise `|y - X
beta|^2 / T_i + 2 delta sum_g w_g |v_g|`, where beta is the sum of the groups' vectors v_g.
docs/method.md gives the rules of the walk under "First pass".
"""

from math import inf, log, sqrt

from twopass.two_pass.compiler.jit import entry, kernel
from twopass.two_pass.compiler.memory import Vector
from twopass.two_pass.compiler.simd import load, store
from twopass.two_pass.kernels.newton import minimise
from twopass.two_pass.kernels.tracking import track
from twopass.two_pass.kernels.working_set import admit, clear_working_set, measure_all
from twopass.two_pass.kernels.workspaces import BlockFit, LassoPath


@kernel
def _set_weights(fit: BlockFit) -> None:
    """Set the adaptive weights `w_g = size^size_exponent / |v_g|^gamma` (Zou, 2006).

    Here v_g is the group's part of the start, which splits each column evenly among its groups.
    """
    work = fit.path
    for group in range(work.n_groups):
        size = 0.0
        square = 0.0
        for member in range(work.starts[group], work.starts[group + 1]):
            column = work.members[member]
            if fit.scales[column] > 0.0:
                latent = fit.start[column] * fit.shares[column]
                size += 1.0
                square += latent * latent
        if size == 0.0 or (fit.gamma > 0.0 and square == 0.0):
            work.weights[group] = inf
        elif fit.gamma == 1.0 and fit.size_exponent == 1.0:
            work.weights[group] = size / sqrt(square)
        else:
            work.weights[group] = size**fit.size_exponent / square ** (fit.gamma / 2)


@kernel
def _copy(source: Vector, target: Vector, count: int) -> None:
    for k in range(0, count, 8):
        store(target, k, load(source, k))


@kernel
def _unpack(work: LassoPath, coefficients: Vector) -> None:
    """Copy beta from the order of the working columns to that of all columns."""
    for k in range(work.size):
        coefficients[work.columns[k]] = work.beta[k]


@kernel
def _newton_from(work: LassoPath, eta: Vector, delta: float) -> bool:
    """Solve at `delta` by Newton steps from `eta`, on a working set that is built anew."""
    clear_working_set(work)
    for group in range(work.n_groups):
        if eta[group] > 0.0:
            admit(work, group)
            work.eta[group] = eta[group]
    return minimise(work, delta)


@kernel
def _degrees_of_freedom(work: LassoPath) -> int:
    """Count the non-zero penalised columns, once each or once for each active group."""
    df = 0
    if work.count_duplicates:
        for k in range(work.n_working):
            group = work.working[k]
            for member in range(work.starts[group], work.starts[group + 1]):
                if work.eta[group] > 0.0 and work.alpha[work.members[member]] != 0.0:
                    df += 1
    else:
        for k in range(work.size):
            if work.beta[k] != 0.0:
                df += 1
    return df


@entry
def walk(work: LassoPath) -> int:
    """Solve at `grid` times the largest useful penalty, until a stopping rule holds.

    Returns the chosen point, or -1 if some point did not converge.
    """
    clear_working_set(work)
    measure_all(work)
    largest = 0.0
    mean_square = work.mean_square
    criterion = work.criteria[work.criterion]
    for group in range(work.n_groups):
        largest = max(largest, work.norms[group] / work.weights[group])
    for j in range(work.n_columns):
        work.chosen[j] = 0.0
    work.largest_delta = largest
    work.n_solved = 1
    best = 0
    best_score = work.months * log(mean_square) + criterion[0]
    bad_points = 0
    if largest == 0.0:
        return 0
    for point in range(1, work.n_points):
        delta = largest * work.grid[point]
        _copy(work.eta, work.eta_before, work.n_groups)
        if not (track(work, delta) or _newton_from(work, work.eta_before, delta)):
            return -1
        work.n_solved += 1
        if work.keeps_path:
            _unpack(work, work.path[point])
        df = _degrees_of_freedom(work)
        if df > work.max_df:
            break
        unexplained = mean_square  # becomes RSS / T_i = y'y / T_i - beta'(c + alpha)
        for k in range(work.size):
            unexplained -= work.beta[k] * (work.packed_moments[k] + work.packed_alpha[k])
        score = work.months * log(max(unexplained, 1e-16 * mean_square)) + criterion[df]
        if score < best_score:
            best = point
            best_score = score
            _copy(work.eta_before, work.eta_before_best, work.n_groups)
        bad_points = bad_points + 1 if score > best_score + work.margin else 0
        if bad_points >= work.patience:
            break
    if best and not work.keeps_path:
        # Corrections stop just inside the tolerance, at a place that depends on the whole walk.
        # Newton steps from the point before mostly end far inside, and at one reproducible place.
        if not _newton_from(work, work.eta_before_best, largest * work.grid[best]):
            return -1
        _unpack(work, work.chosen)
    return best


@entry
def choose_penalty(fit: BlockFit) -> int:
    """Walk the path of the asset that `fit` has prepared. Returns 0 if it did not converge."""
    work = fit.path
    months = fit.sample.months
    asset = fit.sample.asset
    _set_weights(fit)
    work.months = months
    work.criterion = fit.criterion_of[months]
    work.mean_square = fit.gram[fit.n_columns, fit.n_columns]
    work.max_df = fit.max_df_share * months - fit.n_free
    best = walk(work)
    if best < 0:
        return 0
    fit.grid_index[asset] = best
    fit.delta[asset] = work.largest_delta * work.grid[best]
    return 1
