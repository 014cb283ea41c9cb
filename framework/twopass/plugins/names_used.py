"""The global names that an author's text refers to, in a query, a formula or a module's source."""

import ast
import re
import warnings
from collections.abc import Collection, Iterable

_WORD = re.compile(r"[^\W\d]\w*")
_LONGEST_FORMULA = 5000


def names_in(texts: Iterable[str], known: Collection[str], *, every_word: bool) -> set[str]:
    """Return the known names that the texts refer to: as pandas' `@name`, in a formula or a call.

    Other words count only with `every_word`, since the key "mean" is no use of a variable `mean`.
    """
    texts = [text for text in texts if len(text) < _LONGEST_FORMULA]
    if any(text.endswith("@") for text in texts):  # as in f"@{name}"
        every_word = True
    names: set[str] = set()
    for text in texts:
        if every_word or "~" in text or ("(" in text and _is_expression(text)):
            names.update(_WORD.findall(text))
        elif "@" in text:
            names.update(re.findall(r"@\s*(\w+)", text))
        if match := re.search(r"@(\w\w+)$", text):  # as in f"@LIMIT_{number}"
            stem = match.group(1)
            if stem not in known:
                names.update(name for name in known if name.startswith(stem))
    return names & set(known)


def statement_that_binds(name: str, source: bytes) -> str | None:
    """Return the module's last top-level assignment to the name, if it has one."""
    try:
        body = ast.parse(source).body
    except SyntaxError:
        return None
    for statement in reversed(body):
        match statement:
            case (
                ast.Assign(targets=[ast.Name(id=target)])
                | ast.AnnAssign(target=ast.Name(id=target))
            ):
                if target == name:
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
