"""Cross products of regressors and returns, each less its month's mean."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from twopass import Block
from twopass_strategies.additive.design import Design
from twopass_strategies.additive.ranks import RankScale

N_FOLDS = 5
_MOST_VALUES_IN_DOUBLE = 50_000  # ranks in a month; single precision is twice as fast beyond


@dataclass(frozen=True, eq=False)
class Products:
    """The sums of T months, for p columns.

    Attributes:
        gram: (p, p), X'X.
        with_returns: (T, p), each month's X'R.
        counts: (T,), each month's number of assets, which may be 0.
        column_sums: (p,), of the columns before they were demeaned.
    """

    gram: np.ndarray
    with_returns: np.ndarray
    counts: np.ndarray
    column_sums: np.ndarray

    def __add__(self, other: "Products") -> "Products":
        return Products(
            gram=self.gram + other.gram,
            with_returns=np.vstack([self.with_returns, other.with_returns]),
            counts=np.concatenate([self.counts, other.counts]),
            column_sums=self.column_sums + other.column_sums,
        )

    def select(self, columns: np.ndarray) -> "Products":
        """The sums of some of the columns."""
        return Products(
            gram=self.gram[np.ix_(columns, columns)],
            with_returns=self.with_returns[:, columns],
            counts=self.counts,
            column_sums=self.column_sums[columns],
        )


def months_of(year: Block, scale: RankScale) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each month with assets: its position, their ranks (q, n), and their demeaned returns.

    A large month is in single precision. Its sums are still added to the others in double.
    """
    rows = year.rows
    for month in np.flatnonzero(np.diff(rows.starts)):
        part = slice(rows.starts[month], rows.starts[month + 1])
        returns = rows.returns[part]
        ranks = scale(rows.characteristics[part])
        kind = np.float32 if ranks.size > _MOST_VALUES_IN_DOUBLE else np.float64
        yield int(month), ranks.astype(kind), (returns - returns.mean()).astype(kind)


def products_of(
    year: Block, scale: RankScale, design: Design, *, with_curves: bool = True
) -> Products:
    """The sums of up to twelve months. Without `with_curves`, their part of `gram` stays zero."""
    size = design.n_columns
    found = Products(np.zeros((size, size)), np.zeros((12, size)), np.zeros(12), np.zeros(size))
    of_curves = slice(design.n_curve_columns)
    of_pairs = slice(design.n_curve_columns, None)
    for month, ranks, returns in months_of(year, scale):
        curves = design.curve_regressors(ranks)
        pairs = design.pair_regressors(ranks)
        for columns, regressors in ((of_curves, curves), (of_pairs, pairs)):
            firsts = regressors[:, 0].copy()
            regressors -= firsts[:, None]  # so that a constant becomes exactly zero
            sums = regressors.sum(axis=1)
            regressors -= sums[:, None] / len(returns)
            sums = sums + len(returns) * firsts.astype(float)
            found.column_sums[columns] += sums
            found.with_returns[month, columns] = regressors @ returns
        found.counts[month] = len(returns)
        if with_curves:
            found.gram[of_curves, of_curves] += curves @ curves.T
        found.gram[of_pairs, of_curves] += pairs @ curves.T
        found.gram[of_pairs, of_pairs] += pairs @ pairs.T
    found.gram[of_curves, of_pairs] = found.gram[of_pairs, of_curves].T
    return found


def in_folds(years: Iterable[Products]) -> list[Products]:
    """The years' sums, added up in folds: the window's year k goes to the fold k mod 5."""
    folds: list[Products] = []
    for number, year in enumerate(years):
        if number < N_FOLDS:
            folds.append(year)
        else:
            folds[number % N_FOLDS] += year
    return folds


def total(folds: Iterable[Products]) -> Products:
    """The sums of several folds together."""
    remaining = iter(folds)
    return sum(remaining, next(remaining))
