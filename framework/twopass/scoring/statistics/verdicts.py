"""The rule that calls one strategy better than another, from their monthly losses.

Two tests run on each pair: Diebold and Mariano's on the difference of the losses, and one on the
share of months won, which a few wild forecasts cannot blunt. Holm's correction allows for the
number of tests.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from twopass.scoring.statistics import significance
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, TIMING, TOTAL, Losses

LEVEL, POWER = 0.05, 0.8
BENCHMARK = "historical-mean"
BETTER, WORSE, UNCLEAR = "better", "worse", "unclear"
ON_AVERAGE, IN_MOST_MONTHS = "on average", "in most months"
PAIR_COLUMNS = {
    "loss": "text", "n": "count", "mean_difference": "squared return", "statistic": "ratio",
    "p_value": "ratio", "months_won": "ratio", "statistic_months": "ratio",
    "p_value_months": "ratio", "p_adjusted": "ratio", "p_adjusted_months": "ratio",
    "verdict": "text", "basis": "text", "detectable": "ratio", "benchmark": "text",
}  # fmt: skip
_TIE = 1e-12  # relative to the larger loss
_SAME = 1e-13  # portfolios' forecasts this close differ by rounding alone


@dataclass(frozen=True)
class PairTest:
    """The tests of one ordered pair. Positive statistics favour `strategy`.

    `detectable` is the gap in mean loss that the first test would find with a chance of `POWER`,
    at the strictest level of its family. `benchmark` names the side that is the benchmark:
    "strategy", "against", or "" for neither.
    """

    strategy: Any
    against: Any
    benchmark: str
    n: int
    mean_difference: float
    statistic: float
    p_value: float
    standard_error: float
    months_won: float = np.nan
    statistic_months: float = np.nan
    p_value_months: float = np.nan
    p_adjusted: float = np.nan
    p_adjusted_months: float = np.nan
    verdict: str = UNCLEAR
    basis: str = ""
    detectable: float = np.nan

    def reversed(self) -> "PairTest":
        return replace(
            self,
            strategy=self.against,
            against=self.strategy,
            benchmark={"strategy": "against", "against": "strategy"}.get(self.benchmark, ""),
            mean_difference=0.0 - self.mean_difference,
            statistic=0.0 - self.statistic,
            months_won=1 - self.months_won,
            statistic_months=0.0 - self.statistic_months,
            verdict={BETTER: WORSE, WORSE: BETTER}.get(self.verdict, UNCLEAR),
        )


def judge_pairs(
    losses: Mapping[Any, np.ndarray],
    benchmark: Any,
    *,
    apart: Collection[Any] = (),
    count_months: bool = True,
) -> list[PairTest]:
    """The verdict on each unordered pair, once.

    Args:
        losses: Each strategy's (month,) losses; NaN for a month without one.
        benchmark: The strategy whose comparisons form a family of their own, if any.
        apart: Strategies that are compared with each other, and with no others.
        count_months: False leaves out the test of the months won.
    """
    families: dict[bool, list[PairTest]] = {}
    for a, b in combinations(losses, 2):
        if (a in apart) == (b in apart):
            side = {a: "strategy", b: "against"}.get(benchmark, "")
            test = _test_pair(a, b, side, losses[a], losses[b], count_months)
            families.setdefault(bool(side), []).append(test)
    return [test for family in families.values() for test in _judge_family(family, count_months)]


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values. NaN stands for no test, and does not count."""
    flat, adjusted = p_values.ravel(), np.full(p_values.size, np.nan)
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    scaled = flat[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return adjusted.reshape(p_values.shape)


def _test_pair(
    a: Any, b: Any, benchmark: str, ours: np.ndarray, theirs: np.ndarray, count_months: bool
) -> PairTest:
    known = np.isfinite(ours) & np.isfinite(theirs)
    ours, theirs = ours[known], theirs[known]
    decided = np.abs(theirs - ours) > _TIE * np.maximum(ours, theirs)
    saved = np.where(decided, theirs - ours, 0.0)
    test = PairTest(a, b, benchmark, len(saved), *significance.mean_test(saved))
    if not count_months or not decided.any():
        return test
    share, statistic, p_value = significance.share_test(saved[decided] > 0)
    return replace(test, months_won=share, statistic_months=statistic, p_value_months=p_value)


def _judge_family(tests: list[PairTest], count_months: bool) -> Iterator[PairTest]:
    p_values = np.array([(test.p_value, test.p_value_months) for test in tests])
    strictest = LEVEL / max(1, int((~np.isnan(p_values)).sum()))
    for test, (first, second) in zip(tests, holm(p_values), strict=True):
        side, verdict = np.sign(test.mean_difference), UNCLEAR
        basis = ON_AVERAGE if first < LEVEL else IN_MOST_MONTHS if second < LEVEL else ""
        agree = not count_months or np.sign(test.months_won - 0.5) == side
        if basis and side and agree:
            verdict = BETTER if side > 0 else WORSE
        yield replace(
            test,
            p_adjusted=first,
            p_adjusted_months=second,
            verdict=verdict,
            basis="" if verdict == UNCLEAR else basis,
            detectable=test.standard_error * significance.detectable_t(test.n, strictest, POWER),
        )


def pair_rows(
    losses: Mapping[Any, Losses],
    *,
    unlisted_mean: Any,
    constant_loadings: Any,
    latent: Collection[Any],
) -> Iterator[tuple[Any, Any, tuple]]:
    """For each loss and ordered pair: the two strategies, and their `PAIR_COLUMNS`.

    `unlisted_mean` is what to call the historical mean, if no strategy's forecasts are its.
    """
    mean = next(iter(losses.values())).of_historical_mean()
    twins = [name for name, own in losses.items() if _same_forecasts(own, mean)]
    benchmark = BENCHMARK if BENCHMARK in twins else next(iter(twins), unlisted_mean)
    entrants = dict(losses) if twins else {**losses, benchmark: mean}
    place = {name: index for index, name in enumerate(entrants)}
    for kind in (TIMING, CROSS_SECTION, TOTAL, LOADINGS):
        series = {name: own.loss(kind) for name, own in entrants.items()}
        if kind == TIMING:
            series = {name: series[_timing_twin(own, entrants)] for name, own in entrants.items()}
        tests = judge_pairs(
            {name: values for name, values in series.items() if not np.isnan(values).all()},
            constant_loadings if kind == LOADINGS else benchmark,
            apart=latent if kind == LOADINGS else (),
            count_months=kind != TIMING,
        )
        baseline = mean.baseline(kind)[mean.n > 0]
        scale = baseline.mean() if baseline.any() else np.nan
        tests += [test.reversed() for test in tests]
        for test in sorted(tests, key=lambda test: (place[test.strategy], place[test.against])):
            values = vars(test) | {"loss": kind, "detectable": test.detectable / scale}
            yield test.strategy, test.against, tuple(values[name] for name in PAIR_COLUMNS)


def _same_forecasts(first: Losses, second: Losses) -> bool:
    spread = np.abs(first.error_variance - second.error_variance) > _TIE * second.error_variance
    return not spread.any() and _same_timing(first, second)


def _same_timing(first: Losses, second: Losses) -> bool:
    return not (np.abs(first.mean_error - second.mean_error) >= _SAME).any()


def _timing_twin(own: Losses, entrants: Mapping[Any, Losses]) -> Any:
    return next(name for name, other in entrants.items() if _same_timing(own, other))
