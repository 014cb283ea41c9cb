"""The few operations that each kind of storage must offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

EntryKind = Literal["file", "folder"]


@dataclass(frozen=True)
class TaggedFile:
    """A file's content, with what the storage knows of its last write.

    Attributes:
        content: The file's bytes.
        tag: A text that changes with each write, such as S3's ETag. It is empty where the
            storage keeps none.
        modified: The time of the last write in seconds since 1970. Only a disk gives it.
    """

    content: bytes
    tag: str
    modified: float | None = None


class Backend(ABC):
    """A kind of storage: a disk, S3, SFTP, an archive, or any other file system of fsspec.

    Each method takes a whole path or URL, and never reads it as a pattern. What is absent gives
    None or an empty collection. Any other failure may raise any exception, which `access.py`
    turns into a message.

    Attributes:
        deletes_at_once: How many names one call of `delete` may be given.
        has_conditional_writes: Whether `write_if` tests its condition.
        has_folders: Whether a folder outlasts its files, until `prune` removes it.
    """

    deletes_at_once = 1
    has_conditional_writes = False
    has_folders = False

    @abstractmethod
    def kind(self, url: str) -> EntryKind | None:
        """Tell whether a file, a folder or nothing is there."""

    @abstractmethod
    def names(self, url: str) -> list[str]:
        """List the files and folders directly in a folder."""

    @abstractmethod
    def files(self, url: str) -> dict[str, int]:
        """Return the size in bytes of each file under a folder, by its relative name."""

    @abstractmethod
    def read(self, url: str) -> bytes | None:
        """Return a file's content."""

    @abstractmethod
    def write(self, url: str, content: bytes) -> None:
        """Create or replace a file, and create the folders above it."""

    @abstractmethod
    def transfer(self, url: str, target: str) -> None:
        """Put a file at `target`, in place of what is there. The original may stay."""

    @abstractmethod
    def delete(self, url: str, names: Sequence[str]) -> None:
        """Delete these files of a folder."""

    def is_link(self, url: str) -> bool:
        """Tell whether a symbolic link is there."""
        return False

    def prune(self, url: str) -> None:
        """Remove the empty folders under this one, and then itself if it is empty."""
        raise NotImplementedError

    def read_tagged(self, url: str) -> TaggedFile | None:
        """Return a file's content together with the tag of its last write."""
        content = self.read(url)
        return None if content is None else TaggedFile(content, tag="")

    def write_if(self, url: str, content: bytes, tag: str | None) -> None:
        """Write the file if it still has this tag or, when `tag` is None, if it is still absent.

        A backend without conditional writes always writes. On any backend only reading the file
        back tells whether it was written, because a reply can be lost.
        """
        self.write(url, content)
