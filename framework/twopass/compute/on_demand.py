"""The runner of a whole command, which may start workers only once the work repays them."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from twopass.compute.cluster import cluster, count_cores
from twopass.compute.runner import Handle, Runner, active_runner
from twopass.compute.worker_watch import WorkerWatch

Workers = int | Literal["auto"] | None

_START_SECONDS = 6.0  # about what starting workers costs, with their imports
_TRIAL_SECONDS = 1.0  # of work, before its pace is trusted


@contextmanager
def runner_for(
    workers: Workers, scheduler: str | None, memory_limit: str | None, *, progress: bool
) -> Iterator[Runner]:
    """Yield the runner that a command's options ask for, and stop any workers that it started.

    With neither workers nor a scheduler, that is the active client's, or else this process's.
    """
    with ExitStack() as stack:
        if workers == "auto" and scheduler is None and memory_limit is None:
            yield OnDemandRunner(stack, progress=progress)
            return
        if workers is not None or scheduler is not None:
            count = None if workers == "auto" else workers
            stack.enter_context(
                cluster(workers=count, scheduler=scheduler, memory_limit=memory_limit)
            )
        yield active_runner(progress=progress)


@dataclass
class _Pace:
    """How much of a stage's `total` work is `done`, and how many `seconds` that has taken."""

    total: float
    done: float = 0.0
    seconds: float = 0.0

    def is_worth_workers(self) -> bool:
        """Tell whether a worker for each core would save more time than their start costs."""
        if not self.done or self.seconds <= _TRIAL_SECONDS:
            return False
        seconds_left = self.seconds * (self.total - self.done) / self.done
        seconds_saved = seconds_left * (1 - 1 / count_cores())
        return seconds_saved > _START_SECONDS


class OnDemandRunner(Runner):
    """A runner that begins in this process, and measures the pace of each stage.

    It moves to a worker for each core when that would save more than their start costs, or when
    it is asked to isolate a plug-in. The workers stop when `stack` closes.
    """

    def __init__(self, stack: ExitStack, *, progress: bool = False) -> None:
        super().__init__(progress=progress)
        self._stack = stack
        self._pace = _Pace(total=0.0)

    def isolate(self) -> None:
        if self.client is None and count_cores() > 1:
            self._advance.expect_speedup(count_cores())
            self.client = self._stack.enter_context(cluster(workers=count_cores()))
            self._worker_watch = WorkerWatch(self.client)

    @contextmanager
    def stage(self, label: str, total: float) -> Iterator[None]:
        self._pace = _Pace(total)
        with super().stage(label, total):
            yield

    def submit(
        self, function: Callable[..., Any], *args: Any, work: float = 0.0, near: Sequence[str] = ()
    ) -> Handle:
        if self.client is None and self._pace.is_worth_workers():
            self.isolate()
        started = time.perf_counter()
        handle = super().submit(function, *args, work=work, near=near)
        self._pace.seconds += time.perf_counter() - started
        self._pace.done += work
        return handle
