"""The backend for a store or a run folder inside a zip or tar archive, which is only read."""

import atexit
import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import fsspec

from twopass.storage.backend import EntryKind
from twopass.storage.fsspec_backend import FsspecBackend
from twopass.storage.urls import filesystem_and_path, split_archive

_MOST_OPEN = 8
# What the various file systems say of a file that changes when it is written.
_MARKS = ("size", "mtime", "created", "ino", "ETag", "etag", "LastModified", "Last-Modified")
_READ_ONLY = "an archive can only be read. Write to a folder, and pack that afterwards"


@dataclass(frozen=True)
class _OpenArchive:
    """An archive's file system, the marks that its file had when opened, and what closes it."""

    filesystem: Any
    marks: list[object]
    closer: ExitStack


_open_archives: dict[tuple[int, str, str], _OpenArchive] = {}
_one_reader = threading.RLock()  # an archive's members share one position in its file


class ArchiveBackend(FsspecBackend):
    """Members of an archive. It stays open between reads, until its file changes."""

    def locate(self, url: str) -> tuple[Any, str]:
        inner, archive = split_archive(url)
        protocol, _, path = inner.partition("://")
        return _filesystem(protocol, archive), path

    def kind(self, url: str) -> EntryKind | None:
        with _one_reader:
            return super().kind(url)

    def read(self, url: str) -> bytes | None:
        with _one_reader:
            return super().read(url) if self.kind(url) == "file" else None

    def write(self, url: str, content: bytes) -> None:
        raise PermissionError(_READ_ONLY)

    def transfer(self, url: str, target: str) -> None:
        raise PermissionError(_READ_ONLY)

    def delete(self, url: str, names: Sequence[str]) -> None:
        raise PermissionError(_READ_ONLY)

    def _entries(self, url: str) -> dict[str, dict[str, Any]]:
        with _one_reader:
            return super()._entries(url)


def _filesystem(protocol: str, archive: str) -> Any:
    """Return the file system of the archive as it is now."""
    outer, path = filesystem_and_path(archive)
    description = outer.info(path)
    marks = [description.get(name) for name in _MARKS]
    key = (os.getpid(), protocol, archive)
    if key in _open_archives and _open_archives[key].marks != marks:
        _open_archives.pop(key).closer.close()
    if key not in _open_archives:
        if len(_open_archives) >= _MOST_OPEN:
            _close_all()
        with ExitStack() as stack:
            file = stack.enter_context(outer.open(path, "rb"))
            filesystem = fsspec.filesystem(protocol, fo=file, skip_instance_cache=True)
            _open_archives[key] = _OpenArchive(filesystem, marks, stack.pop_all())
    return _open_archives[key].filesystem


@atexit.register
def _close_all() -> None:
    while _open_archives:
        _open_archives.popitem()[1].closer.close()
