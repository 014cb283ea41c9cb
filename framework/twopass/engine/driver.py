"""The one path from a plan to forecasts. `fit`, `forecast`, `check` and `backtest` all take it.

They differ in where fits are kept, in who consumes the forecasts, and in whether a failure is
raised or recorded. The driver fits all jobs that are due, makes the choices whose candidates are
ready, and repeats until nothing is left. Each stage runs as tasks, which return little:

    check      reads one block, checks it and hashes it
    fit        makes one pass over one block for a batch of windows, and sums are added in a fixed
               tree; a pooled fit is one task, which reads all assets and forecasts at once
    sum        puts the shared sums of a few years into a scratch file, which each refit then reads
    forecast   reads one block and its fits, and writes its forecasts or scores its candidates

A repeated task's numbers may differ by rounding, since a worker may reuse an earlier window's sums.
"""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from twopass.compute.adaptive import at_least_one_job
from twopass.compute.memory import free_caches
from twopass.compute.runner import Runner
from twopass.compute.worker_check import check_workers
from twopass.engine.blocks import BlockedPanel
from twopass.engine.by_month import RegroupedPanel
from twopass.engine.fitting.fitter import Failures, Fitter
from twopass.engine.fitting.tasks import store_forecasts
from twopass.engine.forecasting import tuning
from twopass.engine.forecasting.forecasts import Forecasts
from twopass.engine.forecasting.stage import Consumer, Outcome, Request, Stint, forecast_all
from twopass.engine.panel_check import CheckedPanel, check_panel
from twopass.engine.planning.jobs import Choice, Combination, Forecaster, Job, jobs_behind
from twopass.engine.planning.plan import Cell, Plan
from twopass.errors import TwopassError
from twopass.plugins.calls import STRATEGY_FAULTS, Failure, call
from twopass.plugins.plugin import Plugin
from twopass.run_folder.fit_store import Fits, MemoryFits, Record, ZarrFits
from twopass.run_folder.manifest import FitKeys
from twopass.run_folder.scratch import SCRATCH, Scratch
from twopass.storage import Location

_log = logging.getLogger("twopass")


