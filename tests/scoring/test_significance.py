import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.bootstrap import MCS
from scipy import fft, stats
from statsmodels.stats.sandwich_covariance import weights_uniform

import twopass
from tests.helpers import small_panel, words
from twopass.scoring.portfolio.comparisons import comparison_tables
from twopass.scoring.statistics import confidence_set, significance
from twopass_strategies import AOGL, Hybrid, TimeInvariant


def overlapping(seed, n, horizon, columns=1):
    noise = np.random.default_rng(seed).standard_normal((n + horizon - 1, columns))
    return np.lib.stride_tricks.sliding_window_view(noise, horizon, axis=0).mean(axis=-1)


def hac_t(values, lags, **options):
    options |= {"maxlags": lags, "use_correction": False}
    return sm.OLS(values, np.ones(len(values))).fit(cov_type="HAC", cov_kwds=options).tvalues[0]


def test_at_one_month_diebold_mariano_is_students_t():
    differences = overlapping(0, 120, 1)[:, 0] + 0.1
    wanted = stats.ttest_1samp(differences, 0)
    assert significance.diebold_mariano(differences, 1)[:2] == pytest.approx(tuple(wanted))


def test_overlapping_errors_against_statsmodels():
    differences = overlapping(1, 109, 12)[:, 0] + 0.1
    plain = hac_t(differences, 11, weights_func=weights_uniform)
    statistic, p_value, kernel = significance.diebold_mariano(differences, 12)
    assert statistic == pytest.approx(plain * np.sqrt((109 - 11) * (109 - 12)) / 109)
    assert (p_value, kernel) == (pytest.approx(2 * stats.t.sf(abs(statistic), 108)), "rectangular")
    assert significance.clark_west(differences, 12)[:2] == pytest.approx(
        (plain, stats.norm.sf(plain))
    )


def test_a_negative_variance_falls_back_to_bartlett_and_says_so():
    differences = np.tile([1.0, -0.9], 30)
    statistic, _, kernel = significance.clark_west(differences, 2)
    assert (statistic, kernel) == (pytest.approx(hac_t(differences, 1)), "bartlett")


def test_clark_wests_adjustment_by_hand():
    target, small, large = np.array([7.0]), np.array([1.0]), np.array([3.0])
    assert significance.clark_west_differences(target, small, large) == [36 - (16 - 4)]


def as_portfolio(target, forecasts):
    return pd.concat(
        pd.DataFrame({"strategy": name, "forecast": values, "realized": target})
        for name, values in forecasts.items()
    ).assign(model="m", split="s", universe="common", in_sample=False)


@pytest.fixture(scope="module")
def contest():
    """A target, three forecasts of it, and their tables of tests at one month."""
    signal, shock, blur, junk = overlapping(6, 120, 1, 4).T
    target = 0.3 * signal + shock
    forecasts = {"small": 0 * signal, "large": 0.3 * signal + 0.2 * blur, "junk": 2 * junk}
    portfolio = as_portfolio(target, forecasts)
    tables = comparison_tables(portfolio, [("small", "large")], twopass.Scoring(horizons=[1]))
    return target, forecasts, *tables.values()


def test_clark_west_asks_whether_the_larger_model_adds_something(contest):
    target, forecasts, tests, _ = contest
    row = tests.query("test == 'clark-west'").iloc[0]
    # With a small forecast of zero, the adjusted difference is twice this product.
    wanted = hac_t(2 * target * forecasts["large"], 0)
    assert (row["strategy"], row["against"]) == ("large", "small") and wanted > 1
    assert row["statistic"] == pytest.approx(wanted)
    assert row["p_value_textbook"] == pytest.approx(stats.norm.sf(wanted))
    assert row["p_value"] == pytest.approx(stats.t.sf(row["fixed_b_statistic"], row["df"]))


def test_the_confidence_set_holds_the_good_and_not_the_bad(contest):
    sets = contest[3].set_index("strategy")
    assert dict(sets["in_set"]) == {"small": True, "large": True, "junk": False}
    losses = np.column_stack([(contest[0] - contest[1][name]) ** 2 for name in sorted(sets.index)])
    wanted = confidence_set.bootstrap_p_values(losses, 1, 0)
    assert list(sets["p_value_textbook"].sort_index()) == list(wanted)


@pytest.mark.parametrize(("p_value", "member"), [(0.09, False), (0.1, True)])
def test_the_confidence_set_is_for_90_percent(monkeypatch, p_value, member):
    monkeypatch.setattr(confidence_set, "fixed_b_p_values", lambda *_: [p_value, 1.0])
    target, a, b = overlapping(8, 60, 1, 3).T
    sets = comparison_tables(as_portfolio(target, {"a": a, "b": b}), [], twopass.Scoring())[
        "confidence_set"
    ]
    assert set(sets.query("strategy == 'a'")["in_set"]) == {member}


