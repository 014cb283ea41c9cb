"""The figures on single stocks."""

from typing import Literal, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from twopass.errors import SettingsError, suggest
from twopass.report.figures import style
from twopass.results.run import Run
from twopass.scoring.statistics.verdicts import BETTER


class _Loss(NamedTuple):
    """A loss's column in `stock_losses`, its baseline's, and the words for that baseline."""

    column: str
    baseline: str
    benchmark: str


_LOSSES = {
    "cross-section": _Loss("cross_section", "cross_section_of_mean", "the mean"),
    "total": _Loss("total", "total_of_mean", "the mean"),
    "loadings": _Loss("loadings", "mean_squared_return", "zero"),
}
_DWARFED = 12  # times the size of another strategy's line, at which that one would look flat


def cumulative_loss(
    run: Run,
    *,
    loss: Literal["cross-section", "total", "loadings"] = "cross-section",
    model: str | None = None,
    split: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The benchmark's monthly loss on single stocks less each strategy's, cumulated.

    It is in percent of the benchmark's loss over all months, so a line ends at the strategy's R².
    Where one line dwarfs the others, the scale is logarithmic beyond their range. A strategy that
    beats the benchmark has a thick line.

    Examples:
        >>> ax = twopass.plots.cumulative_loss(run)
    """
    if loss not in _LOSSES:
        raise SettingsError(f"There is no loss {loss!r}. {suggest(loss, _LOSSES)}")
    section = run._section(model, split)
    ax = style.axes(ax)
    column, baseline, benchmark = _LOSSES[loss]
    rows = section.rows("stock_losses").dropna(subset=column)
    by_strategy = rows["strategy"]
    theirs = rows["n_assets"] * rows[baseline]
    saved = (theirs - rows["n_assets"] * rows[column]).groupby(by_strategy).cumsum()
    rows = rows.assign(y=100 * saved / theirs.groupby(by_strategy).transform("sum"))
    tests = section.rows("stock_comparisons", loss=loss, benchmark="against", verdict=BETTER)
    style.lines_by_month(ax, section, rows, stressed=set(tests["strategy"]))
    scale = _squeeze(ax, "y", rows["y"].abs().groupby(by_strategy).max().to_numpy())
    ax.set_ylabel(f"Loss saved (%, cumulated{scale})")
    return style.tidy(ax, section.title, f"{loss} loss against {benchmark}")


def forecast_deciles(
    run: Run, *, model: str | None = None, split: str | None = None, ax: Axes | None = None
) -> Axes:
    """Mean returns against mean forecasts, for each decile of each strategy's forecasts.

    Both are less their month's mean over all stocks. Right forecasts lie on the dashed line.

    Examples:
        >>> ax = twopass.plots.forecast_deciles(run)
    """
    section = run._section(model, split)
    ax = style.axes(ax)
    rows = section.rows("forecast_deciles")
    rows = rows.assign(x=100 * rows["forecast_less_mean"], y=100 * rows["realized_less_mean"])
    reach = np.linspace(-1, 1, 101) * 1.1 * (rows["y"].abs().max() if len(rows) else 1.0)
    (right,) = ax.plot(reach, reach, color="black", linestyle="--", linewidth=0.8)
    style.lines(ax, section, rows, {"return = forecast": right}, marker="o", markersize=3)
    scale = _squeeze(ax, "x", rows["x"].abs().groupby(rows["strategy"]).max().to_numpy())
    ax.set_xlabel(f"Forecast less the month's mean (% a month{scale})")
    ax.set_ylabel("Return less the mean (% a month)")
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor((0.5, -0.2))
    return style.tidy(ax, section.title, "by decile of the forecasts")


def _squeeze(ax: Axes, axis: Literal["x", "y"], sizes: np.ndarray) -> str:
    """Make the axis logarithmic beyond the smaller lines, if the largest would flatten them.

    Returns:
        The words to add to the axis's label.
    """
    sizes = np.sort(sizes[sizes > 1e-9])
    if len(sizes) < 2 or sizes[-1] < _DWARFED * np.median(sizes[:-1]):
        return ""
    linear = 10 ** np.floor(np.log10(np.median(sizes[:-1])))
    (ax.set_xscale if axis == "x" else ax.set_yscale)("symlog", linthresh=linear)
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    ticks.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−")))
    ticks.set_minor_locator(ticker.NullLocator())
    ax.autoscale(axis=axis)
    return ", log scale"
