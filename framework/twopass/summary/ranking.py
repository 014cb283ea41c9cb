"""An answer to one of the verdict's questions: a sentence, and a ranking to draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from twopass.scoring.statistics.verdicts import BETTER

_WILD = 8  # times the reach of the middle strategy
_FAR_BEHIND = 4  # times the reach of the leader
_LEAST_REACH_BEHIND = 0.01


@dataclass(frozen=True)
class Standing:
    """One strategy's place in a ranking.

    Attributes:
        gap: Its score less the benchmark's; or its score, where there is no benchmark.
        low, high: The interval of the test of the mean, at its family's strictest level; or NaN.
        verdict, basis: Against the benchmark. They are empty where there is no test.
        is_top: Whether it is the leader, or is not shown to be worse than the leader.
        rests_on_few: Whether a few months carry most of its gap.
    """

    name: str
    gap: float
    low: float = np.nan
    high: float = np.nan
    verdict: str = ""
    basis: str = ""
    is_top: bool = False
    is_benchmark: bool = False
    rests_on_few: bool = False

    @property
    def reach(self) -> float:
        return float(np.nanmax(np.abs([self.gap, self.low, self.high])))

    @property
    def in_words(self) -> str:
        if self.is_benchmark:
            return "benchmark"
        return f"{self.verdict} {self.basis}".strip()


@dataclass(frozen=True)
class Answer:
    """What is known on one question.

    Attributes:
        lead: One sentence: who beats the benchmark, and who cannot be told from the best.
        notes: Sentences on what could have been detected, and on what weakens a verdict.
        standings: The strategies, from the highest score down.
        axis: What their gaps are, in words.
    """

    question: str
    lead: str
    notes: Sequence[str] = ()
    standings: Sequence[Standing] = ()
    axis: str = ""
    shown: Callable[[float], str] = str

    @property
    def limits(self) -> tuple[float, float]:
        """The range of gaps to draw. It leaves out those that would flatten the others."""
        reaches = sorted(own.reach for own in self.standings if own.reach > 1e-12)
        if not reaches:
            return -1.0, 1.0
        middle = reaches[(len(reaches) - 1) // 2]
        most = max(reach for reach in reaches if reach <= _WILD * middle)
        leading = next(own.reach for own in self.standings if own.reach > 1e-12)
        behind = min(most, max(_FAR_BEHIND * leading, _LEAST_REACH_BEHIND))
        ends = [end for own in self.standings for end in (own.gap, own.low, own.high)]
        low = min([0.0, *(end for end in ends if end >= -behind)])
        high = max([0.0, *(end for end in ends if end <= most)])
        margin = 0.06 * (high - low or most)
        return low - margin, high + margin

    def disagrees_with(self, other: "Answer") -> bool:
        """Whether other strategies beat the benchmark, or the one's leader loses in the other."""
        if not self.standings or not other.standings:
            return bool(self.standings)
        ours, theirs = ({own.name: own for own in answer.standings} for answer in (self, other))
        shared = ours.keys() & theirs.keys()
        has_other_winners = any(
            (ours[name].verdict == BETTER) != (name in theirs and theirs[name].verdict == BETTER)
            for name in ours
        )
        leaders = {self.standings[0].name, other.standings[0].name} & shared
        return has_other_winners or any(ours[n].is_top != theirs[n].is_top for n in leaders)
