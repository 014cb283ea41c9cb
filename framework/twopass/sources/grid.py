"""Consecutive months for each asset, end to end in one array.

Lags and windows are shifts along this array, so they follow the calendar whatever rows a file
lacks, and memory follows the months in which assets exist.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Placement(NamedTuple):
    """Where rows fall on a grid: `inside` picks the row for each of the `cells`."""

    inside: np.ndarray
    cells: np.ndarray


class CrossSection(NamedTuple):
    """All the `cells` of one month, and the chosen `members` among them."""

    cells: np.ndarray
    members: np.ndarray


def months_of_spans(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a span's position and a month, for each month of each span from `first` to `last`."""
    grid = Grid(first, last)
    return grid.spread(np.arange(len(first))), grid.months.astype(np.int32)


class Grid:
    """A layout in which asset i has a cell for each month from `first[i]` to `last[i]`.

    Months are counted from 1970-01. A value for every cell is one flat array of length `size`, in
    which asset i takes the `lengths[i]` places from `starts[i]`.
    """

    def __init__(self, first: np.ndarray, last: np.ndarray) -> None:
        self.first = first.astype(np.int32)
        self.lengths = np.maximum(last - first + 1, 0).astype(np.int64)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.size = int(self.lengths.sum())

    @cached_property
    def ages(self) -> np.ndarray:
        """Each cell's distance from its asset's first cell."""
        return (np.arange(self.size) - self.spread(self.starts)).astype(np.int16)

    @cached_property
    def months(self) -> np.ndarray:
        """The month of each cell."""
        return (self.spread(self.first) + self.ages).astype(np.int16)

    def spread(self, by_asset: np.ndarray) -> np.ndarray:
        """Repeat each asset's value in all of that asset's cells."""
        return np.repeat(by_asset, self.lengths)

    def asset_at(self, cell: int) -> int:
        """Return the number of the asset that a cell belongs to."""
        return int(np.searchsorted(self.starts, cell, side="right")) - 1

    def assets_at(self, cells: np.ndarray) -> np.ndarray:
        """Return the number of the asset that each cell belongs to."""
        return np.searchsorted(self.starts, cells, side="right") - 1

    def locate(self, assets: np.ndarray, months: np.ndarray) -> Placement:
        """Find the cell of each pair of an asset and a month. Asset -1 has none."""
        ages = months - self.first[assets]
        inside = (assets >= 0) & (ages >= 0) & (ages < self.lengths[assets])
        return Placement(inside, self.starts[assets[inside]] + ages[inside])

    def locate_spans(self, assets: np.ndarray, first: np.ndarray, last: np.ndarray) -> Placement:
        """Find the cells of rows that hold from the month `first` to `last`. Asset -1 has none."""
        lengths = np.where(assets >= 0, self.lengths[assets], 0)
        begins = self.first[assets]
        rows, months = months_of_spans(
            np.maximum(first, begins), np.minimum(last, begins + lengths - 1)
        )
        return Placement(rows, self.locate(assets[rows], months).cells)

    def shift(self, values: np.ndarray, months: int) -> np.ndarray:
        """Return, for each cell, its asset's value so many months earlier, or NaN."""
        shifted = np.full(self.size, np.nan)
        if months < self.size:
            shifted[months:] = values[: self.size - months]
            shifted[self.ages < months] = np.nan
        return shifted

    @cached_property
    def _by_month(self) -> list[np.ndarray]:
        order = np.argsort(self.months, stable=True)
        return np.split(order, np.flatnonzero(np.diff(self.months[order])) + 1)

    def cross_sections(self, chosen: np.ndarray) -> Iterator[CrossSection]:
        """Yield the cross-section of each month that has `chosen` cells."""
        for cells in self._by_month:
            if (members := cells[chosen.take(cells)]).size:
                yield CrossSection(cells, members)
