from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import twopass
from experiments.studies.draws import Design, block_of, draw, fit_block, strategy_of
from tests.helpers import small_panel
from tests.two_pass import slow_diagnostics as slow
from twopass.two_pass.diagnostic_tables import diagnostic_table
from twopass.two_pass.model import batches, diagnostics
from twopass_strategies import GOS, TimeInvariant

NUMBERS = ["statistic", "df", "p_value"]
TESTS = ["no-arbitrage", "no-arbitrage-robust", "serial-correlation"]


def panel_of(shape, **options):
    sizes = dict(zip(("n_factors", "n_instruments", "n_characteristics"), shape, strict=True))
    return small_panel(**{"noise": 0.04, "correlation": 0.5, **sizes, **options})


def rows_of(fit):
    """It also checks that no row lacks both a result and a reason."""
    rows = fit.diagnostics.set_index("test")
    assert list(rows["statistic"].isna()) == list(rows["note"].str.startswith("No result: "))
    assert list(rows["statistic"].isna()) == list(rows["trust"] == "none")
    assert "nan" not in fit.summary().split()
    return rows


def assert_as_transcribed(panel, fit, shape):
    assets, nu, length = (
        slow.assets_of(panel, fit, shape),
        fit.arrays["nu"].values,
        panel.sizes["time"],
    )
    expected = slow.score_tests(assets, nu, length)
    np.testing.assert_allclose(rows_of(fit).loc[TESTS, NUMBERS], expected, rtol=1e-7)
    values, limit = slow.eigenvalues(assets, length)
    np.testing.assert_allclose(fit.omitted_factors["eigenvalue"], values[:10])
    np.testing.assert_allclose(fit.omitted_factors["threshold"], limit)
    corrected, covariance, shares = slow.correction(assets, nu, length)
    np.testing.assert_allclose(fit.arrays["nu_corrected"], corrected, atol=1e-12)
    np.testing.assert_allclose(fit.arrays["nu_corrected_covariance"], covariance, atol=1e-15)
    np.testing.assert_allclose(fit.arrays["noise_shares"], shares)


@pytest.mark.parametrize("shape", [(2, 2, 1), (1, 1, 2), (3, 0, 1), (2, 1, 0), (3, 0, 0)])
def test_each_formula_equals_its_transcription(shape):
    panel = panel_of(shape)
    assert_as_transcribed(panel, twopass.fit(panel, "gos", chunk_size=17), shape)


def test_assets_whose_characteristic_never_moves_count_with_the_columns_that_they_have():
    panel = panel_of((2, 1, 2))
    panel["characteristics"].values[:, ::3, 0] = 0.2
    assert_as_transcribed(panel, twopass.fit(panel, "gos"), (2, 1, 2))


def test_results_depend_on_neither_chunks_nor_batches_nor_units(monkeypatch):
    panel = panel_of((2, 1, 1))
    whole = twopass.fit(panel, "gos")
    monkeypatch.setattr(batches, "_MOST_ENTRIES", 100)
    halved = panel.assign(returns=panel["returns"] / 2, factors=panel["factors"] / 2)
    parts = twopass.fit(halved.isel(asset=slice(None, None, -1)), "gos", chunk_size=11)
    pd.testing.assert_frame_equal(whole.diagnostics, parts.diagnostics, rtol=1e-8)
    np.testing.assert_allclose(whole.nu_corrected, 2 * parts.nu_corrected)


def test_the_corrected_premia_follow_from_nu_and_carry_both_errors():
    fit = twopass.fit(panel_of((2, 1, 1)), "gos")
    np.testing.assert_allclose(fit.Lambda_corrected, fit.nu_corrected + fit.F)
    table, old = fit.corrected_estimates, fit.estimates.query("parameter == 'F'")
    nu, premia = (rows for _, rows in table.groupby("parameter", sort=False))
    np.testing.assert_allclose(premia["uncorrected"], fit.Lambda.values.ravel())
    np.testing.assert_allclose(premia["estimate"], fit.Lambda_corrected.values.ravel())
    np.testing.assert_allclose(
        premia["std_error"], np.hypot(nu["std_error"].values, old["std_error"])
    )
    plain, corrected = fit.premia(), fit.premia(corrected=True)
    # The instruments are centred, so the mean premium is the constant term.
    np.testing.assert_allclose(corrected["premium"].mean("time"), fit.Lambda_corrected[:, 0])
    assert (corrected["high"] - corrected["low"] > plain["high"] - plain["low"]).all()
    assert "Quote the corrected nu" in fit.summary()


