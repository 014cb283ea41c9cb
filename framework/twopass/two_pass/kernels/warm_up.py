"""Compiling ahead of the work, so that it happens once and workers only load the result."""

import logging
import os
import subprocess
import sys
from contextlib import suppress

from twopass.two_pass.kernels import native

_log = logging.getLogger("twopass")

_FOR_OLS = ("block", "cross_section")
_FOR_PENALTIES = ("path", "monomials")


def units(penalised: bool) -> tuple[str, ...]:
    """The modules of kernels that OLS fits need, and if `penalised` the others too."""
    return _FOR_OLS + _FOR_PENALTIES if penalised else _FOR_OLS


def is_compiled(penalised: bool) -> bool:
    """Whether the disk cache holds those units."""
    return not _missing(penalised)


def compile_kernels(penalised: bool) -> None:
    """Compile what the cache lacks, and load it. With a second core, a helper takes the path."""
    missing, helper = _missing(penalised), None
    if missing:
        _log.info("Compiling the solver. This happens once after an install.")
    if "path" in missing and len(missing) > 1 and _cores() > 1 and sys.executable:
        command = [sys.executable, "-P", "-m", __name__, "path"]
        with suppress(OSError):
            helper = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        for name in missing:
            if name != "path":
                native.load(name)
        if helper:
            helper.wait()
    finally:
        if helper:
            helper.kill()
            helper.wait()
    if "path" in missing:
        native.load("path")  # compiles after all if the helper could not store it


def _missing(penalised: bool) -> list[str]:
    return [name for name in units(penalised) if native.stored_code(name) is None]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


if __name__ == "__main__":
    native.machine_code(sys.argv[1])
