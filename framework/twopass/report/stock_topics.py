"""The report's tables on single stocks, for one model and split or across several."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from twopass.report.exhibit import Columns, Exhibit, pivot, table
from twopass.report.section import Section
from twopass.report.topics import STRATEGY
from twopass.scoring.sorts import LONG_SHORT
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, SCORE_OF, TIMING, TOTAL
from twopass.summary.verdict import EVIDENCE_NOTE, Verdict

_QUESTIONS = {
    TIMING: "Timing the market",
    CROSS_SECTION: "Telling stocks apart",
    LOADINGS: "Loadings",
    TOTAL: "Timing and stocks together",
}
_IN_PERCENT = "(R²,\N{NO-BREAK SPACE}%)"
_STOCK_MONTHS = {"n": ("Stock-months", ",.0f")}
_ROWS_SHOWN = 200  # of the tests between the many pairs of a sweep


def _scores(rows: pd.DataFrame) -> dict[str, tuple[str, str, str]]:
    """The columns of the questions that some row has a score for."""
    return {
        SCORE_OF[loss]: (f"{question} {_IN_PERCENT}", ".2%", SCORE_OF[loss])
        for loss, question in _QUESTIONS.items()
        if rows[SCORE_OF[loss]].notna().any()
    }


def evidence(verdict: Verdict) -> Exhibit:
    """Each strategy's scores, each beside its mark against the benchmark."""
    rows = verdict.scores
    columns: dict[str, tuple[str, ...]] = {}
    for loss, score in SCORE_OF.items():
        if loss != TOTAL and score in (known := _scores(rows)):
            rows = rows.assign(**{loss: verdict.marks(loss)})
            columns |= {score: known[score], loss: ("", "", f"{score}_mark")}
    return table("verdict", "Scores", EVIDENCE_NOTE, rows, STRATEGY | columns)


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
    for loss, question in _QUESTIONS.items():
        months = {
            "months_won": ("Months won (%)", ".0%", "months_won"),
            "p_value_months": ("p-value", ".3f", "p_value_months"),
        }
        columns: Columns = {
            **STRATEGY,
            "against": ("Against", ""),
            "statistic": ("t-statistic", ".2f", "statistic"),
            "p_value": ("p-value", ".3f", "p_value"),
            **({} if loss == TIMING else months),
            "detectable": (f"Detectable gap {_IN_PERCENT}", ".2%", "detectable"),
            "said": ("Verdict", ""),
        }
        note = (
            "The t-statistic is that of the mean loss, and favours the first strategy if it is "
            "positive. Each p-value belongs to the column before it. They are two-sided, with a "
            "fixed-b variance, and unadjusted; the verdict is after Holm's correction. A dash: "
            "equal losses, or too few months."
        )
        chosen = rows[rows["loss"] == loss]
        exhibit = table(f"tests-{loss}", f"Tests: {question.lower()}", note, chosen, columns)
        yield _capped(replace(exhibit, folded=loss != CROSS_SECTION))


def _capped(exhibit: Exhibit) -> Exhibit:
    if len(exhibit.frame) <= _ROWS_SHOWN:
        return exhibit
    note = f"{exhibit.note} The first {_ROWS_SHOWN} of {len(exhibit.frame):,} rows; see the CSV."
    return replace(exhibit, note=note, shown=range(_ROWS_SHOWN))


def groups(section: Section) -> Iterator[Exhibit]:
    rows = section.rows("stock_scores_by_group")
    tested = {"statistic": ("Stocks apart, t-statistic", ".2f", "statistic")}
    for number, (grouping, part) in enumerate(rows.groupby("grouping", sort=False), 1):
        title = {
            "weighting": "Scores with value weights",
            "market_cap": "Scores by market value",
        }.get(grouping, f"Scores by {grouping}")
        group = {} if grouping == "weighting" else {"group": ("Group", "")}
        part = part.iloc[pd.factorize(part["group"])[0].argsort(kind="stable")]
        note = (
            "Each group is scored alone, as if it were the whole market. The t-statistic is "
            "against the historical mean, and is not corrected for the number of groups."
        )
        columns = {**group, **STRATEGY, **_STOCK_MONTHS, **_scores(part), **tested}
        yield _capped(table(f"groups-{number}", title, note, part, columns, len(part) > 24))
    years = section.rows("stock_scores_yearly")
    for loss in (CROSS_SECTION, LOADINGS, TOTAL):
        rows = years.dropna(subset=SCORE_OF[loss])
        title, note = f"{_QUESTIONS[loss]}, by year", "R² in percent, within each calendar year."
        yield pivot(
            f"yearly-{loss}", title, note, rows, ["year"], "strategy", SCORE_OF[loss], ".2%"
        )
    columns = {
        **STRATEGY,
        **_STOCK_MONTHS,
        "r2": ("R² against zero (%)", ".2%", "R² vs zero"),
        "n_months": ("Months ranked", ".0f"),
        "rank_correlation": ("Rank correlation", ".4f"),
        "rank_correlation_sd": ("Its standard deviation", ".3f", "Its monthly std"),
    }
    note = "One month ahead, on the common universe. The rank correlation is the months' mean."
    rows = section.rows("stock_scores")
    yield table("stock-scores", "R² against zero, and rank correlations", note, rows, columns, True)


def sorts(section: Section) -> Iterator[Exhibit]:
    scoring, rows = section.run.manifest["scoring"], section.rows("sorts")
    note = (
        f"{scoring['quantiles']} quantiles, formed before each month's returns are known. Means "
        "are in percent a month, and Sharpe ratios annual. Net is after a cost of "
        f"{100 * scoring['cost']:g}% of what is traded, the first purchase aside. A holding whose "
        f"return goes missing earns an excess return of {100 * scoring['missing_return']:g}%. "
        "Months in which a portfolio is empty are left out."
    )
    head = {**STRATEGY, "weighting": ("Weights", "")}
    quantile = {"portfolio": ("Quantile", "")}
    figures = {
        "n": ("Months", ".0f"),
        "mean": ("Mean (%)", ".2%", "Mean"),
        "sharpe": ("Sharpe ratio", ".2f", "Sharpe"),
        "turnover": ("Turnover (%)", ".0%", "Turnover"),
        "drawdown": ("Drawdown (%)", ".0%", "Drawdown"),
        "net_mean": ("Net mean (%)", ".2%", "Net mean"),
        "n_missing": ("Missing returns", ",.0f", "Missing"),
    }
    inference = {
        "mean": ("Mean (%)", ".2%", "mean"),
        "t_statistic": ("Its t-statistic", ".2f", "t_statistic"),
        "alpha": ("Alpha (%)", ".2%", "alpha"),
        "alpha_t_statistic": ("Its t-statistic", ".2f", "alpha_t_statistic"),
    }
    about = (
        "In percent a month, before costs. Alpha is against all the panel's factors that cover the "
        "portfolio's months. The t-statistics are Newey and West's."
    )
    spreads, quantiles = (
        rows[rows["portfolio"] == LONG_SHORT],
        rows[rows["portfolio"] != LONG_SHORT],
    )
    top, each = "Top quantile less bottom quantile", "Each quantile, from the lowest forecasts up"
    yield table("long-short", top, note, spreads, head | figures)
    yield table("long-short-alphas", f"{top}: alphas", about, spreads, head | inference)
    yield table(
        "quantile-alphas", f"{each}: alphas", about, quantiles, head | quantile | inference, True
    )
    yield table("quantiles", each, note, quantiles, head | quantile | figures, True)
