"""The backend for local and mounted file systems. It needs no hard links or file locks."""

import errno
import os
import stat
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from twopass.storage.backend import Backend, EntryKind, TaggedFile

T = TypeVar("T")

_ABSENT = (FileNotFoundError, NotADirectoryError)
# Windows and its shares refuse to replace or delete a file while any program has it open.
_BUSY = (errno.EACCES, errno.EBUSY)
_PATIENCE_SECONDS = 10.0
_FIRST_PAUSE_SECONDS = 0.005
_LONGEST_PAUSE_SECONDS = 0.25


class DiskBackend(Backend):
    """Files on a disk. Every `url` here is an absolute path."""

    has_folders = True

    def kind(self, url: str) -> EntryKind | None:
        try:
            return "folder" if stat.S_ISDIR(os.stat(url).st_mode) else "file"
        except _ABSENT:
            return None

    def is_link(self, url: str) -> bool:
        return os.path.islink(url)

    def names(self, url: str) -> list[str]:
        try:
            return os.listdir(url)
        except _ABSENT:
            return []

    def files(self, url: str) -> dict[str, int]:
        """Return each file's size. A symbolic link counts as a file, and is not entered."""
        sizes: dict[str, int] = {}
        with suppress(*_ABSENT), os.scandir(url) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    for name, size in self.files(entry.path).items():
                        sizes[f"{entry.name}/{name}"] = size
                    continue
                sizes[entry.name] = 0
                with suppress(*_ABSENT):  # a link may lead nowhere
                    sizes[entry.name] = entry.stat().st_size
        return sizes

    def read(self, url: str) -> bytes | None:
        try:
            return _open_when_free(Path(url).read_bytes)
        except _ABSENT:
            return None

    def read_tagged(self, url: str) -> TaggedFile | None:
        try:
            with _open_when_free(lambda: Path(url).open("rb")) as file:
                content = file.read()
                status = os.fstat(file.fileno())
        except _ABSENT:
            return None
        return TaggedFile(content, tag=str(status.st_mtime_ns), modified=status.st_mtime)

    def write(self, url: str, content: bytes) -> None:
        """Write a temporary file and rename it, so that no reader sees a part of the content."""
        partial = Path(f"{url}.partial-{os.urandom(4).hex()}")
        try:
            _create_with_folder(url, lambda: partial.write_bytes(content))
            _retry_while_busy(lambda: partial.replace(url))
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise

    def transfer(self, url: str, target: str) -> None:
        _create_with_folder(target, lambda: _retry_while_busy(lambda: os.replace(url, target)))

    def delete(self, url: str, names: Sequence[str]) -> None:
        for name in names:
            with suppress(*_ABSENT):
                _retry_while_busy(Path(url, name).unlink)

    def prune(self, url: str) -> None:
        if not os.path.islink(url):
            for folder, _, _ in os.walk(url, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)

    def flush(self, url: str) -> None:
        """Wait until the file would outlast a power cut, where the file system can tell."""
        with open(url, "r+b") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
                    raise

    def touch(self, url: str) -> None:
        """Set the time of the file's last write to now."""
        os.utime(url)


def _create_with_folder(path: str, create: Callable[[], object]) -> None:
    """Create a file. Its folder is made only if that fails, which spares most writes a call."""
    try:
        create()
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        create()


def _open_when_free(operation: Callable[[], T]) -> T:
    """Run an operation that opens a file, which Windows refuses while the file is replaced."""
    return _retry_while_busy(operation) if os.name == "nt" else operation()


def _retry_while_busy(operation: Callable[[], T]) -> T:
    """Run an operation, and repeat it for some seconds while another program holds the file."""
    waited = 0.0
    pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            return operation()
        except OSError as error:
            if error.errno not in _BUSY or waited >= _PATIENCE_SECONDS:
                raise
        time.sleep(pause)
        waited += pause
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
