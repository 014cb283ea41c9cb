"""Formulas worked out on the calendar. This is the one place where lags are applied."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from twopass.sources.grid import Grid, Placement
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Formula, columns_of


class Evaluator:
    """Works out formulas from the rows of the sources.

    A common series comes on `calendar`, which spans the months of all sources. A formula that
    differs by asset comes on `grid`, which must be set first. Each formula can be worked out only
    as often as `Definitions.formulas` lists it, since its columns are then freed.
    """

    grid: Grid

    def __init__(self, definitions: Definitions, rows: Mapping[str, Rows]) -> None:
        self.definitions = definitions
        self.rows = rows
        dated = [rows[name].months for name in rows if definitions.readers[name].is_dated]
        first = min(int(months.min()) for months in dated)
        last = max(int(months.max()) for months in dated)
        margin = definitions.reach + max(definitions.lags.values(), default=0) + 2
        self.calendar = Grid(np.array([first - margin]), np.array([last + margin]))
        self._uses_left = Counter(
            column for formula in definitions.formulas for column in columns_of(formula)
        )
        # The latest placement, by its source and lag. The next column usually shares it.
        self._placements: dict[tuple[str, int], Placement] = {}

    def outcome(self, formula: Formula) -> np.ndarray:
        """Return the formula's value in each month t, from that month's own data."""
        leads = {
            column: self.definitions.readers[column.source].lead(column.name)
            for column in columns_of(formula)
        }
        return self._evaluate_and_release(formula, leads, members=None)

    def predictor(self, formula: Formula, members: np.ndarray | None = None) -> np.ndarray:
        """Return the formula's value as known at the end of each month t-1.

        Quantiles are taken over the cells that `members` marks.
        """
        return self._evaluate_and_release(formula, self.definitions.lags, members)

    def on_grid(self, series: np.ndarray) -> np.ndarray:
        """Give each cell of the grid its month's value of a series on the calendar."""
        return series[self.grid.months - self.calendar.first[0]]

    def _evaluate_and_release(
        self, formula: Formula, lags: Mapping[Column, int], members: np.ndarray | None
    ) -> np.ndarray:
        values = self._evaluate(formula, lags, members, self.definitions.is_per_asset(formula))
        # A column goes as soon as its last formula is done, so input and output never both peak.
        for column in columns_of(formula):
            self._uses_left[column] -= 1
            if not self._uses_left[column]:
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
        if per_asset and not self.definitions.is_per_asset(formula):
            return self.on_grid(self._evaluate(formula, lags, members=None, per_asset=False))
        if isinstance(formula, Column):
            values = self._place(formula, lags[formula], grid)
        else:
            transform = formula.transform
            inputs = [
                self._evaluate(argument, lags, members, per_asset) for argument in formula.arguments
            ]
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
        """Return a column's values on `grid`, each `lag` months after its row."""
        rows = self.rows[column.source]
        if not self.definitions.readers[column.source].is_dated:
            # The extra place takes the rows of asset -1, which has no returns.
            by_asset = np.full(len(grid.first) + 1, np.nan)
            by_asset[rows.assets] = rows.values[column]
            return grid.spread(by_asset[:-1])
        if (column.source, lag) not in self._placements:
            if rows.until is None:
                placement = grid.locate(rows.assets, rows.months + lag)
            else:
                placement = grid.locate_spans(rows.assets, rows.months + lag, rows.until + lag)
            self._placements = {(column.source, lag): placement}
        inside, cells = self._placements[column.source, lag]
        values = np.full(grid.size, rows.elsewhere.get(column, np.nan))
        values[cells] = rows.values[column][inside]
        return values
