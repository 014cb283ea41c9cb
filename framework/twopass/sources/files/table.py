"""The interface that a table has, whatever the format of its file."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from twopass.errors import DataError, suggest
from twopass.sources.files.names import fold, matches
from twopass.sources.files.stacked import StackedHeader
from twopass.sources.wording import first_few

BATCH_ROWS = 100_000


@dataclass(frozen=True)
class SurplusRows:
    """How many rows ended in empty cells beyond the last column, and the text of the first."""

    count: int = 0
    first: str = ""


class SourceTable(ABC):
    """A table of named columns, which is read a batch of rows at a time.

    Attributes:
        origin: What messages call the table.
        names: The name of each column, or "" if it has none.
        usual_decimal: The decimal mark, where the format itself settles what "1.234" means.
        has_excel_dates: Whether a bare count of days can be an Excel serial. It cannot in Stata
            and SAS, which count from 1960.
        has_missing_values: Whether a cell can be missing as such, so that "NA" is mere text.
        stacked: The header, if it has a row of fields and a row of tickers.
        surplus: The rows with too many cells, in the latest pass over the table.
    """

    origin: str
    names: list[str]
    usual_decimal: str | None = "."
    has_excel_dates = False
    has_missing_values = False
    stacked: StackedHeader | None = None
    surplus = SurplusRows()

    @abstractmethod
    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        """Yield the columns at `positions`, some rows at a time. Cells of a text file stay text."""

    def find(self, *spellings: str) -> str | None:
        """Return the table's name for the first of `spellings` that it has."""
        for spelling in spellings:
            if found := matches(spelling, self.names):
                return found[0]
        return None

    def positions(self, names: Sequence[str]) -> list[int]:
        """Return where the columns are. The error names every one that is missing."""
        known = self._positions_by_folded_name
        missing = [name for name in dict.fromkeys(names) if fold(name) not in known]
        if len(missing) > 1:
            raise DataError(
                f"{self.origin} has none of the columns {', '.join(map(repr, missing))}. "
                f"It has {first_few([name for name in self.names if name], 30, ', ')}."
            )
        return [self.position(name) for name in names]

    def position(self, name: str) -> int:
        """Return where a column is, and refuse a name that fits none or several."""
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
