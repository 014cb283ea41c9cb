"""What the summary and the report say of strategies that give a signal or weights."""

from collections.abc import Iterator

from twopass.contract.outputs import SIGNAL, WEIGHT
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, table
from twopass.scoring.sorts.scores import LONG_SHORT
from twopass.text import counted, listed

SIGNALS_HEADING = "Signals"
SIGNALS_NOTE = (
    "A signal is scored on the same months as any forecasts, but on its own stocks, so a gap may "
    "come from the stocks. The rank correlation with returns is the months' mean."
)


def about_other_outputs(section: Section) -> Iterator[str]:
    """Sentences for a verdict's scope, on the strategies that get no R²."""
    if signals := section.giving(SIGNAL):
        gives, it = "gives a signal", "It"
        if len(signals) > 1:
            gives, it = "give signals", "Each"
        yield (
            f"{listed(signals)} {gives}, with rank correlations and sorts but no R². {it} is "
            "scored on the same months but on its own stocks."
        )
        yield from _unequal_months(section)
    if weights := section.giving(WEIGHT):
        gives = "gives" if len(weights) == 1 else "give"
        yield f"{listed(weights)} {gives} weights, which have no R², rank correlation or sorts."
        rules = section.manifest.scoring.get("trading", {}).values()
        if any(rule["rule"] == "weights" for rule in rules):
            yield "They are traded in the same months, but on their own stocks."
        else:
            yield 'They get no score until scoring.trading has a table with rule = "weights".'


def signal_scores(section: Section) -> Iterator[Exhibit]:
    """The scores that a signal has, beside those of the forecasts, if there is a signal."""
    if not section.giving(SIGNAL):
        return
    scores = section.rows("stock_scores")
    spreads = section.rows("sorts", portfolio=LONG_SHORT, weighting="equal")
    rows = scores.merge(spreads[["strategy", "mean", "sharpe"]], on="strategy", how="left")
    rows["output"] = [section.manifest.strategies[name].output for name in rows["strategy"]]
    columns = {
        **STRATEGY,
        "output": Column("Output", "", "output"),
        "n": Column("Stock-months", ",.0f", "n"),
        "n_months": Column("Months ranked", ".0f", "n_months"),
        "rank_correlation": Column("Rank correlation", ".4f", "rank_correlation"),
        "mean": Column("Long-short (%)", ".2%", "mean"),
        "sharpe": Column("Its Sharpe ratio", ".2f", "sharpe"),
    }
    note = (
        f"{SIGNALS_NOTE} Long-short is the top quantile less the bottom one, with equal weights "
        "and before costs, in percent a month."
    )
    yield table("signals", "Ranks and sorts", note, rows, columns)


def _unequal_months(section: Section) -> Iterator[str]:
    """A sentence on the signals or forecasts that cover fewer months than another, if any do."""
    scores = section.rows("stock_scores")
    signals = scores[scores["strategy"].isin(section.giving(SIGNAL))]
    losses = section.rows("stock_losses")
    of_forecasts = losses.loc[losses["n_assets"] > 0, "time"].nunique()
    most = max(of_forecasts, signals["n_months"].max())
    fewer = [
        f"{row.strategy} ranks stocks in only {counted(row.n_months, 'month')}"
        for row in signals.itertuples()
        if row.n_months < most
    ]
    if len(losses) and of_forecasts < most:
        fewer.append(f"the forecasts cover only {counted(of_forecasts, 'month')}")
    if fewer:
        yield f"But of {counted(most, 'month')}, {listed(fewer)}."
