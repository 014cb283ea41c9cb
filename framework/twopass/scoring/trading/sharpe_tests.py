"""Tests of Sharpe ratios: against holding nothing, and between strategies that follow one rule.

A series of returns becomes one whose mean is its Sharpe ratio, and whose variance is that of the
estimate (Ledoit and Wolf, 2008). The verdict's test of a mean then applies.
"""

from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from twopass.scoring.statistics import significance
from twopass.scoring.statistics.performance import sharpe_ratio
from twopass.scoring.statistics.verdicts import LEVEL, PairTest, judge_family, pair_test

NOTHING = "(nothing)"
LOSS = "net-sharpe"
_SCALE_OF_ROUNDING = 1000.0  # an optimiser magnifies the rounding of forecasts


class Entrant(NamedTuple):
    """A strategy under a rule. Only entrants with the same `rule` are tested against each other."""

    rule: Hashable
    strategy: Any


def sharpe_series(returns: np.ndarray) -> np.ndarray:
    """The series whose mean is the yearly Sharpe ratio. It is NaN if there is none."""
    if np.isnan(ratio := sharpe_ratio(returns)):
        return np.full(len(returns), np.nan)
    z = (returns - returns.mean()) / returns.std()
    return np.asarray(ratio + np.sqrt(12) * z - ratio * (z**2 - 1) / 2)


def sharpe_interval(returns: np.ndarray) -> tuple[float, float]:
    """The 95% interval of the yearly Sharpe ratio, without any correction for other strategies."""
    test = significance.mean_test(sharpe_series(returns))
    reach = significance.critical_t(len(returns), LEVEL) * test.standard_error
    return test.mean - reach, test.mean + reach


def judge_sharpe_ratios(returns: Mapping[Entrant, np.ndarray]) -> Iterator[PairTest]:
    """The tests of both families, each in both directions. An entrant may be one of `NOTHING`."""
    losses = {entrant: -sharpe_series(own) for entrant, own in returns.items()}
    losses = {entrant: own for entrant, own in losses.items() if not np.isnan(own).any()}
    against_nothing = [
        pair_test(entrant, Entrant(entrant.rule, NOTHING), "against", own, 0 * own)
        for entrant, own in losses.items()
    ]
    pairs = [
        pair_test(a, b, "", losses[a], losses[b], scale=_SCALE_OF_ROUNDING)
        for a, b in combinations(losses, 2)
        if a.rule == b.rule
    ]
    for family in (against_nothing, pairs):
        for test in judge_family(family, count_months=False):
            yield from (test, test.reversed())
