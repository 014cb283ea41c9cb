"""The tables that a two-pass strategy offers of its fit."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.strategies import Arrays
from twopass.contract.tables import FitTable, FitView
from twopass.two_pass import diagnostic_tables as two_pass_diagnostics
from twopass.two_pass import estimates as two_pass_estimates
from twopass.two_pass.model.selection import HISTORY_EDGES
from twopass.two_pass.rounds import has_second_pass

Rows = Iterator[tuple[Any, ...]]

SHARES = {"time_invariant_pct": "percent", "arbitrage_pct": "percent", "mean_regressors": "ratio"}
_YEARS = [edge // 12 for edge in HISTORY_EDGES]
_HISTORIES = [
    f"up to {_YEARS[0]}",
    *(f"{low} to {high}" for low, high in pairwise(_YEARS)),
    f"over {_YEARS[-1]}",
]


def selection_shares(shared: Arrays, histories: slice = slice(None)) -> list[float]:
    """Compute the columns `SHARES`, for the assets in these bins of `HISTORY_EDGES`.

    The share with arbitrage is among the time-varying assets, and the others among all kept ones.
    """
    n_kept = shared["count_assets"][histories].sum()
    n_constant = shared["count_time_invariant"][histories].sum()
    n_arbitrage = shared["count_arbitrage"][histories].sum()
    n_regressors = shared["count_regressors"][histories].sum()
    return [
        100 * n_constant / n_kept,
        100 * n_arbitrage / max(n_kept - n_constant, 1),
        n_regressors / n_kept,
    ]


def _after_second_pass(rows: Callable[[FitView], Any], fit: FitView) -> Any:
    """Return the table's rows, or none if the fit has no second pass."""
    return rows(fit) if has_second_pass(fit.shared) else []


def _selection(fit: FitView) -> Rows:
    shared = fit.shared
    yield *selection_shares(shared), (~shared["nu_identified"]).sum(), float(shared["shrinkage"])


def _selection_by_history(fit: FitView) -> Rows:
    for i, n in enumerate(fit.shared["count_assets"]):
        if n:
            yield _HISTORIES[i], n, *selection_shares(fit.shared, slice(i, i + 1))


def _variables_by_history(fit: FitView) -> Rows:
    for i, n in enumerate(fit.shared["count_assets"]):
        for name, count in zip(
            _variable_names(fit), fit.shared["count_by_variable"][i], strict=False
        ):
            if n:
                yield _HISTORIES[i], name, 100 * count / n


def _variables_by_factor(fit: FitView) -> Rows:
    if moving := fit.shared["count_moving_loadings"]:
        for (k, v), count in np.ndenumerate(fit.shared["count_by_factor"]):
            yield fit.window.factor_names[k], _variable_names(fit)[v], 100 * count / moving


def _factor_means(fit: FitView) -> Rows:
    if "F_ols" in fit.shared:
        means = [refit["F"] for refit in fit.refits if "F_ols" in refit]
        chosen_pct = 100 * np.sum([values[:, 1:] != 0 for values in means], axis=0) / len(means)
        for (k, s), value in np.ndenumerate(fit.shared["F"][:, 1:]):
            yield (
                fit.window.factor_names[k],
                fit.window.instrument_names[s],
                value,
                chosen_pct[k, s],
            )


def _estimates(fit: FitView) -> pd.DataFrame:
    return two_pass_estimates.estimates(fit.shared, fit.window._variables, len(fit.window.time))


def _wald_tests(fit: FitView) -> pd.DataFrame:
    return two_pass_estimates.wald_tests(fit.shared, fit.window._variables, len(fit.window.time))


def _premia(fit: FitView) -> pd.DataFrame:
    return two_pass_estimates.premium_path(
        fit.shared, fit.window._variables, len(fit.window.time), fit.test_time, fit.test_instruments
    )


def _corrected_estimates(fit: FitView) -> pd.DataFrame:
    return two_pass_estimates.corrected_estimates(
        fit.shared, fit.window._variables, len(fit.window.time)
    )


def _corrected_premia(fit: FitView) -> pd.DataFrame | list[tuple]:
    if "nu_corrected" not in fit.shared:
        return []
    return two_pass_estimates.premium_path(
        fit.shared,
        fit.window._variables,
        len(fit.window.time),
        fit.test_time,
        fit.test_instruments,
        corrected=True,
    )


