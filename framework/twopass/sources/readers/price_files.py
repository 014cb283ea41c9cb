"""The files of a source of prices: in a folder, under a pattern, or inside zip archives."""

import glob
import hashlib
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath

from twopass.errors import DataError
from twopass.sources import limits
from twopass.sources.files.packing import ZIP_MAGIC, open_zip
from twopass.sources.files.unpack import File, is_workbook

_TABLES = r"[.](csv|tsv|txt|dat|prn|xlsx|xls|parquet|pq|dta|sas7bdat|xpt)"
_PACKED = r"[.](gz|zip|bz2|xz|zst)"
_SUFFIXES = re.compile(f"({_TABLES}({_PACKED})?|{_PACKED})$", re.IGNORECASE)
_HELD_IN_MEMORY = 1 << 24


@dataclass(frozen=True)
class PriceFile:
    """A file, its size once it is out of any archive, and a way to get its bytes."""

    file: File
    size: int
    read: Callable[[], bytes]

    @property
    def ticker(self) -> str:
        """The file's name, without its suffixes and the "(1)" of a second download."""
        stem = _SUFFIXES.sub("", PurePosixPath(str(self.file)).name)
        return re.sub(r" ?\(\d+\)$", "", stem).strip()

    def loaded(self) -> File:
        """Return the file, in memory if it is small, so that it is not read again for each look."""
        file = replace(self.file, most_bytes=limits.most_unpacked(self.size))
        if self.size <= _HELD_IN_MEMORY:
            with file.reading():
                file.content = self.read()
        return file


class PriceFiles:
    """Collects the files of a source in `found`, and the names of others in `ignored`.

    Archives stay open until `stack` closes, and nothing is ever extracted.
    """

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self.found: list[PriceFile] = []
        self.ignored: list[str] = []

    def add(self, place: File) -> None:
        """Take in a file, a folder or a pattern."""
        for file in on_disk(place, self.ignored):
            try:
                self.found += self._unpacked(file)
            except (OSError, zipfile.BadZipFile):
                # Reading it will fail too, and name the cause.
                self.found.append(PriceFile(file, 0, file.path.read_bytes))
            limits.check_limit(
                len(self.found), limits.PRICE_FILES, f"Files in {place}", "Split it."
            )

    def _unpacked(self, file: File) -> list[PriceFile]:
        """Return the tables in a zip archive, or the file itself if it is no archive."""
        size = file.path.stat().st_size
        with file.path.open("rb") as stream:
            is_zip = stream.read(4) == ZIP_MAGIC
        if not is_zip:
            return [PriceFile(file, size, file.path.read_bytes)]
        with ExitStack() as stack:
            archive = stack.enter_context(open_zip(stack.enter_context(file.path.open("rb"))))
            if is_workbook(archive):
                return [PriceFile(file, size, file.path.read_bytes)]
            limits.check_limit(
                sum(info.file_size for info in archive.infolist()),
                min(limits.most_unpacked(size), limits.PRICE_ARCHIVE_BYTES),
                f"Unpacked bytes of {file}",
                "If you trust the archive, unpack it and give its folder.",
            )
            members = [info for info in archive.infolist() if self._is_wanted(info, file)]
            # Thousands of archives with a ticker each cannot all stay open.
            if len(members) == 1:
                return [_member(file, members[0], None)]
            self._stack.push(stack.pop_all())
            return [_member(file, info, archive) for info in members]

    def _is_wanted(self, info: zipfile.ZipInfo, archive: File) -> bool:
        name = info.filename.replace("\\", "/")
        if name.endswith("/") or any(map(_is_hidden, PurePosixPath(name).parts)):
            return False
        if archive.member is not None:
            return name == archive.member or fnmatch(name, archive.member)
        return _keep_or_ignore(name, self.ignored)


def on_disk(place: File, ignored: list[str]) -> Iterator[File]:
    """Yield the files that a path, folder or pattern stands for, in the order of their names."""
    path = place.path
    if path.is_dir():
        paths = []
        for folder, folders, names in os.walk(path):
            folders[:] = [
                name for name in folders if not _is_hidden(name) and not name.endswith(".zarr")
            ]
            paths += [Path(folder, name) for name in names if not _is_hidden(name)]
        paths = [
            found
            for found in sorted(paths)
            if _keep_or_ignore(found.relative_to(path).as_posix(), ignored)
        ]
        root = path
    elif not path.exists() and re.search(r"[*?\[]", str(path)):
        root = next(parent for parent in path.parents if parent.is_dir())
        matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
        paths = [root / name for name in sorted(matches) if (root / name).is_file()]
    else:
        with place.reading():
            path.stat()
        yield place
        return
    if not paths:
        raise DataError(f"There are no files of prices in {path} ({place.key}file).")
    for found in paths:
        yield replace(place, path=found, name=found.relative_to(root).as_posix())


def joint_digest(place: File) -> dict[str, str | int]:
    """Return one record for a folder or a pattern: a digest of its files' names and digests."""
    total = hashlib.sha256()
    size = 0
    count = 0
    for file in on_disk(place, []):
        try:
            record = file.digest()
        except DataError:
            continue  # The audit names it as unreadable.
        total.update(f"{record['sha256']}  {file}\n".encode(errors="replace"))
        size += int(record["bytes"])
        count += 1
    return {"name": str(place), "files": count, "bytes": size, "sha256": total.hexdigest()}


def _member(file: File, info: zipfile.ZipInfo, archive: zipfile.ZipFile | None) -> PriceFile:
    """Return one file of an archive. Without an open `archive`, each read opens it anew."""

    def read() -> bytes:
        with ExitStack() as stack:
            source = archive or stack.enter_context(zipfile.ZipFile(file.path))
            # Bounded, since the size that an archive declares may be false.
            return stack.enter_context(source.open(info)).read(info.file_size + 1)

    name = info.filename.replace("\\", "/")
    return PriceFile(replace(file, member=info.filename, name=name), info.file_size, read)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX")) and name != ".."


def _keep_or_ignore(name: str, ignored: list[str]) -> bool:
    """Return whether a file's name is that of a table, and otherwise add it to `ignored`."""
    base = PurePosixPath(name).name.lower()
    if _SUFFIXES.search(base) and not base.startswith(("readme", "license")):
        return True
    ignored.append(name)
    return False
