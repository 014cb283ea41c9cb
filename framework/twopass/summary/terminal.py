"""A run's summary as text, for the terminal."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence

import pandas as pd

from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Section, Tables, all_sections
from twopass.scoring.exhibit import Exhibit
from twopass.scoring.own import TOPIC, own_exhibits
from twopass.scoring.portfolio.accuracy import ranking
from twopass.scoring.trading import exhibits as trading
from twopass.summary.alerts import alerts
from twopass.summary.limits import limits, omissions
from twopass.summary.model_tests import model_test_lines
from twopass.summary.outputs import SIGNALS_HEADING, signal_scores
from twopass.summary.ranking import Answer
from twopass.summary.verdict import (
    EVIDENCE_NOTE,
    TOTAL_FAILURE,
    Verdict,
    all_verdicts,
    first_screen,
    method_note,
    short_method_note,
)
from twopass.text import Text, counted, listed, plain_table

WIDTH = 100
_PAPERS_FORMATS = {"rmspe": ".5f", "mape": ".5f", "r2": ".3f"}
_RANKING_FORMATS = {"rank": ".0f", **_PAPERS_FORMATS, "r2_mean": ".3f"}
_Exhibits = Callable[[Section], Iterable[Exhibit]]
_FURTHER_SCORES: dict[str, _Exhibits] = {
    SIGNALS_HEADING: signal_scores,
    TOPIC.heading: own_exhibits,
}


def summary(tables: Tables, manifest: Manifest, *, full: bool = False) -> str:
    """The verdict, the warnings and the scores. With `full`, also every other table and limit."""
    sections = all_sections(manifest, tables)
    verdicts = all_verdicts(tables, manifest)
    parts = [[TOTAL_FAILURE]]
    if not manifest.all_failed:
        parts = [verdict_lines(one, one.answers) for one in verdicts] if full else _first(verdicts)
        if not full and any(verdict.answers for verdict in verdicts):
            parts[-1] += wrapped(short_method_note(manifest))
    parts.append(bulleted("Warnings", alerts(tables, manifest)))
    if manifest.has_forecasts:
        parts.append(list(_score_lines(sections, verdicts, manifest.headline_horizon)))
    for heading, exhibits in _FURTHER_SCORES.items():
        parts.append(_exhibit_lines(heading, sections, exhibits))
    if full and not manifest.all_failed:
        parts += _further_parts(sections, verdicts, manifest)
    parts.append(bulleted("Limits", (limits if full else omissions)(tables, manifest)))
    return as_text(parts)


def as_text(parts: Iterable[Sequence[str]]) -> str:
    """Groups of lines, with an empty line between them."""
    return Text("\n\n".join("\n".join(lines) for lines in parts if lines))


def wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    """A paragraph as lines, the `first` and the `later` of which have these beginnings."""
    return textwrap.wrap(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def bulleted(heading: str, paragraphs: Sequence[str]) -> list[str]:
    lines = [line for paragraph in paragraphs for line in wrapped(paragraph, "- ", "  ")]
    return [heading, *lines] if lines else []


def verdict_lines(verdict: Verdict, answers: Sequence[Answer]) -> list[str]:
    """A verdict's scope, and some of its answers."""
    lines = wrapped(f"Verdict: {verdict.title}. {verdict.scope}")
    return lines + _answer_lines(answers)


def _answer_lines(answers: Sequence[Answer]) -> list[str]:
    texts = (" ".join([f"{answer.question}:", answer.lead, *answer.notes]) for answer in answers)
    return [line for text in texts for line in wrapped(text, "- ", "  ")]


def _first(verdicts: Sequence[Verdict]) -> list[list[str]]:
    """The first verdict, and of the others only the answers that disagree with it."""
    (first, answers), *others = first_screen(verdicts)
    parts = [verdict_lines(first, answers)]
    for other, differing in others:
        if differing:
            heading = wrapped(f"On {other.title}, the verdict differs. {other.scope}")
            parts.append(heading + _answer_lines(differing))
    if agreeing := [
        one.title for one, own in others if one.answers and not own and not one.is_across
    ]:
        parts[-1] += wrapped(f"The verdict on {listed(agreeing)} agrees with the first.")
    return parts


def _score_lines(
    sections: Sequence[Section], verdicts: Sequence[Verdict], horizon: int
) -> Iterator[str]:
    """One table of each section's three scores, beside the paper's."""
    yield "Scores on single stocks, and the paper's on the equally weighted portfolio"
    for section, verdict in zip(sections, verdicts, strict=False):  # those across come last
        if verdict.scores.empty:
            continue
        papers = ranking(section)[["strategy", *_PAPERS_FORMATS]]
        rows = verdict.evidence().merge(papers, "left", "strategy")
        heading = section.title if len(sections) > 1 or section.in_sample else "strategy"
        yield plain_table(rows.rename(columns={"strategy": f"{heading}:"}), _PAPERS_FORMATS)
    yield from wrapped(
        "The first scores are R². + and − mark those better and worse than the benchmark, (+) and "
        "(−) in most months only; L is latent. rmspe, mape and r2 are at a horizon of "
        f"{counted(horizon, 'month')}."
    )


def _further_parts(
    sections: Sequence[Section], verdicts: Sequence[Verdict], manifest: Manifest
) -> Iterator[list[str]]:
    yield wrapped(method_note(manifest.sweeps, len(manifest.scoring.get("trading", ()))))
    if manifest.has_forecasts:
        yield from (one.table_lines() for one in verdicts if one.is_across)
        yield wrapped(EVIDENCE_NOTE)
        yield list(_ranking_lines(sections, manifest.headline_horizon))
    yield _exhibit_lines(trading.TOPIC.heading, sections, trading.exhibits)
    if found := list(model_test_lines(sections)):
        lines = [
            own
            for line in found
            for own in (wrapped(line, "", "  ") if _is_prose(line) else [line])
        ]
        yield ["Tests of the model itself, in each split's last fit", *lines]


def _is_prose(line: str) -> bool:
    return len(line) > WIDTH and "\n" not in line


def _exhibit_lines(heading: str, sections: Sequence[Section], exhibits: _Exhibits) -> list[str]:
    """Each exhibit that is not folded, in each section."""
    lines = []
    for section in sections:
        for exhibit in exhibits(section):
            if len(exhibit.frame) and not exhibit.folded:
                lines += wrapped(f"{exhibit.title}, {section.title}. {exhibit.note}")
                rows = pd.DataFrame(exhibit.cells, columns=exhibit.headers)
                lines.append(plain_table(rows, {}, indent="  "))
    return [heading, *lines] if lines else []


def _ranking_lines(sections: Sequence[Section], horizon: int) -> Iterator[str]:
    yield f"RMSPE at {counted(horizon, 'month')}: equally weighted portfolio, common universe"
    for section in sections:
        if (rows := ranking(section)).empty:
            continue
        shown = rows[["rank", "strategy", *_PAPERS_FORMATS, "r2_mean"]]
        if rows["in_set"].notna().all():
            shown = shown.assign(in_set=["yes" if member else "no" for member in rows["in_set"]])
        yield from wrapped(
            f"{section.title}: {counted(rows['mean_assets'].iloc[0], 'asset')} a month, "
            f"{counted(rows['n'].iloc[0], 'error')} in forecasting their mean. "
            f"{section.manifest.splits[section.split].in_words()}."
        )
        yield plain_table(shown, _RANKING_FORMATS, indent="  ")
    yield (
        "r2 is against zero, r2_mean against the historical mean; in_set: in the 90% model "
        "confidence set."
    )
