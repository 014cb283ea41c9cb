"""The one layer through which stores and run folders are read, written and deleted.

Its promises hold on a disk and behind an fsspec URL, for all that goes through a `Location`:

1. A name is never a pattern, and never leads out of its folder.
2. A file is replaced in one step, without hard links. A reader sees the old content or the new.
3. A delete has happened when it returns, and follows no symbolic link.
4. Inside `locked(folder)`, each write and delete first checks that the lock is still held. A
   `Location` that is pickled meanwhile makes the same check on the worker that receives it.
5. A `Location` from `current_version` reads that version of a store, or raises.
6. `replacing(store)` leaves the old store or the new one, whole, wherever it stops.
7. A refusal or a silence of the storage is an `AccessError`, which names the cause and no
   credential. It says nothing against the data, so nothing may be deleted because of it.

`Location` does each operation through `access.py`, which picks a `Backend` for the URL: the disk,
S3, SFTP, an archive, or fsspec. `lock.py` and `claim.py` keep promise 4, `store_version.py`
promise 5, and `replace.py` promise 6. `datasets.py` and `chunks.py` put arrays into Zarr's files.
"""

from twopass.redaction import redacted, redacted_settings
from twopass.storage.claim import LOCK_NAME
from twopass.storage.faults import AccessError, check_format, reading, writing
from twopass.storage.location import Location, PathLike
from twopass.storage.lock import locked
from twopass.storage.replace import current_version, holds_only_leftovers, replacing
from twopass.storage.store_version import StoreChangedError
from twopass.storage.zarr_names import is_zarr_file

__all__ = [
    "LOCK_NAME",
    "AccessError",
    "Location",
    "PathLike",
    "StoreChangedError",
    "check_format",
    "current_version",
    "holds_only_leftovers",
    "is_zarr_file",
    "locked",
    "reading",
    "redacted",
    "redacted_settings",
    "replacing",
    "writing",
]
