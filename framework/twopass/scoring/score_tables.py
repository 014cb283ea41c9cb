"""All the scores of a run, from its stored forecasts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.contract.data import Variables
from twopass.contract.strategies import OutsideStrategy
from twopass.engine.blocks import BlockedPanel
from twopass.engine.planning.jobs import CellName
from twopass.engine.planning.plan import Plan
from twopass.panel.schema import months_of
from twopass.panel.store import open_dataset
from twopass.run_folder.stored_split import ScoredCells, StoredSplit, constant_loadings_among
from twopass.scoring import sorts, suspects
from twopass.scoring.cross_sections import MonthlyFigures, monthly_figures
from twopass.scoring.declared import DECLARED, TABLES, stacked
from twopass.scoring.portfolio.comparisons import comparison_tables
from twopass.scoring.portfolio.metrics import metric_tables
from twopass.scoring.settings import Scoring
from twopass.scoring.statistics.ranks import ratio
from twopass.scoring.stocks.groups import is_real_us
from twopass.scoring.stocks.stock_tables import stock_tables
from twopass.storage import Location, reading

__all__ = ["TABLES", "mark_in_sample", "read_common", "score_tables"]


def score_tables(
    plan: Plan,
    forecasts: Location,
    intercepts: Mapping[CellName, np.ndarray],
    mean_returns: Mapping[Variables, np.ndarray],
    nested: Sequence[tuple[str, str]],
    scoring: Scoring,
    runner: Runner,
    blocks: BlockedPanel | None = None,
) -> dict[str, pd.DataFrame]:
    """Every table of `TABLES`.

    `intercepts` has an entry for each cell that did not fail. The panel's `blocks` are read only
    to trace a score that is too good to be true.
    """
    sections = list(_sections(plan, forecasts, intercepts, mean_returns))
    figures = monthly_figures(sections, scoring, runner)
    portfolios, sorted_portfolios = [], []
    for cells, by_strategy in zip(sections, figures, strict=True):
        for strategy, own in by_strategy.items():
            cell = cells.model, cells.split, strategy
            portfolios += [(cell, part) for part in _portfolios(cells, own, intercepts[cell])]
            columns = sorts.monthly_columns(own.sorts, cells.stored.months, scoring.cost)
            sorted_portfolios.append((cell, columns))
    portfolio = stacked("portfolio", portfolios)
    tables = {"portfolio": portfolio, "sort_returns": stacked("sort_returns", sorted_portfolios)}
    tables["metrics"], tables["yearly"] = metric_tables(portfolio, sorted(set(scoring.horizons)))
    tables["comparisons"], tables["confidence_set"] = comparison_tables(
        mark_in_sample(portfolio, plan), nested, scoring
    )
    factors, attributes = read_common(forecasts.parent / "common.zarr")
    tables["sorts"] = sorts.summarise_sorts(tables["sort_returns"], factors)
    tables |= stock_tables(sections, figures, scoring, runner, recessions=is_real_us(attributes))
    suspected = [] if blocks is None else list(_leak_suspects(tables, plan, blocks, runner))
    return tables | {"leak_suspects": DECLARED["leak_suspects"]._frame(suspected)}


def mark_in_sample(table: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    inside = [name for name, split in plan.splits.items() if split.in_sample]
    return table.assign(in_sample=table["split"].isin(inside).to_numpy(dtype=bool))


def read_common(location: Location) -> tuple[pd.DataFrame, dict[str, Any]]:
    """All the panel's factors, which may be none, indexed by "YYYY-MM"; and its attributes."""
    with reading(location):
        common = open_dataset(location, chunks=None)
        factors = common["factors"].values if "factors" in common else None
        return pd.DataFrame(factors, index=list(map(str, months_of(common)))), common.attrs


def _sections(
    plan: Plan,
    forecasts: Location,
    intercepts: Mapping[CellName, np.ndarray],
    mean_returns: Mapping[Variables, np.ndarray],
) -> Iterator[ScoredCells]:
    stored = {split: StoredSplit.open(forecasts, i) for i, split in enumerate(plan.splits)}
    for model, variables in plan.models.items():
        means = pd.Series(mean_returns[variables])
        for split, refits in plan.refits.items():
            done = {
                n: p.strategy for n, p in plan.plugins.items() if (model, split, n) in intercepts
            }
            trained = [means.iloc[refit.train.start : refit.train.stop].mean() for refit in refits]
            if done:
                yield ScoredCells(
                    stored[split],
                    model,
                    split,
                    tuple(done),
                    plan.splits[split].in_sample,
                    np.repeat(trained, [len(refit.test) for refit in refits]),
                    constant_loadings_among({n: type(s).__name__ for n, s in done.items()}),
                    tuple(n for n, s in done.items() if isinstance(s, OutsideStrategy)),
                )


def _portfolios(
    cells: ScoredCells, figures: MonthlyFigures, intercepts: np.ndarray
) -> Iterator[dict[str, Any]]:
    none = np.full(len(intercepts), np.nan)
    for universe, values, correlation, intercept in (
        ("own", figures.own, none, ratio(intercepts, figures.own[:, 2])),
        ("common", figures.common, figures.rank_correlation, none),
    ):
        forecast, realized, n_assets, n_missing = values.T
        yield {
            "universe": np.full(len(none), universe, dtype=object),
            "time": np.array(cells.stored.months, dtype=object),
            "forecast": forecast,
            "realized": realized,
            "n_assets": n_assets.astype(int),
            "n_missing": n_missing.astype(int),
            "rank_correlation": correlation,
            "intercept": intercept,
            "factor_part": forecast - intercept,
            "historical_mean": cells.historical_mean,
        }


def _leak_suspects(
    tables: Mapping[str, pd.DataFrame], plan: Plan, blocks: BlockedPanel, runner: Runner
) -> Iterator[tuple]:
    doubted = suspects.too_good(
        {**tables, "stock_scores": mark_in_sample(tables["stock_scores"], plan)}
    )
    used = {row.model: plan.models[row.model].characteristics for row in doubted.itertuples()}
    names = list(dict.fromkeys(name for names in used.values() for name in names))
    correlations = dict(suspects.same_month_correlations(blocks, names, runner))
    for row in doubted.itertuples():
        for name in used[row.model]:
            yield row.model, row.split, row.strategy, name, correlations[name]
