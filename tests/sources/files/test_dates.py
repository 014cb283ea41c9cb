"""The date parser against the standard library, and against noise."""

import datetime
import random

import pytest

from twopass.sources.files.dates import parse_date
from twopass.sources.files.numbers import BadCell

EPOCH = datetime.date(1970, 1, 1)
DAILY = ["%Y%m%d", "%Y%m%d.0", "%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT00:00:00Z", "%d%b%Y", "%d-%b-%Y"]
DAILY += ["%d %B %Y", "%b %d, %Y", "%m/%d/%Y", "%m/%d/%Y 12:00:00 AM", "%d%b%Y:00:00:00"]
MONTHLY = ["%Y%m", "%Y-%m", "%Y.%m", "%YM%m", "%m/%Y", "%b %Y", "%b%Y", "%B-%Y", "%Y %b"]


@pytest.mark.parametrize("form", DAILY + MONTHLY)
def test_dates_read_back(form):
    rng = random.Random(form)
    for _ in range(200):
        date = EPOCH + datetime.timedelta(rng.randint(-36_000, 25_000))
        expected = date if form in DAILY else date.replace(day=1)
        assert parse_date(date.strftime(form), day_first=False) == (expected - EPOCH).days


def test_excel_serials():
    assert parse_date("23223", serials=True) == (datetime.date(1963, 7, 31) - EPOCH).days
    assert parse_date("9709", date_format="excel") == (datetime.date(1926, 7, 31) - EPOCH).days


def test_fuzzed_dates_are_plausible_or_refused():
    rng = random.Random(0)
    pieces = [*"0123456789-/.,: TmQ%\0²٣", "1963", "07", "31", "13", "JUL", "9999", "0000", "e9"]
    read = 0
    for _ in range(20_000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 6)))
        options = {
            "date_format": rng.choice([None, None, None, "excel", "%m/%d/%y", "%Y%m%m", "%"]),
            "day_first": rng.choice([None, True, False]),
            "serials": rng.random() < 0.5,
        }
        try:
            days = parse_date(text, **options)
        except BadCell as bad:
            assert bad.cell == text
        else:
            assert 1700 <= (EPOCH + datetime.timedelta(days)).year <= 2199
            read += 1
    assert read > 500