def _diagnostics(fit: FitView) -> pd.DataFrame:
    return two_pass_diagnostics.diagnostic_table(fit.shared)


def _omitted_factors(fit: FitView) -> pd.DataFrame:
    return two_pass_diagnostics.eigenvalue_table(fit.shared)


def _variable_names(fit: FitView) -> list[str]:
    """Name the instruments and then the characteristics, with the kind where a name is both.

    The market's book-to-market ratio and a firm's may well have the same name.
    """
    instruments = fit.window.instrument_names
    characteristics = fit.window.characteristic_names
    return [
        *(f"{name} (instrument)" if name in characteristics else name for name in instruments),
        *(f"{name} (characteristic)" if name in instruments else name for name in characteristics),
    ]


# Its columns join the row that twopass writes for every fit, in the table of the same name.
SELECTION = FitTable(
    name="selection",
    description="What the first passes selected, among the kept assets.",
    columns={**SHARES, "nu_unidentified": "ratio", "shrinkage": "ratio"},
    rows=partial(_after_second_pass, _selection),
    every_refit=True,
    in_every_run=True,
)
TABLES = (
    FitTable(
        name="selection_by_history",
        description="What the last fit selected, by the length of an asset's history.",
        columns={"years": "text", "n_kept": "count", **SHARES},
        rows=partial(_after_second_pass, _selection_by_history),
        in_every_run=True,
    ),
    FitTable(
        name="variables_by_history",
        description="How often the last fit selected a variable, by the length of the history.",
        columns={"years": "text", "variable": "text", "selected_pct": "percent"},
        rows=partial(_after_second_pass, _variables_by_history),
        in_every_run=True,
    ),
    FitTable(
        name="variables_by_factor",
        description="How often a variable moves a factor's loading in the last fit.",
        columns={"factor": "text", "variable": "text", "selected_pct": "percent"},
        rows=partial(_after_second_pass, _variables_by_factor),
        in_every_run=True,
    ),
    FitTable(
        name="factor_means",
        description="An instrument's slope in a factor's mean, and how many refits chose it.",
        columns={
            "factor": "text",
            "instrument": "text",
            "coefficient": "return",
            "refits_pct": "percent",
        },
        rows=partial(_after_second_pass, _factor_means),
        in_every_run=True,
    ),
    FitTable(
        name="estimates",
        description="F, nu and Lambda of the last fit, with their standard errors.",
        columns=two_pass_estimates.ESTIMATE_COLUMNS,
        rows=partial(_after_second_pass, _estimates),
        in_every_run=True,
    ),
    FitTable(
        name="wald_tests",
        description="Tests that a factor's premium is constant, in the last fit.",
        columns=two_pass_estimates.WALD_COLUMNS,
        rows=partial(_after_second_pass, _wald_tests),
        in_every_run=True,
    ),
    FitTable(
        name="premia",
        description="A factor's expected return and premium in a test month, with a 95% band.",
        columns=two_pass_estimates.PATH_COLUMNS,
        rows=partial(_after_second_pass, _premia),
        every_refit=True,
        in_every_run=True,
    ),
    FitTable(
        name="diagnostics",
        description="A test of the last fit's model, how far to trust it, and what it means.",
        columns=two_pass_diagnostics.DIAGNOSTIC_COLUMNS,
        rows=partial(_after_second_pass, _diagnostics),
    ),
    FitTable(
        name="omitted_factors",
        description="An eigenvalue of the last fit's residuals, beside the threshold for a factor.",
        columns=two_pass_diagnostics.EIGENVALUE_COLUMNS,
        rows=partial(_after_second_pass, _omitted_factors),
    ),
    FitTable(
        name="corrected_estimates",
        description="nu and Lambda of the last fit, corrected for the noise in the loadings.",
        columns=two_pass_estimates.CORRECTED_COLUMNS,
        rows=partial(_after_second_pass, _corrected_estimates),
    ),
    FitTable(
        name="corrected_premia",
        description="A factor's corrected premium in a test month of the last fit, with its band.",
        columns=two_pass_estimates.PATH_COLUMNS,
        rows=partial(_after_second_pass, _corrected_premia),
    ),
)
