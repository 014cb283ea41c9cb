"""Daily or weekly rows made monthly, by a stated rule for each column."""

from collections.abc import Mapping, Sequence

import numpy as np

from twopass.errors import DataError, SettingsError
from twopass.sources.files.dates import day_text
from twopass.sources.files.fields import Ledger, RowBatch
from twopass.sources.readers.base import Reader
from twopass.sources.readers.repeats import drop_repeated_days, drop_repeats, edge_values
from twopass.sources.readers.rows import Column, keep_rows, pack_months, run_starts
from twopass.sources.readers.trading_days import LONGEST_DAILY_SPACING, TradingDays, describe_months
from twopass.sources.wording import first_few


def stated_rules(reader: Reader, columns: Sequence[Column]) -> dict[Column, str]:
    """Return each column's rule under the key `monthly`, if it is set.

    Text takes its last value.
    """
    stated = reader.source.monthly
    if stated is None:
        return {}
    if isinstance(stated, str):
        by_name = {column.name: str(stated) for column in columns}
    else:
        by_name = reader.by_column(stated, "monthly")
    rules = {}
    for column in columns:
        is_text = column.texts or column.is_category
        rules[column] = "last" if is_text else by_name.get(column.name, "")
    if lacking := [repr(column.name) for column, rule in rules.items() if not rule]:
        raise SettingsError(
            f"{reader.key}monthly has no rule for {', '.join(lacking)}. Give each column one of "
            '"compound", "last", "mean" and "sum".'
        )
    return rules


def make_monthly(
    reader: Reader,
    batch: RowBatch,
    labels: Sequence[str],
    rules: Mapping[Column, str],
    ledger: Ledger,
) -> None:
    """Leave one row for each "asset" and "month": by the `rules`, or else by `duplicates`."""
    if rules and "day" not in batch:
        raise SettingsError(f"{reader.key}monthly needs dates with days, in one column.")
    columns = [name for name in batch if isinstance(name, Column)]
    if rules:
        drop_repeated_days(reader, batch, labels, ledger)
        calendars = _calendars(batch, columns)
        _aggregate(reader, batch, rules, calendars, ledger)
    else:
        is_last = reader.source.duplicates == "last" and "day" in batch
        calendars = _calendars(batch, columns) if is_last else {}
        drop_repeats(reader, batch, labels, ledger)
        rules = {column: "last" for column in calendars if column.name in reader.sampled_from_days}
    # A predictor's latest value is merely old, and `duplicates` has always kept it.
    only_note = reader.source.monthly is None and not reader.gives_returns
    _leave_out_partial_months(reader, batch, rules, calendars, ledger, only_note)


def _calendars(batch: RowBatch, columns: Sequence[Column]) -> dict[Column, TradingDays]:
    """Return the days on which each column has values. A column without any is left out."""
    calendars = {}
    for column in columns:
        days = batch["day"][~np.isnan(batch[column])]
        if days.size:
            calendars[column] = TradingDays.of(days)
    return calendars


def _aggregate(
    reader: Reader,
    batch: RowBatch,
    rules: Mapping[Column, str],
    calendars: Mapping[Column, TradingDays],
    ledger: Ledger,
) -> None:
    """Reduce the sorted days of each asset and month to one row, in place."""
    starts = run_starts(pack_months(batch["asset"], batch["month"]))
    ends = np.append(starts[1:], len(batch["day"])) - 1
    for column, calendar in calendars.items():
        rule = rules[column]
        if rule == "compound":
            _check_daily_returns(reader, column, batch, calendar)
        batch[column][ends] = _by_rule(batch[column], starts, rule)
        if rule in ("last", "mean") and not calendar.is_monthly:
            reader.sampled_from_days.add(column.name)
    reader.rules |= {column.name: rule for column, rule in rules.items()}
    ledger.drop("combined with a later day of their month", len(batch["day"]) - len(ends))
    keep_rows(batch, ends)


def _by_rule(values: np.ndarray, starts: np.ndarray, rule: str) -> np.ndarray:
    """Reduce each run of days to one value.

    Days without a value, such as holidays, are passed over.
    """
    if rule == "last":
        return edge_values(values, starts, "last")
    known = ~np.isnan(values)
    counts = np.add.reduceat(known, starts, dtype=int)
    filled = np.where(known, values, 0.0)
    if rule == "compound":
        return np.where(counts, np.multiply.reduceat(1 + filled, starts) - 1, np.nan)
    sums = np.where(counts, np.add.reduceat(filled, starts), np.nan)
    return sums / np.maximum(counts, 1) if rule == "mean" else sums


def _check_daily_returns(
    reader: Reader, column: Column, batch: RowBatch, calendar: TradingDays
) -> None:
    """Refuse weekly returns and codes for missing ones, which compounding would hide."""
    values = batch[column]
    place = f"{reader.origin}: the column {column.name!r}"
    written = reader.as_written(column, values)
    if calendar.spacing > LONGEST_DAILY_SPACING and not calendar.is_monthly:
        raise DataError(
            f"{place} has a value every {calendar.spacing:g} days. Such returns straddle the "
            "ends of months, and cannot be compounded into them. Take daily or monthly data."
        )
    if (bad := (values < -1) | np.isin(np.round(written, 4), (-99, -99.99))).any():
        raise DataError(
            f"{place} holds {written[bad][0]:g} on {day_text(batch['day'][bad][0])}, which "
            f"is no return. If it is a code, list it in {reader.key}missing; otherwise check "
            f"{reader.units_key}."
        )


def _leave_out_partial_months(
    reader: Reader,
    batch: RowBatch,
    rules: Mapping[Column, str],
    calendars: Mapping[Column, TradingDays],
    ledger: Ledger,
    only_note: bool,
) -> None:
    """Note the months that are covered only in part, and drop their values unless `only_note`."""
    cut = np.zeros(len(batch["month"]), bool)
    found: dict[int, str] = {}
    for column in (column for column in rules if column in calendars):
        partial = calendars[column].partial_months(starts_matter=rules[column] != "last")
        found |= partial
        if not only_note:
            inside = np.isin(batch["month"], list(partial))
            batch[column][inside] = np.nan
            cut |= inside
    if found:
        fate = "kept" if only_note else "give no value"
        reader.ledger.notes.append(
            f"Months that are covered only in part, and {fate}: "
            f"{first_few(describe_months(found))}."
        )
    for column in rules:
        cut &= np.isnan(batch[column])
    if cut.all():
        raise DataError(
            f"{reader.origin} covers no whole month: {first_few(describe_months(found))}."
        )
    if cut.any():
        ledger.drop("in a month that is covered only in part", cut.sum())
        keep_rows(batch, ~cut)
