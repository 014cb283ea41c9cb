"""Times of day, which are set aside so that each row keeps its market's own date."""

import calendar
import re

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from twopass.sources.files.numbers import BadCell, is_text

_STAMP = r"^\s*\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d([.]\d+)?)? ?"
_ANY_ZONE = _STAMP + r"(Z|UTC|[-+]\d\d(:?\d\d)?)\s*$"
_UTC = _STAMP + r"(Z|UTC|[-+]00(:?00)?)\s*$"
# Midnight in a market east of Greenwich falls at this hour of UTC's day before, or later.
_EARLIEST_MIDNIGHT = 10
_FEWEST_TIMES = 3
_LONG_COUNT = re.compile(r"\s*-?\d{9,19}([.]\d+)?\s*")
_DATE_AND_HOUR = r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-5]\d){1,3}$"
# The seconds from 1970 to 1973 and to 2096. No count lies between them in two of the units.
_EPOCH_SECONDS = (1e8, 4e9)


def from_epoch(cells: pa.Array) -> pa.Array:
    """Return counts of seconds since 1970, or of their fractions, as times in UTC.

    Any other cells are returned as they are.
    """
    if not len(cells) or not any(_LONG_COUNT.fullmatch(str(cells[i].as_py())) for i in (0, -1)):
        return cells
    try:
        texts = pc.utf8_trim_whitespace(cells.cast(pa.string()))
        counts = texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return cells
    if not pc.match_substring_regex(texts, _DATE_AND_HOUR).false_count:
        return cells
    largest = pc.max(pc.abs(counts)).as_py()
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH_SECONDS[0] <= largest / per_second < _EPOCH_SECONDS[1]:
            milliseconds = pc.round(pc.multiply(counts, 1e3 / per_second))
            return milliseconds.cast(pa.int64()).cast(pa.timestamp("ms", "UTC"))
    return cells


def in_zone(cells: pa.Array, zone: str) -> pa.Array:
    """Return the cells, with each one that states its own zone moved to `zone`."""
    if pa.types.is_timestamp(cells.type) and cells.type.tz:
        return cells.cast(pa.timestamp(cells.type.unit, zone))
    if not is_text(cells):
        return cells
    zoned = pc.match_substring_regex(cells, _ANY_ZONE).fill_null(False)
    local = _instants(cells.filter(zoned)).tz_convert(zone).strftime("%Y-%m-%d")
    return pc.replace_with_mask(cells, zoned, pa.array(local, pa.string(), from_pandas=True))


def ambiguous_utc_time(cells: pa.Array) -> str | None:
    """Return an example if the late times in UTC may all be a new month's first midnight.

    Days that run from Sunday to Thursday in UTC leave no doubt that they slipped, and are refused.
    """
    if pa.types.is_timestamp(cells.type) and cells.type.tz in ("UTC", "Etc/UTC", "+00:00"):
        times = pd.DatetimeIndex(cells.unique().drop_null().to_pandas())
    elif is_text(cells) and pc.match_substring_regex(cells[:20], _UTC).true_count:
        cells = cells.unique()
        times = _instants(cells.filter(pc.match_substring_regex(cells, _UTC))).dropna()
    else:
        return None
    late = times[(times.hour >= _EARLIEST_MIDNIGHT) & (times.minute % 15 == 0)]
    if len(late) < _FEWEST_TIMES:
        return None
    if late.is_month_end.all():
        return str(late[0])
    sundays = late[late.day_of_week == calendar.SUNDAY]
    if len(sundays) >= _FEWEST_TIMES and not (late.day_of_week == calendar.FRIDAY).any():
        problem = (
            "a Sunday in UTC, and no such time on a Friday: these look like the midnights of a "
            'market further east. To date them in its zone, such as "Asia/Tokyo", or in "UTC"'
        )
        raise BadCell(str(sundays[0]), problem, "time_zone")
    return None


def _instants(cells: pa.Array) -> pd.DatetimeIndex:
    """Parse texts that state their zone into times in UTC."""
    texts = pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), " ?UTC$", "Z")
    return pd.to_datetime(texts.to_pylist(), utc=True, format="ISO8601", errors="coerce")
