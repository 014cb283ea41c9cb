"""Bad settings get a message, and awkward markets a note."""

import numpy as np
import pytest

import twopass
from tests.helpers import words
from tests.scoring.trading.markets import First, Weights, by_month, notes, rows_of, tradable, trade
from twopass import DataError, SettingsError, Trading, TwopassWarning
from twopass.scoring.trading import optimiser
from twopass.scoring.trading.notes import _misjudged_risk
from twopass.sources.holdings import read_holdings

SORT = {"rule": "sort", "cost": 0.001}
BOTH = {"sort": SORT, "optimal": {"cost": 0.001, "max_weight": 0.3}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs a cost"),
        ({"cost": 0.5}, r"percent or basis points.*0\.5% is 0\.005"),
        ({"cost": 25}, r"25 basis points are 0\.0025"),
        ({"cost": -0.001}, "zero or more"),
        ({"cost": float("nan")}, "zero or more"),
        ({"cost": 0, "volatility": 10}, "looks like percent"),
        ({"cost": 0, "impact": 0.2}, "go together"),
        ({"cost": 0, "exit": 0.3}, "exit means nothing to the rule 'optimal'"),
        (SORT | {"enter": 0.2, "exit": 0.1}, "lies inside enter"),
        (SORT | {"enter": 0.6}, "both bought and sold"),
        (SORT | {"neutral": True, "long_only": True}, "cannot be neutral"),
    ],
)
def test_bad_rules(keys, message):
    with pytest.raises(SettingsError, match=message):
        twopass.Scoring(trading={"mine": keys})
    with pytest.raises(SettingsError, match=message):
        Trading(**keys)


@pytest.mark.parametrize(
    ("keys", "variable"),
    [
        ({"cost": "panel"}, "cost"),
        ({"neutral": True}, "category"),
        ({"impact": 0.2, "wealth": 1e6}, "daily_volume"),
        ({"weights": "market_cap"}, "market_cap"),
    ],
)
def test_a_rule_without_its_variable(keys, variable):
    with pytest.raises(SettingsError, match=f"scoring.trading.mine.*variable '{variable}'"):
        trade(tradable().drop_vars(variable), {"mine": SORT | keys})


def test_too_little_history_is_refused_or_costs_only_that_rule():
    panel = tradable()
    with pytest.raises(SettingsError, match="needs 24 months.*has 12"):
        trade(panel, BOTH, split=twopass.Split(test=["1991-01", "1992-12"]))
    panel["returns"][:30] = np.nan
    with pytest.warns(TwopassWarning, match="under optimal: The rule failed.*24 earlier months"):
        run = trade(panel, BOTH)
    assert list(run.tables["trading_scores"]["trading"]) == ["sort"]
    assert by_month(run.weights, trading="optimal").isna().all(axis=None)


def test_thin_months_lone_categories_and_wild_forecasts_are_noted():
    panel = tradable()
    panel["category"] = panel["category"].where(panel["asset"] != panel["asset"][7], "lone")
    panel["characteristics"][:, 7] = 0.4
    panel["eligible"][:, 7] = True
    for month, n_left in ((55, 2), (56, 0)):
        panel["eligible"][month, np.flatnonzero(panel["eligible"][month])[n_left:]] = False
    rules = {name: rule | {"neutral": True} for name, rule in BOTH.items()}
    run = trade(panel, rules, {"wild": First(scale=50.0)})
    for phrase in ("under 20 stocks", "alone in its category", "exceed 10% a month"):
        assert phrase in notes(run)
    weights = run.weights.compute(scheduler="synchronous")
    assert not weights.isel(asset=7).any() and not weights.sel(time="1994-09").any()
    assert run.tables["trading_returns"]["converged"].all()
    assert run.tables["trading_scores"]["net_sharpe"].notna().all()


