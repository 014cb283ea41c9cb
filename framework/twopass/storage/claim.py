"""The claim in a folder's lock file, and the check of it that comes before every change.

`lock.py` takes, renews and releases a claim. A `Location` only checks it.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from twopass.storage import access
from twopass.storage.backend import TaggedFile
from twopass.storage.faults import AccessError
from twopass.storage.urls import joined

LOCK_NAME = ".lock"


class LockLostError(AccessError):
    """Another process has taken over the folder."""


@dataclass(frozen=True)
class Claim:
    """One holding of a folder's lock. It stands as long as the lock file bears its `id`."""

    folder: str
    id: str

    @property
    def url(self) -> str:
        """The path or URL of the lock file."""
        return joined(self.folder, LOCK_NAME)

    def check(self) -> TaggedFile:
        """Return the lock file, or raise `LockLostError` if it no longer bears this claim."""
        lock_file = access.read_tagged(self.url)
        if lock_file is None or holder_in(lock_file).get("id") != self.id:
            raise LockLostError(
                f"The lock on {self.folder} was lost: another process took it over while "
                "this one was suspended or cut off, or the lock file was deleted. This one has "
                "stopped writing. Run it again once the folder is free."
            )
        return lock_file


def holder_in(lock_file: TaggedFile) -> dict[str, Any]:
    """Return what a lock file says of its holder, which is nothing if it is empty or garbled."""
    try:
        holder = json.loads(lock_file.content)
    except ValueError:
        return {}
    return holder if isinstance(holder, dict) else {}


@dataclass(frozen=True)
class _HeldLock:
    """A lock that this process holds, with the function that keeps it from lapsing."""

    claim: Claim
    renew_if_due: Callable[[], None]


_held_by_folder: dict[str, _HeldLock] = {}


@contextmanager
def holding(claim: Claim, renew_if_due: Callable[[], None]) -> Iterator[None]:
    """Inside the block, make every change that this process makes in the folder check the claim."""
    held = _HeldLock(claim, renew_if_due)
    _held_by_folder[claim.folder] = held
    try:
        yield
    finally:
        if _held_by_folder.get(claim.folder) is held:
            del _held_by_folder[claim.folder]


def claim_around(url: str) -> Claim | None:
    """Return this process's claim on the innermost locked folder around `url`, if there is one."""
    held = _held_by_folder.copy()  # another thread may take or release a lock meanwhile
    for folder in sorted(held, reverse=True):
        if url == folder or url.startswith((f"{folder}/", folder + os.sep)):
            return held[folder].claim
    return None


def check_before_change(claim: Claim) -> None:
    """Raise `LockLostError` unless the claim still stands.

    The process that holds the lock first renews a claim that could lapse during the change. A
    worker, which has only a copy of the claim, cannot renew it.
    """
    held = _held_by_folder.get(claim.folder)
    if held is not None and held.claim == claim:
        held.renew_if_due()
    claim.check()
