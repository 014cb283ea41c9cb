"""The tasks of a batch of fits. A strategy's fault becomes a `Failure` of its own job."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from twopass.compute.threads import single_threaded
from twopass.contract.status import Status
from twopass.contract.strategies import Arrays
from twopass.engine.blocks import BlockSource, sample_of, whole_sample
from twopass.engine.fitting import rounds
from twopass.engine.fitting.rounds import FitState, Sums
from twopass.engine.forecasting.forecasts import Forecasts
from twopass.engine.planning.jobs import Job
from twopass.engine.sample import Sample
from twopass.errors import FitError
from twopass.plugins.calls import STRATEGY_FAULTS, Failure, call, call_forecast, storable
from twopass.run_folder.fit_store import Fits, Record, ZarrFits

States = list[FitState | Failure]  # one for each job of a batch


@dataclass(frozen=True)
class Batch:
    """Jobs of one model, all per asset or all pooled."""

    jobs: tuple[Job, ...]


@dataclass(frozen=True)
class Carried:
    """What one pass over a block leaves for the next."""

    fits: Fits
    updates: Mapping[str, Arrays] = field(default_factory=dict)


def begin(batch: Batch, common: xr.Dataset, fits: Fits) -> States:
    sample = Sample(common, batch.jobs[0].variables)
    return [_attempt(job, rounds.begin, sample, fits) for job in batch.jobs]


def pass_over_block(
    batch: Batch, states: States, index: int, block: BlockSource, carried: Carried
) -> tuple[Carried, list[Sums | Failure]]:
    sample, fits = sample_of(block, batch.jobs[0].variables), carried.fits.part(index)
    all_sums: list[Sums | Failure] = []
    updates = {}
    for job, state in zip(batch.jobs, states, strict=True):
        sums: Any = Sums()
        if isinstance(state, FitState) and not state.is_finished:
            earlier = carried.updates.get(job.key, {})
            sums = _attempt(job, rounds.pass_over_block, state, sample, fits, index, earlier)
            if isinstance(sums, tuple):
                sums, updates[job.key] = sums
        all_sums.append(sums)
    return Carried(fits, updates), all_sums


def part(result: tuple[Any, ...], index: int) -> Any:
    """A task of its own, so that the sums travel and a block's arrays stay on their worker."""
    return result[index]


def add(*parts: Sequence[Sums | Failure]) -> list[Sums | Failure]:
    totals: list[Sums | Failure] = []
    for of_job in zip(*parts, strict=True):
        try:
            failure = next((sums for sums in of_job if isinstance(sums, Failure)), None)
            totals.append(failure or rounds.add_sums(of_job))
        except STRATEGY_FAULTS as error:
            totals.append(Failure.of(error, "Adding up the blocks"))
    return totals


def advance(batch: Batch, states: States, totals: Sequence[Sums | Failure]) -> States:
    advanced = []
    for job, state, sums in zip(batch.jobs, states, totals, strict=True):
        if isinstance(state, FitState) and not state.is_finished:
            state = (
                sums.at(job.window)
                if isinstance(sums, Failure)
                else _attempt(job, rounds.advance, state, sums)
            )
        advanced.append(state)
    return advanced


def all_finished(states: States) -> bool:
    return all(isinstance(state, Failure) or state.is_finished for state in states)


def store_records(batch: Batch, states: States, fits: Fits) -> dict[str, Failure]:
    failures = {}
    for job, state in zip(batch.jobs, states, strict=True):
        if isinstance(state, Failure):
            failures[job.key] = state
        else:
            fits.write_record(job.key, state.record)
    return failures


def fit_pooled(
    batch: Batch, fits: Fits, slices: Sequence[slice], *blocks: BlockSource
) -> dict[str, Failure]:
    """What a pooled fit returns may be anything, so it forecasts at once, and those are stored."""
    sample = whole_sample(blocks, batch.jobs[0].variables)
    failures = {}
    for job in batch.jobs:
        if isinstance(result := _attempt(job, _fit_and_forecast, sample), Failure):
            failures[job.key] = result
        else:
            store_forecasts(job, fits, slices, *result)
    return failures


def store_forecasts(
    job: Job, fits: Fits, slices: Sequence[slice], record: Record, forecasts: Forecasts
) -> None:
    blocks = list(range(len(slices))) if job.test else []
    for index in blocks:
        fits.write_block(job.key, index, forecasts.by_asset(slices[index]))
    fits.write_record(job.key, replace(record, blocks=blocks))


def sound_keys(fits: ZarrFits, keys: list[tuple[str, str, bool]]) -> list[str]:
    return fits.sound_keys(keys)


def _fit_and_forecast(job: Job, sample: Sample) -> tuple[Record, Forecasts]:
    started, months = time.perf_counter(), sample.months_observed(job.train).astype(np.int16)
    if not months.any():
        raise FitError("No asset is observed.")
    forecasts = Forecasts.empty(job.test, len(months))
    with job.plugin.running() as strategy:
        fitted = call(
            strategy, "fit", strategy.fit, sample.block(job.train, np.flatnonzero(months))
        )
        for row in job.test:
            if (assets := np.flatnonzero(sample.forecastable[row])).size:
                month = sample.month(row, assets)
                found = call_forecast(strategy, "forecast", month, fitted, n_latent=job.n_latent)
                forecasts.put(row, assets, *found)
    status = np.where(months > 0, Status.KEPT, Status.TOO_SHORT).astype(np.int8)
    return Record(
        storable(fitted), status, months, seconds=time.perf_counter() - started
    ), forecasts


def _attempt(job: Job, step: Callable[..., Any], *args: Any) -> Any:
    try:
        with single_threaded():
            return step(job, *args)
    except STRATEGY_FAULTS as error:
        return Failure.of(error, job.window)
