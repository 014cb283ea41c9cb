"""A table of forecasts, read by the same rules as the sources of a panel."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError
from twopass.sources.files.dates import month_text
from twopass.sources.files.dialect import Dialect
from twopass.sources.readers.identifiers import doubtful_identifiers, match_identifiers
from twopass.sources.readers.rows import Column
from twopass.sources.readers.source import Source, Units
from twopass.sources.readers.table import TableReader
from twopass.sources.wording import some
from twopass.storage import PathLike

# A typical forecast is near 1% a month: ten times as much, or a thirtieth, is a slip of units.
_TOO_LARGE, _TOO_SMALL, _SMALL_TAIL = 0.1, 0.0003, 0.0015
_LARGE = 0.03  # possible, but more like a year's return


class _Options(Dialect):
    units: Units | None = None


def read_forecast_table(
    file: PathLike, assets: Sequence[str] | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """The rows `time`, `asset` and `forecast`, in decimals, and notes on how they were read."""
    stated = _Options._from_table(options, "read_forecasts")
    keys: dict[str, Any] = dict(stated) | {
        "units": stated.units or "decimal",
        "date": "time",
        "asset": "asset",
    }
    reader = TableReader("forecasts", Source(kind="table", file=str(file), **keys), Path())
    reader.name_keys_bare()
    column = Column("forecasts", "forecast")
    try:
        with np.errstate(all="ignore"):
            rows = reader.read([column], [column.name])
    except DataError as error:
        if "no header row" not in str(error):
            raise
        problem = str(error).partition(" Did you mean")[0]
        raise DataError(f"{problem} Name its columns time, asset and forecast.") from None
    origin, values, ledger = reader.origin, rows.values[column], reader.ledger
    if reader.thinned:
        raise DataError(f"{origin} has several days a month. Forecasts are of a month's return.")
    if (infinite := np.isinf(values)).any():
        at = infinite.argmax()
        raise DataError(
            f"{origin}: the forecast for {rows.labels[rows.assets[at]]!r} in "
            f"{month_text(rows.months[at])} is infinite. Leave it empty if there is none."
        )
    keep = ~np.isnan(values)
    ledger.drop("no forecast", (~keep).sum())
    if not keep.any():
        raise DataError(f"{origin}: the column 'forecast' holds no values.")
    _check_units(origin, values[keep], stated.units)

    labels, notes = np.array(rows.labels, object), list(doubtful_identifiers(rows.labels, origin))
    if assets is not None:
        known = [str(asset) for asset in assets]
        found, matching = match_identifiers(rows.labels, known)
        notes += matching
        strangers = [repr(label) for label in labels[found < 0]]
        if not (keep & (found >= 0)[rows.assets]).any():
            raise DataError(
                f"No identifier with a forecast in {origin} is one of the panel's: the file has "
                f"{some(list(map(repr, labels)), 3)}, the panel {some(list(map(repr, known)), 3)}."
            )
        if strangers:
            notes.append(f"Identifiers not in the panel: {len(strangers):,} ({some(strangers)}).")
        ledger.drop("not in the panel", (keep & (found < 0)[rows.assets]).sum())
        keep &= (found >= 0)[rows.assets]
        labels = np.array(known, object)[found]
    months = rows.months[keep]
    table = pd.DataFrame(
        {
            "time": months.astype("M8[M]").astype("M8[ns]"),
            "asset": labels[rows.assets[keep]],
            "forecast": values[keep],
        }
    )
    dropped = "; ".join(f"{rule}: {count:,}" for rule, count in ledger.dropped.items())
    summary = (
        f"Read {ledger.read:,} rows of {origin} as {stated.units or 'decimal'} forecasts for "
        f"{month_text(months.min())} to {month_text(months.max())}, and kept {len(table):,}"
        + (f" ({dropped})." if dropped else ".")
    )
    if (typical := np.median(np.abs(values[keep]))) > _LARGE:
        notes.append(f"A typical forecast is {typical:.1%} a month. Check that it is not a year's.")
    reader.note_encoding(rows.labels)
    return table, [summary, *ledger.all_notes(), *notes]


def _check_units(origin: str, values: np.ndarray, units: str | None) -> None:
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return
    typical = np.median(sizes)
    if typical > _TOO_LARGE:
        fix = (
            "Are they a year's, or basis points?"
            if units == "percent"
            else ('If they are percent, set units to "percent".')
        )
        raise DataError(
            f"The forecasts in {origin} are too large for returns of a month: read as "
            f"{units or 'decimal'}, a typical one is {typical:.0%}. {fix}"
        )
    if units == "percent" and typical < _TOO_SMALL and np.quantile(sizes, 0.95) < _SMALL_TAIL:
        raise DataError(
            f"The forecasts in {origin} look like decimals: a typical one is {100 * typical:.3g}. "
            'Set units to "decimal"; if they are percent after all, divide them by 100 first.'
        )
