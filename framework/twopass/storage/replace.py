"""Writing a Zarr store so that the old one or the new one is whole at every moment.

An object store cannot rename a folder, so no step here does:

1. The new store is written to a subfolder of the old one, `.incoming-ID`.
2. One small file, `.replacing`, names that subfolder. From then on, readers look for each file
   there first, and so see the new store.
3. The old store's metadata is deleted. Plain xarray now raises, and cannot read a mixture.
4. The old chunks give way to the new ones. The metadata follows, with the attributes last.
5. `.replacing` and the subfolder are deleted.

The next writer repeats steps 3 to 5 if they were cut short. A first write, whose subfolder is
`.first-ID`, skips step 2: it is no store until its attributes are in place.
"""

import json
import logging
import re
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from twopass.errors import StorageError
from twopass.storage import access
from twopass.storage.claim import LOCK_NAME
from twopass.storage.faults import AccessError, UnreachableError, reading
from twopass.storage.location import Location
from twopass.storage.lock import locked
from twopass.storage.store_version import StoreVersion
from twopass.storage.zarr_names import ATTRIBUTES, is_zarr_file

_log = logging.getLogger("twopass")

MARKER = ".replacing"
_PARTIAL_MARKER = re.compile(r"\.replacing\.partial-\w{8}")  # left by a write that was killed
_FIRST_PREFIX = ".first-"
_INCOMING_PREFIX = ".incoming-"
_STAGING_NAME = re.compile(r"\.(incoming|first)-[0-9a-f]{12}")
# A group's metadata is deleted in this order, and put in place in the opposite one.
_GROUP_FILES = (ATTRIBUTES, ".zmetadata", ".zgroup", "zarr.json")


@dataclass(frozen=True)
class _StagedStore:
    """A new store that is written in full, and waits to be moved into place.

    Attributes:
        subfolder: The name of the subfolder in which it was written.
        files: The relative names of all its files, including any that were moved already.
    """

    subfolder: str
    files: list[str]


def current_version(store: Location) -> Location:
    """Return the store, tied to the version that is there now. One that is tied stays as it is."""
    if store.version is not None:
        return store
    version = _read_version(store)
    if not version.digest:  # a replacement may have reached its third step just now
        version = _read_version(store)
    return replace(store, version=version)


def holds_only_leftovers(names: Collection[str]) -> bool:
    """Tell whether a folder with these names is empty, or holds only an unfinished first write."""
    if ATTRIBUTES in names or MARKER in names:
        return False
    was_begun = any(
        _STAGING_NAME.fullmatch(name) and name.startswith(_FIRST_PREFIX) for name in names
    )
    return was_begun or all(name.startswith(LOCK_NAME) for name in names)


@contextmanager
def replacing(
    store: Location, arrays: Collection[str], check: Callable[[], None]
) -> Iterator[Location]:
    """Yield a folder in which to write a store, which replaces `store` when the block ends.

    Args:
        store: The folder of the old store, if there is one, and of the new.
        arrays: The names of all arrays that an old store may have. Nothing else is deleted.
        check: Raises if the store must not be replaced. It is called under the lock.
    """
    is_new = not store.exists()
    try:
        with locked(store):
            check()
            cut_short = _read_marker(store)
            if cut_short is not None:
                _move_in(store, cut_short, arrays)
            with _staging_folder(store, arrays) as staging:
                yield staging
    except BaseException as error:
        if is_new and not isinstance(error, UnreachableError):
            with suppress(AccessError):
                store.prune()
        raise


