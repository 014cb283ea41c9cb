"""The global names and the modules that a piece of code uses, also inside its strings."""

import ast
import dis
import re
import types
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

_WORD = re.compile(r"[^\W\d]\w*")
_LONGEST_FORMULA = 5000
# numexpr, patsy and formulaic look every word of a string up in their caller's globals.
_EVALUATORS = {"evaluate", "dmatrix", "dmatrices", "model_matrix", "get_model_matrix"}
_IMPORTERS = {"import_module", "__import__"}


@dataclass
class Uses:
    """What a function and the functions inside it refer to."""

    globals: list[str] = field(default_factory=list)
    imports: list[tuple[str, int, tuple[str, ...]]] = field(
        default_factory=list
    )  # name, dots, list
    evaluates_text: bool = False
    computed_names: str = ""  # the call that looks up a name that is built at run time
    computed_imports: bool = False


def uses_of(code: types.CodeType, found: Uses | None = None) -> Uses:
    found = found or Uses()
    skipped = ("EXTENDED_ARG", "PUSH_NULL", "PRECALL")
    steps = [step for step in dis.get_instructions(code) if step.opname not in skipped]
    for i, step in enumerate(steps):
        name, is_global = step.argval, step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        if step.opname == "IMPORT_NAME":
            found.imports.append((name, steps[i - 2].argval, steps[i - 1].argval or ()))
        if not step.opname.startswith("LOAD_") or "CONST" in step.opname:
            continue
        is_literal = [s.opname for s in steps[i + 1 : i + 3]] == ["LOAD_CONST", "CALL"]
        if is_global:
            found.globals.append(name)
        if name in _IMPORTERS and is_literal:
            found.imports.append((steps[i + 1].argval, 0, ()))
        elif name in _IMPORTERS:
            found.computed_imports = True
        elif name in _EVALUATORS or (is_global and name in ("eval", "exec") and is_literal):
            found.evaluates_text = True
        elif (is_global and name in ("eval", "exec", "globals")) or (
            (steps[i - 1].argval, name) == ("sys", "modules")
            or name in ("f_globals", "__globals__")
        ):
            found.computed_names = name
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            uses_of(constant, found)
    return found


def names_in(texts: Iterable[str], known: Collection[str], *, every_word: bool) -> set[str]:
    """The known names that the texts refer to, as pandas' `@name`, in a formula or in a call.

    Other words do not count, unless `every_word`: the key "mean" is no use of a variable `mean`.
    """
    texts = [text for text in texts if len(text) < _LONGEST_FORMULA]
    every_word = every_word or any(text.endswith("@") for text in texts)  # f"@{name}"
    names: set[str] = set()
    for text in texts:
        if every_word or "~" in text or ("(" in text and _is_expression(text)):
            names.update(_WORD.findall(text))
        elif "@" in text:
            names.update(re.findall(r"@\s*(\w+)", text))
        if stem := re.search(r"@(\w\w+)$", text):  # f"@LIMIT_{number}"
            names.update(n for n in known if stem[1] not in known and n.startswith(stem[1]))
    return names & set(known)


def statement_that_binds(name: str, source: bytes) -> str | None:
    """The module's last top-level assignment to the name."""
    try:
        body = ast.parse(source).body
    except SyntaxError:
        return None
    for statement in reversed(body):
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            targets = getattr(statement, "targets", None) or [statement.target]  # type: ignore[union-attr]
            if [getattr(target, "id", None) for target in targets] == [name]:
                return ast.unparse(statement)
    return None


def _is_expression(text: str) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            ast.parse(text.strip().replace("@", ""), mode="eval")
        except (SyntaxError, ValueError):
            return False
    return True
