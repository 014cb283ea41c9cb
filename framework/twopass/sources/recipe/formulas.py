"""Formulas: columns, numbers, arithmetic and named transforms. They are parsed, never run."""

import ast
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

from twopass.errors import SettingsError, suggest
from twopass.sources import limits
from twopass.sources.files.names import matches
from twopass.sources.readers.rows import Column
from twopass.sources.readers.source import Source
from twopass.sources.recipe.transforms import OPERATORS, TRANSFORMS, Transform

_MOST_PARTS = 200


@dataclass(frozen=True)
class Call:
    """A transform applied to formulas. `parameter` is its written number of months, or share."""

    transform: Transform
    arguments: tuple["Formula", ...]
    parameter: float = 0


Formula = float | Column | Call


def parts_of(formula: Formula) -> Iterator[Formula]:
    """Yield a formula and every formula within it."""
    yield formula
    if isinstance(formula, Call):
        for argument in formula.arguments:
            yield from parts_of(argument)


def columns_of(*formulas: Formula) -> list[Column]:
    """Return the columns that the formulas use, each once and in order of appearance."""
    parts = (part for formula in formulas for part in parts_of(formula))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Column)))


def reach(formula: Formula) -> int:
    """Return at most how many months the formula's transforms look back."""
    if not isinstance(formula, Call):
        return 0
    own = int(formula.parameter) if formula.transform.parameter == "months" else 0
    return own + max(map(reach, formula.arguments))


def as_category(formula: Formula, sources: Mapping[str, Source]) -> Formula:
    """Return the formula with its column read as text, if it only passes those cells on."""
    if isinstance(formula, Column) and not formula.texts:
        labels = tuple(sources[formula.source].labels)
        return replace(formula, is_category=True, codes={}, labels=labels)
    if isinstance(formula, Call) and formula.transform in (TRANSFORMS["lag"], TRANSFORMS["carry"]):
        return replace(formula, arguments=(as_category(formula.arguments[0], sources),))
    return formula


def parse_formula(
    text: str, key: str, names: Mapping[str, Sequence[str]], giving_way: Collection[Column] = ()
) -> Formula:
    """Parse the recipe's `key`, given the names of each source's columns.

    A name that several columns have means none of those in `giving_way`.
    """
    return _Parser(text, key, names, giving_way).parse()


def missing_columns(
    text: str, key: str, names: Mapping[str, Sequence[str]], giving_way: Collection[Column] = ()
) -> dict[str, str]:
    """Return a message for each column of a formula that no source has."""
    parser = _Parser(text, key, names, giving_way)
    parser.missing = {}
    with suppress(SettingsError):
        parser.parse()
    return parser.missing


