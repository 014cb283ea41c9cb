"""The form of the URLs of stores, including fsspec's chains such as `zip://us.zarr::all.zip`."""

import os
import re
from pathlib import Path
from typing import Any

_CACHE = re.compile(r"(^|(?<=::))(simplecache|filecache|blockcache|cached)(://)?::")
_ARCHIVE = re.compile(r"(zip|tar)(?:://(.*?))?::(.+)")


def is_local(url: str) -> bool:
    """Tell whether this is a path on a local or mounted disk, and not a URL."""
    return "://" not in url


def is_sftp(url: str) -> bool:
    return url.startswith(("sftp://", "ssh://"))


def normalised(text: str, relative_to: Path | None = None) -> str:
    """Return a user's path or URL in a form that means the same in every process.

    fsspec's caches are left out of it: they would hide a replaced store and another writer's lock.
    """
    text = _CACHE.sub("", text).removeprefix("file://")
    if chain := _ARCHIVE.fullmatch(text):
        inner = (chain[2] or "").strip("/")
        return f"{chain[1]}://{inner}::{normalised(chain[3], relative_to)}"
    if is_local(text):
        return os.path.abspath((relative_to or Path()) / os.path.expanduser(text))
    return text.rstrip("/")


def split_archive(url: str) -> tuple[str, str]:
    """Return a URL without the archive that it lies in, and that archive's path or URL, if any."""
    if _ARCHIVE.fullmatch(url):
        inner, _, archive = url.partition("::")
        return inner, archive
    return url, ""


def joined(folder: str, name: str) -> str:
    """Return the path or URL of a file in a folder."""
    inner, archive = split_archive(folder)
    if not archive:
        return f"{folder}/{name}"
    separator = "" if inner.endswith("://") else "/"
    return f"{inner}{separator}{name}::{archive}"


def parent_and_name(url: str) -> tuple[str, str]:
    """Return the folder around a path or URL, and its name there."""
    inner, archive = split_archive(url)
    if not archive:
        return os.path.split(url)
    protocol, _, path = inner.partition("://")
    folder, _, name = path.rpartition("/")
    return f"{protocol}://{folder}::{archive}", name


def filesystem_and_path(url: str) -> tuple[Any, str]:
    """Return fsspec's file system for a URL, and the path within it."""
    import fsspec  # on demand, so that a command on a disk does not wait for it

    # Other processes write too, so a remembered listing would be stale. SFTP remembers none, and
    # would take the option for one of its connection.
    options = {} if is_sftp(url) else {"use_listings_cache": False}
    return fsspec.core.url_to_fs(url, **options)
