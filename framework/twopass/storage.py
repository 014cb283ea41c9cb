"""Places on a disk or behind an fsspec URL, and Zarr reads that never invent a chunk."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from twopass.errors import StorageError

PathLike = str | os.PathLike[str]

_METADATA_FILES = (".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json")


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, which therefore means the same on every worker."""

    url: str

    @classmethod
    def of(cls, path: PathLike, *, relative_to: Path | None = None) -> "Location":
        text = os.fspath(path).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"))
        return cls(os.path.abspath((relative_to or Path()) / os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(os.path.join(self.url, name) if self.is_local else f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return os.path.basename(self.url)

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url))

    def sibling(self, purpose: str) -> "Location":
        """An unused name beside this one."""
        return Location(f"{self.url}.{purpose}-{uuid.uuid4().hex[:8]}")

    def _filesystem(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            # Other processes write here too, so a remembered listing would be stale.
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise StorageError(f"Cannot reach {self}: {error}") from None

    def exists(self) -> bool:
        filesystem, path = self._filesystem()
        return bool(filesystem.exists(path))

    def is_file(self) -> bool:
        filesystem, path = self._filesystem()
        return bool(filesystem.isfile(path))

    def names(self) -> list[str]:
        """What the folder holds; nothing if it is absent."""
        filesystem, path = self._filesystem()
        try:
            return sorted(p.rstrip("/").rsplit("/", 1)[-1] for p in filesystem.ls(path, False))
        except FileNotFoundError:
            return []

    def chunk_bytes(self) -> int:
        """The size of a Zarr array's chunks together."""
        filesystem, path = self._filesystem()
        files = filesystem.ls(path, detail=True) if self.exists() else []
        return sum(
            f["size"] for f in files if f["name"].rsplit("/", 1)[-1].replace(".", "").isdigit()
        )

    def read(self) -> bytes:
        filesystem, path = self._filesystem()
        return bytes(filesystem.cat_file(path))

    def write(self, content: bytes | str) -> None:
        """Replace the file in one step: a reader sees the old content or the new."""
        data = content.encode() if isinstance(content, str) else content
        with writing(self):
            if not self.is_local:
                filesystem, path = self._filesystem()
                filesystem.pipe_file(path, data)
                return
            partial = Path(self.sibling("partial").url)
            partial.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(data)
                partial.replace(self.url)
            finally:
                partial.unlink(missing_ok=True)

    def remove(self) -> None:
        if not self.exists():
            return
        with writing(self):
            if not self.is_local:
                filesystem, path = self._filesystem()
                filesystem.rm(filesystem.find(path))
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                shutil.rmtree(self.url)
            else:
                os.remove(self.url)

    def move_to(self, target: "Location") -> None:
        """Rename to an unused name. An object store copies, and Zarr's metadata goes last."""
        with writing(target):
            if self.is_local:
                os.makedirs(os.path.dirname(target.url), exist_ok=True)
                os.rename(self.url, target.url)
                return
            filesystem, path = self._filesystem()
            destination = target._filesystem()[1]
            files = filesystem.find(path)
            last = [f for f in files if f.removeprefix(f"{path}/") in _METADATA_FILES]
            for group in ([f for f in files if f not in last], last):
                if group:
                    filesystem.copy(group, [destination + f.removeprefix(path) for f in group])
            self.remove()

    def zarr_store(self, *, read_only: bool) -> Any:
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        options = {"use_listings_cache": False}
        return FsspecStore.from_url(self.url, storage_options=options, read_only=read_only)

    def strict_zarr_store(self) -> Any:
        """A read-only store in which an absent chunk is an error, not a block of NaN."""
        return _StrictStore(self.zarr_store(read_only=True))


class _StrictStore(WrapperStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._present(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._present(key, self._store.get_sync(key, **options))

    def _present(self, key: str, value: Any) -> Any:
        if value is None and not key.endswith(_METADATA_FILES):
            raise StorageError(f"The chunk {key} of {self._store} is missing.")
        return value


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Turn a refusal by the disk into a message."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot write to {location}: {error.strerror or error}.") from error


def check_format(found: object, supported: int, what: str) -> None:
    """Refuse a format version that this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise StorageError(f"{what} has an unreadable format version, {found!r}.")
    if found > supported:
        raise StorageError(
            f"{what} has format {found}, and this twopass reads up to format {supported}. "
            "Upgrade twopass to open it."
        )
