import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

import twopass
from tests.helpers import small_panel, words

TEST = ["2001-01", "2004-12"]


@pytest.fixture(scope="module")
def scored():
    panel = small_panel(n_assets=60)
    panel["returns"].values[150] = np.nan  # 2002-07
    strategies = ["aogl", {"use": "hybrid", "min_months": 120}, "historical-mean"]
    run = twopass.backtest(panel, strategies, twopass.Split(test=TEST, refit_every=24))
    forecasts = run.forecasts.sel(model="all", split="test").compute()
    return run, forecasts, panel["returns"].sel(time=slice(*TEST))


@pytest.mark.parametrize("universe", ["own", "common"])
@pytest.mark.parametrize("horizon", [1, 12])
def test_against_the_definitions(scored, universe, horizon):
    run, forecasts, returns = scored
    ours = forecasts.sel(strategy="aogl")
    if universe == "common":
        ours = ours.where(forecasts.notnull().all("strategy"))
    ours, realised = ours.to_pandas(), returns.to_pandas()
    both = ours.notna() & realised.notna()
    forecast, portfolio = ours[both].mean(axis=1), realised[both].mean(axis=1)
    where = "strategy == 'aogl' and universe == @universe"
    rows = run.portfolio.query(where)
    assert list(rows["n_assets"]) == list(both.sum(axis=1))
    assert list(rows["n_missing"]) == list((ours.notna() & ~both).sum(axis=1))
    target = portfolio.rolling(horizon).mean().shift(1 - horizon).dropna()
    error = (target - forecast).dropna()
    mean = forecasts.sel(strategy="historical-mean").to_pandas().mean(axis=1)[target.index]
    found = run.metrics.query(f"{where} and horizon == @horizon").iloc[0]
    assert (found["n"], found["n_unscored"]) == (49 - 2 * horizon, horizon)
    wanted = {
        "rmspe": np.sqrt((error**2).mean()),
        "mape": error.abs().mean(),
        "std_ape": error.abs().std(),
        "r2": 1 - (error**2).sum() / (target**2).sum(),
        "r2_mean": 1 - (error**2).sum() / ((target - mean) ** 2).sum(),
    }
    assert dict(found[list(wanted)]) == pytest.approx(wanted)
    yearly = run.yearly.query(f"{where} and horizon == @horizon").set_index("year")
    errors, targets = ((series**2).groupby(series.index.year).sum() for series in (error, target))
    assert yearly.loc[2003, "r2"] == pytest.approx(1 - errors[2003] / targets[2003])
    np.testing.assert_allclose(yearly["r2_cumulative"], 1 - errors.cumsum() / targets.cumsum())
    assert list(yearly["partial"]) == [horizon == 12, True, False, horizon == 12]
    if horizon == 12:
        assert yearly.loc[2004, "n"] == 1
        assert yearly.loc[2004, ["std_ape", "r2", "r2_mean"]].isna().all()


def test_the_common_universe_is_smaller_and_the_same_for_all(scored):
    sizes = scored[0].portfolio.pivot(
        index="time", columns=["universe", "strategy"], values="n_assets"
    )
    assert (sizes["common"].nunique(axis=1) == 1).all()
    assert (
        sizes["common"]["aogl"].sum()
        < sizes["own"]["aogl"].sum()
        < sizes["own"]["historical-mean"].sum()
    )


def test_stock_scores(scored):
    run, forecasts, returns = scored
    ours = forecasts.sel(strategy="aogl").where(
        forecasts.notnull().all("strategy") & returns.notnull()
    )
    returns = returns.where(ours.notnull())
    months = [
        (f[~np.isnan(f)], r[~np.isnan(r)]) for f, r in zip(ours.values, returns.values, strict=True)
    ]
    scores = run.tables["stock_scores"].set_index("strategy")
    assert scores.loc["aogl", "r2"] == pytest.approx(
        float(1 - ((returns - ours) ** 2).sum() / (returns**2).sum())
    )
    ranks = [spearmanr(f, r).statistic for f, r in months if len(f)]
    assert scores.loc["aogl", "rank_correlation"] == pytest.approx(np.mean(ranks))
    assert pd.isna(scores.loc["historical-mean", "rank_correlation"])


def test_selection_tables_count_the_fit(scored):
    run = scored[0]
    fit = run.fit("aogl")
    support = (fit.coefficients[fit.kept.values] != 0).to_pandas()
    row = run.selection.query("strategy == 'aogl'").iloc[-1]
    assert row["mean_regressors"] == pytest.approx(support.sum(axis=1).mean())
    assert row["time_invariant_pct"] == pytest.approx(100 * (support.sum(axis=1) == 3).mean())
    moving = support.filter(regex=r"^f\d\*").any(axis=1)
    share = run.tables["variables_by_factor"].query("factor == 'f2' and variable == 'c1'")[
        "selected_pct"
    ]
    assert share.item() == pytest.approx(100 * support["f2*c1"].sum() / moving.sum())
    long = fit.arrays["months"].values[fit.kept.values] > 120
    rows = run.tables["variables_by_history"].query("years == '10 to 20' and variable == 'z2'")
    assert rows["selected_pct"].item() == pytest.approx(
        100 * support[long][["f1*z2", "f2*z2"]].any(axis=1).mean()
    )


def test_a_test_period_shorter_than_the_horizon_has_no_score(panel, tmp_path):
    run = twopass.backtest(
        panel, "historical-mean", twopass.Split(test=["2004-12", "2004-12"]), out=tmp_path
    )
    assert list(run.metrics["n"]) == [1, 0, 1, 0]
    assert "0 errors" in words(run.summary(full=True))
