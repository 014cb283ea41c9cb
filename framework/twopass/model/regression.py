"""One asset's time-series regression, penalised or not, with some columns left free."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from twopass.errors import StrategyError
from twopass.model.groups import Groups
from twopass.model.solver import PathSolver, Penalty, aligned_zeros, padded
from twopass.model.status import Status

_SINGULAR = 1e-14  # ratio of a Gram matrix's extreme eigenvalues at which rounding takes over


@dataclass(frozen=True)
class Design:
    """Columns that are the same for all assets, up to a factor of one characteristic."""

    free: np.ndarray  # (T, n_free)
    common: np.ndarray  # (T, n): the other columns, without their characteristics
    scaler_of: np.ndarray  # (n,): each one's characteristic, counted from 1; 0 for none


@dataclass(frozen=True)
class Outcome:
    status: Status
    grid_index: int = -1
    delta: float = np.nan


class Regression:
    """Fits asset after asset on one design. Each `fit` overwrites `free` and `penalised`.

    Without a penalty the fit is OLS, and `groups` is not used.
    """

    def __init__(
        self, design: Design, n_characteristics: int, groups: Groups, penalty: Penalty | None
    ) -> None:
        from twopass.model.kernels import prepare

        self._kernels = prepare
        self._penalty = penalty
        length, n_free = design.free.shape
        self._n = n = design.scaler_of.size
        self._design = tuple(
            np.array(part, order="C") for part in (design.free, design.common, design.scaler_of)
        )
        self._solver = solver = PathSolver(n, groups)
        self._memberships = np.bincount(solver.members, minlength=n)
        self._groups = (solver.starts, solver.members, 1 / np.maximum(self._memberships, 1))
        if penalty is not None:
            self._design[1][:, self._memberships == 0] = 0.0
            self._grid = np.geomspace(1.0, penalty.delta_ratio, penalty.n_deltas)
            self._df = n_free + np.arange(solver.members.size + 1)
        width = solver.gram.shape[1]
        self._x = aligned_zeros(padded(length), width)
        self._asset = (
            np.zeros(length, dtype=np.int64),
            np.zeros(length),
            np.zeros((length, n_characteristics + 1)),
        )
        self._triangle = np.zeros((n_free, n_free))
        self._overlap = aligned_zeros(padded(n_free), width)
        basis = aligned_zeros(n_free, padded(length))
        by_month = aligned_zeros(length, padded(n_free))
        self._free_part = (basis, by_month, self._triangle, self._overlap)
        self._scales = aligned_zeros(width)
        self._criteria: dict[int, np.ndarray] = {}
        self.months = 0
        self.free = np.zeros(n_free)
        self.penalised = np.zeros(n)

    @property
    def usable(self) -> np.ndarray:
        """Which penalised columns the free ones do not explain, for the last asset."""
        return self._scales[: self._n] > 0

    def fit(self, returns: np.ndarray, characteristics: np.ndarray, asset: int) -> Outcome:
        """Fit one column of `returns`, (T, n), on the months in which it is not NaN."""
        kernels, solver, penalty, n = self._kernels, self._solver, self._penalty, self._n
        self.months = months = kernels.gather_asset(returns, characteristics, asset, *self._asset)
        if months <= self.free.size:
            return Outcome(Status.UNDERDETERMINED)
        if not kernels.project_out_free(
            self._design, self._asset, months, self._x, self._free_part
        ):
            return Outcome(Status.SINGULAR)
        blas.dsyrk(1.0, self._x[:months].T, c=solver.gram.T, lower=1, overwrite_c=1)
        unit = penalty is None or penalty.scale_columns
        kernels.scale_gram(
            solver.gram, self._overlap, n, months, unit, self._scales, solver.moments
        )
        if self._scales[n] == 0:
            solver.beta[:] = 0.0
            outcome = Outcome(Status.EXACT_FIT)
        else:
            outcome = self._least_squares() if penalty is None else self._penalised(penalty)
        kernels.unscale(
            solver.beta, self._scales, self._triangle, self._overlap, self.penalised, self.free
        )
        return outcome

    def condition_number(self, *, unit_length: bool) -> float:
        """Of the last asset's selected columns; infinite if they are singular."""
        selected = self.penalised.nonzero()[0]
        size = self.free.size + selected.size
        products = np.empty((size, size))
        self._kernels.selected_products(
            self._solver.gram, self._scales, self._triangle, self._overlap, self.months,
            selected, unit_length, products,
        )  # fmt: skip
        values = lapack.dsyev(products.T, compute_v=0, overwrite_a=1)[0]
        return (
            float(np.sqrt(values[-1] / values[0])) if values[0] > _SINGULAR * values[-1] else np.inf
        )

    def _usable_problem(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        usable = np.flatnonzero(self.usable)
        upper = np.triu(self._solver.gram[np.ix_(usable, usable)])
        return usable, upper + np.triu(upper, 1).T, self._solver.moments[usable]

    def _least_squares(self) -> Outcome:
        self._solver.beta[:] = 0.0
        if not self.usable.any():
            return Outcome(Status.KEPT)
        usable, gram, moments = self._usable_problem()
        if self.months <= self.free.size + usable.size:
            return Outcome(Status.UNDERDETERMINED)
        _, solution, failed = lapack.dposv(gram, moments)
        if failed:
            return Outcome(Status.SINGULAR)
        self._solver.beta[usable] = solution
        return Outcome(Status.KEPT)

    def _penalised(self, penalty: Penalty) -> Outcome:
        solver, months, n = self._solver, self.months, self._n
        start = solver.buffers[1][0]
        if penalty.gamma > 0 and not self._find_start(penalty, start):
            return Outcome(Status.SINGULAR)
        self._kernels.group_weights(
            self._groups, self._scales, start, penalty.gamma, penalty.size_exponent, solver.weights
        )
        max_df = np.inf if penalty.max_df_share is None else penalty.max_df_share * months
        best, _, largest = solver.walk(
            self._grid,
            (self._criterion(penalty), float(solver.gram[n, n]), months, penalty.count_duplicates),
            (max_df - self.free.size, penalty.patience or penalty.n_deltas, penalty.margin),
            (penalty.tolerance, penalty.max_steps),
        )
        if best < 0:
            return Outcome(Status.NOT_CONVERGED)
        return Outcome(Status.KEPT, best, largest * self._grid[best])

    def _find_start(self, penalty: Penalty, start: np.ndarray) -> bool:
        solver = self._solver
        if penalty.start is None:
            return bool(
                self._kernels.ridge_start(
                    solver.gram, solver.moments, self._groups[2], penalty.ridge, solver.buffers
                )
            )
        usable, gram, moments = self._usable_problem()
        if usable.size:
            values = np.asarray(penalty.start(gram, moments, self._memberships[usable]), float)
            if values.shape != usable.shape or not np.isfinite(values).all():
                raise StrategyError(
                    f"start must return {usable.size} finite numbers, one for each column; "
                    f"it returned the shape {values.shape}."
                )
            start[usable] = values
        return True

    def _criterion(self, penalty: Penalty) -> np.ndarray:
        if self.months not in self._criteria:
            values = np.array(penalty.criterion(self._df.copy(), self.months), dtype=float)
            if values.shape != self._df.shape or np.isnan(values).any():
                raise StrategyError(
                    "criterion must return one number, not NaN, for each count of degrees of "
                    f"freedom: the shape {self._df.shape}, not {values.shape}."
                )
            self._criteria[self.months] = values
        return self._criteria[self.months]
