"""The interface that a table has, whatever the format of its file."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import pyarrow as pa

from twopass.errors import DataError, suggest
from twopass.sources.files.names import fold, matches
from twopass.sources.files.stacked import StackedHeader
from twopass.sources.wording import some

BATCH_ROWS = 100_000


class SourceTable(ABC):
    """Named columns, read a batch of rows at a time. Cells of a text file stay text."""

    origin: str
    names: list[str]
    # Set where the format itself settles what "1.234" means.
    usual_decimal: str | None = "."
    # Stata and SAS count days from 1960, so a bare day count there is no Excel serial.
    has_excel_dates = False
    stacked: StackedHeader | None = None
    # Of the rows read last: how many ended in surplus empty cells, and the first of them.
    surplus: tuple[int, str] = (0, "")

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        """The columns at `positions`, and no others."""

    def find(self, *spellings: str) -> str | None:
        """The table's name for the first of `spellings` that it has."""
        return next((found[0] for s in spellings if (found := matches(s, self.names))), None)

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where the columns are. The error names every one that is missing."""
        known = self._positions_by_folded_name
        missing = [name for name in dict.fromkeys(names) if fold(name) not in known]
        if len(missing) > 1:
            raise DataError(
                f"{self.origin} has none of the columns {', '.join(map(repr, missing))}. "
                f"It has {some([name for name in self.names if name], 30, ', ')}."
            )
        return [self.position(name) for name in names]

    def position(self, name: str) -> int:
        if name == "" and self.names[0] == "":
            return 0
        alike = self._positions_by_folded_name.get(fold(name), [])
        found = [i for i in alike if self.names[i] == name] or alike
        if not found:
            raise DataError(f"{self.origin} has no column {name!r}. {suggest(name, self.names)}")
        if len(found) > 1:
            raise DataError(f"{self.origin} has {len(found)} columns named {name!r}. Rename one.")
        return found[0]

    @cached_property
    def _positions_by_folded_name(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(fold(name), []).append(position)
        return positions
