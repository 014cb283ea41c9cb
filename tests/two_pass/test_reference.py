"""Both reference panels: supports exactly, numbers to 1e-5."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest

import twopass
from tests.helpers import ROOT, reference

SMALL = ["aogl", "alasso", "time-invariant", "hybrid", "gos"]
close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "strategy"), [*(("small", s) for s in SMALL), ("wide", "aogl"), ("wide", "alasso")]
)
def test_fits(name, strategy):
    panel, expected = reference(name)
    fit = twopass.fit(panel.sel(time=slice(None, expected["train_end"])), strategy, chunk_size=16)
    expected = expected[strategy]
    for asset, wanted in expected["assets"].items():
        found = fit.arrays.sel(asset=asset)
        assert (found["months"], fit.kept.sel(asset=asset)) == (wanted["months"], wanted["kept"])
        if "beta" not in wanted:
            assert found["status"] == "too_short"
            continue
        beta = fit.coefficients.sel(asset=asset).values
        assert list(np.flatnonzero(beta)) == sorted(map(int, wanted["beta"]))
        close(beta[list(map(int, wanted["beta"]))], list(wanted["beta"].values()), atol=1e-7)
        assert found["arbitrage"] == wanted["arbitrage"]
        for key in wanted.keys() & {"condition_number", "grid_index", "delta"}:
            close(found[key], wanted[key])
    close(fit.F, expected["F"])
    for key in expected.keys() & {"nu", "nu_unbiased"}:
        width = len(expected[key]) // len(fit.F)
        close(getattr(fit, key).values[:, :width].ravel(), expected[key])
    assert (fit.nu_unbiased is None) == (strategy in ("aogl", "alasso"))


def test_backtest():
    panel, expected = reference("small")
    split = twopass.Split(train=["1980-01", "1994-12"], test=["1995-01", "1999-12"])
    run = twopass.backtest(panel, [*SMALL, "historical-mean"], split, chunk_size=16)
    own = run.portfolio.query("universe == 'own'").set_index("strategy")
    metrics = run.metrics.query("universe == 'own'").set_index(["strategy", "horizon"])
    for strategy in SMALL:
        for column in ("forecast", "realized", "n_assets", "historical_mean"):
            close(own.loc[strategy, column], expected[strategy][column])
        for horizon, wanted in expected[strategy]["metrics"].items():
            close(
                metrics.loc[(strategy, int(horizon)), list(wanted)].astype(float),
                list(wanted.values()),
            )
    close(own.loc["historical-mean", "forecast"], expected["aogl"]["historical_mean"])


@pytest.mark.skipif(not os.environ.get("TWOPASS_DATA"), reason="needs the real data")
def test_real_stocks_give_the_figures_of_a_separate_prototype(tmp_path):
    recipe, store = ROOT / "experiments" / "recipes" / "stocks.toml", tmp_path / "stocks.zarr"
    twopass.import_panel(recipe, store, data_dir=Path(os.environ["TWOPASS_DATA"]))
    run = twopass.backtest(
        store,
        ["aogl", "alasso", "time-invariant", "hybrid"],
        twopass.Split(train=["1963-07", "1999-12"], test=["2000-01", "2009-12"]),
        models=twopass.Model(factors=["Mkt-RF", "HML", "SMB", "Mom"]),
    )
    chosen = run.selection
    assert list(chosen["n_fitted"]) == [1112] * 4
    assert list((100 * chosen["n_kept"] / 1112).round()) == [93, 43, 100, 100]
    assert list(chosen["time_invariant_pct"].round()) == [33, 2, 100, 100]
    assert list(chosen["mean_regressors"].round(1)) == [9.5, 29.6, 5, 5]
    rmspe = run.metrics.query("universe == 'own' and horizon == 12")["rmspe"]
    assert list(rmspe.round(4)) == [0.0216, 0.0220, 0.0168, 0.0200]
