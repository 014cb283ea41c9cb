"""What a finished two-pass fit estimated, with labels. A `Fit` forwards to it."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.data import Variables
from twopass.contract.strategies import Arrays
from twopass.text import plain_table
from twopass.two_pass import estimates as inference
from twopass.two_pass import tables
from twopass.two_pass.diagnostic_tables import (
    HIGH_NOISE,
    diagnostic_table,
    eigenvalue_table,
    findings,
    noise_note,
)
from twopass.two_pass.model import history, premia
from twopass.two_pass.model.regressors import Regressors, intercepts_and_loadings

SUMMARISED_TABLES = frozenset(table.name for table in (tables.SELECTION, *tables.TABLES))

_SECOND_PASS = {"F", "nu", "nu_identified", "floor", "instrument_mean"}
_WIDTH = 100
_INTERVALS = {
    "conditional": "conditional: holds the selected model fixed, and so overstates the precision.",
    "approximate": "approximate: may cover less than 95%; see the manual's page on the method.",
}


@dataclass(frozen=True)
class TwoPassFit:
    """The estimates of both passes.

    Attributes:
        shared: The fit's shared arrays.
        fitted: Its arrays with a row for each asset.
        n_months: The length of the training window.
    """

    shared: Arrays
    fitted: Arrays
    variables: Variables
    n_months: int

    @property
    def has_second_pass(self) -> bool:
        """False for a subclass whose own rounds leave the second pass out."""
        return self.shared.keys() >= _SECOND_PASS

    @cached_property
    def regressors(self) -> Regressors:
        """The columns of its first pass."""
        full = Regressors(**vars(self.variables))
        is_conditional = self.fitted["coefficients"].shape[1] == full.size
        return full if is_conditional else Regressors(factors=full.factors)

    def factor_means(self) -> xr.DataArray:
        """F, by factor and term."""
        return self._by_term("F", self.shared["F"])

    def nu(self, name: str) -> xr.DataArray | None:
        """One of the estimates of nu, by factor and term; None if the fit lacks that one."""
        if name not in self.shared:
            return None
        return self._by_term(name, premia.nu_matrix(self.shared, name))

    def noise_share(self) -> float | None:
        """The largest share of noise in the spread of the loadings, if it was estimated."""
        shares = self.shared.get("noise_shares")
        return None if shares is None else float(shares[0])

    def noise_warning(self) -> str:
        """What to tell a user of the corrected estimates if they are noisy; else nothing."""
        share = self.noise_share()
        return noise_note(share) if share is not None and share > HIGH_NOISE else ""

    def estimates(self) -> pd.DataFrame:
        return inference.estimates(self.shared, self.variables, self.n_months)

    def corrected_estimates(self) -> pd.DataFrame:
        return inference.corrected_estimates(self.shared, self.variables, self.n_months)

    def wald_tests(self) -> pd.DataFrame:
        return inference.wald_tests(self.shared, self.variables, self.n_months)

    def diagnostics(self) -> pd.DataFrame:
        return diagnostic_table(self.shared)

    def omitted_factors(self) -> pd.DataFrame:
        return eigenvalue_table(self.shared)

    def premia(self, time: np.ndarray, instruments: np.ndarray, *, corrected: bool) -> xr.Dataset:
        """The factors' expected returns and premia in these months, from their raw instruments."""
        path = inference.premium_path(
            self.shared, self.variables, self.n_months, time, instruments, corrected=corrected
        )
        values = {
            name: (("time", "factor"), path[name].to_numpy().reshape(len(time), -1))
            for name in path.columns.drop(["time", "factor"])
        }
        factors = np.array(self.variables.factors, dtype=object)
        return xr.Dataset(values, {"time": time.astype("datetime64[ns]"), "factor": factors})

    def loadings(
        self, assets: np.ndarray, instruments: np.ndarray, characteristics: np.ndarray
    ) -> np.ndarray:
        """The (month, asset, factor) loadings of the fit's assets at these positions."""
        regressors = self.regressors
        terms = premia.terms_of(instruments, self.shared)[:, : len(regressors.terms)]
        characteristics = characteristics[:, :, : len(regressors.characteristics)]
        fitted = {name: values[assets] for name, values in self.fitted.items()}
        loadings = np.empty((len(terms), len(assets), len(regressors.factors)))
        for row, drivers in enumerate(zip(terms, characteristics, strict=True)):
            coefficients = history.coefficients_in_use(regressors, fitted, *drivers)
            _, loadings[row] = intercepts_and_loadings(regressors, coefficients, *drivers)
        return loadings

    def summary_lines(self) -> Iterator[str]:
        """Its selection, its estimates with their uncertainty, and its tests, as text."""
        constant, arbitrage, regressors = tables.selection_shares(self.shared)
        yield (
            f"Of the kept: {constant:.0f}% time-invariant, {regressors:.1f} regressors on average; "
            f"{arbitrage:.0f}% of the others admit arbitrage"
        )
        estimates = self.estimates()
        formats = dict.fromkeys(("uncorrected", "estimate", "std_error"), ".5f")
        yield ""
        yield plain_table(estimates[_is_listed(estimates) | ~estimates["identified"]], formats)
        if len(corrected := self.corrected_estimates()):
            yield ""
            yield "Corrected for the noise in the loadings"
            yield plain_table(corrected[_is_listed(corrected)], formats)
        if len(tests := self.wald_tests()):
            yield ""
            yield "Wald tests of constant premia"
            yield plain_table(tests, {"statistic": ".2f", "df": ".0f", "p_value": ".4f"})
        yield from _diagnostic_lines(self.diagnostics())
        lags = self.shared.get("newey_west_lags")
        kind = "White's" if lags is None else f"Newey-West, Bartlett kernel, {lags} lags"
        yield ""
        yield f"Decimals a month; zeros are not listed. Errors of F and Lambda: {kind}."
        labels = {*estimates["interval"], *corrected["interval"], *tests["interval"]}
        yield from (note for label, note in _INTERVALS.items() if label in labels)

    def _by_term(self, name: str, values: np.ndarray) -> xr.DataArray:
        labels = {
            "factor": np.array(self.variables.factors, dtype=object),
            "term": np.array(("const", *self.variables.instruments), dtype=object),
        }
        return xr.DataArray(values.copy(), labels, list(labels), name)


def _is_listed(estimates: pd.DataFrame) -> pd.Series:
    return (estimates["estimate"] != 0) | (estimates["term"] == "const")


def _diagnostic_lines(table: pd.DataFrame) -> Iterator[str]:
    yield ""
    yield "Diagnostics"
    found = table.loc[table["trust"] != "none", ["test", "statistic", "p_value", "trust"]]
    if len(found):
        yield plain_table(found, {"statistic": ".2f", "p_value": ".4f"})
    for sentence in findings(table):
        yield textwrap.fill(sentence, _WIDTH, initial_indent="- ", subsequent_indent="  ")
