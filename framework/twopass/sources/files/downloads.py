"""Files named by URL: downloaded once into a cache, and checked against their digest."""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from twopass.errors import DataError, StorageError
from twopass.redaction import redacted_url
from twopass.sources import limits
from twopass.sources.files.unpack import HEAD_BYTES, File, is_web_page

_SECONDS_OF_SILENCE = 30
_RECORD = "download.json"


@dataclass(frozen=True)
class Download:
    """A URL's copy, and when it was made. `shown_url` is the URL without its credentials."""

    shown_url: str
    path: Path
    sha256: str
    time: str


_refreshed: ContextVar[Mapping[str, Download] | None] = ContextVar("refreshed", default=None)


def is_url(path: str) -> bool:
    """Tell whether a recipe names a file to download. A URL of another kind is refused."""
    if path.lower().startswith(("http://", "https://")):
        return True
    if re.match(r"\s*[A-Za-z][\w+:.-]+://", path):
        raise DataError(
            f"Cannot download {redacted_url(path)!r}: a recipe's URL must start with http:// or "
            "https://. Download the file and give its path."
        )
    return False


def cache_folder() -> Path:
    """Return `TWOPASS_CACHE`, or else twopass's folder among the user's caches."""
    if chosen := os.environ.get("TWOPASS_CACHE"):
        return Path(chosen).expanduser()
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(caches or Path.home() / ".cache") / "twopass" / "downloads"


def fetch(url: str) -> Download:
    """Return a URL's copy in the cache. It is downloaded first if it is absent or damaged."""
    if copy := (_refreshed.get() or {}).get(url) or _cached(url):
        return copy
    with _on_trial(url) as copy:
        return keep(url, copy)


@contextmanager
def refreshing(urls: Iterable[str]) -> Iterator[Mapping[str, Download]]:
    """Download these URLs again, and inside the block have `fetch` return the new copies.

    The cache changes only for those that are passed to `keep`.
    """
    with ExitStack() as stack:
        copies = {url: stack.enter_context(_on_trial(url)) for url in dict.fromkeys(urls)}
        stack.callback(_refreshed.reset, _refreshed.set(copies))
        yield copies


@contextmanager
def _on_trial(url: str) -> Iterator[Download]:
    """Download a URL beside its copy in the cache. It is deleted after the block, unless kept."""
    place = _place_of(url)
    with ExitStack() as stack:
        with _using_cache(url):
            place.parent.mkdir(parents=True, exist_ok=True)
            scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=place.parents[1]))
            path = Path(scratch, place.name)
            with path.open("wb") as stream:
                media_type = _download(url, stream)
            _check_is_data(path, media_type, redacted_url(url))
            digest = _digest(path)
        time = datetime.now(UTC).isoformat(timespec="seconds")
        yield Download(redacted_url(url), path, digest, time)


def keep(url: str, copy: Download) -> Download:
    """Make a download that is on trial the URL's copy in the cache."""
    place = _place_of(url)
    record = copy.path.with_name(f".{_RECORD}")
    with _using_cache(url):
        record.write_text(json.dumps({"sha256": copy.sha256, "time": copy.time}), "utf-8")
        copy.path.replace(place)
        record.replace(place.parents[1] / _RECORD)
    return replace(copy, path=place)


def _place_of(url: str) -> Path:
    """Return where the cache keeps a URL's copy. The file has the name that ends the URL."""
    path = re.split("[?#]", redacted_url(url))[0].partition("://")[2].partition("/")[2]
    name = re.sub(r"[^\w.^=-]", "_", unquote(path).rstrip("/").split("/")[-1])
    folder = cache_folder() / hashlib.sha256(url.encode()).hexdigest()[:24]
    return folder / "file" / (name.strip(".")[-100:] or "download")


@contextmanager
def _using_cache(url: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot keep {redacted_url(url)} in {cache_folder()}: {error}. "
            "Set TWOPASS_CACHE to another folder."
        ) from None


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _cached(url: str) -> Download | None:
    """Return the copy in the cache, or None if it is absent or no longer matches its digest."""
    path = _place_of(url)
    try:
        record = json.loads((path.parents[1] / _RECORD).read_text("utf-8"))
        if _digest(path) == record["sha256"]:
            return Download(redacted_url(url), path, record["sha256"], record["time"])
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return None


def _check_is_data(path: Path, media_type: str, shown_url: str) -> None:
    """Refuse what servers send in place of a file, and a packed file that is damaged."""
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES).lstrip()
    # Servers mislabel tables too, so the stated type counts only if the content agrees.
    is_markup = head.startswith(b"<") and not re.match(rb"<\w+>[,;\t]|<stata_dta>", head)
    if not head:
        found = "nothing"
    elif is_web_page(head) or (is_markup and media_type.endswith(("html", "xml"))):
        found = "a web page"
    elif head.startswith((b"{", b"[")) and media_type.endswith("json"):
        found = "a message in JSON"
    else:
        File(path, "", name=f"The download of {shown_url}").check_packing()
        return
    raise DataError(
        f"{shown_url} gave {found}, not data. Use the address of the file itself, or download it "
        "in a browser and give its path."
    )


def _download(url: str, target: IO[bytes]) -> str:
    """Write a URL's content to `target`, and return the media type that the server states.

    Content that is too large or breaks off is refused.
    """
    from http.client import HTTPException

    from twopass.storage.web import RefusedError, open_url

    shown_url = redacted_url(url)

    def unreachable(error: Exception) -> DataError:
        # What a server garbles may repeat the request, and with it the key.
        is_garbled = isinstance(error, HTTPException)
        cause = type(error).__name__ if is_garbled else getattr(error, "reason", error)
        return DataError(
            f"Cannot download {shown_url}: {cause}. If you are offline, connect once, after which "
            "the copy in the cache serves; or download the file elsewhere and give its path."
        )

    try:
        response = open_url(url, _SECONDS_OF_SILENCE)
    except (RefusedError, ValueError) as error:
        raise DataError(f"Cannot download {shown_url}: {error}.") from None
    except (OSError, HTTPException) as error:
        raise unreachable(error) from None
    with response:
        length = response.headers.get("Content-Length", "")
        promised = int(length) if length.isdecimal() else 0
        while True:
            size = max(promised, target.tell())
            limits.check_limit(size, limits.DOWNLOAD_BYTES, f"Bytes of {shown_url}", "Give a path.")
            try:
                piece = response.read(1 << 20)
            except (OSError, HTTPException) as error:
                raise unreachable(error) from None
            if not piece:
                break
            target.write(piece)
    if target.tell() < promised:
        raise DataError(
            f"The download of {shown_url} broke off after {target.tell():,} of {promised:,} "
            "bytes. Try again."
        )
    return response.headers.get_content_type()
