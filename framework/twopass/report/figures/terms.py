"""The figures of a strategy that is a sum of terms: its curves, its surfaces and their shares."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes

from twopass.errors import SettingsError, suggest
from twopass.report.figures import style
from twopass.results.run import Run
from twopass.run_folder.section import Section

COLUMNS = {
    "curves": {"characteristic", "rank", "effect", "low", "high"},
    "surfaces": {"first", "second", "first_rank", "second_rank", "effect"},
    "term_shares": {"term", "first", "second", "share"},
}
_CURVES_SHOWN = 12
_SURFACES_SHOWN = 6
_SHARES_SHOWN = 15
_EARLIER_REFITS = 10


def has_tables(section: Section) -> bool:
    """Whether the run has these figures' tables, and not merely a plug-in's of the same names."""
    return all(set(section.tables.get(name, ())) >= needed for name, needed in COLUMNS.items())


def curves(
    run: Run,
    strategy: str,
    *,
    characteristics: Sequence[str] | None = None,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The last fit's curves with their 95% bands, and in grey those of some earlier refits.

    By default they are the twelve with the largest shares of the forecasts' variance.

    Examples:
        >>> ax = twopass.plots.curves(run, "additive")
    """
    section = run._section(model, split)
    shares = _last_shares(section, strategy).query("second == ''").set_index("first")["share"]
    names = list(characteristics or shares.index[:_CURVES_SHOWN])
    for name in names:
        if name not in shares:
            raise SettingsError(f"There is no curve of {name!r}. {suggest(name, shares.index)}")
    rows = section.rows("curves", strategy=strategy)
    rows = rows[rows["characteristic"].isin(names)]
    *earlier, last = rows["train_end"].unique()
    earlier = earlier[:: math.ceil(len(earlier) / _EARLIER_REFITS) or 1]
    reach = 110 * rows.loc[rows["train_end"] == last, ["low", "high"]].abs().to_numpy().max() or 1
    colour = style.colour_of(section, strategy)
    ax = style.axes(ax)
    panels = _panels(ax, len(names), most_columns=4, gaps=(0.025, 0.075), margins=(0.06, 0.06))
    for panel, name in zip(panels, names, strict=True):
        by_refit = rows[rows["characteristic"] == name].groupby("train_end")
        for end in earlier:
            own = by_refit.get_group(end)
            panel.plot(own["rank"], 100 * own["effect"], color="#aaaaaa", linewidth=0.4)
        own = by_refit.get_group(last)
        band = own["rank"], 100 * own["low"], 100 * own["high"]
        panel.fill_between(*band, color=colour, alpha=0.25, linewidth=0)
        panel.plot(own["rank"], 100 * own["effect"], color=colour, linewidth=1.3)
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set(xlim=(0, 1), ylim=(-reach, reach))
        panel.locator_params(axis="y", nbins=4)
        title = f"{style.literal(name, 15)} {shares[name]:z.0%}"
        panel.set_title(title, size="x-small", pad=2, y=1.0)
    n_columns = _n_columns(len(panels), 4)
    for number, panel in enumerate(panels):
        is_lowest = number + n_columns >= len(panels)
        panel.tick_params(labelleft=number % n_columns == 0, labelbottom=is_lowest)
    ax.set_xlabel("Rank of the characteristic")
    ax.set_ylabel("Effect on the forecast (% a month)")
    return style.tidy(ax, f"{strategy}: {section.title}", f"trained to {last}", grid=None)


