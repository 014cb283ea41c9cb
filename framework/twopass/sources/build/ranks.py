"""Characteristics ranked within each month."""

import numpy as np
from scipy.special import ndtri

from twopass.sources.grid import Grid
from twopass.sources.recipe.keys import Ranks


class RankedValues:
    """The scaled ranks of a variable within each month, which are looked up by cells of the grid.

    Only the `members` that have a value are ranked, and all other cells give NaN. Single precision
    holds a rank exactly, in half the memory of its scaled value, so scaling waits for the look-up.
    The array `values` is used up: it may be overwritten.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, values: np.ndarray, members: np.ndarray, grid: Grid, ranks: Ranks) -> None:
        self._scale = ranks.scale
        self._months = grid.months
        self._first_month = int(grid.months.min())
        self._counts = np.zeros(int(grid.months.max()) - self._first_month + 1)
        values[~members] = np.nan
        self._unscaled = values
        if ranks.scale == "none":
            return
        if values.dtype != np.float32:
            self._unscaled = np.full(grid.size, np.nan, np.float32)
        for month in grid.cross_sections(~np.isnan(values)):
            cells = month.members
            # This is faster than the rankers of SciPy and pandas, and runs for every month.
            unsorted = values.take(cells)
            order = unsorted.argsort()
            self._unscaled[cells.take(order)] = _ranks_of_sorted(unsorted.take(order), ranks.ties)
            self._counts[self._months[cells[0]] - self._first_month] = len(cells)

    def __getitem__(self, cells: np.ndarray) -> np.ndarray:
        unscaled = self._unscaled[cells].astype(np.float64)
        if self._scale == "none":
            return unscaled
        return _scale(unscaled, self._count_at(cells), self._scale)

    def fill_with_middle(self, chosen: np.ndarray) -> None:
        """Give its month's middle rank to each `chosen` cell that has none. No other rank moves."""
        gaps = np.flatnonzero(chosen & np.isnan(self._unscaled))
        self._unscaled[gaps] = (self._count_at(gaps) + 1) / 2

    def has_values_in(self, months: np.ndarray) -> np.ndarray:
        """Mark the months in which any value was ranked."""
        return np.asarray(self._counts[months - self._first_month] > 0)

    def _count_at(self, cells: np.ndarray) -> np.ndarray:
        """Return how many values were ranked in the month of each cell."""
        # A month without values counts one, so that it too has a middle rank.
        return np.asarray(np.maximum(self._counts, 1).take(self._months[cells] - self._first_month))


def _ranks_of_sorted(values: np.ndarray, ties: str) -> np.ndarray:
    """Return the ranks, from 1, of values that are in ascending order."""
    differs = values[1:] != values[:-1]
    if differs.all():
        return np.arange(1, len(values) + 1, dtype=np.float32)
    # Each group of equal values lies between two of these positions.
    edges = np.concatenate(([True], differs, [True])).nonzero()[0]
    sizes = edges[1:] - edges[:-1]
    # A group takes its highest rank, less this share of the way down to its lowest.
    share_down = {"max": 0, "average": 0.5, "min": 1}[ties]
    by_group = edges[1:] - share_down * (sizes - 1)
    return np.asarray(by_group.astype(np.float32).repeat(sizes))


def _scale(rank: np.ndarray, n: np.ndarray, scale: str) -> np.ndarray:
    if scale == "uniform":
        return np.asarray(rank / (n + 1))
    if scale == "symmetric":
        return np.asarray(2 * rank / (n + 1) - 1)
    position = (rank - 0.5) / n
    return np.asarray(ndtri(position) if scale == "normal" else position - 0.5)
