"""What `twopass.compare` returns."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from twopass.scoring.trading.settings import Trading
from twopass.summary.outputs import SIGNALS_HEADING, SIGNALS_NOTE
from twopass.summary.verdict import (
    EVIDENCE_NOTE,
    Verdict,
    method_note,
    period_verdicts,
    with_trading,
)
from twopass.text import Text, plain_table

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
    ) -> None:
        traded = _traded or TradingComparison()
        self._rules = traded.rules
        self.trading_scores: pd.DataFrame = traded.scores
        self.trading_comparisons: pd.DataFrame = traded.tests
        self.scores: pd.DataFrame = scores
        self.comparisons: pd.DataFrame = comparisons
        self.notes: Sequence[str] = tuple(notes)
        self.rank_correlations: pd.DataFrame = (
            pd.DataFrame() if rank_correlations is None else rank_correlations
        )

    def summary(self) -> str:
        """The verdict on each period that cells share, its evidence and its limits, as text."""
        verdicts = self._verdicts()
        lines = ["Verdict. A cell is named strategy [run, model, split]."]
        for verdict in verdicts:
            lines += ["", *verdict.lines()]
        lines += ["", method_note() if verdicts else _NO_FORECASTS]
        for verdict in verdicts:
            lines += ["", *verdict.table_lines()]
        if verdicts:
            lines += ["", EVIDENCE_NOTE]
        if len(self.rank_correlations):
            ranks = plain_table(self.rank_correlations, _RANK_FORMATS, indent="  ")
            lines += ["", f"{SIGNALS_HEADING}. {SIGNALS_NOTE}", ranks]
        if self.notes:
            lines += ["", "Limits", *(f"- {note}" for note in self.notes)]
        return Text("\n".join(lines))

    def __repr__(self) -> str:
        periods = self.scores["period"].nunique()
        return f"<twopass.Comparison; periods: {periods}, rows of scores: {len(self.scores)}>"

    def _repr_html_(self) -> str:
        parts = "".join(v.html() + v.evidence().to_html(index=False) for v in self._verdicts())
        parts += f"<p>{html.escape(EVIDENCE_NOTE if parts else _NO_FORECASTS)}</p>"
        if len(self.rank_correlations):
            parts += f"<p>{SIGNALS_NOTE}</p>{self.rank_correlations.to_html(index=False)}"
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}<ul>{notes}</ul></div>'

    def _verdicts(self) -> list[Verdict]:
        absent = "No cell has a score for loadings."
        verdicts = period_verdicts(self.scores, self.comparisons, absent, name_all=True)
        by_period = dict(zip(self.scores["period"].unique(), verdicts, strict=True))
        return with_trading(by_period, self.trading_scores, self.trading_comparisons, self._rules)
