"""The operators and named transforms of formulas. None can look at a later month."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twopass.sources.grid import Grid


@dataclass(frozen=True)
class Transform:
    """A function of `arity` arrays. One with a `parameter` takes a written number after them.

    With "months" it is called as `(grid, x, months)`, and with "share" as
    `(grid, members, x, share)`, where members are the cells that make a month's cross-section.
    """

    function: Callable[..., np.ndarray]
    arity: int = 1
    parameter: Literal["months", "share"] | None = None


def _condition(test: Callable[..., np.ndarray]) -> Transform:
    """Make a comparison that gives 1 or 0, and NaN where either side is unknown."""
    return Transform(lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b)), 2)


def _and(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return 0 where either is 0, else NaN where either is unknown, and else 1."""
    return np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a * b)))


def _not(a: np.ndarray) -> np.ndarray:
    """Return 1 where `a` is 0, NaN where it is unknown, and else 0."""
    return np.where(np.isnan(a), np.nan, a == 0)


def _or(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _not(_and(_not(a), _not(b)))


def _power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # NumPy would give 1 for NaN ** 0 and for 1 ** NaN.
    return np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b))


def _fill(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), other, values)


def _over_window(operation: np.ufunc) -> Callable[[Grid, np.ndarray, int], np.ndarray]:
    """Make a transform that reduces each asset's latest months with `operation`.

    It keeps no running totals, whose rounding would depend on months and assets outside the window.
    """

    def reduce(grid: Grid, values: np.ndarray, months: int) -> np.ndarray:
        result = values.copy()
        for back in range(1, min(months, grid.size)):
            operation(result[back:], values[:-back], out=result[back:])
        result[grid.ages < months - 1] = np.nan
        return result

    return reduce


_total = _over_window(np.add)
_product = _over_window(np.multiply)


def _standard_deviation(grid: Grid, values: np.ndarray, months: int) -> np.ndarray:
    mean = _total(grid, values, months) / months
    squares = sum((grid.shift(values, back) - mean) ** 2 for back in range(months))
    return np.sqrt(squares / np.float64(months - 1))


def carry(grid: Grid, values: np.ndarray, months: int) -> np.ndarray:
    """Fill each gap with the asset's latest value, if that is at most `months` old."""
    cells = np.arange(grid.size)
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, cells))
    return np.where(cells - latest <= np.minimum(grid.ages, months), values[latest], np.nan)


def _quantile(grid: Grid, members: np.ndarray, values: np.ndarray, share: float) -> np.ndarray:
    """Give every cell the quantile of its month's `members`."""
    result = np.full(grid.size, np.nan)
    for cells, known in grid.cross_sections(members & ~np.isnan(values)):
        result[cells] = np.quantile(values[known], share)
    return result


def _winsorize(grid: Grid, members: np.ndarray, values: np.ndarray, share: float) -> np.ndarray:
    low = _quantile(grid, members, values, min(share, 1 - share))
    high = _quantile(grid, members, values, max(share, 1 - share))
    return np.clip(values, low, high)


# The keys are the names of the operators' classes in Python's `ast`.
OPERATORS = {
    "Add": Transform(np.add, 2),
    "Sub": Transform(np.subtract, 2),
    "Mult": Transform(np.multiply, 2),
    "Div": Transform(np.divide, 2),
    "Pow": Transform(_power, 2),
    "USub": Transform(np.negative),
    "UAdd": Transform(np.positive),
    "Lt": _condition(np.less),
    "LtE": _condition(np.less_equal),
    "Gt": _condition(np.greater),
    "GtE": _condition(np.greater_equal),
    "Eq": _condition(np.equal),
    "NotEq": _condition(np.not_equal),
    "And": Transform(_and, 2),
    "Or": Transform(_or, 2),
    "Not": Transform(_not),
}

TRANSFORMS = {
    "log": Transform(np.log),
    "exp": Transform(np.exp),
    "sqrt": Transform(np.sqrt),
    "abs": Transform(np.abs),
    "floor": Transform(np.floor),
    "min": Transform(np.minimum, 2),
    "max": Transform(np.maximum, 2),
    "known": Transform(lambda x: np.where(np.isnan(x), 0.0, 1.0)),
    "fill": Transform(_fill, 2),
    "lag": Transform(Grid.shift, 1, "months"),
    "growth": Transform(lambda grid, x, n: x / grid.shift(x, n) - 1, 1, "months"),
    "carry": Transform(carry, 1, "months"),
    "compound": Transform(lambda grid, x, n: _product(grid, 1 + x, n) - 1, 1, "months"),
    "sum": Transform(_total, 1, "months"),
    "mean": Transform(lambda grid, x, n: _total(grid, x, n) / n, 1, "months"),
    "std": Transform(_standard_deviation, 1, "months"),
    "highest": Transform(_over_window(np.maximum), 1, "months"),
    "lowest": Transform(_over_window(np.minimum), 1, "months"),
    "quantile": Transform(_quantile, 1, "share"),
    "winsorize": Transform(_winsorize, 1, "share"),
}
