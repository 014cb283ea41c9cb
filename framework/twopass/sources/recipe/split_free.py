"""Ratios of prices in a formula, which are freed of splits while levels stay as traded.

A part of a formula is such a ratio if multiplying all of a stock's prices by one number leaves it
unchanged. Its prices can then be counted in the shares of any one day.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from twopass.sources.readers.base import Reader
from twopass.sources.readers.rows import Column
from twopass.sources.recipe.formulas import Call, Formula
from twopass.sources.recipe.transforms import OPERATORS, TRANSFORMS

_NAMES = {transform: name for name, transform in (OPERATORS | TRANSFORMS).items()}


class _Scaling(NamedTuple):
    """What multiplying the prices by c does: the value v becomes v * c**power + logs * log(c)."""

    power: float = 0
    logs: float = 0


_UNCHANGED = _Scaling()


def free_of_splits(formula: Formula, readers: Mapping[str, Reader]) -> Formula:
    """Return the formula with the prices in its ratios marked as `is_split_free`."""
    if not isinstance(formula, Call):
        return formula
    if _scaling(formula, readers) == _UNCHANGED:
        return _marked(formula, readers)
    arguments = tuple(free_of_splits(argument, readers) for argument in formula.arguments)
    return replace(formula, arguments=arguments)


def _marked(formula: Formula, readers: Mapping[str, Reader]) -> Formula:
    if isinstance(formula, Call):
        arguments = tuple(_marked(argument, readers) for argument in formula.arguments)
        return replace(formula, arguments=arguments)
    if isinstance(formula, Column) and readers[formula.source].power_of_price(formula.name):
        return replace(formula, is_split_free=True)
    return formula


def _scaling(formula: Formula, readers: Mapping[str, Reader]) -> _Scaling | None:
    """Return how a formula scales with the prices, or None if that is unknown or irregular."""
    if isinstance(formula, Column):
        power = readers[formula.source].power_of_price(formula.name)
        return None if power is None else _Scaling(power)
    if not isinstance(formula, Call):
        return _UNCHANGED
    parts = [part for each in formula.arguments if (part := _scaling(each, readers)) is not None]
    if len(parts) < len(formula.arguments):
        return None
    if set(parts) == {_UNCHANGED}:
        return _UNCHANGED
    name = _NAMES[formula.transform]
    if len(parts) == 1:
        return _of_one(name, parts[0], formula.parameter)
    right = formula.arguments[1]
    # Zero is the same at any scale.
    if right == 0 and name != "Pow" and not parts[0].logs:
        parts[1] = parts[0]
    if name == "Pow" and isinstance(right, float) and not parts[0].logs:
        return _Scaling(parts[0].power * right)
    return _of_two(name, *parts)


def _of_one(name: str, x: _Scaling, months: float) -> _Scaling | None:
    match name:
        case "UAdd" | "lag" | "carry" | "mean" | "highest" | "lowest":
            return x
        case "USub":
            return _Scaling(x.power, -x.logs)
        case "sum":
            return _Scaling(x.power, months * x.logs)
        case "std":
            return _Scaling(x.power)
        case "exp" if not x.power:
            return _Scaling(x.logs)
        case "log" if not x.logs:
            return _Scaling(logs=x.power)
        case "sqrt" if not x.logs:
            return _Scaling(x.power / 2)
        case "abs" if not x.logs:
            return x
        case "growth" if not x.logs:
            return _UNCHANGED
    return None


def _of_two(name: str, x: _Scaling, y: _Scaling) -> _Scaling | None:
    match name:
        case "Add" if x.power == y.power:
            return _Scaling(x.power, x.logs + y.logs)
        case "Sub" if x.power == y.power:
            return _Scaling(x.power, x.logs - y.logs)
        case "Mult" if not (x.logs or y.logs):
            return _Scaling(x.power + y.power)
        case "Div" if not (x.logs or y.logs):
            return _Scaling(x.power - y.power)
        case "min" | "max" | "fill" if x == y:
            return x
        case "Lt" | "LtE" | "Gt" | "GtE" | "Eq" | "NotEq" if x == y:
            return _UNCHANGED
    return None