@contextmanager
def _staging_folder(store: Location, arrays: Collection[str]) -> Iterator[Location]:
    """Yield the subfolder of step 1, and take the other steps if the block ends without error."""
    names = store.names()
    has_old = not holds_only_leftovers(names)
    _remove_leftovers(store, names, arrays, has_old)
    prefix = _INCOMING_PREFIX if has_old else _FIRST_PREFIX
    staging = store / f"{prefix}{uuid.uuid4().hex[:12]}"
    try:
        yield staging
        staged = _StagedStore(staging.name, sorted(staging.files()))
        if has_old and store.is_local:  # a power cut must not take both the old and the new
            for name in staged.files:
                access.flush((staging / name).url)
    except BaseException as error:
        if not isinstance(error, UnreachableError):
            with suppress(AccessError):
                staging.remove()
        raise
    if has_old:
        (store / MARKER).write(json.dumps({"from": staged.subfolder, "files": staged.files}))
    try:
        _move_in(store, staged, arrays)
    except AccessError as error:
        if not has_old:
            raise
        raise type(error)(
            f"{error} The new store is whole and twopass opens it, but other tools may not until "
            "it is written again."
        ) from None


def _remove_leftovers(
    store: Location, names: list[str], arrays: Collection[str], has_old: bool
) -> None:
    """Delete what writers that died have left. `names` is the listing of the store's folder."""
    abandoned = [name for name in names if _STAGING_NAME.fullmatch(name)]
    if abandoned and not has_old:
        # A first write had moved these. They go first: only its subfolder shows that they are ours.
        _remove_group_files(store, names, keep=())
        _remove_array_files(store, names, arrays, keep=())
    for name in abandoned:
        (store / name).remove()
    store.remove_files(name for name in names if _PARTIAL_MARKER.fullmatch(name))


def _move_in(store: Location, staged: _StagedStore, arrays: Collection[str]) -> None:
    """Take steps 3 to 5, from wherever an earlier attempt stopped."""
    staging = store / staged.subfolder
    names = store.names()
    new_files = set(staged.files)
    waiting = new_files.intersection(staging.files())
    if ATTRIBUTES in waiting:  # they are moved last, so otherwise all is in place
        _remove_group_files(store, names, keep=new_files - waiting)
        _remove_array_files(store, names, arrays, keep=new_files)
        staging.transfer_files(sorted(waiting.difference(_GROUP_FILES)), store)
        for name in reversed(_GROUP_FILES):
            if name in waiting:
                staging.transfer_files([name], store)
    if MARKER in names:  # before the subfolder, whose files a second attempt must find complete
        store.remove_files([MARKER])
    try:
        staging.remove()
    except AccessError as error:
        _log.warning("The store is written, but a copy stays until its next overwrite. %s", error)


def _remove_group_files(store: Location, names: list[str], *, keep: Collection[str]) -> None:
    """Delete the group's metadata, one file after another, except for the files in `keep`."""
    for name in _GROUP_FILES:
        if name in names and name not in keep:
            store.remove_files([name])


def _remove_array_files(
    store: Location, names: list[str], arrays: Collection[str], *, keep: Collection[str]
) -> None:
    """Delete the arrays' chunks and metadata, except for the files in `keep`."""
    present = [array for array in arrays if array in names]
    stale = []
    for array in present:
        if (store / array).is_link():  # what it leads to may be another store's
            stale.append(array)
            continue
        files = [f"{array}/{name}" for name in (store / array).files()]
        stale += [name for name in files if is_zarr_file(name) and name not in keep]
    store.remove_files(stale)
    for array in present:
        (store / array).prune()


def _read_version(store: Location) -> StoreVersion:
    staged = _read_marker(store)
    return StoreVersion.of(store.url, None if staged is None else staged.subfolder)


def _read_marker(store: Location) -> _StagedStore | None:
    """Return the new store that `.replacing` names, or None if no replacement is under way."""
    try:
        content = (store / MARKER).read_if_present()
    except AccessError as error:  # often the first call of all, and users know only the store
        raise type(error)(str(error).replace(str(store / MARKER), str(store))) from None
    if content is None:
        return None
    with reading(store / MARKER):
        marker = json.loads(content)
        if not _STAGING_NAME.fullmatch(marker["from"]):
            raise StorageError(f"{store / MARKER} is damaged: it names no incoming store.")
        return _StagedStore(marker["from"], list(marker["files"]))
