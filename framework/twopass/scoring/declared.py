"""The declarations of the tables that scoring writes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.scoring.statistics.verdicts import PAIR_COLUMNS
from twopass.scoring.stocks.losses import SCORES

_SCORES = dict.fromkeys(SCORES, "ratio") | {"n": "count"}

TABLES = (
    Table(
        name="portfolio",
        description="One month of the equally weighted portfolio: its forecast and its return.",
        columns={
            **CELL_COLUMNS, "universe": "text", "time": "text", "forecast": "return",
            "realized": "return", "n_assets": "count", "n_missing": "count",
            "rank_correlation": "ratio", "intercept": "return", "factor_part": "return",
            "historical_mean": "return",
        },
        in_every_run=True,
    ),
    Table(
        name="metrics",
        description="The portfolio's errors over a test period, at one horizon.",
        columns={
            **CELL_COLUMNS, "universe": "text", "horizon": "count", "n": "count", "rmspe": "return",
            "mape": "return", "std_ape": "return", "r2": "ratio", "r2_mean": "ratio",
            "n_unscored": "count",
        },
        in_every_run=True,
    ),
    Table(
        name="yearly",
        description="The portfolio's errors in one calendar year.",
        columns={
            **CELL_COLUMNS, "universe": "text", "horizon": "count", "year": "count", "n": "count",
            "rmspe": "return", "mape": "return", "std_ape": "return", "r2": "ratio",
            "r2_mean": "ratio", "r2_cumulative": "ratio", "r2_mean_cumulative": "ratio",
            "partial": "flag",
        },
        in_every_run=True,
    ),
    Table(
        name="comparisons",
        description="A test of equal accuracy between two strategies, on the portfolio.",
        columns={
            **CELL_COLUMNS, "against": "text", "horizon": "count", "test": "text", "n": "count",
            "mean_difference": "ratio", "statistic": "ratio", "p_value_textbook": "ratio",
            "kernel": "text", "lags": "count", "fixed_b_statistic": "ratio", "df": "count",
            "p_value": "ratio", "few_years": "flag",
        },
        in_every_run=True,
    ),
    Table(
        name="confidence_set",
        description="Whether a strategy is in the 90% model confidence set.",
        columns={
            **CELL_COLUMNS, "horizon": "count", "n": "count", "p_value_textbook": "ratio",
            "block_length": "count", "df": "count", "p_value": "ratio", "in_set": "flag",
            "few_years": "flag",
        },
        in_every_run=True,
    ),
    Table(
        name="stock_scores",
        description="How well a strategy forecasts single stocks, on the common universe.",
        columns={
            **CELL_COLUMNS, "n": "count", "r2": "ratio", "n_months": "count",
            "rank_correlation": "ratio", "rank_correlation_sd": "ratio", "r2_mean": "ratio",
            "r2_timing": "ratio", "r2_cross_section": "ratio", "r2_loadings": "ratio",
            "latent": "flag", "n_without": "count",
        },
        in_every_run=True,
    ),
    Table(
        name="sorts",
        description="A portfolio sorted on the forecasts, over a test period.",
        columns={
            **CELL_COLUMNS, "weighting": "text", "portfolio": "text", "n": "count",
            "mean": "return", "sharpe": "ratio", "turnover": "ratio", "drawdown": "ratio",
            "net_mean": "return", "net_sharpe": "ratio", "mean_assets": "ratio",
            "n_missing": "count", "t_statistic": "ratio", "alpha": "return",
            "alpha_t_statistic": "ratio",
        },
        in_every_run=True,
    ),
    Table(
        name="sort_returns",
        description="One month of a portfolio sorted on the forecasts.",
        columns={
            **CELL_COLUMNS, "weighting": "text", "portfolio": "text", "time": "text",
            "excess_return": "return", "traded": "ratio", "n_assets": "count", "n_missing": "count",
            "net_return": "return",
        },
        in_every_run=True,
    ),
    Table(
        name="stock_comparisons",
        description="The two tests and the verdict on an ordered pair of strategies, for one loss.",
        columns={**CELL_COLUMNS, "against": "text", **PAIR_COLUMNS},
    ),
    Table(
        name="timing_comparisons",
        description="The verdict on an ordered pair of strategies, at timing the market.",
        columns={**CELL_COLUMNS, "against": "text", **PAIR_COLUMNS},
    ),
    Table(
        name="stock_scores_yearly",
        description="The scores on single stocks in one calendar year.",
        columns={**CELL_COLUMNS, "year": "count", "n_months": "count", **_SCORES},
    ),
    Table(
        name="stock_scores_by_group",
        description="The scores in one group of stocks, in one period, or with value weights.",
        columns={
            **CELL_COLUMNS, "grouping": "text", "group": "text", "n_months": "count", **_SCORES,
            "statistic": "ratio", "p_value": "ratio",
        },
    ),
    Table(
        name="stock_losses",
        description="One month's losses over single stocks, beside those of the benchmarks.",
        columns={
            **CELL_COLUMNS, "time": "text", "n_assets": "count",
            **dict.fromkeys(
                ("total", "cross_section", "loadings", "total_of_mean", "cross_section_of_mean",
                 "mean_squared_return"),
                "squared return",
            ),
        },
    ),
    Table(
        name="forecast_deciles",
        description="The mean forecast and the mean return in one decile of the forecasts.",
        columns={
            **CELL_COLUMNS, "decile": "count", "n_months": "count", "forecast": "return",
            "realized": "return", "forecast_less_mean": "return", "realized_less_mean": "return",
        },
    ),
    Table(
        name="cell_scores",
        description="A cell's scores on the stocks that all models and splits share in a period.",
        columns={"period": "text", **CELL_COLUMNS, **_SCORES, "latent": "flag"},
    ),
    Table(
        name="cell_comparisons",
        description="The verdict on an ordered pair of cells, across models and splits.",
        columns={
            "period": "text", **CELL_COLUMNS, "against_model": "text", "against_split": "text",
            "against": "text", **PAIR_COLUMNS,
        },
    ),
    Table(
        name="forecast_dates",
        description="How well forecasts made elsewhere fit the returns `offset` months later.",
        columns={
            **CELL_COLUMNS, "offset": "count", "n_months": "count", "rank_correlation": "ratio",
            "statistic": "ratio", "timing_correlation": "ratio",
        },
    ),
    Table(
        name="leak_suspects",
        description="For a score that is too good to be true, the correlation of one of the "
        "model's characteristics with the return of the same month.",
        columns={**CELL_COLUMNS, "characteristic": "text", "correlation": "ratio"},
    ),
)  # fmt: skip
DECLARED = {table.name: table for table in TABLES}


def stacked(name: str, parts: Sequence[tuple[Sequence[str], Mapping[str, Any]]]) -> pd.DataFrame:
    """A declared table from its parts: a cell's name, and arrays for the other columns."""
    if not parts:
        return DECLARED[name]._frame()
    lengths = [len(arrays["time"]) for _, arrays in parts]
    cells = np.repeat(np.array([cell for cell, _ in parts], dtype=object), lengths, axis=0)
    columns = dict(zip(CELL_COLUMNS, cells.T, strict=True))
    columns |= {key: np.concatenate([arrays[key] for _, arrays in parts]) for key in parts[0][1]}
    return pd.DataFrame({key: columns[key] for key in DECLARED[name].columns})
