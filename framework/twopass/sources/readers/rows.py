"""The rows that a reader hands over, and the keys by which rows are sorted and matched."""

from dataclasses import dataclass, field

import numpy as np

from twopass.errors import SettingsError
from twopass.sources.files.fields import RowBatch

# Keys pack an asset and a month into one sortable integer, with room for any lag.
_MONTH_SPAN = 1 << 14
DAY_SPAN = 1 << 20


@dataclass(frozen=True)
class Column:
    """A source's column in a formula. With `texts`, it is 1 where the cell is one of them.

    If it `is_category`, its cells are read as text and numbered in `codes`. Its `labels` are the
    words that the recipe keeps from being read as missing.
    """

    source: str
    name: str
    texts: tuple[str, ...] = ()
    is_category: bool = False
    codes: dict[str, int] = field(default_factory=dict, compare=False)
    labels: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.source}.{self.name}"

    def refuse_comparison_with_text(self) -> None:
        """Raise an error if a formula compares this column, which holds numbers, with text."""
        if self.texts:
            raise SettingsError(f"{self} holds numbers, and cannot be compared with text.")


@dataclass
class Rows:
    """What a reader hands over: at most one row for each asset and month, not yet lagged.

    Attributes:
        labels: The assets' identifiers. A source without assets has the single label "".
        assets: Each row's position in `labels`. The rows may come in any order.
        months: Each row's month, counted from 1970-01.
        values: Each column's value in each row, as floats. A predictor's are in single precision
            where that loses nothing, so they must be widened before any arithmetic.
        listed: False in a row after which the asset can no longer be bought. None if the source
            does not say.
        until: For rows that hold in several months, the last of them, and `months` is then the
            first. None if each row is for one month.
        elsewhere: A column's value where no row holds, if that is not a missing value.
    """

    labels: list[str]
    assets: np.ndarray
    months: np.ndarray
    values: dict[Column, np.ndarray]
    listed: np.ndarray | None = None
    until: np.ndarray | None = None
    elsewhere: dict[Column, float] = field(default_factory=dict)


def pack_months(assets: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Return one integer for each asset and month, which sorts by asset and then by month.

    A key less 1 is that of the same asset's month before.
    """
    return assets.astype(np.int64) * _MONTH_SPAN + months + _MONTH_SPAN // 2


def pack_days(assets: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return one integer for each asset and day, which sorts by asset and then by day."""
    return assets.astype(np.int64) * DAY_SPAN + days + DAY_SPAN // 2


def unpack_months(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the assets and the months that were packed into these keys."""
    assets, months = np.divmod(keys, _MONTH_SPAN)
    return assets.astype(np.int32), (months - _MONTH_SPAN // 2).astype(np.int32)


def run_starts(sorted_keys: np.ndarray) -> np.ndarray:
    """Return the position at which each run of equal keys begins. No key may be negative."""
    return np.flatnonzero(np.diff(sorted_keys, prepend=-1))


def look_up(sorted_keys: np.ndarray, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the value at each of `keys`, or NaN where `sorted_keys` lacks it."""
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, values[at], np.nan)


def keep_rows(batch: RowBatch, rows: np.ndarray) -> None:
    """Keep only these rows of a batch, in place and a column at a time to spare memory."""
    for name in batch:
        batch[name] = batch[name][rows]
