"""Factors made of the panel's own assets: the market, and long-short sorts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from twopass.errors import DataError
from twopass.sources.build.evaluate import Evaluator
from twopass.sources.build.ranks import RankedValues
from twopass.sources.files.dates import month_text
from twopass.sources.grid import Grid
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.keys import PanelFactor, Ranks


@dataclass(frozen=True)
class Portfolio:
    """A portfolio's return in each month of the evaluator's calendar, and its number of assets.

    A long-short portfolio counts the assets of its smaller side.
    """

    returns: np.ndarray
    counts: np.ndarray


def form_portfolios(
    definitions: Definitions, evaluator: Evaluator, returns: np.ndarray, eligible: np.ndarray
) -> dict[str, Portfolio]:
    """Form each panel factor, with month t's holdings settled at the end of t-1.

    A holding without a return in t is left out, and the others' weights are scaled up.
    """
    portfolios = {}
    for name, options in definitions.recipe.panel_factors.items():
        formulas = definitions.panel_factors[name]
        weights = np.ones(len(returns))
        if formulas.weights is not None:
            weights = evaluator.predictor(formulas.weights, eligible)
            if negative := (weights[eligible] < 0).sum():
                raise DataError(
                    f"panel_factors.{name}.weights is negative in {negative:,} eligible "
                    "asset-months. Take a size as it is, without a log or a rank."
                )
        investable = eligible & (weights > 0)
        if formulas.sort is None:
            portfolio = _hold(evaluator, returns, weights, investable)
        else:
            values = evaluator.predictor(formulas.sort, eligible)
            long_cells, short_cells = _sides(values, investable, evaluator.grid, options)
            long = _hold(evaluator, returns, weights, long_cells)
            short = _hold(evaluator, returns, weights, short_cells)
            portfolio = Portfolio(
                long.returns - short.returns, np.minimum(long.counts, short.counts)
            )
        portfolio.returns[portfolio.counts < options.min_assets] = np.nan
        portfolios[name] = portfolio
    return portfolios


def _sides(
    values: np.ndarray, members: np.ndarray, grid: Grid, options: PanelFactor
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the long side's cells and the short's.

    Ties stay together, and the extremes always count.
    """
    has_value = members & ~np.isnan(values)
    ranked = RankedValues(values, members, grid, Ranks())
    high = np.zeros(grid.size, bool)
    low = np.zeros(grid.size, bool)
    # Centered ranks run from -0.5 to 0.5. An asset right on the cut stays out.
    cut = 0.5 - options.share + 1e-12
    for month in grid.cross_sections(has_value):
        cells = month.members
        ranks = ranked[cells]
        if ranks.min() < ranks.max():
            high[cells] = ranks >= min(cut, ranks.max())
            low[cells] = ranks <= max(-cut, ranks.min())
    return (high, low) if options.long == "high" else (low, high)


def _hold(
    evaluator: Evaluator, returns: np.ndarray, weights: np.ndarray, held: np.ndarray
) -> Portfolio:
    """Return the weighted portfolio of the `held` cells."""
    calendar = evaluator.calendar
    cells = np.flatnonzero(held & ~np.isnan(returns))
    rows = evaluator.grid.months[cells] - calendar.first[0]
    gains = np.bincount(rows, weights[cells] * returns[cells], calendar.size)
    stakes = np.bincount(rows, weights[cells], calendar.size)
    return Portfolio(gains / stakes, np.bincount(rows, minlength=calendar.size))


def first_month_with_all(
    portfolios: Mapping[str, Portfolio], first: int, start: int, end: int, is_stated: bool
) -> int:
    """Return the month from which every portfolio has a return, up to `end`.

    `first` is the calendar's first month. Early months often have too few assets, so they are
    passed over unless the recipe states the `start`.
    """
    latest = start
    for name, portfolio in portfolios.items():
        known = ~np.isnan(portfolio.returns[start - first : end + 1 - first])
        if known.all():
            continue
        gap = start + int(np.flatnonzero(~known)[-1])
        is_early = known[gap - start :].sum() > known[: gap - start].sum()
        if is_stated or not is_early:
            raise DataError(
                f"panel_factors.{name} has no return in {month_text(gap)} ({(~known).sum():,} such "
                "months in all): too few eligible assets have a return and differ in what it "
                "needs. Set start or end to leave those months out, or lower min_assets."
            )
        latest = max(latest, gap + 1)
    return latest


def audit_entry(portfolio: Portfolio, options: PanelFactor, rows: slice) -> dict[str, Any]:
    """Return the audit's entry for a panel factor, over these `rows` of the calendar."""
    counts = portfolio.counts[rows]
    returns = portfolio.returns[rows]
    return options.model_dump() | {
        "fewest": int(counts.min()),
        "median": int(np.median(counts)),
        "lowest": float(returns.min()),
        "highest": float(returns.max()),
    }
