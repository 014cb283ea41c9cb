"""Calling the kernels from Python. Cached machine code is loaded without importing numba."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from twopass.errors import StrategyError, TwopassError
from twopass.two_pass.compiler import build, cache
from twopass.two_pass.compiler.memory import Workspace
from twopass.two_pass.compiler.processor import target_machine

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # a call releases the GIL
_SETTINGS_OF_NUMBA = "NUMBA_"
_lock = threading.RLock()
_loaded: dict[str, Any] = {}  # LLVM's execution engines, which own the code, by module


@dataclass(frozen=True)
class Entry:
    """A kernel that is marked with `jit.entry`. Its module is loaded or compiled on first use."""

    module: str
    name: str

    def __call__(self, workspace: Workspace) -> int:
        """Run the kernel on a workspace, and return what it returns."""
        return int(_C_FUNCTION(self.address())(workspace.address))

    def address(self) -> int:
        """Return where the kernel's code starts, so that another module's kernel can call it."""
        with _lock, explaining_failure():
            if self.module not in _loaded:
                _loaded[self.module] = _link(machine_code(self.module))
            address = _loaded[self.module].get_function_address(f"twopass_{self.name}")
            if not address:
                raise LookupError(f"{self.module} has no entry named {self.name}.")
        return int(address)


def machine_code(module: str) -> bytes:
    """Return the module's object file from the cache, or else compile it and keep it there."""
    code = cache.read(module)
    if code is None:
        code = build.compile_module(module)
        cache.write(module, code)
    return code


@contextmanager
def explaining_failure() -> Iterator[None]:
    """Turn whatever numba or LLVM raises into a `StrategyError` with the cause and the remedy."""
    try:
        yield
    except TwopassError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".")
        message = (
            "This strategy needs the compiled kernels of twopass, which could not be compiled or "
            f"loaded ({type(error).__name__}: {cause}). Install twopass again in a new "
            "environment, which brings versions of numba and llvmlite that it was tested with."
        )
        settings = sorted(name for name in os.environ if name.startswith(_SETTINGS_OF_NUMBA))
        if settings:
            message += f" Or try it without these environment variables: {', '.join(settings)}."
        raise StrategyError(message) from error


def _link(code: bytes) -> Any:
    """Link an object file into this process."""
    import llvmlite.binding as llvm

    machine = target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
