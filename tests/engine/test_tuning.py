"""Strategies that choose among others, and sweeps."""

import numpy as np
import pytest

import twopass
from experiments.examples.one_factor import OneFactor
from tests.helpers import SPLIT, small_panel

SPLITS = {"s": SPLIT | {"refit_every": 12}}


class Shrunk(twopass.PerAssetStrategy):
    """An asset's own mean and betas, scaled down."""

    weight: float = 1.0
    settings: dict[str, float] = {}

    def fit(self, block, shared):
        if self.weight < 0:
            raise ValueError("a negative weight")
        returns = np.nan_to_num(block.returns)
        betas = returns.T @ block.factors / (block.observed.T @ block.factors**2)
        return {"mean": np.nanmean(block.returns, axis=0), "betas": betas}

    def forecast(self, month, fitted, shared):
        mean = self.weight * fitted["mean"] + self.settings.get("shift", 0.0)
        loadings = self.weight * fitted["betas"]
        return twopass.ForecastParts(intercept=mean, factor_part=0 * mean, loadings=loadings)


def tuned(grid, **options):
    return {"use": "tuned", "strategy": Shrunk, "grid": grid, "validation": 12} | options


def slow_loss(panel, strategies, name, end, loss):
    """On the year to `end`, from plain fits."""
    window, year = panel.sel(time=slice(f"{end - 1}-12")), panel.sel(time=str(end))
    fits = {key: twopass.fit(window, strategy) for key, strategy in strategies.items()}
    returns = year["returns"].where(
        np.all([fit.kept for fit in fits.values()], axis=0) & year["returns"].notnull()
    )
    weight, arrays = strategies[name].weight, fits[name].arrays
    errors = returns - weight * arrays["mean"]
    monthly = {
        "cross-section": errors.var("asset"),
        "total": (errors**2).mean("asset"),
        "timing": errors.mean("asset") ** 2,
        "loadings": (
            (returns - weight * year["factors"].values @ arrays["betas"].values.T) ** 2
        ).mean("asset"),
    }
    return float(monthly[loss].mean())


@pytest.mark.parametrize("loss", ["cross-section", "total", "timing", "loadings"])
def test_the_winner_has_the_least_loss_on_the_assets_that_all_forecast(panel, loss):
    grid = {"weight": [0.0, 1.0], "min_months": [24, 100]}
    candidates = twopass.sweep(Shrunk, grid)
    strategies = {"tuned": tuned(grid, loss=loss)} | candidates
    run = twopass.backtest(panel, strategies, SPLITS, chunk_size=16)
    for end, rows in run.tables["choices"].groupby("train_end"):
        year = int(end[:4])
        expected = [slow_loss(panel, candidates, name, year, loss) for name in candidates]
        assert list(rows["candidate"]) == list(candidates)
        np.testing.assert_allclose(rows["loss"], expected, rtol=1e-10)
        assert list(rows["winner"]) == [i == np.argmin(np.round(expected, 14)) for i in range(4)]
        winner, forecasts = (
            rows.loc[rows["winner"], "candidate"].item(),
            run.forecasts.sel(time=str(year + 1)),
        )
        np.testing.assert_array_equal(
            forecasts.sel(strategy="tuned"), forecasts.sel(strategy=winner)
        )
        assert run.fit("tuned", train_end=end).arrays.equals(run.fit(winner, train_end=end).arrays)
    # Three windows for each candidate: the second refit's trials are the first refit's fits.
    assert run.manifest["work"]["fits"] == 3 * 4


def test_no_test_month_moves_a_choice(panel):
    strategy = tuned({"weight": [0.0, 0.3, 1.0]})
    before = twopass.backtest(panel, strategy, {"s": SPLIT})
    panel["returns"].loc["2003-01":] = panel["returns"].sel(time=slice("2002-12")).mean("time") * 5
    after = twopass.backtest(panel, strategy, {"s": SPLIT})
    assert before.tables["choices"].equals(after.tables["choices"])
    assert before.forecasts.equals(after.forecasts)


def test_pooled_candidates_share_fits_and_are_resumed(panel, tmp_path):
    strategy = tuned({"parameters.alpha": [1.0, 1e6]}, strategy="sklearn")
    work = [
        twopass.backtest(panel, strategy, SPLITS, out=tmp_path, report=False).manifest["work"]
        for _ in range(2)
    ]
    assert [(w["reused"], w["fits"]) for w in work] == [(0, 5), (5, 5)]


def test_a_candidate_that_fails_is_left_out_and_reported(panel):
    strategies = {"some": tuned({"weight": [-1.0, 0.5]}), "all": tuned({"weight": [-1.0, -2.0]})}
    with pytest.warns(twopass.TwopassWarning, match="No candidate has a score.*negative weight"):
        run = twopass.backtest(panel, strategies, {"s": SPLIT})
    choices = run.tables["choices"]
    assert list(choices["winner"]) == [False, True] and "negative weight" in choices["note"][0]
    assert list(run.failures["strategy"]) == ["all"]
    assert any("some chose without 1" in note for note in run.manifest["notes"])


