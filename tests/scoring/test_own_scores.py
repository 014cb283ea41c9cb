"""A user's own score: what it sees, where it goes, and what its failure costs."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twopass
from experiments.examples import hit_rate
from tests.helpers import SPLIT, cli, words
from tests.scoring import toys


class Seen(twopass.Score):
    """<b>Sums</b> that show what it saw."""

    columns = {"error": "return", "n": "count", "size": "ratio", "mines": "ratio", "c2": "ratio"}
    better = "lower"

    def measure(self, month):
        return {
            "error": np.abs(month.returns - month.forecast).mean(),
            "n": len(month.assets),
            "size": np.nansum(month.market_cap),
            "mines": (month.category == "mines").sum(),
            "c2": month.characteristics["c2"] @ month.returns,
        }


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    strategies = {"linear": toys.Linear(), "steep": toys.Linear(slope=0.5)}
    return twopass.backtest(
        toys.rich_panel(),
        strategies,
        {"s": {"test": toys.TEST, "refit_every": 12}},
        scoring={"scores": [Seen(characteristics=["c2"]), hit_rate.HitRate]},
        out=tmp_path_factory.mktemp("run"),
        chunk_size=32,
    )


def test_it_sees_each_month_of_the_common_universe(run):
    rows = toys.long_table(run, toys.rich_panel(), "steep", "s").dropna(subset="returns")
    by_month = rows.assign(
        error=(rows["returns"] - rows["forecast"]).abs(),
        mines=rows["category"] == 1,
        c2=rows["c2"] * rows["returns"],
    ).groupby("time")
    wanted = by_month.agg(
        error=("error", "mean"),
        n=("asset", "size"),
        size=("market_cap", "sum"),
        mines=("mines", "sum"),
        c2=("c2", "sum"),
    )
    monthly = run.tables["seen_monthly"].query("strategy == 'steep'").set_index("time")
    assert monthly.loc["2002-07", list(wanted)].isna().all()  # it has no returns
    np.testing.assert_allclose(monthly.loc[wanted.index, list(wanted)], wanted.astype(float))
    means = twopass.open_run(run.folder).tables["seen"].query("strategy == 'steep'").iloc[0]
    assert means["n_months"] == 47
    np.testing.assert_allclose(means[list(wanted)].astype(float), wanted.mean())


def test_it_gets_the_verdicts_tests_against_the_unlisted_mean_and_the_others(run):
    tests = run.tables["seen_comparisons"].set_index(["strategy", "against"])
    errors = run.tables["seen_monthly"].pivot(index="time", columns="strategy", values="error")
    saved = (errors["steep"] - errors["linear"]).dropna()
    row = tests.loc["linear", "steep"]
    assert row["mean_difference"] == pytest.approx(saved.mean())
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(row["statistic"], 5))
    assert (row["verdict"], row["benchmark"]) == ("better", "")
    row = tests.loc["steep", "historical-mean"]
    assert (row["verdict"], row["benchmark"]) == ("worse", "against")
    hits = run.tables["hit_rate_comparisons"].set_index(["strategy", "against"])
    rate = run.tables["hit_rate"].set_index("strategy")["hit_rate"]
    ahead = hits.loc["linear", "historical-mean"]["mean_difference"]
    assert ahead == pytest.approx(rate["linear"] - 0.5)


def test_it_reaches_the_summary_and_the_report_as_text(run):
    assert "A lower error is better" in words(run.summary()) and "worse on average" in words(
        run.summary()
    )
    with open(f"{run.folder}/report.html", encoding="utf-8") as file:
        page = file.read()
    for text in (page, run._repr_html_()):
        assert "&lt;b&gt;Sums" in text and "<b>Sums" not in text
    assert len(pd.read_csv(f"{run.folder}/tables/1-all-s-score-hit-rate.csv")) == 2


class Faulty(twopass.Score):
    fault: str

    def measure(self, month):
        if np.ptp(month.forecast) == 0 and self.fault == "flat":
            raise ValueError("all tied")
        if self.fault == "writes":
            month.returns[0] = 0
        if self.fault == "crashes":
            os._exit(1)
        wrong = {"shape": month.returns, "keys": {"other": 1}, "none": None, "infinite": np.inf}
        return wrong.get(self.fault, 1.0)


def test_a_failure_costs_only_that_score_and_says_why(panel):
    messages = {
        "flat": "for historical-mean. On the split 's': in 2003-01, Faulty.measure raised ValueE",
        "writes": "read-only",
        "shape": "must give one number for 'value', but it gave a ndarray of shape",
        "keys": "must return a dict with its `columns`, ['value'], but it gave ['other']",
        "none": "must give a finite number for 'value', or NaN",
        "infinite": "but it gave inf",
    }
    scores = {fault: Faulty(fault=fault) for fault in (*messages, "sound")}
    with pytest.warns(twopass.TwopassWarning) as caught:
        run = twopass.backtest(
            panel, ["fama-macbeth", "historical-mean"], {"s": SPLIT}, scoring={"scores": scores}
        )
    for (fault, text), warning in zip(messages.items(), caught, strict=True):
        assert f"The score {fault} failed" in str(warning.message) and text in str(warning.message)
        assert str(warning.message) in words(run.summary())
        assert list(run.tables[fault]["strategy"]) == (["fama-macbeth"] if fault == "flat" else [])
    assert len(run.tables["sound"]) == len(run.tables["stock_scores"]) == 2 and run.failures.empty


class Labelled(Faulty):
    columns = {"time": "ratio"}


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ({"metrics": hit_rate.HitRate}, "a table 'metrics', and twopass has one"),
        ({"latent_factors": hit_rate.HitRate}, "a strategy or another score has one"),
        ({"a": hit_rate.HitRate, "a_monthly": hit_rate.HitRate}, "another score has one"),
        ({"../x": hit_rate.HitRate}, "will not do"),
        ([hit_rate.HitRate, hit_rate.HitRate()], "Two scores are named 'hit_rate'"),
        ([Labelled(fault="")], "cannot have a column 'time'"),
        ([twopass.Score], "lacks the method measure"),
        ([len], "Subclass twopass.Score"),
        (["hit_rate"], "file.py:Class"),
        ([{"use": Faulty, "falt": ""}], "Did you mean 'fault'"),
        ([Seen(characteristics=["c9"])], "no characteristic 'c9'"),
    ],
)
def test_a_bad_declaration_is_refused_before_any_fit(panel, tmp_path, scores, message):
    with pytest.raises(twopass.TwopassError, match=message):
        twopass.backtest(
            panel, "ipca", {"s": SPLIT}, scoring={"scores": scores}, out=tmp_path / "run"
        )
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_on_workers_it_gives_the_same_and_even_a_crash_costs_only_itself(store, tmp_path):
    (tmp_path / "c.toml").write_text(
        f"""panel = "panel.zarr"
