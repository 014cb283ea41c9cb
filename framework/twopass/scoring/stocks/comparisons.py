"""The tests behind the verdict: each pair of strategies, on each of their monthly losses."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.scoring.exhibit import Topic
from twopass.scoring.months import StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.verdicts import (
    BENCHMARK,
    PAIR_COLUMNS,
    TIE,
    both_ways,
    judge_pairs,
    unlisted_benchmark,
)
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, TIMING, TOTAL, Losses

TOPIC = Topic(
    key="tests",
    heading="The tests behind the verdict",
    introduction="Each pair gets two tests on its monthly losses: one of their mean, and one of "
    "the share of months won, which a few wild forecasts cannot blunt. A strategy is better if one "
    "is significant and both point its way.",
)
STOCK_COMPARISONS = Table(
    name="stock_comparisons",
    description="The two tests and the verdict on an ordered pair of strategies, for one loss.",
    columns={**CELL_COLUMNS, "against": "text", **PAIR_COLUMNS},
)
TIMING_COMPARISONS = Table(
    name="timing_comparisons",
    description="The verdict on an ordered pair of strategies, at timing the market.",
    columns=STOCK_COMPARISONS.columns,
)
_SAME = 1e-13  # portfolios' forecasts this close differ by rounding alone


class StockComparisons(Scorer):
    """The verdict on each pair of strategies of one model and split, unless that is in sample.

    The report shows these tests with each verdict, also with those across models and splits.
    """

    tables = (STOCK_COMPARISONS, TIMING_COMPARISONS)
    topic = TOPIC

    def measure(self, months: StrategyMonths) -> Monthly:
        return months.moments

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        rows = []
        for cells, figures in measured.figures.items():
            if cells.in_sample:
                continue
            tests = pair_rows(
                {name: Losses.of(own, cells.historical_mean) for name, own in figures.items()},
                unlisted_mean=unlisted_benchmark(cells.strategies),
                loadings_benchmark=cells.loadings_benchmark,
                latent=[name for name in cells.strategies if cells.stored.is_latent(name)],
            )
            rows += [test | cells.label(test["strategy"]) for test in tests]
        on_stocks = STOCK_COMPARISONS.from_rows(row for row in rows if row["loss"] != TIMING)
        on_timing = TIMING_COMPARISONS.from_rows(row for row in rows if row["loss"] == TIMING)
        return {STOCK_COMPARISONS.name: on_stocks, TIMING_COMPARISONS.name: on_timing}


def pair_rows(
    losses: Mapping[Any, Losses],
    *,
    unlisted_mean: Any,
    loadings_benchmark: Any,
    latent: Collection[Any],
) -> Iterator[dict[str, Any]]:
    """A row for each loss and ordered pair, with `strategy`, `against` and the `PAIR_COLUMNS`.

    `unlisted_mean` is what to call the historical mean, if no strategy's forecasts are its.
    """
    mean = next(iter(losses.values())).of_historical_mean()
    twins = [name for name, own in losses.items() if _same_forecasts(own, mean)]
    benchmark = BENCHMARK if BENCHMARK in twins else next(iter(twins), unlisted_mean)
    entrants = dict(losses) if twins else {**losses, benchmark: mean}
    for kind in (TIMING, CROSS_SECTION, TOTAL, LOADINGS):
        series = {name: own.loss(kind) for name, own in entrants.items()}
        if kind == TIMING:
            series = {name: series[_timing_twin(own, entrants)] for name, own in entrants.items()}
        tests = judge_pairs(
            {name: values for name, values in series.items() if not np.isnan(values).all()},
            loadings_benchmark if kind == LOADINGS else benchmark,
            apart=latent if kind == LOADINGS else (),
            count_months=kind != TIMING,
        )
        baseline = mean.baseline(kind)[mean.n > 0]
        scale = baseline.mean() if baseline.any() else np.nan  # from a loss to points of R²
        for test in both_ways(tests, list(entrants)):
            yield vars(test) | {"loss": kind, "detectable": test.detectable / scale}


def _same_forecasts(first: Losses, second: Losses) -> bool:
    differ = np.abs(first.error_variance - second.error_variance) > TIE * second.error_variance
    return not differ.any() and _same_timing(first, second)


def _same_timing(first: Losses, second: Losses) -> bool:
    return not (np.abs(first.mean_error - second.mean_error) >= _SAME).any()


def _timing_twin(own: Losses, entrants: Mapping[Any, Losses]) -> Any:
    """The first entrant whose mean forecasts are these, but for rounding."""
    return next(name for name, other in entrants.items() if _same_timing(own, other))
