"""Failing the storage calls of an operation, one after another."""

import errno
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field

import pytest
import zarr

import twopass
from twopass.storage import access, s3_backend
from twopass.storage.disk_backend import DiskBackend
from twopass.storage.fsspec_backend import FsspecBackend

READS = ("kind", "names", "files", "read", "read_tagged")
CHANGES = ("write", "transfer", "delete", "prune", "flush")
S3_CHANGES = ("put_object", "copy_object", "delete_objects")


@dataclass
class Fault:
    """The call with the number `at` fails.

    If it is `fatal`, the call takes effect but its reply is lost, and so is every later call, as
    when the process is killed. Otherwise the call is refused, and later ones succeed.
    """

    at: int | None = None
    fatal: bool = False
    calls: list[bool] = field(default_factory=list)  # whether each is a change
    written: dict[str, int] = field(default_factory=dict)  # the first call to write each file
    changes: list[int] = field(default_factory=lambda: [0, 0])  # made before and after the fault
    counting: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def before(self, is_change):
        """Raises if the call is refused, and returns whether its reply is lost."""
        with self.counting:
            number = len(self.calls)
            self.calls.append(is_change)
            is_later = self.at is not None and number > self.at
            if is_later if self.fatal else number == self.at:
                raise OSError(errno.EIO, "Injected fault")
            self.changes[is_later] += is_change
        return number == self.at


@contextmanager
def failing(fault):
    def checked(method, is_change):
        def call(*arguments):
            if method.__name__ == "write":
                fault.written.setdefault(arguments[1], len(fault.calls))
            is_lost = fault.before(is_change)
            result = method(*arguments)
            if is_lost:
                raise OSError(errno.EIO, "Injected fault")
            return result

        return call

    def request(operation, *arguments, **options):
        if operation == "put_object":
            fault.written.setdefault(options["Key"], len(fault.calls))
        return checked(lambda: send(operation, *arguments, **options), operation in S3_CHANGES)()

    send = s3_backend._request
    with pytest.MonkeyPatch.context() as patch, zarr.config.set({"async.concurrency": 1}):
        patch.setattr(access, "REQUESTS_AT_ONCE", 1)  # so that the calls keep their order
        patch.setattr(s3_backend, "_request", request)
        for backend in (DiskBackend, FsspecBackend):
            for name, method in list(vars(backend).items()):
                if name in READS or name in CHANGES:
                    patch.setattr(backend, name, checked(method, name in CHANGES))
        yield


def sweep(root, start, operation, check, rerun, until=None):
    """Fail each call of `operation(place)` in turn, and return how many faults were tried.

    Args:
        root: An empty folder to work in.
        start: The files that the place holds beforehand.
        operation: Must succeed, or raise the injected fault as a `StorageError`.
        check: Takes the place after a fault, and whether the operation returned normally.
        rerun: Repeats the operation on the place and checks its result. Faults that leave the
            same changes behind share one check and one rerun.
        until: The calls after the first write of a file whose name holds this are left out.
    """
    places = (root / f"trial-{number}" for number in range(1_000_000))

    def fresh():
        (place := next(places)).write_files(start)
        return place

    place = fresh()
    with failing(undisturbed := Fault()):
        operation(place)
    check(place, True)
    calls = undisturbed.calls
    if until is not None:
        calls = calls[: 1 + min(at for name, at in undisturbed.written.items() if until in name)]
    faults = [Fault(at) for at in range(len(calls))]
    faults += [Fault(at, fatal=True) for at, is_change in enumerate(calls) if is_change]
    seen, is_untouched = set(), False
    for fault in faults:
        if not is_untouched:
            place.remove()
            place = fresh()
        succeeded = True
        try:
            with failing(fault):
                operation(place)
        except twopass.StorageError as error:
            assert "Injected fault" in str(error), (fault.at, error)
            succeeded = False
        assert len(fault.calls) > fault.at, "the fault was never reached"
        state = (*fault.changes, succeeded)
        is_untouched = state in seen and fault.changes == [0, 0]
        if state not in seen:
            seen.add(state)
            check(place, succeeded)
            rerun(place)
    return len(faults)


def contents(folder):
    return folder.read_files(folder.files())
