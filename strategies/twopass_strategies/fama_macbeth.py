"""Expected returns from characteristics, as in Fama and MacBeth (1973)."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from twopass import (
    Arrays,
    Block,
    FitError,
    FitTable,
    Month,
    PooledStrategy,
    SharedSums,
    Spans,
    Window,
)
from twopass_strategies import moments

_WELL_CONDITIONED = 1e-6  # normal equations then lose fewer than half of the digits


class FamaMacBeth(PooledStrategy):
    """The mean over the months of cross-sectional regressions on the characteristics.

    Examples:
        >>> fit = twopass.fit(panel, FamaMacBeth())
    """

    name: ClassVar[str] = "fama-macbeth"
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "slopes": ("characteristic",),
        "thin": ("month",),
        "collinear": ("month",),
    }

    def shared_sums(self) -> SharedSums:
        return SharedSums(sums=_regress_month, finish=_mean_slopes)

    def fit(self, block: Block) -> Arrays:
        return self.shared_sums().fit(block)

    def forecast(self, month: Month, fitted: Arrays) -> np.ndarray:
        return np.asarray(fitted["intercept"] + month.characteristics @ fitted["slopes"])

    def offered_tables(self) -> Sequence[FitTable]:
        return (moments.NOTES,)


def _regress_month(month: Block) -> Arrays:
    """One month's intercept and slopes; NaN unless its assets identify them all."""
    rows = month.rows
    x = np.column_stack([np.ones(len(rows)), rows.characteristics])
    coefficients = np.full(x.shape[1], np.nan)
    if len(x) > x.shape[1]:
        gram = x.T @ x
        sizes = np.linalg.eigvalsh(gram)
        if sizes[0] > _WELL_CONDITIONED * sizes[-1]:
            coefficients = np.linalg.solve(gram, rows.returns @ x)
        else:
            solution, _, rank, _ = np.linalg.lstsq(x, rows.returns, rcond=1e-10)
            if rank == x.shape[1]:
                coefficients = solution
    return {"coefficients": coefficients, "is_thin": np.asarray(len(x) <= x.shape[1])}


def _mean_slopes(window: Window, spans: Spans) -> Arrays:
    stacked = spans.stacked()
    monthly = stacked["coefficients"]
    if not (usable := ~np.isnan(monthly[:, 0])).any():
        raise FitError(
            f"In no month do the observed assets identify all {monthly.shape[1] - 1} slopes. That "
            "takes more assets than characteristics, of which none may be constant or repeated."
        )
    mean = monthly[usable].mean(axis=0)
    return {
        "intercept": mean[0],
        "slopes": mean[1:],
        "n_months": np.asarray(usable.sum()),
        "thin": np.isin(window.time, spans.time[stacked["is_thin"]]),
        "collinear": np.isin(window.time, spans.time[~usable & ~stacked["is_thin"]]),
    }
