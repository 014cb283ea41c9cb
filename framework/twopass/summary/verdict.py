"""The verdicts of a run: one for each model and split, and one across them for each period."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopass.contract.outputs import FORECAST
from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Section, Tables, all_sections
from twopass.scoring.statistics.verdicts import BETTER, IN_MOST_MONTHS, LEVEL, POWER, WORSE
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, SCORE_OF, TIMING
from twopass.scoring.trading.settings import Trading, rules_of
from twopass.summary.answers import after_costs, answers
from twopass.summary.outputs import about_other_outputs
from twopass.summary.ranking import Answer
from twopass.text import counted, listed, percent, plain_table

TOTAL_FAILURE = "Every cell of this run failed, so there are no scores and no verdict."
NO_LOADINGS = "No strategy returns loadings."
RERUN_FOR_LOADINGS = "Release 1.0 stored no loadings. Run the campaign again to score them."
EVIDENCE = {TIMING: "Timing", CROSS_SECTION: "Stocks apart", LOADINGS: "Loadings"}
EVIDENCE_NOTE = (
    "R² in percent, one month ahead: against the historical mean for timing the market and for "
    "telling stocks apart, and against zero for loadings. + and − mark strategies that are better "
    "and worse than the benchmark on average, (+) and (−) in most months. The benchmark is the "
    "historical mean, and for loadings time-invariant. L marks latent factors."
)


@dataclass(frozen=True)
class Verdict:
    """The answers for strategies that were scored on the same stock-months.

    Attributes:
        title: The model and split, or the period.
        scope: One sentence on the months and stocks; or on why there are no answers.
        scores: A row for each strategy, under the name that the answers use.
        tests: Their comparisons, for all losses.
        is_across: Whether its strategies are the cells of several models, splits or runs.
    """

    title: str
    scope: str
    answers: Sequence[Answer]
    scores: pd.DataFrame
    tests: pd.DataFrame
    is_across: bool = False

    def marks(self, loss: str) -> list[str]:
        """Each strategy's standing against the benchmark, in the signs of `EVIDENCE_NOTE`."""
        found = {}
        # The column `benchmark` says which side of a pair is the benchmark.
        for test in self.tests.itertuples():
            if (test.loss, test.benchmark) == (loss, "against"):
                sign = {BETTER: "+", WORSE: "−"}.get(test.verdict, "")
                found[test.strategy] = f"({sign})" if test.basis == IN_MOST_MONTHS else sign
        return [
            "L" if row.latent and loss == LOADINGS else found.get(row.strategy, "")
            for row in self.scores.itertuples()
        ]

    def evidence(self) -> pd.DataFrame:
        """The three scores as text, with their marks."""
        columns = {"strategy": list(self.scores["strategy"])}
        for loss, heading in EVIDENCE.items():
            values = self.scores[SCORE_OF[loss]]
            if values.notna().any():
                texts = ["-" if pd.isna(value) else percent(value) for value in values]
                width = max(map(len, texts))
                marked = zip(texts, self.marks(loss), strict=True)
                columns[heading.lower()] = [f"{text:>{width}} {mark}" for text, mark in marked]
        return pd.DataFrame(columns)

    def table_lines(self) -> list[str]:
        if self.scores.empty:
            return []
        return [self.title, plain_table(self.evidence(), {}, indent="  ")]


def all_verdicts(tables: Tables, manifest: Manifest) -> list[Verdict]:
    """The verdict on each model and split of a run, and then those across them."""
    within = [section_verdict(section) for section in all_sections(manifest, tables)]
    return [*within, *verdicts_across_sections(tables, manifest)]


def section_verdict(section: Section) -> Verdict:
    """The verdict on one model and split."""
    scores = section.rows("stock_scores")
    scores = scores[scores["strategy"].isin(section.giving(FORECAST))]
    others = list(about_other_outputs(section))
    tests = pd.concat([section.rows("timing_comparisons"), section.rows("stock_comparisons")])
    found = []
    first, last = section.manifest.splits[section.split].test
    if scores.empty and not others:
        scope = "Every strategy failed."
    elif section.in_sample:
        scope = "There is no verdict on months that the strategies were fitted to."
    elif scores.empty:
        scope = f"Tested on {first} to {last}. There are no forecasts of returns to judge."
    elif not scores["n"].any():
        scope = "There is no verdict: no asset has both a return and every strategy's forecast."
    else:
        size = counted(scores["n"].iloc[0], "stock-month")
        scope = f"Tested on {_months_scored(section)}, on {size} that all strategies forecast."
        found = answers(scores, tests, no_loadings=_why_no_loadings(section.manifest))
    if not section.in_sample:
        traded = section.rows("trading_scores"), section.rows("trading_comparisons")
        found += after_costs(*traded, rules_of(section.manifest.scoring))
    return Verdict(section.title, " ".join([scope, *others]), found, scores, tests)


def _months_scored(section: Section) -> str:
    """The months in which some stock was scored, in words."""
    losses = section.rows("stock_losses")
    scored = losses.loc[losses["n_assets"] > 0, "time"].unique()
    span = scored[0] if len(scored) == 1 else f"{scored.min()} to {scored.max()}"
    n_months = losses["time"].nunique()
    return span if len(scored) == n_months else f"{len(scored)} of the {n_months} months, {span}"


