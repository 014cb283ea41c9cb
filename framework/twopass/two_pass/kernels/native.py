"""The kernels as machine code: compiled once, kept on disk, and loaded without numba.

A unit is a module of kernels. Its object file is stored under a name that covers the kernels'
sources and the processor, behind a checksum. A cache that is damaged, full or read-only costs
the time of compiling, and nothing else.
"""

import ctypes
import hashlib
import importlib
import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from twopass.two_pass.kernels.memory import Workspace

_HERE = Path(__file__).parent
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py"))))
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # calls release the GIL
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_lock = threading.RLock()
_loaded: dict[str, "Unit"] = {}


class Unit:
    """An object file, linked into this process."""

    def __init__(self, code: bytes) -> None:
        import llvmlite.binding as llvm

        machine = target_machine()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, entry: str) -> int:
        """Where the kernel of that name starts. It must be marked as an `entry`."""
        with _lock:
            if not (address := self._engine.get_function_address(f"twopass_{entry}")):
                raise LookupError(f"No kernel is named {entry}.")
        return int(address)

    def call(self, entry: str, workspace: Workspace) -> int:
        return int(_ENTRY(self.address(entry))(workspace.address))


def load(name: str) -> Unit:
    """The unit from memory, else from disk, else from the compiler."""
    with _lock:
        if name not in _loaded:
            _loaded[name] = Unit(machine_code(name))
        return _loaded[name]


def stored_code(name: str) -> bytes | None:
    """The unit's object file, if some cache folder holds it whole."""
    for path in _places(name):
        with suppress(OSError):
            content = path.read_bytes()
            code = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == _checksum(path, code):
                return code
    return None


def machine_code(name: str) -> bytes:
    """The unit's object file. A new one is kept in the first cache folder that takes it."""
    if code := stored_code(name):
        return code
    code = _compile(name)
    for path in _places(name):
        partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_checksum(path, code) + code)
            partial.replace(path)
            break
        except OSError:
            with suppress(OSError):
                partial.unlink()
    return code


def target_machine() -> Any:
    """LLVM's description of this processor."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    name, features = processor()
    relocation = "static" if target.name.startswith("x86") else "default"
    relocation = "pic" if target.name.startswith("ppc") else relocation
    return target.create_target_machine(name, features, opt=2, reloc=relocation, jit=True)


@cache
def processor() -> tuple[str, str]:
    """The name and the features to compile for. numba's variables override the host's."""
    import llvmlite.binding as llvm

    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = ""
    if name != "generic":
        with suppress(RuntimeError):  # LLVM cannot tell on every system
            features = llvm.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _compile(name: str) -> bytes:
    from twopass.two_pass.kernels import jit

    return jit.object_code(vars(importlib.import_module(f"{__package__}.{name}")).values())


def _places(name: str) -> Iterator[Path]:
    """The folder that the user chose; else beside the sources, and then the user's cache."""
    file_name = f"{name}-{_revision()}.kernel"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "twopass", file_name)
        return
    yield _HERE / "__pycache__" / file_name
    with suppress(RuntimeError):  # an account may have no home
        users = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield Path(users, "twopass", file_name)


@cache
def _revision() -> str:
    import llvmlite
    import llvmlite.binding as llvm

    parts = _SOURCES.hexdigest(), llvmlite.__version__, llvm.get_process_triple(), processor()
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()
