"""Characteristics ranked within each month."""

import numpy as np
from scipy.special import ndtri

from twopass.sources.grid import Grid
from twopass.sources.recipe.keys import Ranks


def rank_in_place(values: np.ndarray, members: np.ndarray, grid: Grid, ranks: Ranks) -> None:
    """Replace the values of `members` by their scaled ranks, and all others by NaN."""
    values[~members] = np.nan
    if ranks.scale == "none":
        return
    # A group of ties takes its highest rank, less this share of the way down to its lowest.
    share_down = {"max": 0, "average": 0.5, "min": 1}[ranks.ties]
    for month in grid.cross_sections(~np.isnan(values)):
        cells = month.members
        # This is faster than the rankers of SciPy and pandas, and runs for every month and column.
        _, group, sizes = np.unique(values[cells], return_inverse=True, return_counts=True)
        highest = np.cumsum(sizes)
        rank = (highest - share_down * (sizes - 1))[group]
        values[cells] = _scale(rank, len(cells), ranks.scale)


def _scale(rank: np.ndarray, n: int, scale: str) -> np.ndarray:
    if scale == "uniform":
        return rank / (n + 1)
    if scale == "symmetric":
        return 2 * rank / (n + 1) - 1
    position = (rank - 0.5) / n
    return np.asarray(ndtri(position)) if scale == "normal" else position - 0.5
