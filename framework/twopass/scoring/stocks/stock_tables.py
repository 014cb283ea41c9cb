"""The tables on single stocks. They need only a run's stored forecasts, so old runs get them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.run_folder.stored_split import ScoredCells
from twopass.scoring.cross_sections import MonthlyFigures
from twopass.scoring.declared import DECLARED, stacked
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics.ranks import ratio
from twopass.scoring.statistics.verdicts import BENCHMARK, judge_pairs, pair_rows
from twopass.scoring.stocks import across
from twopass.scoring.stocks.groups import group_labels, named_periods
from twopass.scoring.stocks.losses import CROSS_SECTION, LOADINGS, TIMING, TOTAL, Losses
from twopass.scoring.suspects import alignment_rows

_FROM_ROWS = (
    "stock_scores", "stock_scores_yearly", "stock_scores_by_group", "stock_comparisons",
    "timing_comparisons", "forecast_deciles", "forecast_dates",
)  # fmt: skip
NAMES = (*_FROM_ROWS, "stock_losses", "cell_scores", "cell_comparisons")


def stock_tables(
    sections: Sequence[ScoredCells],
    figures: Sequence[Mapping[str, MonthlyFigures]],
    scoring: Scoring,
    runner: Runner,
    *,
    recessions: bool,
) -> dict[str, pd.DataFrame]:
    """The tables `NAMES`. With `recessions`, those of the US are among the named periods."""
    rows: dict[str, list[tuple]] = defaultdict(list)
    monthly = []
    for cells, by_strategy in zip(sections, figures, strict=True):
        where, losses = (cells.model, cells.split), {}
        periods = named_periods(cells.stored.months, scoring, recessions=recessions)
        for strategy, own in by_strategy.items():
            whole = losses[strategy] = Losses.of(own.moments[:, 0], cells.historical_mean)
            latent = cells.stored.is_latent(strategy)
            found = {
                "stock_scores": [_scores(whole, own, latent)],
                "stock_scores_yearly": _yearly(whole, cells.stored.months),
                "stock_scores_by_group": _by_group(cells, own, scoring, periods),
                "forecast_deciles": _deciles(own),
                "forecast_dates": alignment_rows(cells, strategy, runner)
                if strategy in cells.outside
                else (),
            }
            for name, new in found.items():
                rows[name] += [(*where, strategy, *row) for row in new]
            monthly.append(((*where, strategy), _monthly(whole, cells.stored.months)))
        for name, row in () if cells.in_sample else _tests(cells, losses):
            rows[name].append((*where, *row))
    tables = {name: DECLARED[name]._frame(rows[name]) for name in _FROM_ROWS}
    entries = [across.Entry("", cells) for cells in sections if not cells.in_sample]
    compared = across.compare_cells(across.shared_periods(entries), runner)
    for name, table in zip(("cell_scores", "cell_comparisons"), compared, strict=True):
        tables[name] = table[list(DECLARED[name].columns)]
    return tables | {"stock_losses": stacked("stock_losses", monthly)}


def _scores(losses: Losses, own: MonthlyFigures, latent: bool) -> tuple[Any, ...]:
    n, r2, *others = losses.scores()
    ranks = own.rank_correlation[~np.isnan(own.rank_correlation)]
    mean = ranks.mean() if len(ranks) else np.nan
    spread = ranks.std(ddof=1) if len(ranks) > 1 else np.nan
    return n, r2, len(ranks), mean, spread, *others, latent, int(own.n_without.sum())


def _yearly(losses: Losses, months: Sequence[str]) -> Iterator[tuple]:
    years = np.array([int(month[:4]) for month in months])
    for year in np.unique(years):
        part = losses.during(years == year)
        yield int(year), int((part.n > 0).sum()), *part.scores()


def _by_group(
    cells: ScoredCells, own: MonthlyFigures, scoring: Scoring, periods: Mapping[str, np.ndarray]
) -> Iterator[tuple]:
    whole, *parts = (Losses.of(m, cells.historical_mean) for m in own.moments.swapaxes(0, 1))
    groups = list(zip(group_labels(cells.stored, scoring), parts, strict=True))
    groups += [(("period", name), whole.during(months)) for name, months in periods.items()]
    for label, part in groups:
        # A period of the user's that misses the test months keeps its row, to show that it did.
        if part.n.any() or (label[0] == "period" and label[1] in (scoring.periods or {})):
            pair = {"own": part.loss(CROSS_SECTION), BENCHMARK: part.baseline(CROSS_SECTION)}
            (test,) = judge_pairs(pair, BENCHMARK, count_months=False)
            tested = (np.nan, np.nan) if cells.in_sample else (test.statistic, test.p_value)
            yield *label, int((part.n > 0).sum()), *part.scores(), *tested


def _deciles(own: MonthlyFigures) -> Iterator[tuple]:
    filled = ~np.isnan(own.deciles[:, :, :1])
    both = np.concatenate([own.deciles, own.deciles - own.common[:, None, :2]], axis=2)
    means = ratio(np.where(filled, both, 0.0).sum(axis=0), filled.sum(axis=0))
    for decile, (count, row) in enumerate(zip(filled.sum(axis=0)[:, 0], means, strict=True), 1):
        if count:
            yield decile, int(count), *row


def _monthly(losses: Losses, months: Sequence[str]) -> dict[str, Any]:
    return {
        "time": np.array(months, dtype=object),
        "n_assets": losses.n.astype(int),
        "total": losses.loss(TOTAL),
        "cross_section": losses.loss(CROSS_SECTION),
        "loadings": losses.loss(LOADINGS),
        "total_of_mean": losses.baseline(TOTAL),
        "cross_section_of_mean": losses.baseline(CROSS_SECTION),
        "mean_squared_return": losses.baseline(LOADINGS),
    }


def _tests(cells: ScoredCells, losses: Mapping[str, Losses]) -> Iterator[tuple[str, tuple]]:
    unlisted = BENCHMARK
    while unlisted in losses:
        unlisted += " (benchmark)"
    for strategy, against, values in pair_rows(
        losses,
        unlisted_mean=unlisted,
        constant_loadings=cells.constant_loadings,
        latent=[name for name in losses if cells.stored.is_latent(name)],
    ):
        table = "timing_comparisons" if values[0] == TIMING else "stock_comparisons"
        yield table, (strategy, against, *values)
