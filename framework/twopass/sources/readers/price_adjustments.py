"""Splits and dividends in daily prices. Each is worked out from its own day and the one before.

The rows must be sorted by ticker and day. The fields "split" and "dividend" are a file's own
columns, and "past_split" is a column of splits beside a close that is usually free of them.
"""

from typing import NamedTuple

import numpy as np

from twopass.sources.files.fields import RowBatch
from twopass.sources.readers.rows import run_starts

_EVENTS = ("split", "past_split", "dividend")
# A smaller split cannot be told from an ordinary move of the close.
_VISIBLE_SPLIT = 1.19
# A larger step between the two closes is a split. A smaller one may be a dividend, and is a split
# only if it is one of the usual ratios.
_SURE_SPLIT = 1.45
_SMALL_SPLITS = np.array([11 / 10, 6 / 5, 5 / 4, 13 / 10, 4 / 3, 7 / 5])
# The least and the greatest relative error that rounding to cents is allowed to leave in a step.
_ROUNDING = (0.001, 0.005)
_DIVIDEND_ON_THE_DAY = 0.03


class Splits(NamedTuple):
    """Each row's `shares`, which one share of its ticker's first day has become by then.

    The `rows` are those of the splits, and the `doubtful` ones have a large step between the two
    closes that was not taken for one.
    """

    shares: np.ndarray
    rows: np.ndarray
    doubtful: np.ndarray


def adjust_closes(days: RowBatch) -> None:
    """Put the stated splits and dividends into the "adjusted" closes that lack them."""
    unadjusted = days["unadjusted"]
    if not unadjusted.any() or (unadjusted.all() and not any(name in days for name in _EVENTS)):
        return
    close = days["close"]
    move = _over_day_before(close, days)
    ratios, is_running = _stated_ratios(days)
    gain = _shown_in_close(ratios, move, is_expected=True)
    if "past_split" in days:
        gain *= _shown_in_close(_positive_or_one(days["past_split"]), move, is_expected=False)
    if "dividend" in days:
        # A running factor that steps on a dividend's day holds that dividend.
        is_apart = (days["dividend"] > 0) & ((gain == 1) | ~is_running)
        gain *= 1 + np.where(is_apart, days["dividend"] / close, 0)
    gain[~unadjusted] = 1
    # Where a file with adjusted closes continues one without, only the closes can be compared.
    seams = np.flatnonzero(unadjusted[1:] != unadjusted[:-1]) + 1
    gain[seams] *= move[seams] / _over_day_before(days["adjusted"], days)[seams]
    gain[run_starts(days["asset"])] = 1
    days["adjusted"] = days["adjusted"] * _running_product(np.nan_to_num(gain, nan=1), days)


def find_splits(days: RowBatch) -> Splits:
    """Find the splits that are in the close, from the steps between it and the adjusted close."""
    close = days["close"]
    adjusted = days["adjusted"]
    known = np.flatnonzero(~np.isnan(close))
    factor = (adjusted / close)[known]
    steps = factor[1:] / factor[:-1]
    is_large = _size(steps) > _SMALL_SPLITS[0] * (1 - _ROUNDING[1])
    stated = np.ones(0)
    if "split" in days:
        ratios, is_running = _stated_ratios(days)
        stated = _size(np.where(is_running, 1, ratios))
        is_large |= stated[known[1:]] > 1
    ratios = np.ones(len(close))
    doubtful = []
    for i in np.flatnonzero(is_large):
        before, row = known[i : i + 2]
        if days["asset"][before] != days["asset"][row]:
            continue
        size = float(_size(steps[i]))
        if stated.size and size**2 > stated[row] > 1:
            size = stated[row]
        elif _size(close[row] / close[before]) ** 4 < size:
            size = 1  # The close hardly moved, so the step is a fault of the adjusted close.
        else:
            size = _as_split(size, adjusted[row])
        if size == 1 and _size(steps[i]) > _VISIBLE_SPLIT:
            doubtful.append(row)
        ratios[row] = size if steps[i] > 1 else 1 / size
    rows = np.flatnonzero(ratios != 1)
    return Splits(_running_product(ratios, days), rows, np.array(doubtful, int))


def _as_split(step: float, price: float) -> float:
    """Return the split that a step above 1 stands for, or 1 if it may be a dividend."""
    if step < _SURE_SPLIT:
        nearest = _SMALL_SPLITS[np.abs(_SMALL_SPLITS - step).argmin()]
        error = np.clip(0.02 / price, *_ROUNDING)
        return float(nearest) if abs(step / nearest - 1) < error else 1
    for old_shares in range(1, 6):
        ratio = round(step * old_shares) / old_shares
        if abs(step / ratio - 1) < _DIVIDEND_ON_THE_DAY / old_shares:
            return ratio
    return step


def _stated_ratios(days: RowBatch) -> tuple[np.ndarray, np.ndarray]:
    """Return each day's ratio by the field "split", and a mask of where that is a running factor.

    It is one for a ticker that has values other than 0 and 1 on two days in a row.
    """
    if "split" not in days:
        return np.ones(len(days["day"])), np.zeros(len(days["day"]), bool)
    values = _positive_or_one(days["split"])
    assets = days["asset"]
    twice = (values[1:] != 1) & (values[:-1] != 1) & (assets[1:] == assets[:-1])
    is_running = np.isin(assets, np.unique(assets[1:][twice]))
    # A running factor holds through its gaps.
    rows = np.arange(len(values))
    latest = np.maximum.accumulate(np.where(days["split"] > 0, rows, 0))
    held = np.where(assets[latest] == assets, days["split"][latest], np.nan)
    steps = _positive_or_one(_over_day_before(held, days))
    return np.where(is_running, steps, _size(values)), is_running


def _shown_in_close(ratios: np.ndarray, move: np.ndarray, *, is_expected: bool) -> np.ndarray:
    """Return the ratios that undo the close's `move`, and 1 where the close is adjusted already.

    Vendors write a split either way up, so a large one is turned to oppose the move.
    """
    size = _size(ratios)
    share_shown = np.log(_size(move)) / np.log(size)
    is_shown = share_shown > (1 / 3 if is_expected else 2 / 3)
    large = np.where(is_shown, np.where(move < 1, size, 1 / size), 1)
    return np.where(size > _VISIBLE_SPLIT, large, ratios if is_expected else 1)


def _size(ratios: np.ndarray) -> np.ndarray:
    """Return each ratio or its inverse, whichever is larger."""
    return np.asarray(np.maximum(ratios, 1 / ratios))


def _positive_or_one(values: np.ndarray) -> np.ndarray:
    return np.where((values > 0) & (values < np.inf), values, 1)


def _over_day_before(values: np.ndarray, days: RowBatch) -> np.ndarray:
    """Return each value over its ticker's value before, and NaN in a ticker's first row."""
    ratios = values / np.roll(values, 1)
    ratios[run_starts(days["asset"])] = np.nan
    return ratios


def _running_product(ratios: np.ndarray, days: RowBatch) -> np.ndarray:
    """Multiply up each ticker's ratios from its first day, in place."""
    assets = days["asset"]
    for asset in np.unique(assets[ratios != 1]):
        own = ratios[slice(*np.searchsorted(assets, [asset, asset + 1]))]
        np.cumprod(own, out=own)
    return ratios
