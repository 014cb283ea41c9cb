"""The verdicts of a run: one for each model and split, and one across them for each period."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twopass.scoring.statistics.verdicts import BETTER, LEVEL, POWER, WORSE
from twopass.scoring.stocks.across import AGAINST, SIDE
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, SCORE_OF, TIMING
from twopass.summary.answers import Answer, answers
from twopass.text import counted, listed, percent, plain_table

Tables = Mapping[str, pd.DataFrame]
Manifest = Mapping[str, Any]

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
    """

    title: str
    scope: str
    answers: Sequence[Answer]
    scores: pd.DataFrame
    tests: pd.DataFrame

    def marks(self, loss: str) -> list[str]:
        """Each strategy's standing against the benchmark, in the signs of `EVIDENCE_NOTE`."""
        found = {}
        for test in self.tests.itertuples():
            if (test.loss, test.benchmark) == (loss, "against"):
                sign = {BETTER: "+", WORSE: "−"}.get(test.verdict, "")
                found[test.strategy] = f"({sign})" if test.basis == "in most months" else sign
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

    def lines(self) -> list[str]:
        lines = [f"{self.title}. {self.scope}"]
        for answer in self.answers:
            lines.append(f"  {answer.question}: {answer.lead}")
            lines += [f"    {text}" for text in (answer.support, *answer.standings) if text]
        return lines

    def table_lines(self) -> list[str]:
        return [self.title, plain_table(self.evidence(), {}, indent="  ")] * bool(len(self.scores))

    def html(self) -> str:
        items = "".join(
            f"<li>{a.question}: <strong>{html.escape(a.lead)}</strong> "
            f"{html.escape(' '.join([a.support, *a.standings]))}</li>"
            for a in self.answers
        )
        title, scope = html.escape(self.title), html.escape(self.scope)
        return f"<p><strong>{title}.</strong> {scope}</p><ul>{items}</ul>"


def is_from_release_1(manifest: Manifest) -> bool:
    return "stock_comparisons" not in manifest["tables"]


def section_title(model: str, split: str, manifest: Manifest) -> str:
    entry = manifest["splits"][split]
    name = split if len(manifest["models"]) == 1 else f"{model}, {split}"
    return f"{name} (in sample)" if entry["in_sample"] else name


def section_verdict(tables: Tables, manifest: Manifest, model: str, split: str) -> Verdict:
    """The verdict on one model and split."""

    def rows(name: str) -> pd.DataFrame:
        return tables[name][(tables[name]["model"] == model) & (tables[name]["split"] == split)]

    scores, entry = rows("stock_scores"), manifest["splits"][split]
    tests = pd.concat([rows("timing_comparisons"), rows("stock_comparisons")])
    scope, found = "", []
    if scores.empty:
        scope = "Every strategy failed."
    elif entry["in_sample"]:
        scope = "There is no verdict on months that the strategies were fitted to."
    elif not scores["n"].any():
        scope = "There is no verdict: no asset has both a return and every strategy's forecast."
    else:
        size = counted(scores["n"].iloc[0], "stock-month")
        scope = f"Tested on {' to '.join(entry['test'])}, on {size} that all strategies forecast."
        absent = RERUN_FOR_LOADINGS if is_from_release_1(manifest) else NO_LOADINGS
        found = answers(scores, tests, no_loadings=absent)
    return Verdict(section_title(model, split, manifest), scope, found, scores, tests)


def section_verdicts(tables: Tables, manifest: Manifest) -> list[Verdict]:
    models, splits = manifest["models"], manifest["splits"]
    return [section_verdict(tables, manifest, model, split) for model in models for split in splits]


def verdicts_across(
    scores: pd.DataFrame, tests: pd.DataFrame, no_loadings: str, *, name_all: bool = False
) -> Iterator[Verdict]:
    """The verdict on each period of `cell_scores` and `cell_comparisons`, or of a `Comparison`.

    A cell is named by those of its run, model and split that differ, or with `name_all` by all.
    """
    for period, cells in scores.groupby("period", sort=False):
        places = [key for key in SIDE[:-1] if key in cells]
        differing = [key for key in places if cells[key].nunique() > 1]
        named = places if name_all else differing
        pairs = tests[tests["period"] == period]
        pairs = pairs.assign(
            strategy=_labels(pairs, "strategy", named),
            against=_labels(pairs, "against", [AGAINST[SIDE.index(key)] for key in named]),
        )
        cells = cells.assign(strategy=_labels(cells, "strategy", named))
        size = cells["n"].iloc[0]
        scope = f"Tested on {counted(size, 'stock-month')} that all {len(cells)} cells forecast."
        found = answers(cells, pairs, no_loadings=no_loadings) if size else []
        title = f"Across {listed([f'{key}s' for key in differing])}, {period}"
        yield Verdict(title, scope, found, cells, pairs)


def run_verdicts_across(tables: Tables, manifest: Manifest) -> list[Verdict]:
    absent = RERUN_FOR_LOADINGS if is_from_release_1(manifest) else NO_LOADINGS
    return list(verdicts_across(tables["cell_scores"], tables["cell_comparisons"], absent))


def _labels(rows: pd.DataFrame, name: str, places: Sequence[str]) -> list[str]:
    """The unlisted historical mean has no place, and so no brackets."""
    return [
        f"{strategy} [{', '.join(place)}]" if any(place) else strategy
        for strategy, *place in rows[[name, *places]].to_numpy()
    ]


def method_note(sweeps: Mapping[str, Sequence[str]] | None = None) -> str:
    """What "better" and "could have been detected" mean, and what they allow for."""
    tried = [f"the {len(names)} of the sweep {name!r}" for name, names in (sweeps or {}).items()]
    among = f", among them {listed(tried, most=len(tried))}" if tried else ""
    return (
        f"Verdicts hold at the {LEVEL:.0%} level, after Holm's correction for all the strategies "
        f'tried{among}. "On average" rests on the mean loss, and "in most months" on the months '
        f'won alone. "Could have been detected" means with a chance of {POWER:.0%}.'
    )
