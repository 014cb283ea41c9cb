"""What the report holds on each topic: its tables, its figures and its sentences."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from twopass.report import fit_tables, other_tables, slopes, two_pass_diagnostics, verdict_tables
from twopass.report.figures import fits, portfolio, stocks, terms, trading
from twopass.report.rendering import Drawing
from twopass.run_folder.section import Section
from twopass.scoring import own
from twopass.scoring.built_in import BUILT_IN
from twopass.scoring.exhibit import Exhibit, Topic
from twopass.scoring.portfolio.returns import TOPIC as PORTFOLIO
from twopass.scoring.portfolio.targets import prediction_errors
from twopass.scoring.sorts.scores import LONG_SHORT, SortedPortfolios
from twopass.scoring.stocks.comparisons import TOPIC as TESTS
from twopass.scoring.stocks.deciles import EVIDENCE
from twopass.scoring.trading.exhibits import TOPIC as TRADING
from twopass.summary.outputs import signal_scores
from twopass.summary.verdict import Verdict

TERMS = Topic(
    key="terms",
    heading="What the curves learnt",
    introduction=(
        "An additive forecast is a level, plus a curve for each characteristic, plus a surface for "
        "some pairs. A term's share is its part of the forecasts' variance across the stocks of a "
        "training month. The bands hold point by point, and allow for any dependence within a "
        "month. They leave out dependence between months, the choice of the penalties and of the "
        "pairs, and any change of the effects after training."
    ),
)
# In the order of the page. The evidence has a place of its own, above them.
DETAIL_TOPICS = [
    topic
    for topic in dict.fromkeys(
        [
            own.TOPIC,
            TRADING,
            TERMS,
            TESTS,
            *(scorer.topic for scorer in BUILT_IN),
            fit_tables.SELECTION,
            fit_tables.PREMIA,
            two_pass_diagnostics.TOPIC,
            slopes.TOPIC,
            other_tables.TOPIC,
        ]
    )
    if topic not in (None, EVIDENCE)
]
# The tables that some topic presents. Any other is shown as it is declared.
_PRESENTED = {
    *(table.name for scorer in BUILT_IN if scorer.topic for table in scorer.tables),
    *fit_tables.SHOWN,
    *two_pass_diagnostics.SHOWN,
    slopes.SHOWN,
    "failures",
}


@dataclass
class Part:
    """One topic of one model and split, or of one comparison across them."""

    tables: list[Exhibit] = field(default_factory=list)
    drawings: list[Drawing] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)


class Contents(dict[Topic, Part]):
    """The parts of one chapter of the report. A topic with nothing to show has none."""

    def add(
        self,
        topic: Topic,
        tables: Iterable[Exhibit] = (),
        drawings: Iterable[Drawing] = (),
        sentences: Iterable[str] = (),
    ) -> None:
        part = self.get(topic, Part())
        part.tables += [table for table in tables if len(table.frame)]
        part.drawings += drawings
        part.sentences += sentences
        if part.tables or part.drawings or part.sentences:
            self[topic] = part


def contents_of_verdict(verdict: Verdict) -> Contents:
    """What every verdict has, also one across models or splits."""
    contents = Contents()
    contents.add(EVIDENCE, [verdict_tables.evidence(verdict)])
    contents.add(TESTS, verdict_tables.pair_tests(verdict))
    return contents


def contents_of_section(section: Section, verdict: Verdict) -> Contents:
    """All that the report has on one model and split."""
    if not section.manifest.outputs(section.model, section.split):
        return Contents()
    contents = contents_of_verdict(verdict)
    for scorer in BUILT_IN:
        if scorer.topic is not None:
            contents.add(scorer.topic, scorer.exhibits(section))
    contents.add(own.TOPIC, own.own_exhibits(section))
    contents.add(TRADING, drawings=_trading(section))
    contents.add(TERMS, drawings=_terms(section))
    contents.add(EVIDENCE, signal_scores(section), _evidence(section))
    contents.add(SortedPortfolios.topic, drawings=_sorts(section))
    contents.add(PORTFOLIO, drawings=_portfolio(section))
    contents.add(fit_tables.SELECTION, fit_tables.selection(section), _selection(section))
    contents.add(fit_tables.PREMIA, fit_tables.premia(section), _premia(section))
    contents.add(
        two_pass_diagnostics.TOPIC,
        two_pass_diagnostics.tables(section),
        two_pass_diagnostics.drawings(section),
        two_pass_diagnostics.sentences(section),
    )
    contents.add(slopes.TOPIC, slopes.tables(section))
    of_own_scores = {name for score in section.manifest.scores.values() for name in score.tables}
    others = other_tables.other_tables(section, apart_from=_PRESENTED | of_own_scores)
    contents.add(other_tables.TOPIC, others, _choices(section))
    return contents


def _evidence(section: Section) -> Iterator[Drawing]:
    if len(section.rows("forecast_deciles")) and section.rows("stock_losses")["n_assets"].any():
        yield Drawing(
            "cumulative-loss",
            "Telling stocks apart, over time. A rising line is beating the historical mean, and "
            "each line ends at its R². Thick lines are those shown to beat it.",
            stocks.cumulative_loss,
            ["stock_losses", "stock_comparisons"],
        )
        yield Drawing(
            "deciles",
            "Returns against forecasts, by decile. A rising line ranks stocks rightly. One that "
            "is flatter than the dashed line overstates their differences.",
            stocks.forecast_deciles,
            ["forecast_deciles"],
        )


def _trading(section: Section) -> Iterator[Drawing]:
    for number, name in enumerate(section.manifest.scoring.get("trading", ()), 1):
        levels = section.rows("trading_costs", trading=name)
        if len(levels):
            draw = partial(trading.net_returns, trading=name)
            caption = f"{name}: returns after costs, added up."
            yield Drawing(f"net-returns-{number}", caption, draw, ["trading_returns"])
        for varied in levels["varied"].unique():
            draw = partial(trading.sharpe_by_cost, trading=name, varied=varied)
            caption = f"{name}: what the same trades would have earned at another {varied}."
            yield Drawing(f"sharpe-by-{varied}-{number}", caption, draw, ["trading_costs"])
    if len(section.rows("risk_scores")):
        caption = "The volatility that the risk model predicted, and that which followed."
        yield Drawing("risk", caption, trading.predicted_risk, ["risk_scores"])


def _terms(section: Section) -> Iterator[Drawing]:
    if not terms.has_tables(section):
        return
    drawing = partial(Drawing, tables=list(terms.COLUMNS))
    for number, name in enumerate(section.strategies("term_shares"), 1):
        if name in section.strategies("curves"):
            caption = (
                f"{name}: the largest curves, each with its share and its 95% band. Grey lines are "
                "earlier refits."
            )
            yield drawing(f"curves-{number}", caption, partial(terms.curves, strategy=name))
        if name in section.strategies("surfaces"):
            caption = (
                f"{name}: the strongest pairs. Red adds to the two curves, and blue takes away."
            )
            yield drawing(f"surfaces-{number}", caption, partial(terms.surfaces, strategy=name))
        caption = f"{name}: the largest terms' shares, at each refit."
        yield drawing(f"term-shares-{number}", caption, partial(terms.term_shares, strategy=name))


def _portfolio(section: Section) -> Iterator[Drawing]:
    """The portfolio's figures. The page shows one of them, since all tell the same story."""
    saved = partial(Drawing, tables=["portfolio"], on_page=False)
    months = section.rows("portfolio", universe="common")
    if prediction_errors(months, section.manifest.headline_horizon)["error"].notna().sum() >= 2:
        caption = "Squared error saved against the historical mean. A rising line is beating it."
        yield saved("cumulative-error", caption, portfolio.cumulative_error, on_page=True)
        yield saved("error-boxes", "Box plots of the prediction errors", portfolio.error_boxes)
        yield saved("yearly-r2", "R², cumulated by year", portfolio.yearly_r2)
    for number, name in enumerate(section.strategies(), 1):
        if section.rows("portfolio", strategy=name)["n_assets"].any():
            draw = partial(portfolio.forecast_parts, strategy=name)
            yield saved(f"forecast-{number}", f"{name}: predicted and realised", draw)


