"""The strategy's class. docs/additive.md has the formulas."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from twopass import Arrays, Block, FitSize, FitTable, Month, PooledStrategy, SharedSums
from twopass_strategies.additive import fitting, tables
from twopass_strategies.additive.pairs import all_pairs_if_few
from twopass_strategies.additive.ranks import RankScale
from twopass_strategies.additive.terms import term_values

_MATRICES_HELD = 14  # the folds' sums, those in use, and the solver's own
_COLUMNS_OF_SCREENED_PAIRS = 1000  # about 60 pairs, since the folds choose different ones


class Additive(PooledStrategy):
    """A smooth curve for each characteristic, and a surface for some pairs of them.

    It is a ridge regression of returns, less their month's mean, on the characteristics' ranks. The
    penalty is chosen on held-out years of the window, so there is nothing to tune.

    Examples:
        >>> curves = twopass.fit(panel, Additive()).tables["curves"]
    """

    name: ClassVar[str] = "additive"
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "knots": ("knot",),
        "curves": ("characteristic", "knot"),
        "curves_se": ("characteristic", "knot"),
        "pairs": ("pair", "side"),
        "surfaces": ("pair", "first_knot", "second_knot"),
        "shares": ("curve_or_pair",),
        "varies": ("characteristic",),
        "is_ranked": ("characteristic",),
        "scale_values": ("characteristic", "scale_point"),
        "scale_ranks": ("characteristic", "scale_point"),
    }

    def shared_sums(self) -> SharedSums:
        return SharedSums(sums=fitting.year_sums, finish=fitting.fit_window, grain="year")

    def fit(self, block: Block) -> Arrays:
        return self.shared_sums().fit(block)

    def forecast(self, month: Month, fitted: Arrays) -> np.ndarray:
        return np.asarray(fitted["level"] + _terms(month, fitted).sum(axis=0))

    def forecast_terms(self, month: Month, fitted: Arrays) -> Arrays:
        names = tables.term_names(month.characteristic_names, fitted["pairs"])
        level = {tables.LEVEL: np.full(len(month.assets), fitted["level"])}
        return level | dict(zip(names, _terms(month, fitted), strict=True))

    def offered_tables(self) -> Sequence[FitTable]:
        return tables.TABLES

    def working_memory(self, size: FitSize) -> int:
        n_characteristics = len(size.model.characteristics)
        n_columns = fitting.first_design(n_characteristics).n_columns
        if all_pairs_if_few(n_characteristics) is None:
            n_columns += _COLUMNS_OF_SCREENED_PAIRS
        return 8 * _MATRICES_HELD * n_columns**2

    def relative_effort(self) -> float:
        return 0.5


def _terms(month: Month, fitted: Arrays) -> np.ndarray:
    scale = RankScale(fitted["is_ranked"], fitted["scale_values"], fitted["scale_ranks"])
    return term_values(fitted, scale(month.characteristics))
