"""One strategy's fit on one training window, with labels."""

import html
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.data import Variables
from twopass.contract.status import is_kept
from twopass.contract.strategies import Arrays
from twopass.engine.planning.splits import Model, variables_of
from twopass.engine.sample import Sample
from twopass.errors import DataError, StrategyError, TwopassWarning
from twopass.panel.schema import conform, labels_of
from twopass.results import fit_summary
from twopass.results.fit_arrays import labelled_arrays
from twopass.run_folder.fit_store import Record
from twopass.text import Text
from twopass.two_pass import estimates as inference
from twopass.two_pass.diagnostic_tables import (
    HIGH_NOISE,
    diagnostic_table,
    eigenvalue_table,
    noise_note,
)
from twopass.two_pass.model import history, premia
from twopass.two_pass.model.regressors import Regressors, intercepts_and_loadings


class Fit:
    """One strategy's fit on one training window, as `twopass.fit` and `Run.fit` return it.

    Every fit has `arrays`, `status`, `kept`, `tables` and `summary`. The rest belongs to two-pass
    strategies. Returns and premia are decimals a month. Coefficients refer to the instruments as
    the fit scaled them, by `arrays.instrument_mean` and `arrays.instrument_sd`.

    Attributes:
        strategy: The strategy's name.
        train: The first and last training month, as "YYYY-MM".
        tables: The tables that the strategy offers of its fit, by name.
        converged: False if an iterating strategy stopped at its limit.
        iterations: How many iterations it made; 0 for a strategy that does not iterate.

    Examples:
        >>> panel, _ = twopass.simulate_panel(n_assets=50)
        >>> fit = twopass.fit(panel, "time-invariant")
        >>> fit.nu_corrected.dims
        ('factor', 'term')
        >>> fit.diagnostics["test"][0]
        'no-arbitrage'
    """

    def __init__(
        self,
        strategy: str,
        dimensions: Mapping[str, Sequence[str]],
        variables: Variables,
        window: xr.Dataset,
        assets: Sequence[str],
        record: Record,
        fitted: Arrays,
        *,
        tables: Mapping[str, pd.DataFrame] = MappingProxyType({}),
        is_two_pass: bool = False,
    ) -> None:
        self.strategy = strategy
        self.tables = dict(tables)
        self.converged = bool(record.converged)
        self.iterations = int(record.iterations)
        self._is_two_pass = is_two_pass
        self._sample = Sample(window, variables)
        self.train = (str(self._sample.time[0]), str(self._sample.time[-1]))
        self._months = len(self._sample.time)
        self._dimensions, self._variables = dimensions, variables
        self._record, self._fitted = record, fitted
        self._assets = np.array(assets, dtype=object)

    @cached_property
    def arrays(self) -> xr.Dataset:
        """All the arrays that the fit keeps, with a row for each asset or shared by all.

        `status` and `months` (observed in the window) are twopass's own. A stored array whose name
        is taken, by one of those, by a dimension or by an array with a row for each asset, gets the
        prefix `shared_`, or `asset_` if it has such rows itself.
        """
        variables = self._variables
        labels: dict[str, Any] = {
            "asset": self._assets,
            "factor": variables.factors,
            "instrument": variables.instruments,
            "characteristic": variables.characteristics,
            "term": ("const", *variables.instruments),
        }
        if self._is_two_pass:
            labels["regressor"] = self._regressors.names
        return labelled_arrays(self._record, self._fitted, self._dimensions, labels)

    @property
    def status(self) -> xr.DataArray:
        """What became of each asset, (asset): "kept", or another `Status` in lower case."""
        return self.arrays["status"]

    @property
    def kept(self) -> xr.DataArray:
        """Whether each asset gets forecasts, (asset)."""
        return self.status.copy(data=is_kept(self._record.status)).rename("kept")

    @property
    def coefficients(self) -> xr.DataArray:
        """The first pass's coefficients, (asset, regressor): 0 if not selected, NaN if no fit."""
        self._two_pass()
        return self.arrays["coefficients"].where(self.kept | (self.status == "ill_conditioned"))

    @property
    def F(self) -> xr.DataArray:
        """The slopes of the factors' expected returns, (factor, term), before any floor."""
        return self._by_term("F", self._two_pass()["F"])

    @property
    def nu(self) -> xr.DataArray:
        """The gap Lambda - F, (factor, term). With constant loadings, all but "const" is zero."""
        return self._by_term("nu", premia.nu_matrix(self._two_pass()))

    @property
    def nu_unbiased(self) -> xr.DataArray | None:
        """nu less its bias to first order, (factor, term); None after a penalised first pass."""
        if "nu_unbiased" not in self._two_pass():
            return None
        return self._by_term("nu_unbiased", premia.nu_matrix(self._two_pass(), "nu_unbiased"))

    @property
    def Lambda(self) -> xr.DataArray:
        """The slopes of the risk premia on a constant and the instruments, (factor, term)."""
        return (self.nu + self.F).rename("Lambda")

    @property
    def nu_corrected(self) -> xr.DataArray | None:
        """nu corrected for the noise in the loadings, (factor, term).

        It is None where the row `noise-share` of `diagnostics` has no result, and says why. It
        warns if `noise_share` is above a half, for it is then noisier than `nu`.
        """
        if not self._has_correction():
            return None
        return self._by_term("nu_corrected", premia.nu_matrix(self._two_pass(), "nu_corrected"))

    @property
    def Lambda_corrected(self) -> xr.DataArray | None:
        """The slopes of the risk premia that follow from `nu_corrected`, (factor, term)."""
        if not self._has_correction():
            return None
        nu = premia.nu_matrix(self._two_pass(), "nu_corrected")
        return self._by_term("Lambda_corrected", nu + self._two_pass()["F"])

    @property
    def noise_share(self) -> float | None:
        """The largest share of noise in the spread of the loadings; None as for `nu_corrected`."""
        shares = self._two_pass().get("noise_shares")
        return None if shares is None else float(shares[0])

    @property
    def corrected_estimates(self) -> pd.DataFrame:
        """A table of `nu_corrected` and `Lambda_corrected` with standard errors; empty if None."""
        return inference.corrected_estimates(self._two_pass(), self._variables, self._months)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table of tests of the model itself, which docs/diagnostics.md explains.

        Its rows are the test of no arbitrage, its robust form, a test of serial correlation, the
        count of omitted factors and the noise share. Each has a `statistic`, a label `trust` and a
        `note` on what it means, or on why it has no result. The three tests have a `p_value`.
        """
        return diagnostic_table(self._two_pass())

    @property
    def omitted_factors(self) -> pd.DataFrame:
        """A table of the residuals' first eigenvalues, beside the threshold for a factor."""
        return eigenvalue_table(self._two_pass())

    @property
    def estimates(self) -> pd.DataFrame:
        """A table of F, nu and Lambda, with standard errors and a label `interval` for each."""
        return inference.estimates(self._two_pass(), self._variables, self._months)

    @property
    def wald_tests(self) -> pd.DataFrame:
        """A table of tests that each factor's premium is constant, and that all are."""
        return inference.wald_tests(self._two_pass(), self._variables, self._months)

    def premia(self, panel: xr.Dataset | None = None, *, corrected: bool = False) -> xr.Dataset:
        """The factors' expected returns and risk premia, month by month.

        Args:
            panel: Gives the months and their instruments. By default, the training window's.
            corrected: Use `nu_corrected`, and include its error in the band.

        Returns:
            `factor_mean`, `premium` (lambda_t) and its 95% band `low` and `high`: (time, factor).
        """
        if corrected and not self._has_correction():
            note = self.diagnostics.set_index("test").loc["noise-share", "note"]
            raise StrategyError(f"{self.strategy!r} has no corrected premia. {note}")
        sample = self._sample if panel is None else self._sample_of(conform(panel))
        inputs = self._two_pass(), self._variables, self._months, sample.time, sample.instruments
        path = inference.premium_path(*inputs, corrected=corrected)
        shape, names = (len(sample.time), -1), list(inference.PATH_COLUMNS)[2:]
        return xr.Dataset(
            {name: (("time", "factor"), path[name].to_numpy().reshape(shape)) for name in names},
            {"time": sample.time.astype("datetime64[ns]"), "factor": self.F["factor"]},
        )

    def loadings(self, panel: xr.Dataset) -> xr.DataArray:
        """The loadings b_t, (time, asset, factor), of the panel's assets that the fit knows.

        They are NaN where an asset is not kept or cannot be forecast.
        """
        shared, panel = self._two_pass(), conform(panel)
        positions = pd.Index(self._assets).get_indexer(labels_of(panel, "asset"))
        if (positions < 0).all():
            raise DataError("The panel has none of the fit's assets.")
        panel, positions = panel.isel(asset=positions >= 0).compute(), positions[positions >= 0]
        sample, regressors = self._sample_of(panel), self._regressors
        terms = premia.terms_of(sample.instruments, shared)[:, : len(regressors.terms)]
        characteristics = sample.characteristics[:, :, : len(regressors.characteristics)]
        fitted = {name: values[positions] for name, values in self._fitted.items()}
        values = np.empty((len(terms), len(positions), len(regressors.factors)))
        for row, drivers in enumerate(zip(terms, characteristics, strict=True)):
            coefficients = history.coefficients_in_use(regressors, fitted, *drivers)
            values[row] = intercepts_and_loadings(regressors, coefficients, *drivers)[1]
        values[~(sample.forecastable & is_kept(self._record.status[positions]))] = np.nan
        coords = {"time": panel["time"], "asset": panel["asset"], "factor": self.F["factor"]}
        return xr.DataArray(values, coords, list(coords), "loadings")

    def summary(self) -> str:
        """The fit as text: its assets, estimates with their uncertainty, tests and diagnostics."""
        return Text("\n".join(fit_summary.lines(self, self._record, self._is_two_pass)))

    def __repr__(self) -> str:
        kept = f"{is_kept(self._record.status).sum():,} of {len(self._assets):,} assets kept"
        return f"<twopass.Fit: {self.strategy}, {self.train[0]} to {self.train[1]}, {kept}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _two_pass(self) -> Arrays:
        if not self._is_two_pass:
            raise StrategyError(
                f"{self.strategy!r} is no two-pass strategy. See the fit's `arrays`."
            )
        return self._record.shared

    def _has_correction(self) -> bool:
        """It also warns the caller's caller of a noisy one."""
        share = self.noise_share
        if share is not None and share > HIGH_NOISE:
            warnings.warn(noise_note(share), TwopassWarning, stacklevel=3)
        return share is not None

    @cached_property
    def _regressors(self) -> Regressors:
        full = Regressors(**vars(self._variables))
        conditional = self._fitted["coefficients"].shape[1] == full.size
        return full if conditional else Regressors(factors=full.factors)

    def _by_term(self, name: str, values: np.ndarray) -> xr.DataArray:
        return self.arrays["F"].copy(data=values.copy()).rename(name)

    def _sample_of(self, panel: xr.Dataset) -> Sample:
        return Sample(panel, variables_of(Model(**vars(self._variables)), panel, self.strategy))
