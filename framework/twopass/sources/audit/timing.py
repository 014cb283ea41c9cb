"""A check that returns move with the market of their own month, and not of a neighbouring one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from twopass.sources.grid import Grid
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.wording import first_few

# Bad prices must not decide a correlation.
_LARGEST_RETURN = 0.5
_FEWEST_MONTHS = 6
# A neighbouring month's correlation must be this high, and this far above the month's own.
_LEAST_CORRELATION = 0.3
_LEAST_ADVANTAGE = 0.1
# It must also be so many standard errors from zero: more for single assets, as thousands are tried.
_LEAST_Z_FOR_THE_MEAN = 3.3
_LEAST_Z_FOR_AN_ASSET = 6.0


@dataclass(frozen=True)
class _Correlations:
    """How returns correlate with a series in the previous, the same and the following month.

    Each field has a value for each group of returns, such as those of one asset.
    """

    previous: np.ndarray
    own: np.ndarray
    following: np.ndarray
    n_months: np.ndarray

    def strongest(self) -> float:
        """Return the largest size of the three correlations, or NaN if one is unknown."""
        return float(np.abs([self.previous, self.own, self.following]).max())

    def without_signs(self) -> "_Correlations":
        return _Correlations(abs(self.previous), abs(self.own), abs(self.following), self.n_months)

    def better_offset(self, least_z: float) -> np.ndarray:
        """Return -1 or 1 where that neighbour clearly fits better than the month itself, else 0."""
        best = np.maximum(self.previous, self.following)
        fisher_z = np.arctanh(best) * np.sqrt(self.n_months - 3)
        is_clear = (
            (best > _LEAST_CORRELATION)
            & (best > self.own + _LEAST_ADVANTAGE)
            & (fisher_z > least_z)
        )
        return np.where(is_clear, np.where(self.previous > self.following, -1, 1), 0)


@dataclass(frozen=True)
class _Market:
    """The factor of one source that the assets' mean return follows most closely."""

    source: str
    factor: str
    correlations: _Correlations


def check_timing(
    definitions: Definitions,
    factors: Mapping[str, np.ndarray],
    first: int,
    returns: np.ndarray,
    grid: Grid,
    labels: Sequence[str],
) -> tuple[dict[str, Any], list[str]]:
    """Return the audit's entry on timing, and its warnings.

    `factors` are those that come from files, and start in the month `first`. Without any, single
    assets are compared with the mean of all.
    """
    cells = np.flatnonzero(~np.isnan(returns))
    rows = grid.months[cells] - first
    values = np.clip(returns[cells], -_LARGEST_RETURN, _LARGEST_RETURN)
    n_rows = max([int(rows.max()) + 2, *map(len, factors.values())])
    mean_return = np.bincount(rows, values, n_rows) / np.bincount(rows, minlength=n_rows)

    entry: dict[str, Any] = {"market": None}
    notes = []
    market_return = mean_return
    # The closest market comes last, and so is the one that the entry describes.
    for market in _find_markets(definitions, factors, mean_return):
        correlations = market.correlations
        entry = {
            "market": market.factor,
            "previous": correlations.previous.item(),
            "own": correlations.own.item(),
            "next": correlations.following.item(),
        }
        market_return = factors[market.factor]
        if offset := correlations.without_signs().better_offset(_LEAST_Z_FOR_THE_MEAN).item():
            notes.append(_warning(definitions, market, offset))
    if not notes:
        assets = grid.spread(np.arange(len(labels), dtype=np.int32))[cells]
        by_asset = _correlations(values, assets, market_return, rows)
        offsets = by_asset.better_offset(_LEAST_Z_FOR_AN_ASSET)
        misdated = [
            f"{labels[i]}: the {_neighbour(offsets[i])}" for i in np.flatnonzero(offsets).tolist()
        ]
        if misdated:
            notes.append(
                "Check the dates of the assets whose returns follow the previous or the next "
                f"month's market better than their own: {len(misdated):,} ({first_few(misdated)})."
            )
    return entry, notes


def _find_markets(
    definitions: Definitions, factors: Mapping[str, np.ndarray], mean_return: np.ndarray
) -> list[_Market]:
    """Return the market of each source of factors, from the least to the most closely followed."""
    rows = np.flatnonzero(~np.isnan(mean_return))
    one_group = np.zeros_like(rows)
    markets: dict[str, _Market] = {}
    for name, series in factors.items():
        correlations = _correlations(mean_return[rows], one_group, series, rows)
        correlations = replace(correlations, n_months=np.array([len(rows)]))
        strength = correlations.strongest()
        if np.isnan(strength):
            continue
        source = definitions.main_column(definitions.factors[name]).source
        if source not in markets or strength > markets[source].correlations.strongest():
            markets[source] = _Market(source, name, correlations)
    return sorted(markets.values(), key=lambda market: market.correlations.strongest())


def _correlations(
    values: np.ndarray, groups: np.ndarray, series: np.ndarray, rows: np.ndarray
) -> _Correlations:
    """Correlate each group's `values` with `series` at their `rows`, and a row either side."""
    following = series[rows + 1]
    return _Correlations(
        previous=_correlation_by_group(values, series[rows - 1], groups),
        own=_correlation_by_group(values, series[rows], groups),
        following=_correlation_by_group(values, following, groups),
        n_months=np.bincount(groups, ~np.isnan(following)),
    )


def _correlation_by_group(x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each group's correlation where `y` is known; NaN if it is short or constant."""
    known = ~np.isnan(y)
    x = np.where(known, x, 0)
    y = np.where(known, y, 0)
    n = np.bincount(groups, known)
    sum_x = np.bincount(groups, x)
    sum_y = np.bincount(groups, y)
    sum_xx = np.bincount(groups, x * x)
    sum_yy = np.bincount(groups, y * y)
    centered_xx = sum_xx - sum_x**2 / n
    centered_yy = sum_yy - sum_y**2 / n
    centered_xy = np.bincount(groups, x * y) - sum_x * sum_y / n
    varies = (n >= _FEWEST_MONTHS) & (centered_xx > 1e-9 * sum_xx) & (centered_yy > 1e-9 * sum_yy)
    correlation = np.where(varies, centered_xy / np.sqrt(centered_xx * centered_yy), np.nan)
    return np.clip(correlation, -1, 1)


def _neighbour(offset: int) -> str:
    return "previous" if offset < 0 else "next"


def _warning(definitions: Definitions, market: _Market, offset: int) -> str:
    returns_reader = definitions.readers[definitions.returns_column.source]
    factor_reader = definitions.readers[market.source]
    if offset < 0:
        correlation = market.correlations.previous.item()
        cause = "Prices taken on the first of the month do that."
    else:
        correlation = market.correlations.following.item()
        cause = "Returns that a file dates a month ahead do that."
    return (
        f"Check the timing: the assets' mean return follows the {_neighbour(offset)} month's "
        f"{market.factor} (correlation {correlation:.2f}) better than its own month's "
        f"({market.correlations.own.item():.2f}). {cause} Nothing was moved. If the returns are "
        f"misdated, set {returns_reader.key}shift = {returns_reader.source.shift + offset}. If it "
        f"is {factor_reader.origin}, move that source the other way instead."
    )
