"""Which months of daily prices give a return, and what the audit says about the others."""

from collections.abc import Sequence

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import day_text, month_text
from twopass.sources.files.fields import Ledger, RowBatch
from twopass.sources.readers.rows import keep_rows, pack_months
from twopass.sources.readers.trading_days import LONGEST_DAILY_SPACING, TradingDays, describe_months
from twopass.sources.wording import first_few

# If this many tickers stop in one month, and are most of the market, they were downloaded then.
_MANY_TICKERS = 5
_ENOUGH_TO_EXPECT_FAILURES = 20


def monthly_returns(
    months: RowBatch, calendar: TradingDays, tickers: Sequence[str], ledger: Ledger, origin: str
) -> np.ndarray:
    """Drop the months that are covered only in part, and give each other row its return."""
    keep_rows(months, np.argsort(pack_months(months["asset"], months["month"]), stable=True))
    partial = calendar.partial_months(starts_matter=False)
    cut = np.isin(months["month"], list(partial))
    if partial:
        ledger.notes.append(
            f"Months covered only in part give no return: {first_few(describe_months(partial))}."
        )
    is_last = np.diff(months["asset"], append=-1) != 0
    stops_short = is_last & calendar.stop_short(months["day"], months["month"])
    cut |= _downloaded_earlier(months, stops_short & ~cut, ledger)
    if cut.all():
        raise DataError(f"{origin} covers no whole month: {first_few(describe_months(partial))}.")
    ledger.drop("in a month that is covered only in part", int(months["days"][cut].sum()))
    ends_early = is_last & ~cut & (stops_short | (months["month"] < months["month"][~cut].max()))
    _note_endings(months, ends_early, tickers, ledger)
    keep_rows(months, ~cut)

    follows = np.diff(pack_months(months["asset"], months["month"]), prepend=-1) == 1
    is_same_ticker = np.diff(months["asset"], prepend=-1) == 0
    resumed = np.flatnonzero(is_same_ticker & ~follows)
    if resumed.size:
        places = [
            f"{tickers[months['asset'][i]]} in {month_text(months['month'][i])}" for i in resumed
        ]
        ledger.notes.append(
            "Months that follow one without a price give no return, so the move across the gap "
            f"is missed: {resumed.size:,} ({first_few(places)})."
        )
    if calendar.is_monthly:
        ledger.notes.append(
            "There is one price a month, which is taken as the month's close. If it was taken on "
            "the month's first day, the source needs shift = -1."
        )
    elif calendar.spacing > LONGEST_DAILY_SPACING:
        ledger.notes.append(
            f"Check the dates: prices come every {calendar.spacing:g} days. A month's last is "
            "taken as its close, which shows the future if a week is dated at its start."
        )
    return np.where(follows, months["adjusted"] / np.roll(months["adjusted"], 1) - 1, np.nan)


def _downloaded_earlier(months: RowBatch, stops_short: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Mark and note the last rows of the tickers, if most of a month's stop within it."""
    numbers = months["month"] - months["month"].min()
    stopping = np.bincount(numbers, weights=stops_short)
    is_mass = (stopping >= _MANY_TICKERS) & (stopping > np.bincount(numbers) / 2)
    for number in np.flatnonzero(is_mass):
        day = int(np.median(months["day"][stops_short & (numbers == number)]))
        ledger.notes.append(
            f"Check the end of the files: {stopping[number]:,.0f} tickers, most of their month's, "
            f"stop around {day_text(day)}, as if downloaded then. They get no return for that "
            "month. Later months hold only the others; `end` leaves those months out."
        )
    return stops_short & is_mass[numbers]


def _note_endings(
    months: RowBatch, ends_early: np.ndarray, tickers: Sequence[str], ledger: Ledger
) -> None:
    """Tell the audit which tickers end early, or that none does and all are survivors."""
    rows = np.flatnonzero(ends_early)
    places = [f"{tickers[months['asset'][i]]} on {day_text(months['day'][i])}" for i in rows]
    if places:
        ledger.notes.append(
            "Tickers that end early, and keep the return to their last price: "
            f"{len(places):,} ({first_few(places)})."
        )
    elif len(tickers) >= _ENOUGH_TO_EXPECT_FAILURES:
        ledger.notes.append(
            "No ticker ends early, so these are survivors only, and their returns are too high."
        )
