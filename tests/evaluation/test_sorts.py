import numpy as np
import pandas as pd
import pytest

import twopass
from tests.helpers import small_panel


class FirstCharacteristic(twopass.PooledStrategy):
    def fit(self, block):
        return None

    def forecast(self, month, fitted):
        return month.characteristics[:, 0]


@pytest.mark.parametrize("weighting", ["equal", "value"])
def test_against_a_loop_over_months(weighting):
    panel = small_panel(n_assets=60).assign(risk_free=("time", np.full(180, 0.003)))
    scoring = twopass.Scoring(quantiles=3, cost=0.002, missing_return=-0.3)
    test = ["2001-01", "2004-12"]  # longer than a chunk of months
    run = twopass.backtest(panel, FirstCharacteristic(), twopass.Split(test=test), scoring=scoring)
    data, legs = panel.sel(time=slice(*test)), {}
    signal = data["characteristics"][:, :, 0].to_pandas()
    returns, size = data["returns"].to_pandas(), data["market_cap"].to_pandas()
    for name, (low, high) in {"1": (0, 1), "3": (2, 3)}.items():
        rows, held = [], None
        for month, values in signal.iterrows():
            place = 3 * (values.rank() - 0.5) / values.count()
            members = place.index[(place >= low) & (place < high)]
            weights = size.loc[month, members] ** (weighting == "value")
            weights /= weights.sum()
            earned = returns.loc[month, members].fillna(-0.3)
            traded = np.nan if held is None else weights.sub(held, fill_value=0).abs().sum()
            rows.append((weights @ earned, traded, returns.loc[month, members].isna().sum()))
            held = weights * (1.003 + earned) / (weights @ (1.003 + earned))
        legs[name] = pd.DataFrame(rows, columns=["gross", "traded", "missing"])
    legs["long-short"] = legs["3"] + legs["1"] * [-1, 1, 1]
    table = run.tables["sorts"].query("weighting == @weighting").set_index("portfolio")
    assert legs["long-short"]["missing"].sum() > 0
    for name, leg in legs.items():
        wealth = pd.concat([pd.Series([1.0]), (1 + leg["gross"]).cumprod()])
        wanted = {
            "mean": leg["gross"].mean(),
            "sharpe": 12**0.5 * leg["gross"].mean() / leg["gross"].std(),
            "turnover": leg["traded"].mean() / 2,
            "drawdown": (1 - wealth / wealth.cummax()).max(),
            "net_mean": (leg["gross"] - 0.002 * leg["traded"].fillna(0)).mean(),
            "n_missing": leg["missing"].sum(),
        }
        assert dict(table.loc[name, list(wanted)]) == pytest.approx(wanted)


def test_membership_ignores_whether_a_return_follows(panel):
    def members(data):
        run = twopass.backtest(
            data, FirstCharacteristic(), twopass.Split(test=["2004-12", "2004-12"])
        )
        return run.tables["sort_returns"]

    before = members(panel)
    panel["returns"].values[-1, ::2] = np.nan
    after = members(panel)
    assert list(after["n_assets"]) == list(before["n_assets"])
    assert after["n_missing"].sum() > before["n_missing"].sum()
