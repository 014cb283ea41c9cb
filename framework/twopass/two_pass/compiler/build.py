"""Compiling one module of kernels to machine code, in this process or in a new one."""

import importlib
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from twopass.two_pass.compiler import cache


def compile_module(module: str) -> bytes:
    """Compile the module of that name, and return its object file."""
    import numba

    cache.check_sources_unchanged()
    if not numba.config.DISABLE_JIT:
        return _compile_here(module)
    # NUMBA_DISABLE_JIT is meant for the user's own code, but it also disables parts of numba that
    # the kernels need, from the moment that numba is imported.
    with compiling_process(module) as process:
        return code_from(process, module)


@contextmanager
def compiling_process(module: str) -> Iterator[subprocess.Popen[bytes]]:
    """Start a process that compiles the module, and end it on leaving the block."""
    command = [sys.executable, "-P", "-m", __name__, module]
    variables = {"NUMBA_DISABLE_JIT": "0", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with subprocess.Popen(
        command, env=os.environ | variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def code_from(process: subprocess.Popen[bytes], module: str) -> bytes:
    """Wait for a compiling process, and return its object file."""
    output, errors = process.communicate()
    if code := cache.without_checksum(module, output):
        return code
    last_line = errors.decode(errors="replace").strip().rpartition("\n")[2]
    raise ChildProcessError(last_line or "The compiling process returned no valid code.")


def _compile_here(module: str) -> bytes:
    from twopass.two_pass.compiler import jit

    return jit.object_code(importlib.import_module(module))


if __name__ == "__main__":
    sys.stdout.buffer.write(cache.with_checksum(sys.argv[1], _compile_here(sys.argv[1])))
