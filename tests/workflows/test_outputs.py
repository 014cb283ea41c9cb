"""Signals and weights, from a strategy's declaration to the summary."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twopass
from tests.helpers import SPLIT, small_panel, words
from twopass_strategies import FamaMacBeth, FromFile

SPLITS = {"test": SPLIT}
R_SQUARED = ["r2", "r2_mean", "r2_timing", "r2_cross_section", "r2_loadings"]


class Ranker(twopass.PooledStrategy):
    """The first characteristic, for the stocks whose second is positive."""

    output = "signal"
    scale: float = 1.0

    def fit(self, block):
        return {}

    def forecast(self, month, fitted):
        first, second = month.characteristics.T[:2]
        return np.where(second > np.median(second), self.scale * first, np.nan)


class Holder(Ranker):
    output = "weight"

    def forecast(self, month, fitted):
        return np.where(month.characteristics[:, 0] > 0, 0.5, np.nan)


class Given(twopass.OutsideStrategy):
    file: Path

    def read(self, assets):
        return twopass.OutsideForecasts(rows=pd.read_csv(self.file), excess=False)


def long(values, name):
    return values.sel(time=slice(*SPLIT["test"])).to_series().dropna().rename(name).reset_index()


def backtest_file(folder, panel, rows, **options):
    rows.to_csv(folder / "f.csv", index=False)
    return twopass.backtest(panel, FromFile(file=folder / "f.csv", **options), SPLITS)


@pytest.fixture(scope="module")
def panel():
    return small_panel(n_assets=60, n_characteristics=2)


@pytest.fixture(scope="module")
def first(panel):
    return panel["characteristics"].isel(characteristic=0, drop=True)


@pytest.fixture(scope="module")
def forecasts_alone(panel):
    splits = SPLITS | {"short": {"test": ["2004-01", "2004-12"]}}
    return twopass.backtest(panel, ["fama-macbeth", "historical-mean", "combination"], splits)


@pytest.fixture(scope="module")
def mixed(panel):
    strategies = {
        "ranker": Ranker(),
        "tiny": Ranker(scale=1e-20),
        "holder": Holder(),
        **{name: name for name in ("fama-macbeth", "historical-mean", "combination")},
    }
    return twopass.backtest(panel, strategies, SPLITS | {"short": {"test": ["2004-01", "2004-12"]}})


def test_they_change_no_score_of_the_forecasts(mixed, forecasts_alone):
    with_signals = {"stock_scores", "sorts", "sort_returns"}
    for name, expected in forecasts_alone.tables.items():
        if name != "selection":
            rows = mixed.tables[name]
            if name in with_signals:
                rows = rows[~rows["strategy"].isin(["ranker", "tiny"])].reset_index(drop=True)
            pd.testing.assert_frame_equal(rows, expected, obj=name)
    assert list(mixed.forecasts["output"]) == ["signal", "signal", "weight", *["forecast"] * 3]


@pytest.mark.parametrize("name", ["ranker", "tiny"])
def test_a_signal_of_any_scale_is_scored_on_its_own_stocks(mixed, panel, first, name):
    second = panel["characteristics"].isel(characteristic=1, drop=True)
    rows = long(first.where(second > second.median("asset")), "signal")
    rows = rows.merge(long(panel["returns"], "returns"), how="left")
    correlations = [
        stats.spearmanr(month["signal"], month["returns"]).statistic
        for _, month in rows.dropna().groupby("time")
    ]
    scores = mixed.tables["stock_scores"].set_index(["split", "strategy"]).loc["test", name]
    assert scores["n"] == len(rows.dropna())
    assert scores["rank_correlation"] == pytest.approx(np.mean(correlations))
    assert scores[R_SQUARED].isna().all()

    by_month = rows.groupby("time")["signal"]
    top = rows[(by_month.rank() - 0.5) / by_month.transform("size") >= 0.8]
    earned = mixed.tables["sort_returns"].query(
        "split == 'test' and strategy == @name and weighting == 'equal' and portfolio == '5'"
    )
    np.testing.assert_allclose(
        earned["excess_return"], top.fillna(0).groupby("time")["returns"].mean()
    )
    assert "on the same months but on its own stocks" in words(mixed.summary())


def test_compare_leaves_the_forecasts_their_stocks(mixed, forecasts_alone, panel):
    narrow = twopass.backtest(panel.isel(asset=slice(40)), Ranker(), SPLITS)
    expected = twopass.compare({"a": forecasts_alone})
    found = twopass.compare({"a": mixed, "b": narrow})
    pd.testing.assert_frame_equal(found.scores, expected.scores)
    pd.testing.assert_frame_equal(found.comparisons, expected.comparisons)
    ranks = found.rank_correlations.query("period == '2004-01 to 2004-12' and split == 'short'")
    scores = mixed.tables["stock_scores"].query("split == 'short'")
    columns = ["strategy", "n", "n_months", "rank_correlation"]
    pd.testing.assert_frame_equal(
        ranks[columns].reset_index(drop=True), scores[columns].reset_index(drop=True)
    )
    other = twopass.backtest(panel.assign(returns=panel["returns"] / 2), Ranker(), SPLITS)
    with pytest.raises(twopass.DataError, match="different returns"):
        twopass.compare({"a": mixed, "b": other})


def test_an_export_has_a_column_for_each_output(mixed, tmp_path):
    twopass.export_forecasts(mixed, tmp_path / "all.parquet", split="test")
    rows = pd.read_parquet(tmp_path / "all.parquet")
    columns = {"ranker": "signal", "holder": "given_weight", "fama-macbeth": "forecast"}
    for name, column in columns.items():
        own = rows.loc[rows["strategy"] == name, list(columns.values())].dropna(axis=1, how="all")
        stored = mixed.forecasts.sel(split="test", strategy=name).values
        assert list(own) == [column]
        np.testing.assert_array_equal(own[column], stored[~np.isnan(stored)])
    twopass.export_forecasts(mixed, tmp_path / "one.csv", strategy="fama-macbeth")
    assert not {"signal", "given_weight"} & set(pd.read_csv(tmp_path / "one.csv"))


@pytest.mark.parametrize("strategy", [Ranker(), Holder()], ids=["signal", "weight"])
def test_a_run_without_forecasts_works_throughout(panel, tmp_path, strategy):
    splits = SPLITS | {"inside": {"test": ["2004-01", "2004-12"]}}
    twopass.backtest(panel, {"mine": strategy}, splits, out=tmp_path / "run", report=False)
    run = twopass.score(tmp_path / "run", scoring={"quantiles": 2}, workers=1)
    is_signal = strategy.output == "signal"
    assert run.metrics.empty and run.tables["wild_forecasts"].empty
    assert set(run.tables["sorts"]["portfolio"]) == (
        {"1", "2", "long-short"} if is_signal else set()
    )
    page = (tmp_path / "run" / "report.html").read_text()
    for text in (run.summary(), run._repr_html_(), page):
        assert "no forecasts of returns to judge" in text and "failed" not in text
        assert ("Rank correlation" in text) == is_signal
    comparison = twopass.compare(run)
    assert "no R² is compared" in comparison.summary() and "no R²" in comparison._repr_html_()
    assert len(comparison.rank_correlations) == 2 * is_signal
    assert twopass.export_forecasts(run, tmp_path / "f.csv") == run.forecasts.count()

    ahead = panel.copy(deep=True)
    ahead["returns"][-1] = ahead["factors"][-1] = np.nan
    assert twopass.fit(ahead, strategy).train[1] == "2004-11"
    coming = twopass.forecast(ahead, strategy)
    assert list(coming) == ["time", "asset", strategy.output]
    last = run.forecasts.sel(model="all", split="test", strategy="mine").values[-1]
    np.testing.assert_array_equal(coming[strategy.output], last[~np.isnan(last)])


@pytest.mark.slow
def test_the_checks_follow_a_signals_scale():
    class Large(Ranker):
        def forecast(self, month, fitted):
            return 1e12 * (month.characteristics[:, 0] - month.characteristics[:, 0].mean())

    class Unseeded(Ranker):
        def forecast(self, month, fitted):
            return 1e-15 * np.random.default_rng().random(len(month.assets))

    assert twopass.check_strategy(Large())["passed"].all()
    assert twopass.check_strategy(Holder())["passed"].all()
    with pytest.raises(twopass.StrategyError, match="moved the signal"):
        twopass.check_strategy(Unseeded())


class PerAsset(twopass.PerAssetStrategy):
    output = "signal"

    def fit(self, block, shared):
        return {}

    def forecast(self, month, fitted, shared):
        return month.characteristics[:, 0]


class Misspelt(Ranker):
    output = "weights"


@pytest.mark.parametrize(
    ("strategies", "message"),
    [
        ([PerAsset()], "Write a twopass.PooledStrategy"),
        ([Misspelt()], "Did you mean 'weight'"),
        ([Ranker(), "combination"], "none that forecasts"),
        ([Holder(), {"use": "combination", "of": ["Holder"]}], "'Holder' gives weights"),
        ([{"use": "tuned", "strategy": [Ranker(), "fama-macbeth"]}], "choose among only forecasts"),
    ],
)
def test_what_cannot_have_another_output_is_refused(panel, strategies, message):
    with pytest.raises(twopass.TwopassError, match=message):
        twopass.backtest(panel, strategies, SPLITS)


def test_an_unrelated_option_named_output_keeps_its_meaning(panel):
    class Older(FamaMacBeth):
        output: str = "log.txt"

    assert list(twopass.backtest(panel, Older(), SPLITS).forecasts["output"]) == ["forecast"]


def test_only_weights_are_kept_for_stocks_that_are_not_eligible(panel, first, tmp_path):
    screened = panel.assign(eligible=first > 0)
    weights = long(first.fillna(0) * 0 + 0.01, "weight")
    unknown = pd.DataFrame({"time": weights["time"][:1], "asset": "gone", "weight": -0.25})
    pd.concat([weights, unknown]).to_csv(tmp_path / "w.csv", index=False)
    strategies = {
        "file": FromFile(file=tmp_path / "w.csv"),
        "own": Given(file=tmp_path / "w.csv"),
        "signal": FromFile(file=tmp_path / "w.csv", signal="weight"),
    }
    run = twopass.backtest(screened, strategies, SPLITS)
    stored = run.forecasts.squeeze().compute()
    assert (stored.sel(strategy=["file", "own"]) == 0.01).all()
    np.testing.assert_array_equal(stored.sel(strategy="signal").notnull(), (first > 0)[-24:])
    assert len(run.manifest["warnings"]) == 2
    for warning in run.manifest["warnings"]:
        assert "('gone'): 1.7% of" in warning and "25.0% of wealth, in 2003-01" in warning


@pytest.mark.parametrize(
    ("shift", "warning"), [(0, "Too good to be true"), (1, "Check the timing of from-file")]
)
def test_a_signal_that_holds_returns_gets_a_warning(panel, tmp_path, shift, warning):
    rows = long(100 * panel["returns"].shift(time=shift), "signal")
    assert warning in words(backtest_file(tmp_path, panel, rows).summary())


def test_a_signal_that_misses_months_says_so(panel, first, tmp_path):
    long(first.sel(time="2004"), "signal").to_csv(tmp_path / "f.csv", index=False)
    run = twopass.backtest(panel, [FromFile(file=tmp_path / "f.csv"), "historical-mean"], SPLITS)
    assert "of 24 months, from-file ranks stocks in only 12 months" in words(run.summary())


@pytest.mark.parametrize("output", ["forecast", "signal", "weight"])
def test_a_file_of_just_the_stocks_whose_return_followed_gets_a_warning(tmp_path, output):
    panel = small_panel(n_assets=40, balanced=True)
    returns = panel["returns"].values
    returns[np.random.default_rng(0).random(returns.shape) < 0.04] = np.nan
    values = 0.01 * panel["characteristics"].isel(characteristic=0, drop=True)
    with_hindsight = values.where(panel["returns"].notnull(), 0 if output == "weight" else np.nan)
    files = {
        "hindsight": with_hindsight,
        "all": values,
        "few": values.isel(asset=slice(2)),
        "traded last month": values.where(panel["returns"].shift(time=1).notnull()),
    }
    for name, given in files.items():
        long(given, output).to_csv(tmp_path / f"{name}.csv", index=False)
    strategies = {name: FromFile(file=tmp_path / f"{name}.csv") for name in files}
    (warning,) = twopass.backtest(panel, strategies, SPLITS, chunk_size=16).manifest["warnings"]
    vanished = (np.isnan(returns[-24:]) & ~np.isnan(returns[-25:-1])).sum()
    assert warning.startswith("hindsight seems to list just") and f" {vanished} times" in warning


def test_stocks_that_are_not_yet_traded_are_no_sign_of_hindsight(tmp_path):
    panel = small_panel(n_assets=40, balanced=True).drop_dims("characteristic")
    panel["returns"][:-6, :10] = np.nan
    rows = long(panel["returns"] * 0 + 0.01, "forecast")
    assert not backtest_file(tmp_path, panel, rows).manifest["warnings"]


def test_weights_without_a_rule_are_not_said_to_be_traded(panel):
    run = twopass.backtest(panel, Holder(), {"s": {"test_share": 0.1}})
    summary = words(run.summary())
    assert 'rule = "weights"' in summary
    assert "are traded" not in summary
