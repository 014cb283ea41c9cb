"""Notes for the audit on data that are possible, but more often are a mistake."""

from collections.abc import Iterator, Mapping

import numpy as np

from twopass.sources.build.ranks import RankedValues
from twopass.sources.files.dates import month_text
from twopass.sources.readers.rows import Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.wording import counted, first_few

# Returns are clipped to this size, so that bad prices do not decide a correlation.
_LARGEST_RETURN = 0.5
_HIGH_RISK_FREE = 0.01
_FEWEST_MONTHS = 12
_NINES = (999, 9999, 99999, 999999)
_CODES = (-66, -77, -88, -99, -99.9, -99.99, -999.9, -999.99, *_NINES, *(-n for n in _NINES))
# A code stands apart from all other values, or is this many times as frequent as any near it.
_MORE_FREQUENT = 5
# Real predictors correlate with the next month's return by a few hundredths.
_HIGHEST_CORRELATION = 0.25
# A correlation is judged on this many pairs of a characteristic and a return.
_FEWEST_PAIRS = 500
_MOST_PAIRS = 200_000
_MOST_NOTES = 5


def codes_among_predictors(definitions: Definitions, source: str, rows: Rows) -> Iterator[str]:
    """Yield a note on values such as -99, which would be ranked as if measured."""
    reader = definitions.readers[source]
    found = []
    for column in definitions.lags:
        if column.source != source or column.texts or column.is_category:
            continue
        written = reader.as_written(column, rows.values[column])
        # Only these can be a code or near one, and there are usually few of them.
        low = written[written < -30].astype(np.float64)
        high = written[written > 500].astype(np.float64)
        for code in _CODES:
            values = low if code < 0 else high
            # Stata keeps -99.99 in single precision.
            is_code = np.abs(values - code) <= 1e-7 * abs(code)
            if count := int(is_code.sum()):
                near = values[~is_code & (np.abs(values - code) < abs(code) / 2)]
                most = np.unique_counts(near).counts.max(initial=0)
                if count > _MORE_FREQUENT * most:
                    found.append(f"{code:g} in {column.name}, {counted(count, 'time')}")
    if found:
        yield (
            f"Check the values that look like codes for missing ones: {first_few(found, 10)}. "
            f"They are used as numbers unless you list them in {reader.key}missing."
        )


def factors_like_rates(factors: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Yield a note on each factor that is small and never negative, as a rate of interest is."""
    for name, values in factors.items():
        is_like_a_rate = (
            values.min() >= 0 and values.max() < 2 * _HIGH_RISK_FREE and np.ptp(values) > 0
        )
        if is_like_a_rate and len(values) >= _FEWEST_MONTHS:
            yield (
                f"Check the factor {name}: it is never negative, and at most {values.max():.2%} "
                "a month. If it is the risk-free rate, name it in risk_free instead."
            )


def wild_portfolios(factors: Mapping[str, np.ndarray], start: int) -> Iterator[str]:
    """Yield a note on each panel factor that doubles in a month, as one bad price can cause."""
    for name, values in factors.items():
        row = np.abs(values).argmax()
        if abs(values[row]) > 1:
            yield (
                f"Check the factor {name}: it returns {values[row]:+,.0%} in "
                f"{month_text(start + row)}. Screens, weights or returns.keep_between can keep a "
                "bad price out of it."
            )


def high_rate(risk_free: np.ndarray) -> Iterator[str]:
    """Yield a note on a rate that is possible, but more often is a year's or in percent."""
    if (mean := risk_free.mean()) > _HIGH_RISK_FREE:
        yield f"Check the units of risk_free: it averages {mean:.1%} a month."


def signs_of_look_ahead(
    characteristics: Mapping[str, RankedValues], returns: np.ndarray
) -> Iterator[str]:
    """Yield a note on each of the first characteristics that seem to know their month's return."""
    cells = np.flatnonzero(~np.isnan(returns))
    cells = cells[:: len(cells) // _MOST_PAIRS + 1]
    outcomes = np.clip(returns[cells], -_LARGEST_RETURN, _LARGEST_RETURN)
    suspects = {}
    for name, ranked in characteristics.items():
        values = ranked[cells]
        known = ~np.isnan(values)
        if known.sum() >= _FEWEST_PAIRS:
            correlation = np.corrcoef(values[known], outcomes[known])[0, 1]
            if abs(correlation) > _HIGHEST_CORRELATION:
                suspects[name] = correlation
    for name in list(suspects)[:_MOST_NOTES]:
        yield (
            f"Check the lag of {name}: its correlation with the return that it should "
            f"only predict is {suspects[name]:.2f}."
        )
    if others := list(suspects)[_MOST_NOTES:]:
        yield f"Check also the lags of {first_few(others, 10, ', ')}."


def months_without_returns(months: np.ndarray, start: int, end: int) -> Iterator[str]:
    """Yield a note on empty months, which a lost file or one mistyped year can cause."""
    empty = np.flatnonzero(np.bincount(months - start, minlength=end - start + 1) == 0)
    if empty.size:
        yield f"Months without any return: {empty.size:,}, from {month_text(start + empty[0])}."
