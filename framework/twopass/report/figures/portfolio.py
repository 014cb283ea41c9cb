"""The figures of the paper's portfolio, and of the sorted portfolios."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import cbook, ticker
from matplotlib.axes import Axes

from twopass.errors import SettingsError
from twopass.report.figures import style
from twopass.results.run import Run
from twopass.run_folder.section import Section
from twopass.scoring.portfolio.accuracy import metric_tables
from twopass.scoring.portfolio.targets import prediction_errors
from twopass.scoring.sorts.scores import LONG_SHORT

Universe = Literal["common", "own"]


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
    section = run._section(model, split)
    ax = style.axes(ax)
    errors = _errors(section, horizon, universe)
    names = section.strategies()
    styles = style.line_styles(section.manifest.strategies)
    # Drawn by parts, since `ax.boxplot` would load pyplot and look for a screen.
    for place, name in enumerate(names, 1):
        (box,) = cbook.boxplot_stats(100 * errors["error"][errors["strategy"] == name].dropna())
        quartiles = box["q1"], box["q3"]
        whiskers = box["whislo"], box["whishi"]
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
    ax.set_xlabel(f"{_horizon(section, horizon)}-month target less forecast (% a month)")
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
    section = run._section(model, split)
    ax = style.axes(ax)
    errors = _errors(section, horizon, universe).dropna(subset="error")
    gain = (errors["target"] - errors["historical_mean"]) ** 2 - errors["error"] ** 2
    style.lines_by_month(
        ax, section, errors.assign(y=1e4 * gain.groupby(errors["strategy"]).cumsum())
    )
    ax.set_ylabel("Squared error saved (%², cumulated)")
    return style.tidy(
        ax, section.title, f"horizon {_horizon(section, horizon)}, {universe} universe"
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
    section = run._section(model, split)
    ax = style.axes(ax)
    section.require("portfolio", "universe", universe)
    horizon = _horizon(section, horizon)
    rows = metric_tables(section.rows("portfolio", universe=universe), [horizon])["yearly"]
    style.lines(ax, section, rows.assign(x=rows["year"], y=rows["r2_cumulative"]), marker=".")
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
    section = run._section(model, split)
    ax = style.axes(ax)
    section.require("portfolio", "strategy", strategy)
    rows = section.rows("portfolio", strategy=strategy, universe="own")
    errors = _errors(section, horizon, "own")
    errors = errors[errors["strategy"] == strategy]
    months = style.as_dates(rows["time"])
    colour = style.colour_of(section, strategy)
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
    names = ["forecast", f"realised, {_horizon(section, horizon)}-month mean"]
    if rows["intercept"].notna().any():
        intercept = 100 * rows["intercept"]
        factor_part = 100 * rows["factor_part"]
        # Parts of one sign stack; parts of opposite signs stand on either side of zero.
        base = np.where(intercept * factor_part > 0, intercept, 0)
        handles.append(ax.fill_between(months, intercept, color="#DDCC77", linewidth=0))
        handles.append(
            ax.fill_between(months, base, base + factor_part, color=colour, alpha=0.25, linewidth=0)
        )
        names += ["intercept a", "factor part b′E[f]"]
    ax.set_ylabel("Excess return (% a month)")
    style.legend_below(ax, handles, names)
    style.month_axis(ax, recessions=section.manifest.data.is_real_us)
    return style.tidy(ax, f"{strategy}: {section.title}", "own universe")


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
    section = run._section(model, split)
    ax = style.axes(ax)
    section.require("sort_returns", "weighting", weighting)
    rows = section.rows("sort_returns", weighting=weighting, portfolio=LONG_SHORT)
    style.lines_by_month(
        ax, section, rows.assign(y=100 * rows.groupby("strategy")["net_return"].cumsum())
    )
    ax.set_ylabel("Long-short return (%, summed)")
    return style.tidy(ax, section.title, f"{weighting} weights")


def _horizon(section: Section, horizon: int | None) -> int:
    """The horizon that the user asked for, or else the run's own."""
    if horizon is None:
        return section.manifest.headline_horizon
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise SettingsError(f"A horizon is a whole number of months from 1, not {horizon!r}.")
    return horizon


def _errors(section: Section, horizon: int | None, universe: str) -> pd.DataFrame:
    """The portfolio's months with their `target` and `error`."""
    section.require("portfolio", "universe", universe)
    months = section.rows("portfolio", universe=universe)
    return prediction_errors(months, _horizon(section, horizon))
