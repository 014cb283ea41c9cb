"""A run's summary, for the terminal and for a notebook."""

import html
from collections.abc import Callable, Iterable, Iterator, Sequence

import pandas as pd

from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Section, Tables, all_sections
from twopass.scoring.exhibit import Exhibit
from twopass.scoring.own import TOPIC, own_exhibits
from twopass.scoring.portfolio.accuracy import ranking
from twopass.summary import verdict
from twopass.summary.alerts import alerts
from twopass.summary.limits import limits
from twopass.summary.model_tests import model_test_lines
from twopass.summary.outputs import SIGNALS_HEADING, signal_scores
from twopass.text import Text, counted, plain_table

TOTAL_FAILURE = "Every cell of this run failed, so there are no scores and no verdict."
_RANKING_FORMATS = {"rank": ".0f", "rmspe": ".5f", "mape": ".5f", "r2": ".3f", "r2_mean": ".3f"}
_RANKING_COLUMNS = ["rank", "strategy", "rmspe", "mape", "r2", "r2_mean"]
_Exhibits = Callable[[Section], Iterable[Exhibit]]
_FURTHER_SCORES: dict[str, _Exhibits] = {
    SIGNALS_HEADING: signal_scores,
    TOPIC.heading: own_exhibits,
}


def summary(tables: Tables, manifest: Manifest) -> str:
    """The verdict, the warnings, the scores and the limits, as text."""
    lines = [TOTAL_FAILURE] if manifest.all_failed else list(_result_lines(tables, manifest))
    if found := limits(tables, manifest):
        lines += ["", "Limits", *(f"- {sentence}" for sentence in found)]
    return Text("\n".join(lines))


def notebook_view(tables: Tables, manifest: Manifest) -> str:
    """The same as HTML, with the scores folded."""
    body = f"<p><strong>{TOTAL_FAILURE}</strong></p>"
    if not manifest.all_failed:
        body = "".join(_result_html(tables, manifest))
    body += _html_list(limits(tables, manifest))
    # The classes keep MathJax away from names with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _result_lines(tables: Tables, manifest: Manifest) -> Iterator[str]:
    sections = all_sections(manifest, tables)
    verdicts = verdict.all_verdicts(tables, manifest)
    yield "Verdict"
    for one in verdicts:
        yield from ("", *one.lines())
    if found := alerts(tables, manifest):
        yield from ("", "Warnings", *(f"- {sentence}" for sentence in found))
    if manifest.has_forecasts:
        yield from ("", verdict.method_note(manifest.sweeps), "", "Scores on single stocks")
        for one in verdicts:
            if len(one.scores):
                yield from ("", *one.table_lines())
        yield from ("", verdict.EVIDENCE_NOTE)
    for heading, exhibits in _FURTHER_SCORES.items():
        if further := list(_formatted(sections, exhibits)):
            yield from ("", heading)
            for title, rows in further:
                yield from ("", title, plain_table(rows, {}, indent="  "))
    if manifest.has_forecasts:
        yield from ("", *_ranking_lines(sections, manifest.headline_horizon))
    if found := list(model_test_lines(sections)):
        yield from ("", "Tests of the model itself, in each split's last fit", *found)


def _result_html(tables: Tables, manifest: Manifest) -> Iterator[str]:
    sections = all_sections(manifest, tables)
    verdicts = verdict.all_verdicts(tables, manifest)
    yield from (one.html() for one in verdicts)
    if found := alerts(tables, manifest):
        yield f"<p><strong>Warnings</strong></p>{_html_list(found)}"
    if manifest.has_forecasts:
        yield f"<p>{html.escape(verdict.method_note(manifest.sweeps))}</p>"
    yield "<details><summary>Scores</summary>"
    if manifest.has_forecasts:
        for one in verdicts:
            yield f"<p>{html.escape(one.title)}</p>{one.evidence().to_html(index=False)}"
        yield f"<p>{html.escape(verdict.EVIDENCE_NOTE)}</p>"
    for exhibits in _FURTHER_SCORES.values():
        for title, rows in _formatted(sections, exhibits):
            yield f"<p>{html.escape(title)}</p>{rows.to_html(index=False)}"
    if manifest.has_forecasts:
        yield f"<p>The portfolio: common universe, horizon {manifest.headline_horizon}</p>"
        ranked = pd.concat(rows for rows in map(ranking, sections) if len(rows))
        shown = ranked[["model", "split", "in_sample", *_RANKING_COLUMNS]]
        yield shown.to_html(index=False, na_rep="", float_format="{:.4g}".format)
    yield "</details>"


def _html_list(sentences: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(s)}</li>' for s in sentences)}</ul>"


def _formatted(
    sections: Sequence[Section], exhibits: _Exhibits
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The title and the formatted rows of each exhibit that is not folded, in each section."""
    for section in sections:
        for exhibit in exhibits(section):
            if len(exhibit.frame) and not exhibit.folded:
                rows = pd.DataFrame(exhibit.cells, columns=exhibit.headers)
                yield f"{exhibit.title}, {section.title}. {exhibit.note}", rows


def _ranking_lines(sections: Sequence[Section], horizon: int) -> Iterator[str]:
    yield f"RMSPE at {counted(horizon, 'month')}: equally weighted portfolio, common universe"
    for section in sections:
        if (rows := ranking(section)).empty:
            continue
        shown = rows[_RANKING_COLUMNS]
        if rows["in_set"].notna().all():
            shown = shown.assign(in_set=["yes" if member else "no" for member in rows["in_set"]])
        yield ""
        yield (
            f"{section.title}: {counted(rows['mean_assets'].iloc[0], 'asset')} a month, "
            f"{counted(rows['n'].iloc[0], 'error')} in forecasting their mean"
        )
        yield f"{section.manifest.splits[section.split].in_words()}."
        yield plain_table(shown, _RANKING_FORMATS, indent="  ")
    yield ""
    yield (
        "r2 is against zero, r2_mean against the historical mean; in_set: in the 90% model "
        "confidence set."
    )
