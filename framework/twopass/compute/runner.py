"""Where tasks run: in this process, or on a Dask cluster."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any
from uuid import uuid4

from twopass.compute.memory import process_limit
from twopass.compute.threads import single_threaded
from twopass.compute.worker_watch import WorkerWatch
from twopass.errors import ClusterError
from twopass.plugins.libraries import package_revision
from twopass.progress import Advance, progress_bar

Handle = Any  # a task's result, or a future of it

_FAN_IN = 16  # results that one task of `reduce` combines
# Dask blames every task that a lost worker held, and a lost node takes many workers at once. So
# only a task that is blamed on this many separate occasions counts as the cause.
_OCCASIONS = 3
_SETTLE_SECONDS = 1.0
_POLL_SECONDS = 0.5
_FETCH_SECONDS = 30


class WorkerDiedError(ClusterError):
    """A task took down every worker that tried it."""


@dataclass(frozen=True)
class _RunningTask:
    """A task on a worker, and the work that the progress bar gains when it is done."""

    future: Handle
    work: float


class Runner:
    """A runner sends tasks to its client's workers or, without a client, runs them at once.

    Submitting a task gives a handle: a Dask future or, in this process, the result itself. A
    handle may be an argument of a later task, and `result` gives its value.
    """

    def __init__(self, client: Any = None, *, progress: bool = False) -> None:
        self.client = client
        self._shows_progress = progress
        self._advance = Advance()
        self._running: list[_RunningTask] = []
        self._worker_watch = None if client is None else WorkerWatch(client)

    @property
    def n_threads(self) -> int:
        """The number of tasks that can run at once."""
        if self.client is None:
            return 1
        with self._connected(OSError):
            return max(1, sum(self.client.nthreads().values()))

    def memory_limit(self) -> int:
        """Return the bytes that the process of any task may use: those of the smallest worker."""
        limits = [worker["memory_limit"] for worker in self._workers() if worker["memory_limit"]]
        return min(limits) if limits else process_limit()

    def machine_memory(self) -> int | None:
        """Return the memory that the workers share, if all are on this machine's loopback."""
        if all(worker["host"] == "127.0.0.1" for worker in self._workers()):
            return process_limit()
        return None

    def _workers(self) -> list[dict[str, Any]]:
        if self.client is None:
            return []
        with self._connected(OSError):
            return list(self.client.scheduler_info(n_workers=-1)["workers"].values())

    def isolate(self) -> None:
        """Say that the coming tasks run code that might take its process down.

        This runner stays where it is. An `OnDemandRunner` then moves to workers.
        """

    @contextmanager
    def stage(self, label: str, total: float) -> Iterator[None]:
        """Show the progress of the tasks inside; their `work` adds up to `total`."""
        try:
            with (
                progress_bar(label, total, show=self._shows_progress) as self._advance,
                single_threaded(),
            ):
                yield
        finally:
            self._advance = Advance()
            self._running = []

    def submit(
        self, function: Callable[..., Any], *args: Any, work: float = 0.0, near: Sequence[str] = ()
    ) -> Handle:
        """Run `function(*args)` as a task, and return its handle.

        `work` is the task's part of the stage's total, and `near` names the workers to prefer.
        """
        if self.client is None:
            result = function(*args)
            self._advance(work)
            return result
        key = f"{function.__name__.strip('_')}-{uuid4().hex}"
        place = {"workers": list(near), "allow_other_workers": True} if near else {}
        # A task without work is short, and others wait for it: it goes ahead of the long ones.
        priority = 0 if work else 1
        with self._connected():
            future = self.client.submit(
                _on_worker, package_revision(), function, *args, key=key, priority=priority, **place
            )
        if work:
            self._running.append(_RunningTask(future, work))
        return future

    def share(self, value: Any) -> Handle:
        """Return a handle to a value that many tasks need, so that it is sent only once."""
        return self.submit(_same, value)

    def reduce(self, combine: Callable[..., Any], handles: Iterable[Handle]) -> Handle:
        """Combine results in a fixed tree, so that rounding does not depend on timing.

        An iterator's results are combined as they come, and so are never all in memory.
        """
        remaining = iter(handles)
        combined = []
        while group := list(islice(remaining, _FAN_IN)):
            combined.append(self.submit(combine, *group) if len(group) > 1 else group[0])
        return self.reduce(combine, combined) if len(combined) > 1 else combined[0]

    def holders(self, handles: Sequence[Handle]) -> list[Sequence[str]]:
        """Return for each handle the workers that hold its result."""
        futures = [handle for handle in handles if self._is_future(handle)]
        if not futures:
            return [()] * len(handles)
        with self._connected(OSError):
            known = self.client.who_has(futures)
        return [known.get(handle.key, ()) if self._is_future(handle) else () for handle in handles]

    def first_done(self, handles: Sequence[Handle]) -> int:
        """Wait until one of the handles is done, and return its position."""
        while True:
            self._report_finished()
            for position, handle in enumerate(handles):
                if not self._is_future(handle) or handle.done():
                    return position
            assert self._worker_watch is not None
            with self._connected(), suppress(TimeoutError):
                _distributed().wait(handles, timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
                self._worker_watch.reset()
            self._worker_watch.check()

    def result(self, handle: Handle) -> Any:
        """Wait for a task, and return its result or raise its error.

        A task whose worker dies is tried again, until it counts as the cause.
        """
        if not self._is_future(handle):
            return handle
        blamed: Counter[str] = Counter()
        while True:
            self.first_done([handle])
            try:
                timeout = None if handle.status == "error" else _FETCH_SECONDS
                with self._connected():
                    return handle.result(timeout=timeout)
            except TimeoutError:  # its worker has just been lost, or the task itself timed out
                if handle.status == "error":
                    raise
            except _distributed().KilledWorker as error:
                blamed[str(error.task)] += 1
                if blamed[str(error.task)] == _OCCASIONS:
                    raise WorkerDiedError(
                        "Every worker that tried one of the tasks died: out of memory, or crashed."
                    ) from error
                handle = self._retried(handle)

    def abandon(self, handles: Sequence[Handle]) -> None:
        """Drop these tasks and the stage's other unfinished ones."""
        # Released, not cancelled: cancelling a task that has dependents can crash the scheduler.
        unfinished = [task.future for task in self._running]
        self._running = []
        for handle in [*handles, *unfinished]:
            if self._is_future(handle):
                handle.release()

    def on_every_worker(self, function: Callable[[], None]) -> None:
        """Run a clean-up wherever tasks ran, as far as the cluster still answers."""
        if self.client is not None and self.client.status == "running":
            with suppress(Exception):
                self.client.run(function, on_error="ignore", callback_timeout=5)

    def _retried(self, handle: Handle) -> Handle:
        """Retry a task, and return a new handle: the old one may still show the former error."""
        time.sleep(_SETTLE_SECONDS)
        # Dask raises KeyError afterwards, if it retried a task whose future we no longer hold.
        with self._connected(OSError), suppress(KeyError):
            self.client.retry([handle])
        return self.share(handle)

    def _is_future(self, handle: Handle) -> bool:
        return self.client is not None and isinstance(handle, _distributed().Future)

    def _report_finished(self) -> None:
        """Advance the progress bar by the tasks that have finished since the last call."""
        still_running = []
        for task in self._running:
            if task.future.done():
                self._advance(task.work)
            else:
                still_running.append(task)
        self._running = still_running

    @contextmanager
    def _connected(self, *other_errors: type[Exception]) -> Iterator[None]:
        """Turn the loss of the scheduler inside the block into a `ClusterError`.

        `other_errors` mean that loss too. Give them only where no task could have raised them.
        """
        connection_errors = (CancelledError, _distributed().comm.CommClosedError, *other_errors)
        try:
            yield
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, connection_errors):
                raise
            raise ClusterError(
                "The connection to the scheduler was lost. Run the same command to resume."
            ) from error


