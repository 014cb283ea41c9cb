"""The OLS regressions of a few assets at a time, stacked so that NumPy handles them together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.second_pass import beta3_map

_MOST_ENTRIES = 250_000  # of a batch's regressors: 2 MB, which stays in the processor's cache
_MOST_ASSETS = 256
_MOST_KEPT_COLUMNS = 28  # X'X then takes 6 kB an asset, for as long as the diagnostics run
_FULL_LEVERAGE = 1 - 1e-8
_UNEXPLAINED = 1e-6


@dataclass(frozen=True)
class Moments:
    """The regressions of m assets that share their d columns, summed over the months.

    The first d1 columns give the intercept, and the other d2 the loadings.
    """

    beta3_map: np.ndarray  # (d1, d2, len(nu))
    is_complete: bool  # no column is missing, unless all of a characteristic's are
    coefficients: np.ndarray  # (m, d)
    months: np.ndarray  # (m,), observed
    gram: np.ndarray  # (m, d, d), X'X
    squares: np.ndarray  # (m,), of the residuals

    @property
    def d1(self) -> int:
        return len(self.beta3_map)

    def beta3(self, beta2: np.ndarray) -> np.ndarray:
        """(m, d1, len(nu)), from the loadings' coefficients, (m, d2)."""
        return np.asarray((beta2 @ self.beta3_map).transpose(1, 0, 2))

    def contrasts(self, nu: np.ndarray) -> np.ndarray:
        """C', (d1, d), for which `C'beta = beta1 - beta3 nu`."""
        return np.hstack([np.eye(self.d1), -self.beta3_map @ nu])


@dataclass(frozen=True)
class Batch(Moments):
    """Such regressions month by month, over the S months that the assets span.

    An unobserved month has zeros for its regressors and its residual, so no sum counts it.
    """

    span: slice  # of the window's months
    x: np.ndarray  # (m, d, S)
    residuals: np.ndarray  # (m, S)

    @cached_property
    def inverse_gram(self) -> np.ndarray:
        """`A = (X'X)^-1`, (m, d, d)."""
        return np.asarray(np.linalg.inv(self.gram))

    @cached_property
    def influence(self) -> np.ndarray:
        """`(X'X)^-1 x_t`, (m, d, S): what a month's return adds to the coefficients."""
        return np.asarray(self.inverse_gram @ self.x)

    @cached_property
    def leverage(self) -> np.ndarray:
        """h_t, (m, S)."""
        return np.asarray(np.einsum("ijt,ijt->it", self.x, self.influence))

    @property
    def has_full_leverage(self) -> np.ndarray:
        """(m, S): months that alone decide a coefficient, so that their residuals say nothing."""
        return self.leverage > _FULL_LEVERAGE

    @property
    def is_least_squares(self) -> bool:
        """Whether the regressors explain nothing of the residuals, as a subclass's fit might."""
        moments = self.x @ self.residuals[:, :, None]
        explained = (moments * (self.inverse_gram @ moments)).sum(axis=(1, 2))
        return bool((explained <= _UNEXPLAINED * self.squares).all())

    def testable(self) -> "Batch | None":
        """The assets for which the restriction can be tested; None if there is none."""
        sound = ~self.has_full_leverage.any(axis=1)
        if not (self.is_complete and sound.any()):
            return None
        by_asset = ("coefficients", "months", "gram", "squares", "x", "residuals")
        return self if sound.all() else replace(self, **{k: vars(self)[k][sound] for k in by_asset})


@dataclass(frozen=True)
class _Alike:
    """The assets whose first passes used the same columns."""

    assets: np.ndarray
    columns: np.ndarray  # a mask
    common: np.ndarray  # (d, T): those columns without their characteristics
    scaler_of: np.ndarray  # (d,)
    beta3_map: np.ndarray
    is_complete: bool