class Driver:
    """Fits a plan's cells, and then forecasts with them.

    Attributes:
        cells: The plan's cells.
        decisions: What each `Choice` came to, by its key.
        n_fits, n_reused: How many fits were needed, and how many of them were found in the store.
    """

    def __init__(
        self,
        plan: Plan,
        panel: BlockedPanel,
        checked: CheckedPanel,
        fits: Fits,
        scratch: Scratch,
        runner: Runner,
    ) -> None:
        self.plan = plan
        self.panel = panel
        self.checked = checked
        self.fits = fits
        self.runner = runner
        self.cells = plan.cells(checked.fingerprint, panel.chunk_size)
        self.decisions: dict[str, tuning.Decision] = {}
        self.n_fits = 0
        self.n_reused = 0
        self.by_month = RegroupedPanel(panel, checked.coverage, scratch, self.runner_beside_fits)
        self._fitter = Fitter(panel, checked, fits, self.by_month, runner)
        self._tried: set[str] = set()
        self._failures: Failures = {}
        self._readied: dict[Plugin, Failure | None] = {}

    @property
    def runner_beside_fits(self) -> Runner:
        """The runner of tasks that read whole fits. No worker sees those in this one's memory."""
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
                return found.of_source(name)
            sources.append((name, found))
        return replace(forecaster, sources=tuple(sources))

    def failure_of(self, cell: Cell) -> Failure | None:
        """The first of a cell's refits that failed. No other fit ever stands in for it."""
        failed = [f for f in map(self.settled, cell.forecasters) if isinstance(f, Failure)]
        if not failed:
            return None
        if len(cell.forecasters) == 1:
            return failed[0]
        count = f"({len(failed)} of its {len(cell.forecasters)} refits failed.)"
        return replace(failed[0], message=f"{failed[0].message} {count}")

    def fitted_jobs(self, cell: Cell) -> list[Job | None]:
        """The job behind each of a cell's refits; None where it failed or fits nothing."""
        return [
            job if isinstance(job, Job) and job.plugin.digest not in self.plan.outside else None
            for job in map(self.settled, cell.forecasters)
        ]

    def trial_jobs(self, forecaster: Forecaster) -> Iterator[Job]:
        """The candidates' fits on which a choice was made, without those that failed."""
        if isinstance(forecaster, Choice):
            for trial in forecaster.trials.values():
                yield from self.trial_jobs(trial)
                if isinstance(job := self.settled(trial), Job):
                    yield job

    def keys_of(self, job: Job, *, diagnosed: bool) -> FitKeys:
        """Where a job's fit is stored. With `diagnosed`, its record has any diagnostics too."""
        key = _diagnosis(job).key
        has_diagnostics = diagnosed and key in self._tried and key not in self._failures
        return FitKeys(job.key, job.assets_key, key if has_diagnostics else job.key)

    def failed_diagnosis(self, job: Job) -> Failure | None:
        """Why the job's diagnostic rounds failed, if they did."""
        return self._failures.get(_diagnosis(job).key)

    def forecast(self, groups: Sequence[tuple[Sequence[Cell], Consumer]]) -> list[Outcome]:
        """Hand each group's forecasts to its consumer, by strategy. Its cells share a model."""
        requests = []
        unfitted = []
        for cells, consume in groups:
            failures = {c.strategy: failure for c in cells if (failure := self.failure_of(c))}
            stints = {c.strategy: self._stints(c) for c in cells if c.strategy not in failures}
            requests.append(Request(cells[0].variables, stints, consume))
            unfitted.append(failures)
        outcomes = self._forecast("Forecasting", requests)
        return [
            replace(outcome, failures=failures | outcome.failures)
            for outcome, failures in zip(outcomes, unfitted, strict=True)
        ]

    def _stints(self, cell: Cell) -> list[Stint]:
        """Each refit's forecaster and test months, for a cell that has not failed."""
        stints = []
        for forecaster, refit in zip(cell.forecasters, cell.refits, strict=True):
            settled = self.settled(forecaster)
            assert not isinstance(settled, Failure)
            stints.append(Stint(settled, refit.test))
        return stints

    def _due(self, forecaster: Forecaster) -> Iterator[Job | Choice]:
        """The jobs and choices behind a forecaster that can be done now."""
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
        """Fit the jobs that the store lacks, and return the number of those that it had."""
        finished = self._fitter.finished(jobs)
        to_fit = []
        for job in (job for job in jobs if job.key not in finished):
            if job.plugin.digest in self.plan.outside:
                self._store_outside(job)
            elif failure := self._ready(job.plugin):
                self._failures[job.key] = failure
            else:
                to_fit.append(job)
        self._isolate([job.plugin for job in to_fit])
        self._failures |= self._fitter.run(label, to_fit, self._is_wanted)
        self._tried.update(job.key for job in jobs)
        return len(finished)

    def _store_outside(self, job: Job) -> None:
        """Store forecasts that were made elsewhere, as a pooled fit stores its own."""
        n_assets = self.panel.panel.sizes["asset"]
        values = self.plan.outside[job.plugin.digest].for_months(job.test, n_assets)
        zeros = np.zeros(n_assets, dtype=np.int8)
        forecasts = Forecasts(job.test, n_assets, {"forecast": values})
        store_forecasts(job, self.fits, self.panel.slices, Record({}, zeros, zeros), forecasts)

    def _ready(self, plugin: Plugin) -> Failure | None:
        """Call a strategy's `before_fits` once, and return its failure if it raised."""
        if plugin not in self._readied:
            self._readied[plugin] = None
            try:
                with plugin.running() as strategy:
                    call(strategy, "before_fits", strategy.before_fits)
            except STRATEGY_FAULTS as error:
                self._readied[plugin] = Failure.of(error, "Before any fit")
        return self._readied[plugin]

    def _isolate(self, plugins: Sequence[Plugin]) -> None:
        """Move to workers if a user's code is about to run, and check that all can be sent."""
        if any(plugin.has_own_code for plugin in plugins):
            self.runner.isolate()
        if self.runner.client is not None:
            for entry in self.plan.all_entries:
                entry.plugin.packed()  # Dask would bury the reason why one cannot be sent

    def _is_wanted(self, job: Job, failures: Failures) -> bool:
        """Whether a cell that has not failed might need the job."""
        keys = [{j.key for f in cell.forecasters for j in jobs_behind(f)} for cell in self.cells]
        needing = [own for own in keys if job.key in own]
        return not needing or any(own.isdisjoint(failures | self._failures) for own in needing)

    def _forecast(self, label: str, requests: list[Request]) -> list[Outcome]:
        forecasters = [s.forecaster for r in requests for own in r.stints.values() for s in own]
        # A pooled fit has made its forecasts already, so none of its code runs here.
        self._isolate(
            [f.plugin for f in forecasters if not (isinstance(f, Job) and f.stores_forecasts)]
        )
        return forecast_all(label, requests, self.panel, self.fits, self.runner_beside_fits)

    def _decide(self, choices: list[Choice]) -> None:
        """Score each choice's candidates; again, if one that forecast nothing had to be dropped."""
        failures: dict[str, dict[str, Failure]] = {choice.key: {} for choice in choices}
        while choices:
            requests = [self._validation(choice, failures[choice.key]) for choice in choices]
            again = []
            for choice, outcome in zip(
                choices, self._forecast("Validating", requests), strict=True
            ):
                failed = failures[choice.key]
                failed |= outcome.failures
                scored = [name for name in choice.trials if name not in failed]
                sums = dict(zip(scored, outcome.total, strict=True))
                if silent := tuning.without_forecasts(sums):
                    failed |= silent
                    again.append(choice)
                else:
                    self.decisions[choice.key] = tuning.decide(choice, sums, failed)
            choices = again

    def _validation(self, choice: Choice, failed: dict[str, Failure]) -> Request:
        """The request that scores a choice's candidates. Those whose fit failed join `failed`."""
        stints: dict[str, list[Stint]] = {}
        for name, trial in choice.trials.items():
            if isinstance(settled := self.settled(trial), Failure):
                failed[name] = settled
            elif name not in failed:
                stints[name] = [Stint(settled, choice.validation)]
        return Request(choice.variables, stints, tuning.validation_sums)


