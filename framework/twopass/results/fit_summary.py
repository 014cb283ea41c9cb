"""A fit as plain text."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from twopass.contract.status import describe_status
from twopass.run_folder.fit_store import Record
from twopass.text import counted, plain_table
from twopass.two_pass import tables as two_pass_tables
from twopass.two_pass.diagnostic_tables import findings

if TYPE_CHECKING:
    from twopass.results.fit import Fit

_ROWS_SHOWN = 20
_WIDTH = 100
_INTERVALS = {
    "conditional": "conditional: holds the selected model fixed, and so overstates the precision.",
    "approximate": "approximate: may cover less than 95%; see the manual's page on the method.",
}
_SUMMARISED = {table.name for table in (two_pass_tables.SELECTION, *two_pass_tables.TABLES)}


def lines(fit: "Fit", record: Record, is_two_pass: bool) -> Iterator[str]:
    yield f"{fit.strategy}, trained on {fit.train[0]} to {fit.train[1]}"
    yield f"Assets: {describe_status(record.status[record.months > 0])}"
    if not fit.converged:
        yield f"Not converged: it stopped at its limit of {counted(fit.iterations, 'iteration')}."
    elif fit.iterations:
        yield f"Converged in {counted(fit.iterations, 'iteration')}."
    if is_two_pass:
        yield from _two_pass(fit, record)
    else:
        yield f"Arrays: {', '.join(map(str, fit.arrays))}"
    for name, table in fit.tables.items():
        if len(table) and not (is_two_pass and name in _SUMMARISED):
            yield from _first_rows(name, table)


def _two_pass(fit: "Fit", record: Record) -> Iterator[str]:
    constant, arbitrage, regressors = two_pass_tables.selection_shares(record.shared)
    yield (
        f"Of the kept: {constant:.0f}% time-invariant, {regressors:.1f} regressors on average; "
        f"{arbitrage:.0f}% of the others admit arbitrage"
    )
    estimates, corrected, tests = fit.estimates, fit.corrected_estimates, fit.wald_tests
    formats = dict.fromkeys(("uncorrected", "estimate", "std_error"), ".5f")
    yield from ("", plain_table(estimates[_listed(estimates) | ~estimates["identified"]], formats))
    if len(corrected):
        title = "Corrected for the noise in the loadings"
        yield from ("", title, plain_table(corrected[_listed(corrected)], formats))
    if len(tests):
        formats = {"statistic": ".2f", "df": ".0f", "p_value": ".4f"}
        yield from ("", "Wald tests of constant premia", plain_table(tests, formats))
    yield from _diagnostics(fit.diagnostics)
    lags = record.shared.get("newey_west_lags")
    kind = "White's" if lags is None else f"Newey-West, Bartlett kernel, {lags} lags"
    yield from ("", f"Decimals a month; zeros are not listed. Errors of F and Lambda: {kind}.")
    labels = {*estimates["interval"], *corrected["interval"], *tests["interval"]}
    yield from (note for label, note in _INTERVALS.items() if label in labels)


def _listed(estimates: pd.DataFrame) -> pd.Series:
    return (estimates["estimate"] != 0) | (estimates["term"] == "const")


def _diagnostics(table: pd.DataFrame) -> Iterator[str]:
    yield from ("", "Diagnostics")
    found = table.loc[table["trust"] != "none", ["test", "statistic", "p_value", "trust"]]
    if len(found):
        yield plain_table(found, {"statistic": ".2f", "p_value": ".4f"})
    for sentence in findings(table):
        yield textwrap.fill(sentence, _WIDTH, initial_indent="- ", subsequent_indent="  ")


def _first_rows(name: str, table: pd.DataFrame) -> Iterator[str]:
    formats = {
        column: ".5g" if values.dtype.kind == "f" else ".0f"
        for column, values in table.items()
        if values.dtype.kind in "fiu"
    }
    yield from ("", name, plain_table(table.head(_ROWS_SHOWN), formats))
    if (more := len(table) - _ROWS_SHOWN) > 0:
        yield f"... and {counted(more, 'more row')} in fit.tables[{name!r}]"
