"""A small market to trade in, and strategies for it."""

import numpy as np
import pandas as pd

import twopass

SPLIT = twopass.Split(test=["1994-01", "1996-06"])


def tradable(n_assets=50, n_months=78):
    """From 1990-01. Some returns, costs and volumes are missing, and stocks come and go."""
    panel = twopass.simulate_panel(n_assets=n_assets, n_months=n_months, costs=True, seed=3)[0]
    rng = np.random.default_rng(0)
    shape = panel["returns"].shape
    panel["returns"] += 0.06 * panel["characteristics"].values[..., 0]
    for name in ("returns", "cost", "daily_volume"):
        panel[name] = panel[name].where(rng.random(shape) > 0.03)
    panel["cost"][:, :5] = np.nan
    return panel.assign(
        market_cap=(("time", "asset"), rng.lognormal(size=shape)),
        category=(("time", "asset"), np.broadcast_to(rng.choice(list("abc"), n_assets), shape)),
        risk_free=("time", rng.uniform(0, 0.005, n_months)),
    )


class First(twopass.PooledStrategy):
    scale: float = 0.05
    column: int = 0

    def fit(self, block):
        return {}

    def forecast(self, month, fitted):
        return self.scale * month.characteristics[:, self.column]


class Signal(First):
    output = "signal"


class Weights(First):
    output = "weight"


def trade(panel, rules, strategies=None, split=SPLIT, scoring=None, **options):
    strategies = strategies or {"first": First()}
    scoring = {"trading": rules, **(scoring or {})}
    return twopass.backtest(panel, strategies, split, scoring=scoring, **options)


def by_month(array, **labels):
    return array.sel(**labels).squeeze(drop=True).compute(scheduler="synchronous").to_pandas()


def notes(run):
    return " ".join(run.tables["trading_notes"]["note"])


def rows_of(run, table, **equal):
    rows = run.tables[table]
    return rows[(rows[list(equal)] == pd.Series(equal)).all(axis=1)].reset_index(drop=True)