@contextmanager
def driving(
    plan: Plan,
    panel: BlockedPanel,
    runner: Runner,
    folder: Location | None = None,
    store: Location | None = None,
) -> Iterator[Driver]:
    """Check the workers and the panel, and yield a driver. With no `store`, fits are in memory."""
    plugins = [entry.plugin for entry in plan.all_entries]
    with at_least_one_job(runner.client), scratch_in(folder) as scratch:
        if runner.client is not None:
            check_workers(runner.client, plugins, panel.store, folder)
        panel.size_blocks_for(runner)
        n_assets = panel.panel.sizes["asset"]
        fits = MemoryFits() if store is None else ZarrFits(store, n_assets, panel.chunk_size)
        try:
            models = list(plan.models.values())
            checked = check_panel(panel, models, runner, fingerprint=store is not None)
            yield Driver(plan, panel, checked, fits, scratch, runner)
        finally:
            _free_process(plugins)
            runner.on_every_worker(free_caches)  # also where a strategy cannot be sent
            runner.on_every_worker(partial(_free_process, plugins))


@contextmanager
def scratch_in(folder: Location | None) -> Iterator[Scratch]:
    """A place for scratch files: in the run folder, which workers see, or else a temporary one."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="twopass-") as name:
            yield Scratch(Location.of(name))
        return
    scratch = Scratch(folder / SCRATCH)
    try:
        yield scratch
    except BaseException:
        with suppress(TwopassError):  # the next run removes what is left
            scratch.remove()
        raise
    scratch.remove()


def _free_process(plugins: Sequence[Plugin]) -> None:
    """Free this process's blocks, and whatever the strategies have cached."""
    free_caches()
    for plugin in plugins:
        try:
            with plugin.running() as strategy:
                call(strategy, "after_run", strategy.after_run)
        except STRATEGY_FAULTS as error:  # the results are whole all the same
            _log.warning("%s", error)


def _diagnosis(job: Job) -> Job:
    """The job that runs the diagnostic rounds of a finished job."""
    return replace(job, key=f"{job.key}-diagnosed", diagnoses=job.key)


def _has_diagnostics(job: Job) -> bool:
    if not job.is_per_asset:
        return False
    with job.plugin.running() as strategy:
        try:
            return bool(call(strategy, "diagnostic_rounds", strategy.diagnostic_rounds))
        except STRATEGY_FAULTS:  # the job will say how
            return True
