"""Where the dates of a file of prices are: down a column, or across its header."""

from contextlib import suppress
from typing import NamedTuple

from twopass.errors import DataError
from twopass.sources.files.column_roles import DATES
from twopass.sources.files.dates import looks_like_date
from twopass.sources.files.formats import open_table
from twopass.sources.files.header import NoHeaderError
from twopass.sources.files.table import SourceTable
from twopass.sources.files.unpack import File
from twopass.sources.readers.source import Source

_UNNAMED_DATES = ("Index", "__index_level_0__", "")
_ROW_LABELS = ("Ticker", "Symbol", "ISIN", "Code", "Name", "PERMNO", "RIC", "ID", "Stock", "Asset")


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
    except NoHeaderError as error:
        with suppress(DataError):
            table = open_table(file, [source.asset] if source.asset else _ROW_LABELS)
            if across := _dates_across(table, source):
                return PriceHeader(table, "", across)
        raise DataError(
            f"{error} Name the column of dates in {file.key}date; or, if the dates run across "
            f"the header, that of the tickers in {file.key}asset."
        ) from None
    date = table.find(*dates)
    across = _dates_across(table, source)
    if across and date is not None:
        # Tickers such as 200012 look like months too, but then the first column holds the dates.
        (cells,) = table.first_cells([table.names.index(date)])
        if any(looks_like_date(cell, source.date_format) for cell in cells):
            across = []
    return PriceHeader(table, dates[0] if date is None else date, across)


def _dates_across(table: SourceTable, source: Source) -> list[int]:
    """Return the positions of the columns whose names are dates, if they are most of them."""
    names = table.names
    numbered = [i for i, name in enumerate(names) if any(map(str.isdigit, name))]
    if len(numbered) < max(2, len(names) / 3):
        return []
    if source.date_format == "excel":
        return [i for i in numbered if names[i][0].isdigit()]
    dates = [i for i in numbered if looks_like_date(names[i], source.date_format)]
    if len(dates) < max(2, len(numbered) / 2):
        return []
    # A mistyped date among the others is to be refused, and not passed over.
    return [i for i in numbered if dates[0] <= i <= dates[-1] or names[i][0].isdigit()]
