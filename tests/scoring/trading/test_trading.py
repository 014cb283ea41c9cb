"""Rules, accounts and tests of trading, against slow transcriptions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import twopass
from tests.helpers import words
from tests.scoring.trading import slow_trading
from tests.scoring.trading.markets import First, Signal, Weights, by_month, rows_of, tradable, trade
from twopass import Trading
from twopass.panel.schema import conform

RULES = {
    "deciles": Trading(rule="sort", cost=0.002),
    "slow": Trading(rule="sort", cost="panel", enter=0.2, exit=0.6, rebalance_every=3),
    "long": Trading(rule="sort", cost=0.001, long_only=True, exit=0.5, weights="market_cap"),
    "within": Trading(rule="sort", cost="panel", neutral=True, impact=0.2, wealth=1e6, enter=0.3),
    "optimal": Trading(cost="panel", impact=0.2, wealth=1e5, max_weight=0.2, neutral=True),
    "given": Trading(rule="weights", cost="panel"),
}
STRATEGIES = {
    "first": First(),
    "second": First(column=1),
    "mean": "historical-mean",
    "signal": Signal(scale=100.0),
    "weights": Weights(scale=0.2),
}


@pytest.fixture(scope="module")
def panel():
    return tradable()


@pytest.fixture(scope="module")
def run(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trading")
    twopass.save_panel(panel, folder / "panel.zarr", chunk_size=16)
    options = {"scoring": {"missing_return": -0.1}, "out": folder / "run", "report": False}
    return trade(folder / "panel.zarr", RULES, STRATEGIES, **options)


@pytest.mark.parametrize("name", RULES)
def test_the_accounts_equal_a_slow_transcription(panel, run, name):
    strategy = "weights" if name == "given" else "first"
    scores = by_month(run.forecasts, strategy=strategy)
    weights = by_month(run.weights, strategy=strategy, trading=name)
    given = {"given": scores, "optimal": weights}.get(name)
    slow, slow_weights = slow_trading.accounts(conform(panel), scores, RULES[name], -0.1, given)
    found = rows_of(run, "trading_returns", strategy=strategy, trading=name)
    np.testing.assert_allclose(found[slow.columns], slow, atol=1e-12)
    np.testing.assert_allclose(weights, slow_weights, atol=1e-12)

    [row] = rows_of(run, "trading_scores", strategy=strategy, trading=name).itertuples()
    assert row.net_sharpe == pytest.approx(np.sqrt(12) * slow["net"].mean() / slow["net"].std())
    assert row.turnover == pytest.approx(slow["traded"][1:].mean() / 2)
    assert (row.n_costs_missing > 0) == (RULES[name].cost == "panel")
    if not RULES[name].impact:
        assert (slow["gross"] - row.break_even_cost * slow["traded"]).mean() == pytest.approx(0)


def test_the_optimal_rule_meets_its_constraints_and_corrects_its_target(panel, run):
    weights = by_month(run.weights, strategy="first", trading="optimal")
    assert weights.T.groupby(panel["category"].values[0]).sum().abs().max(axis=None) < 1e-9
    assert weights.abs().max(axis=None) <= 0.2
    months = rows_of(run, "trading_returns", strategy="first", trading="optimal")
    expected = (weights * by_month(run.forecasts, strategy="first")).sum(axis=1).to_numpy()
    surprises = 12 * ((months["gross"] - expected) / months["predicted_volatility"]) ** 2
    for t in (0, 1, 20):
        fading = 0.5 ** (np.arange(t, -1, -1) / 12) * [3, *[1] * t]
        mean = np.average([1, *surprises[:t]], weights=fading)
        assert months["risk_correction"][t] == pytest.approx(np.sqrt(mean))
    aimed = months["predicted_volatility"] * months["risk_correction"]
    assert aimed.max() == pytest.approx(0.1)


def test_the_tests_form_two_families_over_all_rules(run):
    tests = run.tables["trading_comparisons"]
    net = run.tables["trading_returns"].groupby(["trading", "strategy"])["net"].apply(np.array)
    for side, n_tests in (("against", 15), ("", 2 * 13)):
        family = tests[tests["benchmark"] == side]
        assert len(family) == n_tests
        statistics = [
            slow_trading.sharpe_statistic(
                net[row.trading, row.strategy], net.get((row.trading, row.against))
            )
            if row.mean_difference
            else np.nan
            for row in family.itertuples()
        ]
        np.testing.assert_allclose(family["statistic"], statistics)
        once = family[(family["strategy"] < family["against"]) | bool(side)].dropna(
            subset="p_value"
        )
        p_values = 2 * stats.t.sf(once["statistic"].abs(), int(0.4 * 30 ** (2 / 3)))
        np.testing.assert_allclose(once["p_adjusted"], multipletests(p_values, method="holm")[1])


def test_equal_forecasts_hold_nothing_and_unsuited_rules_are_skipped(run):
    assert not by_month(run.weights, strategy="mean", trading="optimal").any(axis=None)
    assert rows_of(run, "trading_scores", strategy="mean")["net_sharpe"].isna().all()
    assert by_month(run.weights, strategy="signal", trading="optimal").isna().all(axis=None)
    summary = words(run.summary())
    assert "Trading signal under optimal: It gives a signal, so the rule 'optimal' is" in summary
    assert "After costs" in summary and "the 6 rules" in summary
    assert "but on their own stocks" in summary


def test_other_levels_of_cost_and_wealth(run):
    months = rows_of(run, "trading_returns", strategy="first", trading="within")
    levels = rows_of(run, "trading_costs", strategy="first", trading="within")
    found = levels.set_index(["varied", "level"])["net_sharpe"]
    for key, net in {
        ("cost", 0): months["gross"] - months["impact_paid"],
        ("wealth", 1e7): months["net"] - 9 * months["impact_paid"],
    }.items():
        assert found[key] == pytest.approx(np.sqrt(12) * net.mean() / net.std())


@pytest.mark.parametrize("change", ["values", "gaps"])
def test_a_months_returns_move_no_weight_up_to_it(panel, run, change):
    other = panel.copy(deep=True)
    later = other["returns"].values[60:]
    if change == "values":
        later *= -1.5
    else:
        later[:] = np.where(np.arange(50) % 3, np.nan_to_num(later), np.nan)
    again = trade(other, RULES, STRATEGIES, scoring={"missing_return": -0.1}, chunk_size=50)
    before, after = (own.weights.compute(scheduler="synchronous") for own in (run, again))
    np.testing.assert_allclose(
        *(own.sel(time=slice("1995-01")) for own in (before, after)), atol=1e-10
    )
    assert abs(before - after).sel(time="1995-02", trading="optimal").max() > 1e-4


def test_the_export_has_each_rules_weights(run, tmp_path):
    twopass.export_forecasts(run, tmp_path / "all.parquet", strategy="first")
    rows = pd.read_parquet(tmp_path / "all.parquet")
    gross = (rows["weight_slow"] * rows["realized"].fillna(-0.1)).groupby(rows["time"]).sum()
    months = rows_of(run, "trading_returns", strategy="first", trading="slow")
    np.testing.assert_allclose(gross, months["gross"], atol=1e-12)
    assert rows["weight_given"].isna().all()


def test_next_months_weights_are_those_of_the_backtest(panel, run, tmp_path):
    rule = RULES["optimal"].model_copy(update={"cost": 0.002, "impact": None, "wealth": None})
    run = trade(panel, {"rule": rule})
    weights = by_month(run.weights)
    last, coming = rows_of(run, "trading_returns", trading="rule").iloc[-2:].itertuples()
    rate = panel["risk_free"].values[-2]
    growth = (1 + rate + np.nan_to_num(panel["returns"].values[-2])) / (1 + rate + last.gross)
    (weights.iloc[-2] * growth).rename("weight").to_csv(tmp_path / "held.csv")
    awaiting = panel.copy(deep=True)
    awaiting["returns"][-1] = awaiting["factors"][-1] = np.nan
    options = {"holdings": tmp_path / "held.csv", "risk_correction": coming.risk_correction}
    found = twopass.forecast(awaiting, First(), trading=rule, **options).set_index("asset")
    np.testing.assert_allclose(found["weight"], weights.iloc[-1][found.index], atol=1e-9)
    assert found["trade"].abs().sum() == pytest.approx(coming.traded)


def test_rescoring_trades_without_fitting_and_keeps_the_earlier_weights(panel, run, tmp_path):
    plain = trade(panel, {"other": RULES["long"]}, out=tmp_path / "run", report=False)
    earlier_weights = by_month(plain.weights)
    scoring = {"trading": {"optimal": RULES["optimal"]}, "missing_return": -0.1}
    scored = twopass.score(plain, scoring=scoring, panel=panel, report=False)
    original = by_month(run.weights, strategy="first", trading="optimal")
    np.testing.assert_allclose(by_month(scored.weights), original, atol=1e-10)
    [aside] = (tmp_path / "run" / "earlier").iterdir()
    assert by_month(twopass.open_run(aside).weights).equals(earlier_weights)


def test_compare_tests_the_rules_that_runs_share(panel, run):
    later = twopass.Split(test=["1995-01", "1996-06"])
    rules = {"renamed": RULES["deciles"], "slow": Trading(rule="sort", cost=0.01)}
    other = trade(panel, rules, {"third": First(scale=-1.0e-2)}, later)
    both = twopass.compare({"a": run, "b": other}, strategies=["first", "third"])
    [test] = both.trading_comparisons.query("run == 'a' and against == 'third'").itertuples()
    ours = rows_of(run, "trading_returns", strategy="first", trading="deciles")["net"][12:]
    theirs = rows_of(other, "trading_returns", trading="renamed")["net"]
    assert test.trading == "deciles"
    assert test.statistic == pytest.approx(
        slow_trading.sharpe_statistic(ours.values, theirs.values)
    )
    assert "After costs" in words(both.summary()) and "under slow [b]" in words(both.summary())


def test_the_figures_show_the_tables(run):
    line = twopass.plots.net_returns(run, trading="deciles").lines[0]
    net = rows_of(run, "trading_returns", strategy="first", trading="deciles")["net"]
    np.testing.assert_allclose(line.get_ydata(), 100 * net.cumsum())
    assert (
        twopass.plots.sharpe_by_cost(run, trading="within", varied="wealth").get_xscale() == "log"
    )
    predicted = twopass.plots.predicted_risk(run).lines[0].get_xdata()
    np.testing.assert_allclose(
        predicted[:3], 100 * run.tables["risk_scores"]["predicted_volatility"][:3]
    )
