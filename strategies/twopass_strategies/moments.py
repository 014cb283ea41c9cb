"""Monthly cross products, from which the estimators that share information are computed."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from twopass import Arrays, FitTable, FitView, Month

_COHORT = 48  # assets; their rows then stay in the processor's cache
_DEPENDENT = 1e-10  # the share of a column's sum of squares that the earlier ones leave


class Cohort(NamedTuple):
    """Some of a block's assets, over the months from their first return to their last.

    Attributes:
        months: The months, among the block's.
        assets: (n,), the assets' positions in the block.
        rows: (T, n, m + 2), a constant, m columns and the return; all zero where that is NaN.
    """

    months: slice
    assets: np.ndarray
    rows: np.ndarray

    @property
    def observed(self) -> np.ndarray:
        """The constant, (T, n), which is 1 where an asset has a return and else 0."""
        return self.rows[..., 0]

    @property
    def regressors(self) -> np.ndarray:
        """The constant and the m columns, (T, n, m + 1)."""
        return self.rows[..., :-1]

    @property
    def returns(self) -> np.ndarray:
        """The returns, (T, n)."""
        return self.rows[..., -1]


class MonthlyMoments(NamedTuple):
    """The parts of what `monthly_moments` returns, where X is a constant and the m columns."""

    products: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The number of assets in each month, (T,)."""
        return self.products[:, 0, 0]

    @property
    def gram(self) -> np.ndarray:
        """Each month's X'X, (T, m + 1, m + 1)."""
        return self.products[:, :-1, :-1]

    @property
    def with_returns(self) -> np.ndarray:
        """Each month's X'R, (T, m + 1)."""
        return self.products[:, :-1, -1]

    @property
    def squared_returns(self) -> np.ndarray:
        """Each month's R'R, (T,)."""
        return self.products[:, -1, -1]


def cohorts(returns: np.ndarray, columns: np.ndarray) -> Iterator[Cohort]:
    """Yield the assets in groups that list at like times, since most of a block is empty."""
    missing = np.isnan(returns)
    starts = missing.argmin(axis=0)
    stops = len(missing) - missing[::-1].argmin(axis=0)
    listed = np.flatnonzero(~missing.all(axis=0))
    listed = listed[np.argsort(starts[listed], kind="stable")]
    for first in range(0, len(listed), _COHORT):
        assets = np.sort(listed[first : first + _COHORT])
        months = slice(starts[assets].min(), stops[assets].max())
        rows = np.empty((months.stop - months.start, len(assets), columns.shape[2] + 2))
        rows[..., 0] = 1
        rows[..., -1] = returns[months].take(assets, axis=1)
        rows[..., 1:-1] = columns[months].take(assets, axis=1)
        rows[missing[months].take(assets, axis=1)] = 0
        yield Cohort(months, assets, rows)


def cross_products(rows: np.ndarray) -> np.ndarray:
    """Sum each month's cross products over the assets: (T, m, m) from rows of (T, n, m)."""
    return np.asarray(rows.mT @ rows)


def monthly_moments(returns: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sum the cross products of a constant, the m columns and the return: (T, m + 2, m + 2)."""
    total = np.zeros((len(returns), *(columns.shape[2] + 2,) * 2))
    for months, _, rows in cohorts(returns, columns):
        total[months] += cross_products(rows)
    return total


def kronecker_sum(series: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Sum `kron(outer(series_t, series_t), moments_t)` over the months, to (k m, k m).

    The moments are symmetric: either (T, m, m), or half as many values from `upper_triangles`.
    """
    first, second = np.triu_indices(series.shape[1])
    sums = (series[:, first] * series[:, second]).T @ moments.reshape(len(series), -1)
    blocks = sums.reshape(-1, *moments.shape[1:]) if moments.ndim == 3 else symmetric(sums)
    total = blocks[_places_in_triangle(series.shape[1])]
    size = series.shape[1] * blocks.shape[1]
    return np.asarray(total.transpose(0, 2, 1, 3).reshape(size, size))


def upper_triangles(matrices: np.ndarray) -> np.ndarray:
    """Keep each entry of symmetric matrices once: (..., m (m + 1) / 2) from (..., m, m)."""
    size = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], -1).take(_upper_entries(size), axis=-1)


def symmetric(triangles: np.ndarray) -> np.ndarray:
    """Rebuild the matrices whose `upper_triangles` these are."""
    size = math.isqrt(2 * triangles.shape[-1])
    return triangles.take(_places_in_triangle(size), axis=-1)


