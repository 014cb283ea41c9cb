"""The global names and the modules that a function uses, read from its bytecode.

CPython's instructions are no stable interface, and no other module reads them.
`can_read_bytecode` tries this one on a sample whose uses are known.
"""

import dis
import functools
import types
from collections.abc import Iterator
from dataclasses import dataclass, field

# numexpr, patsy and formulaic look every word of a string up in their caller's globals.
_EVALUATORS = {"evaluate", "dmatrix", "dmatrices", "model_matrix", "get_model_matrix"}
_IMPORTERS = {"import_module", "__import__"}
_HOLDERS_OF_GLOBALS = {"f_globals", "__globals__"}
_WAYS_TO_GIVEN_OPTIONS = {"model_fields_set", "__pydantic_fields_set__", "exclude_unset"}
_FILLERS = {"EXTENDED_ARG", "PUSH_NULL", "PRECALL"}
_SAMPLE = """
def sample():
    from ..package import member
    class Inner:
        level = LEVEL
    return importlib.import_module("named"), eval("text"), sys.modules
"""


@dataclass(frozen=True)
class Import:
    """An import inside a function. The name of a relative module starts with its dots."""

    module: str
    members: tuple[str, ...] = ()


@dataclass
class Uses:
    """What a function, and the functions and classes inside it, refer to.

    Attributes:
        globals: The global names that it reads.
        imports: The modules that it imports by a fixed name.
        evaluates_text: Whether any word in one of its strings may name a variable.
        lookup_of_built_names: How it looks up a name that it builds, such as "globals", if it does.
        imports_built_names: Whether it imports a module whose name it builds.
        asks_for_given_options: Whether it asks pydantic which options were given explicitly.
    """

    globals: list[str] = field(default_factory=list)
    imports: list[Import] = field(default_factory=list)
    evaluates_text: bool = False
    lookup_of_built_names: str = ""
    imports_built_names: bool = False
    asks_for_given_options: bool = False


def uses_of(code: types.CodeType) -> Uses:
    """Return what the code refers to. Trust it only if `can_read_bytecode()`."""
    uses = Uses()
    for part in _with_inner_code(code):
        steps = [step for step in dis.get_instructions(part) if step.opname not in _FILLERS]
        for position, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                dots, members = steps[position - 2 : position]
                uses.imports.append(Import("." * dots.argval + step.argval, members.argval or ()))
            elif step.opname.startswith("LOAD_") and "CONST" not in step.opname:
                _note_name(uses, step, steps[position - 1], steps[position + 1 : position + 3])
        if not _WAYS_TO_GIVEN_OPTIONS.isdisjoint(_words_in(part)):
            uses.asks_for_given_options = True
    return uses


@functools.cache
def can_read_bytecode() -> bool:
    """Return whether `uses_of` understands the instructions of this version of Python."""
    try:
        uses = uses_of(compile(_SAMPLE, "<sample>", "exec"))
    except Exception:
        return False
    return (
        {"LEVEL", "importlib", "eval", "sys"} <= set(uses.globals)
        and uses.imports == [Import("..package", ("member",)), Import("named")]
        and uses.evaluates_text
        and uses.lookup_of_built_names == "modules"
    )


def _with_inner_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner_code(constant)


def _words_in(code: types.CodeType) -> Iterator[object]:
    """Yield the code's names and constants, among which are the keywords of its calls."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, tuple):
            yield from constant
        else:
            yield constant


def _note_name(
    uses: Uses, step: dis.Instruction, previous: dis.Instruction, following: list[dis.Instruction]
) -> None:
    """Record what an instruction that loads a variable or an attribute refers to."""
    name = step.argval
    is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    is_called_on_literal = [later.opname for later in following] == ["LOAD_CONST", "CALL"]
    runs_text = is_global and name in ("eval", "exec")
    reaches_globals = (
        (is_global and name == "globals")
        or (previous.argval == "sys" and name == "modules")
        or name in _HOLDERS_OF_GLOBALS
    )
    if is_global:
        uses.globals.append(name)
    if name in _IMPORTERS and is_called_on_literal:
        uses.imports.append(Import(following[0].argval))
    elif name in _IMPORTERS:
        uses.imports_built_names = True
    elif name in _EVALUATORS or (runs_text and is_called_on_literal):
        uses.evaluates_text = True
    elif runs_text or reaches_globals:
        uses.lookup_of_built_names = name