def test_a_loss_of_all_wealth_is_a_warning_and_the_book_starts_again():
    panel = tradable()
    panel["returns"][60] = -1.9 * np.nan_to_num(panel["characteristics"].values[60, :, 0])
    run = trade(panel, {"given": {"rule": "weights", "cost": 0}}, {"bold": Weights(scale=0.6)})
    assert "It lost all its wealth in 1995-01" in words(run.summary())
    after = rows_of(run, "trading_returns", time="1995-02")
    assert after["traded"].item() == pytest.approx(after["leverage"].item())
    assert run.tables["trading_scores"]["drawdown"].item() == 1


def test_an_optimiser_that_stops_short_is_a_warning(monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_STEPS", 1)
    assert "did not converge in 1994-01" in trade(tradable(), BOTH).summary()


def test_gains_from_small_stocks_survivors_and_missing_returns_are_warned_of():
    panel = twopass.simulate_panel(n_assets=700, n_months=100, balanced=True, noise=0.02)[0]
    first = panel["characteristics"].values[..., 0]
    split = twopass.Split(test=["1992-01", "1998-04"])
    panel["market_cap"] = ("time", "asset"), np.broadcast_to(1.0 + np.arange(700), first.shape)
    plain = panel.assign(returns=panel["returns"] + 0.1 * first).copy(deep=True)
    plain["returns"][80:, :30] = plain["characteristics"][80:, :30] = np.nan
    assert not notes(trade(plain, {"sort": SORT}, split=split))

    panel["returns"] += 0.5 * first * (np.arange(700) < 100)
    panel["returns"].values[(first > 0.47) & (np.arange(100) < 85)[:, None]] = np.nan
    said = notes(trade(panel, {"sort": SORT}, split=split))
    assert "smallest fifth" in said and "survivors" in said and "without a return" in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,weight\nZ,0.1\n", "panel lacks.*'Z'"),
        ("asset,weight\nA,0.1\nA,0.2\n", "more than one row for 'A'"),
        ("asset,weight\nA,\n", "no weight for 'A'"),
        ("asset,weight\nA,60\nB,40\n", "look like percent"),
        ("ticker,share\nA,0.1\n", "asset"),
    ],
)
def test_bad_holdings(tmp_path, text, message):
    (tmp_path / "held.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        read_holdings(tmp_path / "held.csv", ["A", "B"])


def test_holdings_as_a_spreadsheet_saves_them(tmp_path):
    (tmp_path / "held.csv").write_text("Asset;Weight\n10002.0;-1,5%\n10001;2,5%\n")
    found = read_holdings(tmp_path / "held.csv", ["10001", "10002", "10003"])
    np.testing.assert_allclose(found, [0.025, -0.015, 0])


@pytest.mark.parametrize("name", ["sort", "weights"])
def test_a_rules_name_is_not_taken_for_its_kind_in_silence(name):
    with pytest.raises(SettingsError, match=f'Add rule = "{name}"'):
        twopass.Scoring(trading={name: {"cost": 0.001}})
    meant = twopass.Scoring(trading={name: {"rule": "optimal", "cost": 0.001}})
    assert meant.trading[name].rule == "optimal"


@pytest.mark.filterwarnings("ignore::twopass.TwopassWarning")
def test_weights_that_have_seen_the_months_returns_get_a_warning():
    panel = tradable(n_assets=100)
    returns = panel["returns"].fillna(0)
    panel["characteristics"][..., 1] = np.sign(returns - returns.mean("asset"))
    strategies = {"honest": Weights(), "leaking": Weights(column=1, scale=0.01)}
    run = trade(panel, {"given": {"rule": "weights", "cost": 0.001}}, strategies)
    found = run.tables["trading_notes"].query("note.str.contains('too far from zero')")
    assert found[["strategy", "kind"]].values.tolist() == [["leaking", "warning"]]
    assert "too far from zero" in words(run.summary())


@pytest.mark.parametrize(("scale", "said"), [(0.4, "far more"), (1, None), (2.5, "far less")])
def test_a_misjudged_risk_is_noted(scale, said):
    gross = scale * 0.1 / np.sqrt(12) * np.random.default_rng(0).standard_normal(60)
    found = list(_misjudged_risk({"gross": gross, "predicted_volatility": np.full(60, 0.1)}))
    assert [said in sentence for sentence in found] == ([True] if said else [])
