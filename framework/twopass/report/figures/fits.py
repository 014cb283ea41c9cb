"""The figures of the fits: what they selected, their premia, and a tuned strategy's choices."""

import numpy as np
from matplotlib.axes import Axes

from twopass.errors import SettingsError, suggest
from twopass.report.figures import style
from twopass.results.run import Run

MEASURES = {
    "time_invariant_pct": "Time-invariant (% of kept assets)",
    "arbitrage_pct": "Arbitrage (% of time-varying assets)",
    "mean_regressors": "Regressors (mean per kept asset)",
    "n_kept": "Assets kept",
}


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
    section = run._section(model, split)
    ax = style.axes(ax)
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
    section = run._section(model, split)
    ax = style.axes(ax)
    rows = section.rows("selection").dropna(subset=measure)
    marker = "." if rows["train_end"].nunique() <= 30 else "None"
    style.lines_by_month(
        ax, section, rows.assign(time=rows["train_end"], y=rows[measure]), marker=marker
    )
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
    section = run._section(model, split)
    ax = style.axes(ax)
    section.require("premia", "factor", factor)
    rows = section.rows("premia", factor=factor)
    extra = {}
    if band is not None:
        section.require("premia", "strategy", band)
        own = rows[rows["strategy"] == band]
        colour = style.colour_of(section, band)
        if own["low"].notna().any():
            # Refits may differ in what their bands are worth.
            caveats = sorted(set(own["interval"]) - {"valid", "none"})
            extra[", ".join(["95% band", *caveats])] = ax.fill_between(
                style.as_dates(own["time"]),
                100 * own["low"],
                100 * own["high"],
                color=colour,
                alpha=0.18,
                linewidth=0,
            )
    style.lines_by_month(ax, section, rows.assign(y=100 * rows["premium"]), extra=extra)
    ax.set_ylabel("Risk premium (% a month)")
    return style.tidy(ax, f"{factor}: {section.title}")


def choices(
    run: Run,
    strategy: str,
    *,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The candidate that a tuned strategy chose at each refit. A cross marks one that failed.

    Examples:
        >>> ax = twopass.plots.choices(run, "tuned")
    """
    section = run._section(model, split)
    ax = style.axes(ax)
    section.require("choices", "strategy", strategy)
    rows = section.rows("choices", strategy=strategy)
    candidates = list(rows["candidate"].unique())
    months = style.as_dates(rows["train_end"])
    place = np.array([candidates.index(name) for name in rows["candidate"]])
    won = rows["winner"].to_numpy(dtype=bool)
    failed = rows["loss"].isna().to_numpy()
    colour = style.colour_of(section, strategy)
    ax.plot(months[won], place[won], color=colour, marker="o", linewidth=1.0, zorder=3)
    ax.plot(months[~failed], place[~failed], ".", color="#bbbbbb", markersize=3)
    ax.plot(months[failed], place[failed], "x", color="black", markersize=4)
    ax.set_yticks(range(len(candidates)), [style.literal(c) for c in candidates], size="small")
    ax.set_ylim(-0.5, len(candidates) - 0.5)
    style.month_axis(ax, recessions=section.manifest.data.is_real_us)
    ax.margins(x=0.04)
    return style.tidy(ax, f"{strategy}: {section.title}", "the choice by end of training")
