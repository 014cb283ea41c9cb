"""The backend for SFTP servers.

fsspec supplies the connection and the user's configuration. The requests are made here, since
fsspec writes a file in place, and opens a connection for each thread.
"""

import os
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import fsspec

from twopass.storage.backend import Backend, EntryKind

_SECONDS_OF_SILENCE = 60

_connections: dict[tuple[int, str], Any] = {}
_one_request = threading.RLock()  # paramiko's client cannot serve two threads at once


class SftpBackend(Backend):
    """Files on a server that renames over an existing file, as OpenSSH does."""

    has_folders = True

    def kind(self, url: str) -> EntryKind | None:
        with _session(url) as (client, path), suppress(FileNotFoundError):
            return "folder" if stat.S_ISDIR(client.stat(path).st_mode) else "file"
        return None

    def is_link(self, url: str) -> bool:
        with _session(url) as (client, path), suppress(FileNotFoundError):
            return stat.S_ISLNK(client.lstat(path).st_mode)
        return False

    def names(self, url: str) -> list[str]:
        return [entry.filename for entry in self._entries(url)]

    def files(self, url: str) -> dict[str, int]:
        """Return each file's size. A symbolic link counts as a file, and is not entered."""
        sizes = {}
        for entry in self._entries(url):
            if stat.S_ISDIR(entry.st_mode):
                for name, size in self.files(f"{url}/{entry.filename}").items():
                    sizes[f"{entry.filename}/{name}"] = size
            else:
                sizes[entry.filename] = entry.st_size
        return sizes

    def read(self, url: str) -> bytes | None:
        with _session(url) as (client, path), suppress(FileNotFoundError):  # noqa: SIM117
            with client.open(path, "rb") as file:
                return bytes(file.read(file.stat().st_size))
        return None

    def write(self, url: str, content: bytes) -> None:
        """Write a temporary file and rename it, so that no reader sees a part of the content."""
        with _session(url) as (client, path):
            partial = f"{path}.partial-{os.urandom(4).hex()}"
            try:
                with _with_folder(client, path, lambda: client.open(partial, "wb", 0)) as file:
                    file.write(content)
                client.posix_rename(partial, path)
            except OSError:
                with suppress(OSError):
                    client.remove(partial)
                raise

    def transfer(self, url: str, target: str) -> None:
        target_path = _server_and_path(target)[1]
        with _session(url) as (client, path):
            _with_folder(client, target_path, lambda: client.posix_rename(path, target_path))

    def delete(self, url: str, names: Sequence[str]) -> None:
        with _session(url) as (client, path):
            for name in names:
                with suppress(FileNotFoundError):
                    client.remove(f"{path}/{name}")

    def prune(self, url: str) -> None:
        if self.is_link(url):
            return
        for entry in self._entries(url):
            if stat.S_ISDIR(entry.st_mode):
                self.prune(f"{url}/{entry.filename}")
        with _session(url) as (client, path), suppress(OSError):
            client.rmdir(path)

    def _entries(self, url: str) -> list[Any]:
        """Return the name, type and size of each file and folder directly in a folder."""
        with _session(url) as (client, path), suppress(FileNotFoundError):
            return client.listdir_attr(path)
        return []


def _with_folder(client: Any, path: str, create: Callable[[], Any]) -> Any:
    """Create a file or folder. Those above it are made only if that fails."""
    with suppress(FileNotFoundError):
        return create()
    if folder := path.rpartition("/")[0]:
        try:
            _with_folder(client, folder, lambda: client.mkdir(folder))
        except PermissionError:
            raise
        except OSError:
            client.stat(folder)  # all is well if another worker has just made it
    return create()


def _server_and_path(url: str) -> tuple[str, str]:
    protocol, _, rest = url.partition("://")
    server, _, path = rest.partition("/")
    return f"{protocol}://{server}", f"/{path}"


@contextmanager
def _session(url: str) -> Iterator[tuple[Any, str]]:
    """Yield this process's client of the URL's server, and the path there."""
    server, path = _server_and_path(url)
    key = (os.getpid(), server)
    with _one_request:
        if key not in _connections or _connections[key].ftp.get_channel().closed:
            _connections[key] = _connect(server)
        try:
            yield _connections[key].ftp, path
        except TimeoutError:
            _connections.pop(key).client.close()  # its late reply would answer the next request
            raise


def _connect(server: str) -> Any:
    try:
        filesystem, _ = fsspec.core.url_to_fs(server, skip_instance_cache=True)
    except ImportError:
        raise ImportError("SFTP needs paramiko: pip install paramiko") from None
    except ValueError:  # whose message quotes what it took for the port
        raise ValueError(
            "the port is no number, or the password holds one of /?#[]. Give such a password "
            "in fsspec's configuration"
        ) from None
    filesystem.ftp.get_channel().settimeout(_SECONDS_OF_SILENCE)
    return filesystem
