"""Dates in the spellings that vendors and spreadsheets write."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from twopass.sources import limits
from twopass.sources.files.numbers import BadCell, is_text

EPOCH = datetime.date(1970, 1, 1)
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
FIRST_DAY = (datetime.date(limits.FIRST_YEAR, 1, 1) - EPOCH).days
LAST_DAY = (datetime.date(limits.LAST_YEAR, 12, 31) - EPOCH).days
_ISO_DAY = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = _ISO_DAY + r"[T ]\d\d:\d\d:\d\d([.]\d+)?(Z|[-+]\d\d:\d\d)?$"
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = re.compile(r"[t :]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?$")
# Such as 03/04/2020, where either the day or the month may come first.
_EITHER_ORDER = re.compile(
    r"(?P<first>\d{1,2})(?P<separator>[-/.]) ?(?P<second>\d{1,2})(?P=separator) ?(?P<year>\d{4})"
)
_SHORT_YEAR = re.compile(r"(\d{1,2}[-/. ]\d{1,2}[-/. ]|\d{0,2}[- ]?[a-z]{3,9}[- ]?)\d\d")
_SERIAL = r"\d{1,4}|\d{5}([.,]\d+)?"
# SAS and Stata count days from 1960, and reach this count in 2030. For Excel it is 1970.
_SURELY_EXCEL = 25569
_UNAMBIGUOUS_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)?",
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
        r"(?P<y>\d{4})([-/:m]|-m|[.](?=\d\d))(?P<m>\d{1,2})",
        r"(?P<m>\d{1,2})[-/](?P<y>\d{4})",
        r"((?P<d>\d{1,2})[-/. ]{0,2})?(?P<m>[a-z]+)[-/., ]{0,2}(?P<y>\d{4})",
        r"(?P<m>[a-z]+)[.]? (?P<d>\d{1,2}),? (?P<y>\d{4})",
        r"(?P<y>\d{4})[- ]?(?P<m>[a-z]+)([- ]?(?P<d>\d{1,2}))?",
    )
]


def month_number(text: str) -> int:
    """Return a month such as "1963-07" as months since 1970-01, as the import counts them."""
    return int(np.datetime64(text, "M").astype(int))


def month_text(month: int | np.integer) -> str:
    """Return a count of months since 1970-01 as YYYY-MM."""
    return str(np.datetime64(int(month), "M"))


def day_text(day: int | np.integer) -> str:
    """Return a count of days since 1970 as YYYY-MM-DD."""
    return str(np.datetime64(int(day), "D"))


def last_days(months: np.ndarray) -> np.ndarray:
    """Return the last day of each month, in days since 1970."""
    return (np.asarray(months) + 1).astype("datetime64[M]").astype("datetime64[D]").astype(int) - 1


def months_of_days(days: np.ndarray) -> np.ndarray:
    """Return the month of each day, both counted from 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int32)


def last_whole_months(days: np.ndarray) -> np.ndarray:
    """Return the latest month that ends on or before each day."""
    return months_of_days(days.astype(np.int64) + 1) - 1


def is_bare_month(text: str, date_format: str | None) -> bool:
    """Return whether a date names a month, and no day in it."""
    if date_format not in (None, "excel"):
        return not re.search("%[dj]", str(date_format))
    found = next(filter(None, (form.fullmatch(_tidy(text)) for form in _UNAMBIGUOUS_FORMS)), None)
    return found is not None and not found.groupdict().get("d")


def plain_days(cells: pa.Array) -> np.ndarray | None:
    """Return days since 1970, quickly, if all cells are YYYY-MM-DD or YYYYMMDD; else None."""
    if cells.null_count or not len(cells):
        return None
    try:
        if is_text(cells):
            first = cells[0].as_py()
            if re.fullmatch("[0-9]{8}", first):
                if pc.match_substring_regex(cells, "^[0-9]{8}$").false_count:
                    return None
                # Put a hyphen before the day, and then one before the month.
                cells = pc.binary_replace_slice(cells, 6, 6, "-")
                cells = pc.binary_replace_slice(cells, 4, 4, "-")
            elif not re.match(_ISO_DAY, first):
                return None
            elif (
                len(first) > len("YYYY-MM-DD")
                and not pc.match_substring_regex(cells, _ISO_TIME).false_count
            ):
                cells = pc.binary_replace_slice(cells, 10, 100, "")
            cells = cells.cast(pa.date32())
    except pa.ArrowInvalid:
        return None
    if cells.type != pa.date32():
        return None
    days = cells.view(pa.int32()).to_numpy(zero_copy_only=False, writable=True)
    return days if days.min() >= FIRST_DAY and days.max() <= LAST_DAY else None


