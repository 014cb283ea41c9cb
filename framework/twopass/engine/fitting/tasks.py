"""The tasks of a batch of fits. A strategy's fault becomes a `Failure` of its own job."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from twopass.compute.memory import reserved
from twopass.compute.threads import single_threaded
from twopass.contract.status import Status
from twopass.contract.strategies import Arrays
from twopass.engine.blocks import BlockSource, sample_of
from twopass.engine.by_month import MonthlyPanel, MonthReader
from twopass.engine.fitting import rounds
from twopass.engine.fitting.rounds import FitState, PassReport
from twopass.engine.fitting.summed import SummedSpans, fit_from_sums
from twopass.engine.forecasting.forecasts import Forecasts
from twopass.engine.planning.jobs import Job
from twopass.engine.sample import Sample
from twopass.errors import FitError
from twopass.plugins.calls import STRATEGY_FAULTS, Failure, call, call_forecast, storable
from twopass.plugins.fit_warnings import collecting_warnings
from twopass.run_folder.fit_store import Fits, Record, ZarrFits

States = list[FitState | Failure]  # one for each job of a batch


@dataclass(frozen=True)
class JobBatch:
    """Jobs of one model and one kind. The largest needs `n_bytes` of memory."""

    jobs: tuple[Job, ...]
    n_bytes: int = 0


@dataclass(frozen=True)
class BlockProgress:
    """What one pass over a block leaves for the next: its fits, and each job's changed arrays."""

    fits: Fits
    updates: Mapping[str, Arrays] = field(default_factory=dict)


def begin(batch: JobBatch, common: xr.Dataset, fits: Fits) -> States:
    """Each job's state before its first pass."""
    sample = Sample(common, batch.jobs[0].variables)
    return [_attempt(job, rounds.begin, sample, fits) for job in batch.jobs]


def pass_over_block(
    batch: JobBatch, states: States, index: int, block: BlockSource, progress: BlockProgress
) -> tuple[BlockProgress, list[PassReport | Failure]]:
    """Take each unfinished job through one pass over one block."""
    sample = sample_of(block, batch.jobs[0].variables)
    fits = progress.fits.part(index)
    reports: list[PassReport | Failure] = []
    updates = {}
    for job, state in zip(batch.jobs, states, strict=True):
        if isinstance(state, Failure) or state.is_finished:
            reports.append(PassReport())
            continue
        earlier = progress.updates.get(job.key, {})
        result = _attempt(job, rounds.pass_over_block, state, sample, fits, index, earlier)
        if isinstance(result, Failure):
            reports.append(result)
        else:
            report, updates[job.key] = result
            reports.append(report)
    return BlockProgress(fits, updates), reports


def part(result: tuple[Any, ...], index: int) -> Any:
    """One half of a pass's result. As a task, it lets the reports travel without the arrays."""
    return result[index]


def add(*parts: Sequence[PassReport | Failure]) -> list[PassReport | Failure]:
    """Each job's reports from several blocks, joined."""
    joined: list[PassReport | Failure] = []
    for of_job in zip(*parts, strict=True):
        try:
            failure = next((report for report in of_job if isinstance(report, Failure)), None)
            joined.append(failure or rounds.join_reports(of_job))
        except STRATEGY_FAULTS as error:
            joined.append(Failure.of(error, "Adding up the blocks"))
    return joined


def advance(batch: JobBatch, states: States, reports: Sequence[PassReport | Failure]) -> States:
    """Each job's state after a pass over all blocks."""
    advanced: States = []
    for job, state, report in zip(batch.jobs, states, reports, strict=True):
        if isinstance(state, Failure) or state.is_finished:
            advanced.append(state)
        elif isinstance(report, Failure):
            advanced.append(report.at(job.window))
        else:
            advanced.append(_attempt(job, rounds.advance, state, report))
    return advanced


def all_finished(states: States) -> bool:
    return all(isinstance(state, Failure) or state.is_finished for state in states)


def store_records(batch: JobBatch, states: States, fits: Fits) -> dict[str, Failure]:
    """Mark the finished jobs as such in the store, and return the failures of the others."""
    failures = {}
    for job, state in zip(batch.jobs, states, strict=True):
        if isinstance(state, Failure):
            failures[job.key] = state
        else:
            fits.write_record(job.key, state.record)
    return failures


def fit_pooled(
    batch: JobBatch, fits: Fits, panel: MonthlyPanel, *blocks: BlockSource
) -> dict[str, Failure]:
    """Fit on all assets, and store the forecasts at once, since the fit may be any object."""
    reader = MonthReader(panel, blocks)
    failures = {}
    for job in batch.jobs:
        with reserved(batch.n_bytes):
            result = _attempt(job, _fit_and_forecast, reader)
        if isinstance(result, Failure):
            failures[job.key] = result
        else:
            store_forecasts(job, fits, panel.slices, *result)
    return failures


def fit_summed(
    batch: JobBatch, fits: Fits, sums: SummedSpans, panel: MonthlyPanel, *blocks: BlockSource
) -> dict[str, Failure]:
    """Fit some refits of one strategy from its shared sums."""
    reader = MonthReader(panel, blocks)
    failures = {}
    for job in batch.jobs:
        with reserved(batch.n_bytes):
            result = _attempt(job, fit_from_sums, reader, sums)
        if isinstance(result, Failure):
            failures[job.key] = result
        else:
            fits.write_record(job.key, result)
    return failures


def store_forecasts(
    job: Job, fits: Fits, slices: Sequence[slice], record: Record, forecasts: Forecasts
) -> None:
    """Store a pooled or outside job's forecasts by block, and then its record."""
    blocks = list(range(len(slices))) if job.test else []
    for index in blocks:
        fits.write_block(job.key, index, forecasts.by_asset(slices[index]))
    fits.write_record(job.key, replace(record, blocks=blocks))


def sound_keys(fits: ZarrFits, assets_keys: Mapping[str, str | None]) -> list[str]:
    """Of these fits, each with the key of its first pass, those whose every file is whole."""
    return [key for key, assets_key in assets_keys.items() if fits.is_sound(key, assets_key)]


def _fit_and_forecast(job: Job, reader: MonthReader) -> tuple[Record, Forecasts]:
    started = time.perf_counter()
    months = reader.panel.coverage.months_observed(job.train)
    if not months.any():
        raise FitError("No asset is observed.")
    forecasts = Forecasts(job.test, len(months))
    with job.plugin.running() as strategy, collecting_warnings() as warned:
        fitted = call(
            strategy, "fit", strategy.fit, reader.window(job.train, np.flatnonzero(months))
        )
        for row, assets, month in reader.months(job.test):
            found = call_forecast(strategy, "forecast", month, fitted, n_latent=job.n_latent)
            forecasts.put(row, assets, found)
    status = np.where(months > 0, Status.KEPT, Status.TOO_SHORT).astype(np.int8)
    record = Record(storable(fitted), status, months, seconds=time.perf_counter() - started)
    return replace(record, converged=warned.converged, warnings=warned.messages), forecasts


def _attempt(job: Job, step: Callable[..., Any], *args: Any) -> Any:
    """The step's result, or the job's `Failure` if its strategy is at fault."""
    try:
        with single_threaded():
            return step(job, *args)
    except STRATEGY_FAULTS as error:
        return Failure.of(error, job.window)
