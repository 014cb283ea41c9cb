"""The version of a Zarr store that a reader opened, and the check that it is still there."""

import hashlib
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from twopass.storage import access
from twopass.storage.faults import AccessError
from twopass.storage.urls import joined, split_archive
from twopass.storage.zarr_names import ATTRIBUTES

T = TypeVar("T")


class StoreChangedError(AccessError):
    """The version of a store that was opened is no longer there."""


@dataclass(frozen=True)
class StoreVersion:
    """A Zarr store as it was when it was opened, known by the file of its attributes.

    Whoever replaces a store deletes that file before changing any chunk, and writes another. So a
    chunk belongs to this version if the file is still the same after the chunk was read.

    Attributes:
        store: The store's path or URL.
        incoming: The subfolder with those files that a replacement has yet to move into place,
            or None if no replacement is under way.
        digest: A hash of the attributes, which hold a unique identifier if twopass wrote them.
            It is empty if the store has no attributes.
        tag: The storage's own mark of their last write. It reveals a rewrite by another tool.
        host: The machine that saw the tag. Another machine may round a time differently.
    """

    store: str
    incoming: str | None
    digest: str = ""
    tag: str = ""
    host: str = ""

    @classmethod
    def of(cls, store: str, incoming: str | None = None) -> "StoreVersion":
        """Return the version that is there now."""
        unidentified = cls(store, incoming)
        attributes = unidentified.read_first(access.read_tagged, joined(store, ATTRIBUTES))
        if attributes is None:
            return unidentified
        digest = hashlib.blake2b(attributes.content, digest_size=16).hexdigest()
        tag = "" if incoming else attributes.tag  # moving the file into place may change its tag
        return cls(store, incoming, digest, tag, socket.gethostname())

    def places(self, url: str) -> list[str]:
        """List where a file of the store may lie.

        The incoming subfolder comes first, so that a file which is moved between the two looks
        is still found.
        """
        if self.incoming is None:
            return [url]
        name = split_archive(url)[0].removeprefix(split_archive(self.store)[0]).lstrip("/\\")
        return [joined(self.store, f"{self.incoming}/{name}".rstrip("/")), url]

    def read_first(self, read: Callable[[str], T | None], url: str) -> T | None:
        """Read a file of the store from the first place that has it."""
        for place in self.places(url):
            found = read(place)
            if found is not None:
                return found
        return None

    def check(self) -> None:
        """Raise `StoreChangedError` if the store is no longer at this version."""
        now = StoreVersion.of(self.store, self.incoming)
        if now.digest != self.digest or (now.host == self.host and now.tag != self.tag):
            raise StoreChangedError(
                f"{self.store} has changed since it was opened: it was replaced or "
                "deleted. Open it again, or run the campaign again."
            )
