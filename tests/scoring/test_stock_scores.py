"""Each score on single stocks against a slow transcription in pandas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import fft, stats

import twopass
from tests.scoring import toys
from twopass.run_folder import forecasts as stored_forecasts
from twopass.scoring.sorts import portfolios
from twopass.scoring.statistics import ranks


@pytest.fixture(scope="module")
def run():
    return toys.rich_run()


@pytest.fixture(scope="module")
def table(run):
    return toys.long_table(run, toys.rich_panel(), "linear", "yearly")


def rows_of(run, name, strategy="linear"):
    return run.tables[name].query("split == 'yearly' and strategy == @strategy")


def assert_scores(row, table, weights=None):
    wanted = toys.slow_scores(table, weights)
    assert dict(row[list(wanted)]) == pytest.approx(wanted, rel=1e-9)


def fixed_b(values):
    """The statistic and its p-value, from SciPy's cosine transform."""
    values = np.asarray(values, dtype=float)
    df = int(0.4 * len(values) ** (2 / 3))
    variance = np.mean(fft.dct(values, norm="ortho")[1 : df + 1] ** 2) / len(values)
    statistic = values.mean() / np.sqrt(variance)
    return statistic, 2 * stats.t.sf(abs(statistic), df)


def test_the_three_questions_overall_and_by_year(run, table):
    assert_scores(rows_of(run, "stock_scores").iloc[0], table)
    yearly = rows_of(run, "stock_scores_yearly").set_index("year")
    assert list(yearly["n_months"]) == [12, 11, 12, 12]
    assert_scores(yearly.loc[2002], table[table["time"].str[:4] == "2002"])
    one_month = rows_of(run, "metrics").query("universe == 'common' and horizon == 1")
    assert rows_of(run, "stock_scores")["r2_timing"].item() == pytest.approx(
        one_month["r2_mean"].item()
    )


def test_the_monthly_losses(run, table):
    found = rows_of(run, "stock_losses").set_index("time").query("n_assets > 0")
    names = {"n_assets": "n", "total": "total", "cross_section": "cross-section"}
    names |= {"loadings": "loadings", "total_of_mean": "mean total", "mean_squared_return": "zero"}
    names |= {"cross_section_of_mean": "mean cross-section"}
    np.testing.assert_allclose(found[list(names)], toys.monthly_losses(table)[[*names.values()]])


def test_latent_factors_are_fitted_to_each_month_and_never_tested_against_observed_ones(run, table):
    squares = 0.0
    for _, month in table.dropna(subset="returns").groupby("time"):
        squares += sm.OLS(month["returns"], sm.add_constant(month["c2"])).fit().ssr
    row = rows_of(run, "stock_scores", "latent").iloc[0]
    assert row["latent"] and not rows_of(run, "stock_scores")["latent"].item()
    assert row["r2_loadings"] == pytest.approx(1 - squares / (table["returns"] ** 2).sum())
    assert set(rows_of(run, "stock_comparisons", "latent")["loss"]) == {"cross-section", "total"}


def test_groups_periods_and_value_weights(run, table):
    found = rows_of(run, "stock_scores_by_group").set_index(["grouping", "group"])
    assert_scores(found.loc["weighting", "value"], table, "market_cap")
    for name in ("market_cap", "c2"):
        # Among all that have a forecast, whether or not a return follows.
        by_month = table.groupby("time")[name]
        place = (by_month.rank() - 0.5) / by_month.transform("count")
        assert_scores(found.loc[name, "1 (lowest)"], table[place < 1 / 3])
        assert_scores(found.loc[name, "3 (highest)"], table[place >= 2 / 3])
    mines = table[table["category"] == 1]
    assert_scores(found.loc["category", "mines"], mines)
    assert_scores(found.loc["category", "banks"], table[table["category"] == 0])
    monthly = toys.monthly_losses(mines)
    tested = fixed_b(monthly["mean cross-section"] - monthly["cross-section"])
    assert tuple(found.loc["category", "mines"][["statistic", "p_value"]]) == pytest.approx(tested)
    recession = table["time"].between("2001-04", "2001-11")
    assert_scores(found.loc["period", "recessions"], table[recession])
    assert_scores(found.loc["period", "expansions"], table[~recession])
    assert_scores(found.loc["period", "ends"], table[~table["time"].between("2001-07", "2003-12")])
    assert found.loc["period", "never"]["n_months"] == 0


def test_the_deciles(run, table):
    by_month = table.groupby("time")["forecast"]
    decile = 1 + (by_month.rank() - 0.5) * 10 // by_month.transform("count")
    scored = table.assign(decile=decile).dropna(subset="returns")
    values = scored[["forecast", "returns"]]
    values = pd.concat([values, values - values.groupby(scored["time"]).transform("mean")], axis=1)
    wanted = values.groupby([scored["decile"], scored["time"]]).mean().groupby("decile").mean()
    columns = ["forecast", "realized", "forecast_less_mean", "realized_less_mean"]
    np.testing.assert_allclose(rows_of(run, "forecast_deciles")[columns], wanted)


