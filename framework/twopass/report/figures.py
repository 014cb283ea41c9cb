"""The figures of the paper's portfolio and of the fits. `twopass.plots` is their public home."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import cbook, ticker
from matplotlib.axes import Axes

from twopass.errors import SettingsError, suggest
from twopass.report import style
from twopass.report.section import Section
from twopass.results.run import Run
from twopass.scoring.portfolio.metrics import metric_tables
from twopass.scoring.sorts import LONG_SHORT

Universe = Literal["common", "own"]

MEASURES = {
    "time_invariant_pct": "Time-invariant (% of kept assets)",
    "arbitrage_pct": "Arbitrage (% of time-varying assets)",
    "mean_regressors": "Regressors (mean per kept asset)",
    "n_kept": "Assets kept",
}


def error_boxes(
    run: Run,
    *,
    model: str | None = None,
    split: str | None = None,
    horizon: int | None = None,
    universe: Universe = "common",
    ax: Axes | None = None,
) -> Axes:
    """Box plots of each strategy's prediction errors, target less forecast.

    Examples:
        >>> ax = twopass.plots.error_boxes(run)
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    errors, names = section.errors(horizon, universe), section.strategies()
    styles = style.line_styles(run.manifest["strategies"])
    # Drawn by parts, since `ax.boxplot` would load pyplot and look for a screen.
    for place, name in enumerate(names, 1):
        (box,) = cbook.boxplot_stats(100 * errors["error"][errors["strategy"] == name].dropna())
        quartiles, whiskers = (box["q1"], box["q3"]), (box["whislo"], box["whishi"])
        ax.plot(
            whiskers, [place] * 2, color="black", linewidth=1, marker="|", markersize=9, zorder=1
        )
        ax.fill_between(
            quartiles, place - 0.3, place + 0.3, fc=styles[name]["color"], ec="black", zorder=2
        )
        ax.plot([box["med"]] * 2, [place - 0.3, place + 0.3], color="black", linewidth=1)
        ax.plot(box["fliers"], [place] * len(box["fliers"]), "o", ms=2.5, mfc="none", mec="#555555")
    ax.set_yticks(range(1, len(names) + 1), [style.literal(name) for name in names])
    ax.invert_yaxis()
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_xlabel(f"{section.horizon_of(horizon)}-month target less forecast (% a month)")
    return style.tidy(ax, section.title, f"{universe} universe", grid="x")


def cumulative_error(
    run: Run,
    *,
    model: str | None = None,
    split: str | None = None,
    horizon: int | None = None,
    universe: Universe = "common",
    ax: Axes | None = None,
) -> Axes:
    """The historical mean's squared error less each strategy's, cumulated. Higher is better.

    Examples:
        >>> ax = twopass.plots.cumulative_error(run)
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    errors = section.errors(horizon, universe).dropna(subset="error")
    gain = (errors["target"] - errors["historical_mean"]) ** 2 - errors["error"] ** 2
    lines_by_month(ax, section, errors.assign(y=1e4 * gain.groupby(errors["strategy"]).cumsum()))
    ax.set_ylabel("Squared error saved (%², cumulated)")
    return style.tidy(
        ax, section.title, f"horizon {section.horizon_of(horizon)}, {universe} universe"
    )


def yearly_r2(
    run: Run,
    *,
    model: str | None = None,
    split: str | None = None,
    horizon: int | None = None,
    universe: Universe = "common",
    ax: Axes | None = None,
) -> Axes:
    """R² against zero, cumulated from the start of the test period to each year.

    Examples:
        >>> ax = twopass.plots.yearly_r2(run)
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    section.require("portfolio", "universe", universe)
    horizon = section.horizon_of(horizon)
    _, rows = metric_tables(section.rows("portfolio", universe=universe), [horizon])
    lines(ax, section, rows.assign(x=rows["year"], y=rows["r2_cumulative"]), marker=".")
    if len(rows):
        ax.set_xlim(rows["year"].min() - 0.5, rows["year"].max() + 0.5)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_ylabel("Cumulated R² against zero")
    return style.tidy(ax, section.title, f"horizon {horizon}, {universe} universe")


