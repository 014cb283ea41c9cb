"""A table of forecasts, read by the same rules as the sources of a panel."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError
from twopass.sources.files.dates import month_text
from twopass.sources.files.dialect import Dialect
from twopass.sources.readers.identifiers import match_identifiers, notes_on_identifiers
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.readers.source import Source, Units
from twopass.sources.readers.table import TableReader
from twopass.sources.wording import first_few
from twopass.storage import PathLike

# A typical forecast is near 1% a month: ten times as much, or a thirtieth, is a slip of units.
_TOO_LARGE_MEDIAN = 0.1
_TOO_SMALL_MEDIAN = 0.0003
_TOO_SMALL_95TH_PERCENTILE = 0.0015
# This is possible, but more like a year's return.
_LARGE_MEDIAN = 0.03
_FORECAST = Column("forecasts", "forecast")


class _Options(Dialect):
    """The keys with which a file of forecasts is read."""

    units: Units | None = None


def read_forecast_table(
    file: PathLike, assets: Sequence[str] | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """Read a file of forecasts, and return its table and notes on how it was read.

    The table has the columns `time`, `asset` and `forecast`, in decimals. If the panel's `assets`
    are given, identifiers are matched to them, and the others are dropped.
    """
    stated = _Options._from_table(options, "read_forecasts")
    units = stated.units or "decimal"
    keys: dict[str, Any] = dict(stated) | {"units": units, "date": "time", "asset": "asset"}
    reader = TableReader(_FORECAST.source, Source(kind="table", file=str(file), **keys), Path())
    reader.name_keys_as_arguments()
    rows = _read_rows(reader)
    origin = reader.origin
    ledger = reader.ledger
    values = rows.values[_FORECAST]
    keep = ~np.isnan(values)
    ledger.drop("no forecast", (~keep).sum())
    if not keep.any():
        raise DataError(f"{origin}: the column 'forecast' holds no values.")
    _check_units(origin, values[keep], stated.units)

    labels = np.array(rows.labels, object)
    notes = list(notes_on_identifiers(rows.labels, origin))
    if assets is not None:
        known = [str(asset) for asset in assets]
        positions, notes_on_matching = match_identifiers(rows.labels, known)
        notes += notes_on_matching
        is_in_panel = (positions >= 0)[rows.assets]
        unknown = [repr(label) for label in labels[positions < 0]]
        if not (keep & is_in_panel).any():
            raise DataError(
                f"No identifier with a forecast in {origin} is one of the panel's: the file has "
                f"{first_few(list(map(repr, labels)), 3)}, "
                f"the panel {first_few(list(map(repr, known)), 3)}."
            )
        if unknown:
            notes.append(f"Identifiers not in the panel: {len(unknown):,} ({first_few(unknown)}).")
        ledger.drop("not in the panel", (keep & ~is_in_panel).sum())
        keep &= is_in_panel
        labels = np.array(known, object)[positions]
    months = rows.months[keep]
    table = pd.DataFrame(
        {
            "time": months.astype("M8[M]").astype("M8[ns]"),
            "asset": labels[rows.assets[keep]],
            "forecast": values[keep],
        }
    )
    dropped = ledger.describe_dropped()
    summary = (
        f"Read {ledger.read:,} rows of {origin} as {units} forecasts for "
        f"{month_text(months.min())} to {month_text(months.max())}, and kept {len(table):,}"
        + (f" ({dropped})." if dropped else ".")
    )
    if (typical := np.median(np.abs(values[keep]))) > _LARGE_MEDIAN:
        notes.append(f"A typical forecast is {typical:.1%} a month. Check that it is not a year's.")
    reader.note_encoding(rows.labels)
    return table, [summary, *ledger.all_notes(), *notes]


def _read_rows(reader: TableReader) -> Rows:
    """Read the forecasts, and refuse daily or infinite ones."""
    try:
        with np.errstate(all="ignore"):
            rows = reader.read([_FORECAST], [_FORECAST.name])
    except DataError as error:
        if "no header row" not in str(error):
            raise
        problem = str(error).partition(" Did you mean")[0]
        raise DataError(f"{problem} Name its columns time, asset and forecast.") from None
    if reader.sampled_from_days:
        raise DataError(
            f"{reader.origin} has several days a month. Forecasts are of a month's return."
        )
    if (infinite := np.isinf(rows.values[_FORECAST])).any():
        row = infinite.argmax()
        raise DataError(
            f"{reader.origin}: the forecast for {rows.labels[rows.assets[row]]!r} in "
            f"{month_text(rows.months[row])} is infinite. Leave it empty if there is none."
        )
    return rows


def _check_units(origin: str, values: np.ndarray, units: str | None) -> None:
    """Refuse forecasts whose size contradicts their units."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return
    typical = np.median(sizes)
    if typical > _TOO_LARGE_MEDIAN:
        if units == "percent":
            fix = "Are they a year's, or basis points?"
        else:
            fix = 'If they are percent, set units to "percent".'
        raise DataError(
            f"The forecasts in {origin} are too large for returns of a month: read as "
            f"{units or 'decimal'}, a typical one is {typical:.0%}. {fix}"
        )
    are_tiny = typical < _TOO_SMALL_MEDIAN and np.quantile(sizes, 0.95) < _TOO_SMALL_95TH_PERCENTILE
    if units == "percent" and are_tiny:
        raise DataError(
            f"The forecasts in {origin} look like decimals: a typical one is {100 * typical:.3g}. "
            'Set units to "decimal"; if they are percent after all, divide them by 100 first.'
        )
