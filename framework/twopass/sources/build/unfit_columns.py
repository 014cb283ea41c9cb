"""Columns that a pattern matched, but whose values show that they are no characteristics."""

import numpy as np
import pandas as pd

from twopass.sources.grid import Grid
from twopass.sources.recipe import patterns

_MOST_CELLS = 2_000
_FEWEST_PAIRS = 10
_FEWEST_ASSETS = 10
# A column is compared with the return of each of the coming months, and over these horizons.
_SINGLE_MONTHS = 13
_HORIZONS = np.array([3, 6, 12, 24, 36, 60])
# Real predictors reach a few hundredths with one month's return, and a few tenths over years.
_HIGHEST_FOR_A_MONTH = 0.5
_HIGHEST_FOR_A_HORIZON = 0.7
# A correlation must also lie this many standard errors from zero, as thousands are tried.
_LEAST_Z = 6.0
# Bad prices must not decide a correlation.
_LOWEST_RETURN = -0.5
_HIGHEST_RETURN = 1.0
_FIRST_YEAR = 1900
_LAST_YEAR = 2100
_OPEN_ENDS = [9999, 999912, 99991231]  # what vendors write for a date that has not come
_FEWEST_ROWS = 100


def reason_by_values(
    values: np.ndarray, known: np.ndarray, returns: np.ndarray, grid: Grid, lag: int
) -> str | None:
    """Return why a column's values rule it out, or None if they do not.

    The `values` are lagged by `lag` months, and `known` marks the eligible cells that have one.
    """
    cells = np.flatnonzero(known)
    if not cells.size:
        return patterns.ALWAYS_MISSING
    sample = cells[:: len(cells) // _MOST_CELLS + 1]
    if _are_whole(values[sample]) and _are_whole(numbers := values[cells]):
        if _are_dates(numbers):
            return patterns.DATE
        if _identifies_assets(numbers, grid.assets_at(cells)) or _are_row_numbers(numbers):
            return patterns.IDENTIFIER
    if _is_common(values, sample, grid) and _is_common(values, cells, grid):
        return patterns.COMMON
    # Next year's return, lagged by some months, is seen best from the month after its own row.
    for months_back in {0, max(lag - 1, 0)}:
        chosen = sample[grid.ages[sample] >= months_back]
        if _foretells_returns(values[chosen], _coming_returns(chosen - months_back, returns, grid)):
            return patterns.LATER_RETURN
    return None


def _is_common(values: np.ndarray, cells: np.ndarray, grid: Grid) -> bool:
    """Return whether some of the cells share a month, and all that do have one value."""
    _, first, month = np.unique(grid.months[cells], return_index=True, return_inverse=True)
    return len(first) < len(cells) and bool((values[cells[first[month]]] == values[cells]).all())


def _are_row_numbers(numbers: np.ndarray) -> bool:
    """Return whether whole numbers all differ, in so narrow a range that real data would tie."""
    is_narrow = len(numbers) >= _FEWEST_ROWS and np.ptp(numbers) < 10 * len(numbers)
    return bool(is_narrow) and len(pd.unique(numbers)) == len(numbers)


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.floor(numbers)).all())


def _are_dates(numbers: np.ndarray) -> bool:
    """Return whether whole numbers all read as YYYY, or all as YYYYMM, or all as YYYYMMDD."""

    def all_between(parts: np.ndarray, lowest: int, highest: int) -> bool:
        return bool(lowest <= parts.min() and parts.max() <= highest)

    def are_months(stamps: np.ndarray) -> bool:
        has_years = all_between(stamps, 100 * _FIRST_YEAR, 100 * _LAST_YEAR)
        return has_years and all_between(stamps % 100, 1, 12)

    numbers = numbers[~np.isin(numbers, _OPEN_ENDS)]
    if not numbers.size:
        return True
    if all_between(numbers, _FIRST_YEAR, _LAST_YEAR) or are_months(numbers):
        return True
    return are_months(np.floor(numbers / 100)) and all_between(numbers % 100, 1, 31)


def _identifies_assets(numbers: np.ndarray, assets: np.ndarray) -> bool:
    """Return whether hardly any asset changes its number, and most assets have their own."""
    is_same_asset = assets[1:] == assets[:-1]
    n_assets = len(assets) - int(is_same_asset.sum())
    n_changes = int((is_same_asset & (numbers[1:] != numbers[:-1])).sum())
    if n_assets < _FEWEST_ASSETS or not is_same_asset.any() or n_changes > n_assets / 10:
        return False
    return len(pd.unique(numbers)) > n_assets / 2


def _coming_returns(cells: np.ndarray, returns: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the log returns of each cell's asset from its month on, as (cell, month ahead)."""
    ahead = np.arange(_HORIZONS.max())
    months_left = grid.lengths[grid.assets_at(cells)] - grid.ages[cells]
    coming = returns.take(cells[:, None] + ahead, mode="clip")
    coming[ahead >= months_left[:, None]] = np.nan
    return np.asarray(np.log1p(np.clip(coming, _LOWEST_RETURN, _HIGHEST_RETURN)))


def _foretells_returns(values: np.ndarray, coming: np.ndarray) -> bool:
    """Return whether the values follow a coming return far more closely than a predictor can."""
    ranks = pd.Series(values).rank().to_numpy()
    over_horizons = coming.cumsum(axis=1)[:, _HORIZONS - 1]
    if _follows_any(ranks, coming[:, :_SINGLE_MONTHS], _HIGHEST_FOR_A_MONTH):
        return True
    return _follows_any(ranks, over_horizons, _HIGHEST_FOR_A_HORIZON)


def _follows_any(ranks: np.ndarray, outcomes: np.ndarray, highest: float) -> bool:
    """Return whether the ranks clearly correlate beyond `highest` with a column of `outcomes`."""
    known = ~np.isnan(outcomes)
    n_pairs = known.sum(axis=0)

    def centered(columns: np.ndarray) -> np.ndarray:
        means = np.where(known, columns, 0).sum(axis=0) / n_pairs
        return np.where(known, columns - means, 0)

    x = centered(ranks[:, None])
    y = centered(outcomes)
    size = np.abs((x * y).sum(axis=0)) / np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0))
    fisher_z = np.arctanh(np.minimum(size, 1)) * np.sqrt(n_pairs - 3)
    return bool(((n_pairs >= _FEWEST_PAIRS) & (size > highest) & (fisher_z > _LEAST_Z)).any())
