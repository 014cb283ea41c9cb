"""The cache of machine code on disk, with one file for each module of kernels.

A file's name holds a key that covers all that can change the code: the sources, the versions of
Python, numba and llvmlite, and the processor. Its content starts with a checksum. A cache that is
damaged, full or read-only costs the time of compiling, and nothing else.
"""

import functools
import hashlib
import importlib.metadata
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from twopass.errors import StrategyError
from twopass.two_pass.compiler.processor import processor

_PACKAGE = Path(__file__).parents[2]
_BESIDE_SOURCES = Path(__file__).parent / "__pycache__"
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# Every file of twopass that compiling imports. A test compares this list with what it does import.
_SOURCE_PATTERNS = (
    "__init__.py",
    "errors.py",
    "redaction.py",
    "contract/__init__.py",
    "contract/status.py",
    "two_pass/__init__.py",
    "two_pass/compiler/*.py",
    "two_pass/kernels/*.py",
)


def _hash_sources() -> dict[str, list[str]]:
    """Hash the files that each pattern matches."""
    digests = {}
    for pattern in _SOURCE_PATTERNS:
        paths = sorted(_PACKAGE.glob(pattern))
        contents = [path.name.encode() + b"\0" + path.read_bytes() for path in paths]
        digests[pattern] = [hashlib.sha256(content).hexdigest() for content in contents]
    return digests


# The machine code must match the workspaces that this process imported, whatever is edited later.
_SOURCES_AT_IMPORT = _hash_sources()


@functools.cache
def key() -> str:
    """Compute the digest of all that the machine code depends on, without importing numba."""
    for pattern, digests in _SOURCES_AT_IMPORT.items():
        if not digests:
            raise StrategyError(
                f"The compiled code of twopass cannot be checked against its source, because no "
                f"file matches {_PACKAGE / pattern}. Install twopass again, with its .py files."
            )
    versions = [importlib.metadata.version(library) for library in ("numba", "llvmlite")]
    parts = (_SOURCES_AT_IMPORT, sys.implementation.cache_tag, versions, processor())
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def check_sources_unchanged() -> None:
    """Raise if code that was compiled now would not be the code that the key stands for."""
    if _hash_sources() != _SOURCES_AT_IMPORT:
        raise StrategyError(
            "The source of twopass has changed since this process imported it, so its kernels "
            "cannot be compiled. Restart Python."
        )


def read(module: str) -> bytes | None:
    """Return the module's machine code, or None if no cache folder holds it whole."""
    for folder in _folders():
        with suppress(OSError):
            if code := without_checksum(module, (folder / _file_name(module)).read_bytes()):
                return code
    return None


def write(module: str, code: bytes) -> None:
    """Keep the module's machine code in the first cache folder that takes it, if any does."""
    for folder in _folders():
        path = folder / _file_name(module)
        partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(with_checksum(module, code))
            partial.replace(path)
            return
        except OSError:
            with suppress(OSError):
                partial.unlink()


def with_checksum(module: str, code: bytes) -> bytes:
    """Put a checksum before the code. It covers the module's name and the key too."""
    return hashlib.sha256(_file_name(module).encode() + code).digest() + code


def without_checksum(module: str, content: bytes) -> bytes | None:
    """Undo `with_checksum`. Return None if the content is damaged, or was made for another key."""
    code = content[_CHECKSUM_BYTES:]
    return code if content == with_checksum(module, code) else None


def _file_name(module: str) -> str:
    return f"{module.rpartition('.')[2]}-{key()}.kernel"


def _folders() -> Iterator[Path]:
    """Yield the folder that the user chose; else the one beside the sources, then the user's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "twopass")
        return
    yield _BESIDE_SOURCES
    with suppress(RuntimeError):  # an account may have no home
        users_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(users_cache, "twopass")
