"""A block's time-series regressions, penalised or not, with some columns left free."""

from dataclasses import dataclass

import numpy as np

from twopass.errors import StrategyError
from twopass.two_pass.compiler.memory import aligned_zeros, padded, staggered
from twopass.two_pass.kernels import entries, workspaces
from twopass.two_pass.kernels.workspaces import AssetSample, BlockFit
from twopass.two_pass.model import monomial_plan
from twopass.two_pass.model.criteria import Criterion
from twopass.two_pass.model.groups import Groups
from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.solver import PathSolver, Penalty

_GRAM_ENTRIES_A_CALL = 2**20


@dataclass(frozen=True)
class Design:
    """Columns that are the same for all assets, up to a factor of one characteristic."""

    free: np.ndarray  # (T, n_free)
    common: np.ndarray  # (T, n): the other columns, without their characteristics
    scaler_of: np.ndarray  # (n,): each one's characteristic, counted from 1; 0 for none


@dataclass(frozen=True)
class RegressionResults:
    """The regressions of n assets. Those that failed have zeros, and no condition number."""

    status: np.ndarray  # (n,)
    free: np.ndarray  # (n, free column): the coefficients
    penalised: np.ndarray  # (n, penalised column)
    usable: np.ndarray  # likewise: which columns the free ones do not explain
    grid_index: np.ndarray  # (n,): the chosen point, or -1
    delta: np.ndarray  # (n,): its penalty
    condition_number: np.ndarray  # (n,): of the selected columns; infinite if they are singular


def sample_of(returns: np.ndarray, characteristics: np.ndarray) -> AssetSample:
    """Lay out returns, (T, n), and characteristics, (T, n, q), as the kernels read them."""
    length, n_assets, count = characteristics.shape
    if count and returns.shape != (length, n_assets):
        raise ValueError(f"Returns of {returns.shape} do not fit {characteristics.shape}.")
    flat = np.ascontiguousarray(characteristics, dtype=float).reshape(length, n_assets * count)
    sample = AssetSample(
        length=len(returns),
        n_characteristics=count,
        returns=np.ascontiguousarray(returns, dtype=float),
        characteristics=flat,
        scalers=aligned_zeros(len(returns), padded(count + 2) + 8),
    )
    sample.allocate_rest(padded(len(returns)))
    return sample


