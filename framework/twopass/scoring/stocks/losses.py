"""Each month's losses over single stocks, and the scores that follow from them.

With e the return less the forecast, mean(e²) = mean(e)² + var(e): the total loss is the loss in
timing the market plus the loss in telling stocks apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from twopass.scoring.exhibit import Column

TIMING = "timing"
CROSS_SECTION = "cross-section"
TOTAL = "total"
LOADINGS = "loadings"
SCORE_OF = {
    TIMING: "r2_timing",
    CROSS_SECTION: "r2_cross_section",
    TOTAL: "r2_mean",
    LOADINGS: "r2_loadings",
}
QUESTIONS = {
    TIMING: "Timing the market",
    CROSS_SECTION: "Telling stocks apart",
    LOADINGS: "Loadings",
    TOTAL: "Timing and stocks together",
}
SCORE_COLUMNS = {
    "n": "count",
    "r2": "ratio",
    "r2_mean": "ratio",
    "r2_timing": "ratio",
    "r2_cross_section": "ratio",
    "r2_loadings": "ratio",
}
IN_PERCENT = "(R²,\N{NO-BREAK SPACE}%)"


@dataclass(frozen=True)
class Losses:
    """One strategy's monthly figures on one set of stocks. Each field is (month,).

    A month without stocks has `n` of 0, and NaN for the moments. Variances have the divisor n.
    """

    n: np.ndarray
    mean_error: np.ndarray
    error_variance: np.ndarray
    unexplained: np.ndarray
    mean_return: np.ndarray
    return_variance: np.ndarray
    historical_mean: np.ndarray

    @classmethod
    def of(cls, moments: Mapping[str, np.ndarray], historical_mean: np.ndarray) -> "Losses":
        """The losses from the moments of a `Grouping`, which may stand among other figures."""
        given = {**moments, "historical_mean": historical_mean}
        return cls(**{field.name: given[field.name] for field in fields(cls)})

    def during(self, months: np.ndarray) -> "Losses":
        return Losses(*(values[months] for values in vars(self).values()))

    def of_historical_mean(self) -> "Losses":
        """The benchmark's figures on the same stocks."""
        return replace(
            self,
            mean_error=self.mean_return - self.historical_mean,
            error_variance=self.return_variance,
            unexplained=np.full(len(self.n), np.nan),
        )

    def loss(self, kind: str) -> np.ndarray:
        """The (month,) losses of one kind, in squared decimal returns."""
        if kind == LOADINGS:
            return self.unexplained
        if kind == CROSS_SECTION:
            return self.error_variance
        if kind == TIMING:
            return self.mean_error**2
        return np.asarray(self.mean_error**2 + self.error_variance)

    def baseline(self, kind: str) -> np.ndarray:
        """The loss that gives an R² of zero: the historical mean's, or for loadings, zero's."""
        if kind == LOADINGS:
            return np.asarray(self.mean_return**2 + self.return_variance)
        return self.of_historical_mean().loss(kind)

    def scores(self) -> dict[str, Any]:
        """The `SCORE_COLUMNS`. A month counts by its stocks, but for timing each counts once."""
        scores = {
            "n": int(self.n.sum()),
            "r2": _r_squared(self.loss(TOTAL), self.baseline(LOADINGS), self.n),
        }
        for kind, name in SCORE_OF.items():
            weight = np.ones(len(self.n)) if kind == TIMING else self.n
            scores[name] = _r_squared(self.loss(kind), self.baseline(kind), weight)
        if np.isnan(
            self.unexplained[self.n > 0]
        ).any():  # it would cover other months than the rest
            scores[SCORE_OF[LOADINGS]] = np.nan
        return scores


def shown_scores(rows: pd.DataFrame) -> dict[str, Column]:
    """How to show the score of each question that some of the rows have a score for."""
    return {
        SCORE_OF[loss]: Column(f"{question} {IN_PERCENT}", ".2%", SCORE_OF[loss])
        for loss, question in QUESTIONS.items()
        if rows[SCORE_OF[loss]].notna().any()
    }


def _r_squared(loss: np.ndarray, baseline: np.ndarray, weight: np.ndarray) -> float:
    known = ~np.isnan(loss + baseline)
    total = weight[known] @ baseline[known]
    return float(1 - weight[known] @ loss[known] / total) if total > 0 else np.nan
