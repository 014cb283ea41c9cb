"""The walk down the grid of penalties, and the choice of one point on it."""

import numpy as np

from twopass.model.kernels import newton
from twopass.model.kernels.jit import kernel

Array = np.ndarray


@kernel
def walk(
    data: tuple[Array, Array, int, Array, Array, Array],
    buffers: tuple[Array, Array, Array],
    grid: Array,
    criterion: tuple[Array, float, int, bool],
    stopping: tuple[float, int, float],
    accuracy: tuple[float, int],
    best_beta: Array,
    path: Array,
) -> tuple[int, int, float]:
    """Solve at `grid` times the largest useful penalty, until a stopping rule holds.

    Args:
        data: The fields of `newton.Problem`.
        buffers: Matrices, vectors and indices to work in.
        grid: Falling, from 1.
        criterion: The penalty for each count of penalised degrees of freedom; the mean square
            of y; the number of months; and whether a column counts once for each active group.
        stopping: The largest such count; how many bad points in a row end the walk; and how far
            above the best a bad point lies.
        accuracy: The relative tolerance, and the most Newton steps at a point.
        best_beta: Gets the chosen coefficients.
        path: Gets the coefficients of each point, unless it has no rows.

    Returns:
        The chosen point (-1 if some point did not converge), the number of points solved, and
        the largest penalty.
    """
    problem = newton.Problem(data[0], data[1], data[2], data[3], data[4], data[5])
    work = newton.new_work(problem, buffers[0], buffers[1], buffers[2])
    penalties, mean_square, months, count_duplicates = criterion
    max_df, patience, margin = stopping
    largest = 0.0
    for group in range(problem.weights.size):
        largest = max(largest, work.norms[group] / problem.weights[group])
    for j in range(best_beta.size):
        best_beta[j] = 0.0
    best, best_score, bad_points = 0, months * np.log(mean_square) + penalties[0], 0
    if largest == 0.0:
        return 0, 1, 0.0
    for point in range(1, grid.size):
        if not newton.minimise(problem, work, largest * grid[point], accuracy[0], accuracy[1]):
            return -1, point, largest
        size = work.counts[newton.FACTORED]
        df, unexplained = 0, mean_square
        for k in range(size):
            df += work.beta[k] != 0.0
            unexplained -= work.beta[k] * (work.packed_moments[k] + work.alpha[work.columns[k]])
            if path.shape[0]:
                path[point, work.columns[k]] = work.beta[k]
        if count_duplicates:
            df = 0
            for k in range(work.counts[newton.GROUPS]):
                group = work.groups[k]
                for member in range(problem.starts[group], problem.starts[group + 1]):
                    df += work.eta[group] > 0.0 and work.alpha[problem.members[member]] != 0.0
        if df > max_df:
            return best, point + 1, largest
        score = months * np.log(max(unexplained, 1e-16 * mean_square)) + penalties[df]
        if score < best_score:
            best, best_score = point, score
            for k in range(size):
                best_beta[work.columns[k]] = work.beta[k]
        bad_points = bad_points + 1 if score > best_score + margin else 0
        if bad_points >= patience:
            return best, point + 1, largest
    return best, grid.size, largest
