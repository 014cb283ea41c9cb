"""Checks that refuse an import: of units, codes for missing values, frequencies and months."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from twopass.errors import DataError, SettingsError
from twopass.panel.schema import LARGE_COST
from twopass.sources.files.dates import month_number, month_text
from twopass.sources.grid import Grid
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Call, Formula, columns_of, parts_of
from twopass.sources.recipe.transforms import TRANSFORMS
from twopass.sources.wording import counted

# Few monthly returns exceed 50% in size, and one in twenty exceeds 0.4% in nearly any series.
_LARGE = 0.5
_MOST_LARGE_SHARE = 1 / 3
_SMALL = 0.004
_NEARLY_ALL = 0.95
_FEWEST_VALUES = 24
_LARGE_RISK_FREE = 0.025
# Usual marks of a missing value, as written and as read from percent.
_CODES = np.outer([1, 0.01], [-99, -99.99, -999, -9999]).ravel()
_FRENCH_CODE = -0.9999
_ENOUGH_PERIODS = 4
_COMPARE_MONTHS = (TRANSFORMS["growth"], TRANSFORMS["lag"])
# An excess return can pass -1 by the month's rate, and a raw one only by rounding.
_LOWEST_EXCESS_RETURN = -1.05
_LOWEST_RAW_RETURN = -1 - 1e-9


@dataclass(frozen=True)
class MonthSpan:
    """The months from `first` to `last`, both included and counted from 1970-01."""

    first: int
    last: int


def check_units(
    definitions: Definitions, formula: Formula, values: np.ndarray, *, is_rate: bool = False
) -> None:
    """Refuse returns whose size contradicts their stated units."""
    column = columns_of(formula)[0]
    reader = definitions.readers[column.source]
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        raise DataError(f"There are no values in {definitions.describe(formula)}.")
    can_state = reader.source.kind in ("table", "fred")
    key = reader.units_key if can_state else 'kind = "table" and its key units'
    if is_rate:
        if np.median(sizes) > _LARGE_RISK_FREE:
            raise DataError(
                f"risk_free, from {definitions.describe(formula)}, is typically "
                f"{np.median(sizes):.3g}, too much for a decimal rate a month. Check {key}, and "
                "divide a yearly rate by 12."
            )
    elif not (values < 0).any() and (np.abs(sizes - 1) < _LARGE).mean() > _NEARLY_ALL:
        raise DataError(
            f"The values in {definitions.describe(formula)} lie around 1, and none is negative. If "
            "they are gross returns, subtract 1 in the formula; if percent, set "
            f'{key} to "percent".'
        )
    elif (sizes > _LARGE).mean() > _MOST_LARGE_SHARE:
        raise DataError(
            f"The values in {definitions.describe(formula)} look like percent: a typical one is "
            f'{np.median(sizes[sizes > _LARGE]):.4g}. Set {key} to "percent".'
        )
    elif (
        column.name in reader.in_percent
        and sizes.size >= _FEWEST_VALUES
        and (sizes < _SMALL).mean() > _NEARLY_ALL
    ):
        raise DataError(
            f"The values in {definitions.describe(formula)} look like decimals: a typical one is "
            f'{100 * np.median(sizes):.4g}. Set {key} to "decimal"; if they are percent after '
            "all, divide by 100 in the formula."
        )


def check_no_codes(
    definitions: Definitions, returns: np.ndarray, grid: Grid, labels: Sequence[str]
) -> None:
    """Refuse a loss of more than everything, and French's -99.99 in two months running."""
    bad = returns < (_LOWEST_EXCESS_RETURN if definitions.excess else _LOWEST_RAW_RETURN)
    problem = "A loss of more than 100%"
    if not bad.any():
        coded = np.abs(returns - _FRENCH_CODE) < 1e-7
        bad = coded & np.roll(coded, 1) & (grid.ages > 0)
        problem = "A second loss of 99.99% in a row"
    if not bad.any():
        return
    cell = int(bad.argmax())
    reader = definitions.readers[definitions.returns_column.source]
    is_column = isinstance(definitions.returns, Column)
    written = reader.as_written(definitions.returns_column, returns[cell])
    raise DataError(
        f"{problem} {'stands in' if is_column else 'comes from'} "
        f"{definitions.describe(definitions.returns)}: {written:g}, for "
        f"{labels[grid.asset_at(cell)]!r} in {month_text(grid.months[cell])}. "
        f"If it is a code, list it in {reader.key}missing; otherwise check the units"
        + (", or set returns.keep_between." if is_column else " and returns.formula.")
    )