def test_candidates_may_be_of_any_kind_and_options_may_be_nested(panel):
    inner = tuned({"settings": {"shift": [0.0, 1.0]}}, loss="total", name="inner")
    mix = {"use": "combination", "of": ["historical-mean", "fama-macbeth"]}
    strategy = {"use": "tuned", "strategy": [inner, mix, OneFactor()], "validation": 12}
    run = twopass.backtest(panel, [strategy, "historical-mean", "fama-macbeth"], {"s": SPLIT})
    choices = run.tables["choices"]
    assert list(choices["candidate"]) == ["inner", "combination", "OneFactor"]
    assert choices["loss"].notna().all() and run.forecasts.sel(strategy="tuned").max() < 0.5
    fit = twopass.fit(panel, inner)
    assert list(fit.tables["choices"]["candidate"]) == ["Shrunk(shift=0.0)", "Shrunk(shift=1.0)"]


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (tuned({}), "empty"),
        (tuned({"weight": []}), "one or more values for weight"),
        (tuned({"weight": 1.0}), "one or more values for weight"),
        (tuned({"weight": [1.0, 1.0]}), "repeats a value"),
        (tuned({"wieght": [1.0]}), "unknown key 'wieght'. Did you mean 'weight'"),
        (tuned({"parameters.alhpa": [1.0]}, strategy="sklearn"), "alhpa"),
        (tuned(None), "give a grid"),
        (tuned(None, strategy=[]), "empty list"),
        (tuned({"weight": [1.0]}, validation=156), "leaves 0 training months"),
        (tuned({"weight": [1.0]}, validation=100), "leaves 56 training months.*need 60"),
        (tuned({"limit": [9]}, strategy=OneFactor, loss="loadings"), "latent factors"),
        ({"use": "aogl", "sweep": {"critrion": ["aic"]}}, "Did you mean 'criterion'"),
    ],
)
def test_mistakes_show_before_any_fit(tmp_path, strategy, message):
    with pytest.raises(twopass.SettingsError, match=message):
        twopass.backtest(small_panel(n_assets=4), strategy, {"s": SPLIT}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_campaign_sweeps_and_tunes_a_plug_in_beside_it(store, tmp_path):
    (tmp_path / "level.py").write_text(
        "import pathlib, numpy, twopass\n"
        "class Level(twopass.PooledStrategy):\n"
        "    source: pathlib.Path\n"
        "    def fit(self, block): return float(self.source.read_text())\n"
        "    def forecast(self, month, fitted): return numpy.full(len(month.assets), fitted)\n"
    )
    for name, level in (("a", "0.09"), ("b", "0.005")):
        (tmp_path / name).write_text(level)
    (tmp_path / "c.toml").write_text(
        'panel = "panel.zarr"\nstrategies = [\n'
        '{ name = "level", use = "level.py:Level", sweep = { source = ["a", "b"] } },\n'
        '{ use = "tuned", strategy = "level.py:Level", grid.source = ["a", "b"],'
        ' loss = "total" },\n'
        ']\n[splits.s]\ntest = ["2003-01", "2004-12"]\n'
    )
    run = twopass.run_campaign(tmp_path / "c.toml", tmp_path / "run", report=False)
    assert run.manifest["sweeps"] == {"level": ["level(source=a)", "level(source=b)"]}
    assert list(run.forecasts.max(["time", "asset"]).values.ravel()) == [0.09, 0.005, 0.005]


def test_a_model_or_a_panel_without_factors_runs_what_needs_none(panel):
    strategies = ["fama-macbeth", "historical-mean"]
    full = twopass.backtest(panel, strategies, {"s": SPLIT})
    bare = twopass.backtest(panel.drop_vars(["factors", "instruments"]), strategies, {"s": SPLIT})
    model = twopass.backtest(panel, strategies, {"s": SPLIT}, models=twopass.Model(factors=[]))
    assert full.forecasts.equals(bare.forecasts) and full.forecasts.equals(model.forecasts)
    assert bare.fit("fama-macbeth").arrays.equals(full.fit("fama-macbeth").arrays)
    with pytest.raises(twopass.SettingsError, match="'aogl'.*needs factors"):
        twopass.fit(panel, "aogl", model={"factors": []})


def test_a_silent_candidate_does_not_empty_the_others_universe(panel):
    class Silent(twopass.PooledStrategy):
        def fit(self, block):
            return None

        def forecast(self, month, fitted):
            return np.full(len(month.assets), np.nan)

    choices = twopass.fit(panel, tuned(None, strategy=[Silent, Shrunk])).tables["choices"]
    assert list(choices["winner"]) == [False, True] and "no forecast" in choices["note"][0]
