"""What is common to all assets: factors, the risk-free rate and instruments, and their months."""

from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.audit import checks
from twopass.sources.build.evaluate import Evaluator
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Formula


class CommonSeries:
    """The series on the calendar. With the returns' months they settle `start` and `end`."""

    def __init__(
        self, defined: Definitions, evaluator: Evaluator, return_months: np.ndarray
    ) -> None:
        self.first = int(evaluator.calendar.first[0])
        self._described: dict[str, np.ndarray] = {}
        self._spans = {
            checks.describe(defined, defined.returns): (
                int(return_months.min()),
                int(return_months.max()),
            )
        }
        rate = defined.risk_free
        self.factors = self._evaluate(defined, evaluator, "factor", defined.factors)
        self.risk_free: np.ndarray | None = None
        if isinstance(rate, float):
            self.risk_free = np.full(evaluator.calendar.size, rate)
        elif rate is not None:
            self.risk_free = self._evaluate(defined, evaluator, "rate", {"risk_free": rate})[
                "risk_free"
            ]
        last_outcome = min(last for _, last in self._spans.values())
        self.instruments = self._evaluate(defined, evaluator, "instrument", defined.instruments)
        self.start, self.end = checks.choose_months(defined, self._spans)
        if defined.recipe.end is None and self.start < self.end < last_outcome:
            # The instruments cut the returns short anyway, so their last row is to be forecast.
            self.end -= 1
        for name, values in self._described.items():
            checks.check_no_gap(name, self.in_past(values), self.start)

    def _evaluate(
        self, defined: Definitions, evaluator: Evaluator, group: str, formulas: dict[str, Formula]
    ) -> dict[str, np.ndarray]:
        series = {}
        for name, formula in formulas.items():
            label = f"the {group} {name!r} ({checks.describe(defined, formula)})"
            if group == "instrument":
                values = evaluator.predictor(formula)
            else:
                values = evaluator.outcome(formula)
                checks.check_units(defined, formula, values, is_rate=group == "rate")
                checks.check_no_series_codes(defined, formula, values, self.first)
            if not (known := np.flatnonzero(~np.isnan(values))).size:
                raise DataError(f"There is no month in which {label} has a value.")
            self._spans[label] = self.first + int(known[0]), self.first + int(known[-1])
            series[name] = self._described[label] = values
        return series

    @property
    def past(self) -> slice:
        """The calendar's rows from `start` to `end`."""
        return slice(self.start - self.first, self.end + 1 - self.first)

    def in_past(self, values: np.ndarray) -> np.ndarray:
        """A series from `start` to `end`."""
        return values[self.past]

    def lacking_after_end(self) -> list[str]:
        """The instruments without a value for the month to forecast."""
        row = self.end + 1 - self.first
        return [name for name, values in self.instruments.items() if np.isnan(values[row])]

    def variables(self, n_months: int) -> dict[str, Any]:
        """The panel's variables. After `end`, only the instruments are known."""
        rows = np.arange(self.start, self.start + n_months) - self.first
        is_past = rows <= self.end - self.first
        variables: dict[str, Any] = {}
        if self.factors:
            factors = np.column_stack(list(self.factors.values()))[rows]
            variables["factors"] = ("time", "factor"), np.where(is_past[:, None], factors, np.nan)
        if self.risk_free is not None:
            variables["risk_free"] = "time", np.where(is_past, self.risk_free[rows], np.nan)
        if self.instruments:
            instruments = np.column_stack(list(self.instruments.values()))[rows]
            variables["instruments"] = ("time", "instrument"), instruments
        return variables
