"""The verdict's ranking on one question, as a figure for a paper."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from twopass.errors import SettingsError, suggest
from twopass.report.figures import style
from twopass.results.run import Run
from twopass.run_folder.manifest import one_of
from twopass.scoring.statistics.verdicts import BETTER, IN_MOST_MONTHS, WORSE
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, QUESTIONS, TIMING
from twopass.scoring.trading.settings import rules_of
from twopass.summary.answers import AFTER_COSTS, question_of_rule
from twopass.summary.verdict import section_verdict

_COLOURS = {BETTER: "#00734f", WORSE: "#b84a00"}
_ASKED = [TIMING, CROSS_SECTION, LOADINGS, "after-costs"]


def ranking(
    run: Run,
    *,
    question: Literal["timing", "cross-section", "loadings", "after-costs"] = "cross-section",
    trading: str | None = None,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The strategies in order, each with its gap to the benchmark, its interval and its verdict.

    A hollow marker is a verdict in most months only, and a triangle a gap beyond the axis. Bold
    names cannot be told from the best. `trading` names the rule, if there are several.

    Examples:
        >>> ax = twopass.plots.ranking(run, question="timing")
    """
    if question not in _ASKED:
        raise SettingsError(f"There is no question {question!r}. {suggest(question, _ASKED)}")
    section = run._section(model, split)
    wanted = QUESTIONS.get(question, AFTER_COSTS)
    if question not in QUESTIONS and (rules := rules_of(section.manifest.scoring)):
        name = one_of("rules of trading", rules, trading)
        wanted = question_of_rule(name, rules[name])
    found = [one for one in section_verdict(section).answers if one.question == wanted]
    if not found or not found[0].standings:
        raise SettingsError(f"{section.title} has no ranking on the question {question!r}.")
    [answer] = found
    ax = style.axes(ax)
    low, high = answer.limits
    for place, own in enumerate(answer.standings):
        colour = _COLOURS.get(own.verdict, "#6e7781")
        face = "white" if own.basis == IN_MOST_MONTHS else colour
        marker = "<" if own.gap < low else ">" if own.gap > high else "o"
        ax.plot([own.low, own.high], [place, place], color=colour, linewidth=1.2)
        ax.plot(np.clip(own.gap, low, high), place, marker, color=colour, mfc=face, clip_on=False)
    labels = [f"{style.literal(own.name)}  {answer.shown(own.gap)}" for own in answer.standings]
    ax.set_yticks(range(len(labels)), labels, size="small")
    for label, own in zip(ax.get_yticklabels(), answer.standings, strict=True):
        label.set_fontweight("bold" if own.is_top else "normal")
    ax.axvline(0, color="black", linewidth=0.6, zorder=1)
    ax.set(xlim=(low, high), ylim=(len(labels) - 0.5, -0.5), xlabel=style.literal(answer.axis, 60))
    ax.xaxis.set_major_formatter(lambda gap, _: answer.shown(gap))
    ax.locator_params(axis="x", nbins=5)
    return style.tidy(ax, f"{QUESTIONS.get(question, AFTER_COSTS)}: {section.title}", grid="x")
