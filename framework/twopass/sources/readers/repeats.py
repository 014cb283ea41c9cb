"""Several rows for one asset and month, or day: refused if they differ, or thinned to one."""

from collections.abc import Callable, Sequence

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import day_text, month_text
from twopass.sources.files.fields import Ledger, RowBatch
from twopass.sources.readers.base import Reader
from twopass.sources.readers.rows import Column, keep_rows, pack_days, pack_months, run_starts
from twopass.sources.readers.source import Source


def drop_repeats(
    reader: Reader, batch: RowBatch, labels: Sequence[str], ledger: Ledger | None = None
) -> None:
    """Leave one row for each "asset" and "month" of `batch`; "day" orders the repeats.

    Of several days a month, each column keeps its own first or last value.
    """
    keys = pack_months(batch["asset"], batch["month"])
    if (keys[1:] > keys[:-1]).all():
        return
    order = np.lexsort((batch["day"], keys)) if "day" in batch else np.argsort(keys, stable=True)
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if not repeats.size:
        return
    earlier = order[repeats]
    later = order[repeats + 1]
    choice = reader.source.duplicates
    other_days = (batch["day"][earlier] != batch["day"][later]).sum() if "day" in batch else 0
    # The file is daily if its months have, on average, more than two days each.
    is_daily = other_days > len(keys) - repeats.size
    kept = np.delete(order, repeats if choice == "last" else repeats + 1)
    if choice == "refuse":
        _refuse_conflicts(reader, batch, labels, earlier, later, by_day=False)
        if is_daily:
            reader.ledger.notes.append(
                "Each month has several days with the same values, which count once. If they "
                f"are a day's returns or rates, set {reader.key}monthly."
            )
    elif is_daily:
        starts = run_starts(keys[order])
        for column in [name for name in batch if isinstance(name, Column)]:
            batch[column][kept] = edge_values(batch[column][order], starts, choice)
            reader.sampled_from_days.add(column.name)
    rule = "repeated" if choice == "refuse" else f"not the {choice} of its month"
    (ledger or reader.ledger).drop(rule, repeats.size)
    keep_rows(batch, kept)


def drop_repeated_days(
    reader: Reader,
    batch: RowBatch,
    labels: Sequence[str],
    ledger: Ledger,
    origin: str | None = None,
    advise: Callable[[], str | None] = lambda: None,
) -> None:
    """Sort `batch` by "asset" and "day", and leave one row for each.

    If the repeats belong to different series, `advise` says how to choose one.
    """
    keys = pack_days(batch["asset"], batch["day"])
    if (keys[1:] > keys[:-1]).all():
        return
    order = np.argsort(keys, stable=True)
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    del keys
    if reader.source.duplicates == "refuse":
        _refuse_conflicts(
            reader, batch, labels, order[repeats], order[repeats + 1], True, origin, advise
        )
    elif repeats.size and (advice := advise()):
        ledger.tally(f"Check {reader.key}duplicates, which may mix series", repeats.size, advice)
    ledger.drop("repeated", repeats.size)
    keep_rows(
        batch, np.delete(order, repeats if reader.source.duplicates == "last" else repeats + 1)
    )


def edge_values(values: np.ndarray, starts: np.ndarray, which: str) -> np.ndarray:
    """Return the "first" or "last" known value in each run of rows, or NaN if it has none."""
    rows = np.arange(len(values))
    padded = np.append(values, np.nan)
    if which == "last":
        return padded[np.maximum.reduceat(np.where(np.isnan(values), -1, rows), starts)]
    return padded[np.minimum.reduceat(np.where(np.isnan(values), len(values), rows), starts)]


def _refuse_conflicts(
    reader: Reader,
    batch: RowBatch,
    labels: Sequence[str],
    earlier: np.ndarray,
    later: np.ndarray,
    by_day: bool,
    origin: str | None = None,
    advise: Callable[[], str | None] = lambda: None,
) -> None:
    """Raise an error if a row of `earlier` differs from its repeat in `later`."""
    for name, values in batch.items():
        one = values[earlier]
        other = values[later]
        differs = (one != other) & ~(np.isnan(one) & np.isnan(other))
        if name in ("day", "row", "unadjusted") or not differs.any():
            continue
        at = differs.argmax()
        row = earlier[at]
        label = labels[batch["asset"][earlier[at]]]
        hint = ""
        if "day" in batch and batch["day"][row] != batch["day"][later[at]]:
            hint = " Their days differ: is the file daily? "
            hint += reader.monthly_advice or "Returns must be monthly."
        elif (not label or len(labels) == 1) and _could_name_assets(reader.source):
            hint = f" If rows belong to assets, name their column with {reader.key}asset."
        place = [repr(label)] if label else []
        if reader.is_dated:
            place.append(day_text(batch["day"][row]) if by_day else month_text(batch["month"][row]))
        whose = (" on " if by_day else " in ").join(place)
        column_name = name.name if isinstance(name, Column) else name
        advice = advise() or f'To keep one, set {reader.key}duplicates to "first" or "last".'
        raise DataError(
            f"{origin or reader.origin} has two rows for {whose} that differ in the column "
            f"{column_name!r}: {_shown(name, one[at])} and "
            f"{_shown(name, other[at])}.{hint} {advice}"
        )


def _could_name_assets(source: Source) -> bool:
    """Return whether a source takes the key `asset`, and does not yet say where its assets are."""
    return source.kind in ("table", "prices") and not (source.asset or source.wide)


def _shown(column: object, value: float) -> str:
    """Return a value as a message shows it: a category by its text, and else the number."""
    if isinstance(column, Column) and column.codes and not np.isnan(value):
        return repr(list(column.codes)[int(value)])
    return f"{value:.10g}"
