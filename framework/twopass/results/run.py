"""A finished backtest."""

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd
import xarray as xr

from twopass.errors import SettingsError
from twopass.results.catalogue import TABLES
from twopass.results.earlier_tables import CompletedTables
from twopass.results.fit import Fit
from twopass.results.stored_fits import read_fit
from twopass.results.stored_forecasts import open_forecasts, open_weights
from twopass.run_folder.earlier_releases import parse_manifest
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.manifest import one_of
from twopass.run_folder.section import Section
from twopass.storage import Location, PathLike
from twopass.summary import terminal
from twopass.summary.alerts import alerts
from twopass.summary.notebook import notebook_view
from twopass.summary.verdict import all_verdicts, first_screen


class Run:
    """What `backtest` returns, and `open_run` later. Returns are decimals a month.

    Attributes:
        folder: The run folder's path or URL.
        manifest: Settings, data fingerprint, versions and timings.
        tables: Every table of the folder by name, as `pandas.DataFrame`.

    Examples:
        >>> scores = run.tables["stock_scores"][["strategy", "r2_cross_section"]]
    """

    def __init__(self, folder: RunFolder, manifest: Mapping[str, Any]) -> None:
        self.folder: str = folder.location.url
        self.manifest: Mapping[str, Any] = manifest
        self._folder = folder
        self._manifest = parse_manifest(manifest)
        stored = folder.read_tables(self._manifest)
        self._forecasts = FinishedForecasts(folder, self._manifest, stored["portfolio"])
        # A table that is younger than the run comes back empty, unless it can be computed.
        younger = {
            name: self._manifest.with_in_sample(table.empty())
            for name, table in TABLES.items()
            if name not in stored
        }
        self.tables: Mapping[str, pd.DataFrame] = MappingProxyType(stored | younger)
        if self._manifest.is_from_release_1_0 and "stock_comparisons" in younger:
            self.tables = CompletedTables(self.tables, self._forecasts)

    @property
    def portfolio(self) -> pd.DataFrame:
        """Each month's forecast and realised return of the equally weighted portfolio."""
        return self.tables["portfolio"]

    @property
    def metrics(self) -> pd.DataFrame:
        """RMSPE, MAPE and R² by model, split, strategy, universe and horizon."""
        return self.tables["metrics"]

    @property
    def yearly(self) -> pd.DataFrame:
        """The metrics by calendar year, with R² also cumulated."""
        return self.tables["yearly"]

    @property
    def selection(self) -> pd.DataFrame:
        """For each fit: assets kept, why the rest were not, and what was selected."""
        return self.tables["selection"]

    @property
    def failures(self) -> pd.DataFrame:
        """The cells that failed, with the reason and the file that holds the traceback."""
        return self.tables["failures"]

    @property
    def forecasts(self) -> xr.DataArray:
        """The forecasts as a lazy array, (model, split, strategy, time, asset), NaN if none.

        Its coordinate `output` says whether a strategy gives a "forecast", "signal" or "weight".
        """
        return open_forecasts(self._folder, self._manifest)

    @property
    def weights(self) -> xr.DataArray:
        """What the rules of trading held, lazily: (model, split, strategy, trading, time, asset).

        A stock that is not held has 0. A rule that failed, or that was skipped, has NaN.
        """
        return open_weights(self._folder, self._manifest)

    def fit(
        self,
        strategy: str,
        *,
        model: str | None = None,
        split: str | None = None,
        train_end: str | None = None,
    ) -> Fit:
        """One of the stored fits.

        Args:
            strategy: Its name in the run.
            model: Needed if the run has several.
            split: Needed if the run has several.
            train_end: The last training month, as "YYYY-MM". By default, the split's last fit.
        """
        section = self._section(model, split)
        name = (
            section.model,
            section.split,
            one_of("strategies", self._manifest.strategies, strategy),
        )
        return read_fit(self._folder, self._manifest, self.tables, name, train_end)

    def summary(self, *, full: bool = False) -> str:
        """The verdict, its warnings and the scores, as text.

        Args:
            full: Give the verdicts of all models and splits, also where they agree, and the
                further scores, the tests of the model and every limit.
        """
        return terminal.summary(self.tables, self._manifest, full=full)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._folder, dict(self.manifest))

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{kind}: {len(self.manifest[kind])}" for kind in ("models", "splits", "strategies")
        )
        return (
            f"<twopass.Run in {self._folder.location}; {sizes}, failed cells: {len(self.failures)}>"
        )

    def _repr_html_(self) -> str:
        shown = first_screen(all_verdicts(self.tables, self._manifest))
        return notebook_view(shown, alerts(self.tables, self._manifest), self.summary(full=True))

    def _section(self, model: str | None, split: str | None) -> Section:
        """One model and split, which need naming only if the run has several."""
        manifest = self._manifest
        model = one_of("models", manifest.models, model)
        return Section(manifest, self.tables, model, one_of("splits", manifest.splits, split))


def open_run(folder: PathLike) -> Run:
    """Open a run folder, local or at an fsspec URL.

    An unfinished run, a damaged table, a missing forecast and a newer format raise `StorageError`.

    Examples:
        >>> print(open_run("runs/demo").summary())  # doctest: +SKIP
    """
    run_folder = RunFolder(Location.of(folder))
    return Run(run_folder, run_folder.read_manifest())


def as_run(run: object) -> Run:
    """A run as it is, or the one in a folder."""
    if isinstance(run, Run):
        return run
    if not isinstance(run, str | os.PathLike):
        raise SettingsError(f"Give a twopass.Run or its folder, not a {type(run).__name__}.")
    return open_run(run)
