"""From kernels to an object file: numba translates each once, and LLVM optimises them together.

`numba.njit` would optimise a function again inside each of its callers, and pass every array as
seven numbers. For these kernels that takes several times as long.
"""

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from twopass.two_pass.kernels.native import target_machine
from twopass.two_pass.kernels.pointers import declare, numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

_entries: list[Callable[..., Any]] = []
_callees: dict[str, Callable[..., Any]] = {}  # by symbol


def kernel(function: Function) -> Function:
    """Let kernels call this function, with the types that it is annotated with.

    It may allocate nothing and raise nothing.
    """
    symbol = _symbol(function)
    if _callees.setdefault(symbol, function).__module__ != function.__module__:
        raise NameError(f"Two kernels are named {function.__name__}.")

    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        callee = builder.module.globals.get(symbol) or _c_function(builder.module, function)
        return builder.call(callee, args)

    declare(function, _signature(function), call)
    return function


def entry(function: Function) -> Function:
    """Let Python call this kernel too. It takes one workspace and returns an int."""
    _entries.append(function)
    return kernel(function)


@global_compiler_lock
def object_code(candidates: Iterable[object]) -> bytes:
    """The machine code of the entries among `candidates`, and of all that they call."""
    exported = {_symbol(f) for f in candidates if any(f is known for known in _entries)}
    machine, module = target_machine(), llvm.parse_assembly("")
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    waiting, sources = set(exported), set()
    while waiting:
        for source in _translate(_callees[waiting.pop()]):
            if source not in sources:
                sources.add(source)
                part = llvm.parse_assembly(source)
                part.triple, part.data_layout = module.triple, module.data_layout
                module.link_in(part)
        waiting |= {f.name for f in module.functions if f.is_declaration and f.name in _callees}
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # The kernels vectorise and unroll by hand, where it pays.
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


class _Sources(JITCodeLibrary):
    """A library that only collects the LLVM source that numba gives it."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.sources: list[str] = []

    def add_ir_module(self, module: Any) -> None:
        self.sources.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        self.sources.append(library.get_llvm_str())


@cache
def _translate(function: Callable[..., Any]) -> list[str]:
    """The LLVM source of one kernel, behind a C function of its symbol's name."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.nrt, flags.error_model, flags.fastmath = False, "numpy", {"contract"}
    context, signature = cpu_target.target_context, _signature(function)
    library = _Sources(function.__name__)
    result = compiler.compile_extra(
        cpu_target.typing_context, context, function, signature.args, signature.return_type,
        flags, locals={}, library=library,
    )  # fmt: skip
    module = library.create_ir_module(function.__name__)
    wrapper = _c_function(module, function)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    _, value = context.call_internal_no_propagate(builder, result.fndesc, signature, wrapper.args)
    builder.ret(value)
    return [*library.sources, str(module)]


def _c_function(module: Any, function: Callable[..., Any]) -> Any:
    signature, value_type = _signature(function), cpu_target.target_context.get_value_type
    arguments = [value_type(argument) for argument in signature.args]
    kind = ir.FunctionType(value_type(signature.return_type), arguments)
    return ir.Function(module, kind, _symbol(function))


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(numba_type, inspect.get_annotations(function).values())
    return result(*arguments)


def _symbol(function: Any) -> str:
    return f"twopass_{function.__name__}"
