"""Running jobs as tasks, with the results kept in memory or in Zarr.

Jobs of one model run in batches, so that a task reads its block once for several windows and
strategies. Only a few batches are in flight, which keeps the graph small.
"""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from twopass.compute.memory import ANY_MACHINE_HAS
from twopass.compute.runner import Handle, Runner, WorkerDiedError
from twopass.contract.data import Variables
from twopass.engine.blocks import BlockedPanel
from twopass.engine.by_month import RegroupedPanel
from twopass.engine.fitting import tasks
from twopass.engine.fitting.batches import MAX_WINDOWS, check_memory, make_batches, memory_of
from twopass.engine.fitting.summed import SummedSpans, join_sums, plan_stacks, sum_stack
from twopass.engine.fitting.tasks import JobBatch
from twopass.engine.panel_check import CheckedPanel
from twopass.engine.planning.jobs import Job
from twopass.plugins.calls import STRATEGY_FAULTS, Failure
from twopass.run_folder.fit_store import Fits, MemoryFits

# For each thread. A batch ends in a chain of short tasks, each of which may wait for a long one.
_TASKS_IN_FLIGHT = 12
_DEADLY_WINDOWS = 2  # after as many, a strategy that kills its workers is not tried for nothing

# The number of passes is not known in advance, so each counts for this share of the work left.
_SHARE_OF_HEAVY_PASS = 0.75  # where the first pass is as costly as a penalised fit's
_SHARE_OF_LIGHT_PASS = 0.3
_SHARE_OF_SUMMED_REFIT = 0.05

Failures = dict[str, Failure]  # by a job's key
Steps = Generator[Handle, Any, Failures]  # it yields a handle, and is sent the result
IsWanted = Callable[[Job, Failures], bool]  # whether a cell still needs the job, after these


@dataclass(eq=False)
class _Running:
    """A batch in flight, with the task that it is waiting for."""

    batch: JobBatch
    steps: Steps
    handle: Handle


