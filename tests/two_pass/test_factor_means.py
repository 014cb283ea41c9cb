import numpy as np
import pytest

import twopass
from tests.helpers import SPLIT, small_panel
from twopass.two_pass.model import factor_means
from twopass_strategies import AOGL, Hybrid


def test_one_instrument_is_the_mean_of_simple_regressions(panel):
    fit = twopass.fit(panel, Hybrid(factor_means="one-instrument"))
    factor, instruments = panel["factors"].values[:, 0], panel["instruments"].values.T
    lines = [np.polyval(np.polyfit(z, factor, 1), z) for z in instruments]
    np.testing.assert_allclose(fit.premia()["factor_mean"][:, 0], np.mean(lines, axis=0))


def test_shrinkage_moves_toward_the_training_mean(panel):
    lasso, mean = (twopass.fit(panel, Hybrid(factor_means=kind)).F for kind in ("lasso", "mean"))
    assert not np.allclose(lasso, mean)
    np.testing.assert_allclose(mean[:, 0], panel["factors"].mean("time"))
    np.testing.assert_allclose(
        twopass.fit(panel, Hybrid(shrinkage=0.25)).F, 0.75 * lasso + 0.25 * mean
    )


def test_tuned_shrinkage_follows_the_signal():
    rng = np.random.default_rng(0)
    terms = np.column_stack([np.ones(400), rng.standard_normal((400, 8))])
    noise = rng.standard_normal((400, 3))
    assert factor_means.tuned_shrinkage(factor_means.ols, noise, terms) > 0.7
    assert factor_means.tuned_shrinkage(factor_means.ols, noise + 2 * terms[:, 1:4], terms) < 0.05


def test_the_floor_binds_for_the_named_factor_alone(panel):
    plain = twopass.fit(panel, Hybrid(factor_means="ols")).premia()["factor_mean"]
    floored = twopass.fit(panel, Hybrid(factor_means="ols", floor=["f2"])).premia()["factor_mean"]
    assert (plain.min("time") < 0).all()
    np.testing.assert_allclose(floored, np.maximum(plain.values, [-np.inf, 0]))
    with pytest.raises(twopass.SettingsError, match="Did you mean 'f2'"):
        twopass.fit(panel, Hybrid(floor=["F2"]))


def test_both_kinds_of_forecast_and_their_parts(panel):
    run = twopass.backtest(
        panel, {"a": "aogl", "b": AOGL(forecast_from="premia")}, twopass.Split(**SPLIT)
    )
    fit, test = run.fit("a"), panel.sel(time=slice(*SPLIT["test"]))
    loadings, path = fit.loadings(test), fit.premia(test)
    forecasts = run.forecasts.sel(model="all", split="test")
    from_premia = (loadings * path["premium"]).sum("factor", skipna=False)
    np.testing.assert_allclose(forecasts.sel(strategy="b"), from_premia, atol=1e-15)
    factor_part = (loadings * path["factor_mean"]).sum("factor", skipna=False)
    rows = run.portfolio.query("strategy == 'a' and universe == 'own'")
    np.testing.assert_allclose(
        rows["factor_part"], factor_part.where(test["returns"].notnull()).mean("asset")
    )


def test_instruments_outside_their_range_are_counted_and_can_be_clipped():
    panel = small_panel()
    instruments = panel["instruments"].values
    instruments[-24:] = instruments[:24]
    at_the_limit = panel.copy(deep=True)
    at_the_limit["instruments"].values[-3:, 0], instruments[-3:, 0] = (
        instruments[:-24, 0].max(),
        50.0,
    )
    strategies, split = (
        {"plain": AOGL(), "clipped": AOGL(clip_instruments=True)},
        twopass.Split(**SPLIT),
    )
    run, limited = (twopass.backtest(data, strategies, split) for data in (panel, at_the_limit))
    assert list(run.selection["n_months_outside_range"]) == [3, 3]
    wanted = limited.forecasts.sel(strategy="plain")
    np.testing.assert_allclose(run.forecasts.sel(strategy="clipped"), wanted)
    assert abs(run.forecasts.sel(strategy="plain") - wanted).max() > 0.1
