"""A table of forecasts, signals or weights, read by the same rules as the sources of a panel."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twopass.errors import DataError, SettingsError, suggest
from twopass.sources.files.dates import month_text
from twopass.sources.files.dialect import Dialect
from twopass.sources.files.header import NoHeaderError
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
# A month's weights add up in size to between 1 and about 10, and in percent to 100 or more.
_LARGE_LEVERAGE = 10.0
_TOO_LARGE_LEVERAGE = 40.0
_TOO_SMALL_LEVERAGE = 0.05
_SOURCE = "forecasts"
_OUTPUTS = ("forecast", "signal", "weight")


class _Options(Dialect):
    """The keys with which a file of forecasts is read."""

    units: Units | None = None
    time: str = "time"
    asset: str = "asset"
    forecast: str | None = None
    signal: str | None = None
    weight: str | None = None


def read_forecast_table(
    file: PathLike, assets: Sequence[str] | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """Read a file of forecasts, and return its table and notes on how it was read.

    The table has the columns `time`, `asset` and one named after the output, in decimals. If the
    panel's `assets` are given, identifiers are matched to them. The others are dropped, unless they
    have weights, whose size a run reports.
    """
    stated = _Options._from_table(options, "read_forecasts")
    units = stated.units or "decimal"
    keys: dict[str, Any] = {key: getattr(stated, key) for key in Dialect.model_fields}
    keys |= {"units": units, "date": stated.time, "asset": stated.asset}
    reader = TableReader(_SOURCE, Source(kind="table", file=str(file), **keys), Path())
    reader.name_keys_as_arguments()
    output, column = _output_and_column(reader, stated)
    rows = _read_rows(reader, output, column)
    origin = reader.origin
    ledger = reader.ledger
    values = rows.values[column]
    keep = ~np.isnan(values)
    ledger.drop(f"no {output}", (~keep).sum())
    if not keep.any():
        raise DataError(f"{origin}: the column {column.name!r} holds no values.")
    notes = []
    if output == "forecast":
        _check_forecasts(origin, values[keep], stated.units)
    elif output == "weight":
        notes += _check_weights(origin, values[keep], rows.months[keep], stated.units)

    labels = np.array(rows.labels, object)
    notes += notes_on_identifiers(rows.labels, origin)
    if assets is not None:
        known = [str(asset) for asset in assets]
        positions, notes_on_matching = match_identifiers(rows.labels, known)
        notes += notes_on_matching
        is_in_panel = (positions >= 0)[rows.assets]
        unknown = [repr(label) for label in labels[positions < 0]]
        if not (keep & is_in_panel).any():
            raise DataError(
                f"No identifier with a {output} in {origin} is one of the panel's: the file has "
                f"{first_few(list(map(repr, labels)), 3)}, "
                f"the panel {first_few(list(map(repr, known)), 3)}."
            )
        if unknown:
            notes.append(f"Identifiers not in the panel: {len(unknown):,} ({first_few(unknown)}).")
        if output != "weight":
            ledger.drop("not in the panel", (keep & ~is_in_panel).sum())
            keep &= is_in_panel
        labels = np.where(positions >= 0, np.array(known, object)[positions], labels)
    months = rows.months[keep]
    table = pd.DataFrame(
        {
            "time": months.astype("M8[M]").astype("M8[ns]"),
            "asset": labels[rows.assets[keep]],
            output: values[keep],
        }
    )
    dropped = ledger.describe_dropped()
    read_as = "signals" if output == "signal" else f"{units} {output}s"
    summary = (
        f"Read {ledger.read:,} rows of {origin} as {read_as} for "
        f"{month_text(months.min())} to {month_text(months.max())}, and kept {len(table):,}"
        + (f" ({dropped})." if dropped else ".")
    )
    if output == "forecast" and (typical := np.median(np.abs(values[keep]))) > _LARGE_MEDIAN:
        notes.append(f"A typical forecast is {typical:.1%} a month. Check that it is not a year's.")
    reader.note_encoding(rows.labels)
    return table, [summary, *ledger.all_notes(), *notes]


def _output_and_column(reader: TableReader, stated: _Options) -> tuple[str, Column]:
    """The output whose column the user named, or else the one that has a column of its name."""
    named = {output: name for output in _OUTPUTS if (name := getattr(stated, output)) is not None}
    if len(named) > 1:
        raise SettingsError(
            f"A strategy has one output, so set only one of {' and '.join(named)}. To score "
            "several columns, list the file once for each."
        )
    try:
        table = reader.tables[0]
    except DataError as error:
        if not isinstance(error.__cause__, NoHeaderError):
            raise
        problem = str(error.__cause__).partition(" Did you mean")[0]
        raise DataError(
            f"{problem} Name its columns time, asset and forecast, or give your own names in the "
            "options of those names."
        ) from None
    found = named or {output: output for output in _OUTPUTS if table.find(output)}
    if not found:
        raise DataError(
            f"{table.origin} has no column 'forecast', 'signal' or 'weight'. Give your column's "
            f"name in the option forecast, signal or weight. {suggest('forecast', table.names)}"
        )
    if len(found) > 1 and "forecast" not in found:
        raise DataError(
            f'{table.origin} has both a signal and weights. Choose one, with signal = "signal" '
            'or weight = "weight".'
        )
    output, name = next(iter(found.items()))
    return output, Column(_SOURCE, name)


def _read_rows(reader: TableReader, output: str, column: Column) -> Rows:
    """Read the numbers, and refuse daily or infinite ones."""
    with np.errstate(all="ignore"):
        rows = reader.read([column], [column.name])
    if reader.sampled_from_days:
        raise DataError(
            f"{reader.origin} has several days a month. Give one {output} for each month."
        )
    if (infinite := np.isinf(rows.values[column])).any():
        row = infinite.argmax()
        raise DataError(
            f"{reader.origin}: the {output} for {rows.labels[rows.assets[row]]!r} in "
            f"{month_text(rows.months[row])} is infinite. Leave it empty if there is none."
        )
    return rows


def _check_weights(
    origin: str, weights: np.ndarray, months: np.ndarray, units: str | None
) -> list[str]:
    """Refuse weights whose size contradicts their units, and return notes on large ones."""
    held = weights != 0
    if not held.any():
        return []
    sizes = pd.Series(np.abs(weights[held]))
    leverage = sizes.groupby(months[held]).sum().median()
    size = f"a typical month's positions add up in size to {leverage:,.2f} times wealth"
    if units is None and (leverage > _TOO_LARGE_LEVERAGE or sizes.median() > 1):
        raise DataError(
            f"The weights in {origin} look like percent: read as decimals, {size}. Set units to "
            '"percent", or to "decimal" if that is meant. If they only rank the stocks, give their '
            "column as the signal."
        )
    if units == "percent" and leverage < _TOO_SMALL_LEVERAGE:
        raise DataError(
            f"The weights in {origin} look like decimals: read as percent, {size}. Set units to "
            '"decimal"; if they are percent after all, divide them by 100 first.'
        )
    return [f"Check the weights' units: {size}."] if leverage > _LARGE_LEVERAGE else []


def _check_forecasts(origin: str, values: np.ndarray, units: str | None) -> None:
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
