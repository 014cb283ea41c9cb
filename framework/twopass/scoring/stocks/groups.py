"""The scores on single stocks within groups of stocks, and within periods."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.forecasts import ScoredCells, StoredSplit
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, Topic, table
from twopass.scoring.months import Months, StrategyMonths
from twopass.scoring.recessions import FIRST_DATED_MONTH, RECESSIONS
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.grouping import Grouping
from twopass.scoring.statistics.ranks import monthly_ranks, quantile_of
from twopass.scoring.statistics.verdicts import BENCHMARK, judge_pairs
from twopass.scoring.stocks.losses import CROSS_SECTION, SCORE_COLUMNS, Losses, shown_scores

TOPIC = Topic(
    key="groups",
    heading="By group, period and year",
    introduction="Where do the scores come from? Groups use only what was known before each month.",
)
BY_GROUP = Table(
    name="stock_scores_by_group",
    description="The scores in one group of stocks, in one period, or with value weights.",
    columns={
        **CELL_COLUMNS,
        "grouping": "text",
        "group": "text",
        "n_months": "count",
        **SCORE_COLUMNS,
        "statistic": "ratio",
        "p_value": "ratio",
    },
)
STOCK_MONTHS = {"n": Column("Stock-months", ",.0f")}
_TITLES = {"weighting": "Scores with value weights", "market_cap": "Scores by market value"}
_OWN_GROUPINGS = ("weighting", "market_cap", "category", "period")
_ROWS_UNFOLDED = 24


class ScoresByGroup(Scorer):
    """The scores with value weights, and by market value, characteristic, category and period."""

    tables = (BY_GROUP,)
    topic = TOPIC

    def characteristics(self) -> Sequence[str]:
        return tuple(dict.fromkeys(self.scoring.group_by))

    def measure(self, months: StrategyMonths) -> Monthly:
        """The (month, group) moments: of all stocks first, and then of each of the `_labels`."""
        groupings = months.shared.once(self._groupings)
        parts = [
            grouping.moments(months.errors, months.unexplained.returns) for grouping in groupings
        ]
        return {
            name: np.column_stack([whole, *(part[name] for part in parts)])
            for name, whole in months.moments.items()
        }

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        is_real_us = measured.forecasts.manifest.data.is_real_us
        rows = [
            cells.label(strategy) | row
            for cells, strategy, figures in measured.each()
            for row in self._rows(cells, figures, with_recessions=is_real_us)
        ]
        return {BY_GROUP.name: BY_GROUP.from_rows(rows)}

    @staticmethod
    def exhibits(section: Section) -> Iterator[Exhibit]:
        note = (
            "Each group is scored alone, as if it were the whole market. The t-statistic is "
            "against the historical mean, and is not corrected for the number of groups."
        )
        tested = {"statistic": Column("Stocks apart, t-statistic", ".2f", "statistic")}
        groupings = section.rows(BY_GROUP.name).groupby("grouping", sort=False)
        for number, (grouping, rows) in enumerate(groupings, 1):
            group = {} if grouping == "weighting" else {"group": Column("Group")}
            yield table(
                f"groups-{number}",
                _TITLES.get(grouping, f"Scores by {grouping}"),
                note,
                rows.iloc[pd.factorize(rows["group"])[0].argsort(kind="stable")],
                group | STRATEGY | STOCK_MONTHS | shown_scores(rows) | tested,
                folded=len(rows) > _ROWS_UNFOLDED,
            ).capped()

    def _labels(self, stored: StoredSplit) -> list[tuple[str, str]]:
        """The grouping and the name of each group, in the order of `_groupings`."""
        n = self.scoring.n_groups
        quantiles = ["1 (lowest)", *map(str, range(2, n)), f"{n} (highest)"]
        labels = []
        if "market_cap" in stored.arrays:
            labels += [("weighting", "value"), *(("market_cap", name) for name in quantiles)]
        for name in self.characteristics():
            grouping = f"{name} (characteristic)" if name in _OWN_GROUPINGS else name
            labels += [(grouping, group) for group in quantiles]
        return labels + [("category", name) for name in stored.categories]

    def _groupings(self, months: Months) -> list[Grouping]:
        """The groups of the scored stock-months, by what was known before each month.

        Quantiles are among the stocks of the common universe, whether or not a return follows.
        """

        def grouped(group: np.ndarray, n: int, weights: np.ndarray | None = None) -> Grouping:
            return Grouping(months.at[0], group, (len(months), n), months.returns, weights)

        def by_quantile(values: np.ndarray) -> Grouping:
            ranks = monthly_ranks(np.where(months.common, values, np.nan))
            n = self.scoring.n_groups
            return grouped(quantile_of(ranks, n)[months.at], n)

        groupings = []
        if (market_cap := months.read("market_cap")) is not None:
            sizes = market_cap[months.at]
            known = sizes > 0
            groupings.append(grouped(np.where(known, 0, -1), 1, np.where(known, sizes, 0.0)))
            groupings.append(by_quantile(market_cap))
        groupings += [by_quantile(months.characteristic(name)) for name in self.characteristics()]
        n_categories = len(months.cells.stored.categories)
        if n_categories and (category := months.read("category")) is not None:
            codes = np.nan_to_num(category[months.at], nan=-1).astype(int)
            groupings.append(grouped(codes, n_categories))
        return groupings

    def _periods(self, months: Sequence[str], with_recessions: bool) -> dict[str, np.ndarray]:
        """For each named period, which of the months lie in it."""
        time = np.array(months, dtype="datetime64[M]")
        periods = {}
        if with_recessions:
            starts, stops = RECESSIONS.T
            inside = ((time[:, None] >= starts) & (time[:, None] < stops)).any(axis=1)
            periods = {"recessions": inside, "expansions": ~inside & (time >= FIRST_DATED_MONTH)}
        for name, spans in (self.scoring.periods or {}).items():
            first, last = np.array(spans, dtype="datetime64[M]").T
            periods[name] = ((time[:, None] >= first) & (time[:, None] <= last)).any(axis=1)
        return periods

    def _rows(
        self, cells: ScoredCells, figures: Monthly, *, with_recessions: bool
    ) -> Iterator[dict[str, Any]]:
        whole, *parts = (
            Losses.of({name: own[:, i] for name, own in figures.items()}, cells.historical_mean)
            for i in range(figures["n"].shape[1])
        )
        groups = list(zip(self._labels(cells.stored), parts, strict=True))
        periods = self._periods(cells.stored.months, with_recessions)
        groups += [(("period", name), whole.during(months)) for name, months in periods.items()]
        for (grouping, group), losses in groups:
            # A period of the user's that misses the test months keeps its row, to show that it did.
            is_own_period = grouping == "period" and group in (self.scoring.periods or {})
            if not (losses.n.any() or is_own_period):
                continue
            pair = {"own": losses.loss(CROSS_SECTION), BENCHMARK: losses.baseline(CROSS_SECTION)}
            (test,) = judge_pairs(pair, BENCHMARK, count_months=False)
            yield {
                "grouping": grouping,
                "group": group,
                "n_months": int((losses.n > 0).sum()),
                **losses.scores(),
                "statistic": np.nan if cells.in_sample else test.statistic,
                "p_value": np.nan if cells.in_sample else test.p_value,
            }
