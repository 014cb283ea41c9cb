"""The figures of trading: what was earned, at which costs, and how well risk was predicted."""

from typing import Literal

from matplotlib.axes import Axes

from twopass.errors import SettingsError
from twopass.report.figures import style
from twopass.results.run import Run
from twopass.run_folder.manifest import one_of
from twopass.run_folder.section import Section

_PORTFOLIOS_SHOWN = 20


def net_returns(
    run: Run,
    *,
    trading: str | None = None,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each strategy's returns after costs under one rule, added up over the months.

    Examples:
        >>> ax = twopass.plots.net_returns(run, trading="optimal")  # doctest: +SKIP
    """
    section = run._section(model, split)
    trading = _rule(section, trading)
    rows = section.rows("trading_returns", trading=trading)
    rows = rows[rows.groupby("strategy")["leverage"].transform("any")]
    ax = style.axes(ax)
    style.lines_by_month(ax, section, rows.assign(y=100 * rows.groupby("strategy")["net"].cumsum()))
    ax.set_ylabel("Sum of net excess returns (%)")
    return style.tidy(ax, f"{trading}: {section.title}")


def sharpe_by_cost(
    run: Run,
    *,
    trading: str | None = None,
    varied: Literal["cost", "wealth"] = "cost",
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The net Sharpe ratios of one rule's trades, against the level of costs or against wealth.

    Examples:
        >>> ax = twopass.plots.sharpe_by_cost(run, varied="wealth")  # doctest: +SKIP
    """
    section = run._section(model, split)
    trading = _rule(section, trading)
    rows = section.rows("trading_costs", trading=trading, varied=varied)
    if rows.empty:
        raise SettingsError(
            f'The rule {trading!r} has no Sharpe ratios by {varied}. Those by "cost" need a trade, '
            'and those by "wealth" need impact too.'
        )
    ax = style.axes(ax)
    scale = 100 if varied == "cost" else 1
    style.lines(ax, section, rows.assign(x=scale * rows["level"], y=rows["net_sharpe"]))
    if varied == "cost":
        ax.set_xlabel("Mean cost (% of what is traded)")
    else:
        ax.set(xlabel="Wealth", xscale="log")
    ax.set_ylabel("Net Sharpe ratio")
    return style.tidy(ax, f"{trading}: {section.title}", "the same trades")


def predicted_risk(
    run: Run, *, model: str | None = None, split: str | None = None, ax: Axes | None = None
) -> Axes:
    """The predicted and the realised volatility of the test portfolios and of the traded ones.

    Examples:
        >>> ax = twopass.plots.predicted_risk(run)  # doctest: +SKIP
    """
    section = run._section(model, split)
    rows = section.rows("risk_scores").head(_PORTFOLIOS_SHOWN)
    if rows.empty:
        raise SettingsError("The run has no predictions of risk. They come with a rule of trading.")
    ax = style.axes(ax)
    places = range(len(rows))
    predicted = 100 * rows["predicted_volatility"]
    realized = 100 * rows["realized_volatility"]
    ax.hlines(places, predicted, realized, color="#bbbbbb")
    handles = [
        *ax.plot(predicted, places, "o", color="#0072B2", markerfacecolor="white"),
        *ax.plot(realized, places, "o", color="#D55E00", markersize=4.5),
    ]
    labels = [
        f"{row.strategy}, {row.trading}" if row.trading else row.portfolio
        for row in rows.itertuples()
    ]
    ax.set_yticks(places, [style.literal(label) for label in labels], size="small")
    ax.set(xlabel="Volatility (% a year)", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    style.legend_below(ax, handles, ["Predicted", "Realised"])
    return style.tidy(ax, f"Risk: {section.title}", grid="x")


def _rule(section: Section, trading: str | None) -> str:
    if not (rules := section.manifest.scoring.get("trading")):
        raise SettingsError("The run has no rule of trading.")
    return one_of("rules of trading", rules, trading)
