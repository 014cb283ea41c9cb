"""The groups' weights, the walk down the grid of penalties, and the choice of one point on it."""

from math import inf, log, sqrt

from twopass.two_pass.kernels.jit import entry, kernel
from twopass.two_pass.kernels.memory import Vector
from twopass.two_pass.kernels.newton import minimise
from twopass.two_pass.kernels.simd import load, store
from twopass.two_pass.kernels.tracking import track
from twopass.two_pass.kernels.working_set import admit, clear_working_set, measure_all
from twopass.two_pass.kernels.workspaces import Fit, Path


@kernel
def _set_weights(fit: Fit) -> None:
    work = fit.path
    for group in range(work.n_groups):
        size, square = 0.0, 0.0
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
def _unpack(work: Path, coefficients: Vector) -> None:
    for k in range(work.size):
        coefficients[work.columns[k]] = work.beta[k]


@kernel
def _newton_from(work: Path, eta: Vector, delta: float) -> bool:
    """Solve at `delta` by Newton steps from `eta`, on a working set that is built anew."""
    clear_working_set(work)
    for group in range(work.n_groups):
        if eta[group] > 0.0:
            admit(work, group)
            work.eta[group] = eta[group]
    return minimise(work, delta)


@kernel
def _degrees_of_freedom(work: Path) -> int:
    df = 0
    if work.count_duplicates:
        for k in range(work.n_working):
            group = work.working[k]
            for member in range(work.starts[group], work.starts[group + 1]):
                df += work.eta[group] > 0.0 and work.alpha[work.members[member]] != 0.0
    else:
        for k in range(work.size):
            df += work.beta[k] != 0.0
    return df


@entry
def walk(work: Path) -> int:
    """Solve at `grid` times the largest useful penalty, until a stopping rule holds.

    Returns the chosen point, or -1 if some point did not converge.
    """
    clear_working_set(work)
    measure_all(work)
    largest, mean_square, criterion = 0.0, work.mean_square, work.criteria[work.criterion]
    for group in range(work.n_groups):
        largest = max(largest, work.norms[group] / work.weights[group])
    for j in range(work.n_columns):
        work.chosen[j] = 0.0
    work.largest, work.n_solved = largest, 1
    best, best_score, bad_points = 0, work.months * log(mean_square) + criterion[0], 0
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
        unexplained = mean_square
        for k in range(work.size):
            unexplained -= work.beta[k] * (work.packed_moments[k] + work.packed_alpha[k])
        score = work.months * log(max(unexplained, 1e-16 * mean_square)) + criterion[df]
        if score < best_score:
            best, best_score = point, score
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
def choose_penalty(fit: Fit) -> int:
    """Walk the path of the asset that `fit` has prepared. Returns 0 if it did not converge."""
    work, months, asset = fit.path, fit.sample.months, fit.sample.asset
    _set_weights(fit)
    work.months, work.criterion = months, fit.criterion_of[months]
    work.mean_square = fit.gram[fit.n_columns, fit.n_columns]
    work.max_df = fit.max_df_share * months - fit.n_free
    best = walk(work)
    if best < 0:
        return 0
    fit.grid_index[asset], fit.delta[asset] = best, work.largest * work.grid[best]
    return 1
