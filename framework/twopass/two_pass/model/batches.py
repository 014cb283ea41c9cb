"""The OLS regressions of a few assets at a time, stacked so that NumPy handles them together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twopass.two_pass.model.regression_data import FittedBlock
from twopass.two_pass.model.second_pass import beta3_map

_MOST_ENTRIES = 250_000  # of a batch's regressors: 2 MB, which stays in the processor's cache
_MOST_ASSETS = 256
_MOST_KEPT_COLUMNS = 28  # X'X then takes 6 kB an asset, for as long as the diagnostics run
_FULL_LEVERAGE = 1 - 1e-8
_UNEXPLAINED = 1e-6


@dataclass(frozen=True)
class BatchMoments:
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
        """The number of columns that give the intercept."""
        return len(self.beta3_map)

    def beta3(self, beta2: np.ndarray) -> np.ndarray:
        """Compute beta3, (m, d1, len(nu)), from the loadings' coefficients, (m, d2)."""
        return np.asarray((beta2 @ self.beta3_map).transpose(1, 0, 2))

    def contrasts(self, nu: np.ndarray) -> np.ndarray:
        """Return the matrix C', (d1, d), for which `C'beta = beta1 - beta3 nu`."""
        return np.hstack([np.eye(self.d1), -self.beta3_map @ nu])


@dataclass(frozen=True)
class BatchRegressions(BatchMoments):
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
        """The leverage `h_t = x_t' (X'X)^-1 x_t` of each month, (m, S)."""
        return np.asarray(np.einsum("ijt,ijt->it", self.x, self.influence))

    @property
    def has_full_leverage(self) -> np.ndarray:
        """Which months, (m, S), alone decide a coefficient, so that their residuals say nothing."""
        return self.leverage > _FULL_LEVERAGE

    @property
    def is_least_squares(self) -> bool:
        """Whether the regressors explain nothing of the residuals, as a subclass's fit might."""
        moments = self.x @ self.residuals[:, :, None]
        explained = (moments * (self.inverse_gram @ moments)).sum(axis=(1, 2))
        return bool((explained <= _UNEXPLAINED * self.squares).all())

    def testable(self) -> "BatchRegressions | None":
        """Select the assets for which the restriction can be tested; None if there is none."""
        sound = ~self.has_full_leverage.any(axis=1)
        if not (self.is_complete and sound.any()):
            return None
        if sound.all():
            return self
        return replace(
            self,
            coefficients=self.coefficients[sound],
            months=self.months[sound],
            gram=self.gram[sound],
            squares=self.squares[sound],
            x=self.x[sound],
            residuals=self.residuals[sound],
        )


@dataclass(frozen=True)
class _SameSupport:
    """The assets whose first passes used the same columns."""

    assets: np.ndarray
    columns: np.ndarray  # a mask
    common: np.ndarray  # (d, T): those columns without their characteristics
    scaler_of: np.ndarray  # (d,)
    beta3_map: np.ndarray
    is_complete: bool


def batch_moments(data: FittedBlock, kept: Mapping[str, np.ndarray]) -> Iterator[BatchMoments]:
    """Yield the included assets' moments. `kept` may hold them already, from `moments_by_asset`."""
    months = (~np.isnan(data.returns)).sum(axis=0)
    for same in _by_support(data, np.arange(len(data.included))):
        if "diagnostic_gram" in kept:
            yield BatchMoments(
                beta3_map=same.beta3_map,
                is_complete=same.is_complete,
                coefficients=data.coefficients[same.assets][:, same.columns],
                months=months[same.assets],
                gram=kept["diagnostic_gram"][_gram_index(same.assets, same.columns)],
                squares=kept["diagnostic_squares"][same.assets],
            )
        else:
            for assets in _small_batches(same):
                yield _sum_over_months(data, same, assets)


def moments_by_asset(data: FittedBlock) -> dict[str, np.ndarray]:
    """Return X'X, (n, d, d), and the sums of squared residuals; nothing if they would be large."""
    n_assets, size = data.coefficients.shape
    if size > _MOST_KEPT_COLUMNS:
        return {}
    gram = np.zeros((n_assets, size, size))
    squares = np.zeros(n_assets)
    for same in _by_support(data, np.arange(n_assets)):
        for assets in _small_batches(same):
            moments = _sum_over_months(data, same, assets)
            gram[_gram_index(assets, same.columns)] = moments.gram
            squares[assets] = moments.squares
    return {"diagnostic_gram": gram, "diagnostic_squares": squares}


