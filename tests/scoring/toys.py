"""Strategies whose forecasts and loadings a test can work out for itself, and a run of them."""

from functools import cache

import numpy as np
import pandas as pd

import twopass
from tests.helpers import small_panel

TEST = ["2001-01", "2004-12"]
SCORING = {
    "group_by": ["c2"],
    "periods": {"ends": [["2001-01", "2001-06"], ["2004-01", "2004-12"]], "never": ["1950-01"] * 2},
}


class Linear(twopass.PooledStrategy):
    """A level, plus a slope on the first characteristic. Its loadings are 1 and the second."""

    level: float = 0.005
    slope: float = 0.01
    latent: bool = False

    def count_latent_factors(self, model):
        return 2 * self.latent

    def fit(self, block):
        return None

    def forecast(self, month, fitted):
        first, second = month.characteristics.T[:2]
        loadings = np.column_stack([np.ones(len(first)), second])
        return twopass.ForecastParts(
            intercept=self.level + self.slope * first, factor_part=0 * first, loadings=loadings
        )


class Handed(twopass.OutsideStrategy):
    """Hands over a table of forecasts with a row for each month and a column for each asset."""

    table: pd.DataFrame

    def read(self, assets):
        rows = self.table.rename_axis(index="time", columns="asset").stack().dropna()
        return twopass.OutsideForecasts(rows=rows.rename("forecast").reset_index())


def rich_panel():
    """With market values, categories, a month without returns, and gaps in each."""
    panel = small_panel(n_assets=60)
    panel["returns"].values[150] = np.nan  # 2002-07
    panel["market_cap"].values[:, ::7] = np.nan
    codes = np.tile(np.arange(60.0) % 3, (180, 1))
    codes[:, 5::11] = np.nan
    panel["category"] = (("time", "asset"), codes, {"labels": ["banks", "mines", "shops"]})
    return panel.assign_attrs(country="US", simulated=False)


@cache
def rich_run():
    strategies = {
        "time-invariant": "time-invariant",
        "linear": Linear(),
        "steep": Linear(slope=0.15),
        "latent": Linear(latent=True, level=0.0),
    }
    splits = {"yearly": {"test": TEST, "refit_every": 12}, "late": {"test": ["2002-06", TEST[1]]}}
    return twopass.backtest(rich_panel(), strategies, splits, scoring=SCORING, chunk_size=32)


def long_table(run, panel, strategy, split, others=()):
    """The stock-months that all strategies of the splits forecast, with all that is known."""
    forecasts = run.forecasts.sel(model="all").compute(scheduler="synchronous")
    common = forecasts.sel(split=[split, *others]).notnull().all(["split", "strategy"])
    columns = {
        "forecast": forecasts.sel(split=split, strategy=strategy, drop=True),
        **{name: panel[name] for name in ("returns", "market_cap", "category") if name in panel},
        "c2": panel["characteristics"].sel(characteristic="c2", drop=True),
    }
    table = pd.DataFrame(
        {name: values.reset_coords(drop=True).to_series() for name, values in columns.items()}
    )
    table = table.loc[common.to_series().loc[lambda kept: kept].index].reset_index()
    factors = panel["factors"].to_pandas().loc[table["time"]].to_numpy()
    means = (
        run.portfolio[run.portfolio["split"] == split].groupby("time")["historical_mean"].first()
    )
    table["time"] = table["time"].dt.strftime("%Y-%m")
    return table.assign(
        explained=factors[:, 0] + table["c2"] * factors[:, 1], mean=table["time"].map(means)
    )


def monthly_losses(table, weights=None):
    """Each loss and its baseline, month by month, as the manual defines them."""
    rows = {}
    for month, part in table.dropna(subset=["returns", weights or "returns"]).groupby("time"):
        weight = part[weights] if weights else None
        r, e = part["returns"], part["returns"] - part["forecast"]

        def mean(values, weight=weight):
            return np.average(values, weights=weight)

        rows[month] = {
            "n": len(part),
            "total": mean(e**2),
            "timing": mean(e) ** 2,
            "cross-section": mean((e - mean(e)) ** 2),
            "loadings": mean((r - part["explained"]) ** 2),
            "zero": mean(r**2),
            "mean total": mean((r - part["mean"]) ** 2),
            "mean timing": mean(r - part["mean"]) ** 2,
            "mean cross-section": mean((r - mean(r)) ** 2),
        }
    return pd.DataFrame(rows).T


def slow_scores(table, weights=None):
    monthly = monthly_losses(table, weights)
    sums = monthly.mul(monthly["n"], axis=0).sum()
    return {
        "n": monthly["n"].sum(),
        "r2": 1 - sums["total"] / sums["zero"],
        "r2_mean": 1 - sums["total"] / sums["mean total"],
        "r2_timing": 1 - monthly["timing"].sum() / monthly["mean timing"].sum(),
        "r2_cross_section": 1 - sums["cross-section"] / sums["mean cross-section"],
        "r2_loadings": 1 - sums["loadings"] / sums["zero"],
    }