def surfaces(
    run: Run,
    strategy: str,
    *,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The last fit's six strongest pairs: what each adds to its two curves, by their ranks.

    Examples:
        >>> ax = twopass.plots.surfaces(run, "additive")
    """
    section = run._section(model, split)
    pairs = _last_shares(section, strategy).query("second != ''").head(_SURFACES_SHOWN)
    section.require("surfaces", "strategy", strategy)
    tables = [
        100
        * section.rows("surfaces", strategy=strategy, first=first, second=second).pivot(
            index="second_rank", columns="first_rank", values="effect"
        )
        for first, second in zip(pairs["first"], pairs["second"], strict=True)
    ]
    reach = np.abs(tables).max() or 1
    scale = colors.Normalize(-reach, reach)
    ax = style.axes(ax)
    panels = _panels(
        ax, len(pairs), most_columns=3, gaps=(0.1, 0.17), margins=(0.07, 0.1), end=0.87
    )
    for panel, pair, table in zip(panels, pairs.itertuples(), tables, strict=True):
        ranks = np.linspace(0, 1, 151)
        weights = np.array([np.interp(ranks, table.index, unit) for unit in np.eye(len(table))])
        values = weights.T @ table.to_numpy() @ weights
        image = panel.imshow(
            values, "RdBu_r", scale, aspect="auto", origin="lower", extent=(0, 1, 0, 1)
        )
        panel.set_yticks([0, 0.5, 1], ["0", "0.5", "1"])
        panel.set_xlabel(style.literal(pair.first, 18), size="x-small", labelpad=1)
        panel.set_ylabel(style.literal(pair.second, 18), size="x-small", labelpad=1)
        panel.set_title(f"{pair.share:z.0%} of the variance", size="x-small", pad=2, y=1.0)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((0.89, 0.1, 0.02, 0.85)))
    bar.ax.tick_params(labelsize="x-small", length=2, pad=1)
    bar.set_label("Effect (% a month)", size="x-small", labelpad=1)
    return style.tidy(ax, f"{strategy}: {section.title}", "pairs by rank", grid=None)


def term_shares(
    run: Run,
    strategy: str,
    *,
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The shares of the forecasts' variance at each refit, for the fifteen largest terms.

    Examples:
        >>> ax = twopass.plots.term_shares(run, "additive")
    """
    section = run._section(model, split)
    rows = _shares(section, strategy)
    shares = 100 * rows.pivot_table("share", "term", "train_end", "sum", fill_value=0)
    shares = shares.loc[shares.abs().mean(axis=1).nlargest(_SHARES_SHOWN).index]
    ax = style.axes(ax)
    labels = [style.literal(term) for term in shares.index]
    if shares.shape[1] == 1:
        ax.barh(range(len(shares)), shares.iloc[:, 0], color=style.colour_of(section, strategy))
        ax.invert_yaxis()
        ax.set_xlabel("Share of the forecasts' variance (%)")
    else:
        scale = colors.CenteredNorm()  # a term that offsets the others has a negative share
        image = ax.imshow(shares, "RdBu", scale, aspect="auto", interpolation="nearest")
        places = np.arange(shares.shape[1])[:: math.ceil(shares.shape[1] / 4)]
        ax.set_xticks(places, shares.columns[places], size="small")
        ax.set_xlabel("End of training")
        bar = ax.inset_axes((1.03, 0, 0.04, 1))
        ax.figure.colorbar(image, cax=bar, label="Share of the forecasts' variance (%)")
    ax.set_yticks(range(len(shares)), labels, size="small")
    return style.tidy(ax, f"{strategy}: {section.title}", grid=None)


def _shares(section: Section, strategy: str) -> pd.DataFrame:
    if not has_tables(section):
        raise SettingsError("No strategy of this run has curves, as additive does.")
    section.require("term_shares", "strategy", strategy)
    return section.rows("term_shares", strategy=strategy)


def _last_shares(section: Section, strategy: str) -> pd.DataFrame:
    """The terms of the strategy's last fit, the largest first."""
    rows = _shares(section, strategy)
    rows = rows[rows["train_end"] == rows["train_end"].iloc[-1]]
    return rows.sort_values("share", key=abs, ascending=False, kind="stable")


def _n_columns(count: int, most: int) -> int:
    return count if count < most else min(most, math.ceil(count / 2))


def _panels(
    ax: Axes,
    count: int,
    *,
    most_columns: int,
    gaps: tuple[float, float],
    margins: tuple[float, float],
    end: float = 1.0,
) -> list[Axes]:
    """Divide the axes into small ones, row by row. Lengths are shares of its width and height."""
    ax.set(xticks=[], yticks=[], frame_on=False)
    n_columns = _n_columns(count, most_columns)
    n_rows = math.ceil(count / n_columns)
    width = (end - margins[0] + gaps[0]) / n_columns
    height = (0.95 - margins[1] + gaps[1]) / n_rows
    panels = []
    for row, column in (divmod(number, n_columns) for number in range(count)):
        corner = margins[0] + column * width, margins[1] + (n_rows - 1 - row) * height
        panel = ax.inset_axes((*corner, width - gaps[0], height - gaps[1]))
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="xx-small", length=2, pad=1)
        panel.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        panels.append(panel)
    return panels
