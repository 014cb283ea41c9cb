"""Running jobs as tasks, with the results kept in memory or in Zarr.

Jobs of one model run in batches, so that a task reads its block once for several windows and
strategies. Only a few batches are in flight, which keeps the graph small.
"""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from twopass.compute.runner import Handle, Runner, WorkerDiedError
from twopass.engine.blocks import BlockedPanel
from twopass.engine.fitting import tasks
from twopass.engine.fitting.tasks import JobBatch
from twopass.engine.panel_check import CheckedPanel
from twopass.engine.planning.jobs import Job
from twopass.plugins.calls import Failure
from twopass.run_folder.fit_store import Fits, MemoryFits

_MAX_WINDOWS = 8  # in a batch
_TASKS_FOR_A_THREAD = 8  # enough to even out the threads' loads
_DEADLY_WINDOWS = 2  # after as many, a strategy that kills its workers is not tried for nothing

# The number of passes is not known in advance, so each counts for this share of the work left.
_SHARE_OF_HEAVY_PASS = 0.75  # where the first pass is as costly as a penalised fit's
_SHARE_OF_LIGHT_PASS = 0.3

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
        self, panel: BlockedPanel, checked: CheckedPanel, fits: Fits, runner: Runner
    ) -> None:
        self._panel = panel
        self._checked = checked
        self._fits = fits
        self._runner = runner
        self._deaths: Counter[str] = Counter()

    def finished(self, jobs: Sequence[Job]) -> set[str]:
        """The keys of the jobs whose every file is there and sound."""
        begun = self._fits.begun()
        runner = self._runner
        # A diagnosis has no blocks of its own.
        keys = [(j.key, None if j.diagnoses else j.assets_key) for j in jobs if j.key in begun]
        groups = [dict(keys[i : i + _MAX_WINDOWS]) for i in range(0, len(keys), _MAX_WINDOWS)]
        with runner.stage("Checking earlier fits", len(groups)):
            handles = [runner.submit(tasks.sound_keys, self._fits, g, work=1) for g in groups]
            return {key for handle in handles for key in runner.result(handle)}

    def run(self, label: str, jobs: Sequence[Job], is_wanted: IsWanted) -> Failures:
        """Fit the jobs, and return the failures. `label` names the progress bar."""
        runner = self._runner
        failures: Failures = {}
        waiting = deque(_batches(jobs, len(self._panel), runner.n_threads))
        running: list[_Running] = []
        with runner.stage(label, sum(self._work(batch) for batch in waiting)):
            while waiting or running:
                while waiting and self._has_room(len(running)):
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

    def _has_room(self, n_running: int) -> bool:
        """Whether another batch may start."""
        if self._runner.client is None:  # a task then runs as it is submitted
            return not n_running
        return n_running < 3 or n_running * len(self._panel) < 4 * self._runner.n_threads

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
            steps = self._steps(JobBatch((job,)))
            handle = next(steps)
            try:
                while True:
                    handle = steps.send(self._runner.result(handle))
            except StopIteration as end:
                failures |= end.value
            except WorkerDiedError as error:
                self._runner.abandon([handle])
                steps.close()
                self._deaths[job.plugin.digest] += 1
                failures[job.key] = Failure.of(error, job.window)
        return failures

    def _work(self, batch: JobBatch) -> float:
        """A batch's weight in a progress bar: its returns, times each strategy's effort."""
        return sum(
            job.plugin.strategy.relative_effort()
            * (1 + self._checked.n_observed[job.variables][job.train].sum())
            for job in batch.jobs
        )

    def _steps(self, batch: JobBatch) -> Steps:
        return self._per_asset(batch) if batch.jobs[0].is_per_asset else self._pooled(batch)

    def _pooled(self, batch: JobBatch) -> Steps:
        # A worker could not write to this process's memory.
        runner = Runner() if isinstance(self._fits, MemoryFits) else self._runner
        blocks = [self._panel.argument(index, runner) for index in range(len(self._panel))]
        arguments = batch, self._fits, self._panel.slices, *blocks
        return dict((yield runner.submit(tasks.fit_pooled, *arguments, work=self._work(batch))))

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


def _batches(jobs: Sequence[Job], n_blocks: int, n_threads: int) -> Iterator[JobBatch]:
    """The jobs in batches that are small enough to keep every thread busy."""

    def kind(job: Job) -> tuple[bool, str]:
        return not job.is_per_asset, repr(job.variables)

    def window(job: Job) -> tuple[int, int]:
        return job.train.stop, job.train.start

    for (is_pooled, _), alike in groupby(sorted(jobs, key=kind), kind):
        windows = [list(group) for _, group in groupby(sorted(alike, key=window), window)]
        if is_pooled:  # each is a long task of its own
            windows = [[job] for group in windows for job in group]
        n_tasks = len(windows) * (1 if is_pooled else n_blocks)
        size = int(np.clip(n_tasks // (_TASKS_FOR_A_THREAD * n_threads), 1, _MAX_WINDOWS))
        for start in range(0, len(windows), size):
            yield JobBatch(tuple(job for group in windows[start : start + size] for job in group))