def quadratic_forms(triangles: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Find `vectors.T @ moments_t @ vectors`, (T, k, k), from the moments' `upper_triangles`."""
    first, second = np.triu_indices(vectors.shape[1])
    products = vectors.T[first, :, None] * vectors.T[second, None, :]
    weights = products + products.mT
    diagonal = np.arange(len(vectors))
    weights[:, diagonal, diagonal] /= 2
    return symmetric((upper_triangles(weights) @ triangles.T).T)


@lru_cache(maxsize=4)
def _upper_entries(size: int) -> np.ndarray:
    return np.flatnonzero(np.tri(size, dtype=bool).T)


@lru_cache(maxsize=4)
def _places_in_triangle(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its position in the upper triangle."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def orthonormal_basis(gram: np.ndarray) -> np.ndarray:
    """Find a basis, (m, r), for which `basis.T @ gram @ basis` is the identity.

    This is Gram-Schmidt in the columns' order. A column that the earlier ones explain is left out,
    and its row is zero. Estimates in this basis depend neither on the columns' units nor on such a
    column.
    """
    basis = np.zeros((len(gram), 0))
    for column, direction in enumerate(np.eye(len(gram))):
        for _ in range(2):  # the second time removes the first one's rounding
            direction = direction - basis @ (basis.T @ (gram @ direction))
        if (left := direction @ gram @ direction) > _DEPENDENT * gram[column, column]:
            basis = np.column_stack([basis, direction / np.sqrt(left)])
    return basis


def independent_columns(gram: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the columns that earlier ones do not explain, and their lower Cholesky factor.

    Only the columns `among` are tried, in that order. Their units do not matter.
    """
    root = np.zeros((len(gram), len(among)))
    kept: list[int] = []
    for column in among:
        left = gram[column] - root[:, : len(kept)] @ root[column, : len(kept)]
        if left[column] > _DEPENDENT * gram[column, column]:
            root[:, len(kept)] = left / math.sqrt(left[column])
            kept.append(column)
    return np.array(kept, dtype=int), np.tril(root[kept, : len(kept)])


def full_rank(grams: np.ndarray) -> np.ndarray:
    """Tell for each month whether its columns are linearly independent: (T,) from (T, m, m)."""
    sizes = np.sqrt(np.diagonal(grams, axis1=1, axis2=2))
    sizes = np.where(sizes > 0, sizes, np.inf)
    scaled = grams / sizes[:, :, None] / sizes[:, None, :]
    return np.asarray(np.linalg.eigvalsh(scaled)[:, 0] > _DEPENDENT)


def solve(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations. A coefficient that they cannot identify is zero."""
    from scipy.linalg import cho_solve

    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(normal)
        if (np.diag(root) ** 2 > _DEPENDENT * np.diag(normal)).all():
            return np.asarray(cho_solve((root.T, False), right, check_finite=False))
    basis = orthonormal_basis(normal)
    return np.asarray(basis @ (basis.T @ right))


def linear_terms(month: Month, slopes: np.ndarray) -> Arrays:
    """Split a forecast that is linear in a constant and the characteristics into named terms."""
    terms = zip(month.characteristic_names, (month.characteristics * slopes[1:]).T, strict=True)
    return {"const": np.full(len(month.assets), slopes[0])} | dict(terms)


def _notes(fit: FitView) -> Iterator[tuple[str]]:
    """Yield a sentence for each thing that the fit's shared arrays mark as left out."""
    shared = fit.shared
    window = fit.window
    for name, used in zip(window.characteristic_names, shared.get("used", ()), strict=False):
        if not used:
            yield (
                f"The characteristic {name!r} is left out: in the training window it is constant, "
                "or a combination of those before it.",
            )
    if (left := window.time[shared.get("thin", slice(0))]).size:
        months = f"{left[0]} is" if left.size == 1 else f"{left.size} months from {left[0]} on are"
        yield (f"{months} left out, with too few assets for a cross-sectional regression.",)
    if count := shared.get("n_unidentified", 0):
        yield (f"The data cannot identify {count} of the common coefficients, which are 0.",)
    if count := shared.get("n_idle_factors", 0):
        yield (f"The data cannot identify {count} of the latent factors, whose loadings are 0.",)


NOTES = FitTable(
    name="fit_notes",
    description="Something that a fit had to leave out, and why.",
    columns={"note": "text"},
    rows=_notes,
    every_refit=True,
)
