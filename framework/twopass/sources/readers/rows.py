"""The rows that a reader hands over, and the keys by which rows are sorted and matched."""

from dataclasses import dataclass, field

import numpy as np

from twopass.sources.files.fields import Batch

# Keys pack an asset and a month into one sortable integer, with room for any lag.
_MONTH_SPAN = 1 << 14
DAY_SPAN = 1 << 20


@dataclass(frozen=True)
class Column:
    """A source's column in a formula. With `texts`, it is 1 where the cell is one of them.

    If it `is_category`, its cells are read as text and numbered in `codes`.
    """

    source: str
    name: str
    texts: tuple[str, ...] = ()
    is_category: bool = False
    codes: dict[str, int] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return f"{self.source}.{self.name}"


@dataclass
class Rows:
    """At most one row for each asset and month, in any order and not yet lagged.

    A source without assets has the single label "". `listed` is False in a row after which the
    asset can no longer be bought.
    """

    labels: list[str]
    assets: np.ndarray
    months: np.ndarray
    values: dict[Column, np.ndarray]
    listed: np.ndarray | None = None


def pack(assets: np.ndarray, months: np.ndarray) -> np.ndarray:
    return assets.astype(np.int64) * _MONTH_SPAN + months + _MONTH_SPAN // 2


def pack_days(assets: np.ndarray, days: np.ndarray) -> np.ndarray:
    return assets.astype(np.int64) * DAY_SPAN + days + DAY_SPAN // 2


def unpack(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assets, months = np.divmod(keys, _MONTH_SPAN)
    return assets.astype(np.int32), (months - _MONTH_SPAN // 2).astype(np.int32)


def look_up(sorted_keys: np.ndarray, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The value at each of `keys`, or NaN."""
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, values[at], np.nan)


def take(batch: Batch, rows: np.ndarray) -> None:
    """Keep these rows, one column at a time to spare memory."""
    for name in batch:
        batch[name] = batch[name][rows]
