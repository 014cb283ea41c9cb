"""The overlap group lasso on a Gram matrix: the buffers and settings around the kernels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twopass.two_pass.compiler.memory import aligned_zeros, padded, staggered
from twopass.two_pass.kernels import entries
from twopass.two_pass.kernels.workspaces import LassoPath
from twopass.two_pass.model.criteria import Criterion, aic
from twopass.two_pass.model.groups import Groups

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
    """Return the least-squares start, of minimum norm where the columns outnumber the months."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * values[-1]
    return np.asarray(vectors[:, kept] @ (moments @ vectors[:, kept] / values[kept]))


class PathSolver:
    """A solver for many problems that share their groups, in memory that is allocated once.

    A caller gives it a problem with `load`, and the settings with `set_rules`, and calls `walk`.
    """

    def __init__(self, n_columns: int, groups: Groups) -> None:
        members = np.array([j for group in groups for j in group], dtype=np.int64)
        # A group's head is all but its last column. Neighbours with one head share its sums.
        heads = [list(group)[:-1] for group in groups]
        width = padded(n_columns + 1)  # the caller may put y in a last column
        self.work = work = LassoPath(
            n_columns=n_columns,
            n_groups=len(groups),
            gram=aligned_zeros(width, width),
            starts=np.cumsum([0, *map(len, groups)], dtype=np.int64),
            members=members,
            shares_head=np.array(
                [g > 0 and heads[g] == heads[g - 1] for g in range(len(heads))], dtype=np.int64
            ),
            places=np.zeros_like(members),
            weights=np.ones(len(groups)),
        )
        work.allocate_rest(staggered(max(width, len(groups))))

    def set_rules(self, penalty: Penalty, grid: np.ndarray) -> None:
        """Take what all problems share. `grid` has the penalties, falling from 1."""
        work = self.work
        work.grid = np.array(grid, dtype=float)
        work.n_points = len(grid)
        work.count_duplicates = penalty.count_duplicates
        work.patience = min(penalty.patience or len(grid), len(grid))
        work.margin = penalty.margin
        work.tolerance = penalty.tolerance
        work.max_steps = penalty.max_steps

    def walk(self, criterion: np.ndarray, mean_square: float, months: int, max_df: float) -> int:
        """Walk down the grid until a rule stops it, and return the chosen point.

        That is -1 if some point did not converge. The coefficients land in `work.chosen`.
        `criterion` and `max_df` count the penalised degrees of freedom alone.
        """
        work = self.work
        work.criteria = criterion[None]
        work.criterion = 0  # the row of `criteria` to use
        work.mean_square = mean_square
        work.months = months
        work.max_df = max_df
        return entries.walk(work)

    def load(self, gram: np.ndarray, moments: np.ndarray, weights: np.ndarray) -> None:
        """Take one problem: Q = X'X/T, c = X'y/T, and the groups' weights."""
        work = self.work
        n = self.work.n_columns
        work.gram[:n, :n] = gram
        work.moments[:n] = moments
        work.weights[:] = weights

    def whole_path(
        self, grid: np.ndarray, tolerance: float = Penalty.tolerance
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalties and the coefficients at every point; NaN from a failure on."""
        work = self.work
        self.set_rules(Penalty(patience=None, margin=np.inf, tolerance=tolerance), grid)
        work.path = np.zeros((len(grid), work.n_columns))
        work.keeps_path = True
        # With a flat criterion and no limit, no rule stops the walk early.
        flat = np.zeros(work.n_columns + 1)
        if self.walk(flat, mean_square=1.0, months=1, max_df=np.inf) < 0:
            work.path[work.n_solved :] = np.nan
        work.keeps_path = False
        return work.largest_delta * grid, work.path
