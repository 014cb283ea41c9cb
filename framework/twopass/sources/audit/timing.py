"""Whether returns move with the market of their own month, or with that of its neighbour."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twopass.sources.audit import checks
from twopass.sources.grid import Grid
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.wording import some

_OFFSETS = {"previous": -1, "own": 0, "next": 1}
# Bad prices must not decide a correlation.
_LARGEST_RETURN = 0.5
_FEWEST_MONTHS = 6
# A neighbour's correlation must be this high, this far above the month's own, and so many
# standard errors from zero: more for single assets, since thousands are tried.
_HIGH, _AHEAD, _Z_FOR_ALL, _Z_FOR_ONE = 0.3, 0.1, 3.3, 6.0


def check_timing(
    defined: Definitions,
    factors: Mapping[str, np.ndarray],
    first: int,
    returns: np.ndarray,
    grid: Grid,
    labels: Sequence[str],
) -> tuple[dict[str, Any], list[str]]:
    """The audit's entry, and its warnings. `factors` are those from files, from month `first`.

    In each source of factors, the market is the one that the assets' mean follows most closely.
    """
    cells = np.flatnonzero(~np.isnan(returns))
    rows, size = grid.months[cells] - first, max(map(len, factors.values()), default=0)
    values = np.clip(returns[cells], -_LARGEST_RETURN, _LARGEST_RETURN)
    size = max(size, int(rows.max()) + 2)
    counts, totals = np.bincount(rows, minlength=size), np.bincount(rows, values, size)
    months = np.flatnonzero(counts)
    mean = totals[months] / counts[months]

    best: dict[str, tuple[str, np.ndarray]] = {}
    for name, series in factors.items():
        found = _correlations(mean, np.zeros_like(months), series, months)[0][:, 0]
        source = checks.main_column(defined, defined.factors[name]).source
        if not np.isnan(found).any() and (
            source not in best or abs(found).max() > abs(best[source][1]).max()
        ):
            best[source] = name, found
    entry: dict[str, Any] = {"market": None}
    market, notes = totals / counts, []
    for source, (name, found) in sorted(best.items(), key=lambda item: abs(item[1][1]).max()):
        entry = {"market": name} | dict(zip(_OFFSETS, map(float, found), strict=True))
        market = factors[name]
        if offset := int(_better_offset(abs(found), len(months), _Z_FOR_ALL)):
            notes.append(_warning(defined, source, name, found, offset))
    if not notes:
        assets = grid.spread(np.arange(len(labels), dtype=np.int32))[cells]
        offsets = _better_offset(*_correlations(values, assets, market, rows), _Z_FOR_ONE)
        strays = [f"{labels[i]}: the {_word(offsets[i])}" for i in np.flatnonzero(offsets).tolist()]
        if strays:
            notes.append(
                "Check the dates of the assets whose returns follow the previous or the next "
                f"month's market better than their own: {len(strays):,} ({some(strays)})."
            )
    return entry, notes


def _correlations(
    values: np.ndarray, groups: np.ndarray, series: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(3, groups): each group's correlation with the series at each offset; and its months."""
    found = []
    for offset in _OFFSETS.values():
        other = series[rows + offset]
        known = ~np.isnan(other)
        x, y = np.where(known, values, 0), np.where(known, other, 0)
        n, sx, sy = (np.bincount(groups, v) for v in (known, x, y))
        xx, yy = np.bincount(groups, x * x), np.bincount(groups, y * y)
        spreads = xx - sx**2 / n, yy - sy**2 / n
        varies = (n >= _FEWEST_MONTHS) & (spreads[0] > 1e-9 * xx) & (spreads[1] > 1e-9 * yy)
        covariance = np.bincount(groups, x * y) - sx * sy / n
        found.append(np.where(varies, covariance / np.sqrt(spreads[0] * spreads[1]), np.nan))
    return np.clip(found, -1, 1), n


def _better_offset(correlations: np.ndarray, n: Any, least_z: float) -> np.ndarray:
    """-1 or 1 where that neighbour clearly fits better than the month itself, and else 0."""
    previous, own, following = correlations
    best = np.maximum(previous, following)
    is_clear = (
        (best > _HIGH) & (best > own + _AHEAD) & (np.arctanh(best) * np.sqrt(n - 3) > least_z)
    )
    return np.where(is_clear, np.where(previous > following, -1, 1), 0)


def _word(offset: int) -> str:
    return "previous" if offset < 0 else "next"


def _warning(
    defined: Definitions, source: str, factor: str, correlations: np.ndarray, offset: int
) -> str:
    own, other = defined.readers[defined.returns_column.source], defined.readers[source]
    cause = (
        "Prices taken on the first of the month do that."
        if offset < 0
        else ("Returns that a file dates a month ahead do that.")
    )
    return (
        f"Check the timing: the assets' mean return follows the {_word(offset)} month's {factor} "
        f"(correlation {correlations[1 + offset]:.2f}) better than its own month's "
        f"({correlations[1]:.2f}). {cause} Nothing was moved. If the returns are misdated, set "
        f"{own.key}shift = {own.source.shift + offset}. If it is {other.origin}, move that source "
        "the other way instead."
    )
