"""The keys that say how a file is written, where the file itself does not show it."""

import zoneinfo
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator

from twopass.settings import Settings


def _check_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f'{name!r} is not a known encoding, such as "cp1250".') from None
    return name


def _check_time_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a known time zone, such as "Asia/Tokyo".') from None
    return name


class Dialect(Settings):
    """How a table is written. A key is needed only where the file is ambiguous.

    Attributes:
        member: Which file of a zip archive to read.
        sheet: Which sheet of a workbook to read.
        encoding: The code page of text, such as "cp1250".
        decimal: The decimal mark, "." or ",".
        date_format: A `strptime` format such as "%d/%m/%Y", or "excel" for serial numbers.
        time_zone: The market's time zone, such as "Asia/Tokyo", for times written in another.
        missing: More words or numbers that stand for a missing value.
        duplicates: "refuse" two different rows for one asset and month, or keep the "first" or
            the "last".

    Examples:
        >>> Dialect(decimal=",", date_format="%d.%m.%Y").decimal
        ','
    """

    member: str | None = None
    sheet: str | None = None
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    time_zone: Annotated[str, AfterValidator(_check_time_zone)] | None = None
    missing: Sequence[str | float] = ()
    duplicates: Literal["refuse", "first", "last"] = "refuse"
