"""How much memory a process may use, and what it keeps between tasks."""

import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

from twopass.errors import TooLargeError

ANY_MACHINE_HAS = 2**28  # bytes that need no look at the limit, which spares a small run an import
_LIBRARIES = 300_000_000  # about what a process holds once it has loaded its libraries
_USABLE_SHARE = 0.9  # Dask restarts a worker at 0.95

T = TypeVar("T")


def process_limit() -> int:
    """The bytes that this process may use: a worker's limit, or else the machine's memory."""
    with suppress(KeyError, ValueError):
        if limit := sys.modules["distributed"].get_worker().memory_manager.memory_limit:
            return int(limit)
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def room_within(limit: int) -> int:
    """The bytes that are left for data in a process with this limit."""
    return max(int(_USABLE_SHARE * limit) - _LIBRARIES, 0)


def require_room(n_bytes: int, limit: Callable[[], int], what: str, advice: str) -> None:
    """Raise `TooLargeError` unless a process with that limit has room for so many bytes."""
    if n_bytes > ANY_MACHINE_HAS and n_bytes > room_within(limit()):
        raise TooLargeError(
            f"{what} would need about {_gigabytes((n_bytes + _LIBRARIES) / _USABLE_SHARE)} of "
            f"memory in one process, which has {_gigabytes(limit())}. {advice}"
        )


class ProcessCache(Generic[T]):
    """What a process keeps from one task for the next, until `free_caches`.

    It holds at most `most_bytes`, and an eighth of the process's memory. The first entries stay:
    passes go round in order, and would always miss the latest ones.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._values: dict[Hashable, T] = {}
        self._n_bytes = 0
        _caches.append(self)

    def __len__(self) -> int:
        return len(self._values)

    def get(self, key: Hashable) -> T | None:
        return self._values.get(key)

    def offer(self, key: Hashable, value: T, n_bytes: int) -> None:
        """Keep the value if there is room, or if it replaces one of about its size."""
        if key not in self._values:
            total = self._n_bytes + n_bytes
            if total > self._most_bytes:
                return
            if total > ANY_MACHINE_HAS // 2 and total > process_limit() // 8:
                return
            self._n_bytes = total
        self._values[key] = value

    def clear(self) -> None:
        self._values = {}
        self._n_bytes = 0


_caches: list[ProcessCache] = []


def free_caches() -> None:
    """Empty every `ProcessCache` of this process."""
    for cache in _caches:
        cache.clear()


class _Reservations:
    """The memory that the large tasks of this process have claimed."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._n_bytes = 0

    @contextmanager
    def __call__(self, n_bytes: int) -> Iterator[None]:
        """Wait until a worker's other threads leave room for so many bytes, and claim them."""
        if n_bytes <= ANY_MACHINE_HAS:
            yield
            return
        room = room_within(process_limit())
        with self._changed:
            self._changed.wait_for(lambda: not self._n_bytes or self._n_bytes + n_bytes <= room)
            self._n_bytes += n_bytes
            if self._n_bytes > room // 4:
                free_caches()
        try:
            yield
        finally:
            with self._changed:
                self._n_bytes -= n_bytes
                self._changed.notify_all()


reserved = _Reservations()


def _gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB"