def forecast_parts(
    run: Run,
    strategy: str,
    *,
    model: str | None = None,
    split: str | None = None,
    horizon: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Predicted against realised returns on the own universe, with the forecast's parts.

    Examples:
        >>> ax = twopass.plots.forecast_parts(run, "aogl")
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    section.require("portfolio", "strategy", strategy)
    rows = section.rows("portfolio", strategy=strategy, universe="own")
    errors = section.errors(horizon, "own")
    errors = errors[errors["strategy"] == strategy]
    months, colour = (
        style.as_dates(rows["time"]),
        style.line_styles(run.manifest["strategies"])[strategy]["color"],
    )
    realised = ax.plot(
        style.as_dates(errors["time"]),
        100 * errors["target"],
        color="black",
        linestyle="--",
        linewidth=0.9,
        zorder=3,
    )
    handles: list[Any] = [
        *ax.plot(months, 100 * rows["forecast"], color=colour, linewidth=1.4),
        *realised,
    ]
    style.mark_lone_points(handles)
    names = ["forecast", f"realised, {section.horizon_of(horizon)}-month mean"]
    if rows["intercept"].notna().any():
        intercept, factor_part = 100 * rows["intercept"], 100 * rows["factor_part"]
        # Parts of one sign stack; parts of opposite signs stand on either side of zero.
        base = np.where(intercept * factor_part > 0, intercept, 0)
        handles.append(ax.fill_between(months, intercept, color="#DDCC77", linewidth=0))
        handles.append(
            ax.fill_between(months, base, base + factor_part, color=colour, alpha=0.25, linewidth=0)
        )
        names += ["intercept a", "factor part b′E[f]"]
    ax.set_ylabel("Excess return (% a month)")
    style.legend_below(ax, handles, names)
    style.month_axis(ax, recessions=section.shows_recessions)
    return style.tidy(ax, f"{strategy}: {section.title}", "own universe")


def selection_heat_map(
    run: Run,
    strategy: str,
    *,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often each variable moves each factor's loading, in the split's last fit.

    Examples:
        >>> ax = twopass.plots.selection_heat_map(run, "aogl")
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    section.require("variables_by_factor", "strategy", strategy)
    rows = section.rows("variables_by_factor", strategy=strategy)
    factors = list(rows["factor"].unique())
    shares = rows["selected_pct"].to_numpy().reshape(len(factors), -1).T
    image = ax.imshow(shares, cmap="Blues", aspect="auto", vmin=0, interpolation="nearest")
    for (row, column), share in np.ndenumerate(shares):
        ink = "white" if share > 0.6 * shares.max() else "black"
        ax.text(column, row, f"{share:.0f}", ha="center", va="center", color=ink, size="x-small")
    ax.set_xticks(range(len(factors)), [style.literal(name, 12) for name in factors])
    variables = rows["variable"].iloc[: len(shares)]
    ax.set_yticks(range(len(shares)), [style.literal(name) for name in variables], size="small")
    scale = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(image, cax=scale, label="% of assets with moving loadings")
    return style.tidy(ax, f"{strategy}: {section.title}", grid=None)


def selection_over_refits(
    run: Run,
    *,
    measure: str = "time_invariant_pct",
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`time_invariant_pct`, `arbitrage_pct`, `mean_regressors` or `n_kept`, by training window.

    Examples:
        >>> ax = twopass.plots.selection_over_refits(run)
    """
    if measure not in MEASURES:
        raise SettingsError(f"There is no measure {measure!r}. {suggest(measure, MEASURES)}")
    section, ax = Section.of(run, model, split), style.axes(ax)
    rows = section.rows("selection").dropna(subset=measure)
    marker = "." if rows["train_end"].nunique() <= 30 else "None"
    lines_by_month(ax, section, rows.assign(time=rows["train_end"], y=rows[measure]), marker=marker)
    ax.set_ylabel(MEASURES[measure])
    return style.tidy(ax, section.title, "by end of training")


def premia(
    run: Run,
    factor: str,
    *,
    band: str | None = None,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each strategy's lambda_t for one factor, with the 95% band of the strategy `band`.

    Examples:
        >>> ax = twopass.plots.premia(run, "f1")
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    section.require("premia", "factor", factor)
    rows, extra = section.rows("premia", factor=factor), {}
    if band is not None:
        section.require("premia", "strategy", band)
        own = rows[rows["strategy"] == band]
        colour = style.line_styles(run.manifest["strategies"])[band]["color"]
        if own["low"].notna().any():
            # Refits may differ in what their bands are worth.
            doubts = sorted(set(own["interval"]) - {"valid", "none"})
            extra[", ".join(["95% band", *doubts])] = ax.fill_between(
                style.as_dates(own["time"]),
                100 * own["low"],
                100 * own["high"],
                color=colour,
                alpha=0.18,
                linewidth=0,
            )
    lines_by_month(ax, section, rows.assign(y=100 * rows["premium"]), extra=extra)
    ax.set_ylabel("Risk premium (% a month)")
    return style.tidy(ax, f"{factor}: {section.title}")


def long_short(
    run: Run,
    *,
    weighting: Literal["equal", "value"] = "equal",
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The top quantile's return less the bottom's, after costs, summed over the months.

    Examples:
        >>> ax = twopass.plots.long_short(run)
    """
    section, ax = Section.of(run, model, split), style.axes(ax)
    section.require("sort_returns", "weighting", weighting)
    rows = section.rows("sort_returns", weighting=weighting, portfolio=LONG_SHORT)
    lines_by_month(
        ax, section, rows.assign(y=100 * rows.groupby("strategy")["net_return"].cumsum())
    )
    ax.set_ylabel("Long-short return (%, summed)")
    return style.tidy(ax, section.title, f"{weighting} weights")


def lines(
    ax: Axes, section: Section, rows: pd.DataFrame, extra: Mapping[str, Any] = {}, **options: Any
) -> None:
    styles, handles, names = style.line_styles(section.run.manifest["strategies"]), [], []
    for name, series in rows.groupby("strategy", sort=False):
        x, y = series["x"].to_numpy(), series["y"].to_numpy()
        handles += ax.plot(x, y, linewidth=1.3, **styles[name], **options)
        names.append(name)
    style.mark_lone_points(handles)
    ax.axhline(0, color="black", linewidth=0.6, zorder=1)
    style.legend_below(ax, [*handles, *extra.values()], [*names, *extra])


def lines_by_month(ax: Axes, section: Section, rows: pd.DataFrame, **options: Any) -> None:
    lines(ax, section, rows.assign(x=style.as_dates(rows["time"])), **options)
    style.month_axis(ax, recessions=section.shows_recessions)
