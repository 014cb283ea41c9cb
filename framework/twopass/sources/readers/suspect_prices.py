"""Moves in daily prices, and runs without any, that are more often a fault than an event."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twopass.sources.files.dates import day_text
from twopass.sources.files.fields import RowBatch
from twopass.sources.readers.rows import run_starts

# These are sizes of a day's move in the log of the price.
_FOURFOLD = np.log(4)
_TWOFOLD = np.log(2)
_USUAL_SPLITS = np.log([2, 3])
_TOLERANCE = 0.02
# Two days whose moves add up to less than this have cancelled each other.
_NET_OF_A_REVERSAL = np.log(1.1)
# A last price that is repeated this often, and for this many days, is taken for padding.
_FEWEST_REPEATS = 2
_SHORTEST_PADDING = 14


def find_suspects(days: RowBatch, returns: np.ndarray) -> dict[int, str]:
    """Return the reason for which each suspect row is suspect. No later day is looked at.

    `returns` holds each row's return since the ticker's price before, and NaN in its first row.
    """
    moves = np.log1p(returns)
    rows = np.flatnonzero(np.abs(moves) > _TWOFOLD - _TOLERANCE)
    if not rows.size:
        return {}
    move = moves[rows]
    move_before = moves[rows - 1]
    move_of_close = np.log(days["close"][rows] / days["close"][rows - 1])
    # A row gets the first reason that applies to it.
    tests = {
        "undoes the day before's move": np.abs(move + move_before) < _NET_OF_A_REVERSAL,
        "the close does not move with the adjusted close": np.abs(move - move_of_close)
        > _TWOFOLD / 2,
        "a move of fourfold or more": np.abs(move) >= _FOURFOLD - _TOLERANCE,
        "as if split": (np.abs(np.abs(move)[:, None] - _USUAL_SPLITS) < _TOLERANCE).any(axis=1),
    }
    reasons = np.select(list(tests.values()), list(tests), default="")
    return {
        row: reason for row, reason in zip(rows.tolist(), reasons.tolist(), strict=True) if reason
    }


def find_padding(days: RowBatch) -> list[slice]:
    """Return, for each ticker that ends in a long run of equal prices, the rows that repeat one."""
    prices = days["adjusted"]
    starts = run_starts(days["asset"])
    runs = []
    for start, stop in zip(starts, [*starts[1:], len(prices)], strict=True):
        if stop - start > _FEWEST_REPEATS and prices[stop - 1] == prices[stop - 2]:
            others = np.flatnonzero(prices[start:stop] != prices[stop - 1])
            last_trade = start + (others[-1] + 1 if others.size else 0)
            is_long = days["day"][stop - 1] - days["day"][last_trade] >= _SHORTEST_PADDING
            if is_long and stop - 1 - last_trade >= _FEWEST_REPEATS:
                runs.append(slice(last_trade + 1, stop))
    return runs


def describe_suspects(
    days: RowBatch, reasons: Mapping[int, str], tickers: Sequence[str]
) -> list[dict[str, Any]]:
    """Return the audit's entry for each suspect row."""
    return [
        {
            "asset": tickers[days["asset"][row]],
            "day": day_text(days["day"][row]),
            "before": float(days["adjusted"][row - 1]),
            "price": float(days["adjusted"][row]),
            "reason": reason,
        }
        for row, reason in reasons.items()
    ]
