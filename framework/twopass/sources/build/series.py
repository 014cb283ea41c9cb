"""What is common to all assets: factors, the risk-free rate and instruments, and their months."""

from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.audit import checks
from twopass.sources.audit.checks import MonthSpan
from twopass.sources.build.evaluate import Evaluator
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Formula


class CommonSeries:
    """The factors, the risk-free rate and the instruments, on the evaluator's calendar.

    The calendar begins in the month `first`. With the returns' months, these series settle the
    panel's `start` and `end`.
    """

    def __init__(
        self, definitions: Definitions, evaluator: Evaluator, return_months: np.ndarray
    ) -> None:
        self.first = int(evaluator.calendar.first[0])
        # Each series and its months, by the words with which a message describes it.
        self._described: dict[str, np.ndarray] = {}
        self._spans = {
            definitions.describe(definitions.returns): MonthSpan(
                int(return_months.min()), int(return_months.max())
            )
        }
        rate = definitions.risk_free
        self.factors = self._evaluate(definitions, evaluator, "factor", definitions.factors)
        self.risk_free: np.ndarray | None = None
        if isinstance(rate, float):
            self.risk_free = np.full(evaluator.calendar.size, rate)
        elif rate is not None:
            rates = self._evaluate(definitions, evaluator, "rate", {"risk_free": rate})
            self.risk_free = rates["risk_free"]
        last_outcome = min(span.last for span in self._spans.values())
        self.instruments = self._evaluate(
            definitions, evaluator, "instrument", definitions.instruments
        )
        months = checks.choose_months(definitions, self._spans)
        self.start = months.first
        self.end = months.last
        if definitions.recipe.end is None and self.start < self.end < last_outcome:
            # The instruments cut the returns short anyway, so their last row is to be forecast.
            self.end -= 1
        for name, values in self._described.items():
            checks.check_no_gap(name, self.in_past(values), self.start)

    def _evaluate(
        self,
        definitions: Definitions,
        evaluator: Evaluator,
        group: str,
        formulas: dict[str, Formula],
    ) -> dict[str, np.ndarray]:
        """Work out and check the series of one `group`: "factor", "rate" or "instrument"."""
        series = {}
        for name, formula in formulas.items():
            label = f"the {group} {name!r} ({definitions.describe(formula)})"
            if group == "instrument":
                values = evaluator.predictor(formula)
            else:
                values = evaluator.outcome(formula)
                checks.check_units(definitions, formula, values, is_rate=group == "rate")
                checks.check_no_series_codes(definitions, formula, values, self.first)
            if not (known := np.flatnonzero(~np.isnan(values))).size:
                raise DataError(f"There is no month in which {label} has a value.")
            self._spans[label] = MonthSpan(self.first + int(known[0]), self.first + int(known[-1]))
            self._described[label] = values
            series[name] = values
        return series

    @property
    def past(self) -> slice:
        """The calendar's rows from `start` to `end`."""
        return slice(self.start - self.first, self.end + 1 - self.first)

    def in_past(self, values: np.ndarray) -> np.ndarray:
        """Return the part of a series from `start` to `end`."""
        return values[self.past]

    def lacking_after_end(self) -> list[str]:
        """List the instruments that have no value for the month to forecast."""
        row = self.end + 1 - self.first
        return [name for name, values in self.instruments.items() if np.isnan(values[row])]

    def variables(self, n_months: int) -> dict[str, Any]:
        """Return the series as variables of the panel.

        After `end`, only the instruments are known.
        """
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
