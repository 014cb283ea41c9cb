"""A place on a disk or behind an fsspec URL, and all that can be done to it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from twopass.errors import StorageError
from twopass.redaction import redacted
from twopass.storage import access, urls
from twopass.storage.access import REQUESTS_AT_ONCE
from twopass.storage.claim import Claim, check_before_change, claim_around
from twopass.storage.faults import AbsentError, AccessError
from twopass.storage.store_version import StoreVersion
from twopass.storage.zarr_names import is_chunk_name

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder, named by an absolute path or a URL that means the same on every worker.

    As with a `Path`, `folder / name` is a location inside the folder.

    Attributes:
        url: The path or URL. `str()` gives it without credentials, for messages.
        version: If set, a read gives this version of the store around it, or raises.
        claim: If set, a write or a delete first checks that this lock is still held.
    """

    url: str
    version: StoreVersion | None = field(default=None, kw_only=True)
    claim: Claim | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, path: "PathLike | Location", *, relative_to: Path | None = None) -> "Location":
        """Return the location that a user's path or URL names.

        A relative path starts from `relative_to`, or else from the working directory.
        """
        if isinstance(path, Location):
            return path
        return cls(urls.normalised(os.fspath(path), relative_to))

    def __str__(self) -> str:
        return self.url if self.is_local else redacted(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        self._check_is_inside(name)
        url = os.path.join(self.url, name) if self.is_local else urls.joined(self.url, name)
        return Location(url, version=self.version, claim=self.claim)

    def __getstate__(self) -> dict[str, Any]:
        # A pickled location takes the claim along, so that the worker which receives it checks too.
        return vars(self.under_lock())

    @property
    def is_local(self) -> bool:
        return urls.is_local(self.url)

    @property
    def name(self) -> str:
        return urls.parent_and_name(self.url)[1]

    @property
    def parent(self) -> "Location":
        return Location(urls.parent_and_name(self.url)[0], claim=self.claim)

    def under_lock(self) -> "Location":
        """Return this location, tied to any lock that this process holds on a folder around it."""
        claim = self._claim_to_check()
        return self if claim is self.claim else replace(self, claim=claim)

    def exists(self) -> bool:
        return any(access.kind(url) is not None for url in self._places())

    def is_file(self) -> bool:
        return any(access.kind(url) == "file" for url in self._places())

    def is_link(self) -> bool:
        return access.is_link(self.url)

    def names(self) -> list[str]:
        """List the files and folders directly in this folder. An absent folder has none."""
        return sorted({name for url in self._places() for name in access.names(url)})

    def files(self) -> dict[str, int]:
        """Return the size in bytes of each file under this folder, by its relative name."""
        return access.files(self.url)

    def chunk_bytes(self) -> int:
        """Return the total size of the chunks of the Zarr array in this folder."""
        return sum(size for name, size in self.files().items() if is_chunk_name(name))

    def read(self) -> bytes:
        """Return the file's content.

        If it is absent, the error is both a `StorageError` and a `FileNotFoundError`.
        """
        content = self.read_if_present()
        if content is None:
            raise AbsentError(f"{self} is missing.")
        return content

    def read_if_present(self) -> bytes | None:
        """Return the file's content, or None if it is absent."""
        content = self._read_unchecked()
        self.check_version()
        return content

    def read_files(self, names: Iterable[str]) -> dict[str, bytes]:
        """Return the content of these files of the folder, by name. Absent ones are left out."""
        names = list(names)
        contents = access.run_all([(self / name)._read_unchecked for name in names], self.url)
        self.check_version()
        return {
            name: content
            for name, content in zip(names, contents, strict=True)
            if content is not None
        }

    def check_version(self) -> None:
        """Raise `StoreChangedError` if this is tied to a version of a store that is gone."""
        if self.version is not None:
            self.version.check()

    def write(self, content: bytes | str) -> None:
        """Replace the file in one step: a reader sees the old content or the new."""
        self._change([partial(access.write, self.url, _as_bytes(content))])

    def write_files(self, contents: Mapping[str, bytes | str]) -> None:
        """Write files of the folder, in no particular order."""
        writes = [
            partial(access.write, (self / name).url, _as_bytes(content))
            for name, content in contents.items()
        ]
        self._change(writes)

    def remove(self) -> None:
        """Delete the file, or the folder with all it holds. Of a link, only the link goes."""
        kind = "file" if self.is_link() else access.kind(self.url)
        if kind == "file":
            self.parent.remove_files([self.name])
        elif kind == "folder":
            self.remove_files(self.files())
            self.prune()

    def remove_files(self, names: Iterable[str]) -> None:
        """Delete these files of the folder, and check that they are gone."""
        names = list(names)
        for name in names:
            self._check_is_inside(name)
        step = access.backend_for(self.url).deletes_at_once
        batches = [names[start : start + step] for start in range(0, len(names), step)]
        self._change([partial(access.delete, self.url, batch) for batch in batches])
        if not self.is_local and (left := self._still_there(names)):
            raise AccessError(
                f"Cannot delete from {self}: {min(left)} is still there after it was deleted."
            )

    def prune(self) -> None:
        """Remove the folder, and those in it, if they hold no file."""
        if access.backend_for(self.url).has_folders:
            self._change([partial(access.prune, self.url)])

    def move_to(self, target: "Location") -> None:
        """Move the file or the folder's files, in place of any of the same names."""
        if self.is_link() or self.is_file():
            self._change([partial(access.transfer, self.url, target.url)])
        else:
            self.transfer_files(self.files(), target)
        self.remove()

    def transfer_files(self, names: Iterable[str], target: "Location") -> None:
        """Put these files in another folder: an object store copies them, and others move."""
        transfers = [
            partial(access.transfer, (self / name).url, (target / name).url) for name in names
        ]
        self._change(transfers)

    def strict_zarr_store(self, metadata: Mapping[str, bytes] | None = None) -> Any:
        """Return a read-only Zarr store in which an absent chunk is an error, not a block of NaN.

        Args:
            metadata: If given, the only files of metadata that the store has.
        """
        from twopass.storage.zarr_store import StrictStore  # Zarr is slow to import

        return StrictStore(self, metadata)

    def _check_is_inside(self, name: str) -> None:
        parts = name.replace(os.sep, "/").split("/")
        if "" in parts or ".." in parts or os.path.isabs(name):
            raise StorageError(f"{name!r} does not name anything inside {self}.")

    def _places(self) -> list[str]:
        """List where this may lie: a store that is being replaced has its files in two folders."""
        return [self.url] if self.version is None else self.version.places(self.url)

    def _read_unchecked(self) -> bytes | None:
        """Read the file. The caller must check the store's version afterwards."""
        if self.version is None:
            return access.read(self.url)
        return self.version.read_first(access.read, self.url)

    def _claim_to_check(self) -> Claim | None:
        return self.claim or claim_around(self.url)

    def _change(self, operations: Sequence[Callable[[], None]]) -> None:
        """Run writes or deletes. Those that go out together share one check of the lock."""
        claim = self._claim_to_check()
        step = 1 if self.is_local else REQUESTS_AT_ONCE
        for start in range(0, len(operations), step):
            if claim is not None:
                check_before_change(claim)
            access.run_all(operations[start : start + step], self.url)

    def _still_there(self, names: list[str]) -> set[str]:
        """Return those of these files that exist, listing only the subfolders that they are in."""
        folders = {name.partition("/")[0] for name in names if "/" in name}
        found = {f"{folder}/{name}" for folder in folders for name in (self / folder).files()}
        if any("/" not in name for name in names):
            found.update(self.names())
        return found.intersection(names)


def _as_bytes(content: bytes | str) -> bytes:
    return content.encode() if isinstance(content, str) else bytes(content)