class Fitter:
    """Fits jobs on a runner, and finds out which of them kill their workers."""

    def __init__(
        self,
        panel: BlockedPanel,
        checked: CheckedPanel,
        fits: Fits,
        by_month: RegroupedPanel,
        runner: Runner,
    ) -> None:
        self._panel = panel
        self._checked = checked
        self._fits = fits
        self._runner = runner
        self._by_month = by_month
        # No worker sees the fits in this process's memory, nor the scratch files beside them.
        self._runner_beside_fits = Runner() if isinstance(fits, MemoryFits) else runner
        self._deaths: Counter[str] = Counter()
        # By strategy and model: the spans that are done, the jobs that await theirs, and the task.
        self._sums: dict[tuple[str, Variables], SummedSpans] = {}
        self._to_sum: dict[tuple[str, Variables], list[Job]] = {}
        self._summing: dict[tuple[str, Variables], Handle] = {}

    def finished(self, jobs: Sequence[Job]) -> set[str]:
        """The keys of the jobs whose every file is there and sound."""
        begun = self._fits.begun()
        runner = self._runner
        # A diagnosis has no blocks of its own.
        keys = [(j.key, None if j.diagnoses else j.assets_key) for j in jobs if j.key in begun]
        groups = [dict(keys[i : i + MAX_WINDOWS]) for i in range(0, len(keys), MAX_WINDOWS)]
        with runner.stage("Checking earlier fits", len(groups)):
            handles = [runner.submit(tasks.sound_keys, self._fits, g, work=1) for g in groups]
            return {key for handle in handles for key in runner.result(handle)}

    def run(self, label: str, jobs: Sequence[Job], is_wanted: IsWanted) -> Failures:
        """Fit the jobs, and return the failures. `label` names the progress bar."""
        runner = self._runner
        needs, failures = self._plan_memory(jobs)
        jobs = [job for job in jobs if job.key in needs]
        self._to_sum = {}
        self._summing = {}
        for job in jobs:
            if not job.is_per_asset:
                self._by_month.of(job.variables)
            if job.grain is not None:
                self._to_sum.setdefault((job.plugin.digest, job.variables), []).append(job)
        waiting = deque(make_batches(jobs, needs, len(self._panel), runner))
        running: list[_Running] = []
        summing = sum(self._rows(own[-1], own[-1].train) for own in self._to_sum.values())
        with runner.stage(label, summing + sum(self._work(batch) for batch in waiting)):
            while waiting or running:
                while waiting and self._has_room(running, waiting[0]):
                    if not any(self._deaths[job.plugin.digest] for job in waiting[0].jobs):
                        batch = waiting.popleft()
                        steps = self._steps(batch)
                        running.append(_Running(batch, steps, next(steps)))
                    elif running:
                        break
                    else:
                        failures |= self._run_alone(waiting.popleft(), failures, is_wanted)
                if running:
                    failures |= self._step(running, failures, is_wanted)
        return failures

    def _plan_memory(self, jobs: Sequence[Job]) -> tuple[dict[str, int], Failures]:
        """The bytes that each job needs, and the failures of those that are refused."""
        needs = {}
        failures = {}
        limit = cache(Runner.memory_limit)
        for job in jobs:
            runner = self._runner if job.is_per_asset else self._runner_beside_fits
            try:
                n_bytes = memory_of(job, self._panel, self._checked.coverage[job.variables])
                if n_bytes > ANY_MACHINE_HAS:
                    check_memory(job, n_bytes, limit(runner))
                needs[job.key] = n_bytes
            except STRATEGY_FAULTS as error:
                failures[job.key] = Failure.of(error, job.window)
        return needs, failures

    def _has_room(self, running: Sequence[_Running], coming: JobBatch) -> bool:
        """Whether another batch may start."""
        runner = self._runner
        if not running or runner.client is None:  # a task then runs as it is submitted
            return not running
        # Workers may have limits that add up to more than their machine's memory.
        n_bytes = sum(batch.n_bytes for batch in (coming, *(item.batch for item in running)))
        if coming.n_bytes > ANY_MACHINE_HAS and n_bytes > (runner.machine_memory() or n_bytes):
            return False
        n_tasks = sum(
            len(self._panel) if item.batch.jobs[0].is_per_asset else 1 for item in running
        )
        return len(running) < 3 or n_tasks < _TASKS_IN_FLIGHT * runner.n_threads

    def _step(
        self,
        running: list[_Running],
        earlier: Failures,
        is_wanted: IsWanted,
    ) -> Failures:
        """Take the first batch whose tasks are done one step further."""
        first = running[self._runner.first_done([item.handle for item in running])]
        try:
            first.handle = first.steps.send(self._runner.result(first.handle))
        except StopIteration as end:
            running.remove(first)
            return dict(end.value)
        except WorkerDiedError:
            # Left running, a deadly task's siblings would take innocent tasks with them.
            self._runner.abandon([item.handle for item in running])
            self._summing.clear()
            failures: Failures = {}
            for item in running:
                item.steps.close()
            for item in running:
                failures |= self._run_alone(item.batch, earlier | failures, is_wanted)
            running.clear()
            return failures
        return {}

    def _run_alone(self, batch: JobBatch, earlier: Failures, is_wanted: IsWanted) -> Failures:
        """Run one job at a time, so that one that kills its workers is known, and fails alone."""
        failures: Failures = {}
        for job in batch.jobs:
            is_deadly = self._deaths[job.plugin.digest] >= _DEADLY_WINDOWS
            if is_deadly and not is_wanted(job, earlier | failures):
                failures[job.key] = Failure(f"{job.window}: Not tried, as it has killed workers.")
                continue
            steps = self._steps(JobBatch((job,), batch.n_bytes))
            handle = next(steps)
            try:
                while True:
                    handle = steps.send(self._runner.result(handle))
            except StopIteration as end:
                failures |= end.value
            except WorkerDiedError as error:
                self._runner.abandon([handle])
                steps.close()
                self._summing.clear()
                self._deaths[job.plugin.digest] += 1
                failures[job.key] = Failure.of(error, job.window)
        return failures

    def _work(self, batch: JobBatch) -> float:
        """A batch's weight in a progress bar. A refit from sums counts for a share of its rows."""
        work = sum(self._rows(job, job.train) for job in batch.jobs)
        return work if batch.jobs[0].grain is None else _SHARE_OF_SUMMED_REFIT * work

    def _rows(self, job: Job, months: range) -> float:
        """The number of returns in these months, times the strategy's effort for each."""
        n_observed = self._checked.coverage[job.variables].n_observed
        return job.plugin.strategy.relative_effort() * (1 + n_observed[months].sum())

    def _steps(self, batch: JobBatch) -> Steps:
        if batch.jobs[0].is_per_asset:
            return self._per_asset(batch)
        return self._pooled(batch) if batch.jobs[0].grain is None else self._from_sums(batch)

    def _pooled(self, batch: JobBatch) -> Steps:
        runner = self._runner_beside_fits
        arguments = batch, self._fits, *self._by_month.arguments(batch.jobs[0].variables)
        return dict((yield runner.submit(tasks.fit_pooled, *arguments, work=self._work(batch))))

    def _from_sums(self, batch: JobBatch) -> Steps:
        """Sum the spans that no earlier batch has, and then fit."""
        runner = self._runner_beside_fits
        job = batch.jobs[0]
        sums = yield from self._summed(job)
        arguments = batch, self._fits, sums, *self._by_month.arguments(job.variables)
        return dict((yield runner.submit(tasks.fit_summed, *arguments, work=self._work(batch))))

    def _summed(self, job: Job) -> Generator[Handle, Any, SummedSpans]:
        """Wait for the sums of all the spans that this run's jobs of that strategy need."""
        runner = self._runner_beside_fits
        key = job.plugin.digest, job.variables
        done = self._sums.get(key, SummedSpans({}, {}))
        if self._to_sum.get(key):
            if key not in self._summing:
                panel = self._by_month.of(job.variables)
                arguments = self._by_month.arguments(job.variables)
                sent = runner.share(job)
                handles = [
                    runner.submit(
                        sum_stack, sent, stack, *arguments, work=self._rows(job, stack.months)
                    )
                    for stack in plan_stacks(self._to_sum[key], panel, done)
                ]
                self._summing[key] = runner.reduce(join_sums, [done, *handles])
            self._sums[key] = done = yield self._summing[key]
            self._to_sum[key] = []
        return done

    def _per_asset(self, batch: JobBatch) -> Steps:
        runner = self._runner
        panel = self._panel
        fits = self._fits
        sent = runner.share(batch)
        states = runner.submit(tasks.begin, sent, panel.common, fits.part(-1))
        progress = [tasks.BlockProgress(fits.part(index)) for index in range(len(panel))]

        def one_pass(work: float) -> Iterator[Handle]:
            # A worker that ran the last pass over a block is likely to have kept the block.
            for index, workers in enumerate(runner.holders(progress)):
                arguments = sent, states, index, panel.argument(index, runner), progress[index]
                done = runner.submit(tasks.pass_over_block, *arguments, work=work, near=workers)
                progress[index] = runner.submit(tasks.part, done, 0)
                yield runner.submit(tasks.part, done, 1)

        is_heavy = any(job.plugin.strategy.relative_effort() >= 1 for job in batch.jobs)
        share = _SHARE_OF_HEAVY_PASS if is_heavy else _SHARE_OF_LIGHT_PASS
        left = self._work(batch) / len(panel)
        while True:
            reports = runner.reduce(tasks.add, one_pass(share * left))
            left *= 1 - share
            states = runner.submit(tasks.advance, sent, states, reports)
            if (yield runner.submit(tasks.all_finished, states)):
                break
        if isinstance(fits, MemoryFits):
            for handle in progress:
                fits.blocks.update(runner.result(handle).fits.blocks)
            return tasks.store_records(batch, runner.result(states), fits)
        stored = runner.submit(tasks.store_records, sent, states, fits, work=left * len(panel))
        return dict((yield stored))
