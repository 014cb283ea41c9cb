"""The keys of one source in a recipe, and the kinds of source that each key is for."""

import datetime
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from twopass.sources import limits
from twopass.sources.files.dialect import Dialect
from twopass.sources.files.names import fold


def _check_day(value: object) -> str:
    """Return a day as YYYY-MM-DD, from such text or from one of TOML's dates."""
    try:
        day = datetime.date.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f'write a day as "1996-01-02", not {value!r}.') from None
    if not limits.FIRST_YEAR <= day.year <= limits.LAST_YEAR:
        raise ValueError(f"{day} is outside the years {limits.FIRST_YEAR} to {limits.LAST_YEAR}.")
    return day.isoformat()


Day = Annotated[str, BeforeValidator(_check_day)]
Lag = Annotated[int, Field(ge=0, le=limits.WINDOW_MONTHS)]
Units = Literal["decimal", "percent"]
Rule = Literal["compound", "last", "mean", "sum"]
Kind = Literal[
    "table",
    "attributes",
    "intervals",
    "filings",
    "prices",
    "french",
    "french-portfolios",
    "goyal-welch",
    "fred",
    "crsp",
    "crsp-daily",
    "compustat",
    "osap",
    "gkx",
    "jkp",
    "fnw",
]

# The kinds whose rows hold from one date to another, and the keys that name their dates.
SPAN_DATES = {"intervals": ("start_date", "end_date"), "filings": ("period_end", "filed")}
# The keys that only some kinds of source take.
KINDS_OF_KEY = {
    "date": ("table", "prices"),
    "asset": ("table", "attributes", "prices", *SPAN_DATES),
    "wide": ("table", "prices"),
    "field": ("table",),
    "monthly": ("table", "fred", "french", "french-portfolios"),
    "open": ("prices",),
    "high": ("prices",),
    "low": ("prices",),
    "close": ("prices",),
    "adjusted_close": ("prices",),
    "volume": ("prices",),
    "next_month": ("table",),
    "units": ("table", "fred", *SPAN_DATES),
    "where": ("table", "attributes", "prices", "jkp", "compustat", *SPAN_DATES),
    "block": ("french",),
    "blocks": ("french-portfolios",),
    "delistings": ("crsp",),
    "missing_delisting_return": ("crsp",),
    "distributions": ("crsp", "crsp-daily"),
    "min_days": ("crsp-daily", "prices"),
    "suv_months": ("crsp-daily", "prices"),
    "link": ("compustat",),
    "start_date": ("intervals",),
    "end_date": ("intervals",),
    "default_start": ("intervals",),
    "period_end": ("filings",),
    "filed": ("filings",),
    "max_age": ("filings",),
}


class Source(Dialect):
    """The keys of one source, which is a file or several with the same columns.

    `docs/recipes.md` explains each key.
    """

    kind: Kind
    file: str | Sequence[str]
    sha256: Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$")] | None = None
    credit: str | None = None
    lag: Lag | None = None
    lags: dict[str, Lag] = Field(default_factory=dict)
    shift: Annotated[int, Field(ge=-12, le=12)] = 0
    labels: Sequence[str] = ()
    monthly: Rule | dict[str, Rule] | None = None

    date: str | Sequence[str] = "date"
    asset: str | None = None
    wide: str | None = None
    field: str | None = None
    next_month: Sequence[str] = ()
    units: Units | dict[str, Units] | None = None
    where: dict[str, Sequence[str | int]] = Field(default_factory=dict)

    open: str | None = None
    high: str | None = None
    low: str | None = None
    close: str | None = None
    adjusted_close: str | None = None
    volume: str | None = None
    block: str | None = None
    blocks: dict[str, str] = Field(default_factory=dict)
    delistings: str | bool = True
    missing_delisting_return: Annotated[float, Field(ge=-1, le=0)] | None = None
    distributions: str | None = None
    min_days: Annotated[int, Field(ge=4, le=23)] = 15
    suv_months: Annotated[int, Field(ge=1, le=12)] = 1
    link: str | None = None

    start_date: str | None = None
    end_date: str | None = None
    default_start: Day | None = None
    period_end: str | None = None
    filed: str | None = None
    max_age: Annotated[int, Field(ge=1, le=limits.WINDOW_MONTHS)] = 18

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for key, kinds in KINDS_OF_KEY.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(
                    f"the key {key!r} is for the kind {' or '.join(kinds)}, not {self.kind}."
                )
        if not self.file:
            raise ValueError("file is empty.")
        if self.kind == "attributes" and self.asset is None:
            raise ValueError("give `asset`, the column of identifiers.")
        if self.asset is not None and self.wide is not None:
            raise ValueError("give `asset` for a long table or `wide` for a wide one, not both.")
        if self.field is not None and self.wide is None:
            raise ValueError("`field` picks the columns of a wide table: give `wide` too.")
        if self.kind == "prices" and self.wide not in (None, "close", "adjusted_close"):
            raise ValueError(
                'for prices, wide says what the cells are: "close" or "adjusted_close".'
            )
        if self.kind == "prices" and not isinstance(self.date, str):
            raise ValueError("for prices, date is one column.")
        if self.sha256 is not None and not isinstance(self.file, str):
            raise ValueError("sha256 is one file's digest. Make each file a source of its own.")
        if self.kind == "attributes" and self.shift:
            raise ValueError("a table without dates has no months to shift.")
        if self.next_month and self.lag == 0:
            raise ValueError(
                "with next_month, lag = 0 would pair each return with the row after its own, "
                "which shows the future. Set lag = 1 to pair it with its own row."
            )
        if not isinstance(self.date, str) and len(self.date) != 2:
            raise ValueError('date is one column, or two: ["year", "month"].')
        return self

    @model_validator(mode="after")
    def _check_span_keys(self) -> Self:
        if self.kind not in SPAN_DATES:
            return self
        keys = ("asset", *SPAN_DATES[self.kind])
        columns = [getattr(self, key) for key in keys]
        if None in columns or len(set(map(fold, columns))) < len(keys):
            raise ValueError("give `{}`, `{}` and `{}`, three different columns.".format(*keys))
        if self.shift:
            raise ValueError("its rows have days of their own, so use lag and not shift.")
        if isinstance(self.units, str):
            raise ValueError('give units by column, as { roe = "percent" }.')
        return self

    def paths(self) -> list[str]:
        """Return every file, folder, pattern or URL that the source names."""
        main = [self.file] if isinstance(self.file, str) else list(self.file)
        further = (self.delistings, self.distributions, self.link)
        return main + [path for path in further if isinstance(path, str)]
