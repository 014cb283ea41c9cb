"""The groups of stocks, and the periods, that are scored apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from twopass.run_folder.stored_split import StoredSplit
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics.ranks import monthly_ranks, quantile_of
from twopass.scoring.stocks.losses import Grouping

# Peaks and troughs of the US business cycle, from the National Bureau of Economic Research.
_TURNING_POINTS = """
    1926-10 1927-11  1929-08 1933-03  1937-05 1938-06  1945-02 1945-10  1948-11 1949-10
    1953-07 1954-05  1957-08 1958-04  1960-04 1961-02  1969-12 1970-11  1973-11 1975-03
    1980-01 1980-07  1981-07 1982-11  1990-07 1991-03  2001-03 2001-11  2007-12 2009-06
    2020-02 2020-04
"""
# A recession runs from the month after the peak through the trough. Each row ends a month later.
RECESSIONS = np.array(_TURNING_POINTS.split(), dtype="datetime64[M]").reshape(-1, 2)
RECESSIONS += np.timedelta64(1, "M")


def is_real_us(attributes: Mapping[str, Any]) -> bool:
    """Whether the recessions above apply to a panel with these attributes."""
    return attributes.get("country") == "US" and not attributes.get("simulated")


def group_labels(stored: StoredSplit, scoring: Scoring) -> list[tuple[str, str]]:
    """The grouping and the name of each group, in the order of `groupings`."""
    n = scoring.n_groups
    quantiles = ["1 (lowest)", *map(str, range(2, n)), f"{n} (highest)"]
    labels = []
    if "market_cap" in stored.arrays:
        labels += [("weighting", "value"), *(("market_cap", name) for name in quantiles)]
    for name in stored.characteristics:
        taken = name in ("weighting", "market_cap", "category", "period")
        labels += [(name + " (characteristic)" * taken, group) for group in quantiles]
    return labels + [("category", name) for name in stored.categories]


def groupings(
    stored: StoredSplit,
    scoring: Scoring,
    rows: slice,
    common: np.ndarray,
    at: tuple[np.ndarray, np.ndarray],
    returns: np.ndarray,
) -> Iterator[Grouping]:
    """The groups of the stock-months `at` (month, asset), by what was known before each month.

    Quantiles are among the `common` stocks, whether or not a return follows.
    """
    n_months, listed = len(common), common.any(axis=0)

    def by_quantile(values: np.ndarray) -> Grouping:
        group = np.full(common.shape, -1)
        ranks = monthly_ranks(np.where(common, values, np.nan)[:, listed])
        group[:, listed] = quantile_of(ranks, scoring.n_groups)
        return Grouping(at[0], group[at], (n_months, scoring.n_groups), returns)

    if "market_cap" in stored.arrays:
        size = stored.read("market_cap", rows)
        known = size[at] > 0
        yield Grouping(at[0], known - 1, (n_months, 1), returns, np.where(known, size[at], 0.0))
        yield by_quantile(size)
    for index in range(len(stored.characteristics)):
        yield by_quantile(stored.read("characteristics", rows, slice(None), index))
    if stored.categories:
        codes = np.nan_to_num(stored.read("category", rows)[at], nan=-1).astype(int)
        yield Grouping(at[0], codes, (n_months, len(stored.categories)), returns)


def named_periods(
    months: Sequence[str], scoring: Scoring, *, recessions: bool
) -> dict[str, np.ndarray]:
    """For each named period, which of the months lie in it."""
    time = np.array(months, dtype="datetime64[M]")[:, None]
    periods: dict[str, Any] = {}
    if recessions:
        inside = ((time >= RECESSIONS[:, 0]) & (time < RECESSIONS[:, 1])).any(axis=1)
        covered = time[:, 0] >= np.datetime64("1925-01")
        periods = {"recessions": inside, "expansions": ~inside & covered}
    for name, spans in (scoring.periods or {}).items():
        first, last = np.array(spans, dtype="datetime64[M]").T
        periods[name] = ((time >= first) & (time <= last)).any(axis=1)
    return periods
