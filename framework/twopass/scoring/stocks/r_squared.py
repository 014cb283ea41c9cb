"""The R² of the forecasts of single stocks: in all, year by year, and as monthly losses."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.outputs import SIGNAL
from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, pivot, table
from twopass.scoring.months import StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.stocks.groups import STOCK_MONTHS
from twopass.scoring.stocks.groups import TOPIC as GROUPS_AND_YEARS
from twopass.scoring.stocks.losses import (
    CROSS_SECTION,
    LOADINGS,
    QUESTIONS,
    SCORE_COLUMNS,
    SCORE_OF,
    TOTAL,
    Losses,
)

SCORES = Table(
    name="stock_scores",
    description="How well a strategy forecasts single stocks, on the common universe. A signal "
    "has only rank correlations, on its own stocks.",
    columns={
        **CELL_COLUMNS,
        "n": "count",
        "r2": "ratio",
        "n_months": "count",
        "rank_correlation": "ratio",
        "rank_correlation_sd": "ratio",
        **SCORE_COLUMNS,
        "latent": "flag",
        "n_without": "count",
    },
)
YEARLY = Table(
    name="stock_scores_yearly",
    description="The scores on single stocks in one calendar year.",
    columns={**CELL_COLUMNS, "year": "count", "n_months": "count", **SCORE_COLUMNS},
)
LOSSES = Table(
    name="stock_losses",
    description="One month's losses over single stocks, beside those of the benchmarks.",
    columns={
        **CELL_COLUMNS,
        "time": "text",
        "n_assets": "count",
        "total": "squared return",
        "cross_section": "squared return",
        "loadings": "squared return",
        "total_of_mean": "squared return",
        "cross_section_of_mean": "squared return",
        "mean_squared_return": "squared return",
    },
)


class StockScores(Scorer):
    """The R² for each question, and the rank correlation, on the common universe."""

    tables = (SCORES, YEARLY, LOSSES)
    topic = GROUPS_AND_YEARS
    takes_signals = True

    def measure(self, months: StrategyMonths) -> Monthly:
        shared = months.shared
        if months.is_signal:
            return {
                "rank_correlation": months.rank_correlation,
                "n_without": shared.scored.sum(axis=1),
            }
        # The stocks that would be scored if this strategy were not listed.
        n_others_absent = shared.n_absent - np.where(np.isnan(months.forecast), 1, 0)
        scored_without = (n_others_absent == 0) & ~np.isnan(shared.realized)
        return {
            **months.moments,
            "rank_correlation": months.rank_correlation,
            "n_without": scored_without.sum(axis=1),
        }

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        scores = []
        yearly = []
        monthly = []
        for cells, strategy, figures in measured.each():
            label = cells.label(strategy)
            n_without = int(figures["n_without"].sum())
            if strategy in cells.signals:
                r_squared = dict.fromkeys(SCORE_COLUMNS, np.nan) | {"n": n_without}
            else:
                losses = Losses.of(figures, cells.historical_mean)
                r_squared = losses.scores()
                yearly += [label | row for row in _by_year(losses, cells.stored.months)]
                monthly.append(label | _by_month(losses, cells.stored.months))
            correlations = pd.Series(figures["rank_correlation"]).dropna()
            scores.append(
                {
                    **label,
                    **r_squared,
                    "n_months": len(correlations),
                    "rank_correlation": correlations.mean(),
                    "rank_correlation_sd": correlations.std(),
                    "latent": cells.stored.is_latent(strategy),
                    "n_without": n_without,
                }
            )
        return {
            SCORES.name: SCORES.from_rows(scores),
            YEARLY.name: YEARLY.from_rows(yearly),
            LOSSES.name: LOSSES.from_parts(monthly),
        }

    @staticmethod
    def exhibits(section: Section) -> Iterator[Exhibit]:
        for loss in (CROSS_SECTION, LOADINGS, TOTAL):
            yield pivot(
                f"yearly-{loss}",
                f"{QUESTIONS[loss]}, by year",
                "R² in percent, within each calendar year.",
                section.rows(YEARLY.name).dropna(subset=SCORE_OF[loss]),
                index=["year"],
                across="strategy",
                value=SCORE_OF[loss],
                form=".2%",
            )
        note = "One month ahead, on the common universe. The rank correlation is the months' mean."
        if section.giving(SIGNAL):
            note += " A signal is on its own stocks."
        yield table(
            "stock-scores",
            "R² against zero, and rank correlations",
            note,
            section.rows(SCORES.name),
            {
                **STRATEGY,
                **STOCK_MONTHS,
                "r2": Column("R² against zero (%)", ".2%", "R² vs zero"),
                "n_months": Column("Months ranked", ".0f"),
                "rank_correlation": Column("Rank correlation", ".4f"),
                "rank_correlation_sd": Column("Its standard deviation", ".3f", "Its monthly std"),
            },
            folded=True,
        )


def _by_year(losses: Losses, months: Sequence[str]) -> Iterator[dict[str, Any]]:
    years = np.array([int(month[:4]) for month in months])
    for year in np.unique(years):
        part = losses.during(years == year)
        yield {"year": int(year), "n_months": int((part.n > 0).sum()), **part.scores()}


def _by_month(losses: Losses, months: Sequence[str]) -> dict[str, Any]:
    return {
        "time": months,
        "n_assets": losses.n,
        "total": losses.loss(TOTAL),
        "cross_section": losses.loss(CROSS_SECTION),
        "loadings": losses.loss(LOADINGS),
        "total_of_mean": losses.baseline(TOTAL),
        "cross_section_of_mean": losses.baseline(CROSS_SECTION),
        "mean_squared_return": losses.baseline(LOADINGS),
    }
