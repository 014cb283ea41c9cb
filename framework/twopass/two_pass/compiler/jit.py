"""From kernels to an object file: numba translates each once, and LLVM optimises them together.

`numba.njit` would optimise a function again inside each of its callers, and pass every array as
seven numbers. For these kernels that takes several times as long.
"""

import inspect
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import llvmlite.binding as llvm

from twopass.two_pass.compiler import numba_internals
from twopass.two_pass.compiler.pointers import numba_type
from twopass.two_pass.compiler.processor import target_machine

Function = TypeVar("Function", bound=Callable[..., Any])

_entries: list[Callable[..., Any]] = []
_kernels: dict[str, Callable[..., Any]] = {}  # by symbol


def kernel(function: Function) -> Function:
    """Let kernels call this function, with the types that it is annotated with.

    It may allocate nothing and raise nothing.
    """
    symbol = _symbol(function)
    if _kernels.setdefault(symbol, function).__module__ != function.__module__:
        raise NameError(f"Two kernels are named {function.__name__}.")

    def emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = builder.module.globals.get(symbol)
        if callee is None:
            callee = numba_internals.c_function(builder.module, symbol, _signature(function))
        return builder.call(callee, arguments)

    numba_internals.declare(function, _signature(function), emit_call)
    return function


def entry(function: Function) -> Function:
    """Let Python call this kernel too. It takes one workspace and returns an int."""
    _entries.append(function)
    return kernel(function)


def object_code(module: ModuleType) -> bytes:
    """Compile the module's entries, and all that they call, to one object file."""
    exported = {_symbol(entry) for entry in _entries if entry.__module__ == module.__name__}
    with numba_internals.compiler_lock():
        machine = target_machine()
        program = _link_with_callees(exported, machine)
        for value in (*program.functions, *program.global_variables):
            if not value.is_declaration and value.name not in exported:
                value.linkage = "internal"
        _optimise(program, machine)
        return bytes(machine.emit_object(program))


def _link_with_callees(symbols: set[str], machine: Any) -> Any:
    """Gather these kernels, and those that they call in turn, in one LLVM module."""
    program = llvm.parse_assembly("")
    program.triple = machine.triple
    program.data_layout = str(machine.target_data)
    waiting = set(symbols)
    linked = set()
    while waiting:
        for source in _translate(waiting.pop()):
            if source not in linked:
                linked.add(source)
                part = llvm.parse_assembly(source)
                part.triple = program.triple
                part.data_layout = program.data_layout
                program.link_in(part)
        undefined = {function.name for function in program.functions if function.is_declaration}
        waiting |= undefined & _kernels.keys()
    return program


def _optimise(program: Any, machine: Any) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # The kernels vectorise and unroll by hand, where it pays.
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(program, passes)


@cache
def _translate(symbol: str) -> list[str]:
    function = _kernels[symbol]
    return numba_internals.translate(function, symbol, _signature(function))


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(numba_type, inspect.get_annotations(function).values())
    return result(*arguments)


def _symbol(function: Callable[..., Any]) -> str:
    return f"twopass_{function.__name__}"
