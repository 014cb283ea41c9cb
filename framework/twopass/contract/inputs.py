"""The files, folders and URLs that a strategy's options name, and digests of their content."""

import hashlib
import io
import os
import re
import urllib.request
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

_URL = re.compile(r"^([A-Za-z][\w+.-]+):/+")
_TIMEOUT_SECONDS = 60
_NO_INPUT = {"__pycache__", ".git", ".ipynb_checkpoints"}
_MARKS_OF_A_RUN = {"fits.zarr", "unfinished.json", ".lock"}
_MOST_BYTES = 1 << 30  # of a folder; beyond it, sizes and times of change stand for the content


class UrlPath(type(Path())):  # type: ignore[misc]
    """A URL in an option of the type `Path`. `str()` gives it back, and it can be read."""

    _url: str | None = None

    @classmethod
    def of(cls, url: str) -> "UrlPath":
        path = cls(url)
        path._url = url
        return path

    def __str__(self) -> str:
        return self._url or _URL.sub(r"\1://", super().__str__().replace(os.sep, "/"))

    def __repr__(self) -> str:
        return f"UrlPath({str(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return UrlPath.of, (str(self),)

    def open(self, mode: str = "r", buffering: int = -1, *text: Any, **options: Any) -> IO[Any]:
        if str(self).startswith(("http://", "https://")):
            with urllib.request.urlopen(str(self), timeout=_TIMEOUT_SECONDS) as reply:
                content = io.BytesIO(reply.read())
        else:
            filesystem, path = self._filesystem()
            content = io.BytesIO(filesystem.cat_file(path))
        return content if "b" in mode else io.TextIOWrapper(content, *text, **options)

    def _filesystem(self) -> tuple[Any, str]:
        import fsspec

        return fsspec.core.url_to_fs(str(self), use_listings_cache=False)


def as_paths(value: Any, folder: Path | None) -> Any:
    """Text or paths, alone or in a list or dict, as absolute paths or URLs."""
    if isinstance(value, list | tuple):
        return type(value)(as_paths(item, folder) for item in value)
    if isinstance(value, Mapping):
        return {key: as_paths(item, folder) for key, item in value.items()}
    if not isinstance(value, str | os.PathLike):
        return value
    # A URL that went through `Path` has lost one of its slashes.
    text = str(value) if "://" in str(value) else _URL.sub(r"\1://", os.fspath(value))
    if text.startswith("file:"):
        text = urllib.request.url2pathname(_URL.sub("/", text))
    if _URL.match(text):
        return UrlPath.of(text)
    return ((folder or Path()) / Path(text).expanduser()).absolute()


def content_digest(path: Path, *, folders: bool) -> str:
    """A digest of a file, or of all files in a folder. It raises if they cannot be read."""
    total = hashlib.sha256()
    for name, digest in _of_url(path) if isinstance(path, UrlPath) else _of_local(path, folders):
        total.update(repr((name, digest)).encode(errors="backslashreplace"))
    return total.hexdigest()


def _of_local(path: Path, folders: bool) -> Iterator[tuple[str, object]]:
    if path.is_file():
        yield "", _of_file(path)
    elif folders and path.is_dir():
        files = {file: file.stat() for file in _files_in(path)}
        is_large = sum(status.st_size for status in files.values()) > _MOST_BYTES
        for file, status in files.items():
            stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            yield file.relative_to(path).as_posix(), stamp if is_large else _of_file(file)


def _files_in(folder: Path) -> Iterator[Path]:
    """A run folder is left out: it changes with every run that is written there."""
    visited: set[str] = set()
    for place, subfolders, names in os.walk(folder, onerror=_raise, followlinks=True):
        real = os.path.realpath(place)
        if real in visited or (visited and _MARKS_OF_A_RUN & {*subfolders, *names}):
            subfolders.clear()
            continue
        visited.add(real)
        subfolders[:] = sorted(set(subfolders) - _NO_INPUT)
        yield from filter(Path.is_file, (Path(place, name) for name in sorted(names)))


def _of_url(url: UrlPath) -> Iterator[tuple[str, object]]:
    if str(url).startswith(("http://", "https://")):
        yield "", _of_file(url)
        return
    filesystem, path = url._filesystem()
    files = sorted(filesystem.find(path))
    if not files:
        raise FileNotFoundError("nothing is there")
    for file in files:
        with filesystem.open(file, "rb") as content:
            yield file.removeprefix(path), hashlib.file_digest(content, "sha256").hexdigest()


def _of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _raise(error: OSError) -> None:
    raise error
