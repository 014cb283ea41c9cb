"""What the portfolio's forecasts aim at: its mean return over a horizon of some months."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

CELL = ["model", "split", "strategy"]
SERIES = [*CELL, "universe"]
ENOUGH_YEARS = 15  # of targets that do not overlap; below it, the tests have little power


def each_series(rows: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """The labels and the row positions of each series of a table, in the table's order."""
    groups = rows.groupby(keys, sort=False).indices
    for labels in sorted(groups, key=lambda labels: groups[labels][0]):
        yield dict(zip(keys, labels, strict=True)), groups[labels]


def targets(realized: np.ndarray, horizon: int) -> np.ndarray:
    """The mean return over each run of `horizon` months; NaN if one of them has no assets."""
    if len(realized) < horizon:
        return realized[:0]
    return np.asarray(np.lib.stride_tricks.sliding_window_view(realized, horizon).mean(axis=1))


def prediction_errors(portfolio: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """The rows whose target fits in the test period, with `target` and `error` added."""
    realized = portfolio["realized"].to_numpy(dtype=float)
    target = np.full(len(portfolio), np.nan)
    fits = np.zeros(len(portfolio), dtype=bool)
    for _, rows in each_series(portfolio, SERIES):
        found = targets(realized[rows], horizon)
        target[rows[: len(found)]] = found
        fits[rows[: len(found)]] = True
    return portfolio.assign(target=target, error=target - portfolio["forecast"])[fits]


def separate_targets(n: int, horizon: int) -> int:
    """How many of n targets in a row do not overlap: the first, and every h-th after it."""
    return math.ceil(n / horizon)
