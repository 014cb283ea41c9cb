"""What all figures share: colours, lines, safe text, month axes and recessions."""

import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from twopass.run_folder.section import Section
from twopass.scoring.recessions import RECESSIONS

SIZE = (5.4, 3.7)

# From the colour-blind safe palettes of Okabe and Ito, and of Paul Tol.
_PALETTE = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00",
    "#56B4E9", "#332288", "#882255", "#999933", "#117733",
)  # fmt: skip
_USUAL = dict(zip(("aogl", "alasso", "time-invariant", "hybrid"), _PALETTE, strict=False))
_USUAL["historical-mean"] = "#666666"
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1)))
_LONGEST_LABEL = 30
_LONGEST_TITLE = 100
_TITLE_WIDTH = 54


def line_styles(strategies: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each strategy's colour and dashes. The paper's strategies look the same in every run."""
    names = list(strategies)
    taken = {_USUAL.get(name) for name in names}
    spare = [colour for colour in (*_PALETTE[4:], *_PALETTE[:4]) if colour not in taken]
    styles: dict[str, dict[str, Any]] = {
        name: {"color": _USUAL[name], "linestyle": "solid"} for name in names if name in _USUAL
    }
    for i, name in enumerate(name for name in names if name not in _USUAL):
        dashes = _DASHES[(1 + i + i // len(spare)) % len(_DASHES)]
        styles[name] = {"color": spare[i % len(spare)], "linestyle": dashes}
    return styles


def literal(name: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's name, so that matplotlib draws it as it is."""
    if len(name) > longest:
        name = f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
    return name.replace("$", r"\$")


@lru_cache(maxsize=8)
def font_families(text: str) -> tuple[str, ...]:
    """Matplotlib's own font, then installed ones for the characters that it lacks."""
    upright = {
        font.name: font.fname
        for font in font_manager.fontManager.ttflist
        # Last Resort has a placeholder for every character.
        if (font.style, font.weight) == ("normal", 400) and not font.name.startswith("Last Resort")
    }
    families = ["DejaVu Sans"]
    lacking = set(map(ord, text)) - _characters(font_manager.findfont(families[0]))
    for family, path in sorted(upright.items()):
        if lacking and (found := lacking & _characters(path)):
            families.append(family)
            lacking -= found
    return tuple(families)


def _characters(path: str) -> set[int]:
    try:
        return set(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since matplotlib listed it, or unreadable
        return set()


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=SIZE, layout="constrained")[1]


def as_dates(months: Iterable[str]) -> np.ndarray:
    return np.array(list(months), dtype="datetime64[M]").astype("datetime64[D]")


def tidy(ax: Axes, title: str, detail: str = "", *, grid: Any = "y") -> Axes:
    """Give the axes their title and the look that all figures share."""
    # Wrapped, for its end may say that the split is in sample.
    text = ", ".join(filter(None, [literal(title, _LONGEST_TITLE), detail]))
    text = text.replace(r"\$", "$").replace("(in sample)", "(in\0sample)")
    text = textwrap.fill(text, _TITLE_WIDTH, break_on_hyphens=False)
    ax.set_title(text.replace("\0", " ").replace("$", r"\$"), loc="left", fontsize="medium", y=1.0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    if grid:
        ax.grid(axis=grid, color="#e6e6e6", linewidth=0.7)
    return ax


def mark_lone_points(lines: Iterable[Line2D]) -> None:
    """Mark each value that has no neighbour, which a line would not show."""
    for line in lines:
        known = np.pad(np.isfinite(np.asarray(line.get_ydata(), dtype=float)), 1)
        if line.get_marker() == "None" and (lone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
            line.set(marker=".", markevery=lone.tolist())


def month_axis(ax: Axes, *, recessions: bool) -> None:
    """Label the horizontal axis with months or years, and shade any US recessions."""
    ax.margins(x=0.01)
    first, last = ax.dataLim.intervalx
    if 0 <= last - first < 130:  # days; left alone, matplotlib would mark weeks, or years
        ax.set_xlim(first - 10, last + 10)
        ax.xaxis.set_major_locator(dates.MonthLocator())
        ax.xaxis.set_major_formatter(dates.DateFormatter("%Y-%m"))
    else:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if recessions:
        limits = ax.get_xlim()
        for start, stop in dates.date2num(RECESSIONS):
            if start < limits[1] and stop > limits[0]:
                ax.axvspan(start, stop, color="#000000", alpha=0.08, linewidth=0, zorder=0)
        ax.set_xlim(limits)


def legend_below(ax: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Put a legend under the axes, in as many columns as its names leave room for."""
    if not handles:
        return
    labels = [literal(name) for name in names]
    columns = max(1, min(len(labels), 4, 66 // (max(map(len, labels)) + 6)))
    ax.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=columns,
        frameon=False, fontsize="small", columnspacing=1.2, handlelength=1.8,
    )  # fmt: skip


def colour_of(section: Section, strategy: str) -> str:
    """The colour that a strategy has in all of a run's figures."""
    return str(line_styles(section.manifest.strategies)[strategy]["color"])


def lines(
    ax: Axes,
    section: Section,
    rows: pd.DataFrame,
    extra: Mapping[str, Any] = {},
    stressed: Collection[str] = (),
    **options: Any,
) -> None:
    """Draw each strategy's `y` against `x`. `extra` has further entries for the legend.

    The `stressed` strategies get thick, solid lines above the others.
    """
    styles = line_styles(section.manifest.strategies)
    handles = []
    names = []
    for name, series in rows.groupby("strategy", sort=False):
        points = series["x"].to_numpy(), series["y"].to_numpy()
        look: dict[str, Any] = styles[name] | {"linewidth": 1.0 if stressed else 1.3}
        if name in stressed:
            look |= {"linewidth": 2.2, "linestyle": "solid", "zorder": 3}
        handles += ax.plot(*points, **look, **options)
        names.append(name)
    mark_lone_points(handles)
    ax.axhline(0, color="black", linewidth=0.6, zorder=1)
    legend_below(ax, [*handles, *extra.values()], [*names, *extra])


def lines_by_month(ax: Axes, section: Section, rows: pd.DataFrame, **options: Any) -> None:
    """Draw each strategy's `y` against `time`."""
    lines(ax, section, rows.assign(x=as_dates(rows["time"])), **options)
    month_axis(ax, recessions=section.manifest.data.is_real_us)
