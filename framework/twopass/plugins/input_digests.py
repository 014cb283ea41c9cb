"""Digests of the content of the files, folders and URLs that a strategy or a score reads."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from twopass.contract.inputs import UrlPath

_FOLDERS_OF_TOOLS = {"__pycache__", ".git", ".ipynb_checkpoints"}
_MARKS_OF_A_RUN = {"fits.zarr", "unfinished.json", ".lock"}
_LARGEST_FOLDER_BYTES = 1 << 30  # beyond it, sizes and times of change stand for the content


def content_digest(path: Path, *, read_folders: bool) -> str:
    """Return a digest of a file, or of all files in a folder. It raises if they cannot be read."""
    if isinstance(path, UrlPath) and not path.is_http:
        stamps = _remote_stamps(path)
    elif isinstance(path, UrlPath) or path.is_file():
        stamps = {"": _file_digest(path)}
    elif read_folders and path.is_dir():
        stamps = _folder_stamps(path)
    else:
        stamps = {}
    return hashlib.sha256(repr(stamps).encode(errors="backslashreplace")).hexdigest()


def _folder_stamps(folder: Path) -> dict[str, str]:
    """Return text that changes with each file's content, by the file's name in the folder."""
    statuses = {file: file.stat() for file in _files_in(folder)}
    is_large = sum(status.st_size for status in statuses.values()) > _LARGEST_FOLDER_BYTES
    stamps = {}
    for file, status in statuses.items():
        name = file.relative_to(folder).as_posix()
        if is_large:
            stamps[name] = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        else:
            stamps[name] = _file_digest(file)
    return stamps


def _files_in(folder: Path) -> Iterator[Path]:
    """Yield the files at any depth, but not those of a run folder, which every run changes."""
    visited: set[str] = set()
    for place, subfolders, names in os.walk(folder, onerror=_raise, followlinks=True):
        real_place = os.path.realpath(place)
        is_inner_run = Path(place) != folder and _MARKS_OF_A_RUN & {*subfolders, *names}
        if real_place in visited or is_inner_run:
            subfolders.clear()
            continue
        visited.add(real_place)
        subfolders[:] = sorted(set(subfolders) - _FOLDERS_OF_TOOLS)
        yield from filter(Path.is_file, (Path(place, name) for name in sorted(names)))


def _remote_stamps(url: UrlPath) -> dict[str, str]:
    """Return the digest of each file at or below a URL, by the rest of the file's name."""
    filesystem, path = url.filesystem_and_path()
    stamps = {}
    for file in sorted(filesystem.find(path)):
        with filesystem.open(file, "rb") as content:
            stamps[file.removeprefix(path)] = hashlib.file_digest(content, "sha256").hexdigest()
    if not stamps:
        raise FileNotFoundError("nothing is there")
    return stamps


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _raise(error: OSError) -> None:
    raise error