def _sorts(section: Section) -> Iterator[Drawing]:
    for weighting in section.rows("sorts", portfolio=LONG_SHORT)["weighting"].unique():
        caption = f"Top less bottom quantile, with {weighting} weights, after costs."
        draw = partial(portfolio.long_short, weighting=weighting)
        yield Drawing(f"long-short-{weighting}", caption, draw, ["sort_returns"])


def _selection(section: Section) -> Iterator[Drawing]:
    selecting = section.strategies("variables_by_factor")
    for number, name in enumerate(selecting, 1):
        caption = f"{name}: the variables in each factor's loading."
        draw = partial(fits.selection_heat_map, strategy=name)
        yield Drawing(f"heat-map-{number}", caption, draw, ["variables_by_factor"])
    if section.rows("selection")["train_end"].nunique() > 1:
        for measure in fits.MEASURES if selecting else ["n_kept"]:
            yield Drawing(
                f"refits-{measure.replace('_', '-')}",
                f"{fits.MEASURES[measure]}, over the refits.",
                partial(fits.selection_over_refits, measure=measure),
                ["selection"],
                on_page=measure in ("time_invariant_pct", "n_kept"),
            )


def _premia(section: Section) -> Iterator[Drawing]:
    by_factor = section.rows("premia").groupby("factor", sort=False)
    for number, (factor, rows) in enumerate(by_factor, 1):
        band = next(iter(rows.loc[rows["low"].notna(), "strategy"]), None)
        caption = f"The premium of {factor}."
        if band is not None:
            caption = f"The premium of {factor}, with the pointwise band of {band}."
        draw = partial(fits.premia, factor=factor, band=band)
        yield Drawing(f"premia-{number}", caption, draw, ["premia"])


def _choices(section: Section) -> Iterator[Drawing]:
    for number, name in enumerate(section.strategies("choices"), 1):
        caption = f"{name}: the candidate that won at each refit."
        draw = partial(fits.choices, strategy=name)
        yield Drawing(f"choices-{number}", caption, draw, ["choices"])
