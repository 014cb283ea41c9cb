"""Where tasks run: in this process, or on a Dask cluster."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any
from uuid import uuid4

from twopass.compute.threads import single_threaded
from twopass.compute.worker_watch import WorkerWatch
from twopass.errors import ClusterError
from twopass.plugins.libraries import framework_revision
from twopass.progress import Advance, progress_bar

Handle = Any  # a task's result, or a future of it

_FAN_IN = 16
# Dask blames every task that a lost worker held, and a lost node takes many workers at once. So
# only a task that is blamed on this many separate occasions counts as the cause.
_OCCASIONS = 3
_SETTLE_SECONDS = 1.0


class WorkerDiedError(ClusterError):
    """A task took down every worker that tried it."""


class Runner:
    """Runs tasks on its client's workers or, without a client, at once in this process.

    A handle may be an argument of a later task.
    """

    def __init__(self, client: Any = None, *, progress: bool = False) -> None:
        self.client = client
        self._show = progress
        self._advance = Advance()
        self._watched: list[tuple[Handle, float]] = []
        self._workers = None if client is None else WorkerWatch(client)

    @property
    def n_threads(self) -> int:
        if self.client is None:
            return 1
        with self._connected(OSError):
            return max(1, sum(self.client.nthreads().values()))

    def isolate(self) -> None:
        """Say that the coming tasks run code that might take its process down."""

    @contextmanager
    def stage(self, label: str, total: float) -> Iterator[None]:
        """Show the progress of the tasks inside; their `work` adds up to `total`."""
        try:
            with progress_bar(label, total, show=self._show) as self._advance, single_threaded():
                yield
        finally:
            self._advance, self._watched = Advance(), []

    def submit(
        self, function: Callable[..., Any], *args: Any, work: float = 0.0, near: Sequence[str] = ()
    ) -> Handle:
        """`near` are the workers to prefer."""
        if self.client is None:
            result = function(*args)
            self._advance(work)
            return result
        key = f"{function.__name__.strip('_')}-{uuid4().hex}"
        place = {"workers": list(near), "allow_other_workers": True} if near else {}
        with self._connected():
            task = _on_worker, framework_revision(), function, *args
            future = self.client.submit(*task, key=key, **place)
        if work:
            self._watched.append((future, work))
        return future

    def share(self, value: Any) -> Handle:
        """A handle to a value that many tasks need, so that it is sent only once."""
        return self.submit(_same, value)

    def reduce(self, combine: Callable[..., Any], handles: Iterable[Handle]) -> Handle:
        """Combine results in a fixed tree, so that rounding does not depend on timing.

        Those of an iterator are combined as they come, and so are never all in memory.
        """
        coming, combined = iter(handles), []
        while group := list(islice(coming, _FAN_IN)):
            combined.append(self.submit(combine, *group) if group[1:] else group[0])
        return self.reduce(combine, combined) if combined[1:] else combined[0]

    def holders(self, handles: Sequence[Handle]) -> list[Sequence[str]]:
        """For each handle, the workers that hold its result."""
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
            assert self._workers is not None
            with self._connected(), suppress(TimeoutError):
                sys.modules["distributed"].wait(handles, 0.5, "FIRST_COMPLETED")
                self._workers.reset()
            self._workers.check()

    def result(self, handle: Handle) -> Any:
        if not self._is_future(handle):
            return handle
        blamed: Counter[str] = Counter()
        while True:
            self.first_done([handle])
            try:
                with self._connected():
                    return handle.result(timeout=None if handle.status == "error" else 30)
            except TimeoutError:  # its worker has just been lost, or the task itself timed out
                if handle.status == "error":
                    raise
            except sys.modules["distributed"].KilledWorker as error:
                blamed[str(error.task)] += 1
                if blamed[str(error.task)] == _OCCASIONS:
                    raise WorkerDiedError(
                        "Every worker that tried one of the tasks died: out of memory, or crashed."
                    ) from error
                handle = self._retried(handle)

    def abandon(self, handles: Sequence[Handle]) -> None:
        """Drop these tasks and the stage's other unfinished ones."""
        # Released, not cancelled: cancelling a task that has dependents can crash the scheduler.
        watched, self._watched = self._watched, []
        for handle in [*handles, *(future for future, _ in watched)]:
            if self._is_future(handle):
                handle.release()

    def on_every_worker(self, function: Callable[[], None]) -> None:
        """Run a clean-up wherever tasks ran, as far as the cluster still answers."""
        if self.client is not None and self.client.status == "running":
            with suppress(Exception):
                self.client.run(function, on_error="ignore", callback_timeout=5)

    def _retried(self, handle: Handle) -> Handle:
        """A new handle, since the old one may still show the error that the scheduler forgot."""
        time.sleep(_SETTLE_SECONDS)
        # Dask raises KeyError afterwards, if it retried a task whose future we no longer hold.
        with self._connected(OSError), suppress(KeyError):
            self.client.retry([handle])
        return self.share(handle)

    def _is_future(self, handle: Handle) -> bool:
        return self.client is not None and isinstance(handle, sys.modules["distributed"].Future)

    def _report_finished(self) -> None:
        watched, self._watched = self._watched, []
        for future, work in watched:
            if future.done():
                self._advance(work)
            else:
                self._watched.append((future, work))

    @contextmanager
    def _connected(self, *signs: type[Exception]) -> Iterator[None]:
        """`signs` are further errors that mean a lost scheduler, where no task can raise them."""
        closed = sys.modules["distributed"].comm.CommClosedError
        try:
            yield
        except Exception as error:
            if self.client.status == "running" and not isinstance(
                error, (CancelledError, closed, *signs)
            ):
                raise
            raise ClusterError(
                "The connection to the scheduler was lost. Run the same command to resume."
            ) from error


def active_runner(*, progress: bool = False) -> Runner:
    """The active Dask client's runner, or this process's. It never starts anything."""
    if "distributed" in sys.modules and not _here.active:
        import distributed

        # Inside a task there is no active client, whatever the worker's process holds.
        with suppress(ValueError):
            distributed.get_worker()
            return Runner(progress=progress)
        with suppress(ValueError):
            return Runner(distributed.default_client(), progress=progress)
    return Runner(progress=progress)


class _Here(threading.local):
    active = False


_here = _Here()


@contextmanager
def in_this_process() -> Iterator[None]:
    """Ignore any active client."""
    before, _here.active = _here.active, True
    try:
        yield
    finally:
        _here.active = before


def _same(value: Any) -> Any:
    return value


def _on_worker(revision: str, function: Callable[..., Any], *args: Any) -> Any:
    # Workers that join late were not there when the cluster was checked.
    if revision != framework_revision():
        raise ClusterError("A worker runs another version of twopass than this process.")
    with single_threaded():
        return function(*args)
