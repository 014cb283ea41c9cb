"""The report's tables behind one verdict, on a model and split or across several."""

from collections.abc import Iterator

import pandas as pd

from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, table
from twopass.scoring.stocks.losses import (
    CROSS_SECTION,
    IN_PERCENT,
    QUESTIONS,
    SCORE_OF,
    TIMING,
    TOTAL,
    shown_scores,
)
from twopass.summary.verdict import EVIDENCE_NOTE, Verdict

_TESTS_NOTE = (
    "The t-statistic is that of the mean loss, and favours the first strategy if it is positive. "
    "Each p-value belongs to the column before it. They are two-sided, with a fixed-b variance, "
    "and unadjusted; the verdict is after Holm's correction. A dash: equal losses, or too few "
    "months."
)


def evidence(verdict: Verdict) -> Exhibit:
    """Each strategy's scores, each beside its mark against the benchmark."""
    rows = verdict.scores
    known = shown_scores(rows)
    columns = dict(STRATEGY)
    for loss, score in SCORE_OF.items():
        if loss != TOTAL and score in known:
            rows = rows.assign(**{loss: verdict.marks(loss)})
            columns |= {score: known[score], loss: Column("", "", f"{score}_mark")}
    return table("verdict", "Scores", EVIDENCE_NOTE, rows, columns)


def pair_tests(verdict: Verdict) -> Iterator[Exhibit]:
    """Each pair once: against the benchmark first, and otherwise with the better mean first."""
    place = {name: index for index, name in enumerate(verdict.scores["strategy"])}
    rows = verdict.tests
    earlier = rows["strategy"].map(place) < rows["against"].map(place)
    ahead = (rows["mean_difference"] > 0) | ((rows["mean_difference"] == 0) & earlier)
    rows = pd.concat(
        [rows[rows["benchmark"] == "against"], rows[(rows["benchmark"] == "") & ahead]]
    )
    rows = rows.assign(said=[f"{row.verdict} {row.basis}".strip() for row in rows.itertuples()])
    for loss, question in QUESTIONS.items():
        columns = {
            **STRATEGY,
            "against": Column("Against"),
            "statistic": Column("t-statistic", ".2f", "statistic"),
            "p_value": Column("p-value", ".3f", "p_value"),
        }
        if loss != TIMING:
            columns["months_won"] = Column("Months won (%)", ".0%", "months_won")
            columns["p_value_months"] = Column("p-value", ".3f", "p_value_months")
        columns["detectable"] = Column(f"Detectable gap {IN_PERCENT}", ".2%", "detectable")
        columns["said"] = Column("Verdict")
        yield table(
            f"tests-{loss}",
            f"Tests: {question.lower()}",
            _TESTS_NOTE,
            rows[rows["loss"] == loss],
            columns,
            folded=loss != CROSS_SECTION,
        ).capped()
