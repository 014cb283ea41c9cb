"""The tests behind the verdict: each pair of strategies, on each of their monthly losses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.scoring.exhibit import Topic
from twopass.scoring.months import StrategyMonths
from twopass.scoring.scorer import Measured, Monthly, Scorer
from twopass.scoring.statistics.rounding import ties, typical_size
from twopass.scoring.statistics.verdicts import (
    BENCHMARK,
    PAIR_COLUMNS,
    UNCLEAR,
    PairTest,
    both_ways,
    judge_pairs,
    unlisted_benchmark,
)
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, SCORE_OF, TIMING, TOTAL, Losses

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


class StockComparisons(Scorer):
    """The verdict on each pair of strategies of one model and split, unless that is in sample.

    The report shows these tests with each verdict, also with those across models and splits.
    """

    tables = (STOCK_COMPARISONS, TIMING_COMPARISONS)
    topic = TOPIC

    def measure(self, months: StrategyMonths) -> Monthly:
        return months.moments | {"n_latent": months.unexplained.n_latent}

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        rows = []
        for cells, figures in measured.figures.items():
            if cells.in_sample:
                continue
            tests = pair_rows(
                {name: Losses.of(own, cells.historical_mean) for name, own in figures.items()},
                unlisted_mean=unlisted_benchmark(cells.strategies),
                loadings_benchmark=cells.loadings_benchmark,
                latent={name: own["n_latent"] for name, own in figures.items()},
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
    latent: Mapping[Any, np.ndarray],
) -> Iterator[dict[str, Any]]:
    """A row for each loss and ordered pair, with `strategy`, `against` and the `PAIR_COLUMNS`.

    `unlisted_mean` is what to call the historical mean, if no strategy's forecasts are its.
    `latent` has the strategies' monthly numbers of latent factors. Their loadings are compared only
    where those are the same, since factors that are fitted to a month's returns always help.
    """
    mean = next(iter(losses.values())).of_historical_mean()
    twins = [name for name, own in losses.items() if _same_forecasts(own, mean)]
    benchmark = BENCHMARK if BENCHMARK in twins else next(iter(twins), unlisted_mean)
    entrants = dict(losses) if twins else {**losses, benchmark: mean}
    scores = {name: own.scores() for name, own in entrants.items()}
    leagues = {name: tuple(counts) for name, counts in latent.items() if counts.any()}
    for kind in (TIMING, CROSS_SECTION, TOTAL, LOADINGS):
        baseline = mean.baseline(kind)[mean.n > 0]
        score = {name: own[SCORE_OF[kind]] for name, own in scores.items()}
        tests = judge_pairs(
            {name: own.loss(kind) for name, own in entrants.items() if not np.isnan(score[name])},
            loadings_benchmark if kind == LOADINGS else benchmark,
            leagues=leagues if kind == LOADINGS else None,
            scale=typical_size(baseline),
            count_months=kind != TIMING,
        )
        tests = both_ways([_unless_score_disagrees(test, score) for test in tests], list(entrants))
        if kind != LOADINGS:
            tests = _as_for_benchmark(tests, twins, benchmark)
        scale = baseline.mean() if baseline.any() else np.nan  # from a loss to points of R²
        for test in tests:
            yield vars(test) | {"loss": kind, "detectable": test.detectable / scale}


def _same_forecasts(first: Losses, second: Losses) -> bool:
    """Whether the errors have the same mean and variance in every month, but for rounding."""
    scored = first.n > 0
    return all(
        ties(getattr(first, name)[scored], getattr(second, name)[scored]).all()
        for name in ("mean_error", "error_variance")
    )


def _unless_score_disagrees(test: PairTest, scores: Mapping[Any, float]) -> PairTest:
    """The test without a verdict, if the R², which weighs months by stocks, contradicts it."""
    if (scores[test.strategy] - scores[test.against]) * test.mean_difference < 0:
        return replace(test, verdict=UNCLEAR, basis="")
    return test


def _as_for_benchmark(
    tests: list[PairTest], twins: Sequence[Any], benchmark: Any
) -> list[PairTest]:
    """The tests, where each copy of the benchmark has its verdicts. Which one it is, is chance."""
    by_pair = {(test.strategy, test.against): test for test in tests}
    judged = []
    for test in tests:
        first, second = (
            benchmark if name in twins else name for name in (test.strategy, test.against)
        )
        names = {"strategy": test.strategy, "against": test.against, "benchmark": test.benchmark}
        judged.append(replace(by_pair.get((first, second), test), **names))
    return judged
