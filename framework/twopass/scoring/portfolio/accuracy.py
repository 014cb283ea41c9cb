"""The paper's scores: the errors of the portfolio's forecasts, in all and year by year."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, pivot, table
from twopass.scoring.portfolio.returns import TOPIC
from twopass.scoring.portfolio.targets import SERIES, each_series, targets
from twopass.scoring.scorer import Measured, Scorer
from twopass.scoring.statistics.rounding import ROUNDING
from twopass.text import counted

_SERIES = {**CELL_COLUMNS, "universe": "text", "horizon": "count"}
_ERRORS = {
    "n": "count",
    "rmspe": "return",
    "mape": "return",
    "std_ape": "return",
    "r2": "ratio",
    "r2_mean": "ratio",
}
METRICS = Table(
    name="metrics",
    description="The portfolio's errors over a test period, at one horizon.",
    columns={**_SERIES, **_ERRORS, "n_unscored": "count"},
)
YEARLY = Table(
    name="yearly",
    description="The portfolio's errors in one calendar year.",
    columns={
        **_SERIES,
        "year": "count",
        **_ERRORS,
        "r2_cumulative": "ratio",
        "r2_mean_cumulative": "ratio",
        "partial": "flag",
    },
)
_SHOWN = {
    "horizon": Column("Horizon", ".0f"),
    "n": Column("Targets", ".0f", "n"),
    "rmspe": Column("Root mean squared error (%)", ".3%", "RMSPE"),
    "mape": Column("Mean absolute error (%)", ".3%", "MAPE"),
    "std_ape": Column("Std of absolute errors (%)", ".3%", "Std |PE|"),
    "r2": Column("R² against zero (%)", ".1%", "R² vs zero"),
    "r2_mean": Column("R² against the mean (%)", ".1%", "R² vs mean"),
}


class PortfolioAccuracy(Scorer):
    """RMSPE, MAPE and R² of the portfolio's forecasts, at each horizon."""

    tables = (METRICS, YEARLY)
    topic = TOPIC

    def tabulate(self, measured: Measured) -> Mapping[str, pd.DataFrame]:
        return metric_tables(measured.tables["portfolio"], sorted(set(self.scoring.horizons)))

    @staticmethod
    def exhibits(section: Section) -> Iterator[Exhibit]:
        yield _ranking_exhibit(section)
        rows = section.rows("metrics").sort_values("horizon", ascending=False, kind="stable")
        for universe in ("common", "own"):
            note = "Errors are in percent a month, and horizons in months."
            if universe == "own":
                note += (
                    " Each strategy holds the assets that it kept, so the rows are not comparable."
                )
            title = f"Errors on the {universe} universe"
            chosen = rows[rows["universe"] == universe]
            yield table(f"metrics-{universe}", title, note, chosen, STRATEGY | _SHOWN, folded=True)
        yield from _yearly_exhibits(section)


def metric_tables(portfolio: pd.DataFrame, horizons: Sequence[int]) -> dict[str, pd.DataFrame]:
    """The tables `metrics` and `yearly`, from rows of the table `portfolio`."""
    overall = []
    yearly = []
    realized = portfolio["realized"].to_numpy(dtype=float)
    forecast = portfolio["forecast"].to_numpy(dtype=float)
    historical_mean = portfolio["historical_mean"].to_numpy(dtype=float)
    all_years = np.array([int(month[:4]) for month in portfolio["time"]])
    for labels, rows in each_series(portfolio, SERIES):
        for horizon in horizons:
            target = targets(realized[rows], horizon)
            at = rows[: len(target)]
            series = np.array([target - forecast[at], target, historical_mean[at]])
            scored = ~np.isnan(target - forecast[at])
            head = {**labels, "horizon": horizon}
            n_unscored = int((~scored).sum())
            overall.append({**head, **_metrics(*series[:, scored]), "n_unscored": n_unscored})
            years = all_years[at]
            for year in np.unique(years):
                this_year = _metrics(*series[:, scored & (years == year)])
                so_far = _metrics(*series[:, scored & (years <= year)])
                yearly.append(
                    {
                        **head,
                        "year": int(year),
                        **this_year,
                        "r2_cumulative": so_far["r2"],
                        "r2_mean_cumulative": so_far["r2_mean"],
                        "partial": this_year["n"] < 12,
                    }
                )
    return {METRICS.name: METRICS.from_rows(overall), YEARLY.name: YEARLY.from_rows(yearly)}