strategies = ["fama-macbeth", "historical-mean"]
splits.s.test = {SPLIT["test"]}
scoring.scores = [{{ use = '{__file__}:Faulty', fault = "crashes" }}, '{hit_rate.__file__}:HitRate']
"""
    )
    done = cli("run", tmp_path / "c.toml", "--out", tmp_path / "run", "--workers", 2)
    assert done.returncode == 1 and "The score faulty failed for every strategy" in done.stderr
    run = twopass.open_run(tmp_path / "run")
    here = twopass.backtest(
        store,
        list(run.manifest["strategies"]),
        {"s": SPLIT},
        scoring={"scores": [hit_rate.HitRate]},
    )
    for name in ("hit_rate", "hit_rate_comparisons", "stock_scores"):
        pd.testing.assert_frame_equal(run.tables[name], here.tables[name])


def test_a_renamed_historical_mean_is_the_benchmark_of_its_tests(panel):
    strategies = {"slopes": "fama-macbeth", "mean": "historical-mean"}
    scoring = {"scores": f"{hit_rate.__file__}:HitRate"}
    run = twopass.backtest(panel, strategies, {"s": SPLIT}, scoring=scoring)
    tests = run.tables["hit_rate_comparisons"][["strategy", "against", "benchmark"]]
    assert tests.values.tolist() == [["slopes", "mean", "against"], ["mean", "slopes", "strategy"]]


class NearlyTheMean(twopass.PooledStrategy):
    def fit(self, block):
        return {"mean": np.nanmean(block.returns, axis=1).mean()}

    def forecast(self, month, fitted):
        return fitted["mean"] + 1e-12 * month.characteristics[:, 0]


def test_forecasts_that_only_round_to_the_mean_are_not_the_benchmark_of_a_score_of_ranks(panel):
    strategies = {"slopes": "fama-macbeth", "faint": NearlyTheMean()}
    run = twopass.backtest(panel, strategies, {"s": SPLIT}, scoring={"scores": [hit_rate.HitRate]})
    tests = run.tables["hit_rate_comparisons"].query("benchmark == 'against'")
    assert set(tests["against"]) == {"historical-mean"}
    np.testing.assert_allclose(tests["mean_difference"], run.tables["hit_rate"]["hit_rate"] - 0.5)
    assert "faint forecasts the historical mean" in words(run.summary())


class UnlessConstant(hit_rate.HitRate):
    def measure(self, month):
        return super().measure(month) if np.ptp(month.forecast) else np.nan


def test_the_summary_says_why_a_score_has_no_benchmark(panel):
    scoring = {"scores": [UnlessConstant]}
    run = twopass.backtest(panel, "fama-macbeth", {"s": SPLIT}, scoring=scoring)
    assert "The historical mean has no value of it" in words(run.summary())
