"""A summary as HTML, for a notebook."""

import html
from collections.abc import Iterable, Sequence

from twopass.summary.ranking import Answer
from twopass.summary.verdict import Verdict


def notebook_view(
    shown: Iterable[tuple[Verdict, Sequence[Answer]]], warnings: Sequence[str], full_text: str
) -> str:
    """Some answers of each verdict and the warnings, with the whole summary folded below them."""
    parts = []
    for number, (verdict, answers) in enumerate(shown):
        if answers or not number:
            title = html.escape(verdict.title)
            parts.append(f"<p><strong>{title}.</strong> {html.escape(verdict.scope)}</p>")
            parts.append(_list(map(_answer, answers)))
    if warnings:
        parts += ["<p><strong>Warnings</strong></p>", _list(map(html.escape, warnings))]
    parts.append(
        f"<details><summary>In full</summary><pre>{html.escape(full_text)}</pre></details>"
    )
    # The classes keep MathJax away from names with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _answer(answer: Answer) -> str:
    question, lead, notes = map(html.escape, [answer.question, answer.lead, " ".join(answer.notes)])
    return f"{question}: <strong>{lead}</strong> {notes}"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"