def test_at_twelve_months_the_tests_allow_for_the_overlap(contest):
    target, forecasts = contest[:2]
    scoring = twopass.Scoring(horizons=[12])
    row = comparison_tables(as_portfolio(target, forecasts), [], scoring)["comparisons"].iloc[0]
    ahead = pd.Series(target).rolling(12).mean().dropna().to_numpy()
    saved = (ahead - forecasts["large"][:109]) ** 2 - ahead**2
    assert row["statistic"] == pytest.approx(significance.diebold_mariano(saved, 12)[0])
    assert row["fixed_b_statistic"] == pytest.approx(significance.fixed_b_statistic(saved, 12))


@pytest.mark.parametrize(("n", "horizon"), [(120, 1), (37, 12)])
def test_the_textbook_confidence_set_is_archs(n, horizon):
    losses = overlapping(7, n, horizon, 5) + np.linspace(0, 0.3, 5)
    theirs = MCS(losses, 0.1, 1000, confidence_set.block_length(n, horizon), seed=3)
    theirs.compute()
    ours = confidence_set.bootstrap_p_values(losses, horizon, 3)
    np.testing.assert_allclose(ours, theirs.pvalues.sort_index()["Pvalue"])
    assert len(set(ours)) > 2


def test_the_fixed_b_statistic_against_scipys_cosine_transform():
    values = overlapping(2, 109, 12)[:, 0]
    variance = np.mean(fft.dct(values, norm="ortho")[1:5] ** 2) / 109
    statistic = values.mean() / np.sqrt(variance)
    assert significance.degrees_of_freedom(109, 12) == 4
    assert significance.fixed_b_p_value(values, 12, one_sided=True) == pytest.approx(
        stats.t.sf(statistic, 4)
    )


def test_fixed_b_holds_its_size_where_the_textbook_test_does_not():
    series = overlapping(3, 109, 12, 4000).T
    fixed_b = np.mean([significance.fixed_b_p_value(d, 12, one_sided=False) < 0.05 for d in series])
    assert (
        0.04
        < fixed_b
        < 0.07
        < np.mean([significance.diebold_mariano(d, 12)[1] < 0.05 for d in series])
    )


def test_with_two_strategies_the_confidence_set_is_the_pairwise_test():
    losses = overlapping(4, 120, 1, 2) + np.array([0, 0.25])
    pairwise = significance.fixed_b_p_value(losses[:, 0] - losses[:, 1], 1, one_sided=False)
    assert confidence_set.fixed_b_p_values(losses, 1, 0) == pytest.approx([1, pairwise], abs=0.025)


def test_both_confidence_sets_drop_a_bad_strategy_alone():
    losses = overlapping(5, 600, 1, 4) + np.array([0, 1, 0, 0])
    for procedure in (confidence_set.bootstrap_p_values, confidence_set.fixed_b_p_values):
        assert list(procedure(losses, 1, 0) >= 0.01) == [True, False, True, True]


def test_the_tables_of_a_run():
    strategies = ["aogl", {"name": "twin", "use": "aogl"}, "time-invariant", "hybrid"]
    splits = {
        "out": {"test": ["2000-01", "2004-12"]},
        "in": {"train": ["1990-01", "1994-12"], "in_sample": True},
    }
    run = twopass.backtest(small_panel(), strategies, splits)
    tests = (
        run.tables["comparisons"].query("horizon == 1").set_index(["test", "strategy", "against"])
    )
    assert set(tests["split"]) == {"out"}
    assert set(tests.loc["clark-west"].index) == {
        ("hybrid", "time-invariant"),
        *((large, small) for large in ("aogl", "twin") for small in ("time-invariant", "hybrid")),
    }
    mse = run.metrics.query("split == 'out' and universe == 'common' and horizon == 1")
    mse = mse.set_index("strategy")["rmspe"] ** 2
    row = tests.loc["diebold-mariano", "aogl", "hybrid"]
    assert row["mean_difference"] == pytest.approx(mse["hybrid"] - mse["aogl"])
    assert np.isnan(tests.loc["diebold-mariano", "aogl", "twin"]["p_value"])
    sets = run.tables["confidence_set"].set_index(["strategy", "horizon"])
    assert sets.loc["aogl", "p_value"].equals(sets.loc["twin", "p_value"])
    assert sets.loc[("aogl", 12), "few_years"] and "Few observations" in words(
        run.summary(full=True)
    )


@pytest.mark.parametrize(
    "options", [{"shrinkage": 0.5}, {"floor": ["f1"]}, {"factor_means": "one-instrument"}]
)
def test_models_with_other_moving_factor_means_are_not_nested(options):
    strategies = {"constant": TimeInvariant(), "hybrid": Hybrid(**options)}
    strategies |= {"plain": AOGL(), "alike": AOGL(**options)}
    pairs = {(a, b) for a in strategies for b in strategies if strategies[b].nests(strategies[a])}
    assert pairs == {
        ("hybrid", "alike"),
        *(("constant", large) for large in ("hybrid", "plain", "alike")),
    }
