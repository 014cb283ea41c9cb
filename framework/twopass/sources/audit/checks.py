"""Checks across sources: units, shared months and identifiers, and gaps."""

from collections.abc import Mapping, Sequence

import numpy as np

from twopass.errors import DataError, SettingsError
from twopass.sources.files.dates import month_number, month_text
from twopass.sources.grid import Grid
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Call, Formula, columns_of, parts_of
from twopass.sources.recipe.transforms import TRANSFORMS

# Few monthly returns exceed 50% in size, and one in twenty exceeds 0.4% in nearly any series.
_LARGE, _LARGE_SHARE = 0.5, 1 / 3
_SMALL, _SMALL_SHARE = 0.004, 0.95
_ENOUGH_TO_JUDGE = 24
_LARGE_RISK_FREE = 0.025
# Usual marks of a missing value, as written and as read from percent.
_CODES = np.outer([1, 0.01], [-99, -99.99, -999, -9999]).ravel()
_FRENCH_CODE = -0.9999
_ENOUGH_PERIODS = 4
_COMPARE_MONTHS = (TRANSFORMS["growth"], TRANSFORMS["lag"])


def main_column(defined: Definitions, formula: Formula) -> Column:
    """What a return is made of: its first column by asset, or else its first that is no yield."""
    readers = defined.readers
    return min(
        columns_of(formula),
        key=lambda c: (not readers[c.source].per_asset, readers[c.source].source.kind == "fred"),
    )


def describe(defined: Definitions, formula: Formula) -> str:
    column = columns_of(formula)[0]
    return f"the column {column.name!r} of {defined.readers[column.source].origin}"


def check_units(
    defined: Definitions, formula: Formula, values: np.ndarray, *, is_rate: bool = False
) -> None:
    """Refuse returns whose size contradicts their stated units."""
    column = columns_of(formula)[0]
    reader = defined.readers[column.source]
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        raise DataError(f"There are no values in {describe(defined, formula)}.")
    can_state = reader.source.kind in ("table", "fred")
    key = reader.units_key if can_state else 'kind = "table" and its key units'
    if is_rate:
        if np.median(sizes) > _LARGE_RISK_FREE:
            raise DataError(
                f"risk_free, from {describe(defined, formula)}, is typically "
                f"{np.median(sizes):.3g}, too much for a decimal rate a month. Check {key}, and "
                "divide a yearly rate by 12."
            )
    elif not (values < 0).any() and (np.abs(sizes - 1) < _LARGE).mean() > _SMALL_SHARE:
        raise DataError(
            f"The values in {describe(defined, formula)} lie around 1, and none is negative. If "
            "they are gross returns, subtract 1 in the formula; if percent, set "
            f'{key} to "percent".'
        )
    elif (sizes > _LARGE).mean() > _LARGE_SHARE:
        raise DataError(
            f"The values in {describe(defined, formula)} look like percent: a typical one is "
            f'{np.median(sizes[sizes > _LARGE]):.4g}. Set {key} to "percent".'
        )
    elif (
        column.name in reader.converted
        and sizes.size >= _ENOUGH_TO_JUDGE
        and (sizes < _SMALL).mean() > _SMALL_SHARE
    ):
        raise DataError(
            f"The values in {describe(defined, formula)} look like decimals: a typical one is "
            f'{100 * np.median(sizes):.4g}. Set {key} to "decimal"; if they are percent after '
            "all, divide by 100 in the formula."
        )


def check_no_codes(
    defined: Definitions, returns: np.ndarray, grid: Grid, labels: Sequence[str]
) -> None:
    """Refuse a loss of more than everything, and French's -99.99 in two months running."""
    # An excess return can pass -1 by the month's rate.
    bad, problem = returns < (-1.05 if defined.excess else -1 - 1e-9), "A loss of more than 100%"
    if not bad.any():
        coded = np.abs(returns - _FRENCH_CODE) < 1e-7
        bad = coded & np.roll(coded, 1) & (grid.ages > 0)
        problem = "A second loss of 99.99% in a row"
    if not bad.any():
        return
    cell, reader = int(bad.argmax()), defined.readers[defined.returns_column.source]
    is_column = isinstance(defined.returns, Column)
    written = returns[cell] * (100 if defined.returns_column.name in reader.converted else 1)
    raise DataError(
        f"{problem} {'stands in' if is_column else 'comes from'} "
        f"{describe(defined, defined.returns)}: {written:g}, for "
        f"{labels[grid.asset_at(cell)]!r} in {month_text(grid.months[cell])}. "
        f"If it is a code, list it in {reader.key}missing; otherwise check the units"
        + (", or set returns.keep_between." if is_column else " and returns.formula.")
    )


