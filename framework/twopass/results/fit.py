"""One strategy's fit on one training window, with labels."""

import html
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from twopass.contract.data import Variables
from twopass.contract.status import describe_status, is_kept
from twopass.contract.strategies import Arrays
from twopass.engine.planning.splits import Model, variables_of
from twopass.engine.sample import Sample
from twopass.errors import DataError, StrategyError, TwopassWarning
from twopass.panel.schema import conform, labels_of
from twopass.results.fit_arrays import labelled_arrays
from twopass.run_folder.fit_store import Record
from twopass.text import Text, counted, plain_table
from twopass.two_pass.fit import SUMMARISED_TABLES, TwoPassFit

_ROWS_SHOWN = 20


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
        warnings: The messages of the Python warnings that are stored with the fit.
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
        self.warnings = tuple(record.warnings)
        self.iterations = int(record.iterations)
        self._sample = Sample(window, variables)
        self.train = (str(self._sample.time[0]), str(self._sample.time[-1]))
        self._dimensions = dimensions
        self._variables = variables
        self._record = record
        self._fitted = fitted
        estimates = TwoPassFit(record.shared, fitted, variables, len(self._sample.time))
        self._estimates = estimates if is_two_pass and estimates.has_second_pass else None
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
        if self._estimates is not None:
            labels["regressor"] = self._estimates.regressors.names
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
        return self._two_pass().factor_means()

    @property
    def nu(self) -> xr.DataArray:
        """The gap Lambda - F, (factor, term). With constant loadings, all but "const" is zero."""
        return cast(xr.DataArray, self._two_pass().nu("nu"))

    @property
    def nu_unbiased(self) -> xr.DataArray | None:
        """nu less its bias to first order, (factor, term); None after a penalised first pass."""
        return self._two_pass().nu("nu_unbiased")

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
        self._warn_of_noise()
        return self._two_pass().nu("nu_corrected")

    @property
    def Lambda_corrected(self) -> xr.DataArray | None:
        """The slopes of the risk premia that follow from `nu_corrected`, (factor, term)."""
        self._warn_of_noise()
        nu = self._two_pass().nu("nu_corrected")
        return None if nu is None else (nu + self.F).rename("Lambda_corrected")

    @property
    def noise_share(self) -> float | None:
        """The largest share of noise in the spread of the loadings; None as for `nu_corrected`."""
        return self._two_pass().noise_share()

    @property
    def corrected_estimates(self) -> pd.DataFrame:
        """A table of `nu_corrected` and `Lambda_corrected` with standard errors; empty if None."""
        return self._two_pass().corrected_estimates()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table of tests of the model itself, which docs/diagnostics.md explains.

        Its rows are the test of no arbitrage, its robust form, a test of serial correlation, the
        count of omitted factors and the noise share. Each has a `statistic`, a label `trust` and a
        `note` on what it means, or on why it has no result. The three tests have a `p_value`.
        """
        return self._two_pass().diagnostics()

    @property
    def omitted_factors(self) -> pd.DataFrame:
        """A table of the residuals' first eigenvalues, beside the threshold for a factor."""
        return self._two_pass().omitted_factors()

    @property
    def estimates(self) -> pd.DataFrame:
        """A table of F, nu and Lambda, with standard errors and a label `interval` for each."""
        return self._two_pass().estimates()

    @property
    def wald_tests(self) -> pd.DataFrame:
        """A table of tests that each factor's premium is constant, and that all are."""
        return self._two_pass().wald_tests()

    def premia(self, panel: xr.Dataset | None = None, *, corrected: bool = False) -> xr.Dataset:
        """The factors' expected returns and risk premia, month by month.

        Args:
            panel: Gives the months and their instruments. By default, the training window's.
            corrected: Use `nu_corrected`, and include its error in the band.

        Returns:
            `factor_mean`, `premium` (lambda_t) and its 95% band `low` and `high`: (time, factor).
        """
        estimates = self._two_pass()
        if corrected:
            if self.noise_share is None:
                note = self.diagnostics.set_index("test").loc["noise-share", "note"]
                raise StrategyError(f"{self.strategy!r} has no corrected premia. {note}")
            self._warn_of_noise()
        sample = self._sample if panel is None else self._sample_of(conform(panel))
        return estimates.premia(sample.time, sample.instruments, corrected=corrected)

    def loadings(self, panel: xr.Dataset) -> xr.DataArray:
        """The loadings b_t, (time, asset, factor), of the panel's assets that the fit knows.

        They are NaN where an asset is not kept or cannot be forecast.
        """
        estimates = self._two_pass()
        panel = conform(panel)
        positions = pd.Index(self._assets).get_indexer(labels_of(panel, "asset"))
        if not (known := positions >= 0).any():
            raise DataError("The panel has none of the fit's assets.")
        panel = panel.isel(asset=known).compute()
        positions = positions[known]
        sample = self._sample_of(panel)
        characteristics = sample.characteristics.values[sample.characteristics.index]
        values = estimates.loadings(positions, sample.instruments, characteristics)
        values[~(sample.forecastable & is_kept(self._record.status[positions]))] = np.nan
        coords = {"time": panel["time"], "asset": panel["asset"], "factor": self.F["factor"]}
        return xr.DataArray(values, coords, list(coords), "loadings")

    def summary(self) -> str:
        """The fit as text: its assets, estimates with their uncertainty, tests and diagnostics."""
        return Text("\n".join(self._summary_lines()))

    def __repr__(self) -> str:
        kept = f"{is_kept(self._record.status).sum():,} of {len(self._assets):,} assets kept"
        return f"<twopass.Fit: {self.strategy}, {self.train[0]} to {self.train[1]}, {kept}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _two_pass(self) -> TwoPassFit:
        if self._estimates is None:
            raise StrategyError(
                f"{self.strategy!r} is no two-pass strategy. See the fit's `arrays`."
            )
        return self._estimates

    def _warn_of_noise(self) -> None:
        """Warn the user, who called a method that called this, if the correction is noisy."""
        if message := self._two_pass().noise_warning():
            warnings.warn(message, TwopassWarning, stacklevel=3)

    def _summary_lines(self) -> Iterator[str]:
        record = self._record
        yield f"{self.strategy}, trained on {self.train[0]} to {self.train[1]}"
        yield f"Assets: {describe_status(record.status[record.months > 0])}"
        iterations = counted(self.iterations, "iteration")
        if not self.converged:
            limit = f": it stopped at its limit of {iterations}" if self.iterations else ""
            yield f"Not converged{limit}."
        elif self.iterations:
            yield f"Converged in {iterations}."
        yield from (f"Warning: {message}" for message in self.warnings)
        summarised: frozenset[str] = frozenset()
        if self._estimates is None:
            yield f"Arrays: {', '.join(map(str, self.arrays))}"
        else:
            yield from self._estimates.summary_lines()
            summarised = SUMMARISED_TABLES
        for name, table in self.tables.items():
            if len(table) and name not in summarised:
                yield from _first_rows(name, table)

    def _sample_of(self, panel: xr.Dataset) -> Sample:
        return Sample(panel, variables_of(Model(**vars(self._variables)), panel, self.strategy))


def _first_rows(name: str, table: pd.DataFrame) -> Iterator[str]:
    formats = {
        column: ".5g" if values.dtype.kind == "f" else ".0f"
        for column, values in table.items()
        if values.dtype.kind in "fiu"
    }
    yield from ("", name, plain_table(table.head(_ROWS_SHOWN), formats))
    if (more := len(table) - _ROWS_SHOWN) > 0:
        yield f"... and {counted(more, 'more row')} in fit.tables[{name!r}]"
