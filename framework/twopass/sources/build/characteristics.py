"""An import's characteristics on the grid: gathered, ranked, and with their gaps filled."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from twopass.errors import SettingsError
from twopass.progress import Advance
from twopass.sources.build.ranks import RankedValues
from twopass.sources.files.dates import month_text
from twopass.sources.files.fields import narrowed
from twopass.sources.grid import Grid
from twopass.sources.recipe.keys import Ranks
from twopass.sources.wording import counted, first_few

# Sorting releases Python's lock, but the steps between sorts do not, so more threads gain little.
_THREADS = 2


class Characteristics:
    """The characteristics of one import. Call `add` for each, then `rank`, and then `fill_gaps`.

    Attributes:
        ranked: Each one's values, as the panel stores them.
        coverage: The share of past, eligible asset-months in which each is known, before filling.
        complete: The eligible cells in which all are known or filled.
    """

    def __init__(self, grid: Grid, ranks: Ranks, eligible: np.ndarray, is_past: np.ndarray) -> None:
        self.ranked: dict[str, RankedValues] = {}
        self.coverage: dict[str, float] = {}
        self.complete = eligible.copy()
        self._grid = grid
        self._ranks = ranks
        self._eligible = eligible
        self._counted = eligible & is_past
        self._unranked: dict[str, np.ndarray] = {}
        self._n_known = np.zeros(grid.size, np.int16)

    def add(self, name: str, values: np.ndarray) -> None:
        """Add a characteristic's lagged values."""
        known = ~np.isnan(values)
        n_counted = np.count_nonzero(self._counted)
        self.coverage[name] = float(np.count_nonzero(known & self._counted) / n_counted)
        self.complete &= known
        self._n_known += known
        self._unranked[name] = narrowed(values)

    def rank(self, members: np.ndarray, advance: Advance) -> None:
        """Rank each characteristic among the `members` of each month, and free its values."""

        def rank_one(name: str) -> RankedValues:
            return RankedValues(self._unranked.pop(name), members, self._grid, self._ranks)

        names = list(self._unranked)
        with ThreadPoolExecutor(_THREADS) as pool:
            for name, ranked in zip(names, pool.map(rank_one, names), strict=True):
                self.ranked[name] = ranked
                advance(0.5)

    def fill_gaps(self, in_months: np.ndarray) -> dict[str, int]:
        """Fill the gaps of the eligible assets that have enough values, and count the past ones.

        Only a cell's own lagged values decide, and never whether a return follows.
        """
        min_known = self._ranks.min_known
        if min_known > len(self.ranked):
            raise SettingsError(
                f"ranks.min_known is {min_known}, but the panel has only "
                f"{counted(len(self.ranked), 'characteristic')}."
            )
        has_enough = self._n_known >= min_known
        chosen = self._eligible & in_months & has_enough
        for ranked in self.ranked.values():
            ranked.fill_with_middle(chosen)
        self.complete |= chosen
        n_gaps = len(self.ranked) - self._n_known[chosen & self._counted]
        return {
            "values": int(n_gaps.sum(dtype=np.int64)),
            "asset_months": int(np.count_nonzero(n_gaps)),
            "too_few_known": int(np.count_nonzero(self._counted & ~has_enough)),
        }

    def notes_on_empty_months(self, in_months: np.ndarray) -> Iterator[str]:
        """Yield a note on the characteristics that filling makes constant for whole months."""
        months = np.unique(self._grid.months[self._eligible & in_months & (self._n_known > 0)])
        found = []
        for name, ranked in self.ranked.items():
            if (empty := months[~ranked.has_values_in(months)]).size:
                span = f"{counted(len(empty), 'month')} up to {month_text(empty[-1])}"
                found.append(f"{name}, {span}")
        if found:
            yield (
                "Characteristics that no asset has in some months, in which all get the middle "
                f"rank: {len(found):,} ({first_few(found)})."
            )
