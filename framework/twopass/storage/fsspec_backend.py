"""The backend for any fsspec URL that has no backend of its own.

fsspec's `rm`, `copy` and `cat` expand `*`, `?` and `[]` in a name, so only its calls for single
files are used here.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fsspec.implementations.cached import CachingFileSystem

from twopass.storage.backend import Backend, EntryKind
from twopass.storage.urls import filesystem_and_path, joined


class FsspecBackend(Backend):
    """Files in whichever of fsspec's file systems the URL names."""

    def locate(self, url: str) -> tuple[Any, str]:
        """Return the URL's file system and its path there, as `fsspec.url_to_fs` does."""
        filesystem, path = filesystem_and_path(url)
        if isinstance(filesystem, CachingFileSystem):
            raise ValueError("a cache would hide changes to the store. Give the store's own URL")
        return filesystem, path

    def kind(self, url: str) -> EntryKind | None:
        filesystem, path = self.locate(url)
        try:
            return "folder" if filesystem.info(path)["type"] == "directory" else "file"
        except FileNotFoundError:
            return None

    def names(self, url: str) -> list[str]:
        return list(self._entries(url))

    def files(self, url: str) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for name, entry in self._entries(url).items():
            if entry["type"] == "directory":
                for inner_name, size in self.files(joined(url, name)).items():
                    sizes[f"{name}/{inner_name}"] = size
            else:
                sizes[name] = entry["size"] or 0
        return sizes

    def read(self, url: str) -> bytes | None:
        filesystem, path = self.locate(url)
        try:
            return bytes(filesystem.cat_file(path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, url: str, content: bytes) -> None:
        filesystem, path = self.locate(url)
        try:
            filesystem.pipe_file(path, content)
        except FileNotFoundError:  # a server with real folders
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, content)

    def transfer(self, url: str, target: str) -> None:
        filesystem, path = self.locate(url)
        _, target_path = self.locate(target)
        try:
            filesystem.cp_file(path, target_path)
        except (NotImplementedError, FileNotFoundError):
            self.write(target, filesystem.cat_file(path))

    def delete(self, url: str, names: Sequence[str]) -> None:
        filesystem, path = self.locate(url)
        for name in names:
            with suppress(FileNotFoundError):
                filesystem.rm_file(f"{path}/{name}")

    def _entries(self, url: str) -> dict[str, dict[str, Any]]:
        """Return fsspec's description of each file and folder directly in a folder, by name."""
        filesystem, path = self.locate(url)
        try:
            entries = filesystem.ls(path, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        # A file lists itself, and so does the empty object that stands for a folder.
        inside = [entry for entry in entries if entry["name"].strip("/") != path.strip("/")]
        return {entry["name"].rstrip("/").rpartition("/")[2]: entry for entry in inside}
