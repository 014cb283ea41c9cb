"""The overlap group lasso on a Gram matrix: the buffers and settings around the kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from twopass.model.criteria import Criterion, aic
from twopass.model.groups import Groups

Start = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Penalty:
    """The settings of a penalised fit. `PenalisedTwoPass` documents each."""

    scale_columns: bool = True
    start: Start | None = None  # None is ridge
    ridge: float = 1.0
    gamma: float = 1.0
    size_exponent: float = 1.0
    n_deltas: int = 100
    delta_ratio: float = 1e-4
    criterion: Criterion = aic
    count_duplicates: bool = False
    max_df_share: float | None = 0.5
    patience: int | None = 5
    margin: float = 20.0
    tolerance: float = 1e-7
    max_steps: int = 200


def ols_start(gram: np.ndarray, moments: np.ndarray, memberships: np.ndarray) -> np.ndarray:
    """Least squares; of minimum norm where the columns outnumber the months."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * values[-1]
    return np.asarray(vectors[:, kept] @ (moments @ vectors[:, kept] / values[kept]))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    offset = -raw.ctypes.data % 64 // 8
    return raw[offset : offset + size].reshape(shape)


def padded(size: int) -> int:
    """As in the kernels, whose module would load numba."""
    return (size + 7) & ~7


class PathSolver:
    """Solves many problems that share their groups, in buffers that are allocated once.

    A caller fills `gram` (its upper triangle), `moments` and `weights`, then calls `walk`.
    """

    def __init__(self, n_columns: int, groups: Groups) -> None:
        from twopass.model.kernels import newton, path

        self._walk = path.walk
        self.n_columns = n_columns
        self.starts = np.cumsum([0, *map(len, groups)]).astype(np.uint32)
        self.members = np.array([j for group in groups for j in group], dtype=np.uint32)
        width = padded(n_columns + 1)  # the caller may put y in a last column
        self.gram = aligned_zeros(width, width)
        self.moments = aligned_zeros(width)
        self.weights = np.ones(len(groups))
        self.beta = np.zeros(n_columns)
        side = padded(max(width, len(groups))) | 8  # an odd number of cache lines spreads the rows
        self.buffers = (
            aligned_zeros(newton.N_MATRICES, side, side),
            aligned_zeros(newton.N_VECTORS, side),
            np.zeros((newton.N_INDEX_VECTORS, side), dtype=np.int64),
        )
        self._data = (self.gram, self.moments, n_columns, self.starts, self.members, self.weights)
        self._no_path = np.zeros((0, n_columns))

    def walk(
        self,
        grid: np.ndarray,
        criterion: tuple[np.ndarray, float, int, bool],
        stopping: tuple[float, int, float],
        accuracy: tuple[float, int],
        path: np.ndarray | None = None,
    ) -> Any:
        """See `kernels.path.walk`. The chosen coefficients land in `beta`."""
        rows = self._no_path if path is None else path
        return self._walk(
            self._data, self.buffers, grid, criterion, stopping, accuracy, self.beta, rows
        )

    def load(self, gram: np.ndarray, moments: np.ndarray, weights: np.ndarray) -> None:
        n = self.n_columns
        self.gram[:n, :n], self.moments[:n], self.weights[:] = gram, moments, weights

    def whole_path(
        self, grid: np.ndarray, tolerance: float = Penalty.tolerance
    ) -> tuple[np.ndarray, np.ndarray]:
        """The penalties and the coefficients at every point of `grid`; NaN from a failure on."""
        n = self.n_columns
        path = np.zeros((len(grid), n))
        criterion = (np.zeros(n + 1), 1.0, 1, False)
        stopping = (np.inf, len(grid), np.inf)
        best, solved, largest = self.walk(
            grid, criterion, stopping, (tolerance, Penalty.max_steps), path
        )
        if best < 0:
            path[solved:] = np.nan
        return largest * grid, path