def check_no_series_codes(
    definitions: Definitions, formula: Formula, values: np.ndarray, first: int
) -> None:
    """Refuse a factor or a rate that holds one of the usual marks of a missing value."""
    if (coded := np.isclose(values[:, None], _CODES, rtol=1e-7, atol=0).any(axis=1)).any():
        row = int(coded.argmax())
        column = columns_of(formula)[0]
        reader = definitions.readers[column.source]
        written = reader.as_written(column, values[row])
        raise DataError(
            f"In {month_text(first + row)}, {definitions.describe(formula)} holds {written:g}, "
            f"which looks like a code for a missing value. List it in {reader.key}missing."
        )


def check_monthly(definitions: Definitions, source: str) -> None:
    """Refuse one day's return as its month's. Only levels of two months give a month's return."""
    reader = definitions.readers[source]
    for formula in (definitions.returns, *definitions.factors.values()):
        column = definitions.main_column(formula)
        if column.source != source or column.name not in reader.sampled_from_days:
            continue
        calls = [part for part in parts_of(formula) if isinstance(part, Call)]
        compared = columns_of(*(call for call in calls if call.transform in _COMPARE_MONTHS))
        if any(
            other.source == source and other.name in reader.sampled_from_days for other in compared
        ):
            continue
        key = "monthly" if column.name in reader.rules else "duplicates"
        if not reader.monthly_advice:
            fix = "Take the monthly file"
        elif any(call.transform is TRANSFORMS["exp"] for call in calls):
            fix = f'Set {reader.key}monthly to "sum"'
        else:
            fix = f'Set {reader.key}monthly to "compound" (or "sum" for log returns)'
        raise DataError(
            f"There are several days a month in the column {column.name!r} of {reader.origin}, "
            f"and {reader.key}{key} would keep one day's return as the month's. {fix}, or build "
            'returns from prices, as "growth(price, 1)".'
        )
    rate = definitions.risk_free
    if isinstance(rate, Column) and rate.source == source and rate.name in reader.sampled_from_days:
        reader.ledger.notes.append(
            f"Check risk_free: one day's {rate.name} stands for its month. If it is a rate a day, "
            f'set {reader.key}monthly to "compound".'
        )


def check_periods(definitions: Definitions, source: str, rows: Rows) -> None:
    """Refuse or note a lag that is shorter than a quarter or year dated at its start.

    FRED always dates them so, and is refused. In any other table the dates may mean what they say.
    """
    reader = definitions.readers[source]
    if reader.source.kind not in ("table", "fred"):
        return
    whole_table = _period(rows.months)
    for column, lag in definitions.lags.items():
        if column.source != source:
            continue
        period = whole_table
        if not reader.per_asset:
            period = _period(rows.months[~np.isnan(rows.values[column])])
        lag += reader.source.shift
        if period == 1 or lag >= period:
            continue
        dated = f"{column} has a value every {period} months, dated at their start"
        if reader.source.kind == "fred":
            raise SettingsError(
                f"{dated}, so a lag of {lag} would show the future. Set {reader.key}lag to "
                f"{period} plus the months until it is published."
            )
        if lag:
            reader.ledger.notes.append(
                f"{dated}. If it describes those months, a lag below {period} shows the future."
            )


