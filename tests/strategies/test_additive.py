"""`additive` against a slow transcription and against markets whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import twopass
from experiments.studies.additive_bands import CURVES, market, true_pair
from tests.strategies import slow_additive
from twopass.errors import DataError, FitError, SettingsError, StrategyError
from twopass_strategies.additive import products

SPLIT = twopass.Split(test=["1996-01", "1997-12"], refit_every=9)


def unbalanced(n_characteristics=4, n_assets=60, n_months=96):
    """A market with gaps, whose last month awaits its forecast."""
    panel = market(1, n_assets=n_assets, n_months=n_months)
    rng = np.random.default_rng(2)
    names = [*CURVES, *(f"noise{number}" for number in range(n_characteristics))]
    panel = panel.reindex(characteristic=names[:n_characteristics])
    values = panel["characteristics"].values
    values[np.isnan(values)] = rng.uniform(-0.5, 0.5, np.isnan(values).sum())
    returns = panel["returns"].values
    returns += 0.15 * values[..., 0] * values[..., -1]
    returns[rng.random(returns.shape) < 0.2] = np.nan
    returns[-1] = np.nan
    return panel


def forecast(panel, strategy="additive"):
    return twopass.forecast(panel, strategy).set_index("asset")["forecast"][panel["asset"].values]


def with_column(panel, name, values):
    added = xr.DataArray(np.broadcast_to(values, panel["returns"].shape), panel["returns"].coords)
    both = [panel["characteristics"], added.expand_dims(characteristic=[name], axis=2)]
    return panel.drop_dims("characteristic").assign(
        characteristics=xr.concat(both, "characteristic")
    )


def notes(fit):
    return " ".join(fit.tables["fit_notes"]["note"])


@pytest.mark.parametrize("n_characteristics", [1, 3, 9])
def test_it_equals_a_slow_transcription(n_characteristics):
    panel = unbalanced(n_characteristics, n_assets=40).isel(time=slice(5, None))
    month, asset = np.nonzero(panel["returns"].notnull().values)
    ranks = panel["characteristics"].values + 0.5
    returns = panel["returns"].values[month, asset]
    year = panel["time"].dt.year.values[month]
    slow, penalty = slow_additive.forecaster(ranks[month, asset], returns, month, year)
    assert twopass.fit(panel, "additive").arrays["penalty"] == pytest.approx(penalty)
    np.testing.assert_allclose(forecast(panel), slow(ranks[-1]), rtol=0, atol=1e-9)


def test_single_precision_in_large_months_hardly_changes_a_forecast(monkeypatch):
    panel = with_column(unbalanced(9), "flat", 0.123)
    exact = forecast(panel)
    monkeypatch.setattr(products, "_MOST_VALUES_IN_DOUBLE", 0)
    assert 0 < np.abs(forecast(panel) - exact).max() < 1e-7


@pytest.fixture(scope="module")
def tables():
    return twopass.fit(market(0, n_assets=1000), "additive").tables


def test_it_recovers_the_curves_and_the_pair(tables):
    for name, rows in tables["curves"].groupby("characteristic"):
        np.testing.assert_allclose(rows["effect"], CURVES[name](rows["rank"]), atol=0.002)
    assert set(tables["term_shares"]["term"][:3]) == {"steep", "wave", "steep * paired"}
    pair = tables["surfaces"].query("first == 'steep' and second == 'paired'")
    truth = true_pair(pair["first_rank"], pair["second_rank"])
    assert np.corrcoef(pair["effect"], truth)[0, 1] > 0.95
    assert np.polyfit(truth, pair["effect"], 1)[0] == pytest.approx(1, abs=0.25)


def test_a_pair_holds_no_part_of_a_curve(tables):
    ranks = (np.arange(1000) + 0.5) / 1000
    weights = slow_additive.tents(ranks, slow_additive.COARSE).mean(axis=0)
    surfaces = tables["surfaces"]["effect"].to_numpy().reshape(-1, 5, 5)
    np.testing.assert_allclose([weights @ surfaces, surfaces @ weights], 0, atol=1e-12)
    for _, rows in tables["curves"].groupby("characteristic"):
        assert np.interp(ranks, rows["rank"], rows["effect"]).mean() == pytest.approx(0, abs=1e-12)


def test_a_share_is_the_terms_covariance_with_the_forecast():
    panel = market(3, n_assets=80, n_months=72)
    values = panel["characteristics"].values
    values[..., 1] = (values[..., 0] + values[..., 1]) / 2
    tables = twopass.fit(panel, "additive").tables
    ranks = dict(zip(CURVES, values.reshape(-1, 4).T + 0.5, strict=True))
    terms = {
        name: np.interp(ranks[name], rows["rank"], rows["effect"])
        for name, rows in tables["curves"].groupby("characteristic")
    }
    for (first, second), rows in tables["surfaces"].groupby(["first", "second"]):
        both = np.column_stack([ranks[first], ranks[second]])
        terms[f"{first} * {second}"] = slow_additive.cells(both, 0, 1) @ rows["effect"].to_numpy()
    terms = pd.DataFrame(terms)
    terms -= terms.groupby(terms.index // 80).transform("mean")
    whole = terms.sum(axis=1)
    shares = tables["term_shares"].set_index("term")["share"]
    np.testing.assert_allclose(shares, (whole @ terms / (whole @ whole))[shares.index], atol=1e-9)


def test_bands_widen_when_stocks_move_together():
    calm, swinging = (
        twopass.fit(market(0, factor_volatility=size), "additive").tables["curves"]
        for size in (0, 0.08)
    )
    at_ends = calm["rank"].isin([0.06, 0.94])
    # A mean slope over 240 months has this error, at 0.44 from the middle rank.
    from_factors = 0.44 * 0.08 / np.sqrt(240)
    assert calm["se"][at_ends].mean() < from_factors / 2
    assert swinging["se"][at_ends].mean() == pytest.approx(from_factors, rel=0.3)


@pytest.mark.parametrize("n_characteristics", [4, 12])
def test_on_noise_it_stays_far_nearer_to_the_mean_than_a_regression(n_characteristics):
    panel = unbalanced(n_characteristics, n_assets=100)
    gaps = []
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(0.01, 0.1, panel["returns"].shape)
        panel["returns"] = 0 * panel["returns"] + noise
        mean = forecast(panel, "historical-mean")
        gaps.append([(forecast(panel, name) - mean) ** 2 for name in ("additive", "fama-macbeth")])
    ours, theirs = np.mean(gaps, axis=(0, 2))
    assert ours < theirs / 3


@pytest.mark.parametrize("n_characteristics", [3, 9])
def test_a_constant_characteristic_gets_no_curve_and_a_note(n_characteristics):
    panel = unbalanced(n_characteristics)
    wider = with_column(panel, "flat", np.arange(96.0)[:, None])
    np.testing.assert_allclose(forecast(wider), forecast(panel), atol=1e-9)
    assert "No curve for 'flat'" in notes(twopass.fit(wider, "additive"))


def test_copies_of_a_characteristic_share_its_curve():
    panel = unbalanced(2)
    panel = with_column(panel, "copy", panel["characteristics"].values[..., 0])
    curves = twopass.fit(panel, "additive").arrays["curves"]
    np.testing.assert_allclose(curves[0], curves[2], atol=1e-9)


@pytest.mark.parametrize(
    "coded",
    [lambda flag: 1.0 * flag, lambda flag: np.where(flag, 0.4, -0.1), lambda f: 1e9 * f - 7],
)
def test_a_flag_earns_its_effect_however_it_is_coded(coded):
    panel = unbalanced(2, n_assets=200)
    flag = np.random.default_rng(4).random(panel["returns"].shape) < 0.2
    panel["returns"] += 0.03 * flag
    gain = forecast(with_column(panel, "flag", coded(flag))) - forecast(panel)
    assert gain[flag[-1]].mean() - gain[~flag[-1]].mean() == pytest.approx(0.03, abs=0.006)


def test_unranked_values_give_nearly_the_forecasts_of_their_ranks():
    panel = unbalanced(3, n_assets=200)
    raw = panel.assign(characteristics=1e6 * np.exp(3 * panel["characteristics"]))
    assert np.corrcoef(forecast(raw), forecast(panel))[0, 1] > 0.99
    assert "not centred ranks" in notes(twopass.fit(raw, "additive"))
    raw["characteristics"][-1, 0] = 1e30
    assert abs(forecast(raw).iloc[0]) < 0.2


def test_short_windows_get_a_note_or_a_message():
    panel = market(0, n_assets=30, n_months=30)
    assert "fewer than 5 calendar years" in notes(twopass.fit(panel, "additive"))
    with pytest.raises(FitError, match="two calendar years.*only in 1990"):
        twopass.fit(panel.isel(time=slice(12)), "additive")


def test_without_characteristics_it_is_the_historical_mean():
    panel = unbalanced(1).drop_dims("characteristic")
    np.testing.assert_allclose(forecast(panel), forecast(panel, "historical-mean"))


def test_hundreds_of_characteristics_get_coarser_curves():
    arrays = twopass.fit(unbalanced(126, n_months=25), "additive").arrays
    assert arrays["curves"].shape == (126, 5)
    assert [0, 125] in arrays["pairs"].values.tolist()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("additive")
    twopass.save_panel(unbalanced(n_months=97), folder / "panel.zarr", chunk_size=7)
    strategies = ["additive", "historical-mean"]
    return twopass.backtest(folder / "panel.zarr", strategies, SPLIT, out=folder / "run")


def test_each_refit_equals_a_fit_on_its_window_in_one_block(run):
    panel = unbalanced(n_months=97).sel(time=slice("1996-10"))
    panel["returns"][-1] = np.nan
    stored = run.forecasts.sel(strategy="additive", time="1996-10").squeeze()
    np.testing.assert_allclose(stored, forecast(panel), atol=1e-12)


def test_a_forecast_is_explained_by_its_terms(run):
    terms = twopass.explain(run, "additive", asset="s3", time="1997-02").set_index("term")
    stored = run.forecasts.sel(strategy="additive", time="1997-02", asset="s3").values.item()
    assert terms["effect"].sum() == pytest.approx(stored, abs=1e-12)
    curve = run.tables["curves"].query("characteristic == 'wave' and train_end == '1996-09'")
    drawn = np.interp(terms.at["wave", "value"] + 0.5, curve["rank"], curve["effect"])
    assert terms.at["wave", "effect"] == pytest.approx(drawn)


def test_what_cannot_be_explained_gets_a_message(run):
    cell = {"asset": "s3", "time": "1997-02"}
    with pytest.raises(StrategyError, match="no forecast_terms"):
        twopass.explain(run, "historical-mean", **cell)
    with pytest.raises(SettingsError, match="no asset 'S3'"):
        twopass.explain(run, "additive", **cell | {"asset": "S3"})
    with pytest.raises(SettingsError, match="forecasts 1996-01 to 1997-12"):
        twopass.explain(run, "additive", **cell | {"time": "1995-12"})
    with pytest.raises(DataError, match="terms add up to"):
        twopass.explain(run, "additive", **cell, panel=market(9, n_assets=60))


def test_the_figures_show_the_tables_in_percent(run):
    [panel] = twopass.plots.curves(run, "additive", characteristics=["wave"]).child_axes
    curve = run.tables["curves"].query("characteristic == 'wave' and train_end == '1997-06'")
    np.testing.assert_allclose(panel.lines[-2].get_ydata(), 100 * curve["effect"])
    strongest = twopass.plots.surfaces(run, "additive").child_axes[0]
    assert (strongest.get_xlabel(), strongest.get_ylabel()) == ("steep", "idle")
    [image] = twopass.plots.term_shares(run, "additive").images
    np.testing.assert_allclose(image.get_array().sum(axis=0), 100)