# A folder's files repeat the same few thousand dates.
@lru_cache(maxsize=1 << 16)
def _tidy(text: str) -> str:
    """Return a date in lower case, without its time or a spreadsheet's formatting of a number."""
    text = _TIME.sub("", " ".join(text.lower().split()).removeprefix("'"))
    if re.fullmatch(r"\d{5,8}[.,]0+", text):
        return re.sub(r"[.,]0+$", "", text)
    if re.fullmatch(r"(\d{3}|\d\d[,.' ]\d{3})[,.' ]\d{3}", text):
        return re.sub(r"\D", "", text)
    return text


def day_first_evidence(texts: Iterable[str]) -> bool | None:
    """Return whether the day comes before the month, or None if no date shows it."""
    for text in texts:
        if found := _EITHER_ORDER.fullmatch(_tidy(text)):
            first = int(found["first"])
            second = int(found["second"])
            if (first > 12) != (second > 12):
                return first > 12
    return None


def serial_evidence(texts: Iterable[str]) -> bool | None:
    """Return whether the dates are Excel serials, or None if they do not show it.

    All must have that form, since one 19637 among other dates is a slip.
    """
    found = [re.fullmatch(_SERIAL, _tidy(text)) for text in texts if text[:1].isdigit()]
    if not all(found):
        return False
    if any(serial and int(serial[0][:5]) >= _SURELY_EXCEL for serial in found):
        return True
    return None


@lru_cache(maxsize=1 << 16)
def parse_date(
    text: str,
    *,
    date_format: str | None = None,
    day_first: bool | None = None,
    serials: bool = False,
) -> int:
    """Return a date as days since 1970, or raise `BadCell`.

    A month without a day is its first day. `day_first` and `serials` are what the table's other
    dates have shown.
    """
    try:
        if date_format in (None, "excel"):
            date = _recognise(text, day_first, serials or date_format == "excel")
        else:
            date = _by_format(text, str(date_format))
    except (ValueError, KeyError, OverflowError, re.error):
        if date_format:
            raise BadCell(
                text,
                f"which is no date of the form {date_format!r}. To change the form",
                "date_format",
            ) from None
        raise BadCell(text, "which is not a date. If it is one", "date_format") from None
    if not limits.FIRST_YEAR <= date.year <= limits.LAST_YEAR:
        raise BadCell(
            text,
            f"whose year, {date.year}, is outside {limits.FIRST_YEAR} to {limits.LAST_YEAR}",
        )
    return (date - EPOCH).days


def _by_format(text: str, date_format: str) -> datetime.date:
    """Parse a date by a `strptime` format. A year of two digits is never in the future."""
    if "%y" not in date_format.lower() or not re.search("%[mbB]", date_format):
        raise ValueError(date_format)
    date = datetime.datetime.strptime(text.strip(), date_format).date()
    if "%y" in date_format and date.year > datetime.date.today().year:
        return date.replace(year=date.year - 100)
    return date


def _recognise(cell: str, day_first: bool | None, serials: bool) -> datetime.date:
    """Parse a date in any of the usual forms, and refuse one that is ambiguous."""
    text = _tidy(cell)
    for form in _UNAMBIGUOUS_FORMS:
        if found := form.fullmatch(text):
            month = int(found["m"]) if found["m"].isdigit() else _MONTH_NUMBERS[found["m"]]
            return datetime.date(int(found["y"]), month, int(found.groupdict().get("d") or 1))
    if found := _EITHER_ORDER.fullmatch(text):
        first = int(found["first"])
        second = int(found["second"])
        year = int(found["year"])
        if day_first is None and first != second and max(first, second) <= 12:
            separator = found["separator"]
            day_form = separator.join(["%d", "%m", "%Y"])
            month_form = separator.join(["%m", "%d", "%Y"])
            problem = (
                "and no date shows whether the day or the month comes first. "
                f'To choose "{day_form}" or "{month_form}"'
            )
            raise BadCell(cell, problem, "date_format")
        if day_first or (day_first is None and first > 12):
            return datetime.date(year, month=second, day=first)
        return datetime.date(year, month=first, day=second)
    if found := re.fullmatch(_SERIAL, text):
        if serials:
            return _EXCEL_EPOCH + datetime.timedelta(int(found[0][:5]))
        problem = (
            "which could be a year, or a count of days from 1900 (Excel) or from 1960 (SAS and "
            'Stata: export these with a date format). To read Excel\'s serials ("excel")'
        )
        raise BadCell(cell, problem, "date_format")
    if _SHORT_YEAR.fullmatch(text):
        problem = 'whose year has two digits. To give its form, such as "%m/%d/%y" or "%b-%y"'
        raise BadCell(cell, problem, "date_format")
    raise ValueError(text)
