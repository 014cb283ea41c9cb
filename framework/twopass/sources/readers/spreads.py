"""Each month's bid-ask spread, estimated from its days' open, high, low and close.

The estimator is EDGE, of Ardia, Guidotti and Kroencke (2024, Journal of Financial Economics 161).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twopass.sources.files.fields import RowBatch

PRICES_NEEDED = ("open", "high", "low")

# Log prices this close are one price, which a vendor's adjustment has scaled in two ways.
_SAME_PRICE = 1e-12
# Prices are often kept in single precision. These relative errors are well beyond its own.
_PRICE_ERROR = 1e-6
_ADJUSTMENT_ERROR = 1e-5
_DECIMALS = range(6, 1, -1)
# Without an adjusted close, a day's larger move may be a split, of 3 for 2 or more.
_LARGEST_UNADJUSTED_MOVE = np.log(1.4)
# If more of a month's closes lie outside their day's range, the two are on different scales.
_MOST_OUTSIDE = 0.1


class _Quotes(NamedTuple):
    """The logs of each day's prices, with NaN for those that cannot be used."""

    open: np.ndarray
    high: np.ndarray
    low: np.ndarray
    close: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.high + self.low) / 2


@dataclass(frozen=True)
class _Months:
    """The runs of rows that are one ticker's month: where each starts, and its number of rows."""

    starts: np.ndarray
    counts: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return each month's sum of the values that are known."""
        return np.add.reduceat(np.where(np.isnan(values), 0.0, values), self.starts)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each month's mean of the values that are known."""
        return np.asarray(self.total(values) / self.total(~np.isnan(values)))

    def by_day(self, values: np.ndarray) -> np.ndarray:
        """Give each row its month's value."""
        return np.repeat(values, self.counts)


def monthly_spreads(days: RowBatch, starts: np.ndarray, min_days: int) -> np.ndarray:
    """Return the spread, as a share of the price, of each month whose rows begin at `starts`.

    The rows must be sorted by ticker and day. No month's estimate uses another month's rows.
    """
    months = _Months(starts, np.diff(starts, append=len(days["day"])))
    today = _usable_quotes(days)
    spreads = _edge(today, _day_before(today, days, months), months)
    has_enough_days = months.total(~np.isnan(today.middle)) >= min_days
    is_on_one_scale = months.mean(outside_range(days, "close")) <= _MOST_OUTSIDE
    return np.where(has_enough_days & is_on_one_scale, spreads, np.nan)


def outside_range(days: RowBatch, name: str) -> np.ndarray:
    """Mark the days whose "open" or "close" lies above their high or below their low."""
    price = _positive(days[name])
    is_above = price > _positive(days["high"]) * (1 + _PRICE_ERROR)
    return np.asarray(is_above | (price < _positive(days["low"]) * (1 - _PRICE_ERROR)))


def _positive(prices: np.ndarray) -> np.ndarray:
    return np.where((prices > 0) & (prices < np.inf), prices, np.nan)


def _usable_quotes(days: RowBatch) -> _Quotes:
    """Return the quotes, without those that are zero or that contradict the day's others."""
    is_bad_day = np.isnan(days["close"]) | outside_range(days, "close")

    def logs(name: str, unusable: np.ndarray) -> np.ndarray:
        return np.where(unusable, np.nan, np.log(_positive(days[name])))

    return _Quotes(
        open=logs("open", is_bad_day | outside_range(days, "open")),
        high=logs("high", is_bad_day),
        low=logs("low", is_bad_day),
        close=logs("close", is_bad_day),
    )


def _day_before(quotes: _Quotes, days: RowBatch, months: _Months) -> _Quotes:
    """Return the quotes of each row's day before, restated for any split or dividend since."""
    adjusted = days["adjusted"]
    move = np.diff(np.log(adjusted), prepend=np.nan)
    adjustment = move - np.diff(np.log(days["close"]), prepend=np.nan)
    # The rounding of adjusted closes would itself look like a bounce between bid and ask.
    rounding = months.by_day(_last_digit(adjusted, months)) / adjusted
    adjustment[np.abs(adjustment) <= rounding + np.roll(rounding, 1) + _ADJUSTMENT_ERROR] = 0
    adjustment[days["unadjusted"] & (np.abs(move) > _LARGEST_UNADJUSTED_MOVE)] = np.nan
    adjustment[months.starts] = np.nan
    return _Quotes(*(np.roll(prices, 1) - adjustment for prices in quotes))


def _last_digit(prices: np.ndarray, months: _Months) -> np.ndarray:
    """Return the unit to which each month's prices are rounded: at most a cent, or else 0."""
    units = np.zeros(len(months.starts))
    for decimals in _DECIMALS:
        is_finer = np.abs(prices - prices.round(decimals)) > np.finfo(np.float32).eps * prices
        units[~np.logical_or.reduceat(is_finer, months.starts)] = 10.0**-decimals
    return units


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return 1 where two log prices differ, 0 where they agree, and NaN where one is unknown."""
    return np.asarray(np.heaviside(np.abs(one - other) - _SAME_PRICE, 0))


def _edge(today: _Quotes, before: _Quotes, months: _Months) -> np.ndarray:
    """Return EDGE for each month: the root of the size of its estimate of the squared spread."""
    traded = np.maximum(_differ(today.high, today.low), _differ(today.low, before.close))
    share_traded = months.mean(traded)

    def chance_inside(price: np.ndarray, day: _Quotes) -> np.ndarray:
        """Add the chances that a price is not its day's high, and that it is not its low."""
        not_high = months.mean(traded * _differ(price, day.high))
        return np.asarray(not_high + months.mean(traded * _differ(price, day.low)))

    def surprise(returns: np.ndarray) -> np.ndarray:
        """Take the month's drift off the returns of the days with a trade."""
        return np.asarray(returns - traded * months.by_day(months.mean(returns) / share_traded))

    open_inside = chance_inside(today.open, today)
    close_inside = chance_inside(before.close, before)
    overnight = today.open - before.close
    intraday = today.middle - today.open
    intraday[months.starts] = np.nan  # A month's first day serves only as a day before.
    # A bounce at the open, or at the close, makes the moves on its two sides covary negatively.
    after_open = -4 * surprise(intraday) / months.by_day(open_inside)
    into_close = -4 * (before.close - before.middle) / months.by_day(close_inside)
    from_middles = after_open * (today.open - before.middle)
    from_middles += into_close * surprise(today.middle - before.close)
    from_overnight = after_open * overnight + into_close * surprise(overnight)

    squared_spread = _weighted_by_precision(from_middles, from_overnight, months)
    is_identified = (months.total(traded) >= 2) & (open_inside > 0) & (close_inside > 0)
    return np.where(is_identified, np.sqrt(np.abs(squared_spread)), np.nan)


def _weighted_by_precision(one: np.ndarray, other: np.ndarray, months: _Months) -> np.ndarray:
    """Return each month's two means, averaged with weights inverse to their terms' variances."""
    mean = months.mean(one)
    other_mean = months.mean(other)
    variance = months.mean(one**2) - mean**2
    other_variance = months.mean(other**2) - other_mean**2
    total = variance + other_variance
    weight = np.where(total > 0, other_variance / total, 0.5)
    return np.asarray(weight * mean + (1 - weight) * other_mean)
