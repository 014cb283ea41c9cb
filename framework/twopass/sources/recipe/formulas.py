"""Formulas: columns, numbers, arithmetic and named transforms. They are parsed, never run."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

from twopass.errors import SettingsError, suggest
from twopass.sources import limits
from twopass.sources.files.names import matches
from twopass.sources.readers.rows import Column
from twopass.sources.recipe.transforms import OPERATORS, TRANSFORMS, Transform

_MOST_STEPS = 200


@dataclass(frozen=True)
class Call:
    transform: Transform
    arguments: tuple["Formula", ...]
    parameter: float = 0


Formula = float | Column | Call


def parts_of(formula: Formula) -> Iterator[Formula]:
    yield formula
    if isinstance(formula, Call):
        for argument in formula.arguments:
            yield from parts_of(argument)


def columns_of(*formulas: Formula) -> list[Column]:
    parts = (part for formula in formulas for part in parts_of(formula))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Column)))


def reach(formula: Formula) -> int:
    """At most how many months the transforms look back."""
    if not isinstance(formula, Call):
        return 0
    own = int(formula.parameter) if formula.transform.parameter == "months" else 0
    return own + max(map(reach, formula.arguments))


def as_category(formula: Formula) -> Formula:
    """The formula with its column read as text, if it only passes that column's cells on."""
    if isinstance(formula, Column) and not formula.texts:
        return replace(formula, is_category=True, codes={})
    if isinstance(formula, Call) and formula.transform in (TRANSFORMS["lag"], TRANSFORMS["carry"]):
        return replace(formula, arguments=(as_category(formula.arguments[0]),))
    return formula


def parse_formula(text: str, key: str, names: Mapping[str, Sequence[str]]) -> Formula:
    """Parse the recipe's `key`, given the names of each source's columns."""
    return _Parser(text, key, names).parse()