def active_runner(*, progress: bool = False) -> Runner:
    """Return a runner on the active Dask client, or else in this process. It starts nothing."""
    return Runner(_active_client(), progress=progress)


class _ThreadState(threading.local):
    ignores_clients = False


_this_thread = _ThreadState()


@contextmanager
def in_this_process() -> Iterator[None]:
    """Inside the block, make `active_runner` ignore any active client."""
    before = _this_thread.ignores_clients
    _this_thread.ignores_clients = True
    try:
        yield
    finally:
        _this_thread.ignores_clients = before


def _active_client() -> Any:
    """Return Dask's default client, or None if there is none that this thread should use."""
    if "distributed" not in sys.modules or _this_thread.ignores_clients:
        return None
    # Each of Dask's two functions raises ValueError where it has nothing to return.
    with suppress(ValueError):
        _distributed().get_worker()
        return None  # a task submits no further tasks, whatever the worker's process holds
    with suppress(ValueError):
        return _distributed().default_client()
    return None


def _distributed() -> Any:
    """Return the package `distributed`, whose slow import a run in this process does without."""
    import distributed

    return distributed


def _same(value: Any) -> Any:
    return value


def _on_worker(revision: str, function: Callable[..., Any], *args: Any) -> Any:
    """Run a task on a worker, if the worker's twopass has the same code as the client's."""
    # Workers that join late were not there when the cluster was checked.
    if revision != package_revision():
        raise ClusterError("A worker runs another version of twopass than this process.")
    with single_threaded():
        return function(*args)