@dataclass(frozen=True)
class Regressions:
    """A block of n assets over T months, with the coefficients of their first pass."""

    regressors: Regressors
    returns: np.ndarray  # (T, n), NaN unless observed
    factors: np.ndarray  # (T, K)
    terms: np.ndarray  # (T, P)
    characteristics: np.ndarray  # (T, n, q)
    coefficients: np.ndarray  # (n, d), zero for a column that was dropped
    included: np.ndarray  # (n,), whether the asset enters the second pass

    def moments(self, kept: Mapping[str, np.ndarray]) -> Iterator[Moments]:
        """The included assets' sums. `kept` may hold them already, from `moments_by_asset`."""
        if "diagnostic_gram" not in kept:
            yield from (moments for _, _, moments in self._moments())
            return
        months = (~np.isnan(self.returns)).sum(axis=0)
        for alike in self._alike(np.arange(len(self.included))):
            assets, used = alike.assets, alike.columns
            gram = kept["diagnostic_gram"][assets if used.all() else np.ix_(assets, used, used)]
            sums = months[assets], gram, kept["diagnostic_squares"][assets]
            beta = self.coefficients[assets][:, used]
            yield Moments(alike.beta3_map, alike.is_complete, beta, *sums)

    def moments_by_asset(self) -> dict[str, np.ndarray]:
        """X'X, (n, d, d), and the sums of squared residuals; nothing if they would be large."""
        n_assets, size = self.coefficients.shape
        if size > _MOST_KEPT_COLUMNS:
            return {}
        gram, squares = np.zeros((n_assets, size, size)), np.zeros(n_assets)
        for assets, used, moments in self._moments():
            gram[assets if used.all() else np.ix_(assets, used, used)] = moments.gram
            squares[assets] = moments.squares
        return {"diagnostic_gram": gram, "diagnostic_squares": squares}

    def _moments(self) -> Iterator[tuple[np.ndarray, np.ndarray, Moments]]:
        """Assets, their columns and their sums, found without forming any asset's regressors."""
        for alike in self._alike(np.arange(len(self.included))):
            size, owners = len(alike.common), np.unique(alike.scaler_of)
            count = min(max(_MOST_ENTRIES // size**2, 1), _MOST_ASSETS)
            for start in range(0, len(alike.assets), count):
                assets = alike.assets[start : start + count]
                beta = self.coefficients[assets][:, alike.columns]
                residuals, scalers = self._by_asset(slice(None), assets)
                gram = np.empty((len(assets), size, size))
                for a in owners:
                    own = alike.scaler_of == a
                    residuals -= scalers[:, a] * (beta[:, own] @ alike.common[own])
                    for b in owners[owners >= a]:
                        pairs = np.outer(own, alike.scaler_of == b)
                        pairs = np.triu(pairs) if a == b else pairs
                        _fill_gram(gram, scalers[:, a] * scalers[:, b], alike.common, pairs)
                months, squares = scalers[:, 0].sum(axis=1), _squares(residuals)
                moments = Moments(alike.beta3_map, alike.is_complete, beta, months, gram, squares)
                yield assets, alike.columns, moments

    def batches(self) -> Iterator[Batch]:
        """The included assets. Those that start at like times go together, to skip empty months."""
        observed = ~np.isnan(self.returns)
        first, stop = observed.argmax(axis=0), len(observed) - observed[::-1].argmax(axis=0)
        for alike in self._alike(np.lexsort((stop, first))):
            left = alike.assets
            while len(left):
                longest = len(observed) - first[left[0]]
                count = max(_MOST_ENTRIES // (len(alike.common) * longest), 1)
                assets, left = left[:count], left[count:]
                span = slice(first[assets].min(), stop[assets].max())
                beta = self.coefficients[assets][:, alike.columns]
                residuals, scalers = self._by_asset(span, assets)
                x = scalers.take(alike.scaler_of, axis=1)
                x *= alike.common[:, span]
                residuals -= (beta[:, None] @ x)[:, 0]
                sums = scalers[:, 0].sum(axis=1), x @ x.transpose(0, 2, 1), _squares(residuals)
                yield Batch(alike.beta3_map, alike.is_complete, beta, *sums, span, x, residuals)

    def _alike(self, order: np.ndarray) -> Iterator[_Alike]:
        regressors = self.regressors
        common, full_map = regressors._common(self.factors, self.terms).T, beta3_map(regressors)
        d1, scaler_of = regressors.n_intercept, regressors._scaler_of
        support = self.coefficients != 0
        support[:, regressors.free] = True
        by_support: dict[bytes, list[int]] = {}
        for asset in order[self.included[order]]:
            by_support.setdefault(support[asset].tobytes(), []).append(asset)
        for assets in by_support.values():
            used = support[assets[0]]
            is_complete = bool((used == np.isin(scaler_of, scaler_of[used])).all())
            own_map = full_map[used[:d1]][:, used[d1:]]
            yield _Alike(
                np.array(assets), used, common[used], scaler_of[used], own_map, is_complete
            )

    def _by_asset(self, span: slice, assets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns, (m, S), and a constant with the characteristics, (m, 1 + q, S); 0 if unseen."""
        returns = self.returns[span].T[assets]
        seen = ~np.isnan(returns)
        scalers = np.zeros((len(assets), 1 + self.characteristics.shape[2], seen.shape[1]))
        scalers[:, 0] = seen
        own = self.characteristics[span].take(assets, axis=1).transpose(1, 2, 0)
        np.copyto(scalers[:, 1:], own, where=seen[:, None])
        return np.where(seen, returns, 0.0), scalers


def _fill_gram(
    gram: np.ndarray, weights: np.ndarray, common: np.ndarray, pairs: np.ndarray
) -> None:
    """Set the `pairs` of columns, whose products are common to the assets but for `weights`."""
    rows, columns = pairs.nonzero()
    for start in range(0, len(rows), count := max(_MOST_ENTRIES // common.shape[1], 1)):
        j, k = rows[start : start + count], columns[start : start + count]
        gram[:, j, k] = gram[:, k, j] = weights @ (common[j] * common[k]).T


def _squares(residuals: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("it,it->i", residuals, residuals))
