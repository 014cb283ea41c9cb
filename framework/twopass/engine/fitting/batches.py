"""How much memory each job needs, and which jobs run together."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from twopass.compute.memory import ANY_MACHINE_HAS, require_room, room_within
from twopass.compute.runner import Runner
from twopass.contract.data import FitSize
from twopass.engine.blocks import BlockedPanel
from twopass.engine.by_month import SLAB_BYTES, bytes_in_row
from twopass.engine.fitting.tasks import JobBatch
from twopass.engine.panel_check import ModelCoverage
from twopass.engine.planning.jobs import Job
from twopass.plugins.calls import call

MAX_WINDOWS = 8  # in a batch that reads blocks
_MAX_SUMMED = 32  # refits from shared sums, which read none
_TASKS_FOR_A_THREAD = 16  # enough to even out the threads' loads


def memory_of(job: Job, panel: BlockedPanel, coverage: ModelCoverage) -> int:
    """About how many bytes one task of a job needs. Its strategy may refuse it here."""
    months = coverage.months_observed(job.train)
    if job.is_per_asset:
        n_assets = panel.chunk_size
        starts = [assets.start for assets in panel.slices]
        n_rows = int(np.add.reduceat(months, starts, dtype=np.int64).max())
        held = 8 * len(job.train) * n_assets * len(job.variables.characteristics)
    else:
        n_assets = int(np.count_nonzero(months))
        n_rows = int(months.sum(dtype=np.int64))
        row_bytes = bytes_in_row(job.variables)
        held = min(2 * SLAB_BYTES, int(coverage.n_forecastable.sum()) * row_bytes)
        if job.grain is None:
            held += n_rows * row_bytes
    size = FitSize(model=job.variables, n_months=len(job.train), n_assets=n_assets, n_rows=n_rows)
    with job.plugin.running() as strategy:
        return held + call(strategy, "working_memory", lambda: int(strategy.working_memory(size)))


def check_memory(job: Job, n_bytes: int, limit: int) -> None:
    """Raise `TooLargeError` if a process with this limit has no room for the job."""
    advice = (
        "List fewer characteristics in the model, train on a shorter window, or give each worker "
        "more memory, as with fewer --workers or a higher --memory-limit."
    )
    require_room(n_bytes, lambda: limit, f"The fit of {job.plugin.label}", advice)


def make_batches(
    jobs: Sequence[Job], needs: Mapping[str, int], n_blocks: int, runner: Runner
) -> Iterator[JobBatch]:
    """The jobs in batches that keep every thread busy, and whose results a worker can hold."""

    def kind(job: Job) -> tuple[bool, bool, str, str]:
        strategy = "" if job.grain is None else job.plugin.digest
        return not job.is_per_asset, job.grain is None, repr(job.variables), strategy

    def window(job: Job) -> tuple[int, int]:
        return job.train.stop, job.train.start

    enough_tasks = _TASKS_FOR_A_THREAD * runner.n_threads
    for _, group in groupby(sorted(jobs, key=kind), kind):
        alike = sorted(group, key=window)
        largest = max(needs[job.key] for job in alike)
        if alike[0].is_per_asset:
            units = [list(same) for _, same in groupby(alike, window)]
            size = min(len(units) * n_blocks // enough_tasks, MAX_WINDOWS)
            if largest > ANY_MACHINE_HAS // MAX_WINDOWS:
                size = min(size, room_within(runner.memory_limit()) // (4 * largest))
        else:
            units = [[job] for job in alike]
            most = MAX_WINDOWS if alike[0].grain is None else _MAX_SUMMED
            size = min(len(units) // enough_tasks, most)
        size = max(size, 1)
        for start in range(0, len(units), size):
            chosen = tuple(job for unit in units[start : start + size] for job in unit)
            yield JobBatch(chosen, max(needs[job.key] for job in chosen))
