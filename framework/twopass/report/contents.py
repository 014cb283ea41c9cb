"""What the report holds on each topic: its tables, its figures and its sentences."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from twopass.report import diagnostics, figures, stock_figures, stock_topics, topics
from twopass.report.exhibit import Exhibit
from twopass.report.other_tables import other_tables
from twopass.report.rendering import Drawing
from twopass.report.section import Section
from twopass.summary.verdict import Verdict

# The tables that the topics below present. Any other is shown as it is.
_PRESENTED = (
    "portfolio", "metrics", "yearly", "comparisons", "confidence_set", "stock_scores", "sorts",
    "sort_returns", "stock_comparisons", "timing_comparisons", "stock_scores_yearly",
    "stock_scores_by_group", "stock_losses", "forecast_deciles", "cell_scores", "cell_comparisons",
    "selection", "selection_by_history", "variables_by_history", "variables_by_factor",
    "factor_means", "estimates", "wald_tests", "premia", "failures", *diagnostics.SHOWN,
)  # fmt: skip


@dataclass(frozen=True)
class Part:
    """One topic of one model and split, or of one comparison across them."""

    tables: Sequence[Exhibit]
    drawings: Sequence[Drawing]
    sentences: Sequence[str]

    @classmethod
    def of(
        cls, tables: Iterable[Exhibit], drawings: Iterable[Drawing] = (), said: Iterable[str] = ()
    ) -> "Part":
        return cls([table for table in tables if len(table.frame)], list(drawings), list(said))

    def __bool__(self) -> bool:
        return bool(self.tables or self.drawings or self.sentences)


def parts_of_verdict(verdict: Verdict) -> dict[str, Part]:
    """What a comparison across models or splits holds."""
    return {
        "evidence": Part.of([stock_topics.evidence(verdict)]),
        "tests": Part.of(stock_topics.pair_tests(verdict)),
    }


def parts_of_section(section: Section, verdict: Verdict) -> dict[str, Part]:
    if not section.strategies():
        return {}
    portfolio = [topics.ranking(section), *topics.accuracy(section), *topics.tests(section)]
    return {
        "evidence": Part.of([stock_topics.evidence(verdict)], _evidence(section)),
        "tests": Part.of(stock_topics.pair_tests(verdict)),
        "groups": Part.of(stock_topics.groups(section)),
        "sorts": Part.of(stock_topics.sorts(section), _sorts(section)),
        "portfolio": Part.of(portfolio, _portfolio(section)),
        "selection": Part.of(topics.selection(section), _selection(section)),
        "premia": Part.of(topics.premia(section), _premia(section)),
        "diagnostics": Part.of(
            diagnostics.tables(section),
            diagnostics.drawings(section),
            diagnostics.sentences(section),
        ),
        "other": Part.of(other_tables(section, apart_from=_PRESENTED), _choices(section)),
    }


def _evidence(section: Section) -> Iterator[Drawing]:
    if len(section.rows("forecast_deciles")) and section.rows("stock_losses")["n_assets"].any():
        yield Drawing(
            "cumulative-loss",
            "Telling stocks apart, over time. A rising line is beating the historical mean, and "
            "each line ends at its R².",
            stock_figures.cumulative_loss,
            ["stock_losses"],
        )
        yield Drawing(
            "deciles",
            "Returns against forecasts, by decile. A rising line ranks stocks rightly. One that "
            "is flatter than the dashed line overstates their differences.",
            stock_figures.forecast_deciles,
            ["forecast_deciles"],
        )


def _portfolio(section: Section) -> Iterator[Drawing]:
    """The page shows one of these figures, since all tell the same story."""
    saved = partial(Drawing, tables=["portfolio"], on_page=False)
    if section.errors(None, "common")["error"].notna().sum() >= 2:
        caption = "Squared error saved against the historical mean. A rising line is beating it."
        yield saved("cumulative-error", caption, figures.cumulative_error, on_page=True)
        yield saved("error-boxes", "Box plots of the prediction errors", figures.error_boxes)
        yield saved("yearly-r2", "R², cumulated by year", figures.yearly_r2)
    for number, name in enumerate(section.strategies(), 1):
        if section.rows("portfolio", strategy=name)["n_assets"].any():
            draw = partial(figures.forecast_parts, strategy=name)
            yield saved(f"forecast-{number}", f"{name}: predicted and realised", draw)


def _sorts(section: Section) -> Iterator[Drawing]:
    for weighting in section.rows("sorts", portfolio="long-short")["weighting"].unique():
        caption = f"Top less bottom quantile, with {weighting} weights, after costs."
        draw = partial(figures.long_short, weighting=weighting)
        yield Drawing(f"long-short-{weighting}", caption, draw, ["sort_returns"])


def _selection(section: Section) -> Iterator[Drawing]:
    selecting = section.strategies("variables_by_factor")
    for number, name in enumerate(selecting, 1):
        caption = f"{name}: the variables in each factor's loading."
        draw = partial(figures.selection_heat_map, strategy=name)
        yield Drawing(f"heat-map-{number}", caption, draw, ["variables_by_factor"])
    if section.rows("selection")["train_end"].nunique() > 1:
        for measure in figures.MEASURES if selecting else ["n_kept"]:
            yield Drawing(
                f"refits-{measure.replace('_', '-')}",
                f"{figures.MEASURES[measure]}, over the refits.",
                partial(figures.selection_over_refits, measure=measure),
                ["selection"],
                on_page=measure in ("time_invariant_pct", "n_kept"),
            )


def _premia(section: Section) -> Iterator[Drawing]:
    by_factor = section.rows("premia").groupby("factor", sort=False)
    for number, (factor, rows) in enumerate(by_factor, 1):
        band = next(iter(rows.loc[rows["low"].notna(), "strategy"]), None)
        caption = f"The premium of {factor}{f', with the pointwise band of {band}' * bool(band)}."
        draw = partial(figures.premia, factor=factor, band=band)
        yield Drawing(f"premia-{number}", caption, draw, ["premia"])


def _choices(section: Section) -> Iterator[Drawing]:
    for number, name in enumerate(section.strategies("choices"), 1):
        caption = f"{name}: the candidate that won at each refit."
        draw = partial(stock_figures.choices, strategy=name)
        yield Drawing(f"choices-{number}", caption, draw, ["choices"])
