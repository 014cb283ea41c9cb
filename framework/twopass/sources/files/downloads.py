"""Files named by URL: downloaded once into a cache, and checked against their digest."""

import hashlib
import json
import os
import re
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO
from urllib.parse import unquote, urlsplit

from twopass.errors import DataError, StorageError
from twopass.sources import limits
from twopass.sources.files.unpack import is_web_page

_SECONDS_OF_SILENCE = 30
_RECORD = "download.json"


@dataclass(frozen=True)
class Download:
    """A URL's copy in the cache, and when it was made."""

    url: str
    path: Path
    sha256: str
    time: str


def is_url(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def cache_folder() -> Path:
    """Return `TWOPASS_CACHE`, or else twopass's folder among the user's caches."""
    if chosen := os.environ.get("TWOPASS_CACHE"):
        return Path(chosen).expanduser()
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(caches or Path.home() / ".cache") / "twopass" / "downloads"


def fetch(url: str, *, refresh: bool = False) -> Download:
    """Return a URL's copy in the cache.

    It is downloaded first if it is absent or damaged, or if `refresh` is set.
    """
    try:
        name = re.sub(r"[^\w.^=-]", "_", unquote(urlsplit(url).path).rstrip("/").split("/")[-1])
    except ValueError as error:
        raise DataError(f"{url} is not a valid URL: {error}.") from None
    folder = cache_folder() / hashlib.sha256(url.encode()).hexdigest()[:24]
    path = folder / "file" / (name.strip(".")[-100:] or "download")
    try:
        if not refresh and (copy := _cached(url, path)):
            return copy
        return _store(url, path)
    except OSError as error:
        raise StorageError(
            f"Cannot keep {url} in {folder}: {error}. Set TWOPASS_CACHE to another folder."
        ) from None


def _cached(url: str, path: Path) -> Download | None:
    """Return the copy in the cache, or None if it is absent or no longer matches its digest."""
    try:
        record = json.loads((path.parents[1] / _RECORD).read_text("utf-8"))
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        return Download(url, path, digest, record["time"]) if digest == record["sha256"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _store(url: str, path: Path) -> Download:
    """Download a URL into the cache. An earlier copy stays until the new one is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parents[1]) as scratch:
        partial = Path(scratch, "partial")
        record = Path(scratch, _RECORD)
        with partial.open("w+b") as stream:
            _download(url, stream)
            stream.seek(0)
            if not (head := stream.read(256)) or is_web_page(head):
                raise DataError(
                    f"{url} gave {'a web page' if head else 'nothing'}, not data. Use the address "
                    "of the file itself, or download it in a browser and give its path."
                )
            stream.seek(0)
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        time = datetime.now(UTC).isoformat(timespec="seconds")
        record.write_text(json.dumps({"sha256": digest, "time": time}), "utf-8")
        partial.replace(path)
        record.replace(path.parents[1] / _RECORD)
    return Download(url, path, digest, time)


def _download(url: str, target: IO[bytes]) -> None:
    """Write a URL's content to `target`, and refuse one that is too large or breaks off."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.parse import quote
    from urllib.request import Request, urlopen

    def unreachable(error: Exception) -> DataError:
        return DataError(
            f"Cannot download {url}: {getattr(error, 'reason', error)}. If you are offline, "
            "connect once, after which the copy in the cache serves; or download the file "
            "elsewhere and give its path."
        )

    request = Request(quote(url, safe="%/:=&?~#+!$,;'@()*[]"), headers={"User-Agent": "twopass"})
    try:
        response = urlopen(request, timeout=_SECONDS_OF_SILENCE)
    except HTTPError as error:
        error.close()
        raise DataError(f"Cannot download {url}: the server answers {error}.") from None
    except (OSError, HTTPException, ValueError) as error:
        raise unreachable(error) from None
    with response:
        length = response.headers.get("Content-Length", "")
        promised = int(length) if length.isdecimal() else 0
        while True:
            size = max(promised, target.tell())
            limits.check_limit(size, limits.DOWNLOAD_BYTES, f"Bytes of {url}", "Give a path.")
            try:
                piece = response.read(1 << 20)
            except (OSError, HTTPException) as error:
                raise unreachable(error) from None
            if not piece:
                break
            target.write(piece)
    if target.tell() < promised:
        raise DataError(
            f"The download of {url} broke off after {target.tell():,} of {promised:,} bytes. "
            "Try again."
        )
