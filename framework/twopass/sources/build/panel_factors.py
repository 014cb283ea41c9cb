"""Factors made of the panel's own assets: the market, and long-short sorts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.build.evaluate import Evaluator
from twopass.sources.build.ranks import rank_in_place
from twopass.sources.files.dates import month_text
from twopass.sources.grid import Grid
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.keys import PanelFactor, Ranks


@dataclass(frozen=True)
class Portfolio:
    """On the evaluator's calendar: the return, and the number of assets in the smaller side."""

    returns: np.ndarray
    counts: np.ndarray


def form_portfolios(
    defined: Definitions, evaluator: Evaluator, returns: np.ndarray, eligible: np.ndarray
) -> dict[str, Portfolio]:
    """Each panel factor. Who is held in month t, and how much, is settled at the end of t-1.

    A holding without a return in t is left out, and the others' weights are scaled up.
    """
    portfolios = {}
    for name, options in defined.recipe.panel_factors.items():
        sort, weighting = defined.panel_factors[name]
        weights = np.ones(len(returns))
        if weighting is not None:
            weights = evaluator.predictor(weighting, eligible)
            if negative := (weights[eligible] < 0).sum():
                raise DataError(
                    f"panel_factors.{name}.weights is negative in {negative:,} eligible "
                    "asset-months. Take a size as it is, without a log or a rank."
                )
        sides = [eligible & (weights > 0)]
        if sort is not None:
            sides = _sides(evaluator.predictor(sort, eligible), sides[0], evaluator.grid, options)
        long, *short = (_hold(evaluator, returns, weights, side) for side in sides)
        counts = np.min([side.counts for side in (long, *short)], axis=0)
        spread = long.returns - sum(side.returns for side in short)
        portfolios[name] = Portfolio(np.where(counts >= options.min_assets, spread, np.nan), counts)
    return portfolios


def _sides(
    values: np.ndarray, members: np.ndarray, grid: Grid, options: PanelFactor
) -> list[np.ndarray]:
    """The long side and the short. Ties stay together, and the extremes always count."""
    rank_in_place(values, members, grid, Ranks())
    high, low = np.zeros(grid.size, bool), np.zeros(grid.size, bool)
    for _, cells in grid.cross_sections(~np.isnan(values)):
        # Centered ranks run from -0.5 to 0.5. An asset right on the cut stays out.
        ranks, cut = values[cells], 0.5 - options.share + 1e-12
        if ranks.min() < ranks.max():
            high[cells] = ranks >= min(cut, ranks.max())
            low[cells] = ranks <= max(-cut, ranks.min())
    return [high, low] if options.long == "high" else [low, high]


def _hold(
    evaluator: Evaluator, returns: np.ndarray, weights: np.ndarray, held: np.ndarray
) -> Portfolio:
    calendar, cells = evaluator.calendar, np.flatnonzero(held & ~np.isnan(returns))
    rows = evaluator.grid.months[cells] - calendar.first[0]
    gains = np.bincount(rows, weights[cells] * returns[cells], calendar.size)
    stakes = np.bincount(rows, weights[cells], calendar.size)
    return Portfolio(gains / stakes, np.bincount(rows, minlength=calendar.size))


def months_with_all(
    portfolios: Mapping[str, Portfolio], first: int, start: int, end: int, is_stated: bool
) -> int:
    """The month from which every portfolio has a return, up to `end`.

    Early months often have too few assets, so they are passed over unless `start` `is_stated`.
    """
    latest = start
    for name, portfolio in portfolios.items():
        known = ~np.isnan(portfolio.returns[start - first : end + 1 - first])
        if known.all():
            continue
        gap = start + int(np.flatnonzero(~known)[-1])
        if is_stated or known[gap - start :].sum() <= known[: gap - start].sum():
            raise DataError(
                f"panel_factors.{name} has no return in {month_text(gap)} ({(~known).sum():,} such "
                "months in all): too few eligible assets have a return and differ in what it "
                "needs. Set start or end to leave those months out, or lower min_assets."
            )
        latest = max(latest, gap + 1)
    return latest


def audit_entry(portfolio: Portfolio, options: PanelFactor, rows: slice) -> dict[str, Any]:
    counts, returns = portfolio.counts[rows], portfolio.returns[rows]
    return options.model_dump() | {
        "fewest": int(counts.min()),
        "median": int(np.median(counts)),
        "lowest": float(returns.min()),
        "highest": float(returns.max()),
    }