def missing_columns(text: str, key: str, names: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The columns of a formula that no source has, each with a message."""
    parser = _Parser(text, key, names)
    parser.missing = {}
    with suppress(SettingsError):
        parser.parse()
    return parser.missing


class _Parser:
    def __init__(self, text: str, key: str, names: Mapping[str, Sequence[str]]) -> None:
        self.text, self.key, self.names = text.strip(), key, names
        self.quoted: dict[str, str] = {}
        # If set, missing columns are collected here, and do not stop the parsing.
        self.missing: dict[str, str] | None = None

    def fail(self, problem: str) -> SettingsError:
        return SettingsError(f"{self.key} = {self.text[:200]!r}: {problem}")

    def parse(self) -> Formula:
        if len(self.text) > limits.FORMULA_LENGTH:
            raise self.fail(f"a formula has at most {limits.FORMULA_LENGTH:,} characters.")
        # A column's name alone needs no quoting, even if it is Mkt-RF or b/m.
        source, _, rest = self.text.partition(".")
        if source in self.names and matches(rest, self.names[source]):
            return self.column(rest, source)
        if any(matches(self.text, names) for names in self.names.values()):
            return self.column(self.text)
        code = re.sub(r"`([^`]*)`", self.stand_in, self.text.replace("\n", " "))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.fail(
                f"this is neither a column nor a formula. {suggest(self.text, self.every_name())} "
                "In a formula, put a name with spaces or signs in backticks."
            ) from None
        if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > _MOST_STEPS:
            raise self.fail(f"a formula has at most {_MOST_STEPS} parts.")
        formula = self.convert(tree)
        if not columns_of(formula):
            raise self.fail("it uses no column.")
        if reach(formula) > limits.WINDOW_MONTHS:
            raise self.fail(f"it looks back more than {limits.WINDOW_MONTHS} months.")
        return formula

    def stand_in(self, found: re.Match[str]) -> str:
        name = f"_quoted_{len(self.quoted)}_"
        self.quoted[name] = found[1]
        return name

    def every_name(self) -> list[str]:
        return [name for names in self.names.values() for name in names]

    def column(self, name: str, source: str | None = None) -> Column:
        name = self.quoted.get(name, name)
        if source is not None and source not in self.names:
            raise self.fail(f"there is no source {source!r}. {suggest(source, self.names)}")
        sources = list(self.names) if source is None else [source]
        found = [Column(s, n) for s in sources for n in dict.fromkeys(matches(name, self.names[s]))]
        if len(found) > 1:
            raise self.fail(f"{name!r} could be {' or '.join(map(str, found))}. Write one of them.")
        if not found:
            known = [n for s in sources for n in self.names[s]]
            signed = [n for n in known if not n.isidentifier() and n in self.text]
            hint = f"Write `{signed[0]}` in backticks." if signed else suggest(name, known)
            error = self.fail(f"there is no column {name!r} in {' or '.join(sources)}. {hint}")
            if self.missing is None:
                raise error
            self.missing.setdefault(name if source is None else f"{source}.{name}", str(error))
            return Column(source or "", name)
        return found[0]

    def convert(self, node: ast.expr) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return float(value)
            case ast.Name(id=name):
                return self.column(name)
            case ast.Attribute(value=ast.Name(id=source), attr=name):
                return self.column(name, source)
            case ast.BinOp(left, op, right) if type(op).__name__ in OPERATORS:
                return _apply(type(op).__name__, self.convert(left), self.convert(right))
            case ast.UnaryOp(op, operand) if type(op).__name__ in OPERATORS:
                return _apply(type(op).__name__, self.convert(operand))
            case ast.BoolOp(op, values):
                return _chain(type(op).__name__, [self.convert(value) for value in values])
            case ast.Compare(left, ops, rights):
                steps = zip([left, *rights], ops, rights, strict=False)
                return _chain("And", [self.compare(*step) for step in steps])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self.call(name, arguments)
        raise self.fail(
            f"{ast.unparse(node)!r} is not allowed. Use columns, numbers, + - * / **, "
            "comparisons, in, and, or, not, and the named transforms."
        )

    def compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Formula:
        name, subject = type(op).__name__, self.convert(left)
        is_list = name in ("In", "NotIn") and isinstance(right, ast.Tuple | ast.List)
        options: list[ast.expr] = right.elts if is_list else [right]  # type: ignore[attr-defined]
        texts = [o.value for o in options if isinstance(o, ast.Constant) and type(o.value) is str]
        is_match = options and (is_list or name in ("Eq", "NotEq"))
        if is_match and len(texts) == len(options) and isinstance(subject, Column):
            found: Formula = Column(subject.source, subject.name, tuple(texts))
        elif is_match:
            found = _chain("Or", [_apply("Eq", subject, self.convert(o)) for o in options])
        elif name in OPERATORS:
            return _apply(name, subject, self.convert(right))
        else:
            raise self.fail("compare with < <= > >= == !=, or with a list, as in `x in [1, 2]`.")
        return _apply("Not", found) if name.startswith("Not") else found

    def call(self, name: str, arguments: list[ast.expr]) -> Formula:
        if name not in TRANSFORMS:
            raise self.fail(f"there is no transform {name!r}. {suggest(name, TRANSFORMS)}")
        transform = TRANSFORMS[name]
        expected = ["x", "y"][: transform.arity] + [p for p in [transform.parameter] if p]
        if len(arguments) != len(expected):
            raise self.fail(f"write {name}({', '.join(expected)}).")
        values = tuple(self.convert(argument) for argument in arguments)
        if transform.parameter is None:
            return Call(transform, values)
        number = values[-1]
        if transform.parameter == "months":
            if not (isinstance(number, float) and number.is_integer() and number >= 1):
                raise self.fail(f"{name} takes a whole number of months, 1 or more.")
            return Call(transform, values[:-1], int(number))
        if not (isinstance(number, float) and 0 <= number <= 1):
            raise self.fail(f"{name} takes a share between 0 and 1.")
        return Call(transform, values[:-1], number)


def _apply(operator: str, *arguments: Formula) -> Formula:
    return Call(OPERATORS[operator], arguments)


def _chain(operator: str, terms: list[Formula]) -> Formula:
    return reduce(lambda a, b: _apply(operator, a, b), terms)