@pytest.mark.parametrize("loss", ["cross-section", "total"])
def test_both_tests_against_the_historical_mean_which_is_not_listed(run, table, loss):
    monthly = toys.monthly_losses(table)
    saved = monthly[f"mean {loss}"] - monthly[loss]
    pairs = run.tables["stock_comparisons"].query("split == 'yearly' and loss == @loss")
    pairs = pairs.set_index(["strategy", "against"])
    assert len(pairs) == 5 * 4
    row, mirror = pairs.loc["linear", "historical-mean"], pairs.loc["historical-mean", "linear"]
    assert (row["n"], row["benchmark"], mirror["benchmark"]) == (47, "against", "strategy")
    assert (row["statistic"], row["p_value"]) == pytest.approx(fixed_b(saved))
    assert row["months_won"] == pytest.approx((saved > 0).mean())
    of_signs = stats.binomtest(int((saved > 0).sum()), len(saved)).pvalue
    assert row["p_value_months"] == pytest.approx(max(fixed_b((saved > 0) - 0.5)[1], of_signs))
    assert mirror["statistic"] == -row["statistic"]
    assert mirror["months_won"] == pytest.approx(1 - row["months_won"])
    assert pairs.loc["steep", "historical-mean"]["verdict"] == "worse"
    assert pairs.loc["historical-mean", "steep"]["verdict"] == "better"
    # Four pairs with the benchmark, and two tests of each.
    error, critical = saved.mean() / row["statistic"], stats.t.isf(0.025 / 8, 5)
    shift = row["detectable"] * monthly[f"mean {loss}"].mean() / error
    assert stats.nct.sf(critical, 5, shift) == pytest.approx(0.8)


def test_the_benchmark_for_loadings_is_time_invariant(run):
    pairs = rows_of(run, "stock_comparisons").query("loss == 'loadings'").set_index("against")
    assert dict(pairs["benchmark"]) == {"time-invariant": "against", "steep": ""}
    assert pairs.loc["steep", ["p_value", "months_won"]].isna().all()  # the same loadings
    assert pairs.loc["steep", "verdict"] == "unclear"


def test_the_verdict_on_timing_rests_on_the_portfolios_test(run):
    old = run.tables["comparisons"].query("horizon == 1 and test == 'diebold-mariano'")
    both = old.merge(run.tables["timing_comparisons"], on=["split", "strategy", "against"])
    assert len(both) == len(old) == 12
    np.testing.assert_allclose(both["p_value_x"], both["p_value_y"])
    np.testing.assert_allclose(both["fixed_b_statistic"], both["statistic_y"])


def test_splits_are_compared_on_the_months_and_stocks_that_they_share(run):
    scores = run.tables["cell_scores"].set_index(["split", "strategy"])
    assert set(scores["period"]) == {"2002-06 to 2004-12"}
    tables = {
        split: toys.long_table(run, toys.rich_panel(), "time-invariant", split, ["yearly", "late"])
        for split in ("yearly", "late")
    }
    linear = toys.long_table(run, toys.rich_panel(), "linear", "yearly", ["late"])
    assert_scores(scores.loc["yearly", "linear"], linear)
    yearly, late = (toys.monthly_losses(table)["total"] for table in tables.values())
    row = run.tables["cell_comparisons"].query(
        "loss == 'total' and strategy == against == 'time-invariant' and split == 'yearly'"
    )
    assert row["against_split"].item() == "late"
    assert row["statistic"].item() == pytest.approx(fixed_b(late - yearly)[0])


def test_no_table_depends_on_how_months_are_batched(run, monkeypatch):
    monkeypatch.setattr(stored_forecasts, "_VALUES_IN_TASK", 1)
    for module in (ranks, portfolios):
        monkeypatch.setattr(module, "_VALUES_AT_ONCE", 200)
    again = toys.rich_run.__wrapped__()
    for name in run.tables.keys() - {"selection"}:
        pd.testing.assert_frame_equal(again.tables[name], run.tables[name], rtol=1e-9, atol=1e-13)


def test_a_listed_historical_mean_is_the_benchmark_under_any_name(panel):
    strategies = {"plain": "historical-mean", "historical-mean": toys.Linear()}
    run = twopass.backtest(panel, strategies, twopass.Split(test=toys.TEST))
    pairs = run.tables["stock_comparisons"].query("benchmark == 'against'")
    assert set(pairs["against"]) == {"plain"} and len(pairs) == 2
    assert "recessions" not in set(run.tables["stock_scores_by_group"]["group"])  # simulated


def test_ranks_agree_with_scipys():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 9)) < 0.3, np.nan, rng.integers(4, size=(40, 9)))
    values[0] = np.nan
    wanted = stats.rankdata(values[1:], axis=1, nan_policy="omit")
    np.testing.assert_array_equal(ranks.monthly_ranks(values), np.vstack([values[0], wanted]))
    assert list(ranks.forecast_ranks(np.array([[0.1 + 0.2, 0.3]]), np.array(True))[0]) == [1.5, 1.5]
