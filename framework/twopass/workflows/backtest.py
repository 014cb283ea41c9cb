"""A campaign from a panel to a run folder."""

import atexit
import logging
import shutil
import tempfile
import time
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from twopass.compute.adaptive import at_least_one_job
from twopass.compute.runner import Runner, active_runner
from twopass.engine import fit_tables
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.driver import Driver, driving
from twopass.engine.forecasting.hindsight import hindsight_warnings
from twopass.engine.forecasting.writer import write_forecasts
from twopass.engine.planning.plan import Plan
from twopass.engine.planning.splits import Model, Split
from twopass.errors import SettingsError, TwopassWarning
from twopass.plugins.calls import Failure
from twopass.plugins.registry import Strategies, resolve_all
from twopass.results.catalogue import TABLES, tables_of_fits, with_own_scores
from twopass.results.run import Run
from twopass.run_folder.finished import FinishedForecasts
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.manifest import CellName
from twopass.scoring.settings import Scoring
from twopass.scoring.trading.risk_model import MONTHS_TO_START
from twopass.settings import Settings
from twopass.storage import Location, PathLike, locked, writing
from twopass.storage.datasets import write_labelled
from twopass.summary.alerts import scoring_failures
from twopass.workflows import describe
from twopass.workflows.conclude import Scorecard, conclude

_log = logging.getLogger("twopass")

S = TypeVar("S", bound=Settings)


