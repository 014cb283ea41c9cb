"""One BLAS and OpenMP thread while any task runs: Dask supplies the parallelism."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _ThreadLimit:
    """A context manager that holds the process's numerical libraries to one thread.

    The limit is global, and several threads may be inside at once. So the first to enter sets it,
    and the last to leave restores the former numbers of threads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._limits: list[Any] = []
        self._pools: ThreadpoolController | None = None
        self._n_modules = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Set the limit. Entering again also limits the libraries that were loaded meanwhile."""
        with self._lock:
            self._n_inside += 1
            # Finding the libraries takes milliseconds, and only an import can add one.
            is_stale = self._n_modules != len(sys.modules)
            if self._pools is None or is_stale:
                self._pools = ThreadpoolController()
                self._n_modules = len(sys.modules)
            if self._n_inside == 1 or is_stale:
                self._limits.append(self._pools.limit(limits=1))
        try:
            yield
        finally:
            with self._lock:
                self._n_inside -= 1
                if self._n_inside == 0:
                    while self._limits:
                        self._limits.pop().restore_original_limits()


single_threaded = _ThreadLimit()
