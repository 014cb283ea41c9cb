"""The months in which each asset exists, from the rows of the source of the returns."""

import numpy as np

from twopass.sources import limits
from twopass.sources.grid import Grid
from twopass.sources.readers.rows import Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.transforms import carry


def make_grid(defined: Definitions, rows: Rows, start: int, end: int) -> Grid:
    """A cell for each month in which an asset can be in the panel, or feed a formula."""
    count, reach, afterlife = len(rows.labels), defined.reach, _afterlife(defined)
    first, last = np.full(count, start), np.full(count, end + 1)
    if defined.recipe.listed == "month-before":
        first, last = np.full(count, end + 2), np.full(count, start - 1000)
        np.minimum.at(first, rows.assets, rows.months.astype(first.dtype))
        np.maximum.at(last, rows.assets, rows.months.astype(last.dtype))
        last += afterlife if defined.recipe.ranks.among == "all" else 1
    grid = Grid(np.maximum(first - reach, start - afterlife - reach), np.minimum(last, end + 1))
    limits.check_limit(
        grid.size * (len(defined.characteristics) + 2),
        limits.VALUES_IN_MEMORY,
        "Values in the panel",
        "Use fewer characteristics, or set start and end.",
    )
    return grid


def listed_cells(defined: Definitions, rows: Rows, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Who had a row in the month before, and who had one lately. Month t's row is not used."""
    if defined.recipe.listed == "always":
        return np.ones(grid.size, bool), np.ones(grid.size, bool)
    inside, cells = grid.locate(rows.assets, rows.months + 1)
    listed = np.zeros(grid.size, bool)
    listed[cells] = True if rows.listed is None else rows.listed[inside]
    if defined.recipe.ranks.among != "all":
        return listed, listed
    marks = np.where(listed, 1.0, np.nan)
    return listed, ~np.isnan(carry(grid, marks, _afterlife(defined) - 1))


def _afterlife(defined: Definitions) -> int:
    """How long after its last row an asset can still have a characteristic."""
    return defined.reach + max([1, *defined.lags.values()])