def test_a_high_noise_share_warns_whoever_asks_for_the_correction():
    fit = twopass.fit(panel_of((2, 0, 0), noise=0.3), "time-invariant")
    assert fit.noise_share > 0.5
    assert "rely on neither" in " ".join(fit.summary().split())
    for ask in (lambda: fit.nu_corrected, lambda: fit.premia(corrected=True)):
        with pytest.warns(twopass.TwopassWarning, match="over a half"):
            ask()


def diagnose(design, seed=0):
    shared = fit_block(strategy_of(design.strategy), draw(design, seed)[0])[0]
    return diagnostic_table(shared).set_index("test")


def test_pricing_errors_and_planted_factors_are_found():
    true = Design("time-invariant", 200, 180)
    assert diagnose(true).loc[TESTS, "p_value"].min() > 0.05
    assert diagnose(replace(true, alphas=0.01)).loc[TESTS[:2], "p_value"].max() < 0.001
    counts = [diagnose(replace(true, omitted=k))["statistic"]["omitted-factors"] for k in range(3)]
    assert counts == [0, 1, 2]


@pytest.mark.parametrize("persistence", [-0.25, 0.25])
def test_serial_correlation_misleads_the_plain_test_only_and_is_flagged(persistence):
    rows = diagnose(Design("time-invariant", 400, 180, persistence=persistence))
    assert rows["statistic"]["no-arbitrage"] * np.sign(persistence) > 3
    assert rows["trust"]["no-arbitrage"] == ("liberal" if persistence > 0 else "conservative")
    assert abs(rows["statistic"]["no-arbitrage-robust"]) < 2


def test_the_studies_fit_as_the_engine_does():
    panel = panel_of((2, 1, 1))
    shared = fit_block(strategy_of("gos"), block_of(panel))[0]
    fit = twopass.fit(panel, GOS(standardise=False))
    pd.testing.assert_frame_equal(diagnostic_table(shared), fit.diagnostics)


def test_a_penalised_fit_says_why_it_has_none(panel):
    fit = twopass.fit(panel, "aogl")
    assert rows_of(fit)["note"].str.contains("penalised").all()
    assert fit.nu_corrected is fit.Lambda_corrected is fit.noise_share is None
    with pytest.raises(twopass.StrategyError, match="penalised"):
        fit.premia(corrected=True)


class Shrunk(TimeInvariant):
    def fit(self, block, shared):
        fitted = super().fit(block, shared)
        return fitted | {"coefficients": 0.9 * fitted["coefficients"]}


def one_event(panel):
    panel["factors"].values[:, 1] = 0.05 * (np.arange(panel.sizes["time"]) == 40)
    return panel


def clones(panel):
    panel["returns"].values[:] = panel["returns"].values[:, :1]
    return panel


def copies_of_a_factor(panel):
    panel["returns"].values[:] = panel["factors"].values[:, :1]
    return panel


@pytest.mark.parametrize(
    ("change", "strategy", "reason"),
    [
        (lambda panel: panel.isel(asset=[0]), TimeInvariant(), "too few assets"),
        (lambda panel: panel.isel(asset=[0, 1]), TimeInvariant(), "too few assets"),
        (copies_of_a_factor, TimeInvariant(), r"too few assets .*\(0\)"),
        (lambda panel: panel.isel(time=slice(4)), TimeInvariant(min_months=1), "too few months"),
        (one_event, TimeInvariant(), "30 of 30 assets have a month with a leverage of one"),
        (clones, TimeInvariant(), "singular"),
        (lambda panel: panel, Shrunk(), "not those of OLS"),
    ],
)
def test_bad_input_gets_a_reason_and_the_fit_stands(change, strategy, reason):
    fit = twopass.fit(change(small_panel(balanced=True)), strategy)
    assert rows_of(fit).loc[[*TESTS, "noise-share"], "note"].str.contains(reason).all()
    assert fit.nu_corrected is None
    assert fit.corrected_estimates.empty
    assert np.isfinite(fit.coefficients).all()


