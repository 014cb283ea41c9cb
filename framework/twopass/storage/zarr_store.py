"""The adapter through which Zarr reads a `Location`, so that the layer's promises hold for it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import Any, Protocol, Self, TypeVar

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from twopass.errors import StorageError
from twopass.storage.zarr_names import METADATA_FILES, is_zarr_file

T = TypeVar("T")


class Readable(Protocol):
    """The part of `Location` that the store uses."""

    @property
    def is_local(self) -> bool: ...

    def __truediv__(self, name: str) -> Self: ...

    def names(self) -> list[str]: ...

    def files(self) -> dict[str, int]: ...

    def read_if_present(self) -> bytes | None: ...


class StrictStore(Store):
    """A read-only Zarr store in which an absent chunk is an error, and not a block of NaN.

    Args:
        location: The store's folder.
        metadata: If given, the content of the only files of metadata that the store shows, by
            name. Those in the folder are then not read.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, location: Readable, metadata: Mapping[str, bytes] | None = None) -> None:
        super().__init__(read_only=True)
        self.location = location
        self.metadata = metadata

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StrictStore) and self.location == other.location

    def __repr__(self) -> str:
        return str(self.location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._read(key)
        if content is not None:
            return prototype.buffer.from_bytes(_requested_part(content, byte_range))
        if key.endswith(METADATA_FILES):
            return None
        raise StorageError(f"The chunk {key} of {self.location} is missing.")

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._read(key) is not None

    async def set(self, key: str, value: Any) -> None:
        raise ValueError(f"{self.location} is open for reading only.")

    async def delete(self, key: str) -> None:
        raise ValueError(f"{self.location} is open for reading only.")

    async def list(self) -> AsyncIterator[str]:
        async for key in self.list_prefix(""):
            yield key

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._run(self._location_of(prefix).files):
            yield f"{prefix.rstrip('/')}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._run(self._location_of(prefix).names):
            if "." not in name or is_zarr_file(name):  # Zarr would warn of a user's own files
                yield name

    async def _read(self, key: str) -> bytes | None:
        if self.metadata is not None and key.endswith(METADATA_FILES):
            return self.metadata.get(key)
        return await self._run(self._location_of(key).read_if_present)

    def _location_of(self, key: str) -> Readable:
        name = key.strip("/")
        return self.location / name if name else self.location

    async def _run(self, operation: Callable[[], T]) -> T:
        """Run a blocking operation without holding up Zarr's other requests."""
        if self.location.is_local:  # a disk answers sooner than a thread could be handed the call
            return operation()
        return await asyncio.to_thread(operation)


def _requested_part(content: bytes, byte_range: Any) -> bytes:
    """Return the bytes that one of Zarr's three kinds of request asks for, or all for None."""
    if byte_range is None:
        return content
    if isinstance(byte_range, RangeByteRequest):
        return content[byte_range.start : byte_range.end]
    if isinstance(byte_range, OffsetByteRequest):
        return content[byte_range.offset :]
    return content[max(len(content) - byte_range.suffix, 0) :]
