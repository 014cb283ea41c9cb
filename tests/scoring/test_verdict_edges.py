"""The verdict where its input is degenerate, unlike, short, or merely listed another way."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twopass
from tests.helpers import small_panel, words
from tests.scoring.toys import Handed
from twopass.scoring.statistics import significance
from twopass.scoring.statistics.grouping import Grouping
from twopass.scoring.statistics.performance import sharpe_ratio
from twopass.scoring.statistics.verdicts import judge_pairs
from twopass.scoring.stocks.comparisons import pair_rows
from twopass.scoring.stocks.losses import Losses

SPLIT = twopass.Split(test=["2000-01", "2004-12"])


def market(seed, n_months=60, n_stocks=300):
    """Returns, and forecasts of every quality. Two are the historical mean."""
    rng = np.random.default_rng(seed)
    skill = rng.normal(0, 0.015, (n_months, n_stocks))
    returns = 0.02 + skill + rng.normal(0, 0.03, (n_months, 1)) + rng.normal(0, 0.08, skill.shape)
    forecasts = {
        f"s{number}": rng.normal(0.01, 0.01)
        + skill * rng.random()
        + rng.normal(0, 0.01, skill.shape)
        for number in range(4)
    }
    return returns, forecasts | {"flat": 0 * skill + 0.0031, "level": 0 * skill + 0.0031}


def verdicts(returns, forecasts, mean=0.0031):
    month, _ = at = np.nonzero(~np.isnan(returns))
    everyone = Grouping(month, 0, (len(returns), 1), returns[at])
    losses = {}
    for name, own in forecasts.items():
        moments = everyone.moments((returns - own)[at], None)
        losses[name] = Losses.of(
            {k: v[:, 0] for k, v in moments.items()}, np.full(len(returns), mean)
        )
    rows = pair_rows(losses, unlisted_mean="mean", loadings_benchmark=None, latent={})
    return {(r["loss"], r["strategy"], r["against"]): (r["verdict"], r["basis"]) for r in rows}


@pytest.mark.parametrize("seed", range(12))
def test_order_names_and_scale_change_no_verdict(seed):
    returns, forecasts = market(seed)
    expected = verdicts(returns, forecasts)
    assert {verdict for verdict, _ in expected.values()} == {"better", "worse", "unclear"}
    assert verdicts(returns, dict(reversed(forecasts.items()))) == expected
    names = dict(zip(forecasts, ["z", "y", "x", "w", "v", "historical-mean"], strict=True))
    renamed = verdicts(returns, {names[name]: own for name, own in forecasts.items()})
    assert {key: renamed[key[0], names[key[1]], names[key[2]]] for key in expected} == expected
    for scale in (1e-9, 7.0):
        scaled = {name: scale * own for name, own in forecasts.items()}
        assert verdicts(scale * returns, scaled, scale * 0.0031) == expected


@pytest.mark.parametrize("seed", range(12))
def test_nothing_beats_its_copy_in_single_precision(seed):
    returns, forecasts = market(seed, n_months=240, n_stocks=20)
    forecasts |= {"perfect": returns, "wild": 1e3 * forecasts["s0"], "high": 0 * returns + 0.3}
    for own in forecasts.values():
        found = verdicts(returns, {"own": own, "copy": own.astype(np.float32)})
        assert {found[key] for key in found if key[1:] == ("own", "copy")} == {("unclear", "")}


@pytest.mark.parametrize("n_months", range(4, 25))
def test_few_patterns_of_coin_flips_get_a_verdict(n_months):
    patterns = np.random.default_rng(n_months).choice([-1, 1], (400, n_months))
    if n_months < 9:
        patterns = np.array(list(product([-1, 1], repeat=n_months)))
    tests = [judge_pairs({"a": 5.0 - own, "b": 5.0 + 0 * own}, "b")[0] for own in patterns]
    assert np.mean([test.verdict != "unclear" for test in tests]) <= 0.06
    for test in tests[:30]:
        exact = stats.binomtest(round(test.months_won * n_months), n_months).pvalue
        assert test.p_value_months >= exact - 1e-12


def test_rounding_is_no_variance():
    factor = np.random.default_rng(0).normal(0.01, 0.04, (60, 1))
    for copy in (factor[:, 0] * 3 / 3, factor[:, 0].astype(np.float32).astype(float)):
        assert np.isnan(significance.intercept_test(copy, factor).statistic)
    constant = (factor[:, 0] + 0.003) - factor[:, 0]
    assert constant.std() > 0
    assert np.isnan(sharpe_ratio(constant)) and np.isnan(sharpe_ratio(constant - 0.003))
    assert np.isnan(significance.mean_test(constant).p_value)
    assert np.isnan(significance.diebold_mariano(constant, 1).p_value)
    assert np.isnan(significance.fixed_b_statistic(constant, 12))


def test_a_score_and_its_test_that_point_opposite_ways_give_no_verdict():
    panel = small_panel(n_assets=400, balanced=True)
    signal = np.random.default_rng(0).normal(0, 0.02, panel["returns"].shape)
    is_late = np.arange(180)[:, None] >= 174
    panel["returns"] += np.where(is_late, -1, 2) * signal
    panel["returns"] = panel["returns"].where(is_late | (np.arange(400) < 20))
    table = 0 * panel["returns"].to_pandas() + signal
    run = twopass.backtest(panel, {"fading": Handed(table=table)}, SPLIT)
    rows = run.tables["stock_comparisons"].query("strategy == 'fading' and loss == 'cross-section'")
    [test] = rows.itertuples()
    assert run.tables["stock_scores"]["r2_cross_section"].item() < 0 < test.mean_difference
    assert test.p_adjusted < 0.05 and test.verdict == "unclear"
    assert "weighs a month by its stocks" in words(run.summary())


def test_latent_loadings_are_tested_only_against_equally_many():
    strategies = {
        "one": {"use": "ipca", "n_factors": 1},
        "two": {"use": "ipca", "n_factors": 2},
        "other": {"use": "ipca", "n_factors": 2, "intercept": True},
    }
    splits = {"a": SPLIT, "b": {"test": SPLIT.test, "window": 60}}
    run = twopass.backtest(small_panel(), strategies, splits)
    for name in ("stock_comparisons", "cell_comparisons"):
        rows = run.tables[name].query("loss == 'loadings'")
        assert len(rows) and ((rows["strategy"] == "one") == (rows["against"] == "one")).all()


class Sometimes(twopass.PooledStrategy):
    def fit(self, block):
        return {}

    def forecast(self, month, fitted):
        zeros = np.zeros(len(month.assets))
        if month.time < np.datetime64("2003-01"):
            return zeros
        loadings = np.ones((len(zeros), len(month.factor_names)))
        return twopass.ForecastParts(intercept=zeros, factor_part=zeros, loadings=loadings)


def test_loadings_in_some_months_get_no_score_and_the_scored_months_are_named():
    panel = small_panel()
    late = (0 * panel["returns"].to_pandas()).loc["2001":]
    strategies = {"some": Sometimes(), "late": Handed(table=late), "all": "time-invariant"}
    run = twopass.backtest(panel, strategies, SPLIT)
    assert list(run.tables["stock_scores"].dropna(subset="r2_loadings")["strategy"]) == ["all"]
    summary = words(run.summary())
    assert "some has loadings in only 24 of the 48 months" in summary
    assert "Tested on 48 of the 60 months, 2001-01 to 2004-12" in summary


@pytest.mark.parametrize(
    ("last", "phrase"),
    [("01", "One month is too few"), ("03", "3 months are too few"), ("12", "historical mean")],
)
def test_short_test_periods_get_a_short_verdict(last, phrase):
    split = twopass.Split(test=["2004-01", f"2004-{last}"])
    scoring = {"trading": {"sort": {"rule": "sort", "cost": 0}}}
    run = twopass.backtest(small_panel(), ["fama-macbeth", "hybrid"], split, scoring=scoring)
    summary = run.summary()
    assert phrase in words(summary) and "nan" not in summary and len(summary.splitlines()) < 32


def test_identical_strategies_and_a_lone_one():
    both = {"a": "historical-mean", "b": "historical-mean"}
    assert "no difference between the historical mean and b" in (
        twopass.backtest(small_panel(), both, SPLIT).summary()
    )
    lone = twopass.backtest(small_panel(), ["historical-mean"], SPLIT).summary()
    assert "Only historical-mean (R² 0.00%) has a score" in lone


def test_compare_takes_returns_that_differ_by_rounding_and_repeats_each_runs_warnings():
    panel = small_panel(n_assets=60, balanced=True)
    panel["returns"][30, 7] = 50.0
    rounded = panel.assign(returns=panel["returns"].round(5))
    runs = {
        "a": twopass.backtest(panel, ["fama-macbeth"], SPLIT),
        "b": twopass.backtest(rounded, ["historical-mean"], SPLIT),
    }
    both = twopass.compare(runs)
    for view in (both.summary(), both._repr_html_()):
        assert "differ by rounding" in words(view) and "In a and b: Check the prices" in view
    own = runs["a"].tables["stock_scores"]["r2_cross_section"]
    pd.testing.assert_series_equal(both.scores["r2_cross_section"][:1], own)
