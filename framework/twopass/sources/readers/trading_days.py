"""The days on which a source has values, and the months that it covers only in part."""

import calendar
import datetime
from collections.abc import Iterator

import numpy as np
from dateutil.easter import easter
from numpy.lib.stride_tricks import sliding_window_view

from twopass.sources.files.dates import EPOCH, day_text, last_days, month_text, months_of_days

# A day is a trading day if it has this share of the rows of the fullest day nearby. So a few stray
# rows do not make one of a weekend or a holiday.
_OPEN_SHARE = 0.3
_NEARBY_DAYS = 7
# No exchange's holidays last this long.
_LONGEST_HOLIDAY = 14
# A month's first or last trading day can lie this far from its edge.
_LONG_WEEKEND = 3
# Rows that are usually further apart than this are weekly or monthly, and not daily.
LONGEST_DAILY_SPACING = 4


class TradingDays:
    """A market's calendar, as far as the rows of one source show it.

    `days` holds the trading days, counted from 1970, and `spacing` the median gap between them.
    """

    def __init__(self, first: int, counts: np.ndarray) -> None:
        """Find the trading days from `counts`, the number of rows on each day from `first`."""
        nearby = sliding_window_view(np.pad(counts, _NEARBY_DAYS), 2 * _NEARBY_DAYS + 1).max(axis=1)
        self.days = first + np.flatnonzero((counts > 0) & (counts >= _OPEN_SHARE * nearby))
        self._days_with_rows = first + np.flatnonzero(counts)
        self._months = months_of_days(self.days)
        by_weekday = np.bincount((self.days + EPOCH.weekday()) % 7, minlength=7)
        self._trades_on_weekday = by_weekday >= by_weekday.max() / 2
        self.spacing = float(np.median(np.diff(self.days))) if len(self.days) > 1 else np.inf
        # Days count if there are several in a month. Otherwise they only name their month.
        self.is_monthly = self.spacing > 2 * _NEARBY_DAYS

    @classmethod
    def of(cls, days: np.ndarray) -> "TradingDays":
        """Return the calendar of rows that fall on these days."""
        first = int(days.min())
        return cls(first, np.bincount(days - first))

    def last_in(self, months: np.ndarray) -> np.ndarray:
        """Return the last trading day up to the end of each month."""
        return self.days[np.maximum(np.searchsorted(self._months, months, side="right") - 1, 0)]

    def partial_months(self, *, starts_matter: bool) -> dict[int, str]:
        """Return the reason for each month whose end, or also whose start, the source lacks."""
        if self.is_monthly:
            return self._partial_last_month()
        first = int(self.days[0])
        last = int(self.days[-1])
        months = np.unique(months_of_days(self._days_with_rows))
        ends = last_days(months)
        starts = last_days(months - 1) + 1
        reached = self.last_in(months)
        is_short = ends - reached > _LONGEST_HOLIDAY
        is_short[-1] |= self._lacks_any(range(last + 1, ends[-1] + 1))
        partial = {
            int(month): f"ends on {day_text(day)}"
            for month, day in zip(months[is_short], reached[is_short], strict=True)
        }
        if starts_matter:
            begun = self.days[np.minimum(np.searchsorted(self.days, starts), len(self.days) - 1)]
            is_late = begun - starts > _LONGEST_HOLIDAY
            is_late[0] |= self._lacks_any(range(starts[0], first))
            for month, day in zip(months[is_late], begun[is_late], strict=True):
                partial.setdefault(int(month), f"starts on {day_text(day)}")
        return partial

    def _partial_last_month(self) -> dict[int, str]:
        """Find whether the last of some monthly rows is dated before the end of its month.

        If the others stand at their months' ends or starts, that is the day of the download.
        """
        to_go = last_days(self._months) - self.days
        gone = self.days - last_days(self._months - 1)
        usually_at_start = len(gone) > 2 and np.median(gone) <= _LONG_WEEKEND
        is_off_start = usually_at_start and gone[-1] > _LONG_WEEKEND + 1
        if to_go[-1] > _LONG_WEEKEND + 1 and (self._is_at_month_ends() or is_off_start):
            return {int(self._months[-1]): f"ends on {day_text(self.days[-1])}"}
        return {}

    def _is_at_month_ends(self) -> bool:
        """Return whether the months before the last usually have a row at their end."""
        months = np.unique(self._months)[:-1]
        to_go = last_days(months) - self.last_in(months)
        return bool(months.size and np.median(to_go) <= _LONG_WEEKEND)

    def stop_short(self, days: np.ndarray, months: np.ndarray) -> np.ndarray:
        """Mark the days that come before their month's last trading day."""
        to_go = self.last_in(months) - days
        if not self.is_monthly:
            return to_go > 0
        return (to_go > _LONG_WEEKEND + 1) & self._is_at_month_ends()

    def _lacks_any(self, days: range) -> bool:
        """Return whether the market was probably open on any of these days without rows."""
        dates = (EPOCH + datetime.timedelta(int(day)) for day in days)
        return any(
            self._trades_on_weekday[date.weekday()] and not self._is_holiday(date) for date in dates
        )

    def _is_holiday(self, date: datetime.date) -> bool:
        """Return whether the market is shut on that day in other years, or markets usually are."""
        years = range(1970 + self._months[0] // 12, 1971 + self._months[-1] // 12)
        others = [_same_days(date, year) for year in years if year != date.year]
        for dates in zip(*others, strict=True):
            days = np.array(
                [
                    (other - EPOCH).days
                    for other in dates
                    if self._trades_on_weekday[other.weekday()]
                ]
            )
            days = days[(days > self.days[0]) & (days < self.days[-1])]
            if days.size and np.isin(days, self.days).mean() < 0.5:
                return True
        return len(others) < 2 and _is_usual_holiday(date)


def describe_months(partial: dict[int, str]) -> list[str]:
    """Return a phrase such as "2020-03 ends on 2020-03-12" for each partial month."""
    return [f"{month_text(month)} {reason}" for month, reason in sorted(partial.items())]


def _same_days(date: datetime.date, year: int) -> Iterator[datetime.date]:
    """Yield the day that corresponds to `date` in another year, by each rule of holidays."""
    yield _in_year(date, year)
    if abs((from_easter := date - easter(date.year)).days) <= 3:
        yield easter(year) + from_easter
    if date.weekday() == calendar.MONDAY:
        month = np.datetime64(f"{year}-{date.month:02}")
        if date.day <= 15:
            # The month's first Monday.
            monday = np.busday_offset(month, 0, roll="forward", weekmask="Mon")
        else:
            # The month's last Monday.
            next_month = month + np.timedelta64(1, "M")
            monday = np.busday_offset(next_month, -1, roll="forward", weekmask="Mon")
        yield datetime.date.fromisoformat(str(monday))
        # A holiday on a Sunday is made up for on the Monday.
        yield _in_year(date - datetime.timedelta(1), year)


def _in_year(date: datetime.date, year: int) -> datetime.date:
    """Return the same day and month in another year. 29 February becomes the 28th."""
    day = min(date.day, 28) if date.month == 2 else date.day
    return date.replace(year=year, day=day)


def _is_usual_holiday(date: datetime.date) -> bool:
    """Return whether US markets are usually shut on this day, near the edge of a month."""
    is_new_year = date.month == 1 and date.day == 1
    is_good_friday = (easter(date.year) - date).days == 2
    if is_new_year or is_good_friday:
        return True
    if date.weekday() != calendar.MONDAY:
        return False
    makes_up_for_new_year = date.month == 1 and date.day == 2
    is_memorial_day = date.month == 5 and date.day > 24
    is_labor_day = date.month == 9 and date.day < 8
    return makes_up_for_new_year or is_memorial_day or is_labor_day
