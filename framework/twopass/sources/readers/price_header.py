"""Where the dates of a file of prices are: down a column, or across its header."""

from collections.abc import Sequence
from typing import NamedTuple

from twopass.errors import DataError
from twopass.sources.files.column_roles import DATES
from twopass.sources.files.dates import looks_like_date, serial_evidence
from twopass.sources.files.formats import open_table
from twopass.sources.files.header import NoHeaderError
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File
from twopass.sources.readers.source import Source

_UNNAMED_DATES = ("Index", "__index_level_0__", "")


class PriceHeader(NamedTuple):
    """A table with the name of its column of dates, or else the columns that are each a date's."""

    table: SourceTable
    date: str
    across: list[int]


def open_prices(file: File, source: Source) -> PriceHeader:
    """Open a file of prices, and find its dates."""
    is_stated = "date" in source.model_fields_set
    dates = [str(source.date)] if is_stated else [*DATES, *_UNNAMED_DATES]
    try:
        table = open_table(file, dates)
        date = table.find(*dates)
    except NoHeaderError as error:
        table, date = _open_across(file, source, error), ""
    table.may_have_credits = True
    across = _dates_across(table.names, source)
    if across and date is not None:
        # Tickers such as 200012 look like months too, but then a column holds the dates.
        (cells,) = table.first_cells([table.names.index(date) if date else 0])
        if _are_dates(cells, source, may_be_counts=bool(date)):
            across = []
    if date == "" and table.names[0] and not across:
        raise DataError(f"{file} has no column {dates[0]!r}. Name its dates in {file.key}date.")
    return PriceHeader(table, dates[0] if date is None else date, across)


def _open_across(file: File, source: Source, error: NoHeaderError) -> SourceTable:
    """Open the table under the first row of dates, in a file that has no column of them."""
    for row in error.rows:
        if across := _dates_across(row, source):
            return open_table(file, [next(filter(None, row[: across[0]]), "")])
    raise DataError(f"{error} Name the column of dates in {file.key}date.") from None


def _are_dates(cells: Sequence[str], source: Source, *, may_be_counts: bool) -> bool:
    """Return whether a column's first cells are dates, and not the labels of rows."""
    if may_be_counts or source.date_format == "excel":
        return any(cell[0].isdigit() or looks_like_date(cell) for cell in cells)
    return any(looks_like_date(cell, source.date_format) for cell in cells)


def _dates_across(names: Sequence[str], source: Source) -> list[int]:
    """Return the positions of the names that are dates, if many are and the first is not."""
    numbered = [i for i, name in enumerate(names) if any(map(str.isdigit, name))]
    if len(numbered) < max(2, len(names) / 3) or names[0][:1].isdigit():
        return []
    dates = [i for i in numbered if looks_like_date(names[i], source.date_format)]
    if source.date_format == "excel" and serial_evidence(names):
        dates = [i for i in numbered if names[i][0].isdigit()]
    if len(dates) < max(2, len(numbered) / 2) or dates[0] == 0:
        return []
    # A mistyped date among the others is to be refused, and not passed over.
    return [i for i in numbered if dates[0] <= i <= dates[-1] or names[i][0].isdigit()]