class Regression:
    """The regressions of each column of `returns`, (T, n), on one design, where it is not NaN.

    Without a penalty the fit is OLS, and `groups` is not used. This class lays out the memory, and
    `kernels.block` does the arithmetic.
    """

    def __init__(
        self,
        design: Design,
        returns: np.ndarray,
        characteristics: np.ndarray,
        groups: Groups,
        penalty: Penalty | None,
    ) -> None:
        (length, n_free) = design.free.shape
        n = design.scaler_of.size
        n_assets = returns.shape[1]
        if len(returns) != length or design.scaler_of.max(initial=0) > characteristics.shape[2]:
            raise ValueError("The block's months or characteristics are not those of the design.")
        self._penalty = penalty
        width = padded(n + 1)
        self._work = work = BlockFit(
            sample=sample_of(returns, characteristics),
            n_assets=n_assets,
            n_free=n_free,
            n_columns=n,
            free_columns=np.array(design.free, dtype=float, order="C"),
            common=np.array(design.common, dtype=float, order="C"),
            scaler_of=design.scaler_of.astype(np.int64),
            basis=aligned_zeros(n_free, padded(length)),
            basis_by_month=aligned_zeros(length, padded(n_free)),
            triangle=np.zeros((n_free, n_free)),
            overlap=aligned_zeros(padded(n_free), width),
            x=aligned_zeros(padded(length), width),
            unit_scale=penalty is None or penalty.scale_columns,
            start_from=workspaces.RIDGE_START,
            status=np.zeros(n_assets, dtype=np.int64),
            grid_index=np.full(n_assets, -1, dtype=np.int64),
            delta=np.full(n_assets, np.nan),
            free=np.zeros((n_assets, n_free)),
            penalised=np.zeros((n_assets, n)),
            usable=np.ones((n_assets, n)),
            condition_number=np.full(n_assets, np.nan),
        )
        if penalty is None:
            work.gram = aligned_zeros(width, width)
            work.beta = work.start = aligned_zeros(width)
        else:
            self._share_with_solver(groups, penalty)
        work.allocate_rest(staggered(n + 1 + n_free))

    def use_structure(self, regressors: Regressors, series: np.ndarray) -> None:
        """Declare that the design is that of `regressors`, which allows quicker cross products.

        `series`, (T, P + K), holds the terms and then the factors.
        """
        if self._penalty is not None and monomial_plan.suits(regressors):
            work = self._work
            self._monomials = monomial_plan.monomials_workspace(
                regressors, series, self._memberships > 0, work
            )
            entries.fill_table(self._monomials)
            work.monomials = self._monomials.address
            work.monomial_products = entries.monomial_products.address()

    def fit(self, *, unit_length: bool = True) -> RegressionResults:
        """Fit all assets. `unit_length` scales the columns for their condition number."""
        work = self._work
        work.unit_length = unit_length
        # A kernel cannot be interrupted, so each call takes only a few assets.
        at_once = max(_GRAM_ENTRIES_A_CALL // work.gram.size, 1)
        while work.sample.asset < work.n_assets:
            work.stop = min(work.sample.asset + at_once, work.n_assets)
            if not entries.fit_assets(work):
                self._give_start()
        return RegressionResults(
            status=work.status,
            free=work.free,
            penalised=work.penalised,
            usable=work.usable > 0,
            grid_index=work.grid_index,
            delta=work.delta,
            condition_number=work.condition_number,
        )

    def _share_with_solver(self, groups: Groups, penalty: Penalty) -> None:
        """Set up the lasso's solver, so that it works on the Gram matrix that the block forms."""
        work = self._work
        solver = PathSolver(self._work.n_columns, groups)
        solver.set_rules(penalty, np.geomspace(1.0, penalty.delta_ratio, penalty.n_deltas))
        work.path = path = solver.work
        work.gram = path.gram
        work.moments = path.moments
        work.beta = path.chosen
        work.choose_penalty = entries.choose_penalty.address()
        work.own_address = work.address
        if not penalty.gamma > 0:
            work.start_from = workspaces.NO_START
        elif penalty.start is not None:
            work.start_from = workspaces.GIVEN_START
        work.ridge = penalty.ridge
        work.gamma = penalty.gamma
        work.size_exponent = penalty.size_exponent
        work.max_df_share = np.inf if penalty.max_df_share is None else penalty.max_df_share
        self._memberships = np.bincount(path.members, minlength=work.n_columns)
        work.shares = 1 / np.maximum(self._memberships, 1)
        work.common[:, self._memberships == 0] = 0.0
        months = np.unique((~np.isnan(work.sample.returns)).sum(axis=0))
        months = months[months > work.n_free]
        df = work.n_free + np.arange(path.members.size + 1)
        path.criteria = _criteria(penalty.criterion, df, months)
        work.criterion_of = months.searchsorted(np.arange(work.sample.length + 1)).astype(np.int64)

    def _give_start(self) -> None:
        """Call the penalty's function for the start of the asset that the kernel stopped at."""
        work = self._work
        usable = np.flatnonzero(work.scales[: work.n_columns])
        if usable.size and self._penalty and self._penalty.start:
            upper = np.triu(work.gram[np.ix_(usable, usable)])
            gram = upper + np.triu(upper, 1).T
            start = self._penalty.start(gram, work.moments[usable], self._memberships[usable])
            values = np.asarray(start, float)
            if values.shape != usable.shape or not np.isfinite(values).all():
                raise StrategyError(
                    f"start must return {usable.size} finite numbers, one for each column; "
                    f"it returned the shape {values.shape}."
                )
            work.start[usable] = values
        work.has_start = True


def _criteria(criterion: Criterion, df: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Tabulate the criterion's penalty for each length of a history and each of `df`."""
    rows = [np.array(criterion(df.copy(), months), dtype=float) for months in lengths.tolist()]
    wrong = [row.shape for row in rows if row.shape != df.shape]
    if wrong or np.isnan(table := np.array(rows).reshape(-1, df.size)).any():
        raise StrategyError(
            "criterion must return one number, not NaN, for each count of degrees of "
            f"freedom: the shape {df.shape}, not {wrong[0] if wrong else 'one that holds NaN'}."
        )
    return table