def first_screen(verdicts: Sequence[Verdict]) -> list[tuple[Verdict, Sequence[Answer]]]:
    """Each verdict with the answers to show: all of the first, and later ones that differ."""
    first = next((verdict for verdict in verdicts if verdict.answers), verdicts[0])
    known = {answer.question: answer for answer in first.answers}

    def differing(verdict: Verdict) -> Iterator[Answer]:
        for answer in () if verdict.is_across else verdict.answers:
            if answer.disagrees_with(known.get(answer.question, Answer("", ""))):
                yield answer

    others = [(verdict, list(differing(verdict))) for verdict in verdicts if verdict is not first]
    return [(first, first.answers), *others]


def with_trading(
    verdicts: Mapping[str, Verdict],
    scores: pd.DataFrame,
    tests: pd.DataFrame,
    rules: Mapping[str, Trading],
) -> list[Verdict]:
    """The verdicts of a `Comparison`'s periods, each with its answer after costs if it has one."""
    verdicts = dict(verdicts)
    for period, books in scores.groupby("period", sort=False) if len(scores) else ():
        places = ["run", "model", "split"]
        books = books.assign(strategy=_labels(books, "strategy", places))
        pairs = _named_pairs(tests[tests["period"] == period], places)
        found = after_costs(books, pairs, rules)
        alone = Verdict(str(period), "", [], books.iloc[:0], pairs.iloc[:0], is_across=True)
        known = verdicts.get(str(period), alone)
        verdicts[str(period)] = replace(known, answers=[*known.answers, *found])
    return list(verdicts.values())


def period_verdicts(
    scores: pd.DataFrame, tests: pd.DataFrame, no_loadings: str, *, name_all: bool = False
) -> Iterator[Verdict]:
    """The verdict on each period of `cell_scores` and `cell_comparisons`, or of a `Comparison`.

    A cell is named by those of its run, model and split that differ, or with `name_all` by all.
    """
    for period, cells in scores.groupby("period", sort=False):
        places = [key for key in ("run", "model", "split") if key in cells]
        differing = [key for key in places if cells[key].nunique() > 1]
        named = places if name_all else differing
        pairs = _named_pairs(tests[tests["period"] == period], named)
        cells = cells.assign(strategy=_labels(cells, "strategy", named))
        size = cells["n"].iloc[0]
        scope = f"Tested on {counted(size, 'stock-month')} that all {len(cells)} cells forecast."
        first, last = np.array(str(period).split(" to "), dtype="datetime64[M]")
        if size and len(pairs) and pairs["n"].max() <= (last - first).astype(int):
            scope += f" Only {counted(pairs['n'].max(), 'month')} of the period have any."
        found = answers(cells, pairs, no_loadings=no_loadings) if size else []
        title = f"Across {listed([f'{key}s' for key in differing])}, {period}"
        yield Verdict(title, scope, found, cells, pairs, is_across=True)


def verdicts_across_sections(tables: Tables, manifest: Manifest) -> list[Verdict]:
    """The verdict on each period that several of a run's models and splits share."""
    absent = _why_no_loadings(manifest)
    return list(period_verdicts(tables["cell_scores"], tables["cell_comparisons"], absent))


def _why_no_loadings(manifest: Manifest) -> str:
    return RERUN_FOR_LOADINGS if manifest.is_from_release_1_0 else NO_LOADINGS


def _named_pairs(pairs: pd.DataFrame, places: Sequence[str]) -> pd.DataFrame:
    return pairs.assign(
        strategy=_labels(pairs, "strategy", places),
        against=_labels(pairs, "against", [f"against_{key}" for key in places]),
    )


def _labels(rows: pd.DataFrame, name: str, places: Sequence[str]) -> list[str]:
    """Each row's strategy with its place in brackets. A benchmark that no run lists has none."""
    return [
        f"{strategy} [{', '.join(place)}]" if any(place) else strategy
        for strategy, *place in rows[[name, *places]].to_numpy()
    ]


def method_note(sweeps: Mapping[str, Sequence[str]] | None = None, n_rules: int = 0) -> str:
    """What "better" and "could have been detected" mean, and what they allow for."""
    tried = [f"the {len(names)} of the sweep {name!r}" for name, names in (sweeps or {}).items()]
    among = f", among them {listed(tried, most=len(tried))}" if tried else ""
    if n_rules > 1:
        among += f", and for all {n_rules} rules of trading"
    return (
        f"Verdicts hold at the {LEVEL:.0%} level, after Holm's correction for all the strategies "
        f'tried{among}. "On average" rests on the mean loss, and "in most months" on the months '
        f'won alone. "Could have been detected" means with a chance of {POWER:.0%}.'
    )


def short_method_note(manifest: Manifest) -> str:
    """The level of the verdicts, and what they allow for."""
    n_rules = len(manifest.scoring.get("trading", ()))
    tried = f"strategies and the {n_rules} rules" if n_rules > 1 else "strategies"
    return f"Verdicts hold at the {LEVEL:.0%} level, after a correction for all the {tried} tried."
