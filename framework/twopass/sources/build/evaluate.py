"""Formulas worked out on the calendar. This is the one place where lags are applied."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from twopass.sources.grid import Grid
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Formula, columns_of


class Evaluator:
    """Gives series on `calendar` and, once `grid` is set, values for each asset on it."""

    grid: Grid

    def __init__(self, defined: Definitions, rows: Mapping[str, Rows]) -> None:
        self.defined, self.rows = defined, rows
        dated = [rows[name].months for name in rows if defined.readers[name].is_dated]
        first, last = min(int(m.min()) for m in dated), max(int(m.max()) for m in dated)
        margin = defined.reach + max(defined.lags.values(), default=0) + 2
        self.calendar = Grid(np.array([first - margin]), np.array([last + margin]))
        self._uses = Counter(column for f in defined.formulas for column in columns_of(f))
        self._places: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = {}

    def outcome(self, formula: Formula) -> np.ndarray:
        """Month t's own value."""
        leads = {c: self.defined.readers[c.source].lead(c.name) for c in columns_of(formula)}
        return self._finish(formula, leads, None)

    def predictor(self, formula: Formula, members: np.ndarray | None = None) -> np.ndarray:
        """The value known at the end of month t-1. Cross-sections are taken over `members`."""
        return self._finish(formula, self.defined.lags, members)

    def on_grid(self, series: np.ndarray) -> np.ndarray:
        return series[self.grid.months - self.calendar.first[0]]

    def _finish(
        self, formula: Formula, lags: Mapping[Column, int], members: np.ndarray | None
    ) -> np.ndarray:
        values = self._evaluate(formula, lags, members, self.defined.is_per_asset(formula))
        # A column goes as soon as its last formula is done, so input and output never both peak.
        for column in columns_of(formula):
            self._uses[column] -= 1
            if not self._uses[column]:
                del self.rows[column.source].values[column]
        return values

    def _evaluate(
        self,
        formula: Formula,
        lags: Mapping[Column, int],
        members: np.ndarray | None,
        per_asset: bool,
    ) -> np.ndarray:
        grid = self.grid if per_asset else self.calendar
        if isinstance(formula, float):
            return np.broadcast_to(formula, grid.size)
        if per_asset and not self.defined.is_per_asset(formula):
            return self.on_grid(self._evaluate(formula, lags, None, False))
        if isinstance(formula, Column):
            values = self._place(formula, lags[formula], grid)
        else:
            transform = formula.transform
            inputs = [self._evaluate(a, lags, members, per_asset) for a in formula.arguments]
            if transform.parameter == "months":
                values = transform.function(grid, *inputs, formula.parameter)
            elif transform.parameter == "share":
                chosen = np.ones(grid.size, bool) if members is None else members
                values = transform.function(grid, chosen, *inputs, formula.parameter)
            else:
                values = transform.function(*inputs)
        values[np.isinf(values)] = np.nan
        return values

    def _place(self, column: Column, lag: int, grid: Grid) -> np.ndarray:
        rows = self.rows[column.source]
        if not self.defined.readers[column.source].is_dated:
            # The extra place takes the rows of asset -1, which has no returns.
            by_asset = np.full(len(grid.first) + 1, np.nan)
            by_asset[rows.assets] = rows.values[column]
            return grid.spread(by_asset[:-1])
        if (column.source, lag) not in self._places:
            self._places = {(column.source, lag): grid.locate(rows.assets, rows.months + lag)}
        inside, cells = self._places[column.source, lag]
        values = np.full(grid.size, np.nan)
        values[cells] = rows.values[column][inside]
        return values
