"""The three questions, answered in sentences from the scores and the tests between strategies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twopass.scoring.statistics.verdicts import BETTER, IN_MOST_MONTHS, LEVEL, ON_AVERAGE, WORSE
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, SCORE_OF, TIMING
from twopass.text import listed, percent

QUESTIONS = {
    TIMING: "timing the market",
    CROSS_SECTION: "telling stocks apart",
    LOADINGS: "loadings",
}
_MEAN = "the historical mean"


@dataclass(frozen=True)
class Answer:
    """One question's answer: a short first sentence, its support, and the standings."""

    question: str
    lead: str
    support: str
    standings: tuple[str, ...]  # who is better or worse than the benchmark


def answers(scores: pd.DataFrame, tests: pd.DataFrame, *, no_loadings: str) -> list[Answer]:
    """The answers for strategies that were scored on the same stock-months.

    Args:
        scores: Their rows of `stock_scores`.
        tests: Their comparisons, for all losses.
        no_loadings: What to say if none has a score for loadings.
    """
    rows = list(tests.itertuples())
    found = []
    for loss, topic in QUESTIONS.items():
        pairs = {(row.strategy, row.against): row for row in rows if row.loss == loss}
        observed: dict[str, float] = {}
        latent: dict[str, float] = {}
        for name, score, marked in scores[["strategy", SCORE_OF[loss], "latent"]].to_numpy():
            if np.isnan(score):
                continue
            if marked and loss == LOADINGS:
                latent[name] = score
            else:
                observed[name] = score
        benchmark = next((b for (_, b), row in pairs.items() if row.benchmark == "against"), None)
        if benchmark is not None and observed and loss != LOADINGS:
            observed[benchmark] = 0.0
        among = " on observed factors" if latent else ""
        contest = _Contest(topic, observed, pairs, benchmark, loss != LOADINGS, among)
        sentences = list(contest.sentences())
        if latent:
            sentences += _Contest(topic, latent, pairs, among=" on latent factors").sentences()
            sentences.append(
                "Latent factors are fitted to each month's returns, so such scores are never "
                "tested against those on observed factors."
            )
        nothing = no_loadings if loss == LOADINGS else "There are too few returns for a score."
        lead, *support = sentences or [nothing]
        found.append(
            Answer(topic.capitalize(), lead, " ".join(support), tuple(contest.standings()))
        )
    return found


@dataclass(frozen=True)
class _Contest:
    """The strategies that have a score for one question."""

    topic: str
    scores: Mapping[str, float]
    pairs: Mapping[tuple[str, str], Any]
    benchmark: str | None = None
    benchmark_is_mean: bool = False
    among: str = ""

    def sentences(self) -> Iterator[str]:
        if not self.scores:
            return
        leader, *others = self._ranked()
        if not others:
            yield f"Only {self._scored(leader)} has a score{self.among}."
            return
        tests = [self.pairs[leader, name] for name in others]
        twins = [test.against for test in tests if test.mean_difference == 0]
        beaten = [test for test in tests if test.verdict == BETTER]
        rivals = [test for test in tests if test.verdict != BETTER and test.against not in twins]
        if rivals:
            yield f"The data cannot tell which is best{self.among}."
            yield from self._why_unclear(leader, rivals, beaten)
        elif beaten:
            on_average = [test.basis == ON_AVERAGE for test in beaten]
            caveat = ""
            if not any(on_average):
                caveat = " in most months"
            elif not all(on_average):
                caveat = ", though against some only in most months"
            yield _sentence(f"{self._scored(leader)} is best{self.among}{caveat}.")
            if leader != self.benchmark:
                yield f"It beats {self._by_basis(beaten)}."
        else:
            yield f"All have the same losses{self.among}."
        if twins and (rivals or beaten):
            have = "has" if len(twins) == 1 else "have"
            yield _sentence(f"{self._names(twins)} {have} the same losses as {self._name(leader)}.")

    def _ranked(self) -> list[str]:
        """The strategies from the highest score down. The benchmark wins ties."""
        return sorted(self.scores, key=lambda n: (-round(self.scores[n], 11), n != self.benchmark))

    def _why_unclear(
        self, leader: str, rivals: Sequence[Any], beaten: Sequence[Any]
    ) -> Iterator[str]:
        also = [t for t in beaten if t.against == self.benchmark]
        beats = f" and beats {self._by_basis(also)}" if also else ""
        yield _sentence(
            f"{self._scored(leader)} scores highest{beats}, but is not shown to be better than "
            f"{self._names([test.against for test in rivals])}."
        )
        test = next((t for t in rivals if t.against == self.benchmark), rivals[0])
        other = self._name(test.against)
        if np.isnan(test.detectable):
            yield "There are too few months for a test."
        elif min(test.p_adjusted, test.p_adjusted_months) < LEVEL:
            yield (
                f"Against {other}, the mean loss and the months won "
                f"({percent(test.months_won, 0)}) do not both favour it."
            )
        else:
            gap = self.scores[leader] - self.scores[test.against]
            yield (
                f"Its lead over {other} is {percent(gap)[:-1]} points of R², and one of "
                f"{percent(test.detectable)[:-1]} could have been detected."
            )

    def standings(self) -> Iterator[str]:
        if self.benchmark not in self.scores or self.benchmark is None:
            return
        leader = self._ranked()[0]
        tests = [self.pairs[n, self.benchmark] for n in self._ranked() if n != self.benchmark]
        for verdict in (BETTER, WORSE):
            for basis in (ON_AVERAGE, IN_MOST_MONTHS):
                found = [
                    test
                    for test in tests
                    if (test.verdict, test.basis) == (verdict, basis)
                    and (test.strategy, verdict) != (leader, BETTER)  # said already
                ]
                if found:
                    names = listed([self._with_evidence(test) for test in found], most=6)
                    yield (
                        f"{names} {'is' if len(found) == 1 else 'are'} {verdict} than "
                        f"{self._name(self.benchmark)} at {self.topic} {basis}."
                    )

    def _with_evidence(self, test: Any) -> str:
        won = ""
        if test.basis == IN_MOST_MONTHS:
            won = f", wins {percent(test.months_won, 0)} of months"
        return f"{test.strategy} (R² {percent(self.scores[test.strategy])}{won})"

    def _by_basis(self, tests: Sequence[Any]) -> str:
        return ", and ".join(
            f"{self._names(names)} {basis}"
            for basis in (ON_AVERAGE, IN_MOST_MONTHS)
            if (names := [test.against for test in tests if test.basis == basis])
        )

    def _name(self, strategy: str) -> str:
        return _MEAN if strategy == self.benchmark and self.benchmark_is_mean else strategy

    def _names(self, strategies: Sequence[str]) -> str:
        """The names as a phrase. The benchmark is first, so that a shortened list keeps it."""
        return listed(
            [self._name(n) for n in sorted(strategies, key=lambda n: n != self.benchmark)]
        )

    def _scored(self, strategy: str) -> str:
        if strategy == self.benchmark and self.benchmark_is_mean:
            return _MEAN
        return f"{strategy} (R² {percent(self.scores[strategy])})"


def _sentence(text: str) -> str:
    """The text with a capital, unless it starts with a strategy's name, which keeps its case."""
    return f"T{text[1:]}" if text.startswith(_MEAN) else text
