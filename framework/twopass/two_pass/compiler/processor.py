"""The processor that the kernels are compiled for."""

import os
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple


class Processor(NamedTuple):
    """A processor as LLVM describes it."""

    triple: str  # the architecture and the operating system
    name: str
    features: str  # such as "+avx2,-avx512f"


@cache
def processor() -> Processor:
    """Describe this machine's processor, unless numba's environment variables name another."""
    import llvmlite.binding as llvm

    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = ""
    if name != "generic":
        with suppress(RuntimeError):  # LLVM cannot tell on every system
            features = llvm.get_host_cpu_features().flatten()
    features = os.environ.get("NUMBA_CPU_FEATURES", features)
    return Processor(llvm.get_process_triple(), name, features)


def target_machine() -> Any:
    """Make LLVM's code generator for that processor."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    chosen = processor()
    target = llvm.Target.from_triple(chosen.triple)
    if target.name.startswith("x86"):
        relocation = "static"
    elif target.name.startswith("ppc"):
        relocation = "pic"
    else:
        relocation = "default"
    return target.create_target_machine(
        chosen.name, chosen.features, opt=2, reloc=relocation, jit=True
    )
