"""Evidence that forecasts are not what they seem: a leak of the future, a wrong date, wildness."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.engine.blocks import BlockedPanel, load
from twopass.engine.forecasting.stage import WILD
from twopass.run_folder.stored_split import ScoredCells
from twopass.scoring.statistics.ranks import forecast_ranks, monthly_ranks, rank_correlation, ratio
from twopass.scoring.statistics.significance import mean_test

OFFSETS = (-1, 0, 1)
_LISTED = 10  # wild forecasts of a cell

# Several times what any published monthly forecast of stocks achieves.
TOO_GOOD_R2, TOO_GOOD_CORRELATION, TOO_GOOD_TIMING = 0.05, 0.25, 0.25
_SURE = 3.0  # standard errors, so that luck on few stocks or months raises no alarm


def too_good(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The out-of-sample rows of `stock_scores` that no honest forecast reaches.

    The column `sign` names the score that gives each row away.
    """
    scores = tables["stock_scores"]
    sure = {
        (test.model, test.split, test.strategy, test.loss)
        for name in ("stock_comparisons", "timing_comparisons")
        for test in tables[name].itertuples()
        if test.benchmark == "against" and test.statistic > _SURE
    }
    signs = []
    for row in scores.itertuples():
        cell = row.model, row.split, row.strategy
        error = row.rank_correlation_sd / np.sqrt(max(row.n_months, 1))
        error = 1 / np.sqrt(max(row.n, 1)) if np.isnan(error) else error
        size = abs(row.rank_correlation)
        found = {
            "r2_cross_section": row.r2_cross_section > TOO_GOOD_R2
            and (*cell, "cross-section") in sure,
            "rank_correlation": size > TOO_GOOD_CORRELATION and size > 2 * _SURE * error,
            "r2_timing": row.r2_timing > TOO_GOOD_TIMING and (*cell, "timing") in sure,
        }
        signs.append("" if row.in_sample else next((k for k, holds in found.items() if holds), ""))
    return scores.assign(sign=signs).loc[np.array([bool(sign) for sign in signs], dtype=bool)]


def same_month_correlations(
    blocks: BlockedPanel, names: Sequence[str], runner: Runner
) -> list[tuple]:
    """Each characteristic's correlation with the return of the month that it is meant to precede.

    Both are taken less their month's mean, over all the panel's stock-months.
    """
    if not names:
        return []
    with runner.stage("Looking for a leak", len(blocks)):
        parts = [
            runner.submit(_cross_products, blocks.argument(i, runner), list(names), work=1)
            for i in range(len(blocks))
        ]
        n, x, y, xx, yy, xy = runner.result(runner.reduce(_add, parts))
    n = np.maximum(n, 1)
    xx, yy, xy = ((s - a * b / n).sum(axis=0) for s, a, b in ((xx, x, x), (yy, y, y), (xy, x, y)))
    return list(zip(names, ratio(xy, np.sqrt(np.maximum(xx * yy, 0.0))), strict=True))


def _cross_products(block: Any, names: list[str]) -> np.ndarray:
    """(6, month, characteristic) sums over the block's assets."""
    data, sums = load(block), []
    for name in names:
        x, y = data["characteristics"].sel(characteristic=name).values, data["returns"].values
        known = ~np.isnan(x + y)
        x, y = np.where(known, x, 0.0), np.where(known, y, 0.0)
        sums.append([terms.sum(axis=1) for terms in (known, x, y, x * x, y * y, x * y)])
    return np.array(sums, dtype=float).transpose(1, 2, 0)


def _add(*parts: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(parts, axis=0))


def alignment_rows(cells: ScoredCells, strategy: str, runner: Runner) -> Iterator[tuple]:
    """How well forecasts fit the returns of the month before, of their own, and of the next.

    For each offset: the mean rank correlation across stocks, the t-statistic of its excess over
    that of the own month, and the correlation over time of the mean forecast and mean return.
    """
    batches = cells.stored.batches()
    with runner.stage("Checking dates", len(batches)):
        handles = [runner.submit(_alignment, cells, strategy, rows, work=1) for rows in batches]
        monthly = np.hstack([runner.result(handle) for handle in handles])
    for offset, (across, forecast, realized) in zip(
        OFFSETS, monthly.transpose(0, 2, 1), strict=True
    ):
        excess = across - monthly[OFFSETS.index(0), :, 0]
        across, known = across[~np.isnan(across)], ~np.isnan(forecast)
        varies = known.sum() > 2 and np.ptp(forecast[known]) > 1e-13 and np.ptp(realized[known]) > 0
        yield (
            offset,
            int(known.sum()),
            across.mean() if len(across) else np.nan,
            mean_test(excess[~np.isnan(excess)])[1],
            np.corrcoef(forecast[known], realized[known])[0, 1] if varies else np.nan,
        )


def _alignment(cells: ScoredCells, strategy: str, rows: slice) -> np.ndarray:
    """(offset, month, 3): the rank correlation, the mean forecast and the mean return."""
    stored = cells.stored
    forecast = stored.forecast(cells.model, strategy, rows)
    margins = int(rows.start == 0), int(rows.stop == len(stored.months))
    realized = stored.read("realized", slice(max(rows.start - 1, 0), rows.stop + 1))
    realized, figures = np.pad(realized, (margins, (0, 0)), constant_values=np.nan), []
    for offset in OFFSETS:
        returns = realized[1 + offset :][: len(forecast)]
        both = ~np.isnan(forecast + returns)
        ranks = forecast_ranks(forecast, both), monthly_ranks(np.where(both, returns, np.nan))
        means = (np.where(both, v, 0.0).sum(axis=1) for v in (forecast, returns))
        count = both.sum(axis=1)
        figures.append(
            np.column_stack([rank_correlation(*ranks), *(ratio(m, count) for m in means)])
        )
    return np.stack(figures)


def largest_forecasts(cells: ScoredCells, strategy: str) -> list[tuple]:
    """Rows of `wild_forecasts` for a run that did not record them, and so without their terms."""
    stored, n_wild, n_forecasts = cells.stored, 0, 0
    largest, when = np.zeros(stored.n_assets), np.zeros(stored.n_assets, dtype=int)
    for rows in stored.batches():
        forecast = stored.forecast(cells.model, strategy, rows)
        n_forecasts += int((~np.isnan(forecast)).sum())
        n_wild += int((np.abs(forecast) > WILD).sum())
        month = np.abs(np.nan_to_num(forecast)).argmax(axis=0)
        values = forecast[month, np.arange(stored.n_assets)]
        larger = np.abs(values) > np.abs(largest)
        largest[larger], when[larger] = values[larger], rows.start + month[larger]
    top = [i for i in np.argsort(-np.abs(largest))[:_LISTED] if abs(largest[i]) > WILD]
    assets = stored.assets() if top else np.array([])
    return [
        (stored.months[when[i]], assets[i], largest[i], "", np.nan, n_wild, n_forecasts)
        for i in top
    ]
