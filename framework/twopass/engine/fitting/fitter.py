"""The one driver of fits: it runs jobs as tasks, and keeps the results in memory or in Zarr.

Jobs of one model run in batches, so that a task reads its block once for several windows and
strategies. Only a few batches are in flight, which keeps the graph small.
"""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from twopass.compute.runner import Handle, Runner, WorkerDiedError
from twopass.engine.blocks import BlockedPanel
from twopass.engine.fitting import tasks as fit_tasks
from twopass.engine.fitting.tasks import Batch
from twopass.engine.panel_check import CheckedPanel
from twopass.engine.planning.jobs import Job
from twopass.plugins.calls import Failure
from twopass.run_folder.fit_store import Fits, MemoryFits

_MAX_WINDOWS = 8  # in a batch
_TASKS_FOR_A_THREAD = 8  # enough to even out the threads' loads
_DEADLY_WINDOWS = 2  # after as many, a strategy that kills its workers is not tried for nothing

Failures = dict[str, Failure]  # by a job's key
Steps = Generator[Handle, Any, Failures]  # it yields a handle, and is sent the result


class Fitter:
    """Fits jobs. `is_wanted` tells whether any cell still needs a job, given the failures."""

    def __init__(
        self, panel: BlockedPanel, checked: CheckedPanel, fits: Fits, runner: Runner
    ) -> None:
        self._panel, self._checked, self._fits, self._runner = panel, checked, fits, runner
        self._deaths: Counter[str] = Counter()

    def finished(self, jobs: Sequence[Job]) -> set[str]:
        """The keys of the jobs whose every file is there and sound."""
        begun, runner = self._fits.begun(), self._runner
        keys = [(job.key, job.assets_key, not job.diagnoses) for job in jobs if job.key in begun]
        groups = [keys[i : i + _MAX_WINDOWS] for i in range(0, len(keys), _MAX_WINDOWS)]
        with runner.stage("Checking earlier fits", len(groups)):
            handles = [runner.submit(fit_tasks.sound_keys, self._fits, g, work=1) for g in groups]
            return {key for handle in handles for key in runner.result(handle)}

    def run(
        self, label: str, jobs: Sequence[Job], is_wanted: Callable[[Job, Failures], bool]
    ) -> Failures:
        runner = self._runner
        failures: Failures = {}
        waiting = deque(_batches(jobs, len(self._panel), runner.n_threads))
        running: list[tuple[Batch, Steps, Handle]] = []
        with runner.stage(label, sum(self._work(batch) for batch in waiting)):
            while waiting or running:
                while waiting and self._has_room(len(running)):
                    if not any(self._deaths[job.plugin.digest] for job in waiting[0].jobs):
                        steps = self._steps(batch := waiting.popleft())
                        running.append((batch, steps, next(steps)))
                    elif running:
                        break
                    else:
                        failures |= self._run_alone(waiting.popleft(), failures, is_wanted)
                if running:
                    failures |= self._step(running, failures, is_wanted)
        return failures

    def _has_room(self, n_running: int) -> bool:
        """In this process a task runs as it is submitted, so a second batch would gain nothing."""
        if self._runner.client is None:
            return not n_running
        return n_running < 3 or n_running * len(self._panel) < 4 * self._runner.n_threads

    def _step(
        self,
        running: list[tuple[Batch, Steps, Handle]],
        earlier: Failures,
        is_wanted: Callable[[Job, Failures], bool],
    ) -> Failures:
        """Take the first batch whose tasks are done one step further."""
        position = self._runner.first_done([handle for _, _, handle in running])
        batch, steps, handle = running[position]
        try:
            running[position] = batch, steps, steps.send(self._runner.result(handle))
        except StopIteration as end:
            del running[position]
            return dict(end.value)
        except WorkerDiedError:
            # Left running, a deadly task's siblings would take innocent tasks with them.
            self._runner.abandon([handle for _, _, handle in running])
            suspects = [batch for batch, _, _ in running]
            failures: Failures = {}
            for _, steps, _ in running:
                steps.close()
            running.clear()
            for batch in suspects:
                failures |= self._run_alone(batch, earlier | failures, is_wanted)
            return failures
        return {}

    def _run_alone(
        self, batch: Batch, earlier: Failures, is_wanted: Callable[[Job, Failures], bool]
    ) -> Failures:
        """One job at a time, so that a job that kills its workers is known, and fails alone."""
        failures: Failures = {}
        for job in batch.jobs:
            if self._deaths[job.plugin.digest] >= _DEADLY_WINDOWS and not is_wanted(
                job, earlier | failures
            ):
                failures[job.key] = Failure(f"{job.window}: Not tried, as it has killed workers.")
                continue
            steps = self._steps(Batch((job,)))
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

    def _work(self, batch: Batch) -> float:
        """For progress bars: the returns that the jobs train on, by their strategies' weights."""
        return sum(
            job.plugin.strategy.relative_effort()
            * (1 + self._checked.n_observed[job.variables][job.train].sum())
            for job in batch.jobs
        )

    def _steps(self, batch: Batch) -> Steps:
        return self._per_asset(batch) if batch.jobs[0].is_per_asset else self._pooled(batch)

    def _pooled(self, batch: Batch) -> Steps:
        # A worker could not write to this process's memory.
        runner = Runner() if isinstance(self._fits, MemoryFits) else self._runner
        blocks = [self._panel.argument(index, runner) for index in range(len(self._panel))]
        arguments = batch, self._fits, self._panel.slices, *blocks
        return dict((yield runner.submit(fit_tasks.fit_pooled, *arguments, work=self._work(batch))))

    def _per_asset(self, batch: Batch) -> Steps:
        runner, panel, fits = self._runner, self._panel, self._fits
        sent, work = runner.share(batch), self._work(batch) / len(panel)
        states = runner.submit(fit_tasks.begin, sent, panel.common, fits.part(-1))
        carried = [fit_tasks.Carried(fits.part(index)) for index in range(len(panel))]

        def one_pass(work: float) -> Iterator[Handle]:
            # A worker that ran the last pass over a block is likely to have kept the block.
            for index, workers in enumerate(runner.holders(carried)):
                arguments = sent, states, index, panel.argument(index, runner), carried[index]
                done = runner.submit(fit_tasks.pass_over_block, *arguments, work=work, near=workers)
                carried[index] = runner.submit(fit_tasks.part, done, 0)
                yield runner.submit(fit_tasks.part, done, 1)

        # How many passes there will be is not known, so each counts for a share of what is left.
        left, share = (
            work,
            0.75 if max(job.plugin.strategy.relative_effort() for job in batch.jobs) >= 1 else 0.3,
        )
        while True:
            sums, left = runner.reduce(fit_tasks.add, one_pass(share * left)), (1 - share) * left
            states = runner.submit(fit_tasks.advance, sent, states, sums)
            if (yield runner.submit(fit_tasks.all_finished, states)):
                break
        if isinstance(fits, MemoryFits):
            for handle in carried:
                fits.blocks.update(runner.result(handle).fits.blocks)
            return fit_tasks.store_records(batch, runner.result(states), fits)
        stored = runner.submit(fit_tasks.store_records, sent, states, fits, work=left * len(panel))
        return dict((yield stored))


def _batches(jobs: Sequence[Job], n_blocks: int, n_threads: int) -> Iterator[Batch]:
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
            yield Batch(tuple(job for group in windows[start : start + size] for job in group))