@pytest.mark.parametrize("limit", ["MOST_MONTHS", "MOST_REGRESSORS"])
def test_what_would_take_too_much_memory_is_not_begun(panel, monkeypatch, limit):
    monkeypatch.setattr(diagnostics, limit, 2)
    monkeypatch.setattr(batches, "_by_support", None)
    assert rows_of(twopass.fit(panel, "time-invariant"))["note"].str.contains("memory").all()


def test_one_asset_with_a_leverage_of_one_is_left_out_of_the_test():
    shape = (1, 0, 1)
    panel = panel_of(shape, balanced=True)
    panel["characteristics"].values[:, 3, 0] = 0.3 * np.isin(np.arange(180), (20, 90))
    fit = twopass.fit(panel, "gos")
    rows = rows_of(fit)
    assert "leaves out 1 of 30 assets" in rows["note"]["no-arbitrage"]
    expected = slow.score_tests(
        slow.assets_of(panel, fit, shape), fit.arrays["nu"].values, 180, [3]
    )
    np.testing.assert_allclose(rows.loc[TESTS, NUMBERS], expected, rtol=1e-7)
    assert np.isfinite(fit.corrected_estimates["std_error"]).all()


def test_assets_that_saw_an_instrument_stand_still_are_left_out_of_the_test():
    panel = panel_of((1, 1, 0), balanced=True)
    panel["instruments"].values[:70] = 1.0
    panel["returns"].values[70:, :4] = np.nan
    assert rows_of(twopass.fit(panel, "gos"))["n_assets"].tolist() == [26, 26, 26, 30, 30]


def test_a_search_for_nu_that_has_not_settled_is_no_plain_rejection():
    panel = small_panel(balanced=True, n_factors=3, seed=0)
    panel["instruments"].values[:] += 30
    row = rows_of(twopass.fit(panel, GOS(standardise=False, max_condition=1e9))).loc["no-arbitrage"]
    assert row["p_value"] < 0.001
    assert row["trust"] == "liberal"
    assert "has not settled" in row["note"]


def test_rounding_errors_are_not_reported_as_a_result():
    panel = small_panel(balanced=True, n_factors=3, seed=0)
    own = panel["characteristics"].values[:, 0]
    own[:, 1] = own[:, 0] + 1e-6 * np.random.default_rng(0).random(len(own))
    rows = rows_of(twopass.fit(panel, GOS(max_condition=1e12)))
    assert "Lower max_condition" in rows["note"]["no-arbitrage"]


def test_without_nearby_months_there_is_no_serial_correlation():
    panel = small_panel(balanced=True)
    panel["returns"].values[np.arange(180) % 4 > 0] = np.nan
    rows = rows_of(twopass.fit(panel, TimeInvariant(min_months=10)))
    assert rows["p_value"]["serial-correlation"] == 1
    assert rows["statistic"].notna().all()


class WithoutSecondPass(TimeInvariant):
    def rounds(self):
        return ()


def test_a_run_diagnoses_each_last_fit_once_and_keeps_the_results(panel, tmp_path, monkeypatch):
    finished, finish = [], diagnostics.finish
    monkeypatch.setattr(diagnostics, "finish", lambda *args: finished.append(1) or finish(*args))
    split = twopass.Split(test=["2002-01", "2004-12"], refit_every=12)
    strategies = {"ols": "time-invariant", "aogl": "aogl", "bare": WithoutSecondPass()}
    twopass.backtest(panel, strategies, split, out=tmp_path / "run", report=False)
    assert len(finished) == 1
    run = twopass.open_run(tmp_path / "run")
    alone = twopass.fit(panel.sel(time=slice("2003-12")), "time-invariant")
    for name in ("diagnostics", "omitted_factors", "corrected_estimates"):
        expected, stored = getattr(alone, name), run.tables[name].query("strategy == 'ols'")
        pd.testing.assert_frame_equal(getattr(run.fit("ols"), name), expected)
        pd.testing.assert_frame_equal(stored[list(expected)], expected, check_dtype=False)
    path = alone.premia(panel.sel(time="2004"), corrected=True)
    np.testing.assert_allclose(run.tables["corrected_premia"]["low"], path["low"].values.ravel())
    assert set(run.tables["diagnostics"]["strategy"]) == {"ols", "aogl"}
    earlier = run.fit("ols", train_end="2002-12")
    assert rows_of(earlier)["note"].str.contains("last fit of each split only").all()
