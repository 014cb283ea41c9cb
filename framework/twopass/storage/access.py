"""Single operations on a path or URL, each done by the backend that serves it.

Every failure leaves this module as an `AccessError`. `Backend` says what each operation does.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from twopass.storage.backend import Backend, EntryKind, TaggedFile
from twopass.storage.disk_backend import DiskBackend
from twopass.storage.faults import access_error
from twopass.storage.urls import is_local, is_sftp, split_archive

T = TypeVar("T")

REQUESTS_AT_ONCE = 16

_DISK = DiskBackend()


def backend_for(url: str) -> Backend:
    """Return the backend that serves a path or URL."""
    if is_local(url):
        return _DISK
    # These are imported on demand, so that a command on a disk does not wait for fsspec.
    if url.startswith(("s3://", "s3a://")):
        from twopass.storage.s3_backend import S3Backend

        return S3Backend()
    if is_sftp(url):
        from twopass.storage.sftp_backend import SftpBackend

        return SftpBackend()
    if split_archive(url)[1]:
        from twopass.storage.archive_backend import ArchiveBackend

        return ArchiveBackend()
    from twopass.storage.fsspec_backend import FsspecBackend

    return FsspecBackend()


def run_all(operations: Sequence[Callable[[], T]], url: str) -> list[T]:
    """Run operations on the storage at `url`, and return their results in order.

    On a disk they run in turn, and behind a URL several at once. If one fails, none is still
    running when its error is raised.
    """
    if is_local(url) or len(operations) < 2:
        return [operation() for operation in operations]
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE)
    try:
        return list(pool.map(lambda operation: operation(), operations))
    finally:
        pool.shutdown(cancel_futures=True)


def kind(url: str) -> EntryKind | None:
    with _as_access_error("read", url):
        return backend_for(url).kind(url)


def is_link(url: str) -> bool:
    with _as_access_error("read", url):
        return backend_for(url).is_link(url)


def names(url: str) -> list[str]:
    with _as_access_error("read", url):
        return backend_for(url).names(url)


def files(url: str) -> dict[str, int]:
    with _as_access_error("read", url):
        return backend_for(url).files(url)


def read(url: str) -> bytes | None:
    with _as_access_error("read", url):
        return backend_for(url).read(url)


def read_tagged(url: str) -> TaggedFile | None:
    with _as_access_error("read", url):
        return backend_for(url).read_tagged(url)


def write(url: str, content: bytes) -> None:
    with _as_access_error("write to", url):
        backend_for(url).write(url, content)


def write_if(url: str, content: bytes, tag: str | None) -> None:
    with _as_access_error("write to", url):
        backend_for(url).write_if(url, content, tag)


def transfer(url: str, target: str) -> None:
    with _as_access_error("move", url):
        backend_for(url).transfer(url, target)


def delete(url: str, file_names: Sequence[str]) -> None:
    with _as_access_error("delete from", url):
        backend_for(url).delete(url, file_names)


def prune(url: str) -> None:
    with _as_access_error("delete from", url):
        backend_for(url).prune(url)


# Only a disk has the next two operations.


def flush(path: str) -> None:
    with _as_access_error("write to", path):
        _DISK.flush(path)


def touch(path: str) -> None:
    with _as_access_error("write to", path):
        _DISK.touch(path)


@contextmanager
def _as_access_error(action: str, url: str) -> Iterator[None]:
    """Turn any failure inside the block into the message "Cannot ACTION URL: the cause"."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        # The original is not chained, because a library's own message may hold a credential.
        raise access_error(action, url, error) from None
