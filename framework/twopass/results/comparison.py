"""What `twopass.compare` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from twopass.scoring.trading.settings import Trading
from twopass.summary.notebook import notebook_view
from twopass.summary.outputs import SIGNALS_HEADING, SIGNALS_NOTE
from twopass.summary.terminal import as_text, bulleted, verdict_lines, wrapped
from twopass.summary.verdict import (
    EVIDENCE_NOTE,
    Verdict,
    method_note,
    period_verdicts,
    with_trading,
)
from twopass.text import plain_table

_NO_FORECASTS = "No two models, splits or runs share months with forecasts, so no R² is compared."
_RANK_FORMATS = {"n": ",.0f", "n_months": ".0f", "rank_correlation": ".4f"}


@dataclass(frozen=True)
class TradingComparison:
    """What the compared cells earned in each period, the tests, and the rules by name."""

    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    rules: Mapping[str, Trading] = field(default_factory=dict)


class Comparison:
    """Cells of several models, splits or runs, scored and tested on the stocks that all forecast.

    Attributes:
        scores: A row for each `period` and cell, with its `run`, `model`, `split` and `strategy`,
            and the scores of `stock_scores`.
        comparisons: A row for each period, loss and ordered pair of cells, with the columns of
            `stock_comparisons`. The second cell is `against_run`, `against_model`,
            `against_split` and `against`. The losses include "timing".
        trading_scores: A row for each period, cell and rule of `trading`, with its `net_sharpe`
            and that ratio's interval. Each cell trades the stocks that it did in its own run.
        trading_comparisons: The tests of those ratios, as in a run's table of that name.
        notes: Sentences on whatever limits the comparison.
        warnings: Those of the notes that are the compared runs' own warnings.
        rank_correlations: For each period that has a signal, a row for each cell with a signal or
            forecasts: its `output`, `n`, `n_months` and mean `rank_correlation`. A signal is on
            its own stocks, and forecasts on the common universe of their model and split.

    Examples:
        >>> print(twopass.compare(["run-a", "run-b"]).summary())  # doctest: +SKIP
    """

    def __init__(
        self,
        scores: pd.DataFrame,
        comparisons: pd.DataFrame,
        notes: Sequence[str],
        rank_correlations: pd.DataFrame | None = None,
        _traded: TradingComparison | None = None,
        _warnings: Sequence[str] = (),
    ) -> None:
        traded = _traded or TradingComparison()
        self._rules = traded.rules
        self.trading_scores: pd.DataFrame = traded.scores
        self.trading_comparisons: pd.DataFrame = traded.tests
        self.scores: pd.DataFrame = scores
        self.comparisons: pd.DataFrame = comparisons
        self.notes: Sequence[str] = (*_warnings, *notes)
        self.warnings: Sequence[str] = tuple(_warnings)
        self.rank_correlations: pd.DataFrame = (
            pd.DataFrame() if rank_correlations is None else rank_correlations
        )

    def summary(self) -> str:
        """The verdict on each period that cells share, its evidence and its limits, as text."""
        verdicts = self._verdicts()
        parts = [["A cell is named strategy [run, model, split]."]]
        parts += [verdict_lines(verdict, verdict.answers) for verdict in verdicts]
        parts.append(wrapped(method_note(n_rules=len(self._rules)) if verdicts else _NO_FORECASTS))
        parts.append(bulleted("Warnings", self.warnings))
        parts += [verdict.table_lines() for verdict in verdicts]
        parts.append(wrapped(EVIDENCE_NOTE) if len(self.scores) else [])
        if len(self.rank_correlations):
            ranks = plain_table(self.rank_correlations, _RANK_FORMATS, indent="  ")
            parts.append([*wrapped(f"{SIGNALS_HEADING}. {SIGNALS_NOTE}"), ranks])
        parts.append(bulleted("Limits", [n for n in self.notes if n not in self.warnings]))
        return as_text(parts)

    def __repr__(self) -> str:
        periods = self.scores["period"].nunique()
        return f"<twopass.Comparison; periods: {periods}, rows of scores: {len(self.scores)}>"

    def _repr_html_(self) -> str:
        shown = [(verdict, verdict.answers) for verdict in self._verdicts()]
        return notebook_view(shown, self.warnings, self.summary())

    def _verdicts(self) -> list[Verdict]:
        absent = "No cell has a score for loadings."
        verdicts = period_verdicts(self.scores, self.comparisons, absent, name_all=True)
        by_period = dict(zip(self.scores["period"].unique(), verdicts, strict=True))
        return with_trading(by_period, self.trading_scores, self.trading_comparisons, self._rules)
