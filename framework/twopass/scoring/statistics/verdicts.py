"""The rule that calls one strategy better than another, from their monthly losses.

Two tests run on each pair: Diebold and Mariano's on the difference of the losses, and one on the
share of months won, which a few wild forecasts cannot blunt. Holm's correction allows for the
number of tests.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from twopass.scoring.statistics import significance
from twopass.scoring.statistics.rounding import ties

LEVEL = 0.05
POWER = 0.8
BENCHMARK = "historical-mean"
BETTER = "better"
WORSE = "worse"
UNCLEAR = "unclear"
ON_AVERAGE = "on average"
IN_MOST_MONTHS = "in most months"
_FEW_MONTHS = 0.02
PAIR_COLUMNS = {
    "loss": "text",
    "n": "count",
    "mean_difference": "squared return",
    "statistic": "ratio",
    "p_value": "ratio",
    "months_won": "ratio",
    "statistic_months": "ratio",
    "p_value_months": "ratio",
    "p_adjusted": "ratio",
    "p_adjusted_months": "ratio",
    "verdict": "text",
    "basis": "text",
    "detectable": "ratio",
    "benchmark": "text",
    "few_months_share": "ratio",
}


@dataclass(frozen=True)
class PairTest:
    """The tests of one ordered pair. Positive statistics favour `strategy`.

    `detectable` is the gap in mean loss that the first test would find with a chance of `POWER`,
    at the strictest level of its family. `benchmark` names the side that is the benchmark:
    "strategy", "against", or "" for neither. `few_months_share` is the share of the mean
    difference that comes from the `few_months` in which it is largest.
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
    few_months_share: float = np.nan

    def reversed(self) -> "PairTest":
        """The same tests, from the side of `against`."""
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
    leagues: Mapping[Any, Hashable] | None = None,
    scale: float | None = None,
    count_months: bool = True,
) -> list[PairTest]:
    """The verdict on each unordered pair, once.

    Args:
        losses: Each strategy's (month,) losses; NaN for a month without one.
        benchmark: The strategy whose comparisons form a family of their own, if any.
        leagues: Strategies that are compared only with those that have the same value here.
        scale: The size of a usual loss, by which rounding is judged.
        count_months: False leaves out the test of the months won.
    """
    leagues = leagues or {}
    families: dict[bool, list[PairTest]] = {}
    for a, b in combinations(losses, 2):
        if leagues.get(a) == leagues.get(b):
            side = {a: "strategy", b: "against"}.get(benchmark, "")
            test = pair_test(a, b, side, losses[a], losses[b], count_months, scale)
            families.setdefault(bool(side), []).append(test)
    return [test for family in families.values() for test in judge_family(family, count_months)]


def both_ways(tests: Sequence[PairTest], order: Sequence[Any]) -> list[PairTest]:
    """Each test and its reverse, sorted by the strategies' places in `order`."""
    place = {name: index for index, name in enumerate(order)}
    ordered = [*tests, *(test.reversed() for test in tests)]
    return sorted(ordered, key=lambda test: (place[test.strategy], place[test.against]))


def unlisted_benchmark(strategies: Collection[str]) -> str:
    """A name for the historical mean that none of these strategies has."""
    name = BENCHMARK
    while name in strategies:
        name += " (benchmark)"
    return name


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values. NaN stands for no test, and does not count."""
    flat = p_values.ravel()
    adjusted = np.full(p_values.size, np.nan)
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    scaled = flat[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1.0)
    return adjusted.reshape(p_values.shape)


def pair_test(
    a: Any,
    b: Any,
    benchmark: str,
    ours: np.ndarray,
    theirs: np.ndarray,
    count_months: bool = False,
    scale: float | None = None,
) -> PairTest:
    """The unadjusted tests of two series of losses, those of `a` and those of `b`."""
    known = np.isfinite(ours) & np.isfinite(theirs)
    ours = ours[known]
    theirs = theirs[known]
    decided = ~ties(ours, theirs, scale)
    saved = theirs - ours if decided.any() else np.zeros(len(ours))
    mean = significance.mean_test(saved)
    test = PairTest(
        strategy=a,
        against=b,
        benchmark=benchmark,
        n=len(saved),
        mean_difference=mean.mean,
        statistic=mean.statistic,
        p_value=mean.p_value,
        standard_error=mean.standard_error,
        few_months_share=_share_of_few(saved),
    )
    if not count_months or not decided.any():
        return test
    won = significance.share_test(saved[decided] > 0)
    return replace(
        test, months_won=won.share, statistic_months=won.statistic, p_value_months=won.p_value
    )


def few_months(n: int) -> int:
    """How many of n months count as a few."""
    return math.ceil(_FEW_MONTHS * n)


def _share_of_few(saved: np.ndarray) -> float:
    if not saved.sum() or significance.degrees_of_freedom(len(saved), 1) < 1:
        return np.nan
    return float(np.sort(saved / saved.sum())[-few_months(len(saved)) :].sum())


def judge_family(tests: list[PairTest], count_months: bool) -> Iterator[PairTest]:
    """The tests with their adjusted p-values, their verdicts, and the gaps they could detect."""
    p_values = np.array([(test.p_value, test.p_value_months) for test in tests])
    strictest = LEVEL / max(1, int((~np.isnan(p_values)).sum()))
    for test, (of_mean, of_months) in zip(tests, holm(p_values), strict=True):
        side = np.sign(test.mean_difference)
        both_agree = not count_months or np.sign(test.months_won - 0.5) == side
        verdict = UNCLEAR
        basis = ""
        if side != 0 and both_agree and (of_mean < LEVEL or of_months < LEVEL):
            verdict = BETTER if side > 0 else WORSE
            basis = ON_AVERAGE if of_mean < LEVEL else IN_MOST_MONTHS
        yield replace(
            test,
            p_adjusted=of_mean,
            p_adjusted_months=of_months,
            verdict=verdict,
            basis=basis,
            detectable=test.standard_error * significance.detectable_t(test.n, strictest, POWER),
        )
