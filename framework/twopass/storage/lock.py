"""The lock that admits one writer at a time to a folder. A dead writer's lock does not block.

The holder writes a claim into the folder's lock file and renews it. Where the file system has
`flock`, that decides whether a holder lives. Elsewhere a claim lapses when it is not renewed.
Either way each write checks the claim first, so a holder that was taken for dead stops.
"""

import errno
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from twopass.errors import StorageError
from twopass.storage import access
from twopass.storage.backend import TaggedFile
from twopass.storage.claim import LOCK_NAME, Claim, LockLostError, holder_in, holding
from twopass.storage.faults import AccessError, UnreachableError, writing
from twopass.storage.location import Location

_RENEW_SECONDS = 15.0
_EXPIRE_SECONDS = 90.0
_SETTLE_SECONDS = 0.2

# The identifiers of the claims that this process has given up. It may have failed to delete some.
_ENDED_CLAIMS: set[str] = set()
_log = logging.getLogger("twopass")


@contextmanager
def locked(folder: Location) -> Iterator[None]:
    """Hold a folder's lock, or raise `StorageError` if it is in use or is lost meanwhile."""
    with _system_lock(folder) as descriptor:
        lease = _Lease(folder, descriptor)
        try:
            lease.take()
            with lease.kept_alive():
                yield
        except BaseException as error:
            if not isinstance(error, UnreachableError):
                with suppress(LockLostError):
                    lease.release()
            raise
        else:
            lease.release()
        finally:
            _ENDED_CLAIMS.add(lease.claim.id)


def _in_use_error(folder: Location, advice: str = "") -> StorageError:
    return StorageError(
        f"{folder} is in use by another run or import. Wait for it, or choose another "
        f"folder.{advice}"
    )


@contextmanager
def _system_lock(folder: Location) -> Iterator[int | None]:
    """Hold `flock` on the lock file, and yield its descriptor, or None where `flock` is of no use.

    The operating system releases such a lock when its holder dies.
    """
    if not folder.is_local or os.name == "nt":
        yield None
        return
    import fcntl

    with ExitStack() as stack:
        with writing(folder):
            os.makedirs(folder.url, exist_ok=True)
            descriptor = os.open((folder / LOCK_NAME).url, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _in_use_error(folder) from None
            is_usable = False
        else:
            is_usable = _is_readable(folder / LOCK_NAME)
        if not is_usable:
            stack.close()
        yield descriptor if is_usable else None


def _is_readable(lock_file: Location) -> bool:
    """Tell whether the workers could read the claim, which `flock` prevents on an SMB share."""
    try:
        with open(lock_file.url, "rb") as file:
            file.read(1)
    except OSError as error:
        return error.errno != errno.EACCES
    return True


class _Lease:
    """A claim, with the means to take, renew and release it.

    Args:
        folder: The folder to lock.
        descriptor: The lock file, if it is open under `flock`.
    """

    def __init__(self, folder: Location, descriptor: int | None) -> None:
        self.folder = folder
        self.descriptor = descriptor
        self.claim = Claim(folder.url, uuid.uuid4().hex)
        self.renewed_at = time.time()
        self.renewing = threading.Lock()

    def take(self) -> None:
        """Write the claim into the lock file, or raise if another writer has the folder."""
        found = access.read_tagged(self.claim.url)
        if found is not None and self._holder_is_alive(found):
            advice = f" A dead one's claim lapses in {_EXPIRE_SECONDS:.0f} seconds."
            raise _in_use_error(self.folder, advice)
        if self.descriptor is not None:
            with writing(self.folder):  # in place, since `flock` is on this very file
                os.ftruncate(self.descriptor, 0)
                os.write(self.descriptor, self._file_content())
                os.close(os.dup(self.descriptor))  # which sends it to a network disk's server
        else:
            tag = None if found is None else found.tag
            access.write_if(self.claim.url, self._file_content(), tag)
            if not access.backend_for(self.claim.url).has_conditional_writes:
                time.sleep(_SETTLE_SECONDS)  # of two that start together, the later one goes on
        try:
            self.claim.check()
        except LockLostError:
            raise _in_use_error(self.folder) from None

    @contextmanager
    def kept_alive(self) -> Iterator[None]:
        """Inside the block, renew the claim in the background and check it before each change."""
        done = threading.Event()

        def keep_renewing() -> None:
            while not done.wait(_RENEW_SECONDS):
                with suppress(AccessError):  # the next write finds out, and reports it
                    self._renew()

        with holding(self.claim, self._renew_if_due):
            try:
                threading.Thread(target=keep_renewing, daemon=True).start()
                yield
            finally:
                done.set()

    def release(self) -> None:
        """Delete the lock file, or raise `LockLostError` if it is no longer ours."""
        try:
            with self.renewing:  # a renewal in flight would write the claim again
                self.claim.check()
                access.delete(self.folder.url, [LOCK_NAME])
        except LockLostError:
            raise
        except AccessError as error:
            _log.info("The lock stays until it lapses. %s", error)

    def _renew_if_due(self) -> None:
        """Renew a claim that is past half of its life, so that it cannot lapse during a write."""
        if time.time() - self.renewed_at > _EXPIRE_SECONDS / 2:
            self._renew()

    def _renew(self) -> None:
        with self.renewing:
            started = time.time()
            lock_file = self.claim.check()
            if self.folder.is_local:
                access.touch(self.claim.url)  # unlike a write, it cannot undo a takeover
            else:
                access.write_if(self.claim.url, self._file_content(), lock_file.tag)
            self.renewed_at = started

    def _file_content(self) -> bytes:
        holder = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "pid_namespace": _pid_namespace(),
            "id": self.claim.id,
            "renewed": time.time(),
            "flock": self.descriptor is not None,
        }
        return json.dumps(holder).encode()

    def _holder_is_alive(self, lock_file: TaggedFile) -> bool:
        """Tell whether the writer whose claim is in the lock file may still be at work."""
        holder = holder_in(lock_file)
        if not holder:
            return False
        if holder.get("flock") and self.descriptor is not None:
            return False  # it had the `flock` that we have now
        if _has_ended(holder):
            return False
        renewed = holder.get("renewed") if lock_file.modified is None else lock_file.modified
        return isinstance(renewed, int | float) and time.time() - renewed < _EXPIRE_SECONDS


def _has_ended(holder: dict[str, object]) -> bool:
    """Tell whether a holder is known to be at work no longer.

    Containers can share a host name and yet number their processes apart. So a claim with our own
    number may be another's, and a number that is not in use here may be in use there.
    """
    if str(holder.get("id")) in _ENDED_CLAIMS:
        return True
    here = _pid_namespace()
    # The claims of release 1.1 name no namespace.
    if holder.get("host") != socket.gethostname() or holder.get("pid_namespace", here) != here:
        return False
    import psutil

    pid = holder.get("pid")
    return pid != os.getpid() and not (isinstance(pid, int) and psutil.pid_exists(pid))


def _pid_namespace() -> str:
    """Name the set of processes whose numbers this one sees. Only Linux has several."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""
