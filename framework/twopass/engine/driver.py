"""The one path from a plan to forecasts. `fit`, `forecast`, `check` and `backtest` all take it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from twopass.compute.adaptive import at_least_one_job
from twopass.compute.runner import Runner
from twopass.compute.worker_check import check_workers
from twopass.engine.blocks import BlockedPanel, forget_blocks
from twopass.engine.fitting.fitter import Failures, Fitter
from twopass.engine.fitting.tasks import store_forecasts
from twopass.engine.forecasting import tuning
from twopass.engine.forecasting.forecasts import Forecasts
from twopass.engine.forecasting.stage import Answer, BlockResult, Request, forecast_all
from twopass.engine.panel_check import CheckedPanel, check_panel
from twopass.engine.planning.jobs import Choice, Combination, Forecaster, Job, jobs_behind
from twopass.engine.planning.plan import Cell, Plan
from twopass.plugins.calls import Failure, call
from twopass.run_folder.fit_store import Fits, MemoryFits, Record, ZarrFits
from twopass.storage import Location

_log = logging.getLogger("twopass")

Consumer = Callable[[BlockResult], Any]


class Driver:
    """Fits a plan's cells, and then forecasts with them.

    Attributes:
        cells: The plan's cells.
        decisions: What each `Choice` came to, by its key.
        n_fits, n_reused: How many fits were needed, and how many of them were found in the store.
    """

    def __init__(
        self, plan: Plan, panel: BlockedPanel, checked: CheckedPanel, fits: Fits, runner: Runner
    ) -> None:
        self.plan, self.panel, self.fits, self.runner = plan, panel, fits, runner
        self.checked = checked
        self.cells = plan.cells(checked.fingerprint, panel.chunk_size)
        self.decisions: dict[str, tuning.Decision] = {}
        self.n_fits = self.n_reused = 0
        self._fitter = Fitter(panel, checked, fits, runner)
        self._tried: set[str] = set()
        self._failures: Failures = {}

    @property
    def runner_beside_fits(self) -> Runner:
        """For tasks that read whole fits. No worker can see those in this process's memory."""
        return Runner() if isinstance(self.fits, MemoryFits) else self.runner

    def fit(self) -> None:
        """Fit all that is due, and make the choices that this allows, until nothing is left."""
        if isinstance(self.fits, ZarrFits):
            self.fits.create()
        while True:
            roots = (forecaster for cell in self.cells for forecaster in cell.forecasters)
            due = list({item.key: item for root in roots for item in self._due(root)}.values())
            if jobs := [item for item in due if isinstance(item, Job)]:
                self.n_fits += len(jobs)
                self.n_reused += self._run("Fitting", jobs)
            elif due:
                self._decide([item for item in due if isinstance(item, Choice)])
            else:
                break
        if self.n_reused:
            _log.info("Reused %d of %d fits from the run folder.", self.n_reused, self.n_fits)

    def diagnose(self) -> None:
        """Run the diagnostic rounds of each cell's last fit."""
        lasts = [self.settled(cell.forecasters[-1]) for cell in self.cells]
        jobs = {job.key: _diagnosis(job) for job in lasts if isinstance(job, Job)}
        self._run("Diagnosing", [job for job in jobs.values() if _has_diagnostics(job)])

    def settled(self, forecaster: Forecaster) -> Forecaster | Failure:
        """The forecaster with every choice made, or the failure of what it rests on."""
        if isinstance(forecaster, Job):
            return self._failures.get(forecaster.key, forecaster)
        if isinstance(forecaster, Choice):
            decision = self.decisions[forecaster.key]
            if decision.winner is None:
                name, problem = next(iter(decision.problems.items()))
                return Failure(f"{forecaster.window}: No candidate has a score. {name}: {problem}")
            return self.settled(forecaster.refits[decision.winner])
        sources = []
        for name, source in forecaster.sources:
            if isinstance(found := self.settled(source), Failure):
                return Failure(f"It combines {name!r}, which failed. {found.message}")
            sources.append((name, found))
        return replace(forecaster, sources=tuple(sources))

    def failure_of(self, cell: Cell) -> Failure | None:
        """The first of a cell's refits that failed. No other fit ever stands in for it."""
        found = [f for f in map(self.settled, cell.forecasters) if isinstance(f, Failure)]
        if len(found) > 1 or (found and len(cell.forecasters) > 1):
            count = f" ({len(found)} of its {len(cell.forecasters)} refits failed.)"
            return replace(found[0], message=found[0].message + count)
        return next(iter(found), None)

    def record_key(self, job: Job) -> str:
        """The key of the job's fullest record: with its diagnostics, where those were run."""
        key = _diagnosis(job).key
        return key if key in self._tried and key not in self._failures else job.key

    def failed_diagnosis(self, job: Job) -> Failure | None:
        return self._failures.get(_diagnosis(job).key)

    def forecast(self, groups: Sequence[tuple[Sequence[Cell], Consumer]]) -> list[Answer]:
        """Each group's cells share a model, and its consumer gets their forecasts by strategy."""
        requests, unfit = [], []
        for cells, consume in groups:
            failures = {c.name[2]: failure for c in cells if (failure := self.failure_of(c))}
            series: dict[str, Any] = {
                c.name[2]: [
                    (self.settled(f), r.test) for f, r in zip(c.forecasters, c.refits, strict=True)
                ]
                for c in cells
                if c.name[2] not in failures
            }
            requests.append(Request(cells[0].variables, series, consume))
            unfit.append(failures)
        answers = self._forecast("Forecasting", requests)
        return [replace(a, failures=f | a.failures) for a, f in zip(answers, unfit, strict=True)]

    def _due(self, forecaster: Forecaster) -> Iterator[Job | Choice]:
        if isinstance(forecaster, Job):
            if forecaster.key not in self._tried:
                yield forecaster
        elif isinstance(forecaster, Combination):
            for _, source in forecaster.sources:
                yield from self._due(source)
        elif (decision := self.decisions.get(forecaster.key)) is None:
            trials = [item for trial in forecaster.trials.values() for item in self._due(trial)]
            yield from trials or [forecaster]
        elif decision.winner is not None:
            yield from self._due(forecaster.refits[decision.winner])

    def _run(self, label: str, jobs: list[Job]) -> int:
        """Returns how many were found in the store."""
        finished, fitted = self._fitter.finished(jobs), []
        for job in (job for job in jobs if job.key not in finished):
            if (placed := self.plan.outside.get(job.plugin.digest)) is None:
                fitted.append(job)
                continue
            n_assets = self.panel.panel.sizes["asset"]
            forecasts = Forecasts.empty(job.test, n_assets)
            forecasts.forecast = placed.for_months(job.test, n_assets)
            record = Record({}, *np.zeros((2, n_assets), dtype=np.int8))
            store_forecasts(job, self.fits, self.panel.slices, record, forecasts)
        self._compile(fitted)
        self._isolate([not job.plugin.has_own_code for job in fitted])
        self._failures |= self._fitter.run(label, fitted, self._is_wanted)
        self._tried.update(job.key for job in jobs)
        return len(finished)

    def _compile(self, fitted: list[Job]) -> None:
        for plugin in {job.plugin for job in fitted}:
            plugin.strategy.before_fits()

    def _isolate(self, shipped: Sequence[bool]) -> None:
        if not all(shipped):
            self.runner.isolate()
        if self.runner.client is not None:
            for entry in self.plan.all_entries:
                entry.plugin.packed()  # Dask would bury the reason why one cannot be sent

    def _is_wanted(self, job: Job, failures: Failures) -> bool:
        """Whether a cell that has not failed might need the job."""
        keys = [{j.key for f in cell.forecasters for j in jobs_behind(f)} for cell in self.cells]
        needing = [own for own in keys if job.key in own]
        return not needing or any(own.isdisjoint(failures | self._failures) for own in needing)

    def _forecast(self, label: str, requests: list[Request]) -> list[Answer]:
        parts = [f for r in requests for series in r.series.values() for f, _ in series]
        self._isolate(
            [not f.plugin.has_own_code for f in parts if not isinstance(f, Job) or f.is_per_asset]
        )
        return forecast_all(label, requests, self.panel, self.fits, self.runner_beside_fits)

    def _decide(self, choices: list[Choice]) -> None:
        failures: dict[str, dict[str, Failure]] = {choice.key: {} for choice in choices}
        while choices:
            requests = []
            for choice in choices:
                trials = {name: self.settled(trial) for name, trial in choice.trials.items()}
                failures[choice.key] |= {k: v for k, v in trials.items() if isinstance(v, Failure)}
                series: dict[str, Any] = {
                    name: [(trial, choice.validation)]
                    for name, trial in trials.items()
                    if name not in failures[choice.key]
                }
                requests.append(Request(choice.variables, series, tuning.validation_sums))
            again = []
            for choice, answer in zip(choices, self._forecast("Validating", requests), strict=True):
                failed = failures[choice.key] = failures[choice.key] | answer.failures
                scored = [name for name in choice.trials if name not in failed]
                if silent := tuning.without_forecasts(scored, answer.total):
                    failed |= silent
                    again.append(choice)
                else:
                    self.decisions[choice.key] = tuning.decide(choice, answer.total, failed)
            choices = again


@contextmanager
def driving(
    plan: Plan,
    panel: BlockedPanel,
    runner: Runner,
    folder: Location | None = None,
    store: Location | None = None,
) -> Iterator[Driver]:
    """Check the workers and the panel, and yield a driver. With no `store`, fits are in memory."""
    models, n_assets = list(plan.models.values()), panel.panel.sizes["asset"]
    fits = MemoryFits() if store is None else ZarrFits(store, n_assets, panel.chunk_size)
    with at_least_one_job(runner.client):
        if runner.client is not None:
            check_workers(runner.client, [e.plugin for e in plan.all_entries], panel.store, folder)
        try:
            checked = check_panel(panel, models, runner, fingerprint=store is not None)
            yield Driver(plan, panel, checked, fits, runner)
        finally:
            forget_blocks()
        runner.on_every_worker(forget_blocks)


def _diagnosis(job: Job) -> Job:
    return replace(job, key=f"{job.key}-diagnosed", diagnoses=job.key)


def _has_diagnostics(job: Job) -> bool:
    if not job.is_per_asset:
        return False
    with job.plugin.running() as strategy:
        try:
            return bool(call(strategy, "diagnostic_rounds", strategy.diagnostic_rounds))
        except Exception:  # the job will say how
            return True
