"""The names of the files in a Zarr store, by which they are told from a user's own files."""

import re
from collections.abc import Iterable

ATTRIBUTES = ".zattrs"
METADATA_FILES = (".zarray", ATTRIBUTES, ".zgroup", ".zmetadata", "zarr.json")

_METADATA = "|".join(map(re.escape, METADATA_FILES))
_CHUNK = r"\d+(\.\d+)*"
# A write that was killed leaves one of these endings: the first is ours, and the second Zarr's.
_PARTIAL = r"\.partial-[0-9a-f]{8}|\.[0-9a-f]{32}\.partial"
_ZARR_FILE = re.compile(rf"({_METADATA}|{_CHUNK})({_PARTIAL})?")


def chunk_name(index: Iterable[int]) -> str:
    """Return the name of a chunk's file, such as "0.3", from its position along each dimension."""
    return ".".join(map(str, index))


def is_chunk_name(name: str) -> bool:
    """Tell whether this is the name of a chunk's file in its array's folder."""
    return re.fullmatch(_CHUNK, name) is not None


def is_zarr_file(name: str) -> bool:
    """Tell whether a relative name is one that Zarr gives to a store's metadata or chunks.

    The files of another store, which someone has saved inside this one, do not count.
    """
    return ".zarr/" not in name and _ZARR_FILE.fullmatch(name.rpartition("/")[2]) is not None