class _Parser:
    """Turns the text of one formula into a tree of columns, numbers and calls."""

    def __init__(
        self,
        text: str,
        key: str,
        names: Mapping[str, Sequence[str]],
        giving_way: Collection[Column],
    ) -> None:
        self.text = text.strip()
        self.key = key
        self.names = names
        self.giving_way = giving_way
        # The name in backticks that each placeholder stands for.
        self.quoted: dict[str, str] = {}
        # If set, missing columns are collected here, and do not stop the parsing.
        self.missing: dict[str, str] | None = None

    def error(self, problem: str) -> SettingsError:
        return SettingsError(f"{self.key} = {self.text[:200]!r}: {problem}")

    def parse(self) -> Formula:
        if len(self.text) > limits.FORMULA_LENGTH:
            raise self.error(f"a formula has at most {limits.FORMULA_LENGTH:,} characters.")
        # A column's name alone needs no quoting, even if it is Mkt-RF or b/m.
        source, _, rest = self.text.partition(".")
        if source in self.names and matches(rest, self.names[source]):
            return self.column(rest, source)
        if any(matches(self.text, names) for names in self.names.values()):
            return self.column(self.text)
        code = re.sub(r"`([^`]*)`", self.replace_quoted, self.text.replace("\n", " "))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.error(
                f"this is neither a column nor a formula. {suggest(self.text, self.every_name())} "
                "In a formula, put a name with spaces or signs in backticks."
            ) from None
        if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > _MOST_PARTS:
            raise self.error(f"a formula has at most {_MOST_PARTS} parts.")
        formula = self.convert(tree)
        if not columns_of(formula):
            raise self.error("it uses no column.")
        if reach(formula) > limits.WINDOW_MONTHS:
            raise self.error(f"it looks back more than {limits.WINDOW_MONTHS} months.")
        return formula

    def replace_quoted(self, found: re.Match[str]) -> str:
        """Return a placeholder that Python can parse, for a name in backticks."""
        name = f"_quoted_{len(self.quoted)}_"
        self.quoted[name] = found[1]
        return name

    def every_name(self) -> list[str]:
        return [name for names in self.names.values() for name in names]

    def column(self, name: str, source: str | None = None) -> Column:
        """Return the one column that a name means, in `source` or else in any source."""
        name = self.quoted.get(name, name)
        if source is not None and source not in self.names:
            raise self.error(f"there is no source {source!r}. {suggest(source, self.names)}")
        sources = list(self.names) if source is None else [source]
        found = [
            Column(candidate, spelling)
            for candidate in sources
            for spelling in dict.fromkeys(matches(name, self.names[candidate]))
        ]
        found = [column for column in found if column not in self.giving_way] or found
        if len(found) > 1:
            raise self.error(
                f"{name!r} could be {' or '.join(map(str, found))}. Write one of them."
            )
        if not found:
            known = [column for candidate in sources for column in self.names[candidate]]
            unquoted = [
                column for column in known if not column.isidentifier() and column in self.text
            ]
            hint = f"Write `{unquoted[0]}` in backticks." if unquoted else suggest(name, known)
            error = self.error(f"there is no column {name!r} in {' or '.join(sources)}. {hint}")
            if self.missing is None:
                raise error
            self.missing.setdefault(name if source is None else f"{source}.{name}", str(error))
            return Column(source or "", name)
        return found[0]

    def convert(self, node: ast.expr) -> Formula:
        """Return the formula for a node of Python's syntax tree, and refuse any other syntax."""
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
        raise self.error(
            f"{ast.unparse(node)!r} is not allowed. Use columns, numbers, + - * / **, "
            "comparisons, in, and, or, not, and the named transforms."
        )

    def compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Formula:
        """Return the formula for one comparison, which may be with text or with a list."""
        name = type(op).__name__
        subject = self.convert(left)
        # The values of which the subject must equal one. An order such as < has none.
        options: list[ast.expr] = []
        if name in ("In", "NotIn") and isinstance(right, ast.Tuple | ast.List):
            options = right.elts
        elif name in ("Eq", "NotEq"):
            options = [right]
        texts = [
            option.value
            for option in options
            if isinstance(option, ast.Constant) and isinstance(option.value, str)
        ]
        if options and len(texts) == len(options) and isinstance(subject, Column):
            found: Formula = Column(subject.source, subject.name, tuple(texts))
        elif options:
            found = _chain(
                "Or", [_apply("Eq", subject, self.convert(option)) for option in options]
            )
        elif name in OPERATORS:
            return _apply(name, subject, self.convert(right))
        else:
            raise self.error("compare with < <= > >= == !=, or with a list, as in `x in [1, 2]`.")
        return _apply("Not", found) if name.startswith("Not") else found

    def call(self, name: str, arguments: list[ast.expr]) -> Formula:
        """Return the formula for a named transform, after checking its arguments."""
        if name not in TRANSFORMS:
            raise self.error(f"there is no transform {name!r}. {suggest(name, TRANSFORMS)}")
        transform = TRANSFORMS[name]
        expected = ["x", "y"][: transform.arity]
        if transform.parameter is not None:
            expected.append(transform.parameter)
        if len(arguments) != len(expected):
            raise self.error(f"write {name}({', '.join(expected)}).")
        values = tuple(self.convert(argument) for argument in arguments)
        if transform.parameter is None:
            return Call(transform, values)
        number = values[-1]
        if transform.parameter == "months":
            if not (isinstance(number, float) and number.is_integer() and number >= 1):
                raise self.error(f"{name} takes a whole number of months, 1 or more.")
            return Call(transform, values[:-1], int(number))
        if not (isinstance(number, float) and 0 <= number <= 1):
            raise self.error(f"{name} takes a share between 0 and 1.")
        return Call(transform, values[:-1], number)


def _apply(operator: str, *arguments: Formula) -> Formula:
    return Call(OPERATORS[operator], arguments)


def _chain(operator: str, terms: list[Formula]) -> Formula:
    """Join the terms with a binary operator, from the left."""
    return reduce(lambda a, b: _apply(operator, a, b), terms)
