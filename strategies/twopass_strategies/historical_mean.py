"""The benchmark."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from twopass import (
    Arrays,
    Block,
    FitError,
    Month,
    PerAssetStrategy,
    Round,
    SharedSums,
    Spans,
    Window,
)


class HistoricalMean(PerAssetStrategy):
    """Every asset gets the training mean of the monthly mean return of all observed assets.

    Examples:
        >>> fit = twopass.fit(panel, HistoricalMean())
    """

    name: ClassVar[str] = "historical-mean"
    min_months: int = Field(default=0, ge=0)

    def fit(self, block: Block, shared: Arrays) -> Arrays:
        return {}

    def rounds(self) -> Sequence[Round]:
        return [Round(sums=_monthly_sums, finish=_mean_of_months)]

    def shared_sums(self) -> SharedSums:
        return SharedSums(sums=_month_mean, finish=_mean_of_spans)

    def forecast(self, month: Month, fitted: Arrays, shared: Arrays) -> np.ndarray:
        return np.full(len(month.assets), shared["mean"])


def _monthly_sums(block: Block, fitted: Arrays, shared: Arrays) -> Arrays:
    return {"total": np.nansum(block.returns, axis=1), "count": block.observed.sum(axis=1)}


def _mean_of_months(totals: Arrays, shared: Arrays) -> Arrays:
    months = totals["count"] > 0
    if not months.any():
        raise FitError("No asset is observed.")
    return {"mean": np.asarray(np.mean(totals["total"][months] / totals["count"][months]))}


def _month_mean(month: Block) -> Arrays:
    return {"mean": month.rows.returns.mean()}


def _mean_of_spans(window: Window, spans: Spans) -> Arrays:
    return {"mean": spans.stacked()["mean"].mean()}