def batch_regressions(data: FittedBlock) -> Iterator[BatchRegressions]:
    """Yield the included assets, in batches that list at like times, to skip empty months."""
    observed = ~np.isnan(data.returns)
    first = observed.argmax(axis=0)
    stop = len(observed) - observed[::-1].argmax(axis=0)
    for same in _by_support(data, np.lexsort((stop, first))):
        waiting = same.assets
        while len(waiting):
            longest = len(observed) - first[waiting[0]]
            count = max(_MOST_ENTRIES // (len(same.common) * longest), 1)
            assets = waiting[:count]
            waiting = waiting[count:]
            span = slice(first[assets].min(), stop[assets].max())
            beta = data.coefficients[assets][:, same.columns]
            residuals, scalers = _returns_and_scalers(data, span, assets)
            x = scalers.take(same.scaler_of, axis=1)
            x *= same.common[:, span]
            residuals -= (beta[:, None] @ x)[:, 0]
            yield BatchRegressions(
                beta3_map=same.beta3_map,
                is_complete=same.is_complete,
                coefficients=beta,
                months=scalers[:, 0].sum(axis=1),
                gram=x @ x.transpose(0, 2, 1),
                squares=_squares(residuals),
                span=span,
                x=x,
                residuals=residuals,
            )


def _by_support(data: FittedBlock, order: np.ndarray) -> Iterator[_SameSupport]:
    """Group the included assets by the columns that they use, each group in the given order."""
    regressors = data.regressors
    common = regressors._common(data.factors, data.terms).T
    full_map = beta3_map(regressors)
    d1 = regressors.n_intercept
    scaler_of = regressors._scaler_of
    support = data.coefficients != 0
    support[:, regressors.free] = True
    by_support: dict[bytes, list[int]] = {}
    for asset in order[data.included[order]]:
        by_support.setdefault(support[asset].tobytes(), []).append(asset)
    for assets in by_support.values():
        used = support[assets[0]]
        yield _SameSupport(
            assets=np.array(assets),
            columns=used,
            common=common[used],
            scaler_of=scaler_of[used],
            beta3_map=full_map[used[:d1]][:, used[d1:]],
            is_complete=bool((used == np.isin(scaler_of, scaler_of[used])).all()),
        )


def _small_batches(same: _SameSupport) -> Iterator[np.ndarray]:
    """Yield the assets in batches whose Gram matrices stay in the processor's cache."""
    count = min(max(_MOST_ENTRIES // len(same.common) ** 2, 1), _MOST_ASSETS)
    for start in range(0, len(same.assets), count):
        yield same.assets[start : start + count]


def _sum_over_months(data: FittedBlock, same: _SameSupport, assets: np.ndarray) -> BatchMoments:
    """Compute some assets' moments, one pair of scalers at a time, without forming any X."""
    size = len(same.common)
    beta = data.coefficients[assets][:, same.columns]
    residuals, scalers = _returns_and_scalers(data, slice(None), assets)
    gram = np.empty((len(assets), size, size))
    in_use = np.unique(same.scaler_of)
    for a in in_use:
        own = same.scaler_of == a
        residuals -= scalers[:, a] * (beta[:, own] @ same.common[own])
        for b in in_use[in_use >= a]:
            pairs = np.outer(own, same.scaler_of == b)
            if a == b:
                pairs = np.triu(pairs)
            _fill_gram(gram, scalers[:, a] * scalers[:, b], same.common, pairs)
    return BatchMoments(
        beta3_map=same.beta3_map,
        is_complete=same.is_complete,
        coefficients=beta,
        months=scalers[:, 0].sum(axis=1),
        gram=gram,
        squares=_squares(residuals),
    )


def _returns_and_scalers(
    data: FittedBlock, span: slice, assets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gather the returns, (m, S), and a constant with the characteristics, (m, 1 + q, S).

    Both are zero in a month in which the asset is not observed.
    """
    returns = data.returns[span].T[assets]
    seen = ~np.isnan(returns)
    scalers = np.zeros((len(assets), 1 + data.characteristics.shape[2], seen.shape[1]))
    scalers[:, 0] = seen
    own = data.characteristics[span].take(assets, axis=1).transpose(1, 2, 0)
    np.copyto(scalers[:, 1:], own, where=seen[:, None])
    return np.where(seen, returns, 0.0), scalers


def _gram_index(assets: np.ndarray, columns: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
    """Index these assets and columns in an array of (n, d, d). Whole matrices are quicker."""
    return assets if columns.all() else np.ix_(assets, columns, columns)


def _fill_gram(
    gram: np.ndarray, weights: np.ndarray, common: np.ndarray, pairs: np.ndarray
) -> None:
    """Set the `pairs` of columns, whose products are common to the assets but for `weights`."""
    rows, columns = pairs.nonzero()
    count = max(_MOST_ENTRIES // common.shape[1], 1)
    for start in range(0, len(rows), count):
        j = rows[start : start + count]
        k = columns[start : start + count]
        gram[:, j, k] = gram[:, k, j] = weights @ (common[j] * common[k]).T


def _squares(residuals: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("it,it->i", residuals, residuals))