def check_no_series_codes(
    defined: Definitions, formula: Formula, values: np.ndarray, first: int
) -> None:
    """Refuse a factor or a rate that holds one of the usual marks of a missing value."""
    if (coded := np.isclose(values[:, None], _CODES, rtol=1e-7, atol=0).any(axis=1)).any():
        row, column = int(coded.argmax()), columns_of(formula)[0]
        reader = defined.readers[column.source]
        written = values[row] * (100 if column.name in reader.converted else 1)
        raise DataError(
            f"In {month_text(first + row)}, {describe(defined, formula)} holds {written:g}, which "
            f"looks like a code for a missing value. List it in {reader.key}missing."
        )


def check_monthly(defined: Definitions, source: str) -> None:
    """Refuse one day's return as its month's. Only levels of two months give a month's return."""
    reader = defined.readers[source]
    for formula in (defined.returns, *defined.factors.values()):
        column = main_column(defined, formula)
        if column.source != source or column.name not in reader.thinned:
            continue
        calls = [part for part in parts_of(formula) if isinstance(part, Call)]
        compared = columns_of(*(call for call in calls if call.transform in _COMPARE_MONTHS))
        if any(c.source == source and c.name in reader.thinned for c in compared):
            continue
        key = "monthly" if column.name in reader.rules else "duplicates"
        rule = (
            '"sum"'
            if any(call.transform is TRANSFORMS["exp"] for call in calls)
            else ('"compound" (or "sum" for log returns)')
        )
        fix = (
            f"Set {reader.key}monthly to {rule}"
            if reader.monthly_advice
            else "Take the monthly file"
        )
        raise DataError(
            f"There are several days a month in the column {column.name!r} of {reader.origin}, "
            f"and {reader.key}{key} would keep one day's return as the month's. {fix}, or build "
            'returns from prices, as "growth(price, 1)".'
        )
    rate = defined.risk_free
    if isinstance(rate, Column) and rate.source == source and rate.name in reader.thinned:
        reader.ledger.notes.append(
            f"Check risk_free: one day's {rate.name} stands for its month. If it is a rate a day, "
            f'set {reader.key}monthly to "compound".'
        )


def check_periods(defined: Definitions, source: str, rows: Rows) -> None:
    """A quarter or a year that is dated at its start is not over within a shorter lag.

    FRED always dates them so. In any other table the dates may mean what they say.
    """
    reader = defined.readers[source]
    if reader.source.kind not in ("table", "fred"):
        return
    whole_table = _period(rows.months)
    for column, lag in defined.lags.items():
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
    """12, 6 or 3 if every one of `months` opens a year, a half or a quarter; else 1."""
    if (months % 3).any() or len(np.unique(months)) < _ENOUGH_PERIODS:
        return 1
    return next(period for period in (12, 6, 3) if not (months % period).any())


def check_market_cap(defined: Definitions, values: np.ndarray) -> None:
    if defined.market_cap is not None and (negative := (values < 0).sum()):
        raise DataError(
            f"market_cap, from {describe(defined, defined.market_cap)}, is negative in "
            f"{negative:,} eligible asset-months. It weights portfolios, so it takes no log or "
            "rank; and where a price is negative, as CRSP's midpoints are, write abs(price)."
        )


def choose_months(defined: Definitions, spans: Mapping[str, tuple[int, int]]) -> tuple[int, int]:
    """The panel's first and last full month: the recipe's, or the widest that all `spans` cover."""
    latest = max(spans, key=lambda name: spans[name][0])
    earliest = min(spans, key=lambda name: spans[name][1])
    first, last = spans[latest][0], spans[earliest][1]

    def span(name: str) -> str:
        return f"{name} covers {month_text(spans[name][0])} to {month_text(spans[name][1])}"

    if first > last:
        raise DataError(
            f"The sources have no month in common: {span(earliest)}, and {span(latest)}. "
            "If dates are misread, set the source's date_format."
        )
    months = []
    for key, default in (("start", first), ("end", last)):
        stated = getattr(defined.recipe, key)
        months.append(default if stated is None else month_number(stated))
        if not first <= months[-1] <= last:
            short = latest if months[-1] < first else earliest
            raise DataError(f"{key} is {stated}, but {span(short)}. Change {key}, or remove it.")
    return months[0], months[1]


def check_no_gap(name: str, values: np.ndarray, start: int) -> None:
    if (missing := np.flatnonzero(np.isnan(values))).size:
        raise DataError(
            f"There is a gap: {name} has no value for {month_text(start + missing[0])} "
            f"({missing.size} in all). Supply it, or set start or end to leave the gap out."
        )
