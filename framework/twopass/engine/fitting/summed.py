"""Fits from shared sums: each span is summed once, and each refit is handed its own spans."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from twopass.compute.memory import ProcessCache
from twopass.compute.threads import single_threaded
from twopass.contract.status import Status
from twopass.contract.strategies import Arrays, PerAssetStrategy
from twopass.contract.sums import Spans, spans_of
from twopass.engine.blocks import BlockSource
from twopass.engine.by_month import MonthlyPanel, MonthReader
from twopass.engine.fitting import rounds
from twopass.engine.planning.jobs import Job
from twopass.errors import FitError, StrategyError
from twopass.panel.schema import months_of
from twopass.plugins.calls import STRATEGY_FAULTS, Failure, call, call_for_arrays, reading_on_demand
from twopass.plugins.fit_warnings import collecting_warnings
from twopass.run_folder.fit_store import Record
from twopass.run_folder.scratch import Scratch

_stacks: ProcessCache[Arrays] = ProcessCache(most_bytes=2**27)


@dataclass(frozen=True)
class Stack:
    """Some spans of one strategy, whose sums one task computes and one scratch file holds."""

    name: str
    spans: tuple[range, ...]

    @property
    def months(self) -> range:
        return range(self.spans[0].start, self.spans[-1].stop)


@dataclass(frozen=True)
class SummedSpans:
    """Where the sums of one strategy's spans are, and which spans failed.

    Attributes:
        places: Each span's file, and its position in that file.
    """

    places: dict[range, tuple[str, int]]
    failures: dict[range, Failure]


def join_sums(*parts: SummedSpans) -> SummedSpans:
    """The spans of several tasks together."""
    places = {span: place for part in parts for span, place in part.places.items()}
    return SummedSpans(
        places, {s: failure for part in parts for s, failure in part.failures.items()}
    )


def spans_with_assets(job: Job, panel: MonthlyPanel, time: np.ndarray) -> list[range]:
    """The spans of a job's window in which some asset is observed."""
    assert job.grain is not None
    counts = np.concatenate([[0], np.cumsum(panel.coverage.n_observed)]).tolist()
    spans = spans_of(time, job.train, job.grain)
    return [span for span in spans if counts[span.stop] > counts[span.start]]


def plan_stacks(jobs: Sequence[Job], panel: MonthlyPanel, done: SummedSpans) -> Iterator[Stack]:
    """The tasks that sum the spans which one strategy's jobs need, and which are not yet done."""
    time = months_of(panel.common)
    needed = {span for job in jobs for span in spans_with_assets(job, panel, time)}
    needed -= {*done.places, *done.failures}
    slab_of = {row: number for number, slab in enumerate(panel.slabs) for row in slab}

    def task_of(span: range) -> object:
        return slab_of[span.start] if jobs[0].grain == "month" else span

    for _, group in groupby(sorted(needed, key=lambda span: (span.start, span.stop)), task_of):
        spans = tuple(group)
        strategy = f"{panel.name}-{jobs[0].plugin.digest[:24]}"
        yield Stack(f"sums-{strategy}-{spans[0].start}-{spans[-1].stop}-{len(spans)}", spans)


def sum_stack(job: Job, stack: Stack, panel: MonthlyPanel, *blocks: BlockSource) -> SummedSpans:
    """Sum some spans, and write them to one scratch file. `job` stands for its strategy."""
    reader = MonthReader(panel, blocks)
    summed = SummedSpans({}, {})
    results: list[Arrays] = []
    for span in stack.spans:
        block = reader.span(span)
        try:
            # A new copy for each span, so that none can leave anything for an earlier one.
            with single_threaded(), job.plugin.running() as strategy:
                declared = call(strategy, "shared_sums", strategy.shared_sums)
                sums = call_for_arrays(strategy, "shared_sums().sums", declared.sums, block)
            check_same_shapes(sums, results[0] if results else sums)
        except STRATEGY_FAULTS as error:
            summed.failures[span] = Failure.of(error, f"Summing from {block.time[0]}")
        else:
            summed.places[span] = stack.name, len(results)
            results.append(sums)
    if results:
        stacked = {name: np.stack([sums[name] for sums in results]) for name in results[0]}
        panel.scratch.write(stack.name, stacked)
    return summed


def check_same_shapes(first: Arrays, second: Arrays) -> None:
    """Raise unless the sums of two spans have the same names and shapes, and are not empty."""
    shapes = [{name: values.shape for name, values in sums.items()} for sums in (first, second)]
    if not first or shapes[0] != shapes[1]:
        raise StrategyError(
            "Shared sums must be one or more arrays, with the same names and shapes for every "
            f"span, but they were {shapes[0]} and {shapes[1]}."
        )


def fit_from_sums(job: Job, reader: MonthReader, summed: SummedSpans) -> Record | Failure:
    """One refit, from the sums of its own spans."""
    started = time.perf_counter()
    panel = reader.panel
    spans = spans_with_assets(job, panel, reader.series.time)
    if not spans:
        raise FitError("No asset is observed.")
    for span in spans:
        if span in summed.failures:
            return summed.failures[span].at(job.window)
    in_files = groupby((summed.places[span] for span in spans), key=lambda place: place[0])
    first_sums: dict[str, np.ndarray] = {}
    stacks = [
        partial(_read_stack, panel.scratch, name, [row for _, row in places], first_sums)
        for name, places in in_files
    ]
    first_months = reader.series.time[[span.start for span in spans]]
    given = Spans(first_months, stacks, lambda: map(reading_on_demand()(reader.span), spans))
    window = reader.series.window(job.train)
    months = panel.coverage.months_observed(job.train)
    with job.plugin.running() as strategy, collecting_warnings() as warned:
        is_per_asset = isinstance(strategy, PerAssetStrategy)
        shared = {}
        if is_per_asset:
            shared = call_for_arrays(strategy, "prepare", strategy.prepare, window)
        declared = call(strategy, "shared_sums", strategy.shared_sums)
        shared |= call_for_arrays(strategy, "shared_sums().finish", declared.finish, window, given)
        is_kept = (months > 0) | is_per_asset
        status = np.where(is_kept, Status.KEPT, Status.TOO_SHORT).astype(np.int8)
        record = Record(shared, status, months)
        if is_per_asset:
            record = rounds.after_first_round(job, strategy, record)
    return replace(
        record,
        seconds=time.perf_counter() - started,
        converged=record.converged and warned.converged,
        warnings=warned.messages,
    )


@reading_on_demand()
def _read_stack(
    scratch: Scratch, name: str, rows: list[int], first_sums: dict[str, np.ndarray]
) -> Mapping[str, np.ndarray]:
    """Read-only copies of some spans' sums, checked against the first that this fit read."""
    if (stack := _stacks.get(name)) is None:
        stack = scratch.read(name)
        _stacks.offer(name, stack, sum(values.nbytes for values in stack.values()))
    # Only the shapes are kept, in arrays that take no memory.
    shapes = {key: np.broadcast_to(0, values.shape[1:]) for key, values in stack.items()}
    if not first_sums:
        first_sums.update(shapes)
    check_same_shapes(first_sums, shapes)
    chosen = {key: values.take(rows, axis=0) for key, values in stack.items()}
    for values in chosen.values():
        values.flags.writeable = False
    return chosen
