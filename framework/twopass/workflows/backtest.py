"""A campaign from a panel to a run folder."""

import atexit
import logging
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import pandas as pd

from twopass.compute.adaptive import at_least_one_job
from twopass.compute.runner import Runner, active_runner
from twopass.contract.strategies import Strategy
from twopass.engine import fit_tables
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.driver import Driver, driving
from twopass.engine.forecasting.writer import write_forecasts
from twopass.engine.panel_check import HUGE, CheckedPanel
from twopass.engine.planning.jobs import CellName
from twopass.engine.planning.plan import Plan
from twopass.engine.planning.splits import Model, Split
from twopass.errors import SettingsError, TwopassWarning, suggest
from twopass.panel.schema import labels_of
from twopass.plugins.calls import Failure
from twopass.plugins.registry import Strategies, resolve_all
from twopass.results.catalogue import tables_of_fits
from twopass.results.run import Run
from twopass.run_folder.folder import RunFolder
from twopass.run_folder.manifest import describe_run
from twopass.scoring.portfolio.comparisons import nested_pairs
from twopass.scoring.score_tables import mark_in_sample, score_tables
from twopass.scoring.settings import Scoring
from twopass.settings import Settings
from twopass.storage import Location, PathLike, locked, writing
from twopass.storage.datasets import write_labelled
from twopass.text import counted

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
        scoring: Horizons, sorts and tests.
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
    return Backtest(panel, *resolve_all(strategies), splits, models, scoring, chunk_size).run(
        _temporary_folder() if out is None else out,
        nullcontext(active_runner(progress=progress)),
        report=out is not None if report is None else report,
        overwrite=overwrite,
    )


class Backtest:
    """A campaign whose every setting has been checked, before any worker is started for it."""

    def __init__(
        self,
        panel: PanelLike,
        strategies: Mapping[str, Strategy],
        sweeps: Mapping[str, Sequence[str]],
        splits: object,
        models: object = None,
        scoring: object = None,
        chunk_size: int | None = None,
    ) -> None:
        self._started = time.perf_counter()
        self._scoring, self._sweeps = Scoring._of(scoring or {}, "scoring"), sweeps
        self._panel = BlockedPanel(panel, chunk_size)
        settings = _by_name(Split, splits, "test"), _by_name(Model, models or Model(), "all")
        self._plan = Plan(self._panel.panel, strategies, *settings)
        self._nested = nested_pairs(strategies, self._scoring)
        self._fit_tables = tables_of_fits(self._plan.all_entries)
        known = labels_of(self._panel.panel, "characteristic")
        for name in self._scoring._characteristics():
            if name not in known:
                raise SettingsError(
                    f"scoring: the panel has no characteristic {name!r}. {suggest(name, known)}"
                )

    def run(
        self,
        out: PathLike,
        runners: AbstractContextManager[Runner],
        *,
        report: bool,
        overwrite: bool,
    ) -> Run:
        folder = RunFolder(Location.of(out))
        folder.check_ours()
        with runners as runner, at_least_one_job(runner.client), locked(folder.location):
            with driving(self._plan, self._panel, runner, folder.location, folder.fits) as driver:
                had_fits = not overwrite and folder.fits.exists()
                folder.begin(overwrite=overwrite)
                run, troubles = self._write_results(driver, folder)
            if report:
                from twopass.report.page import write_page

                write_page(run, runner)
        for message in (*troubles, *self._plan.doubts() * had_fits):
            warnings.warn(message, TwopassWarning, stacklevel=3)
        return run

    def _write_results(self, driver: Driver, folder: RunFolder) -> tuple[Run, list[str]]:
        plan, scoring, marks = self._plan, self._scoring, [self._started, time.perf_counter()]
        driver.fit()
        driver.diagnose()
        marks.append(time.perf_counter())

        scoring_table = scoring.model_dump(mode="json")
        if place := folder.make_room({cell.name: cell.key for cell in driver.cells}, scoring_table):
            _log.info("Results that this run does not repeat were moved to %s.", place)
        sums, failures = write_forecasts(driver, folder.forecasts, scoring._characteristics())
        self._write_common(folder)
        marks.append(time.perf_counter())

        intercepts = {cell: total.intercepts for cell, total in sums.items()}
        means = driver.checked.mean_returns
        tables = score_tables(
            plan,
            folder.forecasts,
            intercepts,
            means,
            self._nested,
            scoring,
            driver.runner,
            driver.panel,
        )
        by_cell = fit_tables.tabulate(driver, [cell for cell in driver.cells if cell.name in sums])
        tables |= {name: fit_tables.stack(t, by_cell) for name, t in self._fit_tables.items()}
        tables["wild_forecasts"] = fit_tables.wild_forecasts(sums)
        tables["failures"] = _write_failures(failures, folder.location)
        marks.append(time.perf_counter())

        troubles = list(_troubles(by_cell, tables["selection"]))
        manifest = describe_run(driver, failures, driver.checked.fingerprint, marks)
        notes = [
            *_failed_candidates(tables["choices"]),
            *_fit_notes(by_cell),
            *plan.doubts(),
            *plan.readings(),
        ]
        manifest |= {"scoring": scoring_table, "sweeps": self._sweeps, "notes": notes}
        manifest["warnings"] = [*_bad_prices(driver.checked), *troubles]
        tables = {name: mark_in_sample(table, plan) for name, table in tables.items()}
        run = Run(folder, folder.write_results(tables, list(self._fit_tables.values()), manifest))
        folder.mark_finished()
        return run, [_failure_message(failures), *troubles] if failures else troubles

    def _write_common(self, folder: RunFolder) -> None:
        panel = self._panel.panel
        common = self._panel.common.assign_coords(asset=panel["asset"]).assign_attrs(
            country=str(panel.attrs.get("country") or ""),
            simulated=bool(panel.attrs.get("simulated")),
        )
        with writing(folder.common):
            write_labelled(common, folder.common)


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


