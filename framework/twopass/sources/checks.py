"""Checks across sources: units, shared months and identifiers, and gaps."""

from collections.abc import Iterator, Mapping

import numpy as np

from twopass.errors import DataError
from twopass.sources.files.dates import month_number, month_text
from twopass.sources.formulas import Formula, columns_of
from twopass.sources.plan import Plan
from twopass.sources.readers.base import Rows

# Few monthly returns exceed 50% in size, and one in twenty exceeds 0.4% in nearly any series.
_LARGE, _LARGE_SHARE = 0.5, 1 / 3
_SMALL, _SMALL_SHARE = 0.004, 0.95
_ENOUGH_TO_JUDGE = 24
_LARGE_RISK_FREE = 0.025
# Real predictors correlate with the next month's return by a few hundredths.
_TOO_GOOD, _FEWEST_PAIRS, _MOST_PAIRS = 0.25, 500, 200_000


def describe(plan: Plan, formula: Formula) -> str:
    column = columns_of(formula)[0]
    return f"the column {column.name!r} of {plan.readers[column.source].origin}"


def check_units(plan: Plan, formula: Formula, values: np.ndarray, *, is_rate: bool = False) -> None:
    """Refuse returns whose size contradicts their stated units."""
    column = columns_of(formula)[0]
    reader = plan.readers[column.source]
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        raise DataError(f"There are no values in {describe(plan, formula)}.")
    can_state = reader.source.kind in ("table", "fred")
    key = reader.units_key if can_state else 'kind = "table" and its key units'
    if is_rate:
        if np.median(sizes) > _LARGE_RISK_FREE:
            raise DataError(
                f"risk_free, from {describe(plan, formula)}, is typically {np.median(sizes):.3g}, "
                f"too much for a decimal rate a month. Check {key}, and divide a yearly rate by 12."
            )
    elif (sizes > _LARGE).mean() > _LARGE_SHARE:
        raise DataError(
            f"The values in {describe(plan, formula)} look like percent: a typical one is "
            f'{np.median(sizes[sizes > _LARGE]):.4g}. Set {key} to "percent".'
        )
    elif (
        column.name in reader.converted
        and sizes.size >= _ENOUGH_TO_JUDGE
        and (sizes < _SMALL).mean() > _SMALL_SHARE
    ):
        raise DataError(
            f"The values in {describe(plan, formula)} look like decimals: a typical one is "
            f'{100 * np.median(sizes):.4g}. Set {key} to "decimal"; if they are percent after '
            "all, divide by 100 in the formula."
        )


def check_no_codes(plan: Plan, rows: Rows, values: np.ndarray) -> None:
    """Refuse a loss of more than everything. An excess return can pass -1 by the month's rate."""
    if (impossible := values < (-1.05 if plan.excess else -1 - 1e-9)).any():
        row, reader = impossible.argmax(), plan.readers[plan.returns_column.source]
        written = values[row] * (100 if plan.returns_column.name in reader.converted else 1)
        raise DataError(
            f"A loss of more than 100% stands in {describe(plan, plan.returns)}: {written:g}, for "
            f"{rows.labels[rows.assets[row]]!r} in {month_text(rows.months[row])}. "
            f"If it is a code, list it in {reader.key}missing; "
            "otherwise check the units, or set returns.keep_between."
        )


def choose_months(plan: Plan, spans: Mapping[str, tuple[int, int]]) -> tuple[int, int]:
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
        stated = getattr(plan.recipe, key)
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


def signs_of_look_ahead(layers: Mapping[str, np.ndarray], returns: np.ndarray) -> Iterator[str]:
    """A note for each characteristic that seems to know its own month's return."""
    cells = np.flatnonzero(~np.isnan(returns))
    cells = cells[:: len(cells) // _MOST_PAIRS + 1]
    for name, values in layers.items():
        known = cells[~np.isnan(values[cells])]
        if len(known) >= _FEWEST_PAIRS:
            outcome = np.clip(returns[known], -_LARGE, _LARGE)
            if abs(correlation := np.corrcoef(values[known], outcome)[0, 1]) > _TOO_GOOD:
                yield (
                    f"Check the lag of {name}: its correlation with the return that it should "
                    f"only predict is {correlation:.2f}."
                )


def months_without_returns(months: np.ndarray, start: int, end: int) -> Iterator[str]:
    """A note on empty months, which a lost file or one mistyped year can cause."""
    empty = np.flatnonzero(np.bincount(months - start, minlength=end - start + 1) == 0)
    if empty.size:
        yield f"Months without any return: {empty.size:,}, from {month_text(start + empty[0])}."
