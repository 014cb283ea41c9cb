"""The months in which each asset exists, from the rows of the source of the returns."""

from dataclasses import dataclass

import numpy as np

from twopass.sources import limits
from twopass.sources.grid import Grid
from twopass.sources.readers.rows import Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.transforms import carry

# An asset can be bought in the month after one of its rows, and sold in the month after that.
_MONTHS_TRADED = 2


@dataclass(frozen=True)
class Listing:
    """Which cells of the grid belong to an asset that exists, judged by earlier rows alone.

    Attributes:
        listed: The asset had a row in the month before.
        recent: It had one so lately that it may still have a characteristic. This is worked out
            only if ranks are taken among all assets, and otherwise equals `listed`.
    """

    listed: np.ndarray
    recent: np.ndarray


def make_grid(definitions: Definitions, rows: Rows, start: int, end: int) -> Grid:
    """Make a cell for each month in which an asset can be in the panel, or feed a formula."""
    n_assets = len(rows.labels)
    memory = _months_of_memory(definitions)
    if definitions.recipe.listed == "always":
        first = np.full(n_assets, start)
        last = np.full(n_assets, end + 1)
    else:
        # These bounds lie outside the panel, so that an asset without rows gets no cells.
        first = np.full(n_assets, end + 2)
        last = np.full(n_assets, start - 1000)
        np.minimum.at(first, rows.assets, rows.months.astype(first.dtype))
        np.maximum.at(last, rows.assets, rows.months.astype(last.dtype))
        months_after = memory if definitions.recipe.ranks.among == "all" else 1
        last += max(months_after, _MONTHS_TRADED) if definitions.trading else months_after
    grid = Grid(np.maximum(first, start - memory) - definitions.reach, np.minimum(last, end + 1))
    limits.check_limit(
        grid.size * (len(definitions.characteristics) + 2),
        limits.VALUES_IN_MEMORY,
        "Values in the panel",
        "Use fewer characteristics, or set start and end.",
    )
    return grid


def listed_cells(definitions: Definitions, rows: Rows, grid: Grid) -> Listing:
    """Find the cells in which each asset exists. Month t's own row is never used."""
    if definitions.recipe.listed == "always":
        return Listing(listed=np.ones(grid.size, bool), recent=np.ones(grid.size, bool))
    inside, cells = grid.locate(rows.assets, rows.months + 1)
    listed = np.zeros(grid.size, bool)
    listed[cells] = True if rows.listed is None else rows.listed[inside]
    if definitions.recipe.ranks.among != "all":
        return Listing(listed, recent=listed)
    marks = np.where(listed, 1.0, np.nan)
    return Listing(listed, recent=~np.isnan(carry(grid, marks, _months_of_memory(definitions) - 1)))


def tradable_cells(definitions: Definitions, rows: Rows, grid: Grid) -> np.ndarray:
    """Mark the cells in which an asset may be bought or sold, whether or not it is listed.

    The grid's own extent would not do, since it tells whether an asset comes back after a gap.
    """
    tradable = np.full(grid.size, definitions.recipe.listed == "always")
    for months in range(1, _MONTHS_TRADED + 1):
        tradable[grid.locate(rows.assets, rows.months + months).cells] = True
    return tradable


def _months_of_memory(definitions: Definitions) -> int:
    """Return for how many months after its last row an asset can have a characteristic."""
    return definitions.reach + max([1, *definitions.lags.values()])
