"""The days on which a source has values, and the months that it covers only in part."""

import datetime
from collections.abc import Iterator

import numpy as np
from dateutil.easter import easter
from numpy.lib.stride_tricks import sliding_window_view

from twopass.sources.files.dates import day_text, last_days, month_text, months_of_days

_EPOCH = datetime.date(1970, 1, 1)
# A few stray rows do not make a weekend or a holiday a trading day.
_OPEN_SHARE, _NEARBY_DAYS = 0.3, 7
# No exchange's holidays last this long.
_LONGEST_HOLIDAY = 14
_MONDAY, _WEEKEND = 0, 3


class TradingDays:
    """A market's calendar, as far as the rows of one source show it."""

    def __init__(self, first: int, counts: np.ndarray) -> None:
        """`counts` holds the number of rows for each day from `first`, in days since 1970."""
        nearby = sliding_window_view(np.pad(counts, _NEARBY_DAYS), 2 * _NEARBY_DAYS + 1).max(axis=1)
        self.days = first + np.flatnonzero((counts > 0) & (counts >= _OPEN_SHARE * nearby))
        self._all = first + np.flatnonzero(counts)
        self._months = months_of_days(self.days)
        by_weekday = np.bincount((self.days + 3) % 7, minlength=7)
        self._weekdays = by_weekday >= by_weekday.max() / 2
        self.spacing = float(np.median(np.diff(self.days))) if len(self.days) > 1 else np.inf
        # Days count if there are several in a month. Otherwise they only name their month.
        self.is_monthly = self.spacing > 2 * _NEARBY_DAYS

    @classmethod
    def of(cls, days: np.ndarray) -> "TradingDays":
        first = int(days.min())
        return cls(first, np.bincount(days - first))

    def last_in(self, months: np.ndarray) -> np.ndarray:
        """The last trading day up to the end of each month."""
        return self.days[np.maximum(np.searchsorted(self._months, months, side="right") - 1, 0)]

    def partial_months(self, *, starts_matter: bool) -> dict[int, str]:
        """The months whose end, or also whose start, the source lacks, each with the reason."""
        first, last = int(self.days[0]), int(self.days[-1])
        months = np.unique(months_of_days(self._all))
        ends, starts = last_days(months), last_days(months - 1) + 1
        if self.is_monthly:
            to_go = last_days(self._months) - self.days
            gone = self.days - last_days(self._months - 1)
            # Among rows at the months' ends or starts, a last one between is a download's day.
            is_usual = len(to_go) > 2 and min(np.median(to_go), np.median(gone)) <= _WEEKEND
            is_cut = is_usual and min(to_go[-1], gone[-1]) > _WEEKEND + 1
            return {int(self._months[-1]): f"ends on {day_text(last)}"} if is_cut else {}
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

    def _lacks_any(self, days: range) -> bool:
        dates = (_EPOCH + datetime.timedelta(int(day)) for day in days)
        return any(self._weekdays[d.weekday()] and not self._is_holiday(d) for d in dates)

    def _is_holiday(self, date: datetime.date) -> bool:
        """Whether the market is shut on that day in other years, or usually is."""
        years = range(1970 + self._months[0] // 12, 1971 + self._months[-1] // 12)
        others = [_same_days(date, year) for year in years if year != date.year]
        for dates in zip(*others, strict=True):
            days = np.array([(d - _EPOCH).days for d in dates if self._weekdays[d.weekday()]])
            days = days[(days > self.days[0]) & (days < self.days[-1])]
            if days.size and np.isin(days, self.days).mean() < 0.5:
                return True
        return len(others) < 2 and _is_usual_holiday(date)


def describe_months(partial: dict[int, str]) -> list[str]:
    return [f"{month_text(month)} {reason}" for month, reason in sorted(partial.items())]


def _same_days(date: datetime.date, year: int) -> Iterator[datetime.date]:
    """The day in another year, by each rule that holidays follow."""
    yield date.replace(year=year, day=min(date.day, 28) if date.month == 2 else date.day)
    if abs((from_easter := date - easter(date.year)).days) <= 3:
        yield easter(year) + from_easter
    if date.weekday() == _MONDAY:
        month = np.datetime64(f"{year}-{date.month:02}")
        start, roll = (month, 0) if date.day <= 15 else (month + 1, -1)
        monday = np.busday_offset(start, roll, roll="forward", weekmask="Mon")
        yield datetime.date.fromisoformat(str(monday))
        # A holiday on a Sunday is made up for on the Monday.
        sunday = date - datetime.timedelta(1)
        yield sunday.replace(
            year=year, day=min(sunday.day, 28) if sunday.month == 2 else sunday.day
        )


def _is_usual_holiday(date: datetime.date) -> bool:
    """New Year, Good Friday, and the Mondays that end May and open September."""
    is_monday = date.weekday() == _MONDAY
    return (
        (date.month == 1 and date.day <= 1 + is_monday)
        or (easter(date.year) - date).days == 2
        or (
            is_monday
            and ((date.month == 5 and date.day > 24) or (date.month == 9 and date.day < 8))
        )
    )
