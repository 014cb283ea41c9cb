import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import twopass
from tests.helpers import small_panel
from tests.scoring import toys

ALPHA = ["alpha", "alpha_t_statistic"]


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
        factors = sm.add_constant(data["factors"].values)
        for names, x in ((["mean", "t_statistic"], factors[:, :1]), (ALPHA, factors)):
            fit = sm.OLS(leg["gross"].to_numpy(), x).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
            wanted |= dict(zip(names, (fit.params[0], fit.tvalues[0]), strict=True))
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


def long_short(signals):
    """The monthly rows when six assets, whose returns are 1% to 6%, get these forecasts."""
    panel = small_panel(n_assets=6, balanced=True)
    panel["returns"].values[:] = np.arange(1, 7) / 100
    months = panel["time"].values[-len(signals) :]
    table = pd.DataFrame(np.array(signals) / 100, months, panel["asset"].values)
    split = twopass.Split(test=[months[0], months[-1]])
    run = twopass.backtest(
        panel, toys.Handed(table=table), split, scoring={"quantiles": 6, "cost": 0.01}
    )
    return run.tables["sort_returns"].query("weighting == 'equal' and portfolio == 'long-short'")


def test_a_portfolio_that_empties_pays_for_its_sale_and_for_its_return():
    rising, flat = [1, 2, 3, 4, 5, 6], [0] * 6
    rows = long_short([rising, rising, flat, rising, flat, flat, rising, rising])
    np.testing.assert_allclose(rows["traded"], [np.nan, 2, 4, 2, 0], atol=1e-12)
    np.testing.assert_allclose(rows["net_return"], [0.05, 0.03, 0.01, 0.03, 0.05])


def test_where_ties_empty_an_end_long_short_takes_the_next_portfolio():
    rows = long_short([[0, 0, 0, 1, 2, 3], [0, 1, 2, 3, 3, 3], [0, 0, 0, 1, 1, 1]])
    np.testing.assert_allclose(rows["excess_return"], [0.06 - 0.02, 0.05 - 0.01, 0.05 - 0.02])
    assert list(rows["n_assets"]) == [4, 4, 6]
    # The long leg buys two thirds and sells as much; the short leg keeps its first asset's drift.
    assert rows["traded"].iloc[1] == pytest.approx(4 / 3 + 2 * (1 - 1.01 / 3.06))


def test_a_month_without_returns_has_no_row_and_value_weights_need_a_value():
    run = toys.rich_run()
    rows = run.tables["sort_returns"].query("split == 'yearly' and strategy == 'linear'")
    assert rows["time"].nunique() == 47 and "2002-07" not in set(rows["time"])
    held = rows.query("portfolio != 'long-short'").groupby("weighting")["n_assets"].sum()
    table = toys.long_table(run, toys.rich_panel(), "linear", "yearly").query("time != '2002-07'")
    assert list(held) == [len(table), table["market_cap"].count()]
