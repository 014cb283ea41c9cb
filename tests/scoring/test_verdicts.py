"""The verdict rule, on series of losses made for the purpose."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from twopass.scoring.statistics import significance
from twopass.scoring.statistics.verdicts import holm, judge_pairs
from twopass.scoring.stocks.comparisons import pair_rows
from twopass.scoring.stocks.losses import Losses

MONTHS = 240


def noise(seed, spread=1.0):
    """With a mean of exactly zero."""
    values = np.random.default_rng(seed).standard_normal(MONTHS)
    return spread * (values - values.mean())


def verdict(saved):
    (test,) = judge_pairs({"a": 10 - saved, "b": np.full(len(saved), 10.0)}, "b")
    return test


def test_holms_correction_against_statsmodels():
    p_values = np.random.default_rng(0).random(12) ** 3
    adjusted = holm(np.append(p_values, [np.nan, np.nan]).reshape(7, 2)).ravel()
    np.testing.assert_allclose(adjusted[:12], multipletests(p_values, method="holm")[1])
    assert np.isnan(adjusted[12:]).all()


@pytest.mark.parametrize(("sign", "word"), [(1, "better"), (-1, "worse")])
def test_the_rule(sign, word):
    steady = verdict(sign * (0.5 + noise(1)))
    assert (steady.verdict, steady.basis) == (word, "on average")
    saved = 0.5 + noise(1, 0.4)
    saved[100] = 5000  # one wild month blows up the variance
    wild = verdict(sign * saved)
    assert (wild.verdict, wild.basis) == (word, "in most months") and wild.p_value > 0.2
    saved[100] = -5000  # and here it turns the mean round
    assert (verdict(sign * saved).verdict, verdict(sign * saved).basis) == ("unclear", "")
    seldom = verdict(sign * np.where(np.arange(MONTHS) % 4 == 0, 9.0, -1.0) + noise(2, 0.1))
    assert seldom.p_adjusted < 0.05 and seldom.verdict == "unclear"
    assert verdict(sign * (0.02 + noise(3))).verdict == "unclear"


def test_each_family_is_corrected_alone_over_both_tests():
    losses = {name: 50 + 0.1 * i + noise(i) for i, name in enumerate("abcde")}
    tests = judge_pairs(losses, "c")
    for size, with_benchmark in ((4, True), (6, False)):
        family = [test for test in tests if bool(test.benchmark) == with_benchmark]
        raw = np.ravel([(t.p_value, t.p_value_months) for t in family])
        found = np.ravel([(t.p_adjusted, t.p_adjusted_months) for t in family])
        assert len(family) == size
        np.testing.assert_allclose(found, multipletests(raw, method="holm")[1])


def test_a_gap_that_is_significant_alone_is_not_among_many_tried():
    saved = noise(8)
    saved += 2.7 * significance.mean_test(saved)[3]
    losses = {"mean": np.full(MONTHS, 50.0), "lucky": 50 - saved}
    tried = {number: 50 + noise(number) for number in range(10, 30)}
    assert judge_pairs(losses, "mean")[0].basis == "on average"
    assert judge_pairs(losses | tried, "mean")[0].verdict == "unclear"


def test_ties_and_months_without_a_loss_are_left_out():
    saved = np.where(np.arange(MONTHS) < 140, 1e-9, 0.3 + noise(4))
    saved[:10] = np.nan
    test = verdict(saved)
    assert test.n == 230 and test.months_won == np.mean(saved[140:] > 0)
    same = verdict(noise(5, 1e-9))
    assert (same.verdict, same.mean_difference) == ("unclear", 0) and np.isnan(same.p_value)


@pytest.mark.parametrize("n", [4, 12, 60])
def test_where_all_months_agree_the_p_value_is_the_largest_with_one_dissent(n):
    dissents = [significance.mean_test((np.arange(n) != month) - 0.5)[2] for month in range(n)]
    dissents.append(stats.binomtest(n, n).pvalue)
    share, statistic, p_value = significance.share_test(np.ones(n, dtype=bool))
    assert (share, p_value) == (1, pytest.approx(max(dissents))) and statistic > 0
    assert significance.share_test(np.zeros(n, dtype=bool)) == pytest.approx(
        (0, -statistic, p_value)
    )


def test_the_detectable_gap_is_found_four_times_in_five():
    rng = np.random.default_rng(6)
    gap = significance.detectable_t(60, 0.01, 0.8) / np.sqrt(60)
    found = [significance.mean_test(gap + rng.standard_normal(60))[2] < 0.01 for _ in range(2000)]
    assert np.mean(found) == pytest.approx(0.8, abs=0.03)


def test_losses_whose_squares_overflow_are_still_tested():
    (test,) = judge_pairs({"wild": 1e200 * (5 + noise(7)), "mean": np.ones(MONTHS)}, "mean")
    assert (test.verdict, test.basis) == ("worse", "on average")


@pytest.mark.parametrize(("p_value", "word"), [(0.049, "better"), (0.051, "unclear")])
def test_the_level_is_5_percent(p_value, word):
    saved = noise(9)
    saved += stats.t.isf(p_value / 2, 15) * significance.mean_test(saved)[3]
    (test,) = judge_pairs({"a": 50 - saved, "b": np.full(MONTHS, 50.0)}, "b", count_months=False)
    assert (test.p_value, test.verdict) == (pytest.approx(p_value), word)


def test_portfolios_that_differ_by_rounding_tie_at_timing_which_counts_no_months():
    ones, errors = np.ones(MONTHS), noise(10, 1e-3)
    losses = {
        name: Losses(ones, errors * factor, ones, ones, 0.002 * ones, ones, 0 * ones)
        for name, factor in {"a": 1, "rounded": 1 + 1e-11, "worse": 2}.items()
    }
    rows = pair_rows(losses, unlisted_mean="mean", loadings_benchmark=None, latent={})
    timing = {(row["strategy"], row["against"]): row for row in rows if row["loss"] == "timing"}
    assert [timing["a", b]["verdict"] for b in ("rounded", "worse")] == ["unclear", "better"]
    assert np.isnan(timing["a", "worse"]["months_won"])