def _period(months: np.ndarray) -> int:
    """Return 12, 6 or 3 if every one of `months` opens a year, a half or a quarter; else 1."""
    if (months % 3).any() or len(np.unique(months)) < _ENOUGH_PERIODS:
        return 1
    return next(period for period in (12, 6, 3) if not (months % period).any())


def check_market_cap(definitions: Definitions, values: np.ndarray) -> None:
    """Refuse a negative market capitalisation."""
    if definitions.market_cap is not None and (negative := (values < 0).sum()):
        raise DataError(
            f"market_cap, from {definitions.describe(definitions.market_cap)}, is negative in "
            f"{negative:,} eligible asset-months. It weights portfolios, so it takes no log or "
            "rank; and where a price is negative, as CRSP's midpoints are, write abs(price)."
        )


def check_trading_variable(
    definitions: Definitions, name: str, values: np.ndarray, grid: Grid, labels: Sequence[str]
) -> None:
    """Refuse a negative `cost` or `daily_volume`, and costs that are not in decimals."""
    formula = definitions.trading[name]
    subject = f"{name}, from {definitions.describe(formula)},"
    if (negative := np.flatnonzero(values < 0)).size:
        cell = int(negative[0])
        reader = definitions.readers[columns_of(formula)[0].source]
        raise DataError(
            f"{subject} is negative in {counted(negative.size, 'asset-month')}, such as "
            f"{values[cell]:g} for {labels[grid.asset_at(cell)]!r} in "
            f"{month_text(grid.months[cell])}. It takes no log or rank. If that is a code, list "
            f"it in {reader.key}missing; if its sign means nothing, use abs in the formula."
        )
    if name == "cost" and (median := np.nanmedian(values)) > LARGE_COST:
        raise DataError(
            f"{subject} looks like percent or basis points: its median is {median:.4g}. A cost is "
            "a decimal (0.001 is 10 basis points): divide by 100 or by 10,000 in the formula."
        )


def never_known(
    key: str, formula: Formula, sources: Mapping[str, Mapping[str, object]], start: int, end: int
) -> DataError:
    """Return the error for a formula without values. `sources` holds the audit's entries."""
    entries = [sources[name] for name in dict.fromkeys(c.source for c in columns_of(formula))]
    spans = "; ".join(
        f"{entry['origin']} covers {entry['first']} to {entry['last']}" for entry in entries
    )
    return DataError(
        f"{key} has no value for any eligible asset from {month_text(start)} to "
        f"{month_text(end)} ({spans})."
    )


def choose_months(definitions: Definitions, spans: Mapping[str, MonthSpan]) -> MonthSpan:
    """Return the panel's months with returns: the recipe's, or the most that all `spans` cover."""
    starts_last = max(spans, key=lambda name: spans[name].first)
    ends_first = min(spans, key=lambda name: spans[name].last)
    first = spans[starts_last].first
    last = spans[ends_first].last

    def coverage(name: str) -> str:
        return f"{name} covers {month_text(spans[name].first)} to {month_text(spans[name].last)}"

    if first > last:
        raise DataError(
            f"The sources have no month in common: {coverage(ends_first)}, and "
            f"{coverage(starts_last)}. If dates are misread, set the source's date_format."
        )

    def choose(key: str, stated: str | None, default: int) -> int:
        month = default if stated is None else month_number(stated)
        if not first <= month <= last:
            too_short = starts_last if month < first else ends_first
            raise DataError(
                f"{key} is {stated}, but {coverage(too_short)}. Change {key}, or remove it."
            )
        return month

    return MonthSpan(
        choose("start", definitions.recipe.start, first),
        choose("end", definitions.recipe.end, last),
    )


def check_no_gap(name: str, values: np.ndarray, start: int) -> None:
    """Refuse a common series, given from the month `start`, that lacks a value."""
    if (missing := np.flatnonzero(np.isnan(values))).size:
        raise DataError(
            f"There is a gap: {name} has no value for {month_text(start + missing[0])} "
            f"({missing.size} in all). Supply it, or set start or end to leave the gap out."
        )
