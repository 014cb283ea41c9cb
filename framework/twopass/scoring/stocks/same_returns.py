"""The check that two runs were scored on the same returns, as a comparison needs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twopass.errors import DataError
from twopass.scoring.stocks.across import ComparedCells

# Two downloads round adjusted prices differently, and some files have hundredths of a percent.
_SAME_RETURN = 1.01e-4


class _Difference(NamedTuple):
    size: float
    month: str
    asset: str
    first: float
    second: float


def check_same_returns(first: ComparedCells, second: ComparedCells, assets: np.ndarray) -> float:
    """Refuse two entries whose returns differ by more than rounding, where they overlap.

    Returns:
        The largest difference by rounding.
    """
    rounding = 0.0
    count = 0
    differing_months: list[str] = []
    largest: list[_Difference] = []
    for months in _shared_months(first, second):
        ours = first.realized(months)
        theirs = second.realized(months)
        # A month without any return was still to come when that panel was made.
        is_past = ~np.isnan(ours).all(axis=1) & ~np.isnan(theirs).all(axis=1)
        gap = np.abs(ours - theirs) / np.fmax(1 + ours, 1)
        rounding = max(rounding, float(np.nan_to_num(gap).max()))
        gap = np.where(np.isnan(ours) == np.isnan(theirs), gap, _SAME_RETURN)
        gap = np.where(is_past[:, None] & (gap >= _SAME_RETURN), gap, 0.0)
        count += int(np.count_nonzero(gap))
        differing_months += [months[row] for row in np.flatnonzero(gap.any(axis=1)).tolist()]
        row, asset = at = divmod(int(gap.argmax()), gap.shape[1])
        largest.append(_Difference(gap[at], months[row], assets[asset], ours[at], theirs[at]))
    if count:
        example = max(largest, key=lambda difference: difference.size)
        raise DataError(
            f"The runs {first.run!r} and {second.run!r} were scored on different returns, so "
            f"their forecasts cannot be compared. The returns differ in {count:,} of their shared "
            f"asset-months, between {differing_months[0]} and {differing_months[-1]}. For example, "
            f"the return of {example.asset!r} in {example.month} is {_shown(example.first)} in the "
            f"first and {_shown(example.second)} in the second. Run both on the same panel."
        )
    return rounding


def _shared_months(first: ComparedCells, second: ComparedCells) -> Iterator[Sequence[str]]:
    """The months that both were tested on, a batch at a time."""
    stored = first.cells.stored
    rows = [i for i, month in enumerate(stored.months) if month in second.cells.stored.months]
    if rows:
        for batch in stored.batches(range(rows[0], rows[-1] + 1)):
            yield stored.months[batch]


def _shown(value: float) -> str:
    return "missing" if np.isnan(value) else f"{value:.10g}"
