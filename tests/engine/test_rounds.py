"""Rounds that repeat, and that update each asset's arrays."""

import numpy as np
import pytest
import xarray as xr
import zarr

import twopass
from experiments.examples.one_factor import OneFactor
from tests.helpers import SPLIT, small_panel
from twopass.engine import blocks


class Mean(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        return {"mean": np.nanmean(block.returns, axis=0)}

    def forecast(self, month, fitted, shared):
        return fitted["mean"]


def with_rounds(*steps, method="rounds"):
    return type("Stepped", (Mean,), {method: lambda self: steps, "__module__": __name__})()


def count(name):
    return twopass.Round(sums=None, finish=lambda t, s: {name: s.get(name, 0) + 1})


def by_hand(returns, limit=50):
    """The betas, the factor and the number of iterations, from one (T, n) matrix."""
    beta, factor = np.ones(returns.shape[1]), np.zeros(len(returns))
    for iteration in range(1, limit + 1):  # noqa: B007
        before, factor = factor, np.zeros(len(returns))
        for t, row in enumerate(returns):
            if (seen := ~np.isnan(row)).any():
                factor[t] = np.linalg.lstsq(beta[seen, None], row[seen])[0][0]
        factor /= np.sqrt(np.mean(factor**2))
        for i, column in enumerate(returns.T):
            seen = ~np.isnan(column)
            beta[i] = np.linalg.lstsq(factor[seen, None], column[seen])[0][0]
        if np.abs(factor - before).max() < 1e-4:
            break
    return beta, factor, iteration


def long_enough(panel):
    return panel["returns"].where(panel["returns"].count("time") >= 60, drop=True)


@pytest.mark.parametrize("chunk_size", [7, 256])
def test_an_iterating_fit_equals_the_same_loop_on_one_matrix(panel, chunk_size):
    returns = long_enough(panel)
    beta, factor, iterations = by_hand(returns.values)
    fit = twopass.fit(panel, OneFactor(), chunk_size=chunk_size)
    assert (fit.converged, fit.iterations) == (True, iterations) and iterations > 2
    np.testing.assert_allclose(fit.arrays["beta"].sel(asset=returns["asset"]), beta, atol=1e-12)
    np.testing.assert_allclose(fit.arrays["factor"].values, factor, atol=1e-12)


def test_a_run_stores_the_last_arrays_and_reads_each_block_twice(
    store, panel, tmp_path, monkeypatch
):
    reads, original = [], blocks.conform
    monkeypatch.setattr(blocks, "conform", lambda data: reads.append(1) or original(data))
    run = twopass.backtest(store, OneFactor(), {"s": SPLIT}, out=tmp_path / "run", report=False)
    assert len(reads) == 2 * 4 and not blocks._samples  # once to check a block, and once to fit it
    alone = twopass.fit(panel.sel(time=slice("2002-12")), OneFactor())
    xr.testing.assert_allclose(run.fit("OneFactor").arrays, alone.arrays, atol=1e-12)
    assert list(run.selection["iterations"]) == [alone.iterations]
    stored = xr.open_zarr(tmp_path / "run/forecasts.zarr/split-1")["latent_loadings_0"].values
    forecast = ~np.isnan(run.forecasts.values[0, 0, 0])
    betas = np.broadcast_to(alone.arrays["beta"], forecast.shape)
    np.testing.assert_allclose(stored[0, :, :, 0][forecast], betas[forecast])
    for array in (tmp_path / "run/fits.zarr").glob("*/*"):
        assert array.name == ".zgroup" or zarr.open_array(array)[:].size


def test_a_fit_that_reaches_its_limit_says_so_and_still_forecasts(panel):
    with pytest.warns(
        twopass.TwopassWarning, match="1 of the 1 fits of OneFactor did not converge"
    ):
        run = twopass.backtest(panel, OneFactor(limit=2), {"s": SPLIT})
    assert run.selection[["iterations", "converged"]].values.tolist() == [[2, False]]
    assert not run.fit("OneFactor").converged and run.failures.empty
    with pytest.warns(twopass.TwopassWarning, match="did not converge in 2 iterations"):
        fit = twopass.fit(panel, OneFactor(limit=2))
    beta = fit.arrays["beta"].dropna("asset")
    np.testing.assert_allclose(beta, by_hand(long_enough(panel).values, 2)[0], atol=1e-12)


def test_steps_run_in_order_and_each_update_sees_its_own_rounds_result(panel):
    stamp = twopass.Round(
        sums=None,
        finish=lambda t, s: {},
        update=lambda b, f, s: {"log": 10 * f.get("log", 0 * f["mean"]) + s["inner"]},
    )
    loop = twopass.Repeat(
        rounds=[count("inner"), stamp, count("inner")],
        until=lambda before, after: before.get("inner", 0) == 4,
    )
    again = twopass.Repeat(rounds=[count("second")], until=lambda b, a: a["second"] == 2, limit=2)
    drop = twopass.Round(sums=None, finish=lambda t, s: {"inner": None, "was": s["inner"]})
    fit = twopass.fit(panel, with_rounds(loop, again, drop), chunk_size=8)
    assert set(fit.arrays["log"].dropna("asset").values) == {135}
    assert (fit.arrays["was"], fit.iterations, fit.converged) == (6, 5, True)
    assert "inner" not in fit.arrays


def test_an_update_that_is_not_last_is_stored_too(panel):
    double = twopass.Round(
        sums=None, finish=lambda t, s: {}, update=lambda b, f, s: {"mean": 2 * f["mean"]}
    )
    total = twopass.Round(sums=lambda b, f, s: {"total": f["mean"].sum()}, finish=lambda t, s: t)
    run = twopass.backtest(panel, [with_rounds(double, total), Mean()], {"s": SPLIT}, chunk_size=8)
    doubled, plain = run.forecasts.values[0, 0]
    np.testing.assert_allclose(doubled, 2 * plain)
    assert run.fit("Stepped").arrays["total"] == pytest.approx(
        2 * run.fit("Mean").arrays["mean"].sum()
    )


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda b, f, s: {"status": f["status"]}, "cannot change 'status'"),
        (
            lambda b, f, s: {"mean": np.zeros(1000)},
            r"rounds\(\)\[0\].update returned 'mean' of shape",
        ),
        (lambda b, f, s: {"model": [object()] * len(b.assets)}, "or write a PooledStrategy"),
    ],
)
def test_a_bad_update(panel, update, message):
    step = twopass.Round(sums=None, finish=lambda t, s: {}, update=update)
    with pytest.raises(twopass.StrategyError, match=message):
        twopass.fit(panel, with_rounds(step))