def backtest(
    panel: PanelLike,
    strategies: Strategies,
    splits: Split | Mapping[str, Split | Mapping[str, Any]],
    *,
    models: Model | Mapping[str, Model | Mapping[str, Any]] | None = None,
    scoring: Scoring | Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    report: bool | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Run:
    """Fit, forecast and score every strategy under every model on every split.

    It uses the active Dask client if there is one, and otherwise starts no processes. A strategy
    that raises fails its own cells: the rest finish, and a `TwopassWarning` names it.

    Args:
        panel: A panel, which is used as passed; or a store's path, from which workers read.
        strategies: A list of names, objects, "file.py:Class" or dicts of options with the key
            "use"; or a dict from your own names to those. A dict of options with the key "sweep"
            stands for a strategy at each point of that grid.
        splits: Splits by name. A single one is named "test".
        models: Models by name. By default one, "all", with all the panel's variables.
        scoring: Horizons, sorts, tests, and your own scores.
        out: The run folder, or its URL. Fits that are there already are reused. By default a
            temporary folder, which lasts as long as this process.
        report: Write `report.html`, with its tables and figures. By default, if `out` is given.
        chunk_size: Assets in a task. By default, the store's chunks, or 256.
        overwrite: First delete the fits and results that `out` holds.
        progress: Show progress bars on standard error.

    Examples:
        >>> panel, _ = twopass.simulate_panel(n_assets=40)
        >>> split = twopass.Split(test=["2015-01", "2019-12"])
        >>> run = backtest(panel, ["fama-macbeth", "historical-mean"], split)
        >>> list(run.tables["stock_scores"]["strategy"])
        ['fama-macbeth', 'historical-mean']
    """
    checked = Backtest(
        panel, strategies, splits, models=models, scoring=scoring, chunk_size=chunk_size
    )
    return checked.run(
        _temporary_folder() if out is None else out,
        nullcontext(active_runner(progress=progress)),
        report=out is not None if report is None else report,
        overwrite=overwrite,
    )


class Backtest:
    """A campaign whose every setting has been checked, before any worker is started for it.

    The files of strategies and scores are found from `folder`.
    """

    def __init__(
        self,
        panel: PanelLike,
        strategies: Strategies,
        splits: object,
        *,
        models: object = None,
        scoring: object = None,
        chunk_size: int | None = None,
        folder: Path | None = None,
    ) -> None:
        named, self._sweeps = resolve_all(strategies, folder)
        self._clock = _StageClock()
        settings = Scoring._of(scoring or {}, "scoring")
        self._scorecard = Scorecard(settings, folder)
        self._panel = BlockedPanel(panel, chunk_size)
        self._plan = Plan(
            self._panel.panel,
            named,
            _by_name(Split, splits, "test"),
            _by_name(Model, models or Model(), "all"),
        )
        settings._check_strategies(named)
        self._scorecard.check_panel(self._panel)
        self._check_history_for_risk(settings)
        self._fit_tables = tables_of_fits(self._plan.all_entries)
        self._declared = with_own_scores(TABLES | self._fit_tables, self._scorecard.own)

    def _check_history_for_risk(self, scoring: Scoring) -> None:
        optimal = [name for name, rule in scoring.trading.items() if rule.rule == "optimal"]
        for split in self._plan.splits if optimal else ():
            # A split that starts with the panel is in sample, and loses only these rules.
            if 0 < (n_before := self._plan.test_rows(split).start) < MONTHS_TO_START:
                raise SettingsError(
                    f"scoring.trading.{optimal[0]}: the risk model needs {MONTHS_TO_START} months "
                    f"of history, and the split {split!r} has {n_before} before its test. Start "
                    "the test later."
                )

    def run(
        self,
        out: PathLike,
        runners: AbstractContextManager[Runner],
        *,
        report: bool,
        overwrite: bool,
    ) -> Run:
        """Run the campaign into a folder, on the runner that `runners` opens."""
        folder = RunFolder(Location.of(out))
        folder.check_ours()
        with runners as runner, at_least_one_job(runner.client), locked(folder.location):
            with driving(self._plan, self._panel, runner, folder.location, folder.fits) as driver:
                had_fits = not overwrite and folder.fits.exists()
                folder.begin(overwrite=overwrite)
                run, messages = self._write_results(driver, folder)
            if report:
                from twopass.report.page import write_page

                write_page(run, runner)
        if had_fits:
            messages += self._plan.refit_notes()
        for message in messages:
            warnings.warn(message, TwopassWarning, stacklevel=3)
        return run

    def _write_results(self, driver: Driver, folder: RunFolder) -> tuple[Run, list[str]]:
        """Fit, forecast and score. Returns the run, and what the caller is to be warned of."""
        self._clock.end("checking")
        driver.fit()
        driver.diagnose()
        self._clock.end("fitting")

        scorecard = self._scorecard
        cell_keys = {cell.name: cell.key for cell in driver.cells}
        score_codes = {score.name: score.record().code for score in scorecard.own}
        if place := folder.make_room(cell_keys, scorecard.settings, score_codes):
            _log.info("Results that this run does not repeat were moved to %s.", place)
        written = write_forecasts(driver, folder.forecasts)
        self._write_common(folder)
        finished = [cell for cell in driver.cells if cell.name in written.totals]
        by_cell = fit_tables.tabulate(driver, finished)
        tables = {name: fit_tables.stack(t, by_cell) for name, t in self._fit_tables.items()}
        tables["wild_forecasts"] = fit_tables.wild_forecasts(written.totals)
        tables["failures"] = _write_failures(written.failures, folder)
        self._clock.end("forecasting")

        fit_warnings = list(describe.fit_warnings(by_cell, tables["selection"]))
        outside = [cell.name for cell in finished if cell.entry.plugin.digest in self._plan.outside]
        manifest = describe.describe_run(
            driver,
            written.failures,
            seconds=self._clock.seconds,
            scoring=scorecard.settings,
            sweeps=self._sweeps,
            notes=[
                *describe.fit_notes(by_cell, tables["choices"]),
                *self._plan.refit_notes(),
                *self._plan.outside_notes(),
            ],
            warnings=[
                *describe.price_warnings(driver.checked),
                *hindsight_warnings({name: written.totals[name].listed for name in outside}),
                *self._plan.outside_warnings(),
                *fit_warnings,
            ],
        )
        run = conclude(
            FinishedForecasts(folder, manifest),
            scorecard,
            tables=tables,
            declared=self._declared,
            panel=self._panel,
            by_month=driver.by_month,
            runner=driver.runner,
        )
        messages = [_failure_message(written.failures)] if written.failures else []
        return run, [*messages, *fit_warnings, *scoring_failures(run.tables, run._manifest)]

    def _write_common(self, folder: RunFolder) -> None:
        panel = self._panel.panel
        common = (
            self._panel.common.drop_attrs()
            .assign_coords(asset=panel["asset"])
            .assign_attrs(
                country=str(panel.attrs.get("country") or ""),
                simulated=bool(panel.attrs.get("simulated")),
            )
        )
        with writing(folder.common):
            write_labelled(common, folder.common)


class _StageClock:
    """Records the seconds that each stage took. A stage begins where the last one ended."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def end(self, stage: str) -> None:
        now = time.perf_counter()
        self.seconds[stage] = round(now - self._last, 2)
        self._last = now


def _by_name(cls: type[S], given: object, default_name: str) -> dict[str, S]:
    if isinstance(given, cls):
        return {default_name: given}
    if not isinstance(given, Mapping):
        raise SettingsError(f"Give a twopass.{cls.__name__}, or a dict of them by name.")
    return {name: cls._of(value, f"{cls.__name__} {name!r}") for name, value in given.items()}


def _temporary_folder() -> str:
    folder = tempfile.mkdtemp(prefix="twopass-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _write_failures(failures: Mapping[CellName, Failure], folder: RunFolder) -> pd.DataFrame:
    """Save each failed cell's traceback, and return the table `failures`."""
    rows = []
    for number, (cell, failure) in enumerate(failures.items(), 1):
        text = f"{', '.join(cell)}\n{failure.message}\n\n{failure.traceback}"
        file = folder.write_traceback(number, text)
        rows.append(fit_tables.label_of(cell) | {"message": failure.message, "traceback": file})
    return fit_tables.FAILURES.from_rows(rows)


def _failure_message(failures: Mapping[CellName, Failure]) -> str:
    (model, split, strategy), first = next(iter(failures.items()))
    return (
        f"{len(failures)} of the run's cells failed; see its `failures`. The first is "
        f"{strategy!r} under {model!r} on {split!r}. {first.message}"
    )
