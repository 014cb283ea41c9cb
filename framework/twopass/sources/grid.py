"""Consecutive months for each asset, end to end in one array.

Lags and windows are shifts along this array, so they follow the calendar whatever rows a file
lacks, and memory follows the months in which assets exist.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np


class Grid:
    def __init__(self, first: np.ndarray, last: np.ndarray) -> None:
        """Asset i has a cell for each month from `first[i]` to `last[i]`."""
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
        return (self.spread(self.first) + self.ages).astype(np.int16)

    def spread(self, by_asset: np.ndarray) -> np.ndarray:
        return np.repeat(by_asset, self.lengths)

    def asset_at(self, cell: int) -> int:
        return int(np.searchsorted(self.starts, cell, side="right")) - 1

    def locate(self, assets: np.ndarray, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows have a cell, and those cells. Asset -1 has none."""
        ages = months - self.first[assets]
        inside = (assets >= 0) & (ages >= 0) & (ages < self.lengths[assets])
        return inside, self.starts[assets[inside]] + ages[inside]

    def shift(self, values: np.ndarray, months: int) -> np.ndarray:
        """Each cell's value so many months earlier."""
        shifted = np.full(self.size, np.nan)
        if months < self.size:
            shifted[months:] = values[: self.size - months]
            shifted[self.ages < months] = np.nan
        return shifted

    @cached_property
    def _by_month(self) -> list[np.ndarray]:
        order = np.argsort(self.months, stable=True).astype(np.int32)
        return np.split(order, np.flatnonzero(np.diff(self.months[order])) + 1)

    def cross_sections(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each month that has chosen cells: all its cells, and the chosen ones."""
        for cells in self._by_month:
            if (members := cells[chosen[cells]]).size:
                yield cells, members