def test_diagnostics_run_once_for_the_last_refit_and_never_fail_a_fit(panel, tmp_path):
    months = twopass.Round(
        sums=lambda b, f, s: {"n": len(b.assets)}, finish=lambda t, s: {"diagnosed": t["n"]}
    )
    split = {"s": SPLIT | {"refit_every": 12}}
    run = twopass.backtest(panel, with_rounds(months, method="diagnostic_rounds"), split)
    assert run.fit("Stepped").arrays["diagnosed"] == run.selection["n_kept"].iloc[-1]
    assert "diagnosed" not in run.fit("Stepped", train_end="2002-12").arrays
    broken = twopass.Round(sums=None, finish=lambda t, s: 1 / 0)
    with pytest.warns(twopass.TwopassWarning, match="diagnostics failed.*ZeroDivisionError"):
        run = twopass.backtest(panel, with_rounds(broken, method="diagnostic_rounds"), split)
    assert run.failures.empty


def test_stored_numbers_come_back_exactly(panel):
    rng = np.random.default_rng(0)
    extremes = [np.iinfo(np.int64).min, np.iinfo(np.int64).max, -(2**53) - 1, 2**60 + 1, -5]
    arrays = {
        "signed": np.array([*extremes, *rng.integers(-(2**63), 2**63, 50)]),
        "unsigned": np.array([2**64 - 1, 7], dtype=np.uint64),
        "long": np.array([1, np.nan, np.inf], dtype=np.longdouble) / 3,
        "single": rng.random((2, 3), dtype=np.float32),
        "empty": np.zeros((0, 2)),
    }
    step = twopass.Round(sums=None, finish=lambda t, s: arrays)
    stored = twopass.backtest(panel, with_rounds(step), {"s": SPLIT}).fit("Stepped").arrays
    for name, values in arrays.items():
        np.testing.assert_array_equal(stored[name].values, values, strict=True)


def test_one_repeat_that_does_not_converge_marks_the_fit(panel):
    loops = [
        twopass.Repeat(rounds=[count("n")], until=lambda b, a, v=v: v, limit=1) for v in (0, 1)
    ]
    with pytest.warns(twopass.TwopassWarning, match="did not converge"):
        assert not twopass.fit(panel, with_rounds(*loops)).converged


def test_exactly_min_months_are_enough(panel):
    months = panel["returns"].count("time")
    least = int(np.sort(months)[15])
    np.testing.assert_array_equal(twopass.fit(panel, Mean(min_months=least)).kept, months >= least)


def test_assets_left_out_keep_their_rows_and_those_not_forecast_join_the_rounds(panel):
    class Choosy(Mean):
        def fit(self, block, shared):
            status = np.where(block.assets == "a01", twopass.Status.REJECTED, twopass.Status.KEPT)
            return {"mean": np.ones(len(status)), "status": status, "shy": block.assets == "a02"}

        def rounds(self):
            return [
                twopass.Round(
                    sums=lambda b, f, s: {"n": len(b.assets)},
                    finish=lambda t, s: t,
                    update=lambda b, f, s: {"mean": f["mean"] / 100},
                )
            ]

        def can_forecast(self, fitted):
            return ~fitted["shy"]

    run = twopass.backtest(small_panel(n_assets=10, balanced=True), Choosy(), {"s": SPLIT})
    arrays = run.fit("Choosy").arrays
    assert arrays["n"] == 9 and list(arrays["mean"].values) == [1] + [0.01] * 9
    assert list(run.forecasts.count("time").values.ravel()) == [0, 0] + [24] * 8


def test_two_models_that_share_a_kept_block_keep_their_own_samples(panel):
    panel["characteristics"].values[:50, :, 1] = np.nan
    models = {"one": {"characteristics": ["c1"]}, "both": {}, "fewer": {"factors": ["f1"]}}
    together = twopass.backtest(panel, Mean(), {"s": SPLIT}, models=models).forecasts
    for name in ("one", "both"):
        alone = twopass.backtest(panel, Mean(), {"s": SPLIT}, models={name: models[name]})
        assert together.sel(model=[name]).equals(alone.forecasts)
