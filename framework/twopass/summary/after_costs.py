"""The fourth question, answered in sentences: would the strategies have paid?"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Tables
from twopass.scoring.statistics.verdicts import BETTER, WORSE
from twopass.scoring.trading.settings import Trading
from twopass.scoring.trading.sharpe_tests import NOTHING
from twopass.summary.answers import Answer
from twopass.text import counted, listed

QUESTION = "After costs"


def after_costs(
    scores: pd.DataFrame,
    tests: pd.DataFrame,
    rules: Mapping[str, Trading],
    on_own_stocks: Collection[str] = (),
) -> Answer:
    """The answer for strategies that traded in the same months.

    Args:
        scores: Their rows of `trading_scores`.
        tests: Their rows of `trading_comparisons`.
        on_own_stocks: The strategies that did not trade the common universe.
    """
    scores = scores.dropna(subset="net_sharpe")
    scores = scores.sort_values(["net_sharpe", "strategy"], ascending=[False, True])
    if scores.empty:
        return Answer(QUESTION, "No strategy has a Sharpe ratio: none held anything.", "", ())
    pairs = {(row.trading, row.strategy, row.against): row for row in tests.itertuples()}
    earning = [
        row.strategy
        for row in scores.itertuples()
        if pairs[row.trading, row.strategy, NOTHING].verdict == BETTER
    ]
    lead = "No strategy is shown to earn more than nothing."
    if names := list(dict.fromkeys(earning)):
        lead = f"{listed(names)} {'earns' if len(names) == 1 else 'earn'} more than nothing."
    support = []
    if len(rules) > 1:
        support.append(f"The correction counts all {counted(len(rules), 'rule')}.")
    if apart := [name for name in scores["strategy"].unique() if name in on_own_stocks]:
        their = "its" if len(apart) == 1 else "their"
        support.append(f"{listed(apart)} traded in the same months, but on {their} own stocks.")
    by_rule = [
        f"Under {name} ({rule._in_words()}): {' '.join(_under_rule(name, own, pairs))}"
        for name, rule in rules.items()
        if len(own := scores[scores["trading"] == name])
    ]
    return Answer(QUESTION, lead, " ".join(support), tuple(by_rule))


def trading_notes(
    tables: Tables, manifest: Manifest, kind: str, only: Collection[str] | None = None
) -> Iterator[str]:
    """The notes of one kind, each once, with the strategies and the rules that it holds for."""
    rows = tables["trading_notes"]
    rows = rows[(rows["kind"] == kind) & (only is None or rows["strategy"].isin(only))]
    for note, alike in rows.groupby("note", sort=False):
        places = dict.fromkeys(map(manifest.title_of, alike["model"], alike["split"]))
        has_several = len(manifest.models) * len(manifest.splits) > 1
        where = f", on {listed(list(places))}" if has_several else ""
        strategies, rules = (listed(list(alike[key].unique())) for key in ("strategy", "trading"))
        yield f"Trading {strategies} under {rules}{where}: {note}"


def _under_rule(
    rule: str, scores: pd.DataFrame, pairs: Mapping[tuple[str, str, str], Any]
) -> Iterator[str]:
    """Sentences on one rule's strategies, whose `scores` have the highest first."""
    ratios = dict(zip(scores["strategy"], scores["net_sharpe"], strict=True))
    leader, *others = ratios
    top = f"{leader} has a net Sharpe ratio of {ratios[leader]:z.2f}"
    tests = [pairs[rule, leader, name] for name in others]
    rivals = [test for test in tests if test.verdict != BETTER and test.mean_difference != 0]
    twins = [test.against for test in tests if test.mean_difference == 0]
    if rivals:
        names = listed([f"{test.against} ({ratios[test.against]:z.2f})" for test in rivals])
        yield f"{top}, but is not shown to be better than {names}."
        if not np.isnan(rivals[0].detectable):
            yield f"A lead of {rivals[0].detectable:.2f} could have been detected."
    else:
        yield f"{top}, and is best." if len(twins) < len(others) else f"{top}."
    if twins:
        yield f"It is the same for {listed(twins)}."
    against_nothing = {name: pairs[rule, name, NOTHING] for name in ratios}
    for verdict, words in ((BETTER, "More than nothing"), (WORSE, "Less than nothing")):
        if found := [name for name, test in against_nothing.items() if test.verdict == verdict]:
            yield f"{words}: {listed(found, 6)}."
    if np.isnan(detectable := against_nothing[leader].detectable):
        yield "There are too few months for a test."
    elif against_nothing[leader].verdict not in (BETTER, WORSE):
        yield f"A ratio of {detectable:.2f} could have been told from nothing."