def ranking(section: Section) -> pd.DataFrame:
    """The section's rows of `metrics` at the headline horizon, ordered by RMSPE.

    They are those of the common universe, and gain the columns `rank`, `mean_assets` and `in_set`.
    """
    horizon = section.manifest.headline_horizon
    rows = section.rows("metrics", universe="common", horizon=horizon)
    months = section.rows("portfolio", universe="common")
    sizes = months[months["n_assets"] > 0].groupby("strategy")["n_assets"].mean()
    members = section.rows("confidence_set", horizon=horizon)
    in_set = dict(zip(members["strategy"], members["in_set"], strict=True))
    errors = rows["rmspe"].to_numpy(dtype=float)
    n_better = (errors < (1 - ROUNDING) * errors[:, None]).sum(axis=1)
    rows = rows.assign(
        rank=np.where(np.isnan(errors), np.nan, 1 + n_better),
        mean_assets=[sizes.get(name, 0.0) for name in rows["strategy"]],
        in_set=[in_set.get(name) for name in rows["strategy"]],
    )
    return rows.sort_values("rmspe", kind="stable").reset_index(drop=True)


def _metrics(error: np.ndarray, target: np.ndarray, benchmark: np.ndarray) -> dict[str, Any]:
    """The scores of some errors. With only one, there is no spread and no R²."""
    n = len(error)
    metrics = dict.fromkeys(_ERRORS, np.nan) | {"n": n}
    squares = float(error @ error)
    if n > 0:
        metrics["rmspe"] = np.sqrt(squares / n)
        metrics["mape"] = np.abs(error).mean()
    if n > 1:
        metrics["std_ape"] = np.abs(error).std(ddof=1)
        metrics["r2"] = _r_squared(squares, target)
        metrics["r2_mean"] = _r_squared(squares, target - benchmark)
    return metrics


def _r_squared(squared_errors: float, benchmark_errors: np.ndarray) -> float:
    total = float(benchmark_errors @ benchmark_errors)
    return 1 - squared_errors / total if total > 0 else np.nan


def _ranking_exhibit(section: Section) -> Exhibit:
    rows = ranking(section)
    columns = {"rank": Column("Rank", ".0f"), **STRATEGY}
    columns |= {name: _SHOWN[name] for name in ("rmspe", "r2_mean")}
    if rows["in_set"].notna().any():
        columns["in_set"] = Column("In 90% set")
    note = f"{section.manifest.splits[section.split].in_words()}."
    if len(rows):
        note += (
            f" {counted(rows['mean_assets'].iloc[0], 'common asset')} a month, "
            f"{counted(rows['n'].iloc[0], 'error')} in forecasting their mean."
        )
    title = f"Ranking at a horizon of {counted(section.manifest.headline_horizon, 'month')}"
    return table("ranking", title, note, rows, columns)


def _yearly_exhibits(section: Section) -> Iterator[Exhibit]:
    horizon = section.manifest.headline_horizon
    rows = section.rows("yearly", universe="common", horizon=horizon)
    years = [f"{r.year} (n = {r.n})" if r.partial else str(r.year) for r in rows.itertuples()]
    note = (
        f"In percent, against zero, at horizon {horizon}, on the common universe. A partial year "
        "shows its n."
    )
    for value, title in (("r2", "R² for each year"), ("r2_cumulative", "R² cumulated")):
        yield pivot(
            value.replace("_", "-"),
            title,
            note,
            rows.assign(year=years),
            index=["year"],
            across="strategy",
            value=value,
            form=".0%",
        )
