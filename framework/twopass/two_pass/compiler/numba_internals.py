"""All that twopass takes from `numba.core`, which numba may change in any release.

Importing this module checks that those names are still there. If one is not, the `ImportError`
reaches the user through `native.explaining_failure`.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import (
    AttributeTemplate,
    ConcreteTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import lower_builtin

_FLAGS = {
    # Only translate: make no machine code and no wrappers.
    "no_compile": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "nrt": False,  # kernels allocate nothing
    "error_model": "numpy",  # a division by zero gives infinity, and raises nothing
    "fastmath": {"contract"},  # a product and a sum may be fused, but nothing is reordered
}


def _check_names() -> None:
    """Raise if a name is gone. A flag or an overridden method would else be silently ignored."""
    needed = [
        (Flags, list(_FLAGS)),
        (JITCodeLibrary, ["add_ir_module", "add_linking_library", "create_ir_module"]),
        (JITCodeLibrary, ["get_llvm_str"]),
        (cpu_target.target_context, ["call_internal_no_propagate", "codegen", "get_value_type"]),
    ]
    missing = [name for owner, names in needed for name in names if not hasattr(owner, name)]
    if missing:
        raise ImportError(f"The compiler of numba {numba.__version__} lacks {', '.join(missing)}.")


_check_names()


def compiler_lock() -> Any:
    """Return the lock that must be held while numba or its LLVM compiles anything."""
    return global_compiler_lock


def declare(function: Callable[..., Any], signature: Any, emit: Callable[..., Any]) -> None:
    """Have `emit` write the LLVM instructions for each call of `function` with this signature.

    It is called as `emit(context, builder, signature, arguments)`.
    """
    template = type("Template", (ConcreteTemplate,), {"key": function, "cases": [signature]})
    infer_global(function, numba.types.Function(template))
    lower_builtin(function, *signature.args)(emit)


def declare_attributes(owner: type, type_of: Callable[[Any, str], Any]) -> None:
    """Have `type_of(instance, name)` give the types of the attributes of a class of numba types."""

    class Template(AttributeTemplate):
        key = owner

        def generic_resolve(self, instance: Any, name: str) -> Any:
            return type_of(instance, name)

    infer_getattr(Template)


def c_function(module: Any, symbol: str, signature: Any) -> Any:
    """Declare a function with C's calling convention in an LLVM module."""
    value_type = cpu_target.target_context.get_value_type
    arguments = [value_type(argument) for argument in signature.args]
    function_type = ir.FunctionType(value_type(signature.return_type), arguments)
    return ir.Function(module, function_type, symbol)


def translate(function: Callable[..., Any], symbol: str, signature: Any) -> list[str]:
    """Translate a function to unoptimised LLVM modules, which define it as `c_function` does."""
    flags = Flags()
    for name, value in _FLAGS.items():
        setattr(flags, name, value)
    context = cpu_target.target_context
    library = _SourceCollector(function.__name__)
    result = compile_extra(
        cpu_target.typing_context,
        context,
        function,
        signature.args,
        signature.return_type,
        flags,
        locals={},
        library=library,
    )
    module = library.create_ir_module(function.__name__)
    wrapper = c_function(module, symbol, signature)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    _, value = context.call_internal_no_propagate(builder, result.fndesc, signature, wrapper.args)
    builder.ret(value)
    return [*library.sources, str(module)]


class _SourceCollector(JITCodeLibrary):
    """A library that only collects the LLVM source that numba gives it."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.sources: list[str] = []

    def add_ir_module(self, module: Any) -> None:
        self.sources.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        self.sources.append(library.get_llvm_str())
