"""From one question's scores and tests to its ranking, and to the sentences on it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twopass.scoring.statistics import significance
from twopass.scoring.statistics.verdicts import (
    BETTER,
    IN_MOST_MONTHS,
    LEVEL,
    ON_AVERAGE,
    POWER,
    WORSE,
    few_months,
)
from twopass.summary.ranking import Answer, Standing
from twopass.text import counted, listed

_MOST_OF_A_GAP = 0.5
_MOST_NAMES = 5


@dataclass(frozen=True)
class Measure:
    """The words and formats of one kind of score.

    Attributes:
        beats: What one strategy does to the benchmark, and what several do.
        has_two_tests: Whether the months won are tested too, so that a verdict has a basis.
    """

    name: str
    shown: Callable[[float], str]
    shown_gap: Callable[[float], str]
    beats: tuple[str, str] = ("beats", "beat")
    has_two_tests: bool = True


@dataclass(frozen=True)
class Contest:
    """The strategies that have a score for one question, with the tests of their pairs.

    Attributes:
        scores: The benchmark's too, if there is one.
        pairs: A row of the tests for each ordered pair.
        called: What sentences call the benchmark.
        n_tests: The number of tests in the family of those against the benchmark.
    """

    question: str
    measure: Measure
    scores: Mapping[str, float]
    pairs: Mapping[tuple[str, str], Any]
    benchmark: str | None
    called: str
    n_tests: int

    def answer(self, *further_notes: str) -> Answer:
        lead = self._lead()
        if lead.startswith("the historical mean"):  # a strategy's name keeps its case
            lead = f"T{lead[1:]}"
        return Answer(
            question=self.question,
            lead=f"{lead}.",
            notes=(*self._detectable(), *self._withheld(), *self._fragile(), *further_notes),
            standings=tuple(map(self._standing, self._ranked)),
            axis=self._axis(),
            shown=self.measure.shown,
        )

    @cached_property
    def _ranked(self) -> list[str]:
        """The strategies from the highest score down. The benchmark comes before its equals."""

        def place(name: str) -> tuple[float, bool, str]:
            equals = [other for other in self.scores if self._are_same(name, other)]
            return -max(self.scores[other] for other in equals), name != self.benchmark, name

        return sorted(self.scores, key=place)

    @cached_property
    def _against_benchmark(self) -> list[Any]:
        """The tests of the strategies that differ from the benchmark."""
        if (benchmark := self.benchmark) is None:
            return []
        names = [name for name in self._ranked if not self._are_same(name, benchmark)]
        return [self.pairs[name, benchmark] for name in names]

    @cached_property
    def _against_leader(self) -> list[Any]:
        leader = self._ranked[0]
        return [
            self.pairs[leader, name] for name in self._ranked if not self._are_same(leader, name)
        ]

    def _axis(self) -> str:
        name = self.measure.name[0].upper() + self.measure.name[1:]
        if self.benchmark is None:
            return name
        if its_score := self.scores[self.benchmark]:
            return f"{name}, less the {self.measure.shown(its_score)} of {self.called}"
        return f"{name}, against {self.called}"

    def _are_same(self, first: str, second: str) -> bool:
        if first == second:
            return True
        test = self.pairs[first, second]
        return bool(test.mean_difference == 0 and np.isnan(test.p_value))

    def _lead(self) -> str:
        leader = self._ranked[0]
        if len(self._ranked) == 1:
            return f"Only {self._scored(leader)} has a score"
        if not self._against_leader:
            return f"There is no difference between {self._names(self._ranked)}"
        if significance.degrees_of_freedom(n := max(t.n for t in self._against_leader), 1) < 1:
            too_few = "One month is" if n == 1 else f"{n} months are"
            return f"{too_few} too few for a test; {self._scored(leader)} scores highest"
        first = self._on_benchmark()
        is_settled = all(test.verdict == BETTER for test in self._against_leader)
        if leader == self.benchmark and is_settled:
            beaten = self._by_basis(self._against_leader, "against")
            return f"{self.called} {self.measure.beats[0]} {beaten}"
        if leader == self.benchmark:
            return f"{first}, which scores highest but cannot be told from {self._rivals()}"
        if [t.strategy for t in self._against_benchmark if t.verdict == BETTER] != [leader]:
            return "; ".join(filter(None, [first, self._on_leader(self._scored(leader))]))
        first = self._scored(leader) + first.removeprefix(leader)
        return first if len(self._ranked) == 2 else f"{first}; {self._on_leader('it')}"

    def _on_benchmark(self) -> str:
        if self.benchmark is None:
            return ""
        one, several = self.measure.beats
        winners = [test for test in self._against_benchmark if test.verdict == BETTER]
        if not winners:
            return f"No strategy is shown to {several} {self.called}"
        (basis, names), *others = self._grouped(winners, "strategy")
        clause = f"{self._names(names)} {one if len(names) == 1 else several} {self.called} {basis}"
        return ", and ".join([clause.strip(), *(f"{self._names(n)} {how}" for how, n in others)])

    def _on_leader(self, subject: str) -> str:
        leader = self._ranked[0]
        equals = [name for name in self._ranked[1:] if self._are_same(leader, name)]
        if equals:
            subject += f", the same as {self._names(equals)},"
        if rivals := self._rivals():
            return f"{subject} scores highest, but cannot be told from {rivals}"
        on_average = [test.basis == ON_AVERAGE for test in self._against_leader]
        if all(on_average):
            return f"{subject} is best"
        if any(on_average):
            return f"{subject} is best, though it beats some only by winning most months"
        return f"{subject} is best in most months"

    def _rivals(self) -> str:
        """Those that the leader is not shown to beat, in words; empty if there are none."""
        names = [test.against for test in self._against_leader if test.verdict != BETTER]
        return "any other" if len(names) == len(self._against_leader) > 2 else self._names(names)

    def _detectable(self) -> Iterator[str]:
        """The gap that the leader's most telling open test could have found."""
        unclear = [test for test in self._against_leader if test.verdict != BETTER]
        test = next((t for t in unclear if t.against == self.benchmark), next(iter(unclear), None))
        if test is not None and not np.isnan(test.detectable):
            gap = self.measure.shown_gap(test.detectable)
            sides = sorted([test.strategy, test.against], key=lambda name: name == self.benchmark)
            pair = " over ".join(map(self._name, sides))
            yield f"A lead of {pair} could have been detected from a gap of {gap}."

    def _withheld(self) -> Iterator[str]:
        """Why there is no verdict on some pairs, although one of their tests is significant."""
        reasons: dict[str, dict[frozenset[str], str]] = {}
        for test in (*self._against_benchmark, *self._against_leader):
            is_significant = test.p_adjusted < LEVEL or test.p_adjusted_months < LEVEL
            if is_significant and test.verdict not in (BETTER, WORSE):
                reason = (
                    "the R², which weighs a month by its stocks, and the test, in which every "
                    "month counts once,"
                )
                if (test.months_won - 0.5) * test.mean_difference <= 0:
                    reason = "the mean loss and the months won"
                words = f"{self._name(test.strategy)} against {self._name(test.against)}"
                reasons.setdefault(reason, {}).setdefault(
                    frozenset([test.strategy, test.against]), words
                )
        for reason, pairs in reasons.items():
            yield f"No verdict on {listed(list(pairs.values()), 3)}: {reason} point opposite ways."

    def _fragile(self) -> Iterator[str]:
        tests = [test for test in self._against_benchmark if self._rests_on_few(test)]
        gaps = (
            [f"{self._names([test.strategy for test in tests])} and {self.called}"] if tests else []
        )
        decided = [
            test
            for test in self._against_leader
            if self.benchmark not in (test.strategy, test.against)
            and test.verdict == BETTER
            and self._rests_on_few(test)
        ]
        if decided:
            gaps.append(f"{self._ranked[0]} and {self._names([test.against for test in decided])}")
        if gaps:
            few = counted(few_months((tests or decided)[0].n), "month")
            yield f"Most of the gap between {', and between '.join(gaps)} comes from just {few}."

    def _rests_on_few(self, test: Any) -> bool:
        """It is said of gaps with a verdict, and of the leader's. Old runs did not record it."""
        matters = test.verdict in (BETTER, WORSE) or test.strategy == self._ranked[0]
        return bool(matters and getattr(test, "few_months_share", 0) > _MOST_OF_A_GAP)

    def _standing(self, name: str) -> Standing:
        leader = self._ranked[0]
        is_top = self._are_same(leader, name) or self.pairs[leader, name].verdict != BETTER
        if self.benchmark is None:
            return Standing(name, self.scores[name], is_top=is_top)
        if name == self.benchmark:
            return Standing(name, 0.0, is_top=is_top, is_benchmark=True)
        if self._are_same(name, self.benchmark):
            return Standing(name, 0.0, verdict="the same", is_top=is_top)
        test = self.pairs[name, self.benchmark]
        strictest = LEVEL / max(self.n_tests, 1)
        error = test.detectable / significance.detectable_t(test.n, strictest, POWER)
        critical = significance.critical_t(test.n, strictest)
        return Standing(
            name=name,
            gap=self.scores[name] - self.scores[self.benchmark],
            low=(test.statistic - critical) * error,
            high=(test.statistic + critical) * error,
            verdict=test.verdict,
            basis=test.basis if self.measure.has_two_tests else "",
            is_top=is_top,
            rests_on_few=self._rests_on_few(test),
        )

    def _grouped(self, tests: Sequence[Any], side: str) -> list[tuple[str, list[str]]]:
        """The names on one side of some tests, by the words for their verdicts' basis."""
        return [
            (basis if self.measure.has_two_tests else "", names)
            for basis in (ON_AVERAGE, IN_MOST_MONTHS)
            if (names := [getattr(test, side) for test in tests if test.basis == basis])
        ]

    def _by_basis(self, tests: Sequence[Any], side: str) -> str:
        groups = self._grouped(tests, side)
        return ", and ".join(f"{self._names(names)} {basis}".strip() for basis, names in groups)

    def _name(self, strategy: str) -> str:
        return self.called if strategy == self.benchmark else strategy

    def _names(self, strategies: Sequence[str]) -> str:
        """The names as a phrase. The benchmark is first, so that a shortened list keeps it."""
        ordered = sorted(strategies, key=lambda name: name != self.benchmark)
        return listed([self._name(name) for name in ordered], _MOST_NAMES)

    def _scored(self, strategy: str) -> str:
        if strategy == self.benchmark and not self.scores[strategy]:
            return self.called
        return f"{strategy} ({self.measure.name} {self.measure.shown(self.scores[strategy])})"
