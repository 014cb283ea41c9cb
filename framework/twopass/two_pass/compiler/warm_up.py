"""Compiling before any fit starts, so that it happens once and workers load from the cache."""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from twopass.two_pass.compiler import build, cache, native

_log = logging.getLogger("twopass")


def compile_kernels(entries: Sequence[native.Entry]) -> None:
    """Load the entries, and compile those that the cache lacks.

    Name the slowest to compile first: with a second core, another process takes that one.

    Raises:
        StrategyError: If an entry can be neither compiled nor loaded.
    """
    with native.explaining_failure():
        missing = missing_modules(entries)
        if missing:
            _log.info("Compiling the solver. This happens once after an install.")
        if len(missing) > 1 and _cores() > 1 and sys.executable:
            slowest = missing[0]
            # If the other process fails, the loop at the end compiles its module after all.
            with suppress(OSError), build.compiling_process(slowest) as process:
                for entry in entries:
                    if entry.module != slowest:
                        entry.address()
                cache.write(slowest, build.code_from(process, slowest))
    for entry in entries:
        entry.address()


def missing_modules(entries: Sequence[native.Entry]) -> list[str]:
    """List the entries' modules whose machine code is not in the cache."""
    modules = dict.fromkeys(entry.module for entry in entries)
    return [module for module in modules if cache.read(module) is None]


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
