"""Several rows for one asset and month, or day: refused if they differ, or thinned to one."""

from collections.abc import Sequence

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import day_text, month_text
from twopass.sources.files.fields import Batch, Ledger
from twopass.sources.readers.base import Reader
from twopass.sources.readers.rows import Column, pack, pack_days, take


def drop_repeats(
    reader: Reader, batch: Batch, labels: Sequence[str], ledger: Ledger | None = None
) -> None:
    """Leave one row for each "asset" and "month" of `batch`; "day" orders the repeats.

    Of several days a month, each column keeps its own first or last value.
    """
    keys = pack(batch["asset"], batch["month"])
    if (keys[1:] > keys[:-1]).all():
        return
    order = np.lexsort((batch["day"], keys)) if "day" in batch else np.argsort(keys, stable=True)
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if not repeats.size:
        return
    earlier, later = order[repeats], order[repeats + 1]
    choice = reader.source.duplicates
    other_days = (batch["day"][earlier] != batch["day"][later]).sum() if "day" in batch else 0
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
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        for column in [name for name in batch if isinstance(name, Column)]:
            batch[column][kept] = edge_values(batch[column][order], starts, choice)
            reader.thinned[column.name] = choice
    rule = "repeated" if choice == "refuse" else f"not the {choice} of its month"
    (ledger or reader.ledger).drop(rule, repeats.size)
    take(batch, kept)


def drop_repeated_days(
    reader: Reader, batch: Batch, labels: Sequence[str], ledger: Ledger, origin: str | None = None
) -> None:
    """Sort `batch` by "asset" and "day", and leave one row for each."""
    keys = pack_days(batch["asset"], batch["day"])
    if (keys[1:] > keys[:-1]).all():
        return
    order = np.argsort(keys, stable=True)
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    del keys
    if reader.source.duplicates == "refuse":
        _refuse_conflicts(reader, batch, labels, order[repeats], order[repeats + 1], True, origin)
    ledger.drop("repeated", repeats.size)
    take(batch, np.delete(order, repeats if reader.source.duplicates == "last" else repeats + 1))


def edge_values(values: np.ndarray, starts: np.ndarray, which: str) -> np.ndarray:
    """The "first" or "last" value that is not NaN in each run of rows; NaN if it has none."""
    rows, padded = np.arange(len(values)), np.append(values, np.nan)
    if which == "last":
        return padded[np.maximum.reduceat(np.where(np.isnan(values), -1, rows), starts)]
    return padded[np.minimum.reduceat(np.where(np.isnan(values), len(values), rows), starts)]


def _refuse_conflicts(
    reader: Reader,
    batch: Batch,
    labels: Sequence[str],
    earlier: np.ndarray,
    later: np.ndarray,
    by_day: bool,
    origin: str | None = None,
) -> None:
    for name, values in batch.items():
        one, other = values[earlier], values[later]
        differs = (one != other) & ((one == one) | (other == other))
        if name in ("day", "row") or not differs.any():
            continue
        at = differs.argmax()
        row, label = earlier[at], labels[batch["asset"][earlier[at]]]
        hint = ""
        if "day" in batch and batch["day"][row] != batch["day"][later[at]]:
            hint = " Their days differ: is the file daily? "
            hint += reader.monthly_advice or "Returns must be monthly."
        elif (not label or len(labels) == 1) and reader.source.kind in ("table", "prices"):
            is_named = reader.source.asset or reader.source.wide
            hint = f" If rows belong to assets, name their column with {reader.key}asset."
            hint *= not is_named
        when = day_text(batch["day"][row]) if by_day else month_text(batch["month"][row])
        whose = (" on " if by_day else " in ").join(
            [repr(label)] * bool(label) + [when] * reader.is_dated
        )
        raise DataError(
            f"{origin or reader.origin} has two rows for {whose} that differ in the column "
            f"{getattr(name, 'name', name)!r}: {_shown(name, one[at])} and "
            f"{_shown(name, other[at])}.{hint} "
            f'To keep one, set {reader.key}duplicates to "first" or "last".'
        )


def _shown(column: object, value: float) -> str:
    if isinstance(column, Column) and column.codes and not np.isnan(value):
        return repr(list(column.codes)[int(value)])
    return f"{value:.10g}"
