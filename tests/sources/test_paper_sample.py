"""The shipped CRSP and Compustat recipe, against definitions worked out one cell at a time."""

import copy

import numpy as np
import pandas as pd
import pytest

from tests.sources import wrds
from tests.sources.helpers import (
    RF,
    assert_same_panel,
    at,
    goyal_welch,
)

NAMES = "delta_shrout lme lturnover r12_2 r12_7 r2_1 delta_so inv pm roc rel_to_high suv tot_vol"


def months(panel):
    return panel.indexes["time"].to_period("M")


@pytest.mark.parametrize("name", NAMES.split())
def test_characteristic_across_a_split_a_gap_and_a_delisting(panel, stocks, name):
    expected = np.array([[stock.value(name, t) for stock in stocks] for t in months(panel)])
    assert np.isfinite(expected).sum() > 100
    found = panel["characteristics"].sel(characteristic=name)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


def test_screens_use_the_month_before(panel, stocks):
    assert list(panel["asset"].values) == ["10001", "10002", "10003", "10004", "10007", "10008"]
    expected = [[stock.is_eligible(t) for stock in stocks] for t in months(panel)]
    np.testing.assert_array_equal(panel["eligible"], expected)
    assert at(panel, "eligible", "10004", "1965-02")
    assert at(panel, "returns", "10004", "1965-02") < -0.9
    assert not at(panel, "eligible", "10004", "1965-03")
    assert at(panel, "eligible", "10002", "1965-08")
    assert np.isnan(at(panel, "returns", "10002", "1965-08"))


def test_the_delisting_return_counts_once(panel, stocks):
    last = stocks[2].months[pd.Period("1966-05")].ret
    expected = (1 + last) * (1 + wrds.DELISTING_RETURN) - 1 - RF
    assert at(panel, "returns", "10003", "1966-05") == pytest.approx(expected)


def test_the_last_row_awaits_its_forecast(panel):
    last = panel.sel(time=pd.Timestamp("1967-01"))
    assert last["returns"].isnull().all() and last["factors"].isnull().all()
    assert last["instruments"].notnull().all()
    assert last["characteristics"].sel(asset="10001").notnull().all()
    assert last["market_cap"].sel(asset="10001") > 0


def test_the_audit_accounts_for_the_rows(market, panel):
    audit = panel.attrs["audit"]
    assert audit["sources"]["crsp"]["dropped"] == {"repeated": 1}
    assert audit["sources"]["crsp"]["rows_kept"] == len(market.monthly)
    assert audit["sources"]["comp"]["dropped"]["indfmt is not INDL"] == 5
    returns, screens = audit["returns"], audit["screens"]
    assert returns["stored"] == panel["returns"].notnull().sum()
    assert returns["stored"] + sum(returns["dropped"].values()) == market.monthly["ret"].count()
    assert screens["eligible"] == panel["eligible"][:-1].sum()
    assert screens["listed"] - sum(screens["failed"].values()) == screens["eligible"]


def test_the_free_characteristics_get_their_signs_back(market, tmp_path):
    wrds.export(market, tmp_path)
    m = market.monthly
    stamp = m["month"].dt.strftime("%Y%m").astype(int)
    signed = dict.fromkeys(("AssetGrowth", "CashProd", "RealizedVol"), -stamp)
    (tmp_path / "osap").mkdir()
    pd.DataFrame({"permno": m["permno"], "yyyymm": stamp, "High52": stamp} | signed).to_csv(
        tmp_path / "osap/signed_predictors_dl_wide.zip", index=False
    )
    found = wrds.build_shipped(tmp_path, "crsp_open")
    for name in ("inv", "roc", "tot_vol", "rel_to_high"):
        assert at(found, name, "10001", "1965-03") == 196502


def with_another_future(market, t, rng):
    """Change all that was not public at the end of t-1, including who has rows at all."""
    other = copy.deepcopy(market)
    first_day = t.to_timestamp()
    later_splits = dict(zip(wrds.PERMNOS, rng.choice([0.5, 1, 4], len(wrds.PERMNOS)), strict=True))
    gone = rng.choice(wrds.PERMNOS[1:], 3, replace=False)
    for name in ("daily", "monthly"):
        frame = getattr(other, name)
        future = frame["date"] >= first_day
        for column in ("ret", "price", "volume", "shrout"):
            frame[column] *= np.where(future, rng.uniform(0.01, 1, len(frame)), 1)
        # A later split restates the factors of every earlier row.
        frame["factor"] *= np.where(future, 1, frame["permno"].map(later_splits))
        if name == "monthly":
            frame.loc[future, "sic"] = 6500
            frame.loc[future, "on_exchange"] = False
            frame.loc[future, "dlret"] = -0.2
        setattr(other, name, frame[~(future & frame["permno"].isin(gone))].reset_index(drop=True))
    unpublished = other.annual["datadate"].dt.year > t.year - (1 if t.month >= 7 else 2)
    other.annual.loc[unpublished, ["at", "sale", "oiadp", "che", "dltt", "csho"]] = 7.0
    other.annual["ajex"] *= other.annual["permno"].map(later_splits)
    ended = other.links["LPERMNO"].isin(gone) & (other.links["LINKENDDT"] == "E")
    other.links.loc[ended, "LINKENDDT"] = first_day.strftime("%Y%m%d")
    return other


@pytest.mark.parametrize(
    ("seed", "month"), list(enumerate(["1965-02", "1965-06", "1965-08", "1966-05"]))
)
def test_the_future_moves_nothing_known_in_advance(tmp_path, seed, month):
    t, rng = pd.Period(month), np.random.default_rng(seed)
    market = wrds.make_market(seed)
    wrds.export(market, tmp_path)
    before = wrds.build_shipped(tmp_path, scale="centered")
    wrds.export(with_another_future(market, t, rng), tmp_path)
    instruments = goyal_welch()
    instruments.loc[instruments["yyyymm"] >= t.strftime("%Y%m"), "Index":] = 0.5
    instruments.to_csv(tmp_path / "goyal_welch/PredictorData2024.csv", index=False)
    after = wrds.build_shipped(tmp_path, scale="centered")

    known = ["characteristics", "instruments", "eligible", "market_cap"]
    assert_same_panel(*(p[known].sel(time=slice(None, month)) for p in (before, after)))
    for name in known:
        one, other = (p[name].sel(time=(t + 1).to_timestamp()) for p in (before, after))
        assert not one.equals(other)
