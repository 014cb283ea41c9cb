"""An exhibit as LaTeX, in plain ASCII."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from twopass.scoring.exhibit import Exhibit

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}", "²": r"\textsuperscript{2}",
    "–": "--", "—": "---", "’": "'", "−": "$-$",
    "ß": r"\ss{}", "ø": r"\o{}", "æ": r"\ae{}", "ł": r"\l{}",
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
}  # fmt: skip
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_ROWS_A_PAGE = 35  # a longer float runs off the page, and its last rows are lost
_HEADING_WIDTH = 12
_GREEK = re.compile(r"GREEK SMALL LETTER (?!OMICRON)([A-Z]+)")


def as_latex(exhibit: Exhibit, where: str) -> str:
    """A `table` float for each page of an exhibit. It needs the package booktabs, and no other."""
    title = f"{exhibit.title}: {where}"
    alignment = "".join("r" if form else "l" for form in exhibit.formats)
    rows = [_latex_row(row, exhibit.formats) for row in exhibit.cells]
    lines = []
    for start in range(0, len(rows), _ROWS_A_PAGE):
        caption = f"{title}, continued." if start else f"{title}. {exhibit.note}"
        lines += [
            r"\begin{table}[htbp]",
            r"\centering\small\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{latex_text(caption)}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            " & ".join(map(_latex_heading, exhibit.headers, exhibit.formats)) + r" \\",
            r"\midrule",
            *rows[start : start + _ROWS_A_PAGE],
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def _latex_row(cells: Sequence[str], formats: Sequence[str]) -> str:
    texts = []
    for cell, form in zip(cells, formats, strict=True):
        text = latex_text(cell)
        is_negative_number = form and text.startswith("-")
        texts.append(f"$-${text[1:]}" if is_negative_number else text)
    return " & ".join(texts) + r" \\"


def _latex_heading(heading: str, form: str) -> str:
    """A column's heading. A long one is stacked, so that the column stays narrow."""
    lines = textwrap.wrap(
        heading, _HEADING_WIDTH, break_long_words=False, break_on_hyphens=False
    ) or [""]
    stacked = r"\\".join(map(latex_text, lines))
    return rf"\shortstack[{'r' if form else 'l'}]{{{stacked}}}" if len(lines) > 1 else stacked


def latex_text(text: str) -> str:
    """Plain ASCII that typesets as `text`. A character that LaTeX lacks shows as its code point."""
    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))
    return "{}".join("".join(map(_latex_character, part)) for part in parts)


def _latex_character(character: str) -> str:
    if character in _LATEX or " " <= character <= "~":
        return _LATEX.get(character, character)
    if character.isspace():
        return " "
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and len(marks) == 1 and marks[0] in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[marks[0]]}{{{base}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"