def _troubles(
    by_cell: Mapping[CellName, fit_tables.CellTables], selection: pd.DataFrame
) -> Iterator[str]:
    for name, converged in selection.groupby("strategy", sort=False)["converged"]:
        if not converged.all():
            yield (
                f"{(~converged).sum()} of the {len(converged)} fits of {name} did not converge, "
                "and forecast from their last iteration. See `converged` in the table selection."
            )
    problems = (f"{cell[2]}: {p}" for cell, tables in by_cell.items() for p in tables.problems)
    yield from dict.fromkeys(problems)


def _bad_prices(checked: CheckedPanel) -> Iterator[str]:
    if huge := checked.huge_returns:
        value, asset, month = huge[0]
        yield (
            f"Check the prices: the panel holds {counted(len(huge), 'return')} above {HUGE:+,.0%}, "
            f"the largest {value:+,.0%} for {asset} in {month}. One bad price can decide a score. "
            "See the audit that `twopass info` prints."
        )


def _fit_notes(by_cell: Mapping[CellName, fit_tables.CellTables]) -> Iterator[str]:
    """The first of each strategy's notes. The table has them all."""
    notes: dict[str, list[str]] = {}
    for cell, tables in by_cell.items():
        notes.setdefault(cell[2], []).extend(tables.notes())
    for name, own in notes.items():
        if distinct := list(dict.fromkeys(own)):
            more = f" The table fit_notes has {len(distinct) - 2} more." * (len(distinct) > 2)
            yield f"{name}: {' '.join(distinct[:2])}{more}"


def _failed_candidates(choices: pd.DataFrame) -> Iterator[str]:
    for name, rows in choices[choices["loss"].isna()].groupby("strategy", sort=False):
        first = rows.iloc[0]
        yield (
            f"{name} chose without {len(rows)} of its candidates' trials; see the table choices. "
            f"The first is {first['candidate']}: {first['note']}"
        )


def _write_failures(failures: Mapping[CellName, Failure], folder: Location) -> pd.DataFrame:
    rows = []
    for number, (cell, failure) in enumerate(failures.items(), 1):
        (folder / "tracebacks" / f"{number}.txt").write(
            f"{', '.join(cell)}\n{failure.message}\n\n{failure.traceback}"
        )
        rows.append((*cell, failure.message, f"tracebacks/{number}.txt"))
    return fit_tables.FAILURES._frame(rows)


def _failure_message(failures: Mapping[CellName, Failure]) -> str:
    (model, split, strategy), first = next(iter(failures.items()))
    return (
        f"{len(failures)} of the run's cells failed; see its `failures`. The first is "
        f"{strategy!r} under {model!r} on {split!r}. {first.message}"
    )
