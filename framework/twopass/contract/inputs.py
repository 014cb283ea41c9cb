"""The files, folders and URLs that the options of a strategy or a score name."""

import io
import os
import re
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from twopass.storage.urls import filesystem_and_path
from twopass.storage.web import open_url

_URL = re.compile(r"^([A-Za-z][\w+.-]+):/+")
_TIMEOUT_SECONDS = 60


class UrlPath(type(Path())):  # type: ignore[misc]
    """A URL in an option of the type `Path`. `str()` gives it back, and it can be read."""

    _url: str | None = None

    @classmethod
    def of(cls, url: str) -> "UrlPath":
        """Return a path that keeps the URL's exact text, which `Path` would tidy."""
        path = cls(url)
        path._url = url
        return path

    @property
    def is_http(self) -> bool:
        """Whether it is read from a web server. Any other URL is read through fsspec."""
        return str(self).startswith(("http://", "https://"))

    def __str__(self) -> str:
        return self._url or _URL.sub(r"\1://", super().__str__().replace(os.sep, "/"))

    def __repr__(self) -> str:
        return f"UrlPath({str(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return UrlPath.of, (str(self),)

    def open(self, mode: str = "r", buffering: int = -1, *text: Any, **options: Any) -> IO[Any]:
        if self.is_http:
            with open_url(str(self), _TIMEOUT_SECONDS) as reply:
                content = io.BytesIO(reply.read())
        else:
            filesystem, path = self.filesystem_and_path()
            content = io.BytesIO(filesystem.cat_file(path))
        return content if "b" in mode else io.TextIOWrapper(content, *text, **options)

    def filesystem_and_path(self) -> tuple[Any, str]:
        """Return fsspec's file system for the URL, and the path within it."""
        return filesystem_and_path(str(self))


def as_paths(value: Any, folder: Path | None) -> Any:
    """Return text or paths, alone or in a list or dict, as absolute paths or URLs."""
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
