import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

import twopass
from tests.helpers import SPLIT
from twopass_strategies import ScikitLearn


def test_the_adapter_is_pooled_regression_and_combination_is_the_mean(panel):
    linear = ScikitLearn(regressor="sklearn.linear_model.LinearRegression")
    run = twopass.backtest(panel, [linear, "aogl", "combination"], {"s": SPLIT}, chunk_size=8)
    forecasts = run.forecasts.sel(model="all", split="s").compute()
    x = np.concatenate([np.ones((180, 30, 1)), panel["characteristics"]], axis=2)
    y = panel["returns"].values[:156]
    beta = np.linalg.lstsq(x[:156][~np.isnan(y)], y[~np.isnan(y)], rcond=None)[0]
    np.testing.assert_allclose(forecasts.sel(strategy="sklearn"), x[156:] @ beta)
    mean = forecasts.sel(strategy=["sklearn", "aogl"]).mean("strategy", skipna=False)
    np.testing.assert_allclose(forecasts.sel(strategy="combination"), mean)
    assert run.manifest["work"]["fits"] == 2


def test_a_random_regressor_is_seeded_and_blind_to_the_order_of_assets(panel):
    forest = ScikitLearn(regressor=RandomForestRegressor(3, max_depth=3), features="interactions")
    one, other = (
        twopass.backtest(data, forest, {"s": SPLIT}).forecasts.sortby("asset")
        for data in (panel, panel.isel(asset=slice(None, None, -1)))
    )
    assert one.equals(other)


@pytest.mark.parametrize(
    "options", [{"regressor": "sklearn.tree.Nope"}, {"parameters": {"alfa": 1}}]
)
def test_a_bad_regressor_is_refused_at_once(options):
    with pytest.raises(twopass.SettingsError, match="Nope|alfa"):
        ScikitLearn(**options)
