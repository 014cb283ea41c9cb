import dataclasses

import numpy as np
import pytest
from scipy import stats

import twopass
from tests.helpers import SPLIT, small_panel
from twopass_strategies import FamaMacBeth


def with_characteristics(panel, values):
    names = [f"c{number + 1}" for number in range(values.shape[2])]
    bare = panel.drop_dims("characteristic").assign_coords(characteristic=names)
    return bare.assign(characteristics=(("time", "asset", "characteristic"), values))


def forecasts(panel):
    return twopass.backtest(panel, "fama-macbeth", {"s": SPLIT}).forecasts.values


@pytest.mark.parametrize(("option", "lags"), [(None, 3), (0, 0), (12, 12), (500, 95)])
def test_the_table_against_linearmodels_and_statsmodels(stocks, option, lags):
    from linearmodels import FamaMacBeth as Theirs
    from statsmodels.api import OLS

    rows = stocks["characteristics"].to_dataset("characteristic")
    rows = rows.assign(y=stocks["returns"], const=1.0).to_dataframe(["asset", "time"]).dropna()
    names = ["const", "c1", "c2", "c3"]
    theirs = Theirs(rows["y"], rows[names]).fit(cov_type="kernel", bandwidth=lags)
    fit = twopass.fit(stocks, FamaMacBeth(newey_west_lags=option))
    table = fit.tables["fama_macbeth_slopes"]
    assert list(table["characteristic"]) == names
    assert set(table["lags"]) == {lags}
    np.testing.assert_allclose([fit.arrays["intercept"], *fit.arrays["slopes"]], theirs.params)
    np.testing.assert_allclose(table["slope"], theirs.params)
    np.testing.assert_allclose(table["se"], theirs.std_errors)
    np.testing.assert_allclose(table["t_statistic"], theirs.tstats)
    # linearmodels 6 counts its degrees of freedom in rows, and not in months.
    tails = 2 * stats.t.sf(abs(theirs.tstats), rows.index.unique("time").size - 1)
    np.testing.assert_allclose(table["p_value"], tails, atol=1e-12)
    if option is None:
        monthly = [OLS(month["y"], month[names]).fit() for _, month in rows.groupby("time")]
        np.testing.assert_allclose(table["mean_r2"], np.mean([own.rsquared for own in monthly]))
        np.testing.assert_allclose(table["mean_n_stocks"], np.mean([own.nobs for own in monthly]))


def test_no_forecast_depends_on_units_or_origins_even_with_constant_months(panel):
    values = panel["characteristics"].values
    values[:50, :, 0] = 0.3 + 0 * values[:50, :, 0]
    rescaled = with_characteristics(panel, (values + np.array([40, -3])) * [1e12, 1e-9])
    np.testing.assert_allclose(forecasts(rescaled), forecasts(panel), atol=1e-12)


def test_characteristics_that_never_have_a_slope_change_nothing_and_are_named_briefly(panel):
    values = panel["characteristics"].values
    combinations = values @ np.random.default_rng(0).normal(size=(2, 20))
    constants = np.broadcast_to(np.arange(180.0)[:, None, None] / 7, (180, 30, 378))
    wide = with_characteristics(panel, np.concatenate([values, combinations, constants], axis=2))
    run = twopass.backtest(wide, "fama-macbeth", {"s": SPLIT})
    np.testing.assert_allclose(run.forecasts.values, forecasts(panel), atol=1e-12)
    (note,) = run.tables["fit_notes"]["note"]
    assert note.startswith("No month gives a slope for 'c3', 'c4', 'c5' and 395 more.")
    assert run.tables["fama_macbeth_slopes"]["slope"].notna().tolist() == [True] * 3 + [False] * 398


@pytest.mark.parametrize("share_of_first", [0, 2])
def test_a_month_loses_only_the_slope_that_it_cannot_identify(share_of_first):
    from statsmodels.api import OLS

    panel = small_panel(balanced=True)
    returns, values = panel["returns"].values, panel["characteristics"].values
    returns[3, 3:] = np.nan
    values[5:25, :, 1] = 0.1 + share_of_first * values[5:25, :, 0]
    monthly = {1: [], 2: []}
    for t in sorted(set(range(180)) - {3}):
        x = np.c_[np.ones(30), values[t, :, : 1 if 5 <= t < 25 else 2]]
        for column, slope in enumerate(OLS(returns[t], x).fit().params[1:], 1):
            monthly[column].append(slope)
    fit = twopass.fit(panel, FamaMacBeth(newey_west_lags=4))
    table = fit.tables["fama_macbeth_slopes"]
    assert list(table["n_months"]) == [179, 179, 159]
    for column, slopes in monthly.items():
        options = {"maxlags": 4, "use_correction": True}
        mean = OLS(slopes, np.ones(len(slopes))).fit(cov_type="HAC", cov_kwds=options)
        np.testing.assert_allclose(table["slope"][column], mean.params[0])
        np.testing.assert_allclose(table["se"][column], mean.bse[0])
    thin, gaps = fit.tables["fit_notes"]["note"]
    assert thin == "1990-04 is left out, with too few assets for a cross-sectional regression."
    assert gaps.startswith("20 months give no slope for 'c2'.")


class Recent(FamaMacBeth):
    def fit(self, block):
        by_month = ("time", "factors", "instruments", "returns", "characteristics", "market_cap")
        last = {name: getattr(block, name)[-24:] for name in by_month}
        return super().fit(dataclasses.replace(block, **last))


def test_a_subclass_that_fits_other_months_gets_no_table_and_no_warning(panel):
    fit = twopass.fit(panel, Recent())
    expected = twopass.fit(panel.isel(time=slice(-24, None)), FamaMacBeth())
    np.testing.assert_allclose(fit.arrays["slopes"], expected.arrays["slopes"])
    assert fit.tables["fama_macbeth_slopes"].empty


@pytest.mark.slow
def test_the_report_shows_every_slope_in_percent(tmp_path):
    panel = small_panel(n_assets=60, n_characteristics=35, balanced=True)
    run = twopass.backtest(panel, "fama-macbeth", {"s": SPLIT}, out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    shown = page.partition("Mean slopes, fama-macbeth")[2]
    last = run.tables["fama_macbeth_slopes"].iloc[-1]
    assert f"60 stocks and an R² of {last['mean_r2']:.1%}" in shown
    assert f"{100 * last['slope']:#.3g}" in shown.partition(">c35<")[2].partition("</tr>")[0]
